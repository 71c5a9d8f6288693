//! Whose keys the KMS gives, and for when.

use super::*;
use std::time::SystemTime;

#[test]
fn a_user_gets_only_its_own_keys_and_only_for_about_now() {
    let Served { lab: _lab, web } = Served::plain();
    let alice = web.log_in("alice");
    for own in [id("alice"), encoded(&id("alice")), "alice@example.org".into()] {
        assert_eq!(
            alice.kms(&format!("keyprov/{own}")).is(200).says("UserUri"),
            "alice,alice,alice"
        );
    }
    let request = |user: &str| {
        let body = format!(
            "<KmsRequest xmlns='urn:3gpp:ns:mcsecKMSInterface:1.0' Version='1.1.0'><UserUri>{user}</UserUri></KmsRequest>"
        );
        alice.send(
            "POST /keymanagement/identity/v1/keyprov",
            "Content-Type: application/xml",
            &body,
        )
    };
    request(&id("alice")).is(200);
    request("<").is(400);
    for other in [&id("bob"), SERVER, GMS] {
        for refusal in [alice.kms(&format!("keyprov/{}", encoded(other))), request(other)] {
            assert_eq!(refusal.is(403).says("ErrorCode UserDecryptKey"), "403 -");
        }
    }

    let in_days = |days: u64| {
        let seconds =
            SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800 + days * 86_400;
        alice.kms(&format!("keyprov/{}/{:016X}", id("alice"), seconds << 32))
    };
    assert_eq!(in_days(1).is(200).values("KeyPeriodNo").len(), 1);
    in_days(100).is(403);
    alice.kms(&format!("keyprov/{}/soon", id("alice"))).is(400);
    alice.kms("certcache").is(200);
    alice.kms("cert/kms.elsewhere.example").is(404);
}

#[test]
fn a_user_who_is_given_a_servers_id_does_not_get_its_keys() {
    let Served { lab, web } = Served::plain();
    lab.api().ok("POST users", json!({"id": GMS, "password": "mcptt-gms-secret"}));
    web.log_in("mcptt-gms").kms("keyprov").is(403);
}
