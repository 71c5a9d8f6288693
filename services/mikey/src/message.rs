//! The I_MESSAGE, which carries one key from one identity to another (TS 33.180 annex E; RFC 3830, 6043, 6509).

use crate::eccsi::SIGNATURE_BYTES;
use crate::kms::{NTP_TO_UNIX, ntp_seconds};
use crate::{Certificate, Error, Key, KeyParameters, KeySet, Purpose};
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use std::time::{Duration, SystemTime};

/// The media type of a message in a SIP body.
pub const MEDIA_TYPE: &str = "application/mikey";

/// The version, and the data type of a SAKKE message.
const START: [u8; 2] = [1, 26];
const PRF_HMAC_SHA_256: u8 = 1;
/// The types of the header's map of crypto sessions.
const SRTP_MAP: u8 = 0;
const EMPTY_MAP: u8 = 1;
const GENERIC_MAP: u8 = 2;
/// The types of payload.
const SIGN: u8 = 4;
const TIMESTAMP: u8 = 5;
const POLICY: u8 = 10;
const RAND: u8 = 11;
const IDENTITY: u8 = 14;
const EXTENSION: u8 = 21;
const SAKKE: u8 = 26;
/// The roles of an identity.
const SENDER: u8 = 1;
const RECEIVER: u8 = 2;
const SENDERS_KMS: u8 = 6;
const RECEIVERS_KMS: u8 = 7;
const URI: u8 = 1;
const NTP_UTC: u8 = 0;
/// Parameter set 1, and identities as hashed UIDs.
const SAKKE_SCHEME: [u8; 2] = [1, 2];
const KEY_PARAMETERS: u8 = 7;
/// The type of an ECCSI signature in 4 bits, and its length in 12.
const SIGN_HEADER: [u8; 2] = (2 << 12 | SIGNATURE_BYTES as u16).to_be_bytes();

/// Bytes that are read from the front.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A value behind one byte of length.
    fn short(&mut self) -> Option<&'a [u8]> {
        self.byte().and_then(|length| self.take(length.into()))
    }

    /// A value behind two bytes of length.
    pub(crate) fn long(&mut self) -> Option<&'a [u8]> {
        self.array().and_then(|length| self.take(u16::from_be_bytes(length).into()))
    }
}

/// A value behind two bytes of length.
pub(crate) fn with_length(value: &[u8]) -> Vec<u8> {
    [&(value.len() as u16).to_be_bytes(), value].concat()
}

/// A message that has been split into its payloads, and of which nothing is proven yet.
#[derive(Debug, Default)]
pub struct IMessage<'a> {
    /// The CSB ID: the key's ID, or for a group key the receiver's GUK-ID.
    bundle: u32,
    /// The seconds of its timestamp, which wrap in 2036.
    seconds: Option<u32>,
    rand: &'a [u8],
    sender: Option<&'a [u8]>,
    encapsulated: &'a [u8],
    parameters: Option<&'a [u8]>,
    signed: &'a [u8],
    signature: &'a [u8],
}

/// What a message has carried.
#[derive(Debug)]
pub struct Opened {
    /// The key.
    pub key: Key,
    /// What the message says of it.
    pub parameters: KeyParameters,
}

impl KeySet {
    /// Makes the message that carries a key from this identity to another of the same KMS.
    ///
    /// `now` must be in the key set's period. `None` if there are too many groups, or the KMS's public key is unfit.
    pub fn seal(
        &self,
        key: &Key,
        receiver: &str,
        parameters: Option<&KeyParameters>,
        now: SystemTime,
    ) -> Option<Vec<u8>> {
        let kms = &self.certificate;
        let bundle = if key.is_for(Purpose::Group) { key.id_for(receiver) } else { key.id };
        let encapsulated =
            kms.encryption.encapsulate(&kms.uid(receiver, self.period), &key.secret)?;
        let mut payloads = vec![
            (TIMESTAMP, [&[NTP_UTC][..], &(ntp_seconds(now) << 32).to_be_bytes()].concat()),
            (RAND, [&[key.rand.len() as u8][..], &key.rand].concat()),
        ];
        for (role, name) in [
            (SENDER, &*self.user),
            (RECEIVER, receiver),
            (SENDERS_KMS, &kms.uri),
            (RECEIVERS_KMS, &kms.uri),
        ] {
            payloads.push((IDENTITY, [&[role, URI][..], &with_length(name.as_bytes())].concat()));
        }
        payloads.push((SAKKE, [&SAKKE_SCHEME[..], &with_length(&encapsulated)].concat()));
        if let Some(parameters) = parameters {
            let sealed = with_length(&parameters.seal(key, bundle, now)?);
            payloads.push((EXTENSION, [&[KEY_PARAMETERS][..], &sealed].concat()));
        }

        let mut message =
            [&START[..], &[TIMESTAMP, PRF_HMAC_SHA_256], &bundle.to_be_bytes(), &[0, EMPTY_MAP]]
                .concat();
        for (index, (_, payload)) in payloads.iter().enumerate() {
            message.push(payloads.get(index + 1).map_or(SIGN, |(next, _)| *next));
            message.extend(payload);
        }
        message.extend(SIGN_HEADER);
        message.extend(self.signing.sign(&message));
        Some(message)
    }
}

