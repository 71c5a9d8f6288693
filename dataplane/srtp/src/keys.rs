//! Master keys, and where those of floor control come from.

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use std::fmt;

const KEY: usize = 16;

/// What each end of a protected floor stream brings to its keys.
pub type Nonce = [u8; 16];

/// A cipher, with its authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Suite {
    /// The suite of MCPTT (RFC 7714).
    AeadAes128Gcm,
    /// The suite that every phone has (RFC 4568).
    AesCm128HmacSha1_80,
}

impl Suite {
    /// Every suite, best first.
    pub const ALL: [Self; 2] = [Self::AeadAes128Gcm, Self::AesCm128HmacSha1_80];

    /// The suite's name in SDP.
    pub fn name(self) -> &'static str {
        ["AEAD_AES_128_GCM", "AES_CM_128_HMAC_SHA1_80"][self as usize]
    }

    /// The length of the suite's master key and salt together.
    pub fn master_length(self) -> usize {
        KEY + [12, 14][self as usize]
    }
}

/// A master key and salt, for one direction.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Master {
    suite: Suite,
    /// The key, and then the salt. A shorter salt is followed by zeros, as the key derivation
    /// wants.
    pub(crate) bytes: [u8; 30],
    pub(crate) mki: Option<[u8; 4]>,
}

impl Master {
    /// A master key from its bytes. `None` if the length is not the suite's.
    pub fn new(suite: Suite, key_and_salt: &[u8], mki: Option<[u8; 4]>) -> Option<Self> {
        let mut bytes = [0; 30];
        bytes.get_mut(..key_and_salt.len())?.copy_from_slice(key_and_salt);
        (key_and_salt.len() == suite.master_length()).then_some(Self { suite, bytes, mki })
    }

    /// A new master key, without an MKI.
    pub fn random(suite: Suite) -> Self {
        let mut bytes = [0; 30];
        rand::fill(&mut bytes[..suite.master_length()]);
        Self { suite, bytes, mki: None }
    }

    /// The key's suite.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// The key, and then the salt.
    pub fn reveal(&self) -> &[u8] {
        &self.bytes[..self.suite.master_length()]
    }
}

impl fmt::Debug for Master {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Master({})", self.suite.name())
    }
}

/// One end's keys for a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    /// The master key for what this end sends.
    pub send: Master,
    /// The master key for what this end receives.
    pub receive: Master,
}

/// A client's or partner's lasting key for floor control, which stands in for the CSK or SPK of TS 33.180.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FloorKey {
    id: u32,
    key: u128,
}

impl FloorKey {
    /// The keys of one session. GCM must never see one key with one index twice, so no two sessions or directions share a key.
    pub fn keys(&self, ours: &Nonce, theirs: &Nonce) -> Keys {
        let master = |sender: &Nonce, receiver: &Nonce| {
            let key = Hmac::<Sha256>::new_from_slice(&self.key.to_be_bytes())
                .expect("HMAC takes a key of any length");
            let (digest, mut bytes) =
                (key.chain_update([&b"floor"[..], sender, receiver].concat()).finalize(), [0; 30]);
            bytes[..28].copy_from_slice(&digest.into_bytes()[..28]);
            Master { suite: Suite::AeadAes128Gcm, bytes, mki: Some(self.id.to_be_bytes()) }
        };
        Keys { send: master(ours, theirs), receive: master(theirs, ours) }
    }

    /// The text that the key is read from.
    pub fn reveal(&self) -> String {
        format!("{:08x}:{:032x}", self.id, self.key)
    }
}

impl std::str::FromStr for FloorKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |digits: &str, length| {
            u128::from_str_radix(digits, 16)
                .ok()
                .filter(|_| digits.len() == length && !digits.starts_with('+'))
        };
        let (id, key) = text.trim().split_once(':').unwrap_or_default();
        let key = number(id, 8).zip(number(key, 32)).map(|(id, key)| Self { id: id as u32, key });
        key.ok_or("write its ID as 8 hexadecimal digits, a colon, and the key as 32")
    }
}

impl fmt::Debug for FloorKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "FloorKey({:08x})", self.id)
    }
}
