/* wolfSSL's ECCSI (RFC 6507), SAKKE (RFC 6508) and AES-GCM. Each value is in hexadecimal.
 *   wolfssl sign KPAK ID MESSAGE SSK PVT    prints the signature
 *   wolfssl verify KPAK ID MESSAGE SIGNATURE
 *   wolfssl encapsulate Z ID SSV            prints R and H
 *   wolfssl derive Z ID DATA RSK            prints the SSV
 *   wolfssl decrypt KEY NONCE AAD SEALED    prints the plain text
 * It exits with 1 if wolfSSL refuses. */

#include <wolfssl/options.h>

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wolfssl/wolfcrypt/aes.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/sakke.h>

enum { MAX_VALUES = 5, SSV_BYTES = 16, POINT_BYTES = 257, TAG_BYTES = 16 };

typedef struct {
    byte bytes[2048];
    word32 length;
} Value;

#define CHECK(call) check(call, #call)

static void check(int status, const char *call) {
    if (status != 0) {
        fprintf(stderr, "%s gave %d\n", call, status);
        exit(1);
    }
}

static void from_hex(const char *text, Value *value) {
    unsigned int octet;
    while (value->length < sizeof value->bytes && sscanf(text + 2 * value->length, "%2x", &octet) == 1) {
        value->bytes[value->length++] = (byte)octet;
    }
}

static void print(const byte *bytes, word32 length) {
    for (word32 at = 0; at < length; at++) {
        printf("%02x", bytes[at]);
    }
}

static EccsiKey *eccsi(const Value *kpak) {
    static EccsiKey key;
    CHECK(wc_InitEccsiKey(&key, NULL, INVALID_DEVID));
    CHECK(wc_ImportEccsiPublicKey(&key, kpak->bytes, kpak->length, 0));
    return &key;
}

static void set_signer(EccsiKey *key, const Value *id, ecc_point *pvt) {
    byte hash[WC_MAX_DIGEST_SIZE], length = sizeof hash;
    CHECK(wc_HashEccsiId(key, WC_HASH_TYPE_SHA256, id->bytes, id->length, pvt, hash, &length));
    CHECK(wc_SetEccsiHash(key, hash, length));
}

static void sign(EccsiKey *key, const Value *id, const Value *message, const Value *secret, const Value *token) {
    static mp_int ssk;
    static WC_RNG rng;
    static Value signature = {.length = sizeof signature.bytes};
    ecc_point *pvt = wc_ecc_new_point();
    int is_valid = 0;
    CHECK(wc_InitRng(&rng));
    CHECK(mp_init(&ssk));
    CHECK(wc_DecodeEccsiSsk(key, secret->bytes, secret->length, &ssk));
    CHECK(wc_DecodeEccsiPvt(key, token->bytes, token->length, pvt));
    CHECK(wc_ValidateEccsiPair(key, WC_HASH_TYPE_SHA256, id->bytes, id->length, &ssk, pvt, &is_valid));
    CHECK(!is_valid);
    set_signer(key, id, pvt);
    CHECK(wc_SetEccsiPair(key, &ssk, pvt));
    CHECK(wc_SignEccsiHash(key, &rng, WC_HASH_TYPE_SHA256, message->bytes, message->length, signature.bytes,
                           &signature.length));
    print(signature.bytes, signature.length);
}

static void verify(EccsiKey *key, const Value *id, const Value *message, const Value *signature) {
    ecc_point *pvt = wc_ecc_new_point();
    int is_valid = 0;
    CHECK(wc_DecodeEccsiPvtFromSig(key, signature->bytes, signature->length, pvt));
    set_signer(key, id, pvt);
    CHECK(wc_VerifyEccsiHash(key, WC_HASH_TYPE_SHA256, message->bytes, message->length, signature->bytes,
                             signature->length, &is_valid));
    CHECK(!is_valid);
}

static SakkeKey *sakke(const Value *z, const Value *id) {
    static SakkeKey key;
    CHECK(wc_InitSakkeKey_ex(&key, 128, ECC_SAKKE_1, NULL, INVALID_DEVID));
    CHECK(wc_ImportSakkePublicKey(&key, z->bytes, z->length, 1));
    CHECK(wc_SetSakkeIdentity(&key, id->bytes, (word16)id->length));
    return &key;
}

static void encapsulate(SakkeKey *key, Value *ssv) {
    byte point[POINT_BYTES] = {0};
    word16 length = sizeof point;
    CHECK(wc_MakeSakkeEncapsulatedSSV(key, WC_HASH_TYPE_SHA256, ssv->bytes, SSV_BYTES, point, &length));
    print(point, length);
    print(ssv->bytes, SSV_BYTES);
}

static void derive(SakkeKey *key, Value *data, const Value *secret) {
    ecc_point *rsk = wc_ecc_new_point();
    CHECK(wc_DecodeSakkeRsk(key, secret->bytes, secret->length, rsk));
    CHECK(wc_SetSakkeRsk(key, rsk, NULL, 0));
    CHECK(wc_DeriveSakkeSSV(key, WC_HASH_TYPE_SHA256, data->bytes + POINT_BYTES, SSV_BYTES, data->bytes, POINT_BYTES));
    print(data->bytes + POINT_BYTES, SSV_BYTES);
}

static void decrypt(const Value *key, const Value *nonce, const Value *associated, const Value *sealed) {
    static Aes aes;
    static Value plain;
    CHECK(sealed->length < TAG_BYTES);
    plain.length = sealed->length - TAG_BYTES;
    CHECK(wc_AesInit(&aes, NULL, INVALID_DEVID));
    CHECK(wc_AesGcmSetKey(&aes, key->bytes, key->length));
    CHECK(wc_AesGcmDecrypt(&aes, plain.bytes, sealed->bytes, plain.length, nonce->bytes, nonce->length,
                           sealed->bytes + plain.length, TAG_BYTES, associated->bytes, associated->length));
    print(plain.bytes, plain.length);
}

int main(int count, char **arguments) {
    static Value given[MAX_VALUES];
    if (count < 2 || count > 2 + MAX_VALUES) {
        return 2;
    }
    for (int at = 2; at < count; at++) {
        from_hex(arguments[at], &given[at - 2]);
    }
    CHECK(wolfCrypt_Init());
    if (strcmp(arguments[1], "sign") == 0) {
        sign(eccsi(&given[0]), &given[1], &given[2], &given[3], &given[4]);
    } else if (strcmp(arguments[1], "verify") == 0) {
        verify(eccsi(&given[0]), &given[1], &given[2], &given[3]);
    } else if (strcmp(arguments[1], "encapsulate") == 0) {
        encapsulate(sakke(&given[0], &given[1]), &given[2]);
    } else if (strcmp(arguments[1], "derive") == 0) {
        derive(sakke(&given[0], &given[1]), &given[2], &given[3]);
    } else if (strcmp(arguments[1], "decrypt") == 0) {
        decrypt(&given[0], &given[1], &given[2], &given[3]);
    } else {
        return 2;
    }
    return 0;
}
