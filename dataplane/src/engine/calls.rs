//! A worker's calls: found by slot, by a packet's addresses, and by their next deadline.

use crate::Settings;
use crate::call::{Call, CallKey, Channel, Shared, Sources};
use crate::counters::Reason;
use crate::fanout::Outbox;
use crate::floor::Seat;
use crate::index::{self, Index};
use crate::port::{Burst, Frame, Port};
use crate::schedule::Schedule;
use crate::time::Time;
use std::net::SocketAddr;
use talkplane_wire::ip::widen;
use talkplane_wire::udp;

pub(super) struct Calls {
    slots: Box<[Option<Box<Call>>]>,
    /// One more than the highest slot that has had a call.
    slots_used: usize,
    /// The index from (local port, remote host) to a slot and a seat.
    legs: Index<(u32, Seat)>,
    deadlines: Schedule,
}

impl Calls {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: std::iter::repeat_with(|| None).take(settings.max_calls).collect(),
            slots_used: 0,
            // A leg has up to two hosts and usually one, which keeps searches short.
            legs: Index::new(2 * settings.max_legs),
            deadlines: Schedule::new(settings.max_calls),
        }
    }

    #[inline]
    pub(super) fn get(&mut self, key: CallKey) -> Option<&mut Call> {
        self.slots.get_mut(key.slot as usize)?.as_deref_mut().filter(|call| call.key() == key)
    }

    #[inline]
    pub(super) fn at(&mut self, slot: u32) -> Option<&mut Call> {
        self.slots.get_mut(slot as usize)?.as_deref_mut()
    }

    pub(super) fn insert(&mut self, call: Box<Call>) {
        let slot = call.key().slot as usize;
        self.slots[slot] = Some(call);
        self.slots_used = self.slots_used.max(slot + 1);
    }

    pub(super) fn slots_used(&self) -> usize {
        self.slots_used
    }

    pub(super) fn remove(&mut self, slot: u32) -> Option<Box<Call>> {
        self.deadlines.set(slot, Time::NEVER);
        self.slots.get_mut(slot as usize)?.take()
    }

    /// Acts on a call, then brings its deadline up to date.
    #[inline]
    pub(super) fn with<R>(&mut self, slot: u32, act: impl FnOnce(&mut Call) -> R) -> Option<R> {
        let call = self.slots.get_mut(slot as usize)?.as_deref_mut()?;
        let result = act(call);
        // Voice only ever pushes deadlines back. That is left for the old deadline to find out.
        if let Some(deadline) = call.new_deadline().filter(|&deadline| deadline < call.scheduled) {
            call.scheduled = deadline;
            self.deadlines.set(slot, deadline);
        }
        Some(result)
    }

    /// Acts on a call as [`Calls::with`] does, for an act that may change who sits in `seat`.
    pub(super) fn reseat<R>(
        &mut self,
        slot: u32,
        seat: Seat,
        act: impl FnOnce(&mut Call) -> R,
    ) -> Option<R> {
        let (before, result, after) =
            self.with(slot, |call| (call.sources(seat), act(call), call.sources(seat)))?;
        if before != after {
            keys(&before).for_each(|hash| self.legs.remove(hash, (slot, seat)));
            keys(&after).for_each(|hash| self.index(hash, slot, seat));
        }
        Some(result)
    }

    /// Makes a leg findable, ahead of one with the same port and host in a call that is no more
    /// urgent. That one's departure has been overtaken, and may be far behind.
    fn index(&mut self, hash: u32, slot: u32, seat: Seat) {
        let tier = |slot: u32| self.slots[slot as usize].as_ref().map(|call| call.tier());
        let earlier = self.legs.get(hash).next().filter(|&(other, _)| tier(other) <= tier(slot));
        earlier.into_iter().for_each(|earlier| self.legs.remove(hash, earlier));
        self.legs.insert(hash, (slot, seat));
        earlier.into_iter().for_each(|earlier| self.legs.insert(hash, earlier));
    }

    #[inline]
    pub(super) fn receive<P: Port>(
        &mut self,
        port: u16,
        channel: Channel,
        source: SocketAddr,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let host = widen(source.ip());
        let is_sender = |&(slot, seat): &(u32, Seat)| {
            let sources = self.slots[slot as usize].as_ref().and_then(|call| call.sources(seat));
            sources.is_some_and(|sources| sources.port == port && sources.hosts.contains(&host))
        };
        let (slot, seat) =
            self.legs.get(index::hash(host, port)).find(is_sender).ok_or(Reason::UnknownSender)?;
        self.with(slot, |call| call.receive(seat, channel, source, datagram, shared))
            .unwrap_or(Err(Reason::UnknownSender))
    }

    /// Loads what a burst is about to need. A packet's leg lies behind several pointers, each a
    /// likely cache miss at a large site, so every pass goes one step deeper for all the packets.
    #[inline]
    pub(super) fn prefetch(&self, burst: &[impl Frame], outbox: &Outbox) {
        let keys = burst.iter().filter_map(|frame| udp::peek_source_and_port(frame.bytes()));
        let hashes = keys.map(|(host, port)| index::hash(widen(host), port & !1));
        let hashes: Burst<_> = hashes.inspect(|&hash| self.legs.prefetch(hash)).collect();
        let found = hashes.iter().filter_map(|&hash| self.legs.get(hash).next());
        let found = found.inspect(|&(slot, _)| outbox.prefetch(slot));
        let calls =
            found.filter_map(|(slot, seat)| Some((self.slots[slot as usize].as_deref()?, seat)));
        let calls: Burst<_> = calls.inspect(|(call, _)| call.prefetch()).collect();
        calls.iter().for_each(|(call, seat)| call.prefetch_leg(*seat));
    }

    /// Runs the timers of one call that is due. False if none is.
    #[inline]
    pub(super) fn expire_next<P: Port>(&mut self, shared: &mut Shared<P>) -> bool {
        let Some(slot) = self.deadlines.due(shared.net.now) else { return false };
        let deadline = self.slots[slot as usize].as_mut().map_or(Time::NEVER, |call| {
            call.expire(shared);
            call.scheduled = call.deadline();
            call.scheduled
        });
        self.deadlines.set(slot, deadline);
        true
    }
}

fn keys(sources: &Option<Sources>) -> impl Iterator<Item = u32> {
    sources
        .iter()
        .flat_map(|sources| sources.distinct_hosts().map(|host| index::hash(host, sources.port)))
}
