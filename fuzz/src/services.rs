//! The targets for the parsers of the common services.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use talkplane_mikey::{Certificate, IMessage, KeySet, Kms};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{XmlKeys, XmlProtection};

/// When the seeds say that they were made.
static THEN: LazyLock<SystemTime> =
    LazyLock::new(|| SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000));
static KEYS: LazyLock<KeySet> = LazyLock::new(|| {
    let kms = Kms::from_seed("kms.example.org", &[7; 32]);
    kms.issue("sip:alice@example.org", kms.certificate().period_at(*THEN)).prepared()
});

fn xml_keys() -> XmlKeys {
    XmlKeys::new([0x20, 0, 0, 1], [7; 16], [8; 16])
}

/// Fuzzes a MIKEY-SAKKE message, in binary or in base64.
pub fn mikey(input: &[u8]) {
    let message = IMessage::from_body(input);
    let _ = IMessage::parse(&message).map(|own| (own.time(), own.sender().map(str::len)));
    talkplane_mikey::fuzz(&KEYS, &message);
}

/// Fuzzes a KMS's responses. Keys are read under the certificate that they come with, if there is one.
pub fn kms(input: &[u8]) {
    let certificate =
        Certificate::from_xml(input).map_or_else(|_| KEYS.certificate().clone(), Arc::new);
    certificate.period_at(*THEN);
    let _ = KeySet::from_xml(input, &certificate);
}

/// Fuzzes a SIP message with protected XML: as it is, and then signed anew, as its client could sign it.
pub fn protection(input: &[u8]) {
    let (keys, (message, _)) = (xml_keys(), Message::parse(input));
    let _ = (keys.glance(input), message.has_encrypted_xml(), keys.open(&mut message.clone()));
    let _ = keys
        .open(&mut keys.protect(message, XmlProtection { is_encrypted: false, is_signed: true }));
}

/// Fuzzes XCAP. The first line is the path, and the rest is the body.
pub fn xcap(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (path, body) = text.split_once('\n').unwrap_or((&text, ""));
    talkplane_services::fuzz(path, body);
}

#[test]
fn the_seeds_get_past_their_signatures() {
    for seed in [&include_bytes!("../seeds/mikey/gmk")[..], include_bytes!("../seeds/mikey/csk")] {
        assert!(talkplane_mikey::fuzz(&KEYS, &IMessage::from_body(seed)));
    }
    assert!(
        Certificate::from_xml(include_bytes!("../seeds/kms/init"))
            .unwrap()
            .is_same_as(KEYS.certificate())
    );
    assert_eq!(
        KeySet::from_xml(include_bytes!("../seeds/kms/keyprov"), KEYS.certificate()).unwrap().len(),
        1
    );
    for (seed, is_signed) in [
        (&include_bytes!("../seeds/protection/signed")[..], true),
        (include_bytes!("../seeds/protection/encrypted"), false),
    ] {
        let found = xml_keys().open(&mut Message::parse(seed).0);
        assert_eq!(found, Ok(Some(XmlProtection { is_encrypted: true, is_signed })));
    }
}
