//! Server transactions that only have to be known again if their request is repeated.
//!
//! Each call leaves two for 32 s: its acknowledged INVITE, and its BYE. So they are most of what a busy server holds,
//! and are kept in a tenth of the memory, without timers.

use super::server::ServerKey;
use crate::quota::Charge;
use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

/// How many are in one block of the queue. One long queue would have to be moved as it grows.
const BLOCK: usize = 1024;

/// A transaction's key, and the digest of its branch.
pub(super) type Name = (ServerKey, u64);

#[derive(Debug)]
struct Entry {
    name: Name,
    ends: Instant,
    _charge: Option<Charge>,
}

/// The finished transactions. All are kept equally long, so they end in the order in which they came.
#[derive(Debug, Default)]
pub(super) struct Finished {
    names: BTreeSet<Name>,
    blocks: VecDeque<VecDeque<Entry>>,
}

impl Finished {
    pub(super) fn insert(&mut self, name: Name, ends: Instant, charge: Option<Charge>) {
        if !self.names.insert(name) {
            return;
        }
        let entry = Entry { name, ends, _charge: charge };
        match self.blocks.back_mut().filter(|block| block.len() < BLOCK) {
            Some(block) => block.push_back(entry),
            None => self.blocks.push_back([entry].into()),
        }
    }

    pub(super) fn contains(&self, name: Name) -> bool {
        self.names.contains(&name)
    }

    /// Whether there is one of this key, with any branch.
    pub(super) fn has_key(&self, key: ServerKey) -> bool {
        self.names.range((key, 0)..=(key, u64::MAX)).next().is_some()
    }

    pub(super) fn len(&self) -> usize {
        self.names.len()
    }

    /// When the oldest ends.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.blocks.front()?.front().map(|entry| entry.ends)
    }

    /// Forgets the oldest, if it has ended. False if none has.
    pub(super) fn expire_next(&mut self, now: Instant) -> bool {
        let oldest = self.blocks.front_mut();
        let Some(entry) = oldest.and_then(|block| block.pop_front_if(|entry| entry.ends <= now))
        else {
            return false;
        };
        self.names.remove(&entry.name);
        self.blocks.pop_front_if(|block| block.is_empty());
        true
    }
}
