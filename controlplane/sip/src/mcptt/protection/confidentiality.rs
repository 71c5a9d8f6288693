//! Encrypting the elements and URI attributes that name someone (TS 33.180 9.3.4).

use super::{XmlKeys, decode};
use crate::Malformed;
use crate::mcptt::xml::{self, escaped};
use aes_gcm::aead::Aead;
use aes_gcm::{Aes128Gcm, KeyInit};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use memchr::memmem;
use roxmltree::{Document, Node};
use std::ops::Range;

const ENCRYPTION: &str = "http://www.w3.org/2001/04/xmlenc#";
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";
const ALGORITHM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
/// How an encrypted URI ends.
const URI_ALGORITHM: &str = ";alg=128-aes-gcm@";
const URI_DOMAIN: &str = "mc1-encryption.3gppnetwork.org";
/// The attributes of lists, presence documents and conferences that hold a user's, a group's or an alias's ID.
const URI_ATTRIBUTES: [&str; 4] = ["uri", "entity", "group", "functionalAliasID"];
const NONCE_BYTES: usize = 12;
/// How many values a glance decrypts, and how much text in all.
const GLANCED_VALUES: usize = 16;
const GLANCED_BYTES: usize = 16 << 10;

type Nonce = [u8; NONCE_BYTES];

fn seal(keys: &XmlKeys, text: &str) -> (Nonce, Vec<u8>) {
    let nonce: Nonce = rand::random();
    let sealed =
        Aes128Gcm::new(&keys.confidentiality.into()).encrypt(&nonce.into(), text.as_bytes());
    (nonce, sealed.expect("GCM takes far more than a message holds"))
}

fn unseal(keys: &XmlKeys, nonce: Nonce, sealed: &[u8]) -> Option<String> {
    let plain = Aes128Gcm::new(&keys.confidentiality.into()).decrypt(&nonce.into(), sealed);
    String::from_utf8(plain.ok()?).ok()
}

fn unseal_value(keys: &XmlKeys, value: &str) -> Option<String> {
    let bytes = decode(value)?;
    let (nonce, sealed) = bytes.split_first_chunk()?;
    unseal(keys, *nonce, sealed)
}

fn unseal_uri(keys: &XmlKeys, uri: &str) -> Option<String> {
    let mut pieces = uri.split_once(':')?.1.split(';');
    let sealed = decode(pieces.next()?)?;
    let nonce = decode(pieces.find_map(|piece| piece.strip_prefix("iv="))?)?;
    unseal(keys, nonce.try_into().ok()?, &sealed)
}

/// A text with some ranges replaced. They are in order, and one that lies within the one before is left out.
fn spliced(text: &str, replacements: Vec<(Range<usize>, String)>) -> String {
    let (mut result, mut done) = (String::new(), 0);
    for (range, replacement) in replacements {
        if let Some(kept) = text.get(done..range.start) {
            result.extend([kept, &replacement]);
            done = range.end;
        }
    }
    result + &text[done..]
}

/// Whether some XML has an encrypted element or attribute.
pub(super) fn is_in(bytes: &[u8]) -> bool {
    [&b"EncryptedData"[..], URI_ALGORITHM.as_bytes()]
        .iter()
        .any(|mark| memmem::find(bytes, mark).is_some())
}

/// Encrypts a document of our own making: the content of each element whose `type` is `Normal`, and each ID in an attribute.
pub(super) fn encrypt(keys: &XmlKeys, document: &[u8]) -> String {
    let (text, name) = (String::from_utf8_lossy(document), keys.name());
    let Ok(parsed) = Document::parse(&text) else { return text.into() };
    let mut replacements = Vec::new();
    for element in parsed.descendants() {
        for attribute in element.attributes() {
            if URI_ATTRIBUTES.contains(&attribute.name()) {
                let (nonce, sealed) = seal(keys, attribute.value());
                let [nonce, sealed] =
                    [&nonce[..], &sealed].map(|bytes| BASE64_STANDARD.encode(bytes));
                let uri =
                    format!("sip:{sealed};iv={nonce};key-id={name}{URI_ALGORITHM}{URI_DOMAIN}");
                replacements.push((attribute.range_value(), uri));
            } else if (attribute.name(), attribute.value()) == ("type", "Normal")
                && let Some((first, last)) = element.first_child().zip(element.last_child())
            {
                let content = first.range().start..last.range().end;
                let (nonce, sealed) = seal(keys, &text[content.clone()]);
                let value = BASE64_STANDARD.encode([&nonce[..], &sealed].concat());
                let data = format!(
                    "<EncryptedData xmlns=\"{ENCRYPTION}\" Type=\"{ENCRYPTION}Content\"><EncryptionMethod Algorithm=\"{ALGORITHM}\"/>\
                     <KeyInfo xmlns=\"{SIGNATURE}\"><KeyName>{name}</KeyName></KeyInfo>\
                     <CipherData><CipherValue>{value}</CipherValue></CipherData></EncryptedData>"
                );
                replacements
                    .extend([(attribute.range_value(), "Encrypted".into()), (content, data)]);
            }
        }
    }
    spliced(&text, replacements)
}

/// A document with all that is encrypted in it in the clear, if anything is.
pub(super) fn decrypt(keys: &XmlKeys, document: &[u8]) -> Result<Option<String>, Malformed> {
    if !is_in(document) {
        return Ok(None);
    }
    const FAILS: &str = "a value is not encrypted with AES-128-GCM under this client's CSK";
    let parsed = xml::parse(document, "encrypted", xml::MAX_NODES)?;
    let mut replacements = Vec::new();
    for element in parsed.descendants() {
        if element.has_tag_name((ENCRYPTION, "EncryptedData")) {
            let is_value = |node: &Node| node.has_tag_name((ENCRYPTION, "CipherValue"));
            let value = element.descendants().find(is_value).and_then(|node| node.text());
            replacements.push((
                element.range(),
                value.and_then(|own| unseal_value(keys, own)).ok_or(FAILS)?,
            ));
        }
        for attribute in element.attributes().filter(|own| own.value().contains(URI_ALGORITHM)) {
            let uri = unseal_uri(keys, attribute.value()).ok_or(FAILS)?;
            replacements.push((attribute.range_value(), escaped(uri)));
        }
    }
    let is_changed = !replacements.is_empty();
    let plain = spliced(parsed.input_text(), replacements);
    // A whole document that was encrypted has a declaration of its own.
    let start = plain.rfind("<?xml ").unwrap_or(0);
    Ok(is_changed.then(|| plain[start..].into()))
}

/// The first encrypted values of a message, each behind the text that leads up to its element.
pub(super) fn glance(keys: &XmlKeys, message: &[u8]) -> Option<Vec<u8>> {
    let mut rest = str::from_utf8(&message[..message.len().min(GLANCED_BYTES)]).ok()?;
    let mut text = String::new();
    for _ in 0..GLANCED_VALUES {
        let Some((before, value)) = rest.split_once("CipherValue>") else { break };
        let (value, after) = value.split_once('<')?;
        text += before.rsplit_once("Encrypted\"").map_or(before, |(lead, _)| lead);
        text += &unseal_value(keys, value)?;
        rest = after.split_once('>')?.1;
    }
    // A REFER has its whole request in one URI.
    if let Some((before, _)) = rest.split_once(URI_ALGORITHM) {
        text += &unseal_uri(keys, before.rsplit(['"', '\'']).next()?)?;
    }
    Some(text.into_bytes()).filter(|text| !text.is_empty())
}
