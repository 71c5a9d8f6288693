//! Time as plain numbers, so that tests can make it up.

use serde::{Deserialize, Serialize};
use std::ops::Add;
use std::time::{Duration, Instant};

/// How long voice may wait in one place and still be worth hearing. TS 22.179 allows 300 ms from
/// mouth to ear.
pub(crate) const STALE_AFTER: Millis = Millis(200);

/// Nanoseconds since the data plane started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// The deadline of a timer that is not running.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// Nanoseconds since `earlier`, or 0 if that is later.
    pub(crate) fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A length of time in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u32);

impl Millis {
    pub(crate) const fn nanos(self) -> u64 {
        self.0 as u64 * 1_000_000
    }
}

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u32::MAX))
    }
}

impl Add<Millis> for Time {
    type Output = Self;

    fn add(self, span: Millis) -> Self {
        Self(self.0.saturating_add(span.nanos()))
    }
}

/// The real time, shared by all threads of one data plane.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(&self) -> Time {
        Time(self.0.elapsed().as_nanos() as u64)
    }
}

/// A timer that repeats a message, with its counter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Repeat {
    pub(crate) at: Time,
    /// Transmissions so far, the first included.
    sent: u8,
}

impl Repeat {
    pub(crate) const STOPPED: Self = Self { at: Time::NEVER, sent: 0 };

    /// Starts the timer, after a first transmission.
    pub(crate) fn start(now: Time, interval: Millis) -> Self {
        Self { at: now + interval.max(Millis(1)), sent: 1 }
    }

    /// Handles expiry. True means send again; at the limit it stops.
    pub(crate) fn again(&mut self, now: Time, interval: Millis, limit: u8) -> bool {
        let again = self.sent < limit;
        *self = if again {
            Self { sent: self.sent + 1, ..Self::start(now, interval) }
        } else {
            Self::STOPPED
        };
        again
    }
}
