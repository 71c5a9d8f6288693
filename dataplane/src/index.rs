//! A hash index of fixed size.
//!
//! A general hash map leaves tombstones and now and then rehashes everything, which would stall a
//! worker. This one closes each gap as it is made.

use crate::prefetch::prefetch_lines;
use std::net::Ipv6Addr;

/// Hashes an address and a port. Never 0, which marks a free bucket.
#[inline]
pub(crate) fn hash(address: Ipv6Addr, port: u16) -> u32 {
    let fold = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        product as u64 ^ (product >> 64) as u64
    };
    let bits = address.to_bits();
    let mixed = fold((bits >> 64) as u64 ^ 0x243f_6a88_85a3_08d3, 0x9e37_79b9_7f4a_7c15);
    (fold(mixed ^ bits as u64 ^ u64::from(port) << 48, 0xd6e8_feb8_6659_fd93) >> 32) as u32 | 1
}

/// Maps hashes to small values, by linear probing. The caller compares the keys, which it holds.
pub(crate) struct Index<V> {
    buckets: Box<[(u32, V)]>,
    len: usize,
}

impl<V: Copy + Default + PartialEq> Index<V> {
    /// An empty index with room for `entries`.
    pub(crate) fn new(entries: usize) -> Self {
        Self { buckets: vec![(0, V::default()); entries + entries / 8 + 1].into(), len: 0 }
    }

    /// The values stored under `hash`.
    #[inline]
    pub(crate) fn get(&self, hash: u32) -> impl Iterator<Item = V> {
        self.run(hash)
            .map(|at| self.buckets[at])
            .filter(move |bucket| bucket.0 == hash)
            .map(|bucket| bucket.1)
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u32) {
        prefetch_lines::<1>(&self.buckets[self.home(hash)]);
    }

    /// Adds an entry, unless the index is full. One bucket always stays free, to end each search.
    pub(crate) fn insert(&mut self, hash: u32, value: V) {
        if self.len + 1 < self.buckets.len() {
            let free = self.run(hash).last().map_or(self.home(hash), |last| self.after(last));
            self.buckets[free] = (hash, value);
            self.len += 1;
        }
    }

    pub(crate) fn remove(&mut self, hash: u32, value: V) {
        let Some(mut gap) = self.run(hash).find(|&at| self.buckets[at] == (hash, value)) else {
            return;
        };
        let size = self.buckets.len();
        let mut at = self.after(gap);
        while self.buckets[at].0 != 0 {
            let behind = |from: usize| (at + size - from) % size;
            if behind(self.home(self.buckets[at].0)) >= behind(gap) {
                self.buckets[gap] = self.buckets[at];
                gap = at;
            }
            at = self.after(at);
        }
        self.buckets[gap].0 = 0;
        self.len -= 1;
    }

    /// The occupied buckets from the home of `hash` on.
    #[inline]
    fn run(&self, hash: u32) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(self.home(hash)), |&at| Some(self.after(at)))
            .take_while(|&at| self.buckets[at].0 != 0)
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_exactly_what_is_in_it_through_churn_at_full_load() {
        let mut rng = fastrand::Rng::with_seed(8);
        let (mut index, mut present) = (Index::<usize>::new(50), [false; 50]);
        // Pairs of keys collide.
        let hash_of = |key: usize| hash(Ipv6Addr::from_bits(key as u128 / 2), 9);
        for _ in 0..5000 {
            let key = rng.usize(..50);
            match present[key] {
                false => index.insert(hash_of(key), key),
                true if rng.u8(..4) == 0 => index.remove(hash_of(key), key),
                true => continue,
            }
            present[key] ^= true;
            for (key, &present) in present.iter().enumerate() {
                assert_eq!(
                    index.get(hash_of(key)).filter(|&found| found == key).count(),
                    present.into()
                );
            }
        }
    }
}