impl<'a> IMessage<'a> {
    /// The message in a SIP body, which some clients write in base64 as they would in SDP.
    pub fn from_body(body: &[u8]) -> Vec<u8> {
        let text = body.strip_prefix(b"mikey ").unwrap_or(body).iter().copied();
        let text = Vec::from_iter(text.filter(|byte| !byte.is_ascii_whitespace() && *byte != b'='));
        BASE64_STANDARD_NO_PAD.decode(text).unwrap_or_else(|_| body.into())
    }

    /// Splits a message into its payloads, which may come in any order.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        const SHORT: Error = Error::Malformed("it ends too early, or has an unknown payload");
        let mut rest = Reader(bytes);
        let [version, kind, mut next, _] = rest.array().ok_or(SHORT)?;
        if [version, kind] != START {
            return Err(Error::Malformed("it is no MIKEY-SAKKE I_MESSAGE"));
        }
        let mut message =
            Self { bundle: u32::from_be_bytes(rest.array().ok_or(SHORT)?), ..Self::default() };
        skip_map(&mut rest).ok_or(SHORT)?;
        while next != SIGN {
            let kind = std::mem::replace(&mut next, rest.byte().ok_or(SHORT)?);
            message.read_payload(kind, &mut rest).ok_or(SHORT)?;
        }
        // E.1.2 gives the length of one number, and implementations that of the whole signature.
        rest.take(SIGN_HEADER.len()).ok_or(SHORT)?;
        message.signed = &bytes[..bytes.len() - rest.0.len()];
        message.signature = rest.take(SIGNATURE_BYTES).ok_or(SHORT)?;
        if message.seconds.is_none() || message.rand.len() < 16 || message.encapsulated.is_empty() {
            return Err(Error::Malformed("it lacks its time, its RAND or its key"));
        }
        Ok(message)
    }

    fn read_payload(&mut self, kind: u8, rest: &mut Reader<'a>) -> Option<()> {
        match kind {
            TIMESTAMP => {
                let [_, a, b, c, d, ..] = rest.array::<9>()?;
                self.seconds = Some(u32::from_be_bytes([a, b, c, d]));
            }
            RAND => self.rand = rest.short()?,
            IDENTITY => {
                let ([role, _], name) = (rest.array()?, rest.long()?);
                self.sender = self.sender.or((role == SENDER).then_some(name));
            }
            POLICY => _ = (rest.take(2)?, rest.long()?),
            SAKKE => {
                rest.array().filter(|scheme| *scheme == SAKKE_SCHEME)?;
                self.encapsulated = rest.long()?;
            }
            EXTENSION => {
                let (kind, data) = (rest.byte()?, rest.long()?);
                self.parameters = self.parameters.or((kind == KEY_PARAMETERS).then_some(data));
            }
            _ => return None,
        }
        Some(())
    }

    /// When the message says that it was made. Seconds before 1970 are those of NTP's next era.
    pub fn time(&self) -> SystemTime {
        let since = self.seconds.unwrap_or(0).wrapping_sub(NTP_TO_UNIX as u32);
        SystemTime::UNIX_EPOCH + Duration::from_secs(since.into())
    }

    /// Whom the message names as its sender, unless it hides that.
    pub fn sender(&self) -> Option<&str> {
        str::from_utf8(self.sender?).ok()
    }

    /// Checks that `sender` has signed the message. That costs a tenth of opening it.
    pub fn verify(&self, kms: &Certificate, sender: &str) -> Result<(), Error> {
        let uid = kms.uid(sender, kms.period_at(self.time()));
        kms.authentication
            .verifies(&uid, self.signed, self.signature)
            .then_some(())
            .ok_or(Error::Forged)
    }

    /// Checks that `sender` has signed the message, and opens it with the receiver's keys for the period of its time.
    pub fn open(&self, receiver: &KeySet, sender: &str) -> Result<Opened, Error> {
        let kms = &receiver.certificate;
        self.verify(kms, sender)?;
        let uid = kms.uid(&receiver.user, receiver.period);
        let secret = receiver.decryption.open(&kms.encryption, &uid, self.encapsulated);
        let mut key =
            Key { id: self.bundle, secret: secret.ok_or(Error::NotForUs)?, rand: self.rand.into() };
        if key.is_for(Purpose::Group) {
            key.id = key.id_for(&receiver.user);
        }
        let parameters = match self.parameters {
            Some(data) => KeyParameters::open(data, &key, self.bundle)
                .ok_or(Error::Malformed("its key parameters cannot be read"))?,
            None => KeyParameters::default(),
        };
        Ok(Opened { key, parameters })
    }
}

/// Passes over the header's crypto sessions, which TS 33.180 fixes anyway.
fn skip_map(rest: &mut Reader) -> Option<()> {
    let [sessions, kind] = rest.array()?;
    for _ in 0..sessions {
        match kind {
            SRTP_MAP => _ = rest.take(9)?,
            EMPTY_MAP => {}
            GENERIC_MAP => {
                let [_, _, policies] = rest.array()?;
                rest.take((policies & 0x7f).into())?;
                rest.long()?;
                rest.short()?;
            }
            _ => return None,
        }
    }
    Some(())
}
