//! A worker's calls: found by slot, by a packet's addresses, and by their next deadline.

use super::flows::{self, Flows};
use crate::Settings;
use crate::call::{Call, CallKey, Channel, Shared, Sources};
use crate::counters::Reason;
use crate::fanout::{self, Listener, Outbox};
use crate::floor::Seat;
use crate::index::{self, Index};
use crate::net::UsualDatagram;
use crate::port::{Burst, Port};
use crate::schedule::Schedule;
use crate::table::CallId;
use crate::time::Time;
use std::net::SocketAddr;
use talkplane_wire::ip::widen;

/// A usual frame's datagram, and the call whose cached flow it probably belongs to.
pub(super) struct Lookup {
    pub(super) datagram: UsualDatagram,
    hash: u32,
    flow: Option<u32>,
}

pub(super) struct Calls {
    slots: Box<[Option<Box<Call>>]>,
    /// One more than the highest slot that has had a call.
    slots_used: usize,
    /// The index from (local port, remote host) to a slot and a seat.
    legs: Index<(u32, Seat)>,
    flows: Flows,
    deadlines: Schedule,
}

impl Calls {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: std::iter::repeat_with(|| None).take(settings.max_calls).collect(),
            slots_used: 0,
            // A leg has up to two hosts and usually one, which keeps searches short.
            legs: Index::new(2 * settings.max_legs),
            flows: Flows::new(settings.max_calls),
            deadlines: Schedule::new(settings.max_calls),
        }
    }

    #[inline]
    pub(super) fn get(&mut self, key: CallKey) -> Option<&mut Call> {
        self.at(key.slot).filter(|call| call.key() == key)
    }

    #[inline]
    pub(super) fn at(&mut self, slot: u32) -> Option<&mut Call> {
        whole(&mut self.slots, &mut self.flows, slot)
    }

    /// A call's ID, which is read without disturbing its flow.
    pub(super) fn id(&self, slot: u32) -> Option<CallId> {
        Some(self.slots.get(slot as usize)?.as_ref()?.id())
    }

    /// A call's listeners, if its flow is cached.
    #[inline(always)]
    pub(super) fn cached_listeners(&mut self, slot: u32) -> Option<&mut [Listener]> {
        Some(&mut self.flows.get(slot)?.listeners)
    }

    #[inline(always)]
    pub(super) fn prefetch_listeners(&mut self, slot: u32) {
        if let Some(listeners) = self.cached_listeners(slot) {
            fanout::prefetch_listeners(listeners);
        } else if let Some(Some(call)) = self.slots.get(slot as usize) {
            call.prefetch_listeners();
        }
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
        self.at(slot)?;
        self.slots.get_mut(slot as usize)?.take()
    }

    /// Acts on a call, then brings its deadline up to date.
    #[inline]
    pub(super) fn with<R>(&mut self, slot: u32, act: impl FnOnce(&mut Call) -> R) -> Option<R> {
        let call = whole(&mut self.slots, &mut self.flows, slot)?;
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
        // A cached flow of such a leg would go on taking the packets.
        for (other, _) in self.legs.get(hash) {
            whole(&mut self.slots, &mut self.flows, other);
        }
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
            let sources =
                whole(&mut self.slots, &mut self.flows, slot).and_then(|call| call.sources(seat));
            sources.is_some_and(|sources| sources.port == port && sources.hosts.contains(&host))
        };
        let (slot, seat) =
            self.legs.get(index::hash(host, port)).find(is_sender).ok_or(Reason::UnknownSender)?;
        let outcome = self.with(slot, |call| call.receive(seat, channel, source, datagram, shared));
        if let Some(flow) = self.at(slot).and_then(|call| call.lend_flow(shared.net.now)) {
            self.flows.insert(slot, flow);
        }
        outcome.unwrap_or(Err(Reason::UnknownSender))
    }

    /// Reads a burst's usual frames, and loads what they are about to need. That lies behind several
    /// pointers, each a likely cache miss at a large site. So every pass goes one step deeper for
    /// all the packets, in a loop that is short enough for the misses to overlap.
    #[inline]
    pub(super) fn look_ahead<P: Port>(
        &mut self,
        burst: &[P::Frame],
        shared: &Shared<P>,
        lookups: &mut Burst<Option<Lookup>>,
    ) {
        for frame in burst {
            lookups.push(shared.net.interface.usual_datagram(frame).map(|datagram| {
                let hash = flows::hash(&datagram.key);
                self.flows.prefetch_index(hash);
                Lookup { datagram, hash, flow: None }
            }));
        }
        let (mut cached, mut others) = (Burst::new(), Burst::new());
        for lookup in lookups.iter_mut().flatten() {
            lookup.flow =
                self.flows.find(lookup.hash).filter(|_| lookup.datagram.key.local_port & 1 == 0);
            match lookup.flow {
                Some(slot) => cached.push(slot),
                None => others.push(lookup.hash),
            }
        }
        for &slot in &cached {
            self.flows.prefetch(slot);
            shared.outbox.prefetch(slot);
        }
        if !others.is_empty() {
            self.prefetch_legs(&others, &shared.outbox);
        }
        // A processor may drop prefetches, so these are loads, which still overlap.
        for &slot in &cached {
            shared.outbox.touch(slot);
            self.flows.get(slot).into_iter().for_each(|flow| flow.touch());
        }
    }

    /// Loads the calls, legs and keys of packets that take the long way.
    #[inline(never)]
    fn prefetch_legs(&self, hashes: &[u32], outbox: &Outbox) {
        hashes.iter().for_each(|&hash| self.legs.prefetch(hash));
        let mut legs = Burst::new();
        for (slot, seat) in hashes.iter().filter_map(|&hash| self.legs.get(hash).next()) {
            if let Some(Some(call)) = self.slots.get(slot as usize) {
                outbox.prefetch(slot);
                call.prefetch();
                legs.push((&**call, seat));
            }
        }
        legs.iter().for_each(|(call, seat)| call.prefetch_leg(*seat));
        legs.iter().for_each(|(call, seat)| call.prefetch_streams(*seat));
        legs.iter().for_each(|(call, seat)| call.prefetch_receiver(*seat));
    }

    /// Handles a frame if it is the next of a cached flow. False if it must take the long way.
    #[inline(always)]
    pub(super) fn forward_cached<P: Port>(
        &mut self,
        lookup: &Lookup,
        frame: &P::Frame,
        shared: &mut Shared<P>,
    ) -> bool {
        let Lookup { datagram, flow: Some(slot), .. } = lookup else { return false };
        let flow = self.flows.get(*slot).filter(|flow| flow.key == datagram.key);
        flow.is_some_and(|flow| flow.forward(*slot, datagram.payload(frame), shared))
    }

    /// Runs the timers of one call that is due. False if none is.
    #[inline]
    pub(super) fn expire_next<P: Port>(&mut self, shared: &mut Shared<P>) -> bool {
        let Some(slot) = self.deadlines.due(shared.net.now) else { return false };
        let deadline = whole(&mut self.slots, &mut self.flows, slot).map_or(Time::NEVER, |call| {
            call.expire(shared);
            call.scheduled = call.deadline();
            call.scheduled
        });
        self.deadlines.set(slot, deadline);
        true
    }
}

/// A call with all its state in place. If it has lent its flow, that leaves the cache.
#[inline]
fn whole<'a>(
    slots: &'a mut [Option<Box<Call>>],
    flows: &mut Flows,
    slot: u32,
) -> Option<&'a mut Call> {
    let call = slots.get_mut(slot as usize)?.as_deref_mut()?;
    if let Some(flow) = flows.remove(slot) {
        call.restore_flow(flow);
    }
    Some(call)
}

fn keys(sources: &Option<Sources>) -> impl Iterator<Item = u32> {
    sources
        .iter()
        .flat_map(|sources| sources.distinct_hosts().map(|host| index::hash(host, sources.port)))
}
