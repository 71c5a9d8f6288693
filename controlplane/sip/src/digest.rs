//! Digest authentication with SHA-256 or MD5 (RFC 3261 section 22, RFC 8760).

use crate::header::{self, quote};
use crate::{Message, random_token};
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

const MD5_DIGITS: usize = 32;

fn field(value: &str, name: &str) -> Option<String> {
    let (scheme, fields) = value.split_once([' ', '\t'])?;
    header::find_assignment(header::split(fields, ','), name)
        .filter(|_| scheme.eq_ignore_ascii_case("Digest"))
}

/// A hash that digests are made with. The stronger sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Algorithm {
    /// SHA-256.
    Sha256,
    /// MD5, which many phones have alone.
    Md5,
}

impl Algorithm {
    /// The algorithm with this name in a challenge, in either case.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Sha256, Self::Md5]
            .into_iter()
            .find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    fn name(self) -> &'static str {
        ["SHA-256", "MD5"][self as usize]
    }

    fn of(value: &str) -> Option<Self> {
        field(value, "algorithm").map_or(Some(Self::Md5), |name| Self::named(&name))
    }

    fn hash(self, parts: &[&str]) -> String {
        match self {
            Self::Sha256 => hex::encode(Sha256::digest(parts.join(":"))),
            Self::Md5 => hex::encode(Md5::digest(parts.join(":"))),
        }
    }
}

/// What proves a user name in one realm, and gives nobody the password: its HA1 by MD5, and by SHA-256.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub [u8; Self::BYTES]);

impl Key {
    /// A key's length.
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
pub fn challenge(realm: &str, nonce: &str, algorithm: Algorithm, stale: bool) -> String {
    let stale = if stale { ", stale=true" } else { "" };
    format!(
        "Digest realm={}, nonce={}, algorithm={}, qop=\"auth\"{stale}",
        quote(realm),
        quote(nonce),
        algorithm.name()
    )
}

/// What an Authorization header holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Credentials {
    /// The user's name.
    pub username: String,
    /// The challenge's nonce.
    pub nonce: String,
    /// The hash that the response was made with.
    pub algorithm: Algorithm,
    realm: String,
    uri: String,
    /// The nonce count and client nonce, if `qop` is `auth`.
    protection: Option<(String, String)>,
    response: String,
}

impl Credentials {
    /// A request's credentials for `realm`.
    pub fn of(request: &Message, realm: &str) -> Option<Self> {
        let values = request.headers("Authorization").chain(request.headers("Proxy-Authorization"));
        let (algorithm, value) =
            strongest(values.filter(|value| field(value, "realm").as_deref() == Some(realm)))?;
        let get = |name| field(value, name);
        let response = get("response")?.to_ascii_lowercase();
        // Some clients name the algorithm of the last challenge, and use MD5 whatever it is.
        let algorithm = if response.len() == MD5_DIGITS { Algorithm::Md5 } else { algorithm };
        Some(Self {
            username: get("username")?,
            nonce: get("nonce")?,
            algorithm,
            realm: realm.into(),
            uri: get("uri")?,
            protection: get("qop").and(get("nc").zip(get("cnonce"))),
            response,
        })
    }

    /// How many times the client says that it has used the nonce.
    pub fn count(&self) -> u32 {
        self.protection
            .as_ref()
            .and_then(|(count, _)| u32::from_str_radix(count, 16).ok())
            .unwrap_or(1)
    }

    /// Whether whoever made the credentials knew the password. It takes the same time wherever they
    /// differ.
    pub fn prove(&self, method: &str, key: &Key) -> bool {
        let expected = self.expected(method, key);
        let difference = expected
            .bytes()
            .zip(self.response.bytes())
            .fold(0, |difference, (a, b)| difference | (a ^ b));
        expected.len() == self.response.len() && std::hint::black_box(difference) == 0
    }

    fn expected(&self, method: &str, key: &Key) -> String {
        let (algorithm, (md5, sha256)) = (self.algorithm, key.0.split_at(16));
        let secret = hex::encode(if algorithm == Algorithm::Md5 { md5 } else { sha256 });
        let target = algorithm.hash(&[method, &self.uri]);
        match &self.protection {
            Some((count, cnonce)) => {
                algorithm.hash(&[&secret, &self.nonce, count, cnonce, "auth", &target])
            }
            None => algorithm.hash(&[&secret, &self.nonce, &target]),
        }
    }
}

fn strongest<'a>(values: impl Iterator<Item = &'a str>) -> Option<(Algorithm, &'a str)> {
    values
        .filter_map(|value| Some((Algorithm::of(value)?, value)))
        .min_by_key(|(algorithm, _)| *algorithm)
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

/// Adds credentials as [`authorize`] does, with the key for the challenge's realm in place of a
/// password.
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
    let (algorithm, challenge) = strongest(refusal.headers(asked))?;
    let credentials = Credentials {
        username: username.into(),
        nonce: field(challenge, "nonce")?,
        algorithm,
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
        "Digest username={username}, realm={realm}, nonce={nonce}, uri={uri}, response=\"{response}\", algorithm={}{protection}{opaque}",
        algorithm.name()
    );
    Some(request.without(given).with(given, value))
}
