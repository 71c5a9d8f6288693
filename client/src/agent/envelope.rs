//! The protection of XML bodies between the client and its server, under their CSK (TS 24.379 6.6).

use talkplane_sip::Message;
use talkplane_sip::mcptt::{XmlFault, XmlKeys, XmlProtection};

#[derive(Default)]
pub(super) struct Envelope {
    current: Option<(XmlKeys, XmlProtection)>,
    /// The keys before these, under which a message may still be on its way.
    previous: Option<XmlKeys>,
    /// Whether the server is known to have the current keys, and so has no excuse for unsigned XML.
    pub(super) is_confirmed: bool,
}

impl Envelope {
    pub(super) fn replace(&mut self, new: Option<(XmlKeys, XmlProtection)>) {
        self.previous = std::mem::replace(&mut self.current, new)
            .map(|(keys, _)| keys)
            .or(self.previous.take());
        self.is_confirmed = false;
    }

    pub(super) fn protect(&self, message: Message) -> Message {
        match &self.current {
            Some((keys, how)) => keys.protect(message, *how),
            None => message,
        }
    }

    /// Opens a message's XML, or gives the warning that refuses it.
    pub(super) fn open(&self, message: &mut Message) -> Result<(), &'static str> {
        let Some((current, how)) = &self.current else { return Ok(()) };
        let keys = self
            .previous
            .as_ref()
            .filter(|keys| keys.is_named_in(message.body()))
            .unwrap_or(current);
        match keys.open(message) {
            Ok(Some(found)) if found.is_signed || !how.is_signed || !self.is_confirmed => Ok(()),
            Ok(None) => Ok(()),
            Ok(Some(_)) | Err(XmlFault::Integrity(_)) => {
                Err("139 integrity protection check failed")
            }
            Err(XmlFault::Decryption(_)) => Err("140 unable to decrypt XML content"),
        }
    }
}
