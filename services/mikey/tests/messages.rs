//! Messages and key sets, from one identity to another.

use std::sync::Arc;
use std::time::{Duration, SystemTime};
use talkplane_mikey::{
    Certificate, Error, IMessage, Key, KeyParameters, KeySet, Kms, KmsResponse, Purpose,
};

const ALICE: &str = "sip:alice@example.org";
const BOB: &str = "sip:bob@example.org";

fn kms() -> Kms {
    Kms::from_seed("kms.example.org", &[7; 32])
}

fn in_year(year: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs((year - 1970) * 365 * 86_400)
}

#[test]
fn a_key_reaches_its_receiver_alone_before_and_after_ntp_wraps() {
    for now in [in_year(2030), in_year(2040)] {
        let kms = kms();
        let [alice, bob] =
            [ALICE, BOB].map(|user| kms.issue(user, kms.certificate().period_at(now)));
        let parameters = KeyParameters {
            activation: Some(now),
            is_revoked: false,
            groups: vec!["sip:fire@example.org".into()],
        };
        let key = Key::random(Purpose::Group);
        let bytes = alice.seal(&key, BOB, Some(&parameters), now).unwrap();
        let message = IMessage::parse(&bytes).unwrap();
        let opened = message.open(&bob, ALICE).unwrap();
        assert_eq!((opened.key, opened.parameters, message.time()), (key, parameters, now));
        assert_eq!(message.open(&alice, ALICE).unwrap_err(), Error::NotForUs);
        assert_eq!(message.open(&bob, BOB).unwrap_err(), Error::Forged);
    }
}

#[test]
fn no_changed_or_shortened_message_verifies() {
    let (kms, now, mut rng) = (kms(), in_year(2030), fastrand::Rng::with_seed(17));
    let alice = kms.issue(ALICE, kms.certificate().period_at(now));
    let bytes = alice.seal(&Key::random(Purpose::ClientServer), BOB, None, now).unwrap();
    let verifies = |bytes: &[u8]| {
        IMessage::parse(bytes).and_then(|own| own.verify(kms.certificate(), ALICE)).is_ok()
    };
    assert!(verifies(&bytes));
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << rng.u8(..8);
        assert!(!verifies(&changed) && !verifies(&bytes[..at]), "{at}");
    }
}

#[test]
fn a_seed_gives_the_same_keys_in_every_release() {
    let kms = kms();
    let response =
        KmsResponse { certificate: kms.certificate(), user: ALICE, url: "", now: in_year(2030) };
    for start in ["<PubEncKey>0459A01BDB3CF3FA428B", "<PubAuthKey>04B42098FB7C25B85404"] {
        assert!(response.init().contains(start), "{}", response.init());
    }
    assert_eq!(Key::from_seed(Purpose::Group, &[7; 32], &[b"fire"]).id(), 0x0c42_abe1);
}

#[test]
fn a_kmss_responses_are_read_back_and_keys_of_another_kms_are_refused() {
    let (kms, now) = (kms(), in_year(2030));
    let response = KmsResponse { certificate: kms.certificate(), user: ALICE, url: "<&>", now };
    let certificate = Arc::new(Certificate::from_xml(response.init().as_bytes()).unwrap());
    assert!(certificate.is_same_as(kms.certificate()));
    let keys = response.keys(&[kms.issue(ALICE, 9)]);
    assert_eq!(KeySet::from_xml(keys.as_bytes(), &certificate).unwrap()[0].period(), 9);
    let other = Kms::from_seed("kms.example.org", &[8; 32]);
    assert!(KeySet::from_xml(keys.as_bytes(), other.certificate()).is_err());
    let off_the_curve = response.init().replace("<PubAuthKey>04", "<PubAuthKey>05");
    assert!(Certificate::from_xml(off_the_curve.as_bytes()).is_err());
}
