/* The baseline for MIKEY-SAKKE: wolfSSL makes a message's SAKKE data and ECCSI signature for a new receiver, and then
 * verifies and opens one, as often as its argument says. It prints the milliseconds that each took.
 * `talkplane bench handsets` compiles it. */

#include <wolfssl/options.h>

#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/sakke.h>

#define CHECK(call) ((call) == 0 ? (void)0 : exit(1))

static const enum wc_HashType HASH = WC_HASH_TYPE_SHA256;
static byte sender[32] = { 1 }, receiver[32] = { 0x80 }, message[500];
static EccsiKey eccsi;
static SakkeKey sakke;
static WC_RNG rng;

static double milliseconds(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void name_signer(ecc_point *pvt)
{
	byte hash[WC_MAX_DIGEST_SIZE], length = sizeof(hash);

	CHECK(wc_HashEccsiId(&eccsi, HASH, sender, sizeof(sender), pvt, hash, &length));
	CHECK(wc_SetEccsiHash(&eccsi, hash, length));
}

int main(int count, char **arguments)
{
	static mp_int ssk;
	ecc_point *pvt = wc_ecc_new_point(), *rsk = wc_ecc_new_point();
	double making = 0, opening = 0;
	int rounds = count == 2 ? atoi(arguments[1]) : 0;

	CHECK(rounds < 1 || wolfCrypt_Init() || wc_InitRng(&rng) || mp_init(&ssk));
	for (int round = 0; round < rounds; round++) {
		byte key[16] = { 7 }, point[257] = { 0 }, signature[129] = { 0 };
		word16 point_length = sizeof(point);
		word32 signature_length = sizeof(signature);
		int is_valid = 0;

		/* Opening a message leaves the keys unfit for making one, so each round has its own. */
		CHECK(wc_InitEccsiKey(&eccsi, NULL, INVALID_DEVID) || wc_MakeEccsiKey(&eccsi, &rng));
		CHECK(wc_MakeEccsiPair(&eccsi, &rng, HASH, sender, sizeof(sender), &ssk, pvt) || wc_SetEccsiPair(&eccsi, &ssk, pvt));
		CHECK(wc_InitSakkeKey_ex(&sakke, 128, ECC_SAKKE_1, NULL, INVALID_DEVID) || wc_MakeSakkeKey(&sakke, &rng));
		name_signer(pvt);
		CHECK(wc_RNG_GenerateBlock(&rng, receiver + 1, sizeof(receiver) - 1));
		CHECK(wc_MakeSakkeRsk(&sakke, receiver, sizeof(receiver), rsk) || wc_SetSakkeRsk(&sakke, rsk, NULL, 0));

		double start = milliseconds();

		CHECK(wc_SetSakkeIdentity(&sakke, receiver, sizeof(receiver)));
		CHECK(wc_MakeSakkeEncapsulatedSSV(&sakke, HASH, key, sizeof(key), point, &point_length));
		CHECK(wc_SignEccsiHash(&eccsi, &rng, HASH, message, sizeof(message), signature, &signature_length));

		double made = milliseconds();

		name_signer(pvt);
		CHECK(wc_VerifyEccsiHash(&eccsi, HASH, message, sizeof(message), signature, signature_length, &is_valid));
		CHECK(wc_DeriveSakkeSSV(&sakke, HASH, key, sizeof(key), point, point_length) || !is_valid || key[0] != 7);
		making += made - start;
		opening += milliseconds() - made;
		wc_FreeEccsiKey(&eccsi);
		wc_FreeSakkeKey(&sakke);
	}
	printf("%f %f\n", making / rounds, opening / rounds);
	return 0;
}
