//! What nodes say to each other. A field may be added with a default; anything else takes a new version.

use super::membership::Member;
use crate::procedures::{Capacity, Holdings};
use crate::server::MediaReading;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Command, Event, LegId};
use talkplane_sip::{Flow, Protocol};

pub(super) const VERSION: u32 = 1;

/// What every version's first frame has.
#[derive(Deserialize)]
pub(super) struct Versioned {
    pub(super) protocol: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) protocol: u32,
    pub(super) domain: String,
    pub(super) member: Member,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Purpose {
    /// It relays SIP from these listeners.
    Sip(Vec<(Protocol, SocketAddr)>),
    Media(Capacity),
    /// The rest of the link is an HTTP connection from this host.
    Http(IpAddr),
}

/// The answer to a hello, in every version.
#[derive(Serialize, Deserialize)]
pub(super) enum Welcome {
    /// With its term.
    Owner(i64),
    NotOwner,
    Refused(String),
}

/// To the owner. SIP messages and captured packets are in the frame's body.
#[derive(Serialize, Deserialize)]
pub(super) enum Up {
    /// With the peer's certificate in hexadecimal, if it has shown one.
    Sip(Flow, Option<String>),
    Undeliverable,
    Connections(usize),
    /// A media node's first frame.
    Holdings {
        generation: u64,
        calls: Holdings,
        talkers: BTreeSet<LegId>,
        is_draining: bool,
    },
    Events(Vec<Event>),
    Refused(CallId, String),
    Report {
        reading: MediaReading,
        is_draining: bool,
    },
    /// With its time since 1970.
    Captured(Duration),
    CaptureEnded,
}

/// From the owner.
#[derive(Serialize, Deserialize)]
pub(super) enum Down {
    /// With the name that the peer of a new TLS connection must prove.
    Sip(Flow, Option<String>),
    Vouch(Flow, Option<usize>),
    /// `goes_on` says that the next frame belongs to the same step.
    Commands {
        commands: Vec<Command>,
        goes_on: bool,
    },
    Capture(Option<CallId>),
    Drain,
    /// A draining node has nothing left, and gets nothing more.
    Released,
    Refused(String),
}
