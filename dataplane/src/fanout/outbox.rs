//! Packets that wait to be copied. They are served in slices, between which the worker polls.

use super::Lane;
use crate::call::CallKey;
use crate::floor::{Scope, Seat};
use crate::table::{FloorMode, Format, Ssrc};
use arrayvec::ArrayVec;
use std::collections::VecDeque;
use std::ops::Range;
use talkplane_wire::rtp;

/// The longest RTP payload that fits the MTU over either IP version.
pub(crate) const MAX_VOICE: usize = 1500 - 40 - 8 - rtp::HEADER;

pub(crate) type Payload = ArrayVec<u8, MAX_VOICE>;

/// A queue whose large slots are made once and rewritten in place.
pub(crate) struct Outbox<T> {
    slots: Box<[T]>,
    queue: VecDeque<u16>,
    /// The free slots. The slot that was freed last is used first, since it is still in the cache.
    free: Vec<u16>,
}

impl<T: Default> Outbox<T> {
    pub(crate) fn new(capacity: u16) -> Self {
        let slots = std::iter::repeat_with(T::default).take(capacity.into()).collect();
        Self {
            slots,
            queue: VecDeque::with_capacity(capacity.into()),
            free: (0..capacity).rev().collect(),
        }
    }

    /// The next slot, still holding whatever it last did. `None` if the queue is full.
    #[inline]
    pub(crate) fn push(&mut self) -> Option<&mut T> {
        let slot = self.free.pop()?;
        self.queue.push_back(slot);
        self.slots.get_mut(usize::from(slot))
    }

    #[inline]
    pub(crate) fn front(&mut self) -> Option<&mut T> {
        self.slots.get_mut(usize::from(*self.queue.front()?))
    }

    #[inline]
    pub(crate) fn second(&self) -> Option<&T> {
        self.slots.get(usize::from(*self.queue.get(1)?))
    }

    #[inline]
    pub(crate) fn pop(&mut self) {
        self.free.extend(self.queue.pop_front());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn room(&self) -> usize {
        self.free.len()
    }
}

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
        Self::AllBut([talker].into_iter().collect())
    }

    pub(crate) fn includes(&self, seat: Seat) -> bool {
        self.next_run(seat.index(), seat.index() + 1).contains(&seat.index())
    }

    /// The next unbroken run of seats from `from` on. It is empty when there are no more.
    #[inline]
    pub(crate) fn next_run(&self, mut from: usize, seats: usize) -> Range<usize> {
        match self {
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
    pub(crate) call: CallKey,
    /// The first seat that has not been dealt with.
    pub(crate) cursor: usize,
    pub(crate) lane: Lane,
    pub(crate) dscp: u8,
    /// The packet's first byte. Where it tells of more header, that is at the front of `payload`.
    pub(crate) first: u8,
    /// How far to advance each listener's own sequence number, or 0 to use the header's.
    pub(crate) step: u16,
    pub(crate) header: rtp::Header,
    pub(crate) audience: Audience,
    pub(crate) payload: Payload,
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
        let (call, header, payload) = Default::default();
        Self {
            call,
            cursor: 0,
            lane: Lane::NONE,
            dscp: 0,
            first: 0,
            step: 0,
            header,
            audience: Audience::Bearer,
            payload,
            label: Label { talker: Ssrc(0), format: Format::AmrWb, end_to_end: false },
        }
    }
}

/// A floor message for a whole call.
pub(crate) struct Announcement {
    pub(crate) call: CallKey,
    pub(crate) cursor: usize,
    pub(crate) scope: Scope,
    /// Whether the message has gone over the multicast bearer, whose listeners need no copy.
    pub(crate) multicast: bool,
    pub(crate) message: Payload,
}

impl Default for Announcement {
    fn default() -> Self {
        Self {
            call: CallKey::default(),
            cursor: 0,
            scope: Scope::Change(None),
            multicast: false,
            message: Payload::new(),
        }
    }
}
