//! The rings between workers and mixers. Each call priority has its own, so none waits behind a lower one.

use super::Job;
use crate::call::CallKey;
use crate::fanout::{Audience, Coding, CodingId, CodingSet, Codings, Payload};
use crate::floor::Seat;
use crate::table::{CallId, Format, Tier};
use crate::time::Time;
use arrayvec::ArrayVec;
use rtrb::{Consumer, Producer, RingBuffer};
use talkplane_codec::MAX_ENCODED;
use talkplane_wire::rtp;

const RING: usize = 1024;

pub(crate) struct ToMixer {
    pub(crate) call: CallKey,
    pub(crate) id: CallId,
    pub(crate) tier: Tier,
    pub(crate) queued: Time,
    pub(crate) job: Job,
    pub(crate) talker: Seat,
    pub(crate) codings: Codings,
    /// The codings in which listeners want the result.
    pub(crate) wanted: CodingSet,
    /// The coding in which the talker wants the mix without its own voice, if it does.
    pub(crate) own: Option<CodingId>,
    pub(crate) format: Format,
    pub(crate) header: rtp::Header,
    pub(crate) payload: Payload,
}

pub(crate) struct FromMixer {
    pub(crate) call: CallKey,
    pub(crate) queued: Time,
    pub(crate) job: Job,
    pub(crate) coding: (CodingId, Coding),
    pub(crate) header: rtp::Header,
    pub(crate) audience: Audience,
    pub(crate) payload: ArrayVec<u8, MAX_ENCODED>,
}

/// One thread's ends of the rings to and from another, by [`Tier`]. Neither side ever waits.
pub(crate) struct Rings<Out, In> {
    outgoing: [Producer<Out>; 3],
    incoming: [Consumer<In>; 3],
}

/// A worker's ends of the rings to and from one mixer.
pub(crate) type MixerLink = Rings<ToMixer, FromMixer>;
/// A mixer's ends of the rings to and from one worker.
pub(super) type WorkerLink = Rings<FromMixer, ToMixer>;

pub(super) fn connect() -> (MixerLink, WorkerLink) {
    fn rings<T>() -> ([Producer<T>; 3], [Consumer<T>; 3]) {
        let [(a, x), (b, y), (c, z)] = [RING; 3].map(RingBuffer::new);
        ([a, b, c], [x, y, z])
    }
    let ((to_mixer, from_worker), (to_worker, from_mixer)) = (rings(), rings());
    (
        Rings { outgoing: to_mixer, incoming: from_mixer },
        Rings { outgoing: to_worker, incoming: from_worker },
    )
}

impl<Out, In> Rings<Out, In> {
    /// Sends a packet. False if its priority's ring is full.
    pub(crate) fn send(&mut self, tier: Tier, packet: Out) -> bool {
        self.outgoing[tier as usize].push(packet).is_ok()
    }

    /// How many packets have come.
    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.incoming.iter().map(Consumer::slots).sum()
    }

    /// The most urgent packet that has come.
    pub(crate) fn receive(&mut self) -> Option<In> {
        self.incoming.iter_mut().rev().find_map(|ring| ring.pop().ok())
    }
}

/// A worker's links to every mixer.
pub(crate) struct Mixers {
    pub(crate) links: Vec<MixerLink>,
    /// Whether the last mixer is kept for emergency and imminent peril calls.
    pub(crate) has_urgent: bool,
}

impl Mixers {
    /// The mixer that serves a call at this priority.
    pub(crate) fn choose(&self, call: CallKey, tier: Tier) -> usize {
        let shared = self.links.len().saturating_sub(self.has_urgent.into());
        if self.has_urgent && tier > Tier::Normal {
            shared
        } else {
            (call.slot as usize).checked_rem(shared).unwrap_or(0)
        }
    }
}
