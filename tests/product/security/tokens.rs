//! Access tokens that OpenSSL has signed.

use crate::lab::*;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

const NEXT_CENTURY: u64 = 4_200_000_000;

/// `signer` is the part of `openssl dgst` that gives the key.
fn token(algorithm: &str, signer: &str, changes: &Value) -> String {
    let mut claims =
        json!({"iss": "idms", "aud": "ptt", "exp": NEXT_CENTURY, "mcptt_id": id("alice")});
    for (name, value) in changes.as_object().unwrap() {
        claims[name] = value.clone();
    }
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    let signed = [json!({"alg": algorithm}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = shell(&format!(
        "printf %s {signed} | openssl dgst -sha256 {signer} -binary | basenc --base64url -w 0"
    ));
    format!("{signed}.{}", signature.trim_end_matches('='))
}

fn authorise(peer: &mut Peer, token: &str) -> Text {
    let token = format!(
        "<mcptt-access-token type=\"Normal\"><mcpttString>{token}</mcpttString></mcptt-access-token>"
    );
    peer.ask("PUBLISH", SERVER, &format!("Event: poc-settings\n{FOREVER}"), &[info(&token)])
}

#[test]
fn only_a_valid_token_of_the_users_own_authorises_the_service() {
    let folder = tempfile::tempdir().unwrap();
    let keys = folder.path().display();
    shell(&format!(
        "cd {keys}; openssl genrsa -out right 2048; openssl genrsa -out wrong 2048; openssl rsa -in right -pubout -out public"
    ));
    let more = format!("[[issuer]]\nname = 'idms'\nkeys = '{keys}/public'\naudience = 'ptt'");
    let _lab = Lab::start(
        Setup::SOCKETS,
        Site { sip: "require_token = true", more: &more, ..Site::default() },
    );
    let (mut alice, right) = (Peer::registered("alice"), format!("-sign {keys}/right"));
    let changed = |changes| token("RS256", &right, &changes);
    let public_as_secret = format!(
        "-mac hmac -macopt hexkey:{}",
        hex::encode(std::fs::read(folder.path().join("public")).unwrap())
    );
    for (token, cause) in [
        ("opaque".into(), "not a JSON Web Token"),
        (token("RS256", &format!("-sign {keys}/wrong"), &json!({})), "not signed by its issuer"),
        (token("HS256", &public_as_secret, &json!({})), "not signed by its issuer"),
        (
            token("none", &right, &json!({})).rsplit_once('.').unwrap().0.to_string() + ".",
            "access token",
        ),
        (changed(json!({"exp": 1_000_000_000})), "has expired"),
        (changed(json!({"exp": null})), "lacks its expiry"),
        (changed(json!({"nbf": NEXT_CENTURY - 1})), "not valid yet"),
        (changed(json!({"aud": "mail"})), "another audience"),
        (changed(json!({"iss": "other"})), "unknown issuer"),
        (changed(json!({"mcptt_id": id("bob")})), "another user"),
        (changed(json!({"mcptt_id": null})), "no mcptt_id"),
    ] {
        let refusal = authorise(&mut alice, &token);
        assert!(
            refusal.verdict() == "403 101" && refusal.header("Warning").contains(cause),
            "{cause}: {refusal:?}"
        );
        assert_eq!(alice.refusal("chat").verdict(), "404 141", "the password alone is not enough");
    }
    assert_eq!(authorise(&mut alice, &changed(json!({}))).status(), Some(200));
    alice.call("chat");
}
