//! What the media nodes can hold, and who makes room when an emergency finds them full.

use super::{Call, Effect, Refusal, ReleaseCause, System};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;
use talkplane_dataplane::Settings;
use talkplane_dataplane::table::{CallId, PortAllocator, PortPlan, Tier};

/// One run of a data plane. One that restarts is another node, since it has forgotten its keys' counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    /// A single server's.
    pub const OWN: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Worker {
    pub node: NodeId,
    pub index: usize,
}

/// What a media node offers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capacity {
    /// Only a cluster's nodes have one.
    pub name: Option<String>,
    pub addresses: Vec<IpNet>,
    pub ports: PortPlan,
    /// On each worker.
    pub calls: usize,
    pub legs: usize,
}

impl Capacity {
    pub fn of(name: Option<String>, media: &Settings) -> Self {
        let Settings { ports, max_calls: calls, max_legs: legs, .. } = *media;
        Self { name, addresses: media.addresses.clone(), ports, calls, legs }
    }

    pub fn address(&self, like: IpAddr) -> Option<IpAddr> {
        self.addresses.iter().map(IpNet::addr).find(|own| own.is_ipv4() == like.is_ipv4())
    }
}

/// The least important call sorts first, and of equals the youngest.
type Rank = (Tier, u8, Reverse<CallId>);

#[derive(Clone, Default)]
struct Load {
    calls: BTreeSet<Rank>,
    /// The further calls that branches and idle pre-established sessions take up.
    others: usize,
    legs: usize,
}

struct Node {
    capacity: Capacity,
    ports: PortAllocator,
    workers: Vec<Load>,
    /// New calls may be put on it.
    is_open: bool,
}

pub(super) struct Room {
    /// A node stays for as long as anything is on it.
    nodes: BTreeMap<NodeId, Node>,
    /// In a cluster, how many of one call's legs a worker takes before the call is spread.
    pub(super) spread: Option<usize>,
    /// A floor's node and one that it has failed to reach, with when that is forgotten.
    pub(super) cuts: BTreeMap<[NodeId; 2], Instant>,
}

fn rank(id: CallId, call: &Call) -> Rank {
    (call.tier, call.importance, Reverse(id))
}

impl Room {
    pub(super) fn new(spread: Option<usize>) -> Self {
        Self { nodes: BTreeMap::new(), spread, cuts: BTreeMap::new() }
    }

    fn node(&mut self, worker: Worker) -> &mut Node {
        self.nodes.get_mut(&worker.node).expect("a node is removed only when nothing is on it")
    }

    fn load(&self, worker: Worker) -> &Load {
        &self.nodes[&worker.node].workers[worker.index]
    }

    fn load_mut(&mut self, worker: Worker) -> &mut Load {
        &mut self.node(worker).workers[worker.index]
    }

    pub(super) fn capacity(&self, worker: Worker) -> &Capacity {
        &self.nodes[&worker.node].capacity
    }

    pub(super) fn contains(&self, worker: Worker) -> bool {
        self.nodes.get(&worker.node).is_some_and(|node| worker.index < node.workers.len())
    }

    pub(super) fn is_open(&self, worker: Worker) -> bool {
        self.nodes[&worker.node].is_open
    }

    /// Those that take new calls.
    pub(super) fn workers(&self) -> impl Iterator<Item = Worker> + Clone {
        let open = self.nodes.iter().filter(|(_, node)| node.is_open);
        open.flat_map(|(&node, own)| {
            (0..own.workers.len()).map(move |index| Worker { node, index })
        })
    }

    /// How full a worker is, on a scale that is the same for all.
    pub(super) fn fullness(&self, worker: Worker) -> u64 {
        ((self.load(worker).legs as u64) << 32) / self.capacity(worker).legs.max(1) as u64
    }

    pub(super) fn claimed_ports(&self) -> usize {
        self.nodes.values().map(|node| node.ports.len()).sum()
    }

    pub(super) fn add_call(&mut self, id: CallId, call: &Call) {
        self.load_mut(call.worker).calls.insert(rank(id, call));
    }

    pub(super) fn remove_call(&mut self, id: CallId, call: &Call) {
        self.load_mut(call.worker).calls.remove(&rank(id, call));
    }

    /// The calls whose floor is on a node, the most important first.
    pub(super) fn calls_on(&self, node: NodeId) -> Vec<CallId> {
        let loads = self.nodes.get(&node).into_iter().flat_map(|node| &node.workers);
        let ranks: BTreeSet<_> = loads.flat_map(|load| &load.calls).collect();
        ranks.into_iter().rev().map(|(.., Reverse(id))| *id).collect()
    }

    pub(super) fn has_call_room(&self, worker: Worker) -> bool {
        let load = self.load(worker);
        load.calls.len() + load.others < self.capacity(worker).calls
    }

    pub(super) fn take_call(&mut self, worker: Worker) {
        self.load_mut(worker).others += 1;
    }

    pub(super) fn free_call(&mut self, worker: Worker) {
        self.load_mut(worker).others -= 1;
    }

    /// A few seats are kept for trunks, or a call on a full worker could reach no branch or partner.
    pub(super) fn leg_room(&self, worker: Worker) -> usize {
        let most = self.capacity(worker).legs;
        let kept = self.spread.map_or(0, |_| (most / 16).clamp(1, 1024));
        most.saturating_sub(kept + self.load(worker).legs)
    }

