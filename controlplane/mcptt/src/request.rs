//! What clients ask for, once signalling has read and authenticated it.

use crate::indicators::Indicators;
use crate::media::NegotiatedMedia;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use talkplane_dataplane::table::LegId;
use talkplane_directory::{ClientKey, GroupKey, Id, Model, Position};

/// How a caller wants those whom it calls to answer (RFC 5373). This is a stored format.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct AnswerMode {
    /// Whether they should answer by hand, whatever their own settings.
    pub manual_answer: Option<bool>,
    /// Whether they must answer automatically.
    pub force_answer: bool,
    pub remotely_initiated: bool,
}

impl AnswerMode {
    /// Whether a client is to ring, given whether its own setting is to answer by hand.
    pub(crate) fn rings(self, answers_manually: bool) -> bool {
        !self.force_answer && self.manual_answer.unwrap_or(answers_manually)
    }
}

/// What every request for a call says, whoever is called.
#[derive(Clone)]
pub struct CallRequest {
    pub client: ClientKey,
    pub indicators: Indicators,
    /// The functional alias under which the user calls.
    pub alias: Option<Id>,
    pub position: Option<Position>,
    /// The `user-requested-priority`.
    pub importance: u8,
    pub answer_mode: AnswerMode,
    pub media: NegotiatedMedia,
    /// The pre-established session that is to carry the call.
    pub session: Option<LegId>,
}

/// A group call request or group join request (TS 23.379 10.6.2.2).
pub struct GroupCallRequest {
    pub call: CallRequest,
    pub group: GroupKey,
    /// The kind of call that the client means, if it says.
    pub model: Option<Model>,
    pub broadcast: bool,
}

/// Whom a private call is for.
#[derive(Clone, Debug)]
pub struct Callees {
    /// The users, or the one functional alias.
    pub ids: Vec<Id>,
    /// Whether all of them ring, and the first to answer gets the call.
    pub is_first_to_answer: bool,
    /// Whether the ID is a functional alias.
    pub is_alias: bool,
    /// The functional alias by which the caller has found the user.
    pub called_alias: Option<Id>,
}

/// A request for a private or first-to-answer call (TS 24.379 11.1.1).
pub struct PrivateCallRequest {
    pub call: CallRequest,
    pub callees: Callees,
    /// Whether the call has floor control, and is not full duplex.
    pub has_floor_control: bool,
    /// The MIKEY message with the call's key (PCK), which the server passes on unread.
    pub pck_message: Option<Vec<u8>>,
}

/// One step of asking a user to call back (TS 24.379 11.1.5).
#[derive(Clone, Debug)]
pub enum CallBack {
    /// The request, with its `urgency-ind` and `time-of-request`.
    Request {
        urgency: Option<String>,
        time: Option<String>,
    },
    Confirm,
    Cancel,
    ConfirmCancel,
}

/// A client's answer to an offer of ours.
#[derive(Clone)]
pub struct Answer {
    pub media: NegotiatedMedia,
    /// Whether the client's media may now come from other ports of its NAT.
    pub reopens_ports: bool,
    /// The functional alias under which the user takes part.
    pub alias: Option<Id>,
    /// Which of a partner's users has answered a first-to-answer call.
    pub called_party: Option<Id>,
    /// The MIKEY message with a first-to-answer call's key.
    pub pck_message: Option<Vec<u8>>,
}

impl Answer {
    /// An answer that says nothing beside its media.
    pub fn new(media: NegotiatedMedia) -> Self {
        Self { media, reopens_ports: false, alias: None, called_party: None, pck_message: None }
    }
}

/// A participant's new offer, perhaps from a new address or with a change of call priority.
#[derive(Clone, Copy)]
pub struct Offer {
    pub media: NegotiatedMedia,
    /// On a trunk, the partner's user that it speaks for.
    pub speaker: Option<ClientKey>,
    pub indicators: Indicators,
    pub position: Option<Position>,
}

/// A request to form a regroup or a temporary group (TS 23.379 10.6.2.9 to 10.6.2.12).
#[derive(Clone)]
pub struct RegroupRequest {
    pub client: ClientKey,
    pub id: Id,
    /// The preconfigured group. Without one it is a temporary group, with the default configuration.
    pub template: Option<Id>,
    /// The constituent groups. Either these or the users are empty.
    pub groups: BTreeSet<Id>,
    pub users: BTreeSet<Id>,
    pub broadcast: bool,
    pub importance: u8,
    /// Whether running calls go on as the regroup's call.
    pub merge: bool,
    /// The protection of a temporary group, where that is not the default.
    pub protection: Option<talkplane_directory::Protection>,
    /// The user whom the server asks for, having judged its rights.
    pub requestor: Option<Id>,
}
