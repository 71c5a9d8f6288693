//! Call control over a pre-established session (TS 24.380 8.3).

use super::{Builder, Message, codes};
use crate::cursor::Reader;
use crate::rtp::Ssrc;
use crate::{Error, Writer};

/// The APP name of this protocol.
pub const NAME: [u8; 4] = *b"MCPC";

codes! {
    /// What a message is.
    Kind: u8 {
        /// A call begins on the session.
        Connect = 0,
        /// The call ends.
        Disconnect = 1,
        /// The client's answer to a Connect or a Disconnect.
        Acknowledge = 2,
    }
}

/// A field (8.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// The numbers of the audio and the control m-line.
    MediaStreams(u8, u8),
    /// The type of session, and its URI.
    SessionIdentity(u8, &'a str),
    /// Text of a SIP warning.
    Warning(&'a str),
    /// The group's ID.
    Group(&'a str),
    /// The answer state, which is 1 if the callee has answered.
    AnswerState(u16),
    /// The caller's MCPTT ID.
    InvitingUser(&'a str),
    /// The client's verdict; 0 accepts.
    ReasonCode(u16),
    /// Why the call ends.
    ReasonCause(u16),
    /// The callee's MCPTT ID.
    InvitedUser(&'a str),
    /// The MIKEY-SAKKE I_MESSAGE that carries a private call's key (PCK).
    PckMessage(&'a [u8]),
}

impl<'a> Field<'a> {
    /// Reads one field. An unknown ID is [`Error::Invalid`].
    pub fn parse(id: u8, value: &'a [u8]) -> Result<Self, Error> {
        let mut value = Reader(value);
        Ok(match id {
            0 => Self::MediaStreams(value.u8()?, value.u8()?),
            1 => Self::SessionIdentity(value.u8()?, value.text()?),
            2 => Self::Warning(value.text()?),
            3 => Self::Group(value.text()?),
            4 => Self::AnswerState(value.u16()?),
            5 => Self::InvitingUser(value.text()?),
            6 => Self::ReasonCode(value.u16()?),
            7 => Self::ReasonCause(value.u16()?),
            8 => Self::InvitedUser(value.text()?),
            192 => Self::PckMessage(value.0),
            _ => return Err(Error::Invalid),
        })
    }
}

impl<'a> Message<'a> {
    /// What kind of session control message this is, if it is one that we know.
    pub fn session_kind(&self) -> Option<Kind> {
        Kind::from_code(self.subtype).filter(|_| self.name == NAME)
    }

    /// The fields of a session control message. Unknown and badly formed ones are skipped.
    pub fn session_fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.raw_fields().filter_map(|(id, value)| Field::parse(id, value).ok())
    }
}

/// Writes a message. Connect and Disconnect ask for an acknowledgement.
pub fn emit<'a>(
    kind: Kind,
    ssrc: Ssrc,
    fields: impl IntoIterator<Item = Field<'a>>,
    out: &mut Writer,
) {
    let mut message = Builder::new(out, NAME, kind as u8, kind != Kind::Acknowledge, ssrc);
    for field in fields {
        match field {
            Field::MediaStreams(audio, control) => message.raw(0, &[audio, control]),
            Field::SessionIdentity(kind, uri) => {
                message.field(1, |out| out.u8(kind).bytes(uri.as_bytes()))
            }
            Field::Warning(text) => message.raw(2, text.as_bytes()),
            Field::Group(uri) => message.raw(3, uri.as_bytes()),
            Field::AnswerState(state) => message.raw(4, &state.to_be_bytes()),
            Field::InvitingUser(uri) => message.raw(5, uri.as_bytes()),
            Field::ReasonCode(code) => message.raw(6, &code.to_be_bytes()),
            Field::ReasonCause(cause) => message.raw(7, &cause.to_be_bytes()),
            Field::InvitedUser(uri) => message.raw(8, uri.as_bytes()),
            Field::PckMessage(bytes) => message.raw(192, bytes),
        };
    }
}
