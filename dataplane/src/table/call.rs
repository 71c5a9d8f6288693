//! What the data plane knows of a call.

use super::{Format, Millis, Ssrc};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

/// What the data plane is told of a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CallSpec {
    /// The worker that owns the call. Its legs' ports must be that worker's.
    pub worker: usize,
    /// How many legs to make room for at first.
    pub expected_legs: usize,
    /// The server's SSRC, in floor messages and on streams that it makes.
    pub ssrc: Ssrc,
    /// The rules of the call's floor.
    pub floor: FloorPolicy,
    /// The call's priority.
    pub tier: Tier,
    /// Whether requests are held, and nobody is granted (TS 24.380 6.3.4.8).
    pub initialising: bool,
    /// Whether every listener gets one stream, mixed here when several talk.
    pub mix: bool,
    /// Where the call's voice is also multicast.
    pub multicast: Option<Multicast>,
    /// Whether the call's two legs hear each other all the time, with no floor control (TS 24.379
    /// 11.1.2).
    ///
    /// Such a call ignores `floor`, `initialising` and `mix`, and takes no multicast, tunnel or third leg.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub full_duplex: bool,
    /// The keys of a bearer whose voice is protected from end to end. It then carries that voice as it comes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bearer_keys: Option<BearerKeys>,
    /// The Message Sequence Number that its floor counts on from, since a client discards one that seems old.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_sequence: Option<u16>,
    /// Whose call it is. A call without one is not recorded here, as a branch is not, whose root hears all that it does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub subject: Option<Box<Subject>>,
    /// How its bearer is used. With this, `multicast` and `bearer_keys` take effect in a running call too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub bearer_use: Option<BearerUse>,
    /// Whether its worker reports [`super::Happening::Sent`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[doc(hidden)]
    pub reports_traffic: bool,
}

/// How a call uses its multicast bearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct BearerUse {
    /// The format and the payload type of its voice, unless they are [`Multicast::FORMAT`] and its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coding: Option<(Format, u8)>,
    /// Whether it carries only its heartbeat, since too few listen.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_suspended: bool,
    /// Whether players may listen, of whom nothing is known. One member may then talk alone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_players: bool,
}

/// Whom a call is for, which each of its talk bursts is recorded under.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Subject {
    /// The group, or a private call's callee.
    pub group: String,
    /// The caller, if it is a private call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub private_caller: Option<String>,
    /// The agencies whose call it is.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub agencies: Vec<String>,
    /// The groups that are patched together in it, if it is a regroup's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub constituents: Vec<String>,
    /// Whether only who spoke when is kept, though the site records voice.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withholds_voice: bool,
}

impl CallSpec {
    /// How many floor messages pass between one [`super::Happening::Sequence`] and the next.
    pub const SEQUENCE_STEP: u16 = 1024;

    /// An ordinary call with the default floor policy.
    pub fn new(worker: usize, ssrc: Ssrc) -> Self {
        Self {
            worker,
            expected_legs: 8,
            ssrc,
            floor: FloorPolicy::default(),
            tier: Tier::Normal,
            initialising: false,
            mix: false,
            multicast: None,
            full_duplex: false,
            bearer_keys: None,
            last_sequence: None,
            subject: None,
            bearer_use: None,
            reports_traffic: false,
        }
    }
}

/// The kinds of call priority, least urgent first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tier {
    /// Everyday traffic.
    #[default]
    Normal,
    /// Danger is near.
    ImminentPeril,
    /// A life is at risk.
    Emergency,
}

/// Who may talk at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FloorMode {
    /// One talker, whom a pre-emptive request revokes.
    Single,
    /// One talker, whom every new request replaces at once (TS 24.380 6.3.2.2).
    CutIn,
    /// One talker, beside whom one pre-emptive request may talk (6.3.6).
    Dual,
    /// Up to this many talkers (6.3.4.4.7a).
    MultiTalker(u8),
}

impl FloorMode {
    /// The most talkers of any mode.
    pub const MAX_TALKERS: usize = 8;

    /// The most talkers of this mode.
    pub fn places(self) -> usize {
        match self {
            Self::Single | Self::CutIn => 1,
            Self::Dual => 2,
            Self::MultiTalker(talkers) => usize::from(talkers).clamp(1, Self::MAX_TALKERS),
        }
    }
}

