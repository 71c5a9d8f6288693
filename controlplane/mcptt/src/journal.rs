//! What operators are told: events as they happen, and a line for each call that has ended.

use serde::{Deserialize, Serialize};
use std::time::SystemTime;
pub use talkplane_dataplane::table::Traffic;
use talkplane_dataplane::table::{CallId, Tier};
use talkplane_directory::{Agency, Directory, GroupKey, Id, KeyChange, UserKey};

/// What happened. Later releases may add kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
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

impl EventKind {
    /// Whether events of this kind are kept in the audit trail.
    pub fn is_audited(self) -> bool {
        self as u8 >= Self::Emergency as u8
    }
}

/// Something that happened.
#[derive(Clone, Debug)]
pub struct Event {
    /// When it happened, in RFC 3339's form.
    pub time: String,
    pub kind: EventKind,
    pub call: Option<u64>,
    pub group: Option<Id>,
    pub user: Option<Id>,
    /// For a change or an action, the address that it came from, or `signal`.
    pub from: Option<String>,
    /// A description for people to read.
    pub detail: Option<String>,
    /// For a change or an action, the name of whoever asked for it.
    pub operator: Option<Box<str>>,
    /// For a change, what became of each key.
    pub changes: Box<[KeyChange]>,
    /// The agencies that its group and its users had at the time, whose operators are told of it.
    pub agencies: Vec<Agency>,
}

impl Event {
    /// An event about nothing in particular. It gets its time when it is published.
    pub fn new(kind: EventKind) -> Self {
        Self {
            time: String::new(),
            kind,
            call: None,
            group: None,
            user: None,
            from: None,
            detail: None,
            operator: None,
            changes: Box::default(),
            agencies: Vec::new(),
        }
    }

    /// An event about a group, a user or both.
    pub fn about(
        kind: EventKind,
        directory: &Directory,
        group: impl Into<Option<GroupKey>>,
        user: impl Into<Option<UserKey>>,
    ) -> Self {
        let group = group.into().map(|group| directory.group(group));
        let user = user.into().map(|user| directory.user(user));
        Self {
            group: group.map(|group| group.id.clone()),
            user: user.map(|user| user.id.clone()),
            agencies: Agency::each_of([
                group.and_then(|group| group.agency.as_ref()),
                user.and_then(|user| user.agency.as_ref()),
            ]),
            ..Self::new(kind)
        }
    }

    /// The same event, of which these agencies' operators are told too.
    pub fn concerning<'a>(self, others: impl IntoIterator<Item = Option<&'a Agency>>) -> Self {
        let others = Vec::from_iter(others.into_iter().flatten());
        let agencies = Agency::each_of(self.agencies.iter().chain(others).map(Some));
        Self { agencies, ..self }
    }

    pub fn in_call(self, call: CallId) -> Self {
        Self { call: Some(call.0), ..self }
    }

    pub fn with_detail(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

/// How urgent a call or a group is. Its names are a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Priority {
    Normal,
    ImminentPeril,
    Emergency,
}

impl From<Tier> for Priority {
    fn from(tier: Tier) -> Self {
        [Self::Normal, Self::ImminentPeril, Self::Emergency][tier as usize]
    }
}

impl From<Priority> for Tier {
    fn from(priority: Priority) -> Self {
        [Self::Normal, Self::ImminentPeril, Self::Emergency][priority as usize]
    }
}

/// The kind of a private call. Its names are a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrivateKind {
    pub first_to_answer: bool,
    pub full_duplex: bool,
}

/// A call that has ended.
#[derive(Debug)]
pub struct PastCall {
    /// When it ended.
    pub time: String,
    pub call: u64,
    /// Whom it was for: its group, or a private call's callee.
    pub group: Id,
    /// What kind of private call it was, if it was one.
    pub private: Option<PrivateKind>,
    pub caller: Id,
    pub seconds: f64,
    /// The highest priority that it had.
    pub priority: Priority,
    pub broadcast: bool,
    pub most_participants: usize,
    pub talk_bursts: u32,
    /// The voice that it sent, if that is known.
    pub traffic: Option<Traffic>,
    /// The most clients that heard it by multicast at once, if it had a bearer.
    pub most_multicast_listeners: Option<usize>,
    pub ending: &'static str,
    /// The first 1,000 users who took part.
    pub users: Vec<Id>,
    /// The agency of its group, or those of a private call's parties.
    pub agencies: Vec<Agency>,
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string()
}
