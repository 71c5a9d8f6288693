//! The processor time that a piece of work takes, which other processes do not add to.

use anyhow::Result;
use nix::time::ClockId;
use std::time::Duration;

const FRAMES_PER_SECOND: f64 = 50.0;

#[derive(Clone, Copy, Default)]
pub(super) struct CpuTime(Duration);

impl CpuTime {
    /// Does some work, and adds the time that this thread spent on it.
    pub(super) fn count<Output>(&mut self, work: impl FnOnce() -> Output) -> Result<Output> {
        let start = ClockId::CLOCK_THREAD_CPUTIME_ID.now()?;
        let output = work();
        self.0 += Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now()? - start);
        Ok(output)
    }

    /// How many streams a core keeps up with, if this is the time for `frames` frames.
    pub(super) fn streams_per_core(self, frames: usize) -> f64 {
        frames as f64 / FRAMES_PER_SECOND / self.0.as_secs_f64()
    }
}
