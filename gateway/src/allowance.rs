//! A limit on how often a browser may do something.

use std::time::{Duration, Instant};

/// A token bucket, kept as the time at which it is full again.
pub(crate) struct Allowance {
    cost: Duration,
    burst: u32,
    full_at: Instant,
}

impl Allowance {
    pub(crate) fn new(per_second: u32, burst: u32, now: Instant) -> Self {
        Self { cost: Duration::from_secs(1) / per_second, burst, full_at: now }
    }

    /// Takes a token. False if there is none.
    pub(crate) fn take(&mut self, now: Instant) -> bool {
        let full_at = self.full_at.max(now) + self.cost;
        let is_allowed = full_at <= now + self.cost * self.burst;
        if is_allowed {
            self.full_at = full_at;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_only_the_rate() {
        let start = Instant::now();
        let mut allowance = Allowance::new(10, 5, start);
        let mut passed = |at| (0..100).filter(|_| allowance.take(at)).count();
        assert_eq!(passed(start), 5);
        assert_eq!(passed(start + Duration::from_millis(200)), 2);
        assert_eq!(passed(start + Duration::from_secs(3600)), 5);
    }
}
