//! The recorder's ends of the workers' rings.

use super::entry::Head;
use super::{Entry, RecordingCounters};
use crate::time::Clock;
use std::sync::Arc;

/// What a data plane's workers have to record. It must be read every few milliseconds, since they wake nobody.
pub struct Feed {
    rings: Vec<rtrb::Consumer<u8>>,
    /// What a ring holds, where that wraps round its end.
    joined: Vec<u8>,
    counters: Arc<RecordingCounters>,
    clock: Clock,
}

impl Feed {
    pub(super) fn new(
        rings: Vec<rtrb::Consumer<u8>>,
        counters: Arc<RecordingCounters>,
        clock: Clock,
    ) -> Self {
        Self { rings, joined: Vec::new(), counters, clock }
    }

    /// The counters that the data plane's monitor shows.
    pub fn counters(&self) -> Arc<RecordingCounters> {
        self.counters.clone()
    }

    /// The time that the workers have, in milliseconds.
    pub fn now_ms(&self) -> u64 {
        self.clock.now().0 / 1_000_000
    }

    /// Gives `take` each waiting entry, after its worker, its call's slot and its time. Returns their bytes.
    pub fn drain(&mut self, mut take: impl FnMut(usize, u32, u64, Entry)) -> usize {
        let mut total = 0;
        for (worker, ring) in self.rings.iter_mut().enumerate() {
            // A worker hands over whole entries only, and a time before them.
            let Ok(chunk) = ring.read_chunk(ring.slots()) else { continue };
            let mut bytes = match chunk.as_slices() {
                (all, []) => all,
                (first, second) => {
                    self.joined.clear();
                    self.joined.extend_from_slice(first);
                    self.joined.extend_from_slice(second);
                    &self.joined
                }
            };
            total += bytes.len();
            let mut now_ms = 0;
            while let Some((head, body)) = Head::read(&mut bytes) {
                match head.entry(body) {
                    Some(entry) => take(worker, head.slot, now_ms, entry),
                    None => now_ms = head.millis(),
                }
            }
            chunk.commit_all();
        }
        total
    }
}
