//! MIKEY-SAKKE messages and what follows from their keys (TS 33.180 annexes E and F). The arithmetic is wolfSSL's.

use super::Web;
use crate::lab::{SERVER, Text, Xmlsec, id, wolfssl};
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use std::time::SystemTime;

/// The types of payload.
const SIGN: u8 = 4;
const TIMESTAMP: u8 = 5;
const RAND: u8 = 11;
const IDENTITY: u8 = 14;
const EXTENSION: u8 = 21;
const SAKKE: u8 = 26;
const SIGNATURE_BYTES: usize = 129;

fn ntp_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800
}

fn hmac(key: &[u8], message: &[u8]) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(message)
        .finalize()
        .into_bytes()
        .to_vec()
}

fn length_of(value: &[u8]) -> [u8; 2] {
    (value.len() as u16).to_be_bytes()
}

/// A function code, and each parameter before its length.
fn kdf_input(code: u8, parameters: &[&[u8]]) -> Vec<u8> {
    let fields = parameters.iter().flat_map(|own| [own, &length_of(own)[..]].concat());
    [code].into_iter().chain(fields).collect()
}

/// A key, with its message's CSB ID and RAND.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub id: u32,
    pub secret: Vec<u8>,
    pub rand: Vec<u8>,
}

impl Key {
    pub fn csk() -> Self {
        let [secret, rand] = [(); 2].map(|()| fastrand::u128(..).to_be_bytes().into());
        Self { id: 2 << 28 | fastrand::u32(..1 << 28), secret, rand }
    }

    fn derive(&self, code: u8, parameters: &[&[u8]]) -> Vec<u8> {
        hmac(&self.secret, &kdf_input(code, parameters)).split_off(16)
    }

    /// The SRTCP master key and salt of unicast floor control.
    pub fn floor_master(&self) -> Vec<u8> {
        let [key, salt] = [0x2ad0_1c64_u32, 0x39a2_c14b].map(|constant| {
            let label =
                [&constant.to_be_bytes()[..], &[6], &self.id.to_be_bytes(), &self.rand].concat();
            hmac(&self.secret, &[hmac(&self.secret, &label), label].concat())
        });
        [&key[..16], &salt[..12]].concat()
    }

    /// The keys of a user's XML.
    pub fn xmlsec(&self, user: &str) -> Xmlsec {
        let name = self.id.to_be_bytes();
        let [confidentiality, integrity] =
            [0x51, 0x52].map(|code| self.derive(code, &[id(user).as_bytes(), &name]));
        Xmlsec::new(BASE64_STANDARD.encode(name), &confidentiality, &integrity)
    }
}

/// A user, with what the KMS has answered it.
pub struct Identity {
    user: String,
    certificate: Text,
    keys: Text,
}

fn hex_in(document: &Text, element: &str) -> Vec<u8> {
    hex::decode(&document.values(element)[0]).unwrap()
}

impl Identity {
    #[track_caller]
    pub fn fetch(web: &Web, user: &str) -> Self {
        let own = Self {
            user: id(user),
            certificate: web.kms("init").is(200),
            keys: web.kms("keyprov").is(200),
        };
        assert_eq!(
            own.keys.values("UserID")[0],
            BASE64_STANDARD.encode(own.uid(&own.user, ntp_now()))
        );
        own
    }

    /// An identity's UID at a time (F.2.1).
    fn uid(&self, user: &str, time: u64) -> Vec<u8> {
        let [period, offset] = ["UserKeyPeriod", "UserKeyOffset"]
            .map(|name| self.certificate.says(name).parse::<u64>().unwrap());
        let [period, offset, number] = [period, offset, (time - offset) / period].map(|number| {
            number.to_be_bytes()[(number.leading_zeros() as usize / 8).min(7)..].to_vec()
        });
        let kms = &self.certificate.values("KmsUri")[0];
        let fields =
            [b"MIKEY-SAKKE-UID", user.as_bytes(), kms.as_bytes(), &period, &offset, &number];
        Sha256::digest(kdf_input(0, &fields)).to_vec()
    }

    /// The SAKKE data that carries a key to a receiver.
    pub fn encapsulate(&self, key: &Key, receiver: &str) -> Vec<u8> {
        let public = hex_in(&self.certificate, "PubEncKey");
        wolfssl::compute("encapsulate", &[&public, &self.uid(receiver, ntp_now()), &key.secret])
            .unwrap()
    }

