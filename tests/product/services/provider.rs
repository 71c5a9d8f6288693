//! A site's own identity provider, found by discovery. It is a mock, whose tokens OpenSSL signs.

use super::*;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

const ISSUER: &str = "http://127.0.0.1:9000/realm";

/// An RSA key.
pub struct Signer(tempfile::NamedTempFile);

impl Signer {
    pub fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        shell(&format!("openssl genrsa -out {} 2048", file.path().display()));
        Self(file)
    }

    pub fn public(&self) -> Value {
        let modulus =
            shell(&format!("openssl rsa -in {} -noout -modulus", self.0.path().display()));
        let modulus = hex::decode(modulus.trim().trim_start_matches("Modulus=")).unwrap();
        json!({"kty": "RSA", "use": "sig", "n": BASE64.encode(modulus), "e": "AQAB"})
    }

    /// Alice's token, with some claims changed.
    pub fn token(&self, changes: Value) -> String {
        let mut claims = json!({"iss": ISSUER, "aud": "ptt", "exp": 4_200_000_000_u64, "mcptt_id": id("alice"), "scope": SCOPES.join(" ")});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed =
            [json!({"alg": "RS256"}), claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let key = self.0.path().display();
        let signature = shell(&format!(
            "printf %s {signed} | openssl dgst -sha256 -sign {key} -binary | basenc --base64url -w 0"
        ));
        format!("{signed}.{}", signature.trim_end_matches('='))
    }
}

/// Serves discovery, and a key set that can be replaced, in the test's network.
fn serve(keys: Value) -> Arc<Mutex<Value>> {
    let (listener, keys) =
        (TcpListener::bind("127.0.0.1:9000").unwrap(), Arc::new(Mutex::new(keys)));
    let current = keys.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = Vec::from_iter(
                BufReader::new(&stream)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty()),
            );
            let body = match head.first().and_then(|line| line.split(' ').nth(1)) {
                Some("/realm/.well-known/openid-configuration") => json!({
                    "issuer": ISSUER,
                    "authorization_endpoint": format!("{ISSUER}/auth"),
                    "token_endpoint": format!("{ISSUER}/tokens"),
                    "jwks_uri": format!("{ISSUER}/certs"),
                }),
                Some("/realm/certs") => json!({"keys": *current.lock().unwrap()}),
                _ => Value::Null,
            };
            let _ = write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}");
        }
    });
    keys
}

fn start(sip: &str) -> Served {
    Served::start(
        Site { sip, ..Site::default() },
        &format!("provider = '{ISSUER}'\naudience = 'ptt'"),
    )
}

#[test]
fn a_provider_that_starts_late_is_discovered_and_its_keys_are_followed_as_they_rotate() {
    let (old, new) = (Signer::new(), Signer::new());
    let Served { lab: _lab, web } = start("");
    let [first, second] = [&old, &new].map(|key| web.showing(&key.token(json!({}))));
    let mut alice = connect("alice");
    alice.authorise(&first).is(500);

    let keys = serve(json!([old.public()]));
    assert_eq!(
        web.get(INITIAL).is(200).says("idms-auth-endpoint idms-token-endpoint"),
        format!("{ISSUER}/auth {ISSUER}/tokens")
    );
    web.authorise("alice", &[]).is(404);
    first.kms("keyprov").is(200);
    alice.authorise(&first).is(200);
    for changes in [json!({"aud": "mail"}), json!({"exp": 1_000_000_000}), json!({"iss": "other"})]
    {
        web.showing(&old.token(changes)).get(SERVICE).is(401);
    }
    web.showing(&old.token(json!({"mcptt_id": id("nobody")}))).kms("keyprov").is(403);

    // A provider also lists keys that are not for signatures, and kinds that we do not know.
    *keys.lock().unwrap() = json!([{"kty": "AKP", "alg": "ML-DSA-44", "pub": "AA"}, {"kty": "OKP", "crv": "X25519", "use": "enc", "x": BASE64.encode([9; 32])}, new.public()]);
    alice.authorise(&second).is(200);
    first.get(SERVICE).is(401);
}

#[test]
fn a_token_without_3gpps_scopes_is_for_sip_alone_until_the_site_requires_one() {
    let key = Signer::new();
    let Served { lab, web } = start("require_scope = false");
    serve(json!([key.public()]));
    let [unscoped, listed] = [json!("openid profile"), json!(SCOPES)]
        .map(|scope| web.showing(&key.token(json!({"scope": scope}))));
    let mut alice = connect("alice");
    alice.authorise(&unscoped).is(200);
    unscoped.kms("keyprov").is(403);
    unscoped.get(SERVICE).is(403);

    lab.edit_site("require_scope = false", "require_scope = true");
    lab.api().ok("POST reload", "");
    assert_eq!(alice.authorise(&unscoped).verdict(), "403 101");
    alice.authorise(&listed).is(200);
}
