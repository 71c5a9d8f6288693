//! A call's multicast bearer, and who listens to it.

use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_dataplane::table::LegId;
use talkplane_directory::Bearer;

/// The bearer that a call's worker has, if any, and the legs whose clients say that it reaches them.
#[derive(Default)]
pub(crate) struct CallBearer {
    bearer: Option<Arc<Bearer>>,
    listeners: BTreeSet<LegId>,
}

impl CallBearer {
    pub(crate) fn get(&self) -> Option<&Arc<Bearer>> {
        self.bearer.as_ref()
    }

    pub(super) fn set(&mut self, bearer: Option<Arc<Bearer>>) {
        self.bearer = bearer;
    }

    /// Whether it carries voice, since enough listen.
    pub(crate) fn is_in_use(&self) -> bool {
        self.bearer.as_ref().is_some_and(|bearer| self.listeners.len() >= bearer.threshold)
    }

    /// Whether a leg hears the call by the bearer alone.
    pub(crate) fn serves(&self, leg: LegId) -> bool {
        self.is_in_use() && self.has_listener(leg)
    }

    /// How many legs do.
    pub(crate) fn served(&self) -> usize {
        if self.is_in_use() { self.listeners.len() } else { 0 }
    }

    pub(crate) fn has_listener(&self, leg: LegId) -> bool {
        self.listeners.contains(&leg)
    }

    pub(crate) fn listeners(&self) -> impl ExactSizeIterator<Item = LegId> {
        self.listeners.iter().copied()
    }

    /// Notes whether a leg listens. True if that is news.
    pub(crate) fn set_listening(&mut self, leg: LegId, listens: bool) -> bool {
        if listens && self.bearer.is_some() {
            self.listeners.insert(leg)
        } else {
            self.listeners.remove(&leg)
        }
    }

    /// Forgets who listens, and returns them.
    pub(crate) fn clear_listeners(&mut self) -> Vec<LegId> {
        std::mem::take(&mut self.listeners).into_iter().collect()
    }
}
