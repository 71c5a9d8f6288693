//! Packets that wait to be copied. They are served in slices, between which the worker polls.

use super::{Lane, Packet};
use crate::floor::{Scope, Seat};
use crate::table::{FloorMode, Format, Ssrc};
use crate::time::Time;
use arrayvec::ArrayVec;
use std::ops::Range;
use talkplane_wire::rtp;

/// The longest RTP payload that fits the MTU over IPv4.
pub(crate) const MAX_VOICE: usize = 1500 - 20 - 8 - rtp::HEADER;
/// The longest that fits it over IPv6.
pub(super) const MAX_VOICE_OVER_IPV6: usize = MAX_VOICE - 20;

pub(crate) type Payload = ArrayVec<u8, MAX_VOICE>;

/// Who gets a voice packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    /// Every seat but those whose voice is in it.
    AllBut(ArrayVec<Seat, { FloorMode::MAX_TALKERS }>),
    Only(Seat),
    /// The call's multicast address.
    Bearer,
}

impl Audience {
    #[inline]
    pub(crate) fn all_but(talker: Seat) -> Self {
        let mut talkers = ArrayVec::new();
        talkers.push(talker);
        Self::AllBut(talkers)
    }

    /// Becomes [`Audience::all_but`] in place, which is less to write.
    #[inline(always)]
    pub(crate) fn exclude_only(&mut self, talker: Seat) {
        match self {
            Self::AllBut(talkers) if talkers.len() == 1 => talkers[0] = talker,
            _ => *self = Self::all_but(talker),
        }
    }

    pub(crate) fn includes(&self, seat: Seat) -> bool {
        self.next_run(seat.index(), seat.index() + 1).contains(&seat.index())
    }

    /// The next unbroken run of seats from `from` on. It is empty when there are no more.
    #[inline(always)]
    pub(crate) fn next_run(&self, mut from: usize, seats: usize) -> Range<usize> {
        match self {
            Self::AllBut(talkers) if let [talker] = talkers[..] => {
                from += usize::from(from == talker.index());
                from..if from < talker.index() { seats.min(talker.index()) } else { seats }
            }
            Self::AllBut(talkers) => {
                while talkers.contains(&Seat(from as u32)) {
                    from += 1;
                }
                from..talkers
                    .iter()
                    .map(|talker| talker.index())
                    .filter(|&talker| talker > from)
                    .fold(seats, usize::min)
            }
            Self::Only(seat) => seat.index().max(from)..seats.min(seat.index() + 1),
            Self::Bearer => from..seats,
        }
    }
}

/// A voice packet for one lane of a call.
#[repr(C)]
pub(crate) struct Delivery {
    /// When the packet began to wait.
    pub(crate) queued: Time,
    /// The first seat that has not been dealt with.
    pub(crate) cursor: usize,
    pub(crate) lane: Lane,
    pub(crate) dscp: u8,
    /// How far to advance each listener's own sequence number, or 0 to use the header's.
    pub(crate) step: u16,
    pub(crate) audience: Audience,
    pub(crate) packet: Packet,
    /// What another worker is told of the packet. It is set only for [`Lane::TUNNEL`].
    pub(crate) label: Label,
}

/// What another worker has to be told of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    /// The SSRC that the floor knows its talker by.
    pub(crate) talker: Ssrc,
    pub(crate) format: Format,
    /// Whether the packet is protected end to end.
    pub(crate) end_to_end: bool,
}

impl Default for Delivery {
    fn default() -> Self {
        Self {
            queued: Time(0),
            cursor: 0,
            lane: Lane::NONE,
            dscp: 0,
            step: 0,
            audience: Audience::Bearer,
            packet: Packet::EMPTY,
            label: Label { talker: Ssrc(0), format: Format::AmrWb, end_to_end: false },
        }
    }
}

/// A floor message for a whole call.
pub(crate) struct Announcement {
    pub(crate) cursor: usize,
    pub(crate) scope: Scope,
    /// Whether the message has gone over the multicast bearer, whose listeners need no copy.
    pub(crate) multicast: bool,
    pub(crate) message: Payload,
}

impl Default for Announcement {
    fn default() -> Self {
        Self { cursor: 0, scope: Scope::Change(None), multicast: false, message: Payload::new() }
    }
}
