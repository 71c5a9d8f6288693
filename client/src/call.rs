//! A call, and what happens in it.

use crate::client::ask;
use crate::media::{Action, Recorder};
use crate::notice::place;
use crate::{Error, Position, Urgency, agent};
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::Info;
use tokio::sync::mpsc;

/// Something that the server said, or that happened to the call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// We may talk, for this many seconds.
    Granted(u16),
    /// Someone else talks: this user, unless it is anonymous.
    Taken(Option<String>),
    /// The talker that was just named talks under this functional alias.
    TalkerAlias(String),
    /// It is at this place.
    TalkerAt(Position),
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
            Self::TalkerAlias(alias) => write!(out, "the talker acts as {}", alias.escape_debug()),
            Self::TalkerAt(position) => write!(out, "the talker is at {}", place(*position)),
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

/// One voice packet that was heard.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Arrival {
    /// When it came.
    pub time: std::time::Instant,
    /// Whose stream it is in.
    pub ssrc: u32,
    /// Its number there.
    pub sequence: u16,
}

/// What was said of a call when we entered it.
#[derive(Default)]
pub(crate) struct About {
    pub(crate) group: String,
    /// Its session identity.
    pub(crate) identity: String,
    pub(crate) caller: Option<String>,
    pub(crate) alias: Option<String>,
    pub(crate) broadcast: bool,
    pub(crate) ending: Arc<OnceLock<String>>,
}

/// Our part in one group call.
pub struct Call {
    pub(crate) about: About,
    pub(crate) tag: String,
    pub(crate) signalling: mpsc::Sender<agent::Order>,
    pub(crate) media: mpsc::Sender<Action>,
    pub(crate) events: tokio::sync::Mutex<mpsc::Receiver<Event>>,
    pub(crate) recorder: Arc<Mutex<Recorder>>,
}

impl Call {
    /// The group's ID.
    pub fn group(&self) -> &str {
        &self.about.group
    }

    /// Who started it, if we were invited.
    pub fn caller(&self) -> Option<&str> {
        self.about.caller.as_deref()
    }

    /// The functional alias that the caller acts under.
    pub fn caller_alias(&self) -> Option<&str> {
        self.about.alias.as_deref()
    }

    /// Whether only its caller may talk.
    pub fn is_broadcast(&self) -> bool {
        self.about.broadcast
    }

    /// Why the server ended our part in it, if it has and said why.
    pub fn ending(&self) -> Option<&str> {
        self.about.ending.get().map(String::as_str)
    }

    /// Makes it an emergency call, with or without an alert, or an imminent peril call.
    pub async fn upgrade(&self, kinds: &[Urgency]) -> Result<(), Error> {
        self.signal(kinds, true).await
    }

    /// Cancels its group's emergency, with or without our alert, or its imminent peril.
    pub async fn downgrade(&self, kinds: &[Urgency]) -> Result<(), Error> {
        self.signal(kinds, false).await
    }

    async fn signal(&self, kinds: &[Urgency], raise: bool) -> Result<(), Error> {
        let mut info = Info::default();
        kinds.iter().for_each(|kind| *kind.indicator(&mut info) = Some(raise));
        self.change(info, None).await.map(drop)
    }

    pub(crate) async fn change(
        &self,
        mut info: Info,
        list: Option<Part>,
    ) -> Result<Vec<String>, Error> {
        info.request_uri = Some(self.about.group.clone());
        ask(&self.signalling, |reply| {
            agent::Order::Change(self.tag.clone(), Box::new(info), list, reply)
        })
        .await?
    }

    /// Asks for a [`crate::Notice::Participants`] now, and whenever someone joins or leaves.
    pub async fn watch_participants(&self) -> Result<(), Error> {
        let About { group, identity, .. } = &self.about;
        ask(&self.signalling, |reply| {
            agent::Order::Participants(group.clone(), identity.clone(), reply)
        })
        .await?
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

    /// The packets of that recording, in the order in which they came.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.recorder.lock().unwrap_or_else(PoisonError::into_inner).arrivals.clone()
    }

    /// Leaves the call, and waits until the server has taken note.
    pub async fn hang_up(&self) {
        self.leave(None).await;
    }

    pub(crate) async fn leave(&self, reason: Option<&'static str>) {
        let _ = ask(&self.signalling, |reply| {
            agent::Order::HangUp(self.tag.clone(), self.about.identity.clone(), reason, reply)
        })
        .await;
    }
}
