//! Timers, of which each key has at most one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// A set of timers, found by key and by when they are due.
pub struct Deadlines<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Copy + Ord> Deadlines<K> {
    /// Starts, restarts or, with `None`, stops a timer.
    pub fn set(&mut self, key: K, deadline: impl Into<Option<Instant>>) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
        if let Some(deadline) = deadline.into() {
            self.by_key.insert(key, deadline);
            self.by_time.insert((deadline, key));
        }
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub fn get(&self, key: K) -> Option<Instant> {
        self.by_key.get(&key).copied()
    }

    /// Stops the earliest timer that is due, and returns its key.
    pub fn next_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set(key, None);
        Some(key)
    }
}
