//! The media nodes: what each can hold, and what is on each of its workers.

use crate::media::NodeId;
use crate::refusal::Refusal;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, PortAllocator, PortPlan, Tier};
use talkplane_dataplane::{Loads, Settings};

/// One worker of one media node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Worker {
    pub node: NodeId,
    pub index: usize,
}

/// What a media node offers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capacity {
    /// The node's name, which only a cluster's nodes have.
    pub name: Option<String>,
    pub addresses: Vec<IpNet>,
    /// The addresses at which clients reach it through a NAT.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub public_addresses: Vec<IpAddr>,
    /// The NICs that its later workers have, in their order. Those have the same IP versions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub further_nics: Vec<NicAddresses>,
    pub ports: PortPlan,
    /// The most calls on each worker.
    pub calls: usize,
    /// The most legs on each worker.
    pub legs: usize,
}

/// The addresses of one of a node's further NICs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NicAddresses {
    first_worker: usize,
    addresses: Vec<IpNet>,
    public_addresses: Vec<IpAddr>,
}

impl NicAddresses {
    /// Those of each further NIC of a data plane with these settings.
    pub fn of(media: &Settings) -> Vec<Self> {
        let of = |nic: &talkplane_dataplane::Nic| Self {
            first_worker: nic.workers.start,
            addresses: nic.addresses.clone(),
            public_addresses: nic.public_addresses.clone(),
        };
        media.further_nics.iter().map(of).collect()
    }
}

impl Capacity {
    /// What a data plane with these settings offers.
    pub fn of(name: Option<String>, media: &Settings) -> Self {
        let Settings { ports, max_calls: calls, max_legs: legs, .. } = *media;
        let (addresses, public_addresses) =
            (media.addresses.clone(), media.public_addresses.clone());
        let further_nics = NicAddresses::of(media);
        Self { name, addresses, public_addresses, further_nics, ports, calls, legs }
    }

    /// What SDP says of a worker, in the same IP version as `like`.
    pub fn public_address(&self, worker: usize, like: IpAddr) -> Option<IpAddr> {
        let public = self.nic_of(worker).1.iter().find(|own| own.is_ipv4() == like.is_ipv4());
        self.address(worker, like).map(|own| *public.unwrap_or(&own))
    }

    /// A worker's address of the same IP version as `like`.
    pub fn address(&self, worker: usize, like: IpAddr) -> Option<IpAddr> {
        self.nic_of(worker).0.iter().map(IpNet::addr).find(|own| own.is_ipv4() == like.is_ipv4())
    }

    /// The addresses of all its NICs, with their prefixes.
    pub fn links(&self) -> impl Iterator<Item = &IpNet> {
        self.addresses.iter().chain(self.further_nics.iter().flat_map(|nic| &nic.addresses))
    }

    /// Whether an address is one of its own, on either side of a NAT.
    pub fn has_address(&self, host: IpAddr) -> bool {
        let further = self.further_nics.iter().flat_map(|nic| &nic.public_addresses);
        self.links().any(|own| own.addr() == host)
            || self.public_addresses.iter().chain(further).any(|&own| own == host)
    }

    /// The own and the public addresses of a worker's NIC.
    fn nic_of(&self, worker: usize) -> (&[IpNet], &[IpAddr]) {
        match self.further_nics.iter().rfind(|nic| nic.first_worker <= worker) {
            Some(nic) => (&nic.addresses, &nic.public_addresses),
            None => (&self.addresses, &self.public_addresses),
        }
    }
}

/// A call's place in the order of pre-emption. The least important sorts first, and of equals the youngest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(super) priority: Tier,
    /// `None` for a call that has ended, and still has seats.
    importance: Option<u8>,
    age: Reverse<CallId>,
}

impl Rank {
    pub(crate) fn new(call: CallId, priority: Tier, importance: u8) -> Self {
        Self { priority, importance: Some(importance), age: Reverse(call) }
    }

    /// The place of a call that has ended, which is before every running one.
    pub(crate) fn ended(call: CallId) -> Self {
        Self { priority: Tier::Normal, importance: None, age: Reverse(call) }
    }

