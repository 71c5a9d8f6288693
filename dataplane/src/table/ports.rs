//! Local media ports: which worker owns each, and which leg gets which.

use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

/// A port range cut into pairs, which are dealt to the workers in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortPlan {
    first: u16,
    pairs: u16,
    workers: u16,
}

impl PortPlan {
    /// A plan for a range. `None` unless the range holds an even port and its successor for each
    /// worker.
    pub fn new(range: RangeInclusive<u16>, workers: usize) -> Option<Self> {
        let first = range.start().max(&1).checked_next_multiple_of(2)?;
        let pairs = range.end().checked_sub(first)?.div_ceil(2);
        let workers = u16::try_from(workers).ok()?;
        (1..=pairs).contains(&workers).then_some(Self { first, pairs, workers })
    }

    /// How many workers share the range.
    pub fn workers(&self) -> usize {
        self.workers.into()
    }

    /// The worker that owns a port, if it is a media port.
    #[inline]
    pub fn owner(&self, port: u16) -> Option<usize> {
        let pair = port.checked_sub(self.first)? / 2;
        (pair < self.pairs).then(|| (pair % self.workers).into())
    }

    /// The even port of each of a worker's pairs.
    pub fn pairs_of(&self, worker: usize) -> impl ExactSizeIterator<Item = u16> + Clone + use<> {
        let first = self.first;
        (worker as u16..self.pairs).step_by(self.workers.into()).map(move |pair| first + 2 * pair)
    }
}

/// Keeps (local port, remote host) unique, since that is how a packet finds its leg.
#[derive(Debug)]
pub struct PortAllocator {
    plan: PortPlan,
    claims: HashSet<(u16, IpAddr)>,
    /// Where to go on searching for a host that has several legs, so that its nth costs no more.
    crowded: HashMap<IpAddr, Crowd>,
}

#[derive(Debug, Default)]
struct Crowd {
    claims: usize,
    next: usize,
}

impl PortAllocator {
    /// Starts with every port free.
    pub fn new(plan: PortPlan) -> Self {
        Self { plan, claims: HashSet::new(), crowded: HashMap::new() }
    }

    /// Claims a pair of `worker`'s for a leg that sends from `hosts`.
    ///
    /// Legs with the same `affinity` share a port where they can, so one system call serves them.
    pub fn allocate(&mut self, worker: usize, affinity: u64, hosts: &[IpAddr]) -> Option<u16> {
        let is_free = |port| hosts.iter().all(|&host| !self.is_claimed(port, host));
        let mut candidates = self.search(worker, affinity, hosts).enumerate();
        let (attempt, (index, port)) = candidates.find(|(_, (_, port))| is_free(*port))?;
        self.claim(port, hosts);
        for host in hosts.iter().filter(|_| attempt > 0) {
            self.crowded.entry(*host).and_modify(|crowd| crowd.next = index + 1);
        }
        Some(port)
    }

    /// Every pair of `worker`'s, in an order in which one that is free for `hosts` comes early.
    #[doc(hidden)]
    pub fn candidates(&self, worker: usize, hosts: &[IpAddr]) -> impl Iterator<Item = u16> + use<> {
        self.search(worker, 0, hosts).map(|(_, port)| port)
    }

    /// Whether a pair is claimed for a host.
    #[doc(hidden)]
    pub fn is_claimed(&self, port: u16, host: IpAddr) -> bool {
        self.claims.contains(&(port, host))
    }

    /// The pair that `affinity` prefers and then all of them, each with its place among the worker's.
    fn search(
        &self,
        worker: usize,
        affinity: u64,
        hosts: &[IpAddr],
    ) -> impl Iterator<Item = (usize, u16)> + use<> {
        let pairs = self.plan.pairs_of(worker);
        let count = pairs.len();
        let preferred = affinity.checked_rem(count as u64).map(|index| index as usize);
        let crowd =
            hosts.iter().filter_map(|host| self.crowded.get(host)).max_by_key(|crowd| crowd.claims);
        let resume = crowd.map(|crowd| crowd.next).or(preferred).unwrap_or(0);
        let all = (resume..resume + count).map(move |index| index % count);
        let indexes = preferred.into_iter().chain(all);
        indexes.filter_map(move |index| Some((index, pairs.clone().nth(index)?)))
    }

    /// Claims one pair for all of `hosts`, or for none.
    pub fn claim(&mut self, port: u16, hosts: &[IpAddr]) -> bool {
        if hosts.iter().any(|&host| self.claims.contains(&(port, host))) {
            return false;
        }
        for &host in hosts {
            if self.claims.insert((port, host)) {
                self.crowded.entry(host).or_default().claims += 1;
            }
        }
        true
    }

    /// Gives up a claim.
    pub fn release(&mut self, port: u16, hosts: &[IpAddr]) {
        for host in hosts {
            if self.claims.remove(&(port, *host))
                && let Some(crowd) = self.crowded.get_mut(host)
            {
                crowd.claims -= 1;
                if crowd.claims == 0 {
                    self.crowded.remove(host);
                }
            }
        }
    }

    /// Whether nothing is claimed.
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    /// How many pairs of a port and a host are claimed.
    pub fn len(&self) -> usize {
        self.claims.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(last: u8) -> IpAddr {
        [192, 0, 2, last].into()
    }

    #[test]
    fn pairs_start_even_and_alternate_between_workers() {
        let plan = PortPlan::new(101..=108, 2).unwrap();
        assert!(plan.pairs_of(0).eq([102, 106]) && plan.pairs_of(1).eq([104]));
        let owners: Vec<_> = (101..=108).map(|port| plan.owner(port)).collect();
        assert_eq!(owners, [None, Some(0), Some(0), Some(1), Some(1), Some(0), Some(0), None]);
        assert_eq!(PortPlan::new(100..=102, 2), None);
        assert!(PortPlan::new(65534..=65535, 1).is_some());
    }

    #[test]
    fn hosts_share_a_port_but_one_host_never_has_it_twice() {
        let mut ports = PortAllocator::new(PortPlan::new(100..=105, 1).unwrap());
        assert!((1..=200).all(|last| ports.allocate(0, 7, &[host(last), host(last)]) == Some(102)));
        let more: Vec<_> = (0..3).map(|_| ports.allocate(0, 7, &[host(1)])).collect();
        assert_eq!(more, [Some(100), Some(104), None]);
        assert_eq!(ports.allocate(0, 7, &[host(201), host(1)]), None);
        ports.release(104, &[host(1)]);
        assert_eq!(ports.allocate(0, 7, &[host(201), host(1)]), Some(104));
    }
}
