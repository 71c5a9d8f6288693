//! What the procedures ask of the world outside, and the ways in which they refuse.

use super::{ClientKey, Indicators, NodeId, PartnerRequest, RequestId};
use crate::directory::{Id, Model, PartnerKey, Permission, Service, UserKey};
use crate::journal::{Event, PastCall};
use std::sync::Arc;
use talkplane_dataplane::table::{CallId, Command, LegId};
use talkplane_sip::mcptt::{Position, Regroup};

/// What has to be done outside, in order. A [`LegId`] may name a pre-established session too.
#[derive(Debug)]
pub enum Effect {
    Invite(LegId),
    Accept(LegId, Acceptance),
    /// The leg has a new local port, and its client must be told.
    Renegotiate(LegId),
    /// It is on another node, and needs new keys too.
    Migrated(LegId),
    /// The call's priority has changed, and this participant must be told.
    Reprioritise(LegId, Arc<EmergencyEvent>),
    /// The leg is gone. A caller that is still waiting is given this refusal.
    Release(LegId, Refusal),
    Notify(ClientKey, Notification),
    /// The user's affiliations or aliases have changed.
    PresenceChanged(UserKey),
    /// The user has joined the call, or left it.
    AttendanceChanged(CallId, UserKey),
    CallEnded(CallId, Box<PastCall>),
    /// Something else that is stored of the user has changed.
    UserChanged(UserKey),
    /// The same for a group.
    StateChanged(Id),
    Happened(Event),
    /// The call goes on under another group, and this participant must be told.
    Regrouped(LegId),
    Ask(PartnerKey, PartnerRequest),
    Concluded(RequestId, Result<(), Refusal>),
    Media(NodeId, Command),
    /// A media node has come or gone.
    NodeChanged(NodeId),
}

/// What a caller is told beside that it is in the call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Started,
    /// The call was already running.
    Joined,
    /// A required member did not answer. These are all who did not, the required ones first.
    Without(Vec<UserKey>),
}

impl Acceptance {
    pub fn warning(&self) -> Option<&'static str> {
        match self {
            Self::Started => None,
            Self::Joined => Some("123 MCPTT session already exists"),
            Self::Without(_) => Some("111 the call began without all required members"),
        }
    }
}

/// A change of emergency, imminent peril or alert in a group.
#[derive(Debug)]
pub struct EmergencyEvent {
    pub group: Id,
    /// `None` if a timer made it.
    pub by: Option<UserKey>,
    pub alias: Option<Id>,
    pub indicators: Indicators,
    pub position: Option<Position>,
}

/// What a client is told outside any call.
#[derive(Clone, Debug)]
pub enum Notification {
    Emergency(Arc<EmergencyEvent>),
    /// Its own alert or cancellation has been taken.
    Receipt(Id, Indicators),
    /// One is formed or cancelled.
    Regroup {
        body: Arc<Regroup>,
        broadcast: bool,
    },
    Select {
        group: Id,
        by: UserKey,
        affiliated: bool,
    },
    Selected {
        group: Id,
        target: UserKey,
        success: bool,
    },
}

/// Why a call ends, for everyone or for one participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseCause {
    HangTime,
    TooFew,
    TooFewAffiliated,
    InitiatorLeft,
    TooLong,
    RequiredMissing,
    BroadcastOver,
    GaveWay,
    Regrouped,
    RegroupCancelled,
    Preempted,
    Released,
    ControllingReleased,
    Removed,
    Dismissed,
    Expelled,
    GroupRemoved,
    Failed,
    Stranded,
    Closing,
}

impl ReleaseCause {
    pub fn text(self) -> &'static str {
        match self {
            Self::HangTime => "its hang time passed",
            Self::TooFew => "too few participants remain",
            Self::TooFewAffiliated => "too few members are affiliated",
            Self::InitiatorLeft => "its initiator left",
            Self::TooLong => "it reached its maximum duration",
            Self::RequiredMissing => "a required member did not answer",
            Self::BroadcastOver => "the broadcast is complete",
            Self::GaveWay => "it gave way to a broadcast",
            Self::Regrouped => "its group was regrouped",
            Self::RegroupCancelled => "its regroup was cancelled",
            Self::Preempted => "an emergency call needed its room",
            Self::Released => "a user released it",
            Self::ControllingReleased => "its group's system released it",
            Self::Removed => "the user is no longer one of its members",
            Self::Dismissed => "a dispatcher ended it",
            Self::Expelled => "a dispatcher removed the user",
            Self::GroupRemoved => "its group was deleted",
            Self::Failed => "the data plane refused it",
            Self::Stranded => "its media node was lost, and no other had room",
            Self::Closing => "the server is stopping",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The client has logged off.
    NotSignedIn,
    NoSuchUser,
    NoSuchGroup,
    Template,
    Disabled,
    /// The group is of this model, and not the one that was asked for.
    WrongModel(Model),
    NotMember,
    NotAffiliated,
    NotInitiator,
    NotAllowed(Permission),
    Denied(Service),
    TooManyAffiliations,
    TooManyCalls,
    /// The members that the group needs are not affiliated.
    StartCriteria,
    CallIsFull,
    NoSuchCall,
    NotParticipant,
    /// A broadcast on a group above has the right of way.
    BroadcastRuns,
    /// The participants of a broadcast are not disclosed.
    IsBroadcast,
    BadIndicators,
    /// Someone who is in an emergency is talking.
    EmergencyTalks,
    AliasNotPermitted,
    AliasNotActive,
    BindingClashes,
    Regrouped,
    NoSuchRegroup,
    MayNotCancelRegroup,
    RegroupIdTaken,
    RegroupInEmergency,
    ConstituentInEmergency,
    /// Nobody that it is for exists or is signed in.
    Unreachable,
    NotAsked,
    NotTalking,
    NothingToCancel,
    NoSuchTemplate,
    AdHocUnsupported,
    NoSuchAdHocGroup,
    NoPreconfiguredGroup,
    CallerNotLocated,
    NobodyMatches,
    TooManyParticipants,
    /// A partner speaks for a user, or names a regroup, in a domain that is not its own.
    OutsideDomain,
    /// A partner passes on a call of a third system's group.
    NotItsGroup,
    PartnerSilent,
    /// A partner has refused, with this warning number.
    ByPartner(u16),
    /// Our own request for the call's uplink crossed the partner's invitation.
    Crossed,
    /// A pre-established session has a call already, or none of its group's codecs.
    SessionBusy,
    WrongCodec,
    WrongProtection,
    /// The call ended before it began.
    Ended(ReleaseCause),
    /// The same client has called again, or withdrawn.
    Superseded,
    /// The server holds as many calls, legs or regroups as it can.
    NoCapacity,
    /// Every port is taken by other legs from the client's address.
    NoPort,
}
