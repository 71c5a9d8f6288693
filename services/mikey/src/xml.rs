//! A KMS's responses (TS 33.180 annex D).

use crate::{Certificate, KeySet, eccsi, sakke};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use std::sync::Arc;
use std::time::SystemTime;
use talkplane_sip::Malformed;
use talkplane_sip::mcptt::xml::{self, Element, PROLOGUE, branch, leaf};

/// The namespace of a KMS's requests and responses.
pub const KMS_NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
const INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// The format of identities that are hashed UIDs.
const HASHED_UID: u8 = 2;

/// What every response says of its request.
pub struct KmsResponse<'a> {
    /// The KMS that answers.
    pub certificate: &'a Certificate,
    /// Who has asked.
    pub user: &'a str,
    /// What was asked for.
    pub url: &'a str,
    /// The time of the answer.
    pub now: SystemTime,
}

fn time(name: &str, time: SystemTime) -> String {
    leaf(name, humantime::format_rfc3339_seconds(time))
}

/// The element that stands in a response in place of a message.
pub fn kms_error(code: u16, message: &str) -> String {
    branch("KmsError", leaf("ErrorCode", code) + &leaf("ErrorMsg", message))
}

impl KmsResponse<'_> {
    /// The response around a message or an error.
    pub fn around(&self, content: &str) -> String {
        let Self { certificate, user, url, now } = self;
        let head = [
            leaf("UserUri", user),
            leaf("KmsUri", &certificate.uri),
            time("Time", *now),
            leaf("ClientReqUrl", url),
        ];
        format!(
            "{PROLOGUE}<KmsResponse xmlns=\"{KMS_NAMESPACE}\" xmlns:xsi=\"{INSTANCE}\" Version=\"1.0.0\">{}{content}</KmsResponse>",
            head.concat()
        )
    }

    fn message(&self, kind: &str, content: &str) -> String {
        self.around(&format!(
            "<KmsMessage><{kind} Version=\"1.0.0\">{content}</{kind}></KmsMessage>"
        ))
    }

    /// The response with the root certificate.
    pub fn init(&self) -> String {
        let Certificate { uri, period, offset, encryption, authentication } = self.certificate;
        let content = [
            leaf("KmsUri", uri),
            leaf("UserIdFormat", HASHED_UID),
            leaf("UserKeyPeriod", period),
            leaf("UserKeyOffset", offset),
            leaf("PubEncKey", hex::encode_upper(encryption.to_bytes())),
            leaf("PubAuthKey", hex::encode_upper(authentication.to_bytes())),
            leaf("ParameterSet", 1),
        ];
        let content = format!(
            "<KmsCertificate Version=\"1.1.0\" Role=\"Root\">{}</KmsCertificate>",
            content.concat()
        );
        self.message("KmsInit", &content)
    }

    /// The response with other domains' certificates, of which we hold none.
    pub fn empty_cache(&self) -> String {
        self.message("KmsCertCache", "")
    }

    /// The response with a user's keys.
    pub fn keys(&self, sets: &[KeySet]) -> String {
        self.message("KmsKeyProv", &sets.iter().map(KeySet::to_xml).collect::<String>())
    }
}

/// Reads a response, and gives the KMS's own words if it is a refusal.
fn read_response<T>(
    bytes: &[u8],
    read: impl FnOnce(Element) -> Result<T, Malformed>,
) -> Result<T, Malformed> {
    xml::read(bytes, KMS_NAMESPACE, "KmsResponse", |root| match root.value("ErrorMsg") {
        Some(refusal) => Err(format!("the KMS refuses: {refusal}").into()),
        None => read(root),
    })
}

fn bytes_in(element: Element, name: &str) -> Option<Vec<u8>> {
    hex::decode(element.value(name)?).ok()
}

impl Certificate {
    /// Reads the certificate in the response to `init`.
    pub fn from_xml(bytes: &[u8]) -> Result<Self, Malformed> {
        read_response(bytes, |root| {
            let own = root.find("KmsCertificate").ok_or("the KMS has sent no certificate")?;
            Self::read(own).ok_or(
                "the KMS's certificate lacks a value, or has a point that is not on its curve"
                    .into(),
            )
        })
    }

    fn read(own: Element) -> Option<Self> {
        Some(Self {
            uri: own.value("KmsUri")?,
            period: own.value("UserKeyPeriod")?.parse().ok().filter(|&length| length > 0)?,
            offset: own.value("UserKeyOffset")?.parse().ok()?,
            encryption: sakke::PublicKey::from_bytes(&bytes_in(own, "PubEncKey")?)?,
            authentication: eccsi::PublicKey::from_bytes(&bytes_in(own, "PubAuthKey")?)?,
        })
    }

    /// Whether another certificate has the same name, periods and keys.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.uri, self.period, self.offset) == (&other.uri, other.period, other.offset)
            && self.encryption.to_bytes() == other.encryption.to_bytes()
            && self.authentication.to_bytes() == other.authentication.to_bytes()
    }
}

impl KeySet {
    /// Reads the key sets in the response to `keyprov`, from the KMS that has this certificate.
    pub fn from_xml(bytes: &[u8], certificate: &Arc<Certificate>) -> Result<Vec<Self>, Malformed> {
        read_response(bytes, |root| {
            let sets = root.all("KmsKeySet").map(|own| Self::read(own, certificate));
            sets.collect::<Option<_>>()
                .ok_or("a key set lacks a value, or does not fit the KMS's certificate".into())
        })
    }

    fn read(own: Element, certificate: &Arc<Certificate>) -> Option<Self> {
        let (user, period) = (own.value("UserUri")?, own.value("KeyPeriodNo")?.parse().ok()?);
        let (secret, token) =
            (bytes_in(own, "UserSigningKeySSK")?, bytes_in(own, "UserPubTokenPVT")?);
        let uid = certificate.uid(&user, period);
        Some(Self {
            certificate: certificate.clone(),
            user,
            period,
            decryption: sakke::ReceiverKey::from_bytes(&bytes_in(own, "UserDecryptKey")?)?,
            signing: eccsi::SigningKey::from_bytes(
                &certificate.authentication,
                &uid,
                &secret,
                &token,
            )?,
        })
    }

    fn to_xml(&self) -> String {
        let (kms, (secret, token)) = (&self.certificate, self.signing.to_bytes());
        let key = |name, bytes: Vec<u8>| {
            format!("<{name} xsi:type=\"KeyContentType\">{}</{name}>", hex::encode_upper(bytes))
        };
        let content = [
            leaf("KmsUri", &kms.uri),
            leaf("UserUri", &self.user),
            leaf("UserID", BASE64_STANDARD.encode(kms.uid(&self.user, self.period))),
            time("ValidFrom", kms.start_of(self.period)),
            time("ValidTo", kms.start_of(self.period + 1)),
            leaf("KeyPeriodNo", self.period),
            leaf("Revoked", false),
            key("UserDecryptKey", self.decryption.to_bytes()),
            key("UserSigningKeySSK", secret),
            key("UserPubTokenPVT", token),
        ];
        format!("<KmsKeySet Version=\"1.1.0\">{}</KmsKeySet>", content.concat())
    }
}
