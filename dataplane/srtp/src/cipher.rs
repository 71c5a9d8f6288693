//! One kind of packet's session keys, and each suite's nonce and trailer.

use crate::{ENCRYPTED, Kind, Master, RTCP_HEADER, Suite};
use aes::Aes128Enc;
use aes_gcm::{AeadInOut, AesGcm, Nonce};
use ctr::cipher::consts::U12;
use ctr::cipher::{InnerIvInit, StreamCipherCore};
use ctr::{CtrCore, flavors::Ctr128BE};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

pub(crate) const GCM_TAG: usize = 16;
pub(crate) const HMAC_TAG: usize = 10;
const VALID: &str = "the key has the algorithm's length";

/// A suite's cipher state. Neither variant is boxed, so that one prefetch finds all that a packet
/// needs.
enum Algorithm {
    Gcm(AesGcm<Aes128Enc, U12>),
    Counter((Aes128Enc, Hmac<Sha1>)),
}

pub(crate) struct Cipher {
    pub(crate) kind: Kind,
    algorithm: Algorithm,
    /// The session salt, at the front of a block.
    salt: u128,
    mki: Option<[u8; 4]>,
}

pub(crate) fn block_cipher(key: &[u8]) -> Aes128Enc {
    Aes128Enc::new_from_slice(key).expect(VALID)
}

fn apply_stream(key: &Aes128Enc, start: u128, bytes: &mut [u8]) -> Option<()> {
    let counter = CtrCore::<_, Ctr128BE>::inner_iv_init(key, &start.to_be_bytes().into());
    counter.try_apply_keystream_partial(bytes.into()).ok()
}

/// What is derived from a master key for one kind of packet.
pub(crate) struct SessionKeys {
    pub(crate) suite: Suite,
    pub(crate) kind: Kind,
    pub(crate) cipher: [u8; 16],
    pub(crate) authentication: [u8; 20],
    /// The session salt, at the front of a block.
    pub(crate) salt: u128,
    pub(crate) mki: Option<[u8; 4]>,
}

impl SessionKeys {
    /// Derives the session keys (RFC 3711 4.3), with a key derivation rate of 0.
    pub(crate) fn new(master: &Master, kind: Kind) -> Self {
        let (key, salt) = master.bytes.split_at(16);
        let (key, salt) = (
            block_cipher(key),
            salt.iter().fold(0, |salt, &byte| salt << 8 | u128::from(byte)) << 16,
        );
        let derive = |label: u128| {
            let mut bytes = [0; 20];
            apply_stream(&key, salt ^ (label + 3 * kind as u128) << 64, &mut bytes)
                .expect("the counter has room for two blocks");
            bytes
        };
        let [cipher @ .., _, _, _, _] = derive(0);
        let (mut salt, length) = ([0; 16], master.suite().master_length() - 16);
        salt[..length].copy_from_slice(&derive(2)[..length]);
        let (suite, salt) = (master.suite(), u128::from_be_bytes(salt));
        Self { suite, kind, cipher, authentication: derive(1), salt, mki: master.mki }
    }
}

impl Cipher {
    pub(crate) fn new(keys: &SessionKeys) -> Self {
        let algorithm = match keys.suite {
            Suite::AeadAes128Gcm => Algorithm::Gcm(block_cipher(&keys.cipher).into()),
            Suite::AesCm128HmacSha1_80 => Algorithm::Counter((
                block_cipher(&keys.cipher),
                Hmac::new_from_slice(&keys.authentication).expect(VALID),
            )),
        };
        Self { kind: keys.kind, algorithm, salt: keys.salt, mki: keys.mki }
    }

    /// Where the index is in the trailer. GCM's is its tag, the index and the MKI. The other
    /// suite's is the index, the MKI and its tag.
    pub(crate) fn index_at(&self) -> usize {
        if matches!(self.algorithm, Algorithm::Gcm(_)) { GCM_TAG } else { 0 }
    }

    fn mki_at(&self) -> usize {
        self.index_at() + if self.kind == Kind::Rtcp { 4 } else { 0 }
    }

