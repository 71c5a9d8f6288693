/* One libsrtp2 session as a filter: libsrtp SUITE KEY_AND_SALT [MKI], in hexadecimal.
 * Each line is a letter and a packet: p protects RTP, u unprotects it, and P and U do so for RTCP.
 * Each answer is the packet, or "!" and libsrtp2's error. */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

static int from_hex(const char *text, unsigned char *bytes, int room) {
    int length = 0;
    unsigned int byte;
    while (length < room && sscanf(text + 2 * length, "%2x", &byte) == 1) {
        bytes[length++] = (unsigned char)byte;
    }
    return length;
}

static srtp_err_status_t apply(srtp_t session, char action, void *packet, int *length, int mki) {
    switch (action) {
    case 'p':
        return srtp_protect_mki(session, packet, length, mki, 0);
    case 'u':
        return srtp_unprotect_mki(session, packet, length, mki);
    case 'P':
        return srtp_protect_rtcp_mki(session, packet, length, mki, 0);
    default:
        return srtp_unprotect_rtcp_mki(session, packet, length, mki);
    }
}

int main(int count, char **arguments) {
    static _Alignas(8) unsigned char key[64], mki[4], packet[4096];
    static char line[4096];
    static srtp_policy_t policy;
    srtp_master_key_t master = {key, mki, sizeof mki}, *masters[] = {&master};
    srtp_t session = NULL;
    if (count < 3 || srtp_init() != srtp_err_status_ok) {
        return 1;
    }
    if (strcmp(arguments[1], "AEAD_AES_128_GCM") == 0) {
        srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    } else {
        srtp_crypto_policy_set_rtp_default(&policy.rtp);
    }
    policy.rtcp = policy.rtp;
    from_hex(arguments[2], key, sizeof key);
    if (count > 3) {
        from_hex(arguments[3], mki, sizeof mki);
        policy.keys = masters;
        policy.num_master_keys = 1;
    } else {
        policy.key = key;
    }

    while (fgets(line, sizeof line, stdin)) {
        policy.ssrc.type = line[0] == 'p' || line[0] == 'P' ? ssrc_any_outbound : ssrc_any_inbound;
        if (!session && srtp_create(&session, &policy) != srtp_err_status_ok) {
            return 1;
        }
        int length = from_hex(line + 1, packet, sizeof packet / 2);
        srtp_err_status_t status = apply(session, line[0], packet, &length, count > 3);
        if (status != srtp_err_status_ok) {
            printf("!%d", status);
        }
        for (int at = 0; status == srtp_err_status_ok && at < length; at++) {
            printf("%02x", packet[at]);
        }
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
