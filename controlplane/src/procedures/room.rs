//! What the data plane can hold, and who makes room when an emergency finds it full.

use super::{Call, Ending, Refusal, System};
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, PortAllocator, PortPlan, Tier};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub(crate) ports: PortPlan,
    /// On each worker.
    pub(crate) calls: usize,
    pub(crate) legs: usize,
}

/// The least important call sorts first, and of equals the youngest.
type Rank = (Tier, u8, Reverse<CallId>);

#[derive(Clone, Default)]
struct Load {
    calls: BTreeSet<Rank>,
    /// Whether one more call is taken up by idle pre-established sessions.
    parks: bool,
    legs: usize,
}

pub(super) struct Room {
    ports: PortAllocator,
    capacity: Capacity,
    workers: Vec<Load>,
}

fn rank(id: CallId, call: &Call) -> Rank {
    (call.tier, call.importance, Reverse(id))
}

impl Room {
    pub(super) fn new(capacity: Capacity) -> Self {
        Self {
            ports: PortAllocator::new(capacity.ports),
            capacity,
            workers: vec![Load::default(); capacity.ports.workers()],
        }
    }

    pub(super) fn workers(&self) -> usize {
        self.workers.len()
    }

    pub(super) fn claimed_ports(&self) -> usize {
        self.ports.len()
    }

    pub(super) fn add_call(&mut self, id: CallId, call: &Call) {
        self.workers[call.worker].calls.insert(rank(id, call));
    }

    pub(super) fn remove_call(&mut self, id: CallId, call: &Call) {
        self.workers[call.worker].calls.remove(&rank(id, call));
    }

    pub(super) fn has_call_room(&self, worker: usize) -> bool {
        let load = &self.workers[worker];
        load.calls.len() + usize::from(load.parks) < self.capacity.calls
    }

    pub(super) fn set_parks(&mut self, worker: usize, parks: bool) {
        self.workers[worker].parks = parks;
    }

    fn has_leg_room(&self, worker: usize) -> bool {
        self.workers[worker].legs < self.capacity.legs
    }

    /// Claims a seat and a port. Legs with the same `affinity` share the port where they can.
    pub(super) fn take_leg(
        &mut self,
        worker: usize,
        affinity: u64,
        hosts: &[IpAddr],
    ) -> Result<u16, Refusal> {
        if !self.has_leg_room(worker) {
            return Err(Refusal::NoRoom);
        }
        let port = self.ports.allocate(worker, affinity, hosts).ok_or(Refusal::NoPort)?;
        self.workers[worker].legs += 1;
        Ok(port)
    }

    pub(super) fn free_leg(&mut self, worker: usize, port: u16, hosts: &[IpAddr]) {
        self.ports.release(port, hosts);
        self.workers[worker].legs -= 1;
    }

    /// Claims a port for other hosts: the same one if it can.
    pub(super) fn reclaim(
        &mut self,
        worker: usize,
        port: u16,
        old: &[IpAddr],
        new: &[IpAddr],
    ) -> Result<u16, Refusal> {
        self.ports.release(port, old);
        let kept = self.ports.claim(port, new).then_some(port);
        kept.or_else(|| self.ports.allocate(worker, 0, new)).ok_or_else(|| {
            self.ports.claim(port, old);
            Refusal::NoPort
        })
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.ports.is_empty()
            && self
                .workers
                .iter()
                .all(|load| load.calls.is_empty() && load.legs == 0 && !load.parks)
    }

    /// The first call that a worker would give up for an emergency.
    fn victim(&self, worker: usize, spared: Option<CallId>) -> Option<Rank> {
        let calls =
            self.workers[worker].calls.iter().take_while(|(tier, ..)| *tier < Tier::Emergency);
        calls.copied().find(|(.., Reverse(id))| Some(*id) != spared)
    }
}

impl System {
    /// The `preferred` worker if it has room, or else the least loaded that has.
    pub(super) fn choose_worker(
        &mut self,
        preferred: Option<usize>,
        tier: Tier,
    ) -> Result<usize, Refusal> {
        let (room, workers) = (&self.room, 0..self.room.workers());
        let free = workers.clone().filter(|&worker| {
            room.has_call_room(worker) && (room.has_leg_room(worker) || preferred == Some(worker))
        });
        if let Some(worker) =
            free.min_by_key(|&worker| (preferred != Some(worker), room.workers[worker].legs))
        {
            return Ok(worker);
        }
        let victims = workers.filter_map(|worker| Some((room.victim(worker, None)?, worker)));
        let ((.., Reverse(victim)), worker) =
            victims.min().filter(|_| tier == Tier::Emergency).ok_or(Refusal::NoRoom)?;
        self.end_call(victim, Ending::Displaced);
        Ok(worker)
    }

    pub(super) fn make_room_for_leg(&mut self, call: CallId, tier: Tier) {
        let worker = self.calls[&call].worker;
        while tier == Tier::Emergency
            && !self.room.has_leg_room(worker)
            && let Some((.., Reverse(victim))) = self.room.victim(worker, Some(call))
        {
            self.end_call(victim, Ending::Displaced);
        }
    }
}
