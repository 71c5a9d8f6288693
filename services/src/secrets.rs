//! The master secrets, and the file that keeps them.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::hmac;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use serde::{Deserialize, Serialize};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// The secrets from which every key follows. Their JSON is a stored format: a key may be added, and none changed.
#[derive(Deserialize, Serialize)]
pub struct Secrets {
    /// The seed of the KMS's secrets, of group keys and of refresh tokens.
    #[serde(with = "hex")]
    seed: [u8; 32],
    /// The RSA key that signs tokens, in PKCS #8.
    #[serde(with = "hex")]
    token_key: Vec<u8>,
}

impl Secrets {
    /// Makes new secrets.
    pub fn generate() -> Result<Self, String> {
        let key = KeyPair::generate(KeySize::Rsa2048).and_then(|key| key.as_der());
        let key = key.map_err(|error| format!("cannot make a key for tokens: {error}"))?;
        Ok(Self { seed: rand::random(), token_key: key.as_ref().to_vec() })
    }

    /// Reads stored secrets. The error quotes nothing of them.
    pub fn from_json(json: &[u8]) -> Result<Self, &'static str> {
        let secrets = serde_json::from_slice::<Self>(json).ok();
        let secrets = secrets.filter(|own| KeyPair::from_pkcs8(&own.token_key).is_ok());
        secrets
            .ok_or("they are damaged, or are not what talkplane wrote; restore them from a backup")
    }

    /// The secrets as they are stored.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("two strings are plain data")
    }

    /// Reads the secrets in a file, if there is one.
    pub fn read(path: &Path) -> Result<Option<Self>, String> {
        let unusable = |cause: &dyn std::fmt::Display| {
            format!("cannot use the master secrets in {}: {cause}", path.display())
        };
        match std::fs::read(path) {
            Ok(json) => Self::from_json(&json).map(Some).map_err(|cause| unusable(&cause)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unusable(&error)),
        }
    }

    /// Reads the secrets in a file, which is made if there is none.
    pub fn read_or_create(path: &Path) -> Result<Self, String> {
        if let Some(secrets) = Self::read(path)? {
            return Ok(secrets);
        }
        let secrets = Self::generate()?;
        secrets.create(path).map_err(|error| {
            format!("cannot write the master secrets to {}: {error}; name a file that this user may make, with the key `secrets`", path.display())
        })?;
        tracing::warn!(file = %path.display(), "new master secrets were made; back this file up");
        Ok(secrets)
    }

    /// Writes a file that only its owner can read. It is whole or absent, whenever the power fails.
    fn create(&self, path: &Path) -> io::Result<()> {
        let folder =
            path.parent().filter(|own| !own.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{}", self.to_json())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        std::fs::File::open(folder)?.sync_all()
    }

    /// The seed of one use, which tells nothing of the others'.
    pub(crate) fn seed_for(&self, purpose: &str) -> [u8; 32] {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.seed), purpose.as_bytes());
        std::array::from_fn(|at| tag.as_ref()[at])
    }

    pub(crate) fn token_key(&self) -> KeyPair {
        KeyPair::from_pkcs8(&self.token_key).expect("it was checked when it was read")
    }
}

/// A short name of some bytes, in hexadecimal, that changes whenever they do.
pub(crate) fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(&aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref()[..12])
}
