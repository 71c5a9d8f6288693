//! What a worker keeps for one leg, beside its listener record and its floor participant.

use super::latch::Latch;
use super::statistics::RtpStatistics;
use crate::fanout::CodingId;
use crate::floor::Seat;
use crate::net::NeighbourId;
use crate::srtp_context::SrtpContext;
use crate::table::{
    Alternatives, Audio, Format, LegId, LegSpec, ModeSets, Remote, Role, Ssrc, VoiceProtection,
};
use std::net::Ipv6Addr;
use talkplane_wire::rtp;

/// Which of a leg's two ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Audio,
    /// Floor control, and the audio stream's RTCP.
    Floor,
}

/// The keys under which a leg is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sources {
    pub(crate) port: u16,
    pub(crate) hosts: [Ipv6Addr; 2],
}

impl Sources {
    pub(crate) fn distinct_hosts(&self) -> impl Iterator<Item = Ipv6Addr> {
        let [first, second] = self.hosts;
        [first].into_iter().chain((second != first).then_some(second))
    }
}

/// A [`LegSpec`] without its names, so that a worker can drop it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Admission {
    pub(crate) seat: Seat,
    pub(super) id: LegId,
    pub(super) local_port: u16,
    pub(super) remote: Remote,
    pub(super) audio: Audio,
    pub(super) alternatives: Alternatives,
    pub(super) mode_sets: ModeSets,
    pub(super) legacy: bool,
    pub(super) overrides_broadcast: bool,
    pub(super) trunk: bool,
    pub(super) end_to_end: bool,
    pub(super) implicit_request: bool,
    pub(super) key: Option<char>,
    pub(super) on_bearer: bool,
    pub(super) held: bool,
    /// Whether the leg's addresses are new, and replace whatever was latched.
    pub(super) moved: bool,
    /// Whether the leg made a new offer, perhaps from a new NAT binding.
    pub(super) reopened: bool,
}

impl Admission {
    pub(crate) fn new(seat: Seat, spec: &LegSpec, moved: bool, reopened: bool) -> Self {
        Self {
            seat,
            id: spec.id,
            local_port: spec.local_port,
            remote: spec.remote,
            audio: spec.audio,
            alternatives: spec.alternatives,
            mode_sets: spec.mode_sets,
            legacy: spec.rights.legacy,
            overrides_broadcast: spec.rights.overrides_broadcast
                && !spec.rights.receive_only
                && spec.role == Role::Member,
            trunk: spec.role != Role::Member,
            end_to_end: spec.protection.voice == VoiceProtection::EndToEnd,
            // Describing a leg anew does not repeat the request in its last offer.
            implicit_request: spec.implicit_request && reopened,
            key: spec.key.filter(|_| spec.remote.floor.is_none()),
            on_bearer: spec.on_bearer,
            held: spec.held,
            moved,
            reopened,
        }
    }
}

pub(super) struct Leg {
    pub(super) id: LegId,
    /// Of the leg's two hosts, the one that its voice does not go to.
    pub(super) other_host: Ipv6Addr,
    pub(super) srtp: Option<Box<SrtpContext>>,
    pub(super) statistics: RtpStatistics,
    pub(super) control: Control,
    pub(super) format: Format,
    /// What the leg listens in: its format, with the modes that it takes.
    pub(super) coding: CodingId,
    pub(super) local_payload_type: u8,
    /// How many of the leg's sequence numbers have gone to packets without voice. Its voice is renumbered by that, so
    /// that listeners do not take those for lost.
    pub(super) skipped: u16,
    pub(super) latches: [Latch; 2],
    /// The port from which the leg's RTCP reports come, or 0 if none has.
    pub(super) rtcp_port: u16,
    /// Whether the leg may ask for the floor during a broadcast, and so needs a Floor Taken that says so.
    pub(super) overrides_broadcast: bool,
    pub(super) on_bearer: bool,
    pub(super) held: bool,
    /// Whether the leg stopped its voice with Unicast Media Flow Control.
    pub(super) paused: bool,
    pub(super) talking: bool,
    /// Whether the leg is a phone that hears a tone in place of the call.
    pub(super) hears_tone: bool,
}

const _: () = assert!(size_of::<Option<Leg>>() <= 120);

/// How a leg asks for the floor.
#[derive(Clone, Copy, Debug)]
pub(super) enum Control {
    Messages(FloorChannel),
    Keypad {
        payload_type: Option<u8>,
        /// The timestamp of the leg's last telephone event, which every packet of one key press
        /// repeats.
        last_key: Option<u32>,
        /// Whether the leg's voice is protected end to end, which only a full-duplex call allows.
        end_to_end: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FloorChannel {
    pub(super) port: u16,
    pub(super) neighbour: NeighbourId,
    /// Whether floor control is at the leg's other host, and not with its voice.
    pub(super) apart: bool,
    pub(super) legacy: bool,
    /// Whether the leg leads to another system, which is sent every message itself and gets no mix.
    pub(super) trunk: bool,
    /// Whether the leg's voice is protected end to end.
    pub(super) end_to_end: bool,
    /// The SSRC that our messages to the leg carry.
    pub(super) ssrc: Ssrc,
    /// The serial number of the floor's state that the leg was last sent by unicast.
    pub(super) told: u32,
}

impl Leg {
    pub(super) fn srtp(&self) -> Option<&SrtpContext> {
        self.srtp.as_deref()
    }

    /// Notes an RTP packet that has no voice. A trunk's may belong to any of its talkers' streams.
    #[cold]
    pub(super) fn skip(&mut self, header: &rtp::Header) {
        if self.floor().is_none_or(|floor| !floor.trunk) && self.statistics.note_other(header) {
            self.skipped = self.skipped.wrapping_add(1);
        }
    }

    /// Whether the leg's voice has to be decrypted here.
    #[inline]
    pub(super) fn has_voice_keys(&self) -> bool {
        self.srtp().is_some_and(|srtp| srtp.voice.is_some() || srtp.tunnel.is_some())
    }

    #[inline]
    pub(super) fn is_end_to_end(&self) -> bool {
        match self.control {
            Control::Messages(FloorChannel { end_to_end, .. })
            | Control::Keypad { end_to_end, .. } => end_to_end,
        }
    }

    #[inline]
    pub(super) fn floor(&self) -> Option<&FloorChannel> {
        if let Control::Messages(channel) = &self.control { Some(channel) } else { None }
    }

    pub(super) fn floor_mut(&mut self) -> Option<&mut FloorChannel> {
        if let Control::Messages(channel) = &mut self.control { Some(channel) } else { None }
    }
}
