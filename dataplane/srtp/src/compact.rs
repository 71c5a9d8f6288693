//! Session keys in the fewest bytes from which the multi-buffer ciphers can work.

use crate::batch::Block;
use crate::cipher::{SessionKeys, block_cipher};
use crate::{Kind, Suite};
use aes::cipher::BlockCipherEncrypt;

/// SHA-1's initial hash value (FIPS 180-4 5.3.1).
const SHA1_START: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];

/// One kind of packet's session keys. Fields are laid out as written: GCM without an MKI reads only
/// the first 48 bytes, which share a cache line with the sender's counters.
#[repr(C)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct CompactKeys {
    pub(crate) cipher_key: Block,
    /// GHASH's key, as POLYVAL wants it.
    pub(crate) hash_key: Block,
    pub(crate) salt: [u8; 12],
    /// The two more bytes of salt that counter mode has.
    pub(crate) more_salt: [u8; 2],
    /// What protection adds to a packet.
    pub(crate) overhead: u8,
    form: Form,
    /// SHA-1's state after HMAC's inner key and then after its outer key, as little-endian words.
    pub(crate) hmac_states: [Block; 3],
    pub(crate) mki: [u8; 4],
}

/// A key's kind, its suite and whether it has an MKI, in one byte.
#[derive(Clone, Copy)]
struct Form(u8);

impl Form {
    const KIND: u8 = 0b11;
    const COUNTER_MODE: u8 = 1 << 2;
    const MKI: u8 = 1 << 3;
}

impl CompactKeys {
    /// The keys of a lane that is not in use.
    pub(crate) const NONE: Self = Self {
        cipher_key: [0; _],
        hash_key: [0; _],
        salt: [0; _],
        more_salt: [0; _],
        overhead: 0,
        form: Form(0),
        hmac_states: [[0; _]; _],
        mki: [0; _],
    };

    pub(crate) fn new(keys: &SessionKeys, overhead: usize) -> Self {
        let [salt @ .., high, low, _, _] = keys.salt.to_be_bytes();
        let mut compact = Self {
            cipher_key: keys.cipher,
            salt,
            more_salt: [high, low],
            overhead: overhead as u8,
            form: Form(keys.kind as u8 | keys.mki.map_or(0, |_| Form::MKI)),
            mki: keys.mki.unwrap_or_default(),
            ..Self::NONE
        };
        match keys.suite {
            Suite::AeadAes128Gcm => compact.hash_key = hash_key(&keys.cipher),
            Suite::AesCm128HmacSha1_80 => {
                compact.form.0 |= Form::COUNTER_MODE;
                let words = [0x36, 0x5c].map(|pad| hmac_state(&keys.authentication, pad));
                let places = compact.hmac_states.as_flattened_mut().as_chunks_mut().0;
                for (place, word) in places.iter_mut().zip(words.as_flattened()) {
                    *place = word.to_le_bytes();
                }
            }
        }
        compact
    }

    #[inline]
    pub(crate) fn is(&self, kind: Kind) -> bool {
        self.form.0 & Form::KIND == kind as u8
    }

    #[inline]
    pub(crate) fn suite(&self) -> Suite {
        Suite::ALL[usize::from(self.form.0 & Form::COUNTER_MODE != 0)]
    }

    #[inline]
    pub(crate) fn has_mki(&self) -> bool {
        self.form.0 & Form::MKI != 0
    }
}

/// GHASH's key, reversed and multiplied by x in POLYVAL's field (RFC 8452 appendix A).
fn hash_key(key: &Block) -> Block {
    let mut block = [0; 16].into();
    block_cipher(key).encrypt_block(&mut block);
    let reversed = u128::from_be_bytes(block.into());
    // The hint keeps the compiler from making a branch of the key's top bit.
    let carry = std::hint::black_box((reversed as i128 >> 127) as u128);
    (reversed << 1 ^ carry & (0xc2 << 120 | 1)).to_le_bytes()
}

/// SHA-1's state after a key that has been padded for HMAC (RFC 2104).
fn hmac_state(key: &[u8; 20], pad: u8) -> [u32; 5] {
    let (mut state, mut block) = (SHA1_START, [pad; 64]);
    for (byte, key) in block.iter_mut().zip(key) {
        *byte ^= key;
    }
    sha1::block_api::compress(&mut state, &[block]);
    state
}
