//! Digest authentication with MD5 (RFC 3261 section 22, RFC 2617).

use crate::header::{self, quote};
use crate::{Message, random_token};
use md5::{Digest, Md5};
use sha2::Sha256;

fn field(value: &str, name: &str) -> Option<String> {
    let (scheme, fields) = value.split_once([' ', '\t'])?;
    header::find_assignment(header::split(fields, ','), name)
        .filter(|_| scheme.eq_ignore_ascii_case("Digest"))
}

fn uses_md5(value: &str) -> bool {
    field(value, "algorithm").is_none_or(|algorithm| algorithm.eq_ignore_ascii_case("MD5"))
}

fn md5(parts: &[&str]) -> String {
    hex::encode(Md5::digest(parts.join(":")))
}

/// What proves a user name in one realm, and gives nobody the password: its HA1 by MD5, and by SHA-256.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub [u8; Self::BYTES]);

impl Key {
    /// Its length.
    pub const BYTES: usize = 16 + 32;

    /// Hashes a password.
    pub fn new(username: &str, realm: &str, password: &str) -> Self {
        let (text, mut key) = ([username, realm, password].join(":"), [0; Self::BYTES]);
        key[..16].copy_from_slice(&Md5::digest(&text));
        key[16..].copy_from_slice(&Sha256::digest(&text));
        Self(key)
    }
}

/// The value of a WWW-Authenticate header. `stale` says that only the last nonce was wrong.
pub fn challenge(realm: &str, nonce: &str, stale: bool) -> String {
    let stale = if stale { ", stale=true" } else { "" };
    format!(
        "Digest realm={}, nonce={}, algorithm=MD5, qop=\"auth\"{stale}",
        quote(realm),
        quote(nonce)
    )
}

/// What an Authorization header holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// The user's name.
    pub username: String,
    /// The challenge's nonce.
    pub nonce: String,
    realm: String,
    uri: String,
    /// The nonce count and client nonce, if `qop` is `auth`.
    protection: Option<(String, String)>,
    response: String,
}

impl Credentials {
    /// A request's credentials for `realm`.
    pub fn of(request: &Message, realm: &str) -> Option<Self> {
        let mut values =
            request.headers("Authorization").chain(request.headers("Proxy-Authorization"));
        let value = values
            .find(|value| field(value, "realm").as_deref() == Some(realm) && uses_md5(value))?;
        let get = |name| field(value, name);
        Some(Self {
            username: get("username")?,
            nonce: get("nonce")?,
            realm: realm.into(),
            uri: get("uri")?,
            protection: get("qop").and(get("nc").zip(get("cnonce"))),
            response: get("response")?.to_ascii_lowercase(),
        })
    }

    /// How many times the client says that it has used the nonce.
    pub fn count(&self) -> u32 {
        self.protection
            .as_ref()
            .and_then(|(count, _)| u32::from_str_radix(count, 16).ok())
            .unwrap_or(1)
    }

    /// Whether whoever made them knew the password. It takes the same time wherever they differ.
    pub fn prove(&self, method: &str, key: &Key) -> bool {
        let expected = self.expected(method, key);
        let difference = expected
            .bytes()
            .zip(self.response.bytes())
            .fold(0, |difference, (a, b)| difference | (a ^ b));
        expected.len() == self.response.len() && std::hint::black_box(difference) == 0
    }

    fn expected(&self, method: &str, key: &Key) -> String {
        let (secret, target) = (hex::encode(&key.0[..16]), md5(&[method, &self.uri]));
        match &self.protection {
            Some((count, cnonce)) => md5(&[&secret, &self.nonce, count, cnonce, "auth", &target]),
            None => md5(&[&secret, &self.nonce, &target]),
        }
    }
}

/// Adds to `request` the credentials that a 401 or 407 asks for, if we can make them.
pub fn authorize(
    request: Message,
    refusal: &Message,
    username: &str,
    password: &str,
) -> Option<Message> {
    authorize_with(request, refusal, username, |realm| Key::new(username, realm, password))
}

/// The same, with the key for the challenge's realm.
pub fn authorize_with(
    request: Message,
    refusal: &Message,
    username: &str,
    key: impl FnOnce(&str) -> Key,
) -> Option<Message> {
    let (asked, given) = match refusal.status()? {
        401 => ("WWW-Authenticate", "Authorization"),
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => return None,
    };
    let challenge = refusal.headers(asked).find(|challenge| uses_md5(challenge))?;
    let credentials = Credentials {
        username: username.into(),
        nonce: field(challenge, "nonce")?,
        realm: field(challenge, "realm")?,
        uri: request.uri().into(),
        protection: field(challenge, "qop").map(|_| ("00000001".into(), random_token())),
        response: String::new(),
    };
    let Credentials { nonce, realm, uri, protection, .. } = &credentials;
    let [username, realm, nonce, uri] = [username, realm, nonce, uri].map(quote);
    let response = credentials.expected(request.method(), &key(&credentials.realm));
    let protection = protection
        .as_ref()
        .map(|(count, cnonce)| format!(", qop=auth, nc={count}, cnonce=\"{cnonce}\""))
        .unwrap_or_default();
    let opaque = field(challenge, "opaque")
        .map(|opaque| format!(", opaque={}", quote(&opaque)))
        .unwrap_or_default();
    let value = format!(
        "Digest username={username}, realm={realm}, nonce={nonce}, uri={uri}, response=\"{response}\", algorithm=MD5{protection}{opaque}"
    );
    Some(request.without(given).with(given, value))
}
