//! Hardware addresses of the next hops that legs use.
//!
//! Only a leg makes an entry, so nothing that arrives from the network can fill the table.

use crate::counters::Reason;
use crate::index::{self, Index};
use crate::schedule::Schedule;
use crate::table::Millis;
use crate::time::Time;
use std::net::{IpAddr, Ipv4Addr};
use talkplane_wire::ethernet::Mac;
use talkplane_wire::ip::widen;

/// How long a resolved entry that nobody uses is kept, for a leg that changes calls.
const LINGER: Millis = Millis(100);
/// The time between requests for one neighbour (RFC 1122 section 2.3.2.1, RFC 4861 section 10).
const BETWEEN_REQUESTS: Millis = Millis(1000);
const REQUESTS_BEFORE_EXPIRY: u8 = 3;

/// The index of an entry in the neighbour table. Listeners hold this in place of the address, so a
/// change reaches them all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct NeighbourId(u16);

impl NeighbourId {
    /// The entry that is never resolved.
    pub(crate) const NO_ROUTE: Self = Self(0);
    /// The entry that is always resolved, for ports that route by themselves.
    pub(crate) const KERNEL: Self = Self(1);
    /// Our own address, at which another worker has a branch of the same call.
    pub(crate) const OWN: Self = Self(2);
    const RESERVED: usize = 3;

    pub(crate) fn why_unknown(self) -> Reason {
        if self == Self::NO_ROUTE { Reason::NoRoute } else { Reason::Unresolved }
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

/// A hardware address if it is known, laid out to be read in one go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hop(u64);

impl Hop {
    const UNKNOWN: Self = Self(u64::MAX);

    fn of(Mac([a, b, c, d, e, f]): Mac) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }

    #[inline(always)]
    pub(crate) fn is_known(self) -> bool {
        self.0 != Self::UNKNOWN.0
    }

    /// A known address as a frame's first little-endian word, whose last two bytes are zero.
    #[inline(always)]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    fn mac(self) -> Mac {
        let [mac @ .., _, _] = self.0.to_le_bytes();
        Mac(mac)
    }
}

#[derive(Clone)]
struct Entry {
    address: IpAddr,
    users: u32,
    unanswered: u8,
}

pub(crate) struct Neighbours {
    /// Each entry's hardware address. They are apart from the entries, since they are all that
    /// fan-out reads.
    macs: Box<[Hop]>,
    entries: Box<[Entry]>,
    free: Vec<NeighbourId>,
    index: Index<NeighbourId>,
    requests: Schedule,
    timeout: Millis,
}

impl Neighbours {
    pub(crate) fn new(hops: usize, timeout: Millis, own: Mac) -> Self {
        // A moving leg briefly holds both ends.
        let size = (hops + 14 + NeighbourId::RESERVED).min(1 << 16);
        let mut macs: Box<[_]> = vec![Hop::UNKNOWN; size].into();
        macs[NeighbourId::KERNEL.index()] = Hop::of(Mac::default());
        macs[NeighbourId::OWN.index()] = Hop::of(own);
        Self {
            macs,
            entries: vec![
                Entry { address: Ipv4Addr::UNSPECIFIED.into(), users: 0, unanswered: 0 };
                size
            ]
            .into(),
            free: (NeighbourId::RESERVED..size).rev().map(|id| NeighbourId(id as u16)).collect(),
            index: Index::new(size),
            requests: Schedule::new(size),
            timeout,
        }
    }

    /// Each entry's hardware address, by [`NeighbourId::index`].
    #[inline]
    pub(crate) fn hops(&self) -> &[Hop] {
        &self.macs
    }

    /// An entry's hardware address, if it is known.
    #[inline]
    pub(crate) fn hop(&self, id: NeighbourId) -> Option<Hop> {
        self.macs.get(id.index()).copied().filter(|hop| hop.is_known())
    }

    pub(crate) fn mac(&self, id: NeighbourId) -> Option<Mac> {
        self.hop(id).map(Hop::mac)
    }

    /// Starts or shares an entry. A full table gives [`NeighbourId::NO_ROUTE`].
    pub(crate) fn acquire(&mut self, address: IpAddr, now: Time) -> NeighbourId {
        if let Some(id) = self.find(address) {
            self.entries[id.index()].users += 1;
            return id;
        }
        let Some(id) = self.free.pop() else { return NeighbourId::NO_ROUTE };
        self.entries[id.index()] = Entry { address, users: 1, unanswered: 0 };
        self.index.insert(hash(address), id);
        self.macs[id.index()] =
            if address.is_multicast() { Hop::of(Mac::of_multicast(address)) } else { Hop::UNKNOWN };
        if !address.is_multicast() {
            self.requests.set(id.0.into(), now);
        }
        id
    }

