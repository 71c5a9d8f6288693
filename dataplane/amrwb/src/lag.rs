//! Pitch lags and their indices (TS 26.190 clause 5.7).

use crate::Mode;

/// The shortest and the longest lag, in whole samples.
pub(crate) const MIN_LAG: usize = 34;
pub(crate) const MAX_LAG: usize = 231;
/// Whole lags that a relative index can reach.
pub(crate) const RANGE: usize = 16;

/// A pitch lag, in quarters of a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lag(pub(crate) usize);

impl Lag {
    pub(crate) const fn from_whole(samples: usize) -> Self {
        Self(4 * samples)
    }

    /// The whole samples, rounded down.
    pub(crate) fn whole(self) -> usize {
        self.0 / 4
    }

    /// The quarters beyond [`Self::whole`].
    pub(crate) fn fraction(self) -> usize {
        self.0 % 4
    }

    /// The nearest whole lag. A half goes down.
    pub(crate) fn rounded(self) -> usize {
        (self.0 + 1) / 4
    }

    /// The first of the [`RANGE`] whole lags around this one.
    pub(crate) fn range_start(self) -> usize {
        self.whole().saturating_sub(RANGE / 2).clamp(MIN_LAG, MAX_LAG + 1 - RANGE)
    }
}

/// The lags that one subframe's index can stand for: from `first` on in quarters of a sample, from
/// `halves` on in halves, and from `wholes` on in whole samples.
#[derive(Clone, Copy)]
pub(crate) struct LagScale {
    first: usize,
    halves: usize,
    wholes: usize,
}

impl LagScale {
    /// The scale of a lag that is sent in full.
    pub(crate) fn absolute(mode: Mode) -> Self {
        let (halves, wholes) = if mode.is_low_rate() { (MIN_LAG, 92) } else { (128, 160) };
        Self { first: 4 * MIN_LAG, halves: 4 * halves, wholes: 4 * wholes }
    }

    /// The scale of a lag that is sent relative to `anchor`.
    pub(crate) fn relative(mode: Mode, anchor: Lag) -> Self {
        let first = 4 * anchor.range_start();
        let end = first + 4 * RANGE;
        Self { first, halves: if mode.is_low_rate() { first } else { end }, wholes: end }
    }

    pub(crate) fn lag(self, index: u32) -> Lag {
        // Each step beyond a boundary counts double.
        let lag = self.first + index as usize;
        let lag = lag + lag.saturating_sub(self.halves);
        Lag(lag + lag.saturating_sub(self.wholes))
    }

    /// Whether an index stands for `lag`, which must be less than a sample beyond the last.
    #[inline(always)]
    pub(crate) fn has(self, lag: Lag) -> bool {
        let unsendable = usize::from(lag.0 > self.halves) | usize::from(lag.0 > self.wholes) << 1;
        (lag.0 >= self.first) & (lag.0 & unsendable == 0)
    }

    /// The index of a lag that the scale has.
    pub(crate) fn index(self, lag: Lag) -> u32 {
        let steps = lag.0 - lag.0.saturating_sub(self.wholes).div_ceil(2);
        (steps - steps.saturating_sub(self.halves).div_ceil(2) - self.first) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indices_span_the_lags_and_come_back() {
        for (mode, absolute, relative) in [(Mode::Kbps8_85, 256, 32), (Mode::Kbps12_65, 512, 64)] {
            let scale = LagScale::absolute(mode);
            assert_eq!(scale.lag(0), Lag::from_whole(MIN_LAG));
            assert_eq!(scale.lag(absolute - 1), Lag::from_whole(MAX_LAG));
            for index in 0..absolute {
                assert_eq!(scale.index(scale.lag(index)), index);
                let near = LagScale::relative(mode, scale.lag(index));
                assert!(near.lag(relative - 1).whole() <= MAX_LAG);
                assert!((0..relative).all(|index| near.index(near.lag(index)) == index));
            }
        }
    }
}
