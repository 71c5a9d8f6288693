//! How long frames may have waited in the port, which stamps no time on them.

use crate::port::BURST;
use crate::table::Millis;
use crate::time::{STALE_AFTER, Time};

/// The shortest burst that may have left frames behind. Vector drivers return no more at once.
const FULL_BURST: usize = BURST / 2;
/// How long the port may go without being emptied before reading it comes first.
const LAG_AFTER: Millis = Millis(5);
/// The longest that voice is shed after a pause, since a flood may keep the port from emptying.
const LONGEST_CATCH_UP: Millis = Millis(1000);
/// How long floor timers wait after a pause, so that a talker is heard again before T1 runs out.
/// Even a silent one sends comfort noise every 160 ms.
const TIMER_GRACE: Millis = Millis(200);

/// How far behind its port a worker is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Backlog {
    /// The last burst emptied the port.
    None,
    /// Frames wait, but not for long yet.
    Brief,
    /// The port has not been emptied for a while, and may overflow.
    Lasting,
}

/// A worker's account of its own pauses, and of when it last emptied its port.
#[derive(Default)]
pub(super) struct Intake {
    last_turn: Option<Time>,
    /// Whether this turn is the first after a pause.
    has_resumed: bool,
    emptied: Time,
    catching_up_until: Time,
    timers_wait_until: Time,
}

impl Intake {
    /// Starts a turn. True if its frames may have come during a pause, and so be stale.
    #[inline]
    pub(super) fn begin(&mut self, now: Time) -> bool {
        let gap = self.last_turn.replace(now).map_or(0, |last| now.since(last));
        self.has_resumed = gap > STALE_AFTER.nanos();
        if self.has_resumed {
            self.catching_up_until = Time(now.0.saturating_add(gap)).min(now + LONGEST_CATCH_UP);
            // Timers run at least once between two waits, however often the worker is paused.
            if self.timers_wait_until == Time(0) {
                self.timers_wait_until = now + TIMER_GRACE;
            }
        }
        now < self.catching_up_until
    }

    /// Notes the length of the turn's longest burst.
    #[inline]
    pub(super) fn received(&mut self, frames: usize, now: Time) -> Backlog {
        // A burst that was taken before the pause says nothing of what came during it.
        if frames < FULL_BURST && !self.has_resumed {
            (self.emptied, self.catching_up_until) = (now, Time(0));
            Backlog::None
        } else if now > self.emptied + LAG_AFTER {
            Backlog::Lasting
        } else {
            Backlog::Brief
        }
    }

    /// Whether floor timers may run.
    #[inline]
    pub(super) fn timers_may_run(&mut self, now: Time) -> bool {
        let may_run = now >= self.timers_wait_until;
        if may_run {
            self.timers_wait_until = Time(0);
        }
        may_run
    }
}