    /// Gives up a share of an entry, and returns whether that freed it. While there is room, a
    /// resolved one lingers for a leg that changes calls.
    pub(crate) fn release(&mut self, id: NeighbourId, now: Time) -> bool {
        let Some(entry) = self.entries.get_mut(id.index()).filter(|entry| entry.users > 0) else {
            return false;
        };
        entry.users -= 1;
        if entry.users > 0 {
            return false;
        }
        let lingers = !entry.address.is_multicast()
            && self.mac(id).is_some()
            && self.free.len() > self.entries.len() / 2;
        if lingers {
            self.requests.set(id.0.into(), now + LINGER)
        } else {
            self.forget(id)
        }
        !lingers
    }

    fn forget(&mut self, id: NeighbourId) {
        self.index.remove(hash(self.entries[id.index()].address), id);
        self.requests.set(id.0.into(), Time::NEVER);
        self.free.push(id);
    }

    /// Notes what a station says of itself. Returns its entry if that had no address until now.
    pub(crate) fn learn(&mut self, address: IpAddr, mac: Mac, now: Time) -> Option<NeighbourId> {
        let id = self.find(address).filter(|_| !address.is_multicast() && !mac.is_group())?;
        self.entries[id.index()].unanswered = 0;
        self.requests.set(id.0.into(), now + self.timeout);
        let before = std::mem::replace(&mut self.macs[id.index()], Hop::of(mac));
        (!before.is_known()).then_some(id)
    }

    /// A neighbour that is due to be asked for. Its old address serves until it has stayed silent.
    #[inline]
    pub(crate) fn next_to_ask(&mut self, now: Time) -> Option<IpAddr> {
        let slot = self.requests.due(now)?;
        let entry = &mut self.entries[slot as usize];
        if entry.users == 0 {
            self.forget(NeighbourId(slot as _));
            return None;
        } else if entry.unanswered < REQUESTS_BEFORE_EXPIRY {
            entry.unanswered += 1;
        } else {
            self.macs[slot as usize] = Hop::UNKNOWN;
        }
        self.requests.set(slot, now + BETWEEN_REQUESTS);
        Some(entry.address)
    }

    /// Makes every neighbour due, since the link may have come back somewhere else.
    pub(crate) fn ask_again(&mut self, now: Time) {
        for (slot, entry) in self.entries.iter_mut().enumerate() {
            if entry.users > 0 && !entry.address.is_multicast() {
                entry.unanswered = 0;
                self.requests.set(slot as u32, now);
            }
        }
    }

    fn find(&self, address: IpAddr) -> Option<NeighbourId> {
        self.index.get(hash(address)).find(|id| self.entries[id.index()].address == address)
    }
}

fn hash(address: IpAddr) -> u32 {
    index::hash(widen(address), 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hop_that_is_taken_up_again_at_once_needs_no_new_request() {
        let (mut neighbours, address) =
            (Neighbours::new(9, Millis(1000), Mac::default()), [10, 0, 0, 1].into());
        let id = neighbours.acquire(address, Time(0));
        neighbours.learn(address, Mac([2; 6]), Time(0));
        for (wait, mac) in [(99, Some(Mac([2; 6]))), (100, None)] {
            neighbours.release(id, Time(0));
            assert_eq!(neighbours.next_to_ask(Time(0) + Millis(wait)), None);
            let id = neighbours.acquire(address, Time(0));
            assert_eq!(neighbours.mac(id), mac);
        }
    }

    #[test]
    fn a_full_table_refuses_new_hops_until_one_is_released() {
        let mut neighbours = Neighbours::new(2, Millis(1000), Mac::default());
        let ids: Vec<_> =
            (0..17).map(|last| neighbours.acquire([10, 0, 0, last].into(), Time(0))).collect();
        assert_eq!(ids.iter().position(|&id| id == NeighbourId::NO_ROUTE), Some(16));
        assert_eq!(neighbours.acquire([10, 0, 0, 3].into(), Time(0)), ids[3]);
        assert_eq!(
            [ids[16], ids[3], ids[3]].map(|id| neighbours.release(id, Time(0))),
            [false, false, true]
        );
        assert_eq!(neighbours.acquire([10, 0, 0, 99].into(), Time(0)), ids[3]);
    }
}