/// The rules of a call's floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorPolicy {
    /// Who may talk at once.
    pub mode: FloorMode,
    /// How many requests may wait, up to [`FloorPolicy::MAX_QUEUE`]. With 0 they are denied.
    pub queue_size: u8,
    /// The lowest priority that pre-empts a lower one of its own tier; `None` if none does.
    pub preempt_priority: Option<u8>,
    /// Whether listeners are told that they may not ask for the floor.
    pub broadcast: bool,
    /// Timers and counters.
    pub timers: FloorTimers,
}

impl FloorPolicy {
    /// The longest queue. Positions from 254 up have special meanings, and pre-emptors need room
    /// too.
    pub const MAX_QUEUE: u8 = 240;
}

impl Default for FloorPolicy {
    fn default() -> Self {
        let timers = FloorTimers::default();
        Self {
            mode: FloorMode::Single,
            queue_size: 16,
            preempt_priority: Some(1),
            broadcast: false,
            timers,
        }
    }
}

/// The timers and counters of TS 24.380 clause 11. Counters include the first transmission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorTimers {
    /// How long a talker may be silent before the floor is free.
    pub t1: Millis,
    /// The longest talk burst, from its first packet.
    pub t2: Millis,
    /// How long a revoked talker is still heard.
    pub t3: Millis,
    /// How long the floor may stay idle: the hang time.
    pub t4: Millis,
    /// The time between repeats of Floor Idle.
    pub t7: Millis,
    /// The time between repeats of Floor Revoke.
    pub t8: Millis,
    /// T1 for an overriding talker.
    pub t11: Millis,
    /// T2 for an overriding talker.
    pub t12: Millis,
    /// Inactivity after which a conversation leaves its multicast bearer.
    pub t15: Millis,
    /// The time between repeats of Map Group To Bearer.
    pub t16: Millis,
    /// The time between repeats of Unmap Group To Bearer.
    pub t17: Millis,
    /// The time between repeats of a Floor Granted that the client may not be waiting for.
    pub t20: Millis,
    /// How long voice may trail a release without offence, since the two use different ports.
    pub trailing_voice: Millis,
    /// How many times Floor Idle is sent.
    pub c7: u8,
    /// How many times Floor Revoke is sent.
    pub c8: u8,
    /// How many times Unmap Group To Bearer is sent.
    pub c17: u8,
    /// How many times Floor Granted is sent.
    pub c20: u8,
}

impl Default for FloorTimers {
    fn default() -> Self {
        Self {
            t1: Millis(4000),
            t2: Millis(30_000),
            t3: Millis(3000),
            t4: Millis(30_000),
            t7: Millis(1000),
            t8: Millis(1000),
            t11: Millis(4000),
            t12: Millis(30_000),
            t15: Millis(30_000),
            t16: Millis(500),
            t17: Millis(200),
            t20: Millis(1000),
            trailing_voice: Millis(200),
            c7: 10,
            c8: 10,
            c17: 3,
            c20: 3,
        }
    }
}

/// The SRTCP keys of a multicast bearer (TS 33.180 9.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BearerKeys {
    /// The key of floor messages, from the MuSiK.
    pub floor: talkplane_srtp::Master,
    /// The key of Map and Unmap Group To Bearer, from the MSCCK.
    pub subchannel: talkplane_srtp::Master,
}

/// A multicast bearer. Floor messages go two ports above the voice, and subchannel control four.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Multicast {
    /// Where the voice goes.
    pub address: SocketAddr,
    /// Time to live, or hop limit.
    pub hops: u8,
    /// The group's ID.
    pub group: String,
    /// The bearer's name: an MBMS service ID and a PLMN.
    pub tmgi: [u8; 6],
}

impl Multicast {
    /// The format of multicast voice: the one AMR-WB packing that ffmpeg and VLC can play.
    pub const FORMAT: Format = Format::AmrWbAligned;
    /// The voice's payload type.
    pub const PAYLOAD_TYPE: u8 = 96;
    /// How many ports from the voice's a bearer takes up.
    pub const PORTS: u16 = 5;

    /// The time between two heartbeats, by which a client knows that the bearer reaches it.
    #[doc(hidden)]
    pub const HEARTBEAT: Millis = Millis(200);

    /// Where Floor Taken and Floor Idle go.
    pub fn floor_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.address.port().saturating_add(2))
    }

    /// The general-purpose subchannel, where Map and Unmap Group To Bearer go.
    pub fn control_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.address.port().saturating_add(4))
    }
}
