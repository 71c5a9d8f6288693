//! Events, and calls that have ended.

use super::priority::Priority;
use super::private::PrivateCall;
use serde::Serialize;
use std::sync::Arc;
use talkplane_directory::{Agency, Id, KeyChange, Scope};
use talkplane_mcptt::journal;
use talkplane_store::{AuditEntry, CallEntry};
use utoipa::ToSchema;

/// What happened. Later releases may add kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum EventKind {
    SignedIn,
    SignedOut,
    CallStarted,
    CallEnded,
    Joined,
    Left,
    FloorGranted,
    FloorReleased,
    FloorQueued,
    /// A request has left the queue without a grant.
    FloorWithdrawn,
    FloorDenied,
    FloorRevoked,
    PartnerUp,
    PartnerDown,
    Emergency,
    ImminentPeril,
    Alert,
    /// An emergency or imminent peril has ended.
    Cancelled,
    AlertCancelled,
    RegroupFormed,
    RegroupCancelled,
    /// A user, group, alias or partner was changed.
    Change,
    /// A dispatcher or an operator has acted.
    Action,
    /// A cluster's node has come, gone or taken over.
    Node,
}

/// Something that happened.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Event {
    /// When it happened, in RFC 3339's form.
    time: String,
    kind: EventKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    call: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<Id>,
    /// For a change or an action, the address that it came from, or `signal`.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    /// A description for people to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    /// Who asked for a change or an action: an account, `api.token`, or a user who manages groups.
    #[serde(skip_serializing_if = "Option::is_none")]
    operator: Option<String>,
    /// What a change made of each key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    changes: Vec<KeyChange>,
    /// The agencies that it concerned at the time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    agencies: Vec<Agency>,
}

impl Event {
    pub(crate) fn group(&self) -> Option<&Id> {
        self.group.as_ref()
    }

    /// The group and the user that it is about.
    pub(crate) fn ids(&self) -> Vec<&str> {
        self.group.iter().chain(&self.user).map(Id::as_str).collect()
    }

    pub(crate) fn is_in(&self, scope: &Scope) -> bool {
        scope.admits_any(self.agencies.iter().map(|agency| &**agency))
    }
}

/// The events that have happened since a reader last asked. The feed shares them, so the control thread copies none.
pub struct RecentEvents {
    pub(crate) events: Vec<Arc<Event>>,
    pub(crate) cursor: String,
    pub(crate) continuous: bool,
}

/// A call that has ended.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct PastCall {
    /// When it ended.
    time: String,
    call: u64,
    /// Whom it was for: its group, or a private call's callee.
    group: Id,
    /// Only a private call has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    private: Option<PrivateCall>,
    caller: Id,
    seconds: f64,
    /// The highest priority that it had.
    priority: Priority,
    broadcast: bool,
    most_participants: usize,
    talk_bursts: u32,
    /// The voice that it sent. A call that was cut off, or that an earlier release ended, lacks it.
    #[serde(skip_serializing_if = "Option::is_none")]
    traffic: Option<super::Traffic>,
    /// The most clients that heard it by multicast at once, if it had a bearer.
    #[serde(skip_serializing_if = "Option::is_none")]
    most_multicast_listeners: Option<usize>,
    ending: String,
    /// The first 1,000 users who took part.
    users: Vec<Id>,
    /// The agency of its group, or those of a private call's parties.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    agencies: Vec<Agency>,
}

impl From<journal::EventKind> for EventKind {
    fn from(kind: journal::EventKind) -> Self {
        match kind {
            journal::EventKind::SignedIn => Self::SignedIn,
            journal::EventKind::SignedOut => Self::SignedOut,
            journal::EventKind::CallStarted => Self::CallStarted,
            journal::EventKind::CallEnded => Self::CallEnded,
            journal::EventKind::Joined => Self::Joined,
            journal::EventKind::Left => Self::Left,
            journal::EventKind::FloorGranted => Self::FloorGranted,
            journal::EventKind::FloorReleased => Self::FloorReleased,
            journal::EventKind::FloorQueued => Self::FloorQueued,
            journal::EventKind::FloorWithdrawn => Self::FloorWithdrawn,
            journal::EventKind::FloorDenied => Self::FloorDenied,
            journal::EventKind::FloorRevoked => Self::FloorRevoked,
            journal::EventKind::PartnerUp => Self::PartnerUp,
            journal::EventKind::PartnerDown => Self::PartnerDown,
            journal::EventKind::Emergency => Self::Emergency,
            journal::EventKind::ImminentPeril => Self::ImminentPeril,
            journal::EventKind::Alert => Self::Alert,
            journal::EventKind::Cancelled => Self::Cancelled,
            journal::EventKind::AlertCancelled => Self::AlertCancelled,
            journal::EventKind::RegroupFormed => Self::RegroupFormed,
            journal::EventKind::RegroupCancelled => Self::RegroupCancelled,
            journal::EventKind::Change => Self::Change,
            journal::EventKind::Action => Self::Action,
            journal::EventKind::Node => Self::Node,
        }
    }
}

impl From<journal::Event> for Event {
    fn from(event: journal::Event) -> Self {
        Self {
            time: event.time,
            kind: event.kind.into(),
            call: event.call,
            group: event.group,
            user: event.user,
            from: event.from,
            detail: event.detail,
            operator: event.operator.map(Into::into),
            changes: event.changes.into(),
            agencies: event.agencies,
        }
    }
}

impl From<AuditEntry> for Event {
    fn from(entry: AuditEntry) -> Self {
        Self {
            time: entry.time,
            kind: entry.kind.into(),
            call: entry.call,
            group: entry.group,
            user: entry.user,
            from: entry.from,
            detail: entry.detail,
            operator: entry.operator.map(Into::into),
            changes: entry.changes,
            agencies: entry.agencies,
        }
    }
}

impl From<CallEntry> for PastCall {
    fn from(entry: CallEntry) -> Self {
        Self {
            time: entry.time,
            call: entry.call,
            private: entry.private.map(|kind| PrivateCall::new(&entry.group, kind)),
            group: entry.group,
            caller: entry.caller,
            seconds: entry.seconds,
            priority: entry.priority.into(),
            broadcast: entry.broadcast,
            most_participants: entry.most_participants,
            talk_bursts: entry.talk_bursts,
            traffic: entry.traffic.map(Into::into),
            most_multicast_listeners: entry.most_multicast_listeners,
            ending: entry.ending,
            users: entry.users,
            agencies: entry.agencies,
        }
    }
}
