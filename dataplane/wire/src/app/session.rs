//! Call control over a pre-established session (TS 24.380 8.3).

use super::{Message, codes};
use crate::Error;
use crate::cursor::Reader;

/// The APP name of this protocol.
pub const NAME: [u8; 4] = *b"MCPC";

codes! {
    /// What a message is.
    Kind: u8 {
        /// A call begins on the session.
        Connect = 0,
        /// The call ends.
        Disconnect = 1,
        /// The client's answer to either.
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
    /// 1 if the callee has answered.
    AnswerState(u16),
    /// The caller's MCPTT ID.
    InvitingUser(&'a str),
    /// The client's verdict; 0 accepts.
    ReasonCode(u16),
    /// Why the call ends.
    ReasonCause(u16),
    /// The callee's MCPTT ID.
    InvitedUser(&'a str),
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
            _ => return Err(Error::Invalid),
        })
    }
}

impl Message<'_> {
    /// What kind of session control message this is, if it is one that we know.
    pub fn session_kind(&self) -> Option<Kind> {
        Kind::from_code(self.subtype).filter(|_| self.name == NAME)
    }
}
