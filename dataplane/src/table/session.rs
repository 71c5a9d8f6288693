//! Call control on a pre-established session, which travels on the floor port (TS 24.380 9.3).

use crate::table::Ssrc;
use serde::{Deserialize, Serialize};
use talkplane_wire::Writer;
use talkplane_wire::app::session::{self, Field, Kind};

/// Room for four fields of the greatest length, and the short ones.
const LONGEST: usize = 1100;

/// A Connect or a Disconnect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionMessage {
    /// The call's session identity.
    pub identity: String,
    /// It is a chat call, and not a pre-arranged one.
    pub chat: bool,
    /// What happens to it.
    pub step: SessionStep,
}

/// What happens to a call on a pre-established session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionStep {
    /// It begins.
    Connect {
        /// The group's ID.
        group: String,
        /// Who started it, for a client that is invited.
        caller: Option<String>,
        /// What a SIP answer would have warned of.
        warning: Option<String>,
    },
    /// It ends, with this Reason Cause.
    Disconnect(Option<u16>),
}

impl SessionMessage {
    /// The datagram, whose SSRC the sender fills in.
    pub(crate) fn to_bytes(&self) -> Box<[u8]> {
        let mut fields =
            vec![Field::SessionIdentity(if self.chat { 4 } else { 3 }, &self.identity)];
        let kind = match &self.step {
            SessionStep::Connect { group, caller, warning } => {
                fields.extend([
                    Field::Group(group),
                    Field::MediaStreams(1, 2),
                    Field::AnswerState(1),
                ]);
                fields.extend(caller.as_deref().map(Field::InvitingUser));
                fields.extend(warning.as_deref().map(Field::Warning));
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
        out.finish().map(|bytes| (&*bytes).into()).unwrap_or_default()
    }
}
