//! A call, and what happens in it.

use crate::client::ask;
use crate::media::{Action, Recorder};
use crate::{Error, agent};
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use tokio::sync::mpsc;

/// Something that the server said, or that happened to the call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// We may talk, for this many seconds.
    Granted(u16),
    /// Someone else talks: this user, unless it is anonymous.
    Taken(Option<String>),
    /// One of several talkers has finished.
    TalkerLeft(Option<String>),
    /// Nobody talks.
    Idle,
    /// Our request waits, at this position.
    Queued(u8),
    /// Our request is refused, with this cause (TS 24.380 8.2.6.2).
    Denied(u16),
    /// We must stop talking, with this cause (8.2.10.2).
    Revoked(u16),
    /// The call's voice now comes over its multicast bearer.
    OnMulticast,
}

pub(crate) fn deny_cause(cause: u16) -> &'static str {
    match cause {
        1 => "someone else is talking",
        3 => "nobody else is in the call",
        5 => "this member may only listen",
        7 => "the queue is full",
        _ => "the server gave no common cause",
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name =
            |user: &Option<String>| user.as_deref().unwrap_or("someone").escape_debug().to_string();
        match self {
            Self::Granted(seconds) => write!(out, "floor granted, for up to {seconds} s"),
            Self::Taken(user) => write!(out, "floor taken by {}", name(user)),
            Self::TalkerLeft(user) => write!(out, "{} has finished", name(user)),
            Self::Idle => write!(out, "floor idle"),
            Self::Queued(position) => write!(out, "request queued, at position {position}"),
            Self::Denied(cause) => write!(out, "floor denied: {}", deny_cause(*cause)),
            Self::Revoked(1) => write!(out, "floor revoked: nobody else is in the call"),
            Self::Revoked(2) => write!(out, "floor revoked: talked for too long"),
            Self::Revoked(4) => write!(out, "floor revoked: someone has cut in"),
            Self::Revoked(cause) => write!(out, "floor revoked, with cause {cause}"),
            Self::OnMulticast => write!(out, "listening to the multicast bearer"),
        }
    }
}

/// Our part in one group call.
pub struct Call {
    pub(crate) group: String,
    pub(crate) tag: String,
    pub(crate) signalling: mpsc::Sender<agent::Order>,
    pub(crate) media: mpsc::Sender<Action>,
    pub(crate) events: tokio::sync::Mutex<mpsc::Receiver<Event>>,
    pub(crate) recorder: Arc<Mutex<Recorder>>,
}

impl Call {
    /// The group's ID.
    pub fn group(&self) -> &str {
        &self.group
    }

    /// The next event, or `None` once the call has ended. Only the first 256 unread ones are kept.
    pub async fn next_event(&self) -> Option<Event> {
        self.events.lock().await.recv().await
    }

    /// Asks for the floor, and waits until it is granted, in the queue if need be.
    pub async fn take_floor(&self) -> Result<(), Error> {
        ask(&self.media, Action::Press).await?
    }

    /// Says `speech` in real time. It stops early if the floor is lost.
    pub async fn speak(&self, speech: Vec<i16>) -> Result<(), Error> {
        ask(&self.media, |reply| Action::Speak(speech, reply)).await?
    }

    /// Gives up the floor, or a place in the queue.
    pub async fn release(&self) {
        // In a call that has ended there is nothing to give up.
        let _ = self.media.send(Action::Release).await;
    }

    /// All that has been heard, up to an hour, with talkers mixed and long pauses shortened.
    pub fn recording(&self) -> Vec<i16> {
        self.recorder.lock().unwrap_or_else(PoisonError::into_inner).samples().into()
    }

    /// Leaves the call, and waits until the server has taken note.
    pub async fn hang_up(&self) {
        let _ = ask(&self.signalling, |reply| agent::Order::HangUp(self.tag.clone(), reply)).await;
    }
}