    pub(super) fn has_ended(self) -> bool {
        self.importance.is_none()
    }

    pub(super) fn call(self) -> CallId {
        self.age.0
    }
}

/// A pair of ports that is claimed for the hosts that one leg sends from. It takes up one of a worker's legs.
#[derive(Clone, Debug)]
pub(crate) struct PortClaim {
    pub(crate) worker: Worker,
    pub(crate) port: u16,
    pub(crate) hosts: Box<[IpAddr]>,
}

/// What is on one worker.
#[derive(Clone, Default)]
struct Load {
    /// The calls whose floor it has.
    roots: BTreeSet<Rank>,
    /// How many of those have ended. The worker is rid of them, and their seats are being freed.
    ended: usize,
    /// The further calls that branches and idle pre-established sessions take up.
    others: usize,
    legs: usize,
}

impl Load {
    fn calls(&self) -> usize {
        self.roots.len() + self.others
    }
}

struct Node {
    capacity: Capacity,
    ports: PortAllocator,
    workers: Vec<Load>,
    /// The load that its workers and mixers last reported.
    measured: Loads,
    /// Whether new calls may be put on it.
    is_open: bool,
}

/// Every media node. A node stays for as long as anything is on it.
#[derive(Default)]
pub(super) struct Nodes(BTreeMap<NodeId, Node>);

impl Nodes {
    /// Adds a node, which takes no calls until it is opened. One that is known already stays as it is.
    pub(super) fn add(&mut self, id: NodeId, capacity: Capacity) {
        self.0.entry(id).or_insert_with(|| Node {
            ports: PortAllocator::new(capacity.ports),
            workers: vec![Load::default(); capacity.ports.workers()],
            capacity,
            measured: Loads::default(),
            is_open: false,
        });
    }

    pub(super) fn remove(&mut self, id: NodeId) -> bool {
        self.0.remove(&id).is_some()
    }

    pub(super) fn set_open(&mut self, id: NodeId, is_open: bool) {
        self.0.entry(id).and_modify(|node| node.is_open = is_open);
    }

    pub(super) fn set_measured(&mut self, id: NodeId, loads: Loads) {
        self.0.entry(id).and_modify(|node| node.measured = loads);
    }

    pub(super) fn measured(&self, id: NodeId) -> &Loads {
        &self.0[&id].measured
    }

