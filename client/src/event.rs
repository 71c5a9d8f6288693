//! What happens in a call.

use crate::Position;
use crate::error::deny_cause;
use crate::notice::place;
use std::fmt;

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
    /// The talker that was just named is at this place.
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
    /// The call's multicast bearer reaches us, and the server is told that we need no copy of our own.
    OnMulticast,
    /// Someone talks under a key that we lack, and cannot be heard.
    NoKey,
    /// The server neither sends nor answers, so nobody may be heard. The call is kept, since it may come back.
    ServerSilent,
    /// The server answers again, and still has the call.
    ServerBack,
    /// The bearer does not reach us, for this cause, so the call's voice comes by unicast.
    OnUnicast(String),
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
            Self::OnUnicast(cause) => write!(out, "listening by unicast: {cause}"),
            Self::NoKey => write!(out, "the talker cannot be heard: its key has not come"),
            Self::ServerSilent => {
                write!(out, "the server does not answer, so the call may be dead")
            }
            Self::ServerBack => write!(out, "the server is back, and the call goes on"),
        }
    }
}

/// One voice packet that was heard.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Arrival {
    /// When the packet came.
    pub time: std::time::Instant,
    /// The SSRC of the packet's stream.
    pub ssrc: u32,
    /// The packet's sequence number.
    pub sequence: u16,
}