    pub(crate) fn overhead(&self) -> usize {
        self.mki_at()
            + self.mki.map_or(0, |mki| mki.len())
            + if self.index_at() == 0 { HMAC_TAG } else { 0 }
    }

    pub(crate) fn is_named_by(&self, packet: &[u8]) -> bool {
        let trailer =
            packet.len().checked_sub(self.overhead()).map(|at| &packet[at + self.mki_at()..]);
        trailer.is_some_and(|trailer| self.mki.is_none_or(|mki| trailer.starts_with(&mki)))
    }

    /// What is authenticated of an index: SRTCP's own field, or RTP's rollover counter.
    fn index_word(&self, index: u64) -> [u8; 4] {
        if self.kind == Kind::Rtcp { index as u32 | ENCRYPTED } else { (index >> 16) as u32 }
            .to_be_bytes()
    }

    /// Calls `act` with a packet's GCM nonce and associated data (RFC 7714 8.1, 9.1 and 9.2).
    fn with_gcm<R>(
        &self,
        ssrc: u32,
        index: u64,
        header: &[u8],
        act: impl FnOnce(&Nonce<U12>, &[u8]) -> R,
    ) -> R {
        let [nonce @ .., _, _, _, _] =
            (self.salt ^ u128::from(ssrc) << 80 ^ u128::from(index) << 32).to_be_bytes();
        let (nonce, mut both) = (&nonce.into(), [0; RTCP_HEADER + 4]);
        if self.kind != Kind::Rtcp {
            return act(nonce, header);
        }
        both[..RTCP_HEADER].copy_from_slice(header);
        both[RTCP_HEADER..].copy_from_slice(&self.index_word(index));
        act(nonce, &both)
    }

    /// The first counter block of a packet (RFC 3711 4.1.1).
    fn counter_start(&self, ssrc: u32, index: u64) -> u128 {
        self.salt ^ u128::from(ssrc) << 64 ^ u128::from(index) << 16
    }

    fn hmac_of(&self, key: &Hmac<Sha1>, index: u64, header: &[u8], payload: &[u8]) -> Hmac<Sha1> {
        key.clone().chain_update(header).chain_update(payload).chain_update(self.index_word(index))
    }

    /// Encrypts and authenticates a payload in place. `trailer` is [`Self::overhead`] long.
    pub(crate) fn seal(
        &self,
        ssrc: u32,
        index: u64,
        header: &[u8],
        payload: &mut [u8],
        trailer: &mut [u8],
    ) -> Option<()> {
        let mut put =
            |at: usize, bytes: &[u8]| trailer[at..at + bytes.len()].copy_from_slice(bytes);
        match &self.algorithm {
            Algorithm::Gcm(key) => {
                let tag = self.with_gcm(ssrc, index, header, |nonce, aad| {
                    key.encrypt_inout_detached(nonce, aad, payload.into())
                });
                put(0, &tag.ok()?);
            }
            Algorithm::Counter(keys) => {
                apply_stream(&keys.0, self.counter_start(ssrc, index), payload)?;
                put(
                    self.overhead() - HMAC_TAG,
                    &self.hmac_of(&keys.1, index, header, payload).finalize().into_bytes()
                        [..HMAC_TAG],
                );
            }
        }
        if self.kind == Kind::Rtcp {
            put(self.index_at(), &self.index_word(index));
        }
        self.mki.iter().for_each(|mki| put(self.mki_at(), mki));
        Some(())
    }

    pub(crate) fn open(
        &self,
        ssrc: u32,
        index: u64,
        header: &[u8],
        payload: &mut [u8],
        trailer: &[u8],
    ) -> Option<()> {
        match &self.algorithm {
            Algorithm::Gcm(key) => self.with_gcm(ssrc, index, header, |nonce, aad| {
                key.decrypt_inout_detached(
                    nonce,
                    aad,
                    payload.into(),
                    trailer[..GCM_TAG].try_into().ok()?,
                )
                .ok()
            }),
            Algorithm::Counter(keys) => {
                self.hmac_of(&keys.1, index, header, payload)
                    .verify_truncated_left(&trailer[trailer.len() - HMAC_TAG..])
                    .ok()?;
                apply_stream(&keys.0, self.counter_start(ssrc, index), payload)
            }
        }
    }
}