    pub(super) fn is_open(&self, id: NodeId) -> bool {
        self.0.get(&id).is_some_and(|node| node.is_open)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (NodeId, &Capacity)> {
        self.0.iter().map(|(id, node)| (*id, &node.capacity))
    }

    pub(super) fn get(&self, id: NodeId) -> Option<&Capacity> {
        self.0.get(&id).map(|node| &node.capacity)
    }

    pub(super) fn contains(&self, worker: Worker) -> bool {
        self.0.get(&worker.node).is_some_and(|node| worker.index < node.workers.len())
    }

    pub(super) fn capacity(&self, worker: Worker) -> &Capacity {
        &self.0[&worker.node].capacity
    }

    pub(super) fn ports(&self, worker: Worker) -> &PortAllocator {
        &self.0[&worker.node].ports
    }

    /// The workers that take new calls.
    pub(super) fn open_workers(&self) -> impl Iterator<Item = Worker> {
        let open = self.0.iter().filter(|(_, node)| node.is_open);
        open.flat_map(|(&node, own)| {
            (0..own.workers.len()).map(move |index| Worker { node, index })
        })
    }

    /// How many running calls a worker has, and how many legs.
    pub(super) fn worker_load(&self, worker: Worker) -> (usize, usize) {
        let load = self.load(worker);
        (load.calls() - load.ended, load.legs)
    }

    /// How many calls a node has, and how many legs.
    pub(super) fn node_load(&self, id: NodeId) -> (usize, usize) {
        let loads = self.0.get(&id).into_iter().flat_map(|node| &node.workers);
        loads.fold((0, 0), |(calls, legs), load| (calls + load.calls(), legs + load.legs))
    }

    /// How full a worker is, on a scale that is the same for all.
    pub(super) fn fullness(&self, worker: Worker) -> u64 {
        ((self.load(worker).legs as u64) << 32) / self.capacity(worker).legs.max(1) as u64
    }

    pub(super) fn claimed_ports(&self) -> usize {
        self.0.values().map(|node| node.ports.len()).sum()
    }

    /// The calls whose floor is on a worker, the least important first.
    pub(super) fn roots(&self, worker: Worker) -> impl Iterator<Item = Rank> {
        self.load(worker).roots.iter().copied()
    }

    /// The calls whose floor is on a node, the most important first.
    pub(super) fn roots_on(&self, node: NodeId) -> Vec<CallId> {
        let loads = self.0.get(&node).into_iter().flat_map(|node| &node.workers);
        let ranks: BTreeSet<_> = loads.flat_map(|load| &load.roots).collect();
        ranks.into_iter().rev().map(|rank| rank.call()).collect()
    }

    pub(super) fn add_root(&mut self, worker: Worker, rank: Rank) {
        let load = self.load_mut(worker);
        load.ended += usize::from(load.roots.insert(rank) && rank.has_ended());
    }

    pub(super) fn remove_root(&mut self, worker: Worker, rank: Rank) {
        let load = self.load_mut(worker);
        load.ended -= usize::from(load.roots.remove(&rank) && rank.has_ended());
    }

    /// Counts a call of the data plane's that has no floor of its own.
    pub(super) fn add_other(&mut self, worker: Worker) {
        self.load_mut(worker).others += 1;
    }

    pub(super) fn remove_other(&mut self, worker: Worker) {
        self.load_mut(worker).others -= 1;
    }

    /// Claims a port. Legs with the same `affinity` share it where they can.
    pub(super) fn claim_any(
        &mut self,
        worker: Worker,
        affinity: u64,
        hosts: &[IpAddr],
    ) -> Result<PortClaim, Refusal> {
        let port = self.node(worker).ports.allocate(worker.index, affinity, hosts);
        let port = port.ok_or(Refusal::NoPort)?;
        self.load_mut(worker).legs += 1;
        Ok(PortClaim { worker, port, hosts: hosts.into() })
    }

    /// Claims the very port that a stored leg has. False if another has it, or its worker no longer does.
    pub(super) fn claim(&mut self, claim: &PortClaim) -> bool {
        let PortClaim { worker, port, hosts } = claim;
        let is_its_own = self.contains(*worker)
            && port.is_multiple_of(2)
            && self.capacity(*worker).ports.owner(*port) == Some(worker.index);
        let is_free = is_its_own && self.node(*worker).ports.claim(*port, hosts);
        if is_free {
            self.load_mut(*worker).legs += 1;
        }
        is_free
    }

    pub(super) fn release(&mut self, claim: &PortClaim) {
        self.node(claim.worker).ports.release(claim.port, &claim.hosts);
        self.load_mut(claim.worker).legs -= 1;
    }

    /// Changes a claim's hosts, and its port only if it must.
    pub(super) fn reclaim(
        &mut self,
        claim: &mut PortClaim,
        hosts: &[IpAddr],
    ) -> Result<(), Refusal> {
        let ports = &mut self.node(claim.worker).ports;
        ports.release(claim.port, &claim.hosts);
        let kept = ports.claim(claim.port, hosts).then_some(claim.port);
        let Some(port) = kept.or_else(|| ports.allocate(claim.worker.index, 0, hosts)) else {
            ports.claim(claim.port, &claim.hosts);
            return Err(Refusal::NoPort);
        };
        (claim.port, claim.hosts) = (port, hosts.into());
        Ok(())
    }

    fn node(&mut self, worker: Worker) -> &mut Node {
        self.0.get_mut(&worker.node).expect("a node is removed only when nothing is on it")
    }

    fn load(&self, worker: Worker) -> &Load {
        &self.0[&worker.node].workers[worker.index]
    }

    fn load_mut(&mut self, worker: Worker) -> &mut Load {
        &mut self.node(worker).workers[worker.index]
    }
}
