//! The keys that MIKEY-SAKKE carries, and the keys of SRTP and XML that follow from them (TS 33.180 7.4, 9.3, 9.4).

use crate::kdf;
use std::fmt;
use talkplane_sip::mcptt::XmlKeys;
use talkplane_srtp::{Master, Suite};

/// The bits of a key's ID that are not its purpose tag (annex G).
const UNTAGGED: u32 = (1 << 28) - 1;
/// The labels of MIKEY's encryption key and salt (RFC 3830 4.1.3).
const KEY_LABEL: u32 = 0x2ad0_1c64;
const SALT_LABEL: u32 = 0x39a2_c14b;
/// The function codes of annex F.
const USER_SALT: u8 = 0x50;
const XML_CONFIDENTIALITY: u8 = 0x51;
const XML_INTEGRITY: u8 = 0x52;
/// The crypto sessions of table E.1.3-1.
const GROUP_VOICE: u8 = 4;
const UNICAST_FLOOR: u8 = 6;
const MULTICAST_FLOOR: u8 = 7;

/// What a key is for. Each value is the purpose tag in its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A group's voice (GMK).
    Group = 0,
    /// A private call's voice (PCK).
    PrivateCall = 1,
    /// Floor control and XML between a client and its server (CSK).
    ClientServer = 2,
    /// The messages that map a group to a bearer (MSCCK).
    Subchannel = 5,
    /// Floor control on a bearer (MuSiK).
    MulticastSignalling = 6,
}

/// A key, with what its message says of it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub(crate) id: u32,
    pub(crate) secret: [u8; 16],
    /// The message's RAND, which is part of every SRTP key.
    pub(crate) rand: Vec<u8>,
}

impl fmt::Debug for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Key({:08x})", self.id)
    }
}

impl Key {
    /// A new key.
    pub fn random(purpose: Purpose) -> Self {
        Self::from_seed(purpose, &rand::random::<[u8; 32]>(), &[])
    }

    /// The key that a secret `seed` has under some names, which is the same each time.
    pub fn from_seed(purpose: Purpose, seed: &[u8], names: &[&[u8]]) -> Self {
        let own = kdf::hmac(seed, &kdf::input(purpose as u8, names));
        let [secret, rand, id] = [0, 1, 2].map(|part| kdf::derive(&own, part, &[]));
        let id = (purpose as u32) << 28 | u128::from_be_bytes(id) as u32 & UNTAGGED;
        Self { id, secret, rand: rand.into() }
    }

    /// The key's ID, such as a GMK-ID.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Whether the key's ID has this purpose's tag.
    pub fn is_for(&self, purpose: Purpose) -> bool {
        self.id >> 28 == purpose as u32
    }

    /// A group key's ID for one member (GUK-ID). Made from a GUK-ID, it gives the GMK-ID back.
    pub fn id_for(&self, user: &str) -> u32 {
        let salt = kdf::derive(&self.secret, USER_SALT, &[user.as_bytes()]);
        self.id ^ u128::from_be_bytes(salt) as u32 & UNTAGGED
    }

    /// The SRTP key of the group member whose GUK-ID this is. Its packets name that in an MKI of 8 bytes.
    pub fn group_voice(&self, talker: u32) -> Master {
        self.master(GROUP_VOICE, talker, None)
    }

    /// The SRTP key of what a private call's caller says, or else its callee.
    pub fn private_voice(&self, of_caller: bool) -> Master {
        self.master((!of_caller).into(), self.id, Some(self.id))
    }

    /// The SRTCP key of floor control, in both directions: unicast under a CSK, and multicast under the others.
    pub fn signalling(&self) -> Master {
        let is_unicast = self.is_for(Purpose::ClientServer);
        self.master(
            if is_unicast { UNICAST_FLOOR } else { MULTICAST_FLOOR },
            self.id,
            Some(self.id),
        )
    }

    /// The keys that protect a user's XML bodies under this CSK (F.1.4).
    pub fn xml_keys(&self, user: &str) -> XmlKeys {
        let id = self.id.to_be_bytes();
        let [confidentiality, integrity] = [XML_CONFIDENTIALITY, XML_INTEGRITY]
            .map(|code| kdf::derive(&self.secret, code, &[user.as_bytes(), &id]));
        XmlKeys::new(id, confidentiality, integrity)
    }

    fn master(&self, session: u8, bundle: u32, mki: Option<u32>) -> Master {
        let [key, salt] = [KEY_LABEL, SALT_LABEL].map(|label| {
            let label = [&label.to_be_bytes()[..], &[session], &bundle.to_be_bytes(), &self.rand];
            kdf::mikey(&self.secret, &label.concat())
        });
        let both = [&key[..16], &salt[..12]].concat();
        Master::new(Suite::AeadAes128Gcm, &both, mki.map(u32::to_be_bytes))
            .expect("the suite has a key of 16 bytes and a salt of 12")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_published_master_key_and_salt_come_out() {
        let secret = 0xa27b_7d57_8eeb_9b1e_e770_5e38_5996_d300_u128.to_be_bytes();
        let key =
            Key { id: 0, secret, rand: hex::decode("4339f62f55aac86348846a482c893802").unwrap() };
        assert_eq!(
            hex::encode(key.group_voice(0x0633_f457).reveal()),
            "59aaa49ebb54813602b7cc165961b4e8745eb4df7d155c473114a799"
        );
    }
}
