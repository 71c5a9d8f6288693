//! The spectral envelope of a frame (TS 26.190 clauses 5.2.1 to 5.2.3).

use crate::isf::{self, Isf, NYQUIST};
use crate::lp::{self, COSINE, COSINE_STEPS, Isp, Predictor};
use crate::simd::{LANES, Simd, Vector, dot, store_all};
use crate::{CORE_FRAME, ORDER, SUBFRAME, SUBFRAMES};
use std::f32::consts::{PI, TAU};
use std::sync::LazyLock;

/// Samples that the analysis looks at.
pub(super) const WINDOW: usize = CORE_FRAME + 2 * SUBFRAME;
/// Roots of the symmetric polynomial. The antisymmetric one has one less.
const ROOTS: usize = ORDER / 2;

struct Windows {
    /// Half a Hamming window and a quarter of a cosine, with the peak in the last subframe.
    signal: [f32; WINDOW],
    /// What the autocorrelation is multiplied by: it widens each resonance by 60 Hz, and adds a
    /// floor of noise 40 dB down.
    lags: [f32; ORDER],
}

static WINDOWS: LazyLock<Windows> = LazyLock::new(|| Windows {
    signal: std::array::from_fn(|at| {
        let cosine = (TAU * (at % CORE_FRAME) as f32 / (2 * CORE_FRAME - 1) as f32).cos();
        if at < CORE_FRAME { 0.54 - 0.46 * cosine } else { cosine }
    }),
    lags: std::array::from_fn(|at| {
        (-0.5 * (TAU * 60.0 * (at + 1) as f32 / 12_800.0).powi(2)).exp() / 1.0001
    }),
});

/// A frame's envelope before quantisation.
pub(super) struct Envelope {
    pub(super) isf: Isf,
    pub(super) predictors: [Predictor; SUBFRAMES],
    /// The energy of the windowed speech.
    pub(super) energy: f32,
}

pub(super) struct LpAnalysis {
    last_isp: Isp,
}

impl LpAnalysis {
    pub(super) fn new() -> Self {
        Self { last_isp: lp::to_isp(isf::INITIAL) }
    }

    #[inline(always)]
    pub(super) fn analyse<S: Simd>(&mut self, simd: S, speech: &[f32; WINDOW]) -> Envelope {
        let (energy, correlations) = autocorrelate(simd, speech);
        let isp = find_isp(simd, &solve(energy, &correlations)).unwrap_or(self.last_isp);
        let predictors = lp::interpolate(simd, &self.last_isp, &isp);
        self.last_isp = isp;
        let mut isf = [0.0; ORDER];
        for at in 0..ORDER {
            isf[at] = arc_cosine(isp[at]) * (NYQUIST / PI);
        }
        isf[ORDER - 1] *= 0.5;
        Envelope { isf, predictors, energy }
    }
}

/// The windowed speech's energy, and its correlation at lags from 1 on.
#[inline(always)]
fn autocorrelate<S: Simd>(simd: S, speech: &[f32; WINDOW]) -> (f32, [f32; ORDER]) {
    let (windows, mut windowed) = (&*WINDOWS, [0.0; WINDOW + ORDER]);
    for at in 0..WINDOW {
        windowed[at] = speech[at] * windows.signal[at];
    }
    let mut correlations = [0.0; ORDER];
    for first in [0, LANES] {
        let mut sums = [simd.zero(); LANES];
        for block in 0..WINDOW / LANES {
            let samples = simd.load(&windowed, block * LANES);
            for lag in 0..LANES {
                let later = simd.load(&windowed, block * LANES + first + lag + 1);
                sums[lag] = sums[lag].plus_product(samples, later);
            }
        }
        (S::Vector::sums(sums) * simd.load(&windows.lags, first)).store(&mut correlations, first);
    }
    let windowed = &windowed[..WINDOW];
    (dot(simd, windowed, windowed).max(1e-3), correlations)
}

/// The predictor with the least error, by the recursion of Levinson and Durbin.
#[inline(always)]
fn solve(energy: f32, correlations: &[f32; ORDER]) -> Predictor {
    let (mut predictor, mut error) = ([0.0; ORDER], energy);
    for order in 0..ORDER {
        let mut sum = correlations[order];
        for at in 0..order {
            sum += predictor[at] * correlations[order - 1 - at];
        }
        // Only rounding can take it to 1, which would make the filter unstable.
        let reflection = (-sum / error).clamp(-0.9999, 0.9999);
        let shorter = predictor;
        for at in 0..order {
            predictor[at] += reflection * shorter[order - 1 - at];
        }
        predictor[order] = reflection;
        error *= 1.0 - reflection * reflection;
    }
    predictor
}

