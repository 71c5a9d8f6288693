//! A key management server's keys: its own secret ones, its certificate, and those that it issues (TS 33.180 5.2, 5.3).

use crate::{eccsi, kdf, sakke};
use sha2::{Digest, Sha256};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The seconds from NTP's epoch of 1900 to Unix's.
pub const NTP_TO_UNIX: u64 = 2_208_988_800;
/// How long the keys that we issue last: 30 days.
const KEY_PERIOD: u64 = 30 * 86_400;

/// An identity as ECCSI and SAKKE know it in one key period (F.2.1).
pub(crate) type Uid = [u8; 32];

pub(crate) fn ntp_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() + NTP_TO_UNIX
}

/// A KMS's root certificate, with which anyone can encrypt to its users and check their signatures.
pub struct Certificate {
    pub(crate) uri: String,
    /// The length of a key period, and the start of the first, in seconds of NTP. The length is not 0.
    pub(crate) period: u64,
    pub(crate) offset: u64,
    pub(crate) encryption: sakke::PublicKey,
    pub(crate) authentication: eccsi::PublicKey,
}

impl Certificate {
    /// The KMS's name.
    pub fn uri(&self) -> &str {
        &self.uri
    }

    /// The number of the key period that a time is in.
    pub fn period_at(&self, time: SystemTime) -> u64 {
        ntp_seconds(time).saturating_sub(self.offset) / self.period
    }

    /// When a key period begins.
    pub(crate) fn start_of(&self, period: u64) -> SystemTime {
        let seconds = (self.offset + period * self.period).saturating_sub(NTP_TO_UNIX);
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    pub(crate) fn uid(&self, user: &str, period: u64) -> Uid {
        let [length, offset, number] = [self.period, self.offset, period].map(|number| {
            let unused = (number.leading_zeros() / 8).min(7);
            number.to_be_bytes()[unused as usize..].to_vec()
        });
        let names = [&b"MIKEY-SAKKE-UID"[..], user.as_bytes(), self.uri.as_bytes()];
        Sha256::digest(kdf::input(0, &[names, [&length, &offset, &number]].concat())).into()
    }
}

/// One identity's secret keys for one key period.
pub struct KeySet {
    pub(crate) certificate: Arc<Certificate>,
    pub(crate) user: String,
    pub(crate) period: u64,
    pub(crate) decryption: sakke::ReceiverKey,
    pub(crate) signing: eccsi::SigningKey,
}

impl KeySet {
    /// The identity.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The number of the key period.
    pub fn period(&self) -> u64 {
        self.period
    }

    /// The certificate of the KMS that has issued the keys.
    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.certificate
    }

    /// Spends half a megabyte on opening messages in half the time, as a server does.
    #[must_use]
    pub fn prepared(mut self) -> Self {
        self.decryption.prepare();
        self
    }
}

/// A KMS's master secrets. Whoever has them can open every message, and sign as anyone.
pub struct Kms {
    certificate: Arc<Certificate>,
    encryption: sakke::MasterKey,
    authentication: eccsi::MasterKey,
}

impl Kms {
    /// The KMS of this name whose secrets follow from a seed. The derivation is a stored format.
    pub fn from_seed(uri: &str, seed: &[u8; 32]) -> Self {
        let encryption = sakke::MasterKey::from_seed(&kdf::hmac(seed, b"SAKKE master secret"));
        let authentication = eccsi::MasterKey::from_seed(&kdf::hmac(seed, b"ECCSI master secret"));
        let certificate = Arc::new(Certificate {
            uri: uri.into(),
            period: KEY_PERIOD,
            offset: 0,
            encryption: encryption.public_key(),
            authentication: authentication.public_key(),
        });
        Self { certificate, encryption, authentication }
    }

    /// The root certificate.
    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.certificate
    }

    /// An identity's keys for a key period.
    pub fn issue(&self, user: &str, period: u64) -> KeySet {
        let uid = self.certificate.uid(user, period);
        KeySet {
            certificate: self.certificate.clone(),
            user: user.into(),
            period,
            decryption: self
                .encryption
                .issue(&uid)
                .expect("no hash is the master secret's negative"),
            signing: self.authentication.issue(&uid),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_uid_of_annex_f_comes_out() {
        use base64::Engine;
        let uid = Kms::from_seed("kms.example.org", &[0; 32])
            .certificate
            .uid("sip:user@example.org", 1388);
        assert_eq!(
            base64::prelude::BASE64_STANDARD.encode(uid),
            "OoH7FMOx0P5DycV3EE1VptgXiL/S8JdDxFV3RqWgNTs="
        );
    }
}
