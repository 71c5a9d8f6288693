//! The pace at which a large group is sent requests, so that neither a core nor our own queue is swamped.

use std::time::{Duration, Instant};

/// How many requests may be sent ahead of their responses.
const WINDOW: usize = 200;
/// How soon the window is open again, answered or not. So the slowest peers are sent 10,000 requests a second.
const REFILL: Duration = Duration::from_millis(20);

/// A window of requests, which each response moves on.
pub(crate) struct Pacer {
    credit: usize,
    refill_at: Instant,
}

impl Pacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { credit: WINDOW, refill_at: now }
    }

    /// Whether more requests may be sent.
    pub(crate) fn is_open(&self, now: Instant) -> bool {
        self.credit > 0 || now >= self.refill_at
    }

    pub(crate) fn note_requests(&mut self, count: usize, now: Instant) {
        if now >= self.refill_at {
            (self.credit, self.refill_at) = (WINDOW, now + REFILL);
        }
        self.credit = self.credit.saturating_sub(count);
    }

    pub(crate) fn note_response(&mut self) {
        self.credit = WINDOW.min(self.credit + 1);
    }
}
