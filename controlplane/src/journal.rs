//! What operators are told: events as they happen, and a line for each call that has ended.

use crate::directory::Id;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;
use talkplane_dataplane::table::{CallId, Tier};
use tokio::sync::mpsc;
use utoipa::ToSchema;

/// How many events a new subscriber can have repeated.
pub(crate) const REMEMBERED: usize = 1000;
/// A subscriber that falls this far behind is dropped.
const BACKLOG: usize = 8192;
const MAX_SUBSCRIBERS: usize = 64;

/// What happened. Later releases may add kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum EventKind {
    SignedIn,
    SignedOut,
    CallStarted,
    CallEnded,
    Joined,
    Left,
    FloorGranted,
    FloorReleased,
    FloorQueued,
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
    /// A dispatcher's or an operator's.
    Action,
    /// A cluster's node has come, gone or taken over.
    Node,
}

impl EventKind {
    pub(crate) fn is_audited(self) -> bool {
        self as u8 >= Self::Emergency as u8
    }
}

/// Something that happened.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Event {
    /// In RFC 3339's form.
    pub(crate) time: String,
    pub(crate) kind: EventKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) call: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) group: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<Id>,
    /// For a change or an action, the address that it came from, or `signal`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) from: Option<String>,
    /// For people to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) detail: Option<String>,
}

impl Event {
    /// It gets its time when it is published.
    pub(crate) fn new(kind: EventKind) -> Self {
        Self {
            time: String::new(),
            kind,
            call: None,
            group: None,
            user: None,
            from: None,
            detail: None,
        }
    }

    pub(crate) fn in_call(self, call: CallId) -> Self {
        Self { call: Some(call.0), ..self }
    }

    pub(crate) fn with_detail(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

/// How urgent a call or a group is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Priority {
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

/// A call that has ended.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct PastCall {
    /// When it ended.
    pub(crate) time: String,
    pub(crate) call: u64,
    pub(crate) group: Id,
    pub(crate) caller: Id,
    pub(crate) seconds: f64,
    /// The highest that it had.
    pub(crate) priority: Priority,
    pub(crate) broadcast: bool,
    pub(crate) most_participants: usize,
    pub(crate) talk_bursts: u32,
    pub(crate) ending: &'static str,
    /// The first 1,000 users who took part.
    pub(crate) users: Vec<Id>,
}

pub(crate) fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

/// The subscribers to events.
#[derive(Default)]
pub(crate) struct Feed {
    recent: VecDeque<Arc<Event>>,
    subscribers: Vec<mpsc::Sender<Arc<Event>>>,
    pub(crate) dropped_subscribers: u64,
}

impl Feed {
    /// Begins with up to `repeated` past events. `None` if there are too many subscribers.
    pub(crate) fn subscribe(&mut self, repeated: usize) -> Option<mpsc::Receiver<Arc<Event>>> {
        self.subscribers.retain(|subscriber| !subscriber.is_closed());
        if self.subscribers.len() == MAX_SUBSCRIBERS {
            return None;
        }
        let (subscriber, events) = mpsc::channel(BACKLOG);
        self.recent
            .iter()
            .skip(self.recent.len().saturating_sub(repeated))
            .for_each(|event| _ = subscriber.try_send(event.clone()));
        self.subscribers.push(subscriber);
        Some(events)
    }

    pub(crate) fn publish(&mut self, event: Event) {
        let event = Arc::new(event);
        self.subscribers.retain(|subscriber| {
            let outcome = subscriber.try_send(event.clone());
            if let Err(mpsc::error::TrySendError::Full(_)) = outcome {
                tracing::warn!("an event subscriber was too slow, and was dropped");
                self.dropped_subscribers += 1;
            }
            outcome.is_ok()
        });
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back(event);
    }
}