    /// Claims a seat and a port. Legs with the same `affinity` share the port where they can.
    pub(super) fn take_leg(
        &mut self,
        worker: Worker,
        affinity: u64,
        hosts: &[IpAddr],
    ) -> Result<u16, Refusal> {
        if self.leg_room(worker) == 0 {
            Err(Refusal::NoCapacity)
        } else {
            self.take_seat(worker, affinity, hosts)
        }
    }

    /// The same, from the seats that are kept too.
    pub(super) fn take_seat(
        &mut self,
        worker: Worker,
        affinity: u64,
        hosts: &[IpAddr],
    ) -> Result<u16, Refusal> {
        if self.load(worker).legs >= self.capacity(worker).legs {
            return Err(Refusal::NoCapacity);
        }
        let port = self
            .node(worker)
            .ports
            .allocate(worker.index, affinity, hosts)
            .ok_or(Refusal::NoPort)?;
        self.load_mut(worker).legs += 1;
        Ok(port)
    }

    /// Claims the very port that a stored leg has. False if another has it.
    pub(super) fn retake_seat(&mut self, worker: Worker, port: u16, hosts: &[IpAddr]) -> bool {
        let is_free = self.contains(worker) && self.node(worker).ports.claim(port, hosts);
        is_free.then(|| self.load_mut(worker).legs += 1).is_some()
    }

    pub(super) fn free_leg(&mut self, worker: Worker, port: u16, hosts: &[IpAddr]) {
        self.node(worker).ports.release(port, hosts);
        self.load_mut(worker).legs -= 1;
    }

    /// Claims a port for other hosts: the same one if it can.
    pub(super) fn reclaim(
        &mut self,
        worker: Worker,
        port: u16,
        old: &[IpAddr],
        new: &[IpAddr],
    ) -> Result<u16, Refusal> {
        let ports = &mut self.node(worker).ports;
        ports.release(port, old);
        let kept = ports.claim(port, new).then_some(port);
        kept.or_else(|| ports.allocate(worker.index, 0, new)).ok_or_else(|| {
            ports.claim(port, old);
            Refusal::NoPort
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.claimed_ports() == 0 && self.nodes.values().all(|node| node.burden() == (0, 0))
    }

    /// The first call that a worker would give up for an emergency.
    fn victim(&self, worker: Worker, spared: Option<CallId>) -> Option<Rank> {
        let calls = self.load(worker).calls.iter().take_while(|(tier, ..)| *tier < Tier::Emergency);
        calls.copied().find(|(.., Reverse(id))| Some(*id) != spared)
    }
}

impl Node {
    fn burden(&self) -> (usize, usize) {
        self.workers.iter().fold((0, 0), |(calls, legs), load| {
            (calls + load.calls.len() + load.others, legs + load.legs)
        })
    }
}

impl System {
    /// A node that is known already stays as it is. A new one takes no calls until it is opened.
    pub fn add_node(&mut self, id: NodeId, capacity: Capacity) {
        self.room.nodes.entry(id).or_insert_with(|| Node {
            ports: PortAllocator::new(capacity.ports),
            workers: vec![Load::default(); capacity.ports.workers()],
            capacity,
            is_open: false,
        });
        self.effect(Effect::NodeChanged(id));
    }

    pub fn open_node(&mut self, id: NodeId, is_open: bool) {
        self.room.nodes.entry(id).and_modify(|node| node.is_open = is_open);
    }

    /// False while anything is on it.
    pub fn remove_node(&mut self, id: NodeId) -> bool {
        let is_empty = self.burden(id) == (0, 0);
        if is_empty && self.room.nodes.remove(&id).is_some() {
            self.effect(Effect::NodeChanged(id));
        }
        is_empty
    }

    /// How many calls a node has, and how many legs.
    pub fn burden(&self, id: NodeId) -> (usize, usize) {
        self.room.nodes.get(&id).map_or((0, 0), Node::burden)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Capacity)> {
        self.room.nodes.iter().map(|(id, node)| (*id, &node.capacity))
    }

    pub fn node(&self, id: NodeId) -> Option<&Capacity> {
        self.room.nodes.get(&id).map(|node| &node.capacity)
    }

    pub fn is_clustered(&self) -> bool {
        self.room.spread.is_some()
    }

    /// The `preferred` worker if it has room, or else the least loaded that has.
    pub(super) fn choose_worker(
        &mut self,
        preferred: Option<Worker>,
        tier: Tier,
    ) -> Result<Worker, Refusal> {
        let room = &self.room;
        let free = room.workers().filter(|&worker| {
            room.has_call_room(worker) && (room.leg_room(worker) > 0 || preferred == Some(worker))
        });
        if let Some(worker) =
            free.min_by_key(|&worker| (preferred != Some(worker), room.fullness(worker)))
        {
            return Ok(worker);
        }
        let victims =
            room.workers().filter_map(|worker| Some((room.victim(worker, None)?, worker)));
        let ((.., Reverse(victim)), worker) =
            victims.min().filter(|_| tier == Tier::Emergency).ok_or(Refusal::NoCapacity)?;
        self.end_call(victim, ReleaseCause::Preempted);
        Ok(worker)
    }

    pub(super) fn make_room_for_leg(&mut self, call: CallId, worker: Worker, tier: Tier) {
        while tier == Tier::Emergency
            && self.room.leg_room(worker) == 0
            && let Some((.., Reverse(victim))) = self.room.victim(worker, Some(call))
        {
            self.end_call(victim, ReleaseCause::Preempted);
        }
    }
}
