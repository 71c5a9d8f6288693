//! All that the control plane and the data plane say to each other, as plain data.
//!
//! In a cluster these cross the network and are stored, so a field may be added with a default, and none renamed.

mod alternatives;
mod call;
mod leg;
mod link;
mod ports;
mod session;
mod traffic;

pub use crate::time::Millis;
pub use alternatives::{Alternative, Alternatives, ModeSets};
pub use call::{BearerKeys, CallSpec, FloorMode, FloorPolicy, FloorTimers, Multicast, Tier};
#[doc(hidden)]
pub use call::{BearerUse, Subject};
pub use leg::{
    Audio, FloorStream, LegSpec, Protection, Quality, Remote, Rights, Role, VoiceProtection,
};
pub use ports::{PortAllocator, PortPlan};
pub use session::{PrivateSession, SessionMessage, SessionStep};
pub use talkplane_codec::{Format, ModeSet};
pub use talkplane_wire::rtp::Ssrc;
#[doc(hidden)]
pub use traffic::Traffic;

use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

/// Names a call. The control plane chooses it, and never uses it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId(pub u64);

/// Names one client's part in a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LegId(pub u64);

/// One change to the session tables.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command {
    /// The command's number, which rises with each from 1. One that is not newer than the last is
    /// ignored.
    pub generation: u64,
    /// The call that changes.
    pub call: CallId,
    /// How the call changes.
    pub change: Change,
}

/// How a call changes. Each change states a result, so applying it twice does no harm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "link::ReceivedChange")]
#[non_exhaustive]
pub enum Change {
    /// The call exists. For a running call, only `tier`, `initialising`, `subject` and a longer queue take effect.
    Open(CallSpec),
    /// The leg is in the call, as described. A talker that is described anew goes on talking.
    Join(LegSpec),
    /// The leg is not in the call.
    Leave(LegId),
    /// The leg is sent this Connect or Disconnect, once. Whoever asks for it repeats it until it is
    /// acknowledged.
    Tell(LegId, SessionMessage),
    /// The leg loses the floor if it has it.
    Revoke(LegId),
    /// The call does not exist.
    Close,
    /// The leg is sent this Connect or Disconnect for a private call, once. The message's `chat`
    /// and `group` are not used.
    #[serde(rename = "Tell", serialize_with = "link::serialize_private")]
    TellPrivate(LegId, SessionMessage, PrivateSession),
}

/// Something that happened in a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// The call.
    pub call: CallId,
    /// What happened.
    pub what: Happening,
}

/// What a worker reports. It never waits for the control plane to act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Happening {
    /// The leg has the floor.
    TalkStarted(LegId),
    /// The leg no longer has the floor.
    TalkEnded(LegId),
    /// The leg has been told to stop talking, with this Reject Cause.
    Revoked(LegId, u16),
    /// The leg's request was refused, with this Reject Cause.
    Denied(LegId, u16),
    /// The queue has changed, and is now this long. A [`Happening::Waiting`] follows for each request in it.
    Queue(u8),
    /// The leg is next in the queue that was just reported.
    Waiting(LegId),
    /// The floor of a broadcast call has come free.
    BroadcastIdle,
    /// The leg has acknowledged a [`SessionMessage`], with this Reason Code. 0 accepts.
    Acknowledged(LegId, u16),
    /// The leg's voice comes from here, and not from where it was thought to be.
    VoiceFound(LegId, SocketAddr),
    /// The leg's floor control comes from here, and not from where it was thought to be.
    FloorFound(LegId, SocketAddr),
    /// Nobody has talked for the hang time (T4). It repeats until the call is closed.
    FloorInactive,
    /// The leg goes on sending voice after every Floor Revoke.
    IgnoresRevoke(LegId),
    /// The worker at the other end of this trunk has not answered for 3 s. It repeats while that lasts.
    Unreachable(LegId),
    /// The leg has just been heard from. At most one comes each second, and one after a talk burst.
    Heard(LegId, Quality),
    /// The floor's Message Sequence Number has reached this multiple of [`CallSpec::SEQUENCE_STEP`].
    Sequence(u16),
    /// This much more voice has been sent. It comes each second while someone talks, and after a talk burst.
    #[doc(hidden)]
    Sent(Traffic),
}
