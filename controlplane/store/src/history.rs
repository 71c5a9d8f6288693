//! The stored formats of the logs' lines. A key may be added, and none changed.
//!
//! Reading is strict, so that a reader can tell an entry of a later release from one that it knows in full.

use crate::log::{Line, Log};
use serde::{Deserialize, Serialize};
use talkplane_directory::{Agency, Id, KeyChange};
use talkplane_mcptt::journal::{Event, EventKind, PastCall, Priority, PrivateKind};

/// The stored name of each kind of event.
#[derive(Serialize, Deserialize)]
#[serde(remote = "EventKind", rename_all = "kebab-case")]
enum StoredKind {
    SignedIn,
    SignedOut,
    CallStarted,
    CallEnded,
    Joined,
    Left,
    FloorGranted,
    FloorReleased,
    FloorQueued,
    FloorWithdrawn,
    FloorDenied,
    FloorRevoked,
    PartnerUp,
    PartnerDown,
    Emergency,
    ImminentPeril,
    Alert,
    Cancelled,
    AlertCancelled,
    RegroupFormed,
    RegroupCancelled,
    Change,
    Action,
    Node,
}

/// An entry of the audit trail.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditEntry {
    /// When it happened, in RFC 3339's form.
    pub time: String,
    /// What happened.
    #[serde(with = "StoredKind")]
    pub kind: EventKind,
    /// The call that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<u64>,
    /// The group that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Id>,
    /// The user that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Id>,
    /// The address that a change or an action came from, or `signal`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// A description for people to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The name of whoever asked for a change or an action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operator: Option<Box<str>>,
    /// What a change made of each key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<KeyChange>,
    /// The agencies that it concerned at the time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub agencies: Vec<Agency>,
}

/// An entry of the call history.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CallEntry {
    /// When the call ended, in RFC 3339's form.
    pub time: String,
    /// The call's number.
    pub call: u64,
    /// The group that was called, or a private call's callee.
    pub group: Id,
    /// What kind of private call it was, if it was one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub private: Option<PrivateKind>,
    /// The user who started it.
    pub caller: Id,
    /// How long it lasted.
    pub seconds: f64,
    /// The highest priority that it had.
    pub priority: Priority,
    /// Whether it was a broadcast call.
    pub broadcast: bool,
    /// The most participants that it had at once.
    pub most_participants: usize,
    /// How many talk bursts it had.
    pub talk_bursts: u32,
    /// The voice that it sent, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traffic: Option<talkplane_mcptt::journal::Traffic>,
    /// The most clients that heard it by multicast at once, if it had a bearer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub most_multicast_listeners: Option<usize>,
    /// Its release cause, in words.
    pub ending: String,
    /// The first 1,000 users who took part.
    pub users: Vec<Id>,
    /// The agency of its group, or those of a private call's parties.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub agencies: Vec<Agency>,
}

impl From<&Event> for Line {
    fn from(event: &Event) -> Self {
        let Event { time, kind, call, group, user, from, detail, operator, changes, agencies } =
            event.clone();
        let changes = changes.into();
        let entry =
            AuditEntry { time, kind, call, group, user, from, detail, operator, changes, agencies };
        let json = serde_json::to_string(&entry).unwrap_or_default();
        Self { log: Log::Audit, time: entry.time, group: entry.group, json }
    }
}

impl From<PastCall> for Line {
    fn from(call: PastCall) -> Self {
        let entry = CallEntry {
            time: call.time,
            call: call.call,
            group: call.group,
            private: call.private,
            caller: call.caller,
            seconds: call.seconds,
            priority: call.priority,
            broadcast: call.broadcast,
            most_participants: call.most_participants,
            talk_bursts: call.talk_bursts,
            traffic: call.traffic,
            most_multicast_listeners: call.most_multicast_listeners,
            ending: call.ending.into(),
            users: call.users,
            agencies: call.agencies,
        };
        let json = serde_json::to_string(&entry).unwrap_or_default();
        Self { log: Log::Calls, time: entry.time, group: Some(entry.group), json }
    }
}
