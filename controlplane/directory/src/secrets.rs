//! Passwords and tokens, which are never printed, and the hashes that are kept in their place.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use std::fmt;
use talkplane_sip::digest::Key;
use talkplane_srtp::FloorKey;
use utoipa::ToSchema;

/// The keys of a definition that are never shown.
pub(crate) const SECRET_KEYS: [&str; 3] = ["password", "password_hash", "floor_key"];

/// A password or token.
#[derive(Clone, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, format = Password)]
pub struct Secret(String);

impl Secret {
    /// The text.
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Secret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.is_empty() {
            Err("it is empty; write a long random string")
        } else {
            Ok(Self(text))
        }
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Serde's own complaint would quote the value.
        let text =
            String::deserialize(deserializer).or(Err("it is not a string; write it in quotes"));
        text.and_then(Self::try_from).map_err(serde::de::Error::custom)
    }
}

/// A secret is left out of whatever holds it.
impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_none()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}

/// The digest keys of a password, for two user names and perhaps a third.
#[derive(Clone, Eq, Deserialize, Serialize)]
#[serde(try_from = "Secret", into = "String")]
pub struct PasswordHash {
    /// The keys for the two names that every account has.
    pub keys: Box<[Key; 2]>,
    /// The key for the user part of a `sip_id`. A hash that the first release made has none.
    pub sip_name_key: Option<Box<Key>>,
}

impl PasswordHash {
    /// What parts the third key from the others in the text. The first release cannot read a text that has it.
    pub const SEPARATOR: char = '.';

    /// Hashes a password for two accounts, each of which is a user name and a realm.
    pub(crate) fn new(password: &Secret, accounts: [(&str, &str); 2]) -> Self {
        let keys = accounts.map(|(name, realm)| Key::new(name, realm, password.reveal()));
        Self { keys: Box::new(keys), sip_name_key: None }
    }
}

/// The API shows a hash as it does a password: as a string that is only written.
impl utoipa::PartialSchema for PasswordHash {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        Secret::schema()
    }
}

impl ToSchema for PasswordHash {}

/// Hashes are equal if their passwords and names are, which the first two keys show.
impl PartialEq for PasswordHash {
    fn eq(&self, other: &Self) -> bool {
        self.keys == other.keys
    }
}

impl TryFrom<Secret> for PasswordHash {
    type Error = &'static str;

    fn try_from(text: Secret) -> Result<Self, Self::Error> {
        let (keys, third) = text.0.split_once(Self::SEPARATOR).unwrap_or((&text.0, ""));
        let [keys, third] = [keys, third].map(|part| STANDARD.decode(part).unwrap_or(vec![0]));
        match (keys.as_chunks(), third.as_chunks()) {
            (([first, second], []), (third @ ([] | [_]), [])) => Ok(Self {
                keys: Box::new([Key(*first), Key(*second)]),
                sip_name_key: third.first().map(|key| Box::new(Key(*key))),
            }),
            _ => Err("it is not one that talkplane wrote; give a password instead"),
        }
    }
}

impl From<PasswordHash> for String {
    fn from(hash: PasswordHash) -> Self {
        let keys = STANDARD.encode(hash.keys.map(|key| key.0).concat());
        match hash.sip_name_key {
            Some(key) => format!("{keys}{}{}", PasswordHash::SEPARATOR, STANDARD.encode(key.0)),
            None => keys,
        }
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("PasswordHash(..)")
    }
}

/// A key for floor control. Unlike a password it has to be kept as it is.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(try_from = "Secret", into = "String")]
#[schema(value_type = String, format = Password)]
pub struct FloorSecret(pub FloorKey);

impl TryFrom<Secret> for FloorSecret {
    type Error = &'static str;

    fn try_from(text: Secret) -> Result<Self, Self::Error> {
        text.0.parse().map(Self)
    }
}

impl From<FloorSecret> for String {
    fn from(secret: FloorSecret) -> Self {
        secret.0.reveal()
    }
}
