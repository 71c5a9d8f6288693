//! The key parameters that a message can carry beside its key, encrypted under that (TS 33.180 E.6, 8.5.4).

use crate::message::{Reader, with_length};
use crate::{Key, Purpose, kdf};
use aes_gcm::aead::consts::U16;
use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{AesGcm, KeyInit};
use std::time::{Duration, SystemTime};

/// The message type of a protected payload. Its IEIs are not assigned, so any is accepted.
const PROTECTED: u8 = 0x43;
const AES_128_GCM: u8 = 1;
const GROUP_ID: u8 = 0x7b;
const NOT_REVOKED: u32 = 1;
/// The function code of the payload's key (F.1.5).
const PAYLOAD_KEY: u8 = 0x53;
/// The length of what is authenticated and not encrypted, and where its nonce is.
const HEADER_BYTES: usize = 32;
const NONCE_AT: usize = 12;

/// What a message says of its key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyParameters {
    /// When talkers begin to use the key, unless that is at once.
    pub activation: Option<SystemTime>,
    /// Whether the key is no longer to be used.
    pub is_revoked: bool,
    /// The groups that the key is for.
    pub groups: Vec<String>,
}

fn cipher(key: &Key, bundle: u32) -> AesGcm<aes::Aes128, U16> {
    AesGcm::new(&kdf::derive(&key.secret, PAYLOAD_KEY, &[&bundle.to_be_bytes()]).into())
}

/// A time in Unix seconds, in 5 bytes.
fn write_time(time: Option<SystemTime>) -> Vec<u8> {
    let since = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    since.unwrap_or_default().as_secs().to_be_bytes()[3..].into()
}

impl KeyParameters {
    /// The extension's data, for a message with this CSB ID.
    pub(crate) fn seal(&self, key: &Key, bundle: u32, now: SystemTime) -> Option<Vec<u8>> {
        let status = if self.is_revoked { 0 } else { NOT_REVOKED };
        let mut plain = vec![(key.id >> 28) as u8];
        plain.extend(status.to_be_bytes());
        plain.extend([write_time(self.activation), write_time(None), with_length(&[])].concat());
        if key.is_for(Purpose::Group) || key.is_for(Purpose::MulticastSignalling) {
            let mut groups = vec![u8::try_from(self.groups.len()).ok()?];
            for group in &self.groups {
                groups.push(GROUP_ID);
                groups.extend(with_length(group.as_bytes()));
            }
            plain.extend(with_length(&groups));
        }
        let nonce: [u8; 16] = rand::random();
        let header = [
            &[PROTECTED][..],
            &write_time(Some(now)),
            &[0; 5],
            &[AES_128_GCM],
            &nonce,
            &bundle.to_be_bytes(),
        ]
        .concat();
        let sealed =
            cipher(key, bundle).encrypt(&nonce.into(), Payload { msg: &plain, aad: &header });
        Some([header, vec![0], with_length(&sealed.ok()?)].concat())
    }

    /// Reads the extension's data. That of early implementations is not encrypted, and says nothing that is used.
    pub(crate) fn open(data: &[u8], key: &Key, bundle: u32) -> Option<Self> {
        let Some((header, rest)) = data.split_first_chunk::<HEADER_BYTES>() else {
            return Some(Self::default());
        };
        let nonce: [u8; 16] = *header[NONCE_AT..].first_chunk()?;
        let sealed = Reader(rest.get(1..)?).long()?;
        let plain = cipher(key, bundle)
            .decrypt(&nonce.into(), Payload { msg: sealed, aad: header })
            .ok()?;
        // Some put an IEI and a length first. A bare text has the top of its status there, which is 0.
        let inner = Reader(plain.get(1..)?).long().filter(|inner| inner.len() + 3 == plain.len());
        Self::read(Reader(inner.unwrap_or(&plain)))
    }

    pub(crate) fn read(mut plain: Reader) -> Option<Self> {
        let (_kind, status) = (plain.byte()?, u32::from_be_bytes(plain.array()?));
        let seconds = plain.take(5)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let activation =
            (seconds > 0).then(|| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
        let (_expiry, _text) = (plain.take(5)?, plain.long()?);
        let mut list = Reader(plain.long().unwrap_or_default());
        let groups = (0..list.byte().unwrap_or(0)).map(|_| {
            list.byte()?;
            String::from_utf8(list.long()?.into()).ok()
        });
        Some(Self {
            activation,
            is_revoked: status & NOT_REVOKED == 0,
            groups: groups.collect::<Option<_>>()?,
        })
    }
}
