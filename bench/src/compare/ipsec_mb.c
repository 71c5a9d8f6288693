/* The baseline for SRTP: Intel's multi-buffer library encrypts one RTP packet under each of 100,000
 * GCM keys in turn, and nothing else is done but to write each nonce. It runs for the seconds in its
 * argument, and prints the packets a second. `talkplane bench compare` compiles it. */

#include <intel-ipsec-mb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { KEYS = 100000, HEADER = 12, PAYLOAD = 62, TAG = 16, NONCE = 12 };

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments)
{
	IMB_MGR *manager = alloc_mb_mgr(0);
	struct gcm_key_data *keys = aligned_alloc(64, KEYS * sizeof(*keys));
	struct gcm_context_data context;
	uint8_t packet[HEADER + PAYLOAD] = { 0x80 }, copy[PAYLOAD + TAG], nonce[16] = { 0 };
	uint64_t index = 0;

	if (count != 2 || !manager || !keys)
		return 1;
	init_mb_mgr_auto(manager, NULL);
	for (uint32_t listener = 0; listener < KEYS; listener++) {
		uint32_t key[4] = { listener, 1, 2, 3 };

		IMB_AES128_GCM_PRE(manager, key, &keys[listener]);
	}

	double start = now(), seconds = atof(arguments[1]);

	do {
		for (uint32_t listener = 0; listener < KEYS; listener++) {
			index++;
			memcpy(nonce, &listener, sizeof(listener));
			memcpy(nonce + NONCE - sizeof(index), &index, sizeof(index));
			IMB_AES128_GCM_ENC(manager, &keys[listener], &context, copy, packet + HEADER, PAYLOAD,
					   nonce, packet, HEADER, copy + PAYLOAD, TAG);
		}
	} while (now() - start < seconds);
	printf("%f\n", index / (now() - start));
	return imb_get_errno(manager) != 0;
}
