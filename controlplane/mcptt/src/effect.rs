//! What the procedures ask of the world outside.

use crate::criteria::ParticipantCriteria;
use crate::indicators::{EmergencyEvent, Indicators};
use crate::journal::{Event, PastCall};
use crate::media::NodeId;
use crate::refusal::Refusal;
use crate::request::CallBack;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use talkplane_dataplane::table::{CallId, Command, LegId};
use talkplane_directory::{ClientKey, GroupKey, Id, PartnerKey, UserKey};

/// What has to be done outside, in order. A [`LegId`] names a session: a leg's own, or a pre-established one.
#[derive(Debug)]
pub enum Effect {
    /// The session's client is to be invited.
    Invite(LegId),
    /// The session's client has made a private call, and is to be told that it rings.
    Ringing(LegId),
    /// The session's client has called, and is to be answered.
    Accept(LegId, Acceptance),
    /// The session has a new local port, and its client must be told.
    Renegotiate(LegId),
    /// The session is on another node, and needs new keys too.
    Migrated(LegId),
    /// The call's priority has changed, and this participant must be told.
    Reprioritise(LegId, Arc<EmergencyEvent>),
    /// The call goes on under another group, and this participant must be told.
    Regrouped(LegId),
    /// The call has another bearer, or none, and this participant may be offered it.
    BearerChanged(LegId),
    /// The session's leg is in a regroup's call now, on another port. Its answer is taken as a migration's.
    Transferred(LegId),
    /// The session is over. A caller that is still waiting is given this refusal.
    Release(LegId, Refusal),
    /// A client is to be told something outside any call.
    Notify(ClientKey, Notification),
    /// A partner is to be asked something outside any call.
    Ask(PartnerKey, PartnerRequest),
    /// A request that waited for partners has its outcome.
    Concluded(RequestId, Result<(), Refusal>),
    /// A media node is to be given a command.
    Media(NodeId, Command),
    /// The user's affiliations or aliases have changed.
    PresenceChanged(UserKey),
    /// The user has joined the call, or left it.
    AttendanceChanged(CallId, UserKey),
    /// The call is over, and this is its line in the history.
    CallEnded(CallId, Box<PastCall>),
    /// Something that is stored of the call may have changed.
    CallChanged(CallId),
    /// The call's talkers, its queue or the numbering of its floor messages has changed.
    FloorChanged(CallId),
    /// Something that is stored of the session has changed, and its worker need not be told.
    SessionChanged(LegId),
    /// Something that is stored of the user has changed, and not its presence.
    UserChanged(UserKey),
    /// The group's regroup, ad hoc criteria or emergency state has changed.
    GroupChanged(Id),
    /// A regroup or ad hoc group takes about this much memory, which its creator has caused.
    GroupHeld { group: GroupKey, creator: ClientKey, bytes: usize },
    /// The group has been removed.
    GroupRemoved(GroupKey),
    /// A media node has come or gone.
    NodeChanged(NodeId),
    /// Operators are to be told of an event.
    Happened(Event),
}

/// What a caller is told beside that it is in the call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Started,
    /// The call was already running.
    Joined,
    /// A required member did not answer. These are the first of those who did not, the required ones before others.
    Without(Vec<UserKey>),
}

impl Acceptance {
    /// The warning text of TS 24.379 4.4.2, which a Connect carries too.
    pub fn warning(&self) -> Option<&'static str> {
        match self {
            Self::Started => None,
            Self::Joined => Some("123 MCPTT session already exists"),
            Self::Without(_) => Some("111 the call began without all required members"),
        }
    }
}

/// What a client is told outside any call.
#[derive(Clone, Debug)]
pub enum Notification {
    /// A group's emergency state has changed.
    Emergency(Arc<EmergencyEvent>),
    /// The client's own alert or cancellation on this group has been taken.
    Receipt(Id, Indicators),
    /// A regroup has been formed or cancelled.
    Regroup { notice: Arc<RegroupNotice>, broadcast: bool },
    /// Another user has selected a group for this one.
    Select { group: Id, by: UserKey, affiliated: bool },
    /// The target of this client's group selection has answered, or has not.
    Selected { group: Id, target: UserKey, success: bool },
    /// A user asks another to call back, or answers such a request.
    CallBack { from: UserKey, to: Id, call_back: CallBack },
}

/// What members and partners are told of a regroup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegroupNotice {
    pub id: Id,
    pub template: Option<Id>,
    pub groups: BTreeSet<Id>,
    pub users: BTreeSet<Id>,
    /// Whether the regroup is formed, and not cancelled.
    pub is_formed: bool,
}

impl RegroupNotice {
    /// The notice that a regroup is cancelled.
    pub(crate) fn cancelling(id: Id) -> Arc<Self> {
        let (groups, users) = Default::default();
        Arc::new(Self { id, template: None, groups, users, is_formed: false })
    }
}

/// The name of a request that is answered later, by [`Effect::Concluded`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u64);

/// What a partner is asked outside any call.
#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "it travels in an effect, which is larger anyway")]
pub enum PartnerRequest {
    /// Affiliate a user of ours to these of the partner's groups, and to no others.
    Affiliate { user: UserKey, groups: BTreeSet<Id> },
    /// Report who meets the criteria of our ad hoc group.
    AdHocParticipants { group: Id, criteria: ParticipantCriteria, template: Option<Id> },
    /// Stop looking for members of our ad hoc group.
    Release(Id),
    /// Take note of whom we have for the partner's ad hoc group or regroup.
    Roster { group: Id, change: Roster, users: Vec<Id> },
    /// Form or cancel a regroup. With `only_check`, say whether it would be accepted, and do nothing yet.
    Regroup {
        notice: Arc<RegroupNotice>,
        by: UserKey,
        broadcast: bool,
        merge: bool,
        only_check: bool,
        request: Option<RequestId>,
    },
}

/// What a list of users says of a roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Roster {
    /// The list replaces whatever was reported before.
    Whole,
    Added,
    Removed,
}

/// The groups that a partner lets a user of ours into, each with whether it is a chat.
pub type GrantedGroups = HashMap<Id, bool>;
