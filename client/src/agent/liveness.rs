//! Whether the server still has a session. Between talk bursts it sends nothing, so silence alone tells nothing.
//!
//! A silent session is asked after by an OPTIONS in its dialog. It is given up only if the server says that it has no
//! such dialog (RFC 3261 12.2.1.2): a cluster's voice goes on while nothing answers SIP.

use super::user_agent::RequestId;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How often a session is looked at. That is also how long an answer may take before the user is told.
const CHECK_EVERY: Duration = Duration::from_millis(2500);
/// How many probes may be under way. A transaction ends after 32 s.
const MAX_PROBES: usize = 16;

/// What is known of one session's server. It is handed the time.
pub(super) struct Liveness {
    check_at: Instant,
    /// The probes that have been sent since the last sign of life.
    probes: VecDeque<RequestId>,
    is_silent: bool,
}

impl Liveness {
    pub(super) fn new(now: Instant) -> Self {
        Self { check_at: now + CHECK_EVERY, probes: VecDeque::new(), is_silent: false }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.check_at
    }

    /// Whether a probe has gone unanswered, and no media has come either.
    pub(super) fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Sends a probe, unless media has come since the last check.
    pub(super) fn check(
        &mut self,
        now: Instant,
        has_heard: bool,
        probe: impl FnOnce() -> RequestId,
    ) {
        self.check_at = now + CHECK_EVERY;
        if has_heard {
            return self.note_life();
        }
        self.is_silent = !self.probes.is_empty();
        self.probes.truncate(MAX_PROBES - 1);
        self.probes.push_front(probe());
    }

    pub(super) fn awaits(&self, request: RequestId) -> bool {
        self.probes.contains(&request)
    }

    pub(super) fn note_life(&mut self) {
        self.probes.clear();
        self.is_silent = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_session_without_media_is_probed_and_it_is_silent_from_its_second_probe() {
        let mut liveness = Liveness::new(Instant::now());
        let mut check = |has_heard| {
            let mut has_probed = false;
            liveness.check(liveness.deadline(), has_heard, || {
                has_probed = true;
                RequestId::default()
            });
            (has_probed, liveness.is_silent())
        };
        assert_eq!(
            [true, false, false, true, false].map(&mut check),
            [(false, false), (true, false), (true, true), (false, false), (true, false)]
        );
    }
}
