//! Signing each XML body with HMAC-SHA-256, in one more body (TS 33.180 9.3.5).

use super::{XmlKeys, decode, is_xml};
use crate::body::RawPart;
use crate::mcptt::xml::{self, Element, escaped};
use crate::{Malformed, header, random_token};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bergshamra_c14n::{C14nMode, canonicalize_doc};
use bergshamra_xml::{NodeSet, uppsala};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub(super) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";
const SIGNED: &str = "urn:3gpp:ns:mcpttSignedDoc:1.0";
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";
const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
/// The most elements in the body of signatures. Each of a message's parts needs about ten.
const MAX_NODES: u32 = 600;

fn mac(keys: &XmlKeys, canonical: &[u8]) -> Hmac<Sha256> {
    let mac =
        Hmac::<Sha256>::new_from_slice(&keys.integrity).expect("HMAC takes a key of any length");
    mac.chain_update(canonical)
}

/// Gives each XML part a Content-ID, and adds the part with their signatures.
pub(super) fn sign(keys: &XmlKeys, parts: &mut Vec<RawPart>) {
    let mut signatures = String::new();
    for part in parts.iter_mut().filter(|part| is_xml(part)) {
        let id = escaped(part.id.get_or_insert_with(|| format!("{}@part.invalid", random_token())));
        let (method, digest) =
            (C14nMode::Exclusive.uri(), BASE64_STANDARD.encode(Sha256::digest(&part.content)));
        // It is written in its canonical form.
        let signed = format!(
            "<SignedInfo xmlns=\"{SIGNATURE}\"><CanonicalizationMethod Algorithm=\"{method}\"></CanonicalizationMethod>\
             <SignatureMethod Algorithm=\"{HMAC_SHA_256}\"></SignatureMethod><Reference URI=\"cid:{id}\">\
             <DigestMethod Algorithm=\"{SHA_256}\"></DigestMethod><DigestValue>{digest}</DigestValue></Reference></SignedInfo>"
        );
        let value = BASE64_STANDARD.encode(mac(keys, signed.as_bytes()).finalize().into_bytes());
        signatures += &format!(
            "<Signature xmlns=\"{SIGNATURE}\">{signed}<SignatureValue>{value}</SignatureValue>\
             <KeyInfo><KeyName>{}</KeyName></KeyInfo></Signature>",
            keys.name()
        );
    }
    let content =
        format!("{}<signatures xmlns=\"{SIGNED}\">{signatures}</signatures>", xml::PROLOGUE)
            .into_bytes();
    parts.push(RawPart { content_type: MEDIA_TYPE.into(), id: None, content });
}

/// Whether a message is signed. If it is, each of its XML parts must be, with this key.
pub(super) fn verify(keys: &XmlKeys, parts: &[RawPart]) -> Result<bool, Malformed> {
    let is_signatures =
        |part: &&RawPart| header::bare(&part.content_type).eq_ignore_ascii_case(MEDIA_TYPE);
    let Some(signatures) = parts.iter().find(is_signatures) else { return Ok(false) };
    let references = proven_references(keys, &signatures.content)?;
    for part in parts.iter().filter(|part| is_xml(part)) {
        let (id, digest) = (part.id.as_deref().unwrap_or_default(), Sha256::digest(&part.content));
        if !references.iter().any(|(named, signed)| named == id && *signed == digest[..]) {
            return Err("an XML body has been changed, or has no signature".into());
        }
    }
    Ok(true)
}

/// The Content-IDs and digests that signatures vouch for. They are read from the very bytes that were signed.
fn proven_references(keys: &XmlKeys, body: &[u8]) -> Result<Vec<(String, Vec<u8>)>, Malformed> {
    const WRONG: &str = "a signature is not HMAC-SHA-256 under this client's CSK";
    let parsed = xml::parse(body, "signatures", MAX_NODES)?;
    let twin = uppsala::parse(parsed.input_text()).or(Err("the signatures are not valid XML"))?;
    let infos = twin.get_elements_by_tag_name_ns(SIGNATURE, "SignedInfo");
    let mut references = Vec::new();
    for (signature, info) in Element::top(&parsed, SIGNATURE).all("Signature").zip(infos) {
        let method =
            signature.find("CanonicalizationMethod").and_then(|own| own.attribute("Algorithm"));
        let mode = method
            .and_then(|uri| C14nMode::from_uri(&uri))
            .ok_or("a signature has an unknown canonicalisation")?;
        let nodes = NodeSet::tree_with_comments(info, &twin);
        let canonical = canonicalize_doc(&twin, mode, Some(&nodes), &[""; 0]).or(Err(WRONG))?;
        let value =
            signature.value("SignatureValue").and_then(|text| decode(&text)).ok_or(WRONG)?;
        mac(keys, &canonical).verify_slice(&value).or(Err(WRONG))?;
        xml::read(&canonical, SIGNATURE, "SignedInfo", |info| {
            references.extend(info.all("Reference").filter_map(|reference| {
                let uri = reference.attribute("URI")?;
                let id = percent_encoding::percent_decode_str(uri.strip_prefix("cid:")?)
                    .decode_utf8_lossy();
                Some((id.into(), decode(&reference.value("DigestValue")?)?))
            }));
            Ok(())
        })?;
    }
    Ok(references)
}
