//! A rough pitch lag for each half of a frame, from the weighted speech at half its rate.

use crate::filter::correlate;
use crate::lag::{Lag, MAX_LAG, MIN_LAG};
use crate::simd::{LANES, Simd, Vector, dot, tag};
use crate::{CORE_FRAME, Mode};
use std::sync::LazyLock;

/// Samples in a frame at half the rate, and in half of that.
const DECIMATED: usize = CORE_FRAME / 2;
const HALF: usize = DECIMATED / 2;
/// The longest lag at half the rate. Candidates are numbered from it down.
const LONGEST: usize = MAX_LAG / 2;
const BLOCKS: usize = (LONGEST + 1 - MIN_LAG / 2).div_ceil(LANES);
const CANDIDATES: usize = BLOCKS * LANES;
/// The low-pass filter before every other sample is dropped.
const LOW_PASS: [f32; 5] = [0.13, 0.23, 0.28, 0.23, 0.13];
/// The normalised correlation from which speech counts as voiced.
const VOICED: f32 = 0.6;
/// Half frames for which the last voiced lag is favoured.
const TRACKING: u8 = 3;

struct Weights {
    /// Favours short lags, so that a multiple of the period does not win.
    by_lag: [f32; CANDIDATES],
    /// Favours lags near the entry in the middle, so that the pitch moves smoothly.
    by_distance: [f32; 2 * CANDIDATES],
}

static WEIGHTS: LazyLock<Weights> = LazyLock::new(|| Weights {
    by_lag: std::array::from_fn(|candidate| match LONGEST - candidate {
        lag if lag < MIN_LAG / 2 => 0.0,
        lag => (lag as f32).powf(-0.2),
    }),
    by_distance: std::array::from_fn(|at| (1.0 + at.abs_diff(CANDIDATES) as f32 / 8.0).powf(-0.16)),
});

pub(super) struct OpenLoop {
    undecimated: [f32; LOW_PASS.len() - 2],
    /// The past, and then the frame.
    decimated: [f32; LONGEST + DECIMATED],
    /// The candidate that last won in voiced speech, and for how long it is still favoured.
    tracked: usize,
    tracking: u8,
}

impl OpenLoop {
    pub(super) fn new() -> Self {
        Self { undecimated: [0.0; _], decimated: [0.0; _], tracked: 0, tracking: 0 }
    }

    #[inline(always)]
    pub(super) fn search<S: Simd>(
        &mut self,
        simd: S,
        mode: Mode,
        weighted: &[f32; CORE_FRAME],
    ) -> [Lag; 2] {
        self.decimate(weighted);
        let mut correlations = [[simd.zero(); BLOCKS]; 2];
        for start in (0..DECIMATED).step_by(2 * LANES) {
            let (taps, signal) = (&self.decimated[LONGEST + start..], &self.decimated[start..]);
            let sums = &mut correlations[start / HALF];
            *sums = correlate::<S, _, 2>(simd, taps, signal, *sums);
        }
        if mode == Mode::Kbps6_60 {
            // One lag has to serve the whole frame.
            for block in 0..BLOCKS {
                let sum = correlations[0][block] + correlations[1][block];
                (correlations[0][block], correlations[1][block]) = (sum, sum);
            }
        }
        let mut lags = [Lag(0); 2];
        for half in 0..2 {
            lags[half] = self.choose(simd, half * HALF, &correlations[half]);
        }
        lags
    }

    #[inline(always)]
    fn decimate(&mut self, weighted: &[f32; CORE_FRAME]) {
        let mut input = [0.0; LOW_PASS.len() - 1 + CORE_FRAME];
        let past = self.undecimated.len();
        input[..past].copy_from_slice(&self.undecimated);
        input[past..][..CORE_FRAME].copy_from_slice(weighted);
        self.undecimated.copy_from_slice(&weighted[CORE_FRAME - past..]);
        self.decimated.copy_within(DECIMATED.., 0);
        let mut smoothed = [0.0; CORE_FRAME];
        for at in 0..CORE_FRAME {
            for tap in 0..LOW_PASS.len() {
                smoothed[at] += LOW_PASS[tap] * input[at + tap];
            }
        }
        for at in 0..DECIMATED {
            self.decimated[LONGEST + at] = smoothed[2 * at];
        }
    }

    #[inline(always)]
    fn choose<S: Simd>(
        &mut self,
        simd: S,
        start: usize,
        correlations: &[S::Vector; BLOCKS],
    ) -> Lag {
        let weights = &*WEIGHTS;
        let by_distance = &weights.by_distance[CANDIDATES - self.tracked..][..CANDIDATES];
        let mut best = simd.splat(f32::MAX);
        for block in 0..BLOCKS {
            let mut weight = simd.load(&weights.by_lag, block * LANES);
            if self.tracking > 0 {
                weight = weight * simd.load(by_distance, block * LANES);
            }
            let cost = simd.splat(1e-20).minus_product(weight, correlations[block]);
            best = best.min(cost.tagged(block * LANES));
        }
        let candidate = tag(best.least()).min(LONGEST - MIN_LAG / 2);
        let present = &self.decimated[start + LONGEST..][..HALF];
        let past = &self.decimated[start + candidate..][..HALF];
        let scale = dot(simd, present, present).sqrt() * dot(simd, past, past).sqrt();
        if dot(simd, present, past) > VOICED * scale {
            (self.tracked, self.tracking) = (candidate, TRACKING);
        } else {
            self.tracking = self.tracking.saturating_sub(1);
        }
        Lag::from_whole(2 * (LONGEST - candidate))
    }
}
