//! How loaded a worker or mixer is. Each measures that itself, and publishes it twice a second.

use crate::table::{CallId, Millis};
use crate::time::Time;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const WINDOW: Millis = Millis(500);
/// The share of its time, in percent, from which a thread has no room to spare.
const FULL_FROM: u8 = 85;
/// How long an overload lasts after the last voice was shed, which bridges the gaps between talkers.
const OVERLOAD_HOLD: Millis = Millis(5000);

/// The load on one worker or mixer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Load {
    /// The share of its time that went to calls, in percent.
    pub busy_percent: u8,
    /// Whether it is overloaded, or has been at least 85 % busy for a second.
    pub is_full: bool,
    /// Whether it has shed voice in two half-seconds running, within the last 5 s.
    pub is_overloaded: bool,
    /// The call that asks most of it, or that did when it last shed voice.
    pub costliest: Option<CallId>,
    /// That call's share of what all its calls ask, in percent.
    pub costliest_percent: u8,
}

/// The load on a data plane's threads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Loads {
    /// Each worker's load.
    pub workers: Vec<Load>,
    /// Each mixer's load.
    pub mixers: Vec<Load>,
}

/// The copy of a [`Load`] that other threads read.
#[derive(Debug, Default)]
pub(crate) struct PublishedLoad {
    figures: AtomicU64,
    costliest: AtomicU64,
}

impl PublishedLoad {
    fn write(&self, load: Load) {
        let flags = [load.is_full, load.is_overloaded, load.costliest.is_some()];
        let [full, overloaded, named] = flags.map(u8::from);
        let figures = [load.busy_percent, load.costliest_percent, full, overloaded, named, 0, 0, 0];
        load.costliest.into_iter().for_each(|call| self.costliest.store(call.0, Relaxed));
        self.figures.store(u64::from_le_bytes(figures), Relaxed);
    }

    pub(crate) fn read(&self) -> Load {
        let [busy_percent, costliest_percent, full, overloaded, named, ..] =
            self.figures.load(Relaxed).to_le_bytes();
        Load {
            busy_percent,
            is_full: full == 1,
            is_overloaded: overloaded == 1,
            costliest: (named == 1).then(|| CallId(self.costliest.load(Relaxed))),
            costliest_percent,
        }
    }
}

/// What a thread did in one window.
pub(crate) struct Usage {
    /// For how many nanoseconds it had work.
    pub(crate) busy: u64,
    pub(crate) has_shed: bool,
    /// The cost of all its calls, in any unit.
    pub(crate) calls: u64,
    /// The cost of its other work, such as reading a flood, in the same unit.
    pub(crate) other: u64,
    pub(crate) costliest: Option<(CallId, u64)>,
}

/// Turns a thread's usage into its [`Load`]. One bad window, as after a pause, changes nothing.
#[derive(Default)]
pub(crate) struct LoadMeter {
    window_start: Time,
    had_shed: bool,
    overloaded_until: Time,
    load: Load,
    published: Arc<PublishedLoad>,
}

impl LoadMeter {
    pub(crate) fn published(&self) -> Arc<PublishedLoad> {
        self.published.clone()
    }

    pub(crate) fn is_due(&self, now: Time) -> bool {
        now >= self.window_start + WINDOW
    }

    /// Ends the window, and publishes the load.
    pub(crate) fn record(&mut self, usage: Usage, now: Time) {
        let length = now.since(std::mem::replace(&mut self.window_start, now));
        if std::mem::replace(&mut self.had_shed, usage.has_shed) && usage.has_shed {
            self.overloaded_until = now + OVERLOAD_HOLD;
        }
        let for_calls = percent(usage.calls, usage.calls + usage.other);
        let busy_percent = percent(usage.busy / 100 * u64::from(for_calls), length);
        let is_overloaded = now < self.overloaded_until;
        let is_full = is_overloaded || busy_percent.min(self.load.busy_percent) >= FULL_FROM;
        self.load = Load { busy_percent, is_full, is_overloaded, ..self.load };
        if usage.has_shed || !is_overloaded {
            let costliest = usage.costliest.filter(|&(_, cost)| cost > 0);
            self.load.costliest = costliest.map(|(call, _)| call);
            self.load.costliest_percent =
                costliest.map_or(0, |(_, cost)| percent(cost, usage.calls));
        }
        self.published.write(self.load);
    }
}

fn percent(part: u64, whole: u64) -> u8 {
    part.saturating_mul(100).checked_div(whole).map_or(0, |percent| percent.min(100) as u8)
}