    /// A signed message to the server around some SAKKE data, which says that it is `age` seconds old.
    pub fn message(&self, key: &Key, data: &[u8], age: i64) -> Vec<u8> {
        let time = ntp_now().strict_sub_signed(age);
        let name = |next, role, uri: &str| {
            [&[next, role, 1][..], &length_of(uri.as_bytes()), uri.as_bytes()].concat()
        };
        let kms = &self.certificate.values("KmsUri")[0];
        let signed = [
            [&[1, SAKKE, TIMESTAMP, 1][..], &key.id.to_be_bytes(), &[0, 1]].concat(),
            [&[RAND, 0][..], &(time << 32).to_be_bytes()].concat(),
            [&[IDENTITY, 16][..], &key.rand].concat(),
            name(IDENTITY, 1, &self.user),
            name(IDENTITY, 2, SERVER),
            name(IDENTITY, 6, kms),
            name(SAKKE, 7, kms),
            [&[SIGN, 1, 2][..], &length_of(data), data].concat(),
            vec![0x20, SIGNATURE_BYTES as u8],
        ]
        .concat();
        let [secret, token] =
            ["UserSigningKeySSK", "UserPubTokenPVT"].map(|name| hex_in(&self.keys, name));
        let (public, uid) =
            (hex_in(&self.certificate, "PubAuthKey"), self.uid(&self.user, ntp_now()));
        let signature =
            wolfssl::compute("sign", &[&public, &uid, &signed, &secret, &token]).unwrap();
        [signed, signature].concat()
    }

    /// The message that gives the server a CSK.
    pub fn seal(&self, key: &Key) -> Vec<u8> {
        self.message(key, &self.encapsulate(key, SERVER), 0)
    }

    /// Verifies and opens a group key's message. Returns the key under its GMK-ID, and its parameters in the clear.
    pub fn open(&self, message: &[u8], signer: &str) -> Result<(Key, Vec<u8>), String> {
        let (signed, signature) = message.split_at(message.len() - SIGNATURE_BYTES);
        let seconds = u32::from_be_bytes(payload(signed, TIMESTAMP)[..4].try_into().unwrap());
        // NTP's seconds wrap.
        let time = ntp_now() - u64::from((ntp_now() as u32).wrapping_sub(seconds));
        let [authentication, encryption] =
            ["PubAuthKey", "PubEncKey"].map(|name| hex_in(&self.certificate, name));
        wolfssl::compute("verify", &[&authentication, &self.uid(signer, time), signed, signature])?;
        let (uid, own) = (self.uid(&self.user, time), hex_in(&self.keys, "UserDecryptKey"));
        let secret =
            wolfssl::compute("derive", &[&encryption, &uid, payload(signed, SAKKE), &own])?;
        let bundle = &signed[4..8];
        let mut key = Key {
            id: u32::from_be_bytes(bundle.try_into().unwrap()),
            secret,
            rand: payload(signed, RAND).into(),
        };

        let (head, sealed) = payload(signed, EXTENSION).split_at(32);
        let parameters = wolfssl::compute(
            "decrypt",
            &[&key.derive(0x53, &[bundle]), &head[12..28], head, &sealed[3..]],
        )?;
        let salt = key.derive(0x50, &[self.user.as_bytes()]);
        key.id ^= u32::from_be_bytes(salt[12..].try_into().unwrap()) & 0x0fff_ffff;
        Ok((key, parameters))
    }
}

/// The value of the first payload of a type, in a message that has no crypto sessions.
fn payload(message: &[u8], wanted: u8) -> &[u8] {
    let (mut kind, mut rest) = (message[2], &message[10..]);
    loop {
        let long = |at: usize| (at + 2, usize::from(u16::from_be_bytes([rest[at], rest[at + 1]])));
        let (start, length) = match kind {
            TIMESTAMP => (2, 8),
            RAND => (2, rest[1].into()),
            EXTENSION => long(2),
            IDENTITY | SAKKE => long(3),
            _ => panic!("payload {kind} comes before {wanted}"),
        };
        if kind == wanted {
            return &rest[start..start + length];
        }
        (kind, rest) = (rest[0], &rest[start + length..]);
    }
}
