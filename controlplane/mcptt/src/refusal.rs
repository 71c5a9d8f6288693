//! Why a request is refused, a call ends or a participant leaves.

use talkplane_directory::{Model, Permission, Service};

/// Why a participant leaves its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaveReason {
    /// The user left or declined, and is not invited to this call again.
    Voluntary,
    /// The user left and asked for the call's end, which an ad hoc call's manager gets (10.19.2.8a).
    Releasing,
    /// The client could not be reached. Late entry may bring it back.
    Lost,
    /// The client was invited, and has not answered in time.
    NoAnswer,
    /// The client is no longer affiliated. Late entry may bring it back.
    Removed,
    /// A dispatcher has taken the user out.
    Expelled,
    /// The client has gone on talking after every Floor Revoke, and is not invited to this call again.
    IgnoredRevoke,
    /// An emergency needs the leg's port. Late entry may bring it back.
    Preempted,
}

impl LeaveReason {
    /// What the client is told, unless it has left by itself or cannot be reached.
    pub(crate) fn cause(self) -> Option<ReleaseCause> {
        match self {
            Self::Removed => Some(ReleaseCause::Removed),
            Self::Expelled => Some(ReleaseCause::Expelled),
            Self::Preempted => Some(ReleaseCause::Preempted),
            Self::IgnoredRevoke => Some(ReleaseCause::IgnoredRevoke),
            Self::Voluntary | Self::Releasing | Self::Lost | Self::NoAnswer => None,
        }
    }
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
    ProtectionChanged,
    Failed,
    Stranded,
    Closing,
    CutOff,
    IgnoredRevoke,
    // The rest are of private calls.
    CallerGaveUp,
    PartyLeft,
    PartyLost,
    Declined,
    NoAnswer,
    CalleeUnreachable,
    NobodyAccepted,
    NotSelected,
    Replaced,
}

impl ReleaseCause {
    /// The cause in words, for the history and the Reason header.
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
            Self::ProtectionChanged => "its group's protection was changed",
            Self::Failed => "the data plane refused it",
            Self::Stranded => "its media node was lost, and no other had room",
            Self::Closing => "the server is stopping",
            Self::CutOff => "it was cut off by a failure of the server",
            Self::IgnoredRevoke => "the client went on talking after its floor was revoked",
            Self::CallerGaveUp => "the caller gave up before it was answered",
            Self::PartyLeft => "a party hung up",
            Self::PartyLost => "a party could no longer be reached",
            Self::Declined => "the callee refused it",
            Self::NoAnswer => "the callee did not answer",
            Self::CalleeUnreachable => "the callee could not be reached",
            Self::NobodyAccepted => "none of the callees accepted it",
            Self::NotSelected => "another client answered first",
            Self::Replaced => "a new call between the same users replaced it",
        }
    }
}

/// Why a request is refused.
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
    /// The target of a group selection is not in the selector's list.
    TargetNotPermitted,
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
    /// The pre-established session carries a call already.
    SessionBusy,
    /// The pre-established session has none of the call's codecs.
    WrongCodec,
    /// The pre-established session's voice is not protected as the call's must be.
    WrongProtection,
    /// A private call names no callee, too many, only its caller, or an alias that nobody holds.
    CalleeUndetermined,
    /// The callee is not in the caller's list.
    CalleeNotPermitted,
    /// None of a first-to-answer call's callees is in the caller's list.
    NoPermittedCallee,
    /// The caller is not in the callee's list.
    CallerNotAccepted,
    /// The callee does not exist, or is not signed in.
    CalleeAbsent,
    /// The callee is at its limit of private calls, or has one with the caller that goes first.
    CalleeBusy,
    /// A call-back request is for a phone, which cannot take it.
    CalleeIsPhone,
    TooManyPrivateCalls,
    /// The call ended before it began.
    Ended(ReleaseCause),
    /// The session's own client has called again, or withdrawn.
    Superseded,
    /// The server holds as many calls, legs or regroups as it can.
    NoCapacity,
    /// Every port is taken by other legs from the client's address.
    NoPort,
}
