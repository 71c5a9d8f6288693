//! Signing in at a site's OpenID Connect provider. It is a mock, whose tokens OpenSSL signs.

use super::*;
use crate::services::provider::Signer;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

const ISSUER: &str = "http://127.0.0.1:9000/realm";

/// A provider at which `shift-lead` is always logged in. It holds the changes to the claims of its next ID token.
pub struct Provider(Arc<Mutex<Value>>);

fn fields(text: &str) -> HashMap<String, String> {
    let decoded =
        |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into();
    text.split('&')
        .filter_map(|pair| pair.split_once('='))
        .map(|(key, own)| (key.into(), decoded(own)))
        .collect()
}

/// A request's target and its body.
fn read(stream: &TcpStream) -> Option<(String, String)> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|read| *read > 0)?;
    }
    let length =
        Text(head.to_lowercase()).after("content-length: ", &['\r']).map_or(Ok(0), str::parse);
    let mut body = vec![0; length.ok()?];
    reader.read_exact(&mut body).ok()?;
    Some((head.split(' ').nth(1)?.into(), String::from_utf8(body).ok()?))
}

impl Provider {
    /// The site file's table for it.
    pub const TABLE: &str = "[api.provider]\nurl = 'http://127.0.0.1:9000/realm'\nclient_id = 'console'\nclient_secret = 'client-secret'\nredirect_uri = 'http://127.0.0.1:8080/'\nclaim = 'preferred_username'";

    /// Serves in the test's network.
    pub fn start() -> Self {
        let (listener, changes) =
            (TcpListener::bind("127.0.0.1:9000").unwrap(), Arc::new(Mutex::new(json!({}))));
        let (keys, current) = (Arc::new([Signer::new(), Signer::new()]), changes.clone());
        let codes = Arc::new(Mutex::new(HashMap::new()));
        let answer = move |target: &str, body: &str| {
            let (path, query) = target.split_once('?').unwrap_or((target, ""));
            let json = match path.trim_start_matches("/realm/") {
                ".well-known/openid-configuration" => json!({
                    "issuer": ISSUER,
                    "authorization_endpoint": format!("{ISSUER}/auth"),
                    "token_endpoint": format!("{ISSUER}/tokens"),
                    "jwks_uri": format!("{ISSUER}/certs"),
                }),
                "certs" => json!({"keys": [keys[0].public()]}),
                "auth" => {
                    let (asked, code) = (fields(query), fastrand::u64(..).to_string());
                    let back =
                        format!("{}?code={code}&state={}", asked["redirect_uri"], asked["state"]);
                    codes.lock().unwrap().insert(code, asked);
                    return format!("302 Found\r\nLocation: {back}\r\nConnection: close\r\n\r\n");
                }
                "tokens" => {
                    let given = fields(body);
                    let asked = codes.lock().unwrap().remove(&given["code"]).filter(|asked| {
                        asked["code_challenge"]
                            == BASE64.encode(Sha256::digest(&given["code_verifier"]))
                            && given["client_secret"] == "client-secret"
                    });
                    asked.map_or(json!({"error": "invalid_grant"}), |asked| {
                        let mut claims = json!({"aud": asked["client_id"], "nonce": asked["nonce"], "preferred_username": "shift-lead"});
                        claims.as_object_mut().unwrap().extend(current.lock().unwrap().as_object().unwrap().clone());
                        json!({"id_token": keys[usize::from(claims["forged"] == true)].token(claims)})
                    })
                }
                _ => Value::Null,
            };
            format!("200 OK\r\nConnection: close\r\n\r\n{json}")
        };
        std::thread::spawn(move || {
            // A browser opens connections that it does not use.
            for mut stream in listener.incoming().flatten() {
                let answer = answer.clone();
                std::thread::spawn(move || {
                    read(&stream)
                        .map(|(target, body)| write!(stream, "HTTP/1.1 {}", answer(&target, &body)))
                });
            }
        });
        Self(changes)
    }

    /// Goes to a URL of the provider's, and returns where that sends the browser.
    fn visit(&self, url: &str) -> String {
        let request = format!("GET {}", url.trim_start_matches("http://127.0.0.1:9000"));
        Reply::to(9000, &request, "", b"").head.header("Location").into()
    }
}

#[test]
fn only_a_sound_id_token_of_a_known_subject_signs_in() {
    let lab = county(Provider::TABLE);
    let api = lab.api();
    assert_eq!(api.refusal("POST sign-in/provider", ""), "502");
    let provider = Provider::start();
    api.ok(
        "POST accounts",
        json!({"name": "lead", "role": "dispatcher", "agency": "fire", "subject": "shift-lead"}),
    );
    let proof = |changes: Value| {
        *provider.0.lock().unwrap() = changes;
        let begun = api.ok("POST sign-in/provider", "");
        let back = Text(provider.visit(begun["url"].as_str().unwrap()));
        json!({"code": back.after("code=", &['&']), "verifier": begun["verifier"]}).to_string()
    };
    for (changes, cause) in [
        (json!({"forged": true}), "was not signed by its issuer"),
        (json!({"aud": "mail"}), "is for another audience"),
        (json!({"iss": "http://127.0.0.1:9000/other"}), "is from another issuer"),
        (json!({"exp": 1_000_000_000}), "has expired"),
        (json!({"nonce": "replayed"}), "is of another sign-in"),
        (json!({"preferred_username": null}), "has no claim"),
        (json!({"preferred_username": "lead"}), "no account has the subject"),
    ] {
        let reply = api.send("POST sign-in", proof(changes));
        assert!(reply.status == 401 && reply.text().contains(cause), "{cause}: {}", reply.text());
    }
    let good = proof(json!({}));
    let session = Desk::holding(&api.ok("POST sign-in", &good));
    assert_eq!(
        session.ok("GET status", "")["operator"],
        json!({"name": "lead", "role": "dispatcher", "agency": "fire"})
    );
    assert_holds(&api.send("POST sign-in", good).text(), &["invalid_grant"]);

    let (mut ctl, mut input) = Process::interactive(&mut lab.ctl("sign-in --provider"));
    let url = eventually("the address", || {
        let output = ctl.output();
        output.lines().find(|line| line.ends_with("S256")).map(String::from)
    });
    writeln!(input, "{}", provider.visit(&url)).unwrap();
    assert_eq!(ctl.finish(), Some(0));
    assert!(
        Desk(ctl.output().lines().find(|line| line.starts_with("tp_")).unwrap().into())
            .is_admitted()
    );

    lab.edit_site("url = 'http://127.0.0.1:9000", "url = 'http://id.example.org");
    assert_holds(&api.send("POST reload", "").text(), &["api.provider.url", "https://"]);
    assert!(!lab.server.output().contains("client-secret"));
}
