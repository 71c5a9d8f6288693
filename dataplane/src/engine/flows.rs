//! The flow cache: the flows that calls have lent, side by side, with a small index of their own.

use crate::call::Flow;
use crate::index::{self, Index};
use crate::net::FlowKey;
use crate::prefetch::prefetch_lines;

pub(super) struct Flows {
    /// Each call's flow, by its slot.
    flows: Box<[Option<Flow>]>,
    /// Which slots have a flow. Asking here costs a call that has none no cache miss.
    is_cached: Box<[bool]>,
    index: Index<u32>,
}

/// The hash under which a flow is found, which is also that of its leg.
#[inline(always)]
pub(super) fn hash(key: &FlowKey) -> u32 {
    index::hash(key.host, key.local_port & !1)
}

impl Flows {
    pub(super) fn new(calls: usize) -> Self {
        Self {
            flows: std::iter::repeat_with(|| None).take(calls).collect(),
            is_cached: vec![false; calls].into(),
            // Most searches then end at their first bucket.
            index: Index::new(3 * calls),
        }
    }

    /// Keeps the flow of a call that has none here.
    pub(super) fn insert(&mut self, slot: u32, flow: Flow) {
        self.index.insert(hash(&flow.key), slot);
        (self.flows[slot as usize], self.is_cached[slot as usize]) = (Some(flow), true);
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32) -> Option<Flow> {
        self.get(slot)?;
        self.is_cached[slot as usize] = false;
        let flow = self.flows[slot as usize].take()?;
        self.index.remove(hash(&flow.key), slot);
        Some(flow)
    }

    #[inline(always)]
    pub(super) fn get(&mut self, slot: u32) -> Option<&mut Flow> {
        let is_cached = *self.is_cached.get(slot as usize)?;
        self.flows.get_mut(slot as usize).filter(|_| is_cached)?.as_mut()
    }

    /// The slot whose flow most likely has a key with this hash.
    #[inline(always)]
    pub(super) fn find(&self, hash: u32) -> Option<u32> {
        self.index.get(hash).next()
    }

    #[inline(always)]
    pub(super) fn prefetch_index(&self, hash: u32) {
        self.index.prefetch(hash);
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, slot: u32) {
        self.flows.get(slot as usize).into_iter().for_each(prefetch_lines::<2>);
    }
}