/// The ISPs of a predictor, unless some lie too close together to be found.
#[inline(always)]
fn find_isp<S: Simd>(simd: S, predictor: &Predictor) -> Option<Isp> {
    // On the unit circle each polynomial is a sum of cosines. These are its terms, highest first.
    let (mut symmetric, mut antisymmetric) = ([0.0; ROOTS + 1], [0.0; ROOTS + 1]);
    for power in 0..=ROOTS {
        let low = if power == 0 { 1.0 } else { predictor[power - 1] };
        let high = predictor[ORDER - 1 - power];
        symmetric[power] = low + high;
        if power < ROOTS {
            // This divides out the roots at 0 Hz and at half the sampling rate.
            antisymmetric[power + 1] = low - high + antisymmetric[power.saturating_sub(1)];
        }
    }
    let even = find_roots(simd, &symmetric, ROOTS)?;
    let odd = find_roots(simd, &antisymmetric, ROOTS - 1)?;
    let mut isp = [0.0; ORDER];
    for root in 0..ROOTS {
        (isp[2 * root], isp[2 * root + 1]) = (even[root], odd[root]);
    }
    isp[ORDER - 1] = predictor[ORDER - 1];
    Some(isp)
}

/// The cosines at which a sum of cosines is zero. Each is bracketed on a grid, and then all are
/// refined side by side.
#[inline(always)]
fn find_roots<S: Simd>(simd: S, terms: &[f32; ROOTS + 1], count: usize) -> Option<[f32; LANES]> {
    let mut signs = [0; COSINE_STEPS / LANES];
    for block in 0..signs.len() {
        signs[block] = evaluate(simd, terms, simd.load(&COSINE, 1 + block * LANES)).sign_bits();
    }
    // The sum is positive at the grid's first point, since the filter is stable.
    let signs = u128::from_le_bytes(signs);
    let mut crossings = signs ^ signs << 1;
    if crossings.count_ones() as usize != count {
        return None;
    }
    let (mut positive, mut negative) = ([0.0; LANES], [0.0; LANES]);
    for root in 0..LANES {
        let step = crossings.trailing_zeros() as usize % COSINE_STEPS;
        (positive[root], negative[root]) = (COSINE[step + root % 2], COSINE[step + 1 - root % 2]);
        crossings &= crossings.wrapping_sub(1);
    }
    let (mut positive, mut negative) = (simd.vector(positive), simd.vector(negative));
    for _ in 0..2 {
        let middle = (positive + negative) * simd.splat(0.5);
        let value = evaluate(simd, terms, middle);
        positive = value.select_by_sign(positive, middle);
        negative = value.select_by_sign(middle, negative);
    }
    let (above, below) = (evaluate(simd, terms, positive), evaluate(simd, terms, negative));
    let share =
        (above / (above - below).max(simd.splat(1e-12))).max(simd.zero()).min(simd.splat(1.0));
    let mut roots = [0.0; LANES];
    store_all([positive.plus_product(share, negative - positive)], &mut roots);
    Some(roots)
}

/// A sum of cosines at the angles whose cosines are given, by Clenshaw's recurrence.
#[inline(always)]
fn evaluate<S: Simd>(simd: S, terms: &[f32; ROOTS + 1], cosines: S::Vector) -> S::Vector {
    let (mut last, mut before) = (simd.splat(terms[0]), simd.zero());
    for at in 1..ROOTS {
        (last, before) =
            ((simd.splat(terms[at]) - before).plus_product(cosines + cosines, last), last);
    }
    (simd.splat(0.5 * terms[ROOTS]) - before).plus_product(cosines, last)
}

/// The arc cosine to within 0.0001, by a formula that the compiler can turn into vector code
/// (Abramowitz and Stegun 4.4.45).
#[inline(always)]
fn arc_cosine(value: f32) -> f32 {
    let size = value.abs().min(1.0);
    let polynomial = 1.570_728_8 + size * (-0.212_114_4 + size * (0.074_261 - size * 0.018_729_3));
    let angle = (1.0 - size).sqrt() * polynomial;
    if value < 0.0 { PI - angle } else { angle }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::Portable;

    #[test]
    fn the_isps_of_a_predictor_are_found_again() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..200 {
            let isp = lp::to_isp(isf::MEAN.map(|mean| mean + 400.0 * (rng.f32() - 0.5)));
            let [predictor, ..] = lp::to_predictors(Portable, &[isp; SUBFRAMES]);
            let found = find_isp(Portable, &predictor).unwrap();
            for (found, isp) in found.into_iter().zip(isp) {
                assert!((arc_cosine(found) - isp.acos()).abs() < 1e-3, "{found} for {isp}");
            }
        }
    }
}
