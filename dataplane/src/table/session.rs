//! Call control on a pre-established session, which travels on the floor port (TS 24.380 9.3).

use crate::table::Ssrc;
use serde::{Deserialize, Serialize};
use talkplane_wire::Writer;
use talkplane_wire::app::session::{self, Field, Kind};

/// The longest message that fits the MTU over IPv6, with SRTCP's trailer.
const LONGEST: usize = 1500 - 40 - 8 - talkplane_srtp::OVERHEAD;

// The types of session in a Session Identity field.
const PRIVATE: u8 = 1;
const PREARRANGED: u8 = 3;
const CHAT: u8 = 4;

/// A Connect or a Disconnect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionMessage {
    /// The call's session identity.
    pub identity: String,
    /// Whether the call is a chat call, and not a pre-arranged one.
    pub chat: bool,
    /// What happens to the call.
    pub step: SessionStep,
}

/// What happens to a call on a pre-established session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionStep {
    /// The call begins.
    Connect {
        /// The group's ID.
        group: String,
        /// Who started the call, for a client that is invited.
        caller: Option<String>,
        /// What a SIP answer would have warned of.
        warning: Option<String>,
    },
    /// The call ends, with this Reason Cause.
    Disconnect(Option<u16>),
}

/// What a Connect says of a private call, beside its [`SessionMessage`] (TS 24.380 8.3).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PrivateSession {
    /// Whether the call has no floor control.
    pub full_duplex: bool,
    /// The MCPTT ID of the user who answered, for the caller.
    pub callee: Option<String>,
    /// The other party's MIKEY-SAKKE I_MESSAGE, which carries the call's key (PCK).
    pub pck_message: Option<Vec<u8>>,
}

impl PrivateSession {
    /// The longest `pck_message` that fits in a datagram beside a session identity and an MCPTT ID of any length.
    pub const MAX_PCK_MESSAGE: usize = 880;
}

impl SessionMessage {
    /// Writes the datagram, whose SSRC the sender fills in. `None` if it is longer than the MTU allows.
    pub(crate) fn to_bytes(&self, private: Option<&PrivateSession>) -> Option<Box<[u8]>> {
        let session_type = match private {
            Some(_) => PRIVATE,
            None if self.chat => CHAT,
            None => PREARRANGED,
        };
        let mut fields = vec![Field::SessionIdentity(session_type, &self.identity)];
        let kind = match &self.step {
            SessionStep::Connect { group, caller, warning } => {
                let is_full_duplex = private.is_some_and(|private| private.full_duplex);
                let floor_line = if is_full_duplex { 0 } else { 2 };
                fields.extend(private.is_none().then_some(Field::Group(group)));
                fields.extend([Field::MediaStreams(1, floor_line), Field::AnswerState(1)]);
                fields.extend(caller.as_deref().map(Field::InvitingUser));
                fields.extend(warning.as_deref().map(Field::Warning));
                if let Some(PrivateSession { callee, pck_message, .. }) = private {
                    fields.extend(callee.as_deref().map(Field::InvitedUser));
                    fields.extend(pck_message.as_deref().map(Field::PckMessage));
                }
                Kind::Connect
            }
            SessionStep::Disconnect(cause) => {
                fields.extend(cause.map(Field::ReasonCause));
                Kind::Disconnect
            }
        };
        let mut buffer = [0; LONGEST];
        let mut out = Writer::new(&mut buffer);
        session::emit(kind, Ssrc(0), fields, &mut out);
        out.finish().map(|bytes| (&*bytes).into())
    }
}
