//! Confidentiality and integrity of a message's XML bodies, on one hop (TS 33.180 9.3, TS 24.379 6.6).

mod confidentiality;
mod integrity;

use crate::body::RawPart;
use crate::{Malformed, Message, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::fmt;

/// The two keys that follow from a CSK, under that key's ID.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct XmlKeys {
    id: [u8; 4],
    confidentiality: [u8; 16],
    integrity: [u8; 16],
}

impl fmt::Debug for XmlKeys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "XmlKeys({})", hex::encode(self.id))
    }
}

/// Which protections a message has, or is to get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct XmlProtection {
    /// Whether the IDs, tokens, indicators and locations in it are encrypted.
    pub is_encrypted: bool,
    /// Whether each XML body has a signature.
    pub is_signed: bool,
}

/// Why a message's bodies cannot be trusted or read.
#[derive(Debug, PartialEq, Eq)]
pub enum XmlFault {
    /// A signature is wrong or missing.
    Integrity(Malformed),
    /// A value cannot be decrypted.
    Decryption(Malformed),
}

fn is_xml(part: &RawPart) -> bool {
    let kind = header::bare(&part.content_type).to_ascii_lowercase();
    (kind.ends_with("+xml") || kind.ends_with("/xml")) && kind != integrity::MEDIA_TYPE
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(text.replace(|letter: char| letter.is_ascii_whitespace(), "")).ok()
}

impl XmlKeys {
    /// The keys under a CSK-ID.
    pub fn new(id: [u8; 4], confidentiality: [u8; 16], integrity: [u8; 16]) -> Self {
        Self { id, confidentiality, integrity }
    }

    /// The key's name in a document.
    fn name(&self) -> String {
        BASE64_STANDARD.encode(self.id)
    }

    /// Whether a message's body mentions this key.
    pub fn is_named_in(&self, body: &[u8]) -> bool {
        memchr::memmem::find(body, self.name().as_bytes()).is_some()
    }

    /// Protects the XML bodies of a message that we have written. They are encrypted first, and then signed.
    pub fn protect(&self, message: Message, how: XmlProtection) -> Message {
        let parts =
            if how == XmlProtection::default() { Ok(Vec::new()) } else { message.raw_parts() };
        let Some(mut parts) = parts.ok().filter(|parts| parts.iter().any(is_xml)) else {
            return message;
        };
        for part in parts.iter_mut().filter(|part| how.is_encrypted && is_xml(part)) {
            part.content = confidentiality::encrypt(self, &part.content).into_bytes();
        }
        if how.is_signed {
            integrity::sign(self, &mut parts);
        }
        message.with_raw_parts(&parts)
    }

    /// Checks and decrypts a message's XML bodies. Returns how they were protected, unless it has none.
    pub fn open(&self, message: &mut Message) -> Result<Option<XmlProtection>, XmlFault> {
        let mut parts = message.raw_parts().map_err(XmlFault::Integrity)?;
        if !parts.iter().any(is_xml) {
            return Ok(None);
        }
        let is_signed = integrity::verify(self, &parts).map_err(XmlFault::Integrity)?;
        let mut is_encrypted = false;
        for part in parts.iter_mut().filter(|part| is_xml(part)) {
            if let Some(plain) =
                confidentiality::decrypt(self, &part.content).map_err(XmlFault::Decryption)?
            {
                (part.content, is_encrypted) = (plain.into_bytes(), true);
            }
        }
        if is_encrypted {
            *message = message.clone().with_raw_parts(&parts);
        }
        Ok(Some(XmlProtection { is_encrypted, is_signed }))
    }

    /// A message's text with its first encrypted values in the clear, which is enough to see an emergency. Nothing is parsed.
    pub fn glance<'a>(&self, message: &'a [u8]) -> Cow<'a, [u8]> {
        confidentiality::glance(self, message).map_or(message.into(), Cow::Owned)
    }
}

impl Message {
    /// Whether the body has XML that only a key can read.
    #[doc(hidden)]
    pub fn has_encrypted_xml(&self) -> bool {
        confidentiality::is_in(self.body())
    }
}
