//! The pitch lag at which the past excitation best matches a subframe (TS 26.190 clause 5.7).

use crate::excitation::Excitation;
use crate::filter::ImpulseResponse;
use crate::lag::{Lag, LagScale, RANGE};
use crate::simd::{LANES, Simd, Vector, tag};
use crate::tables::{filters, to_float};
use crate::{SUBFRAME, Subframe};

/// Whole lags on either side of the range that the interpolation reaches.
const MARGIN: usize = 4;
const LAGS: usize = RANGE + 2 * MARGIN;
const BLOCKS: usize = SUBFRAME / LANES;
/// One side of the filter that interpolates between whole lags, in quarters of a sample.
const INTERPOLATION: [f32; 32] = to_float(&filters::CORRELATION_INTERPOLATION, 14);
/// Quarters on either side of the best whole lag that are tried.
const REACH: usize = 3;

/// What each of the whole lags around the best adds to each quarter around it.
static INTERPOLATOR: [[f32; LANES]; 2 * MARGIN + 1] = {
    let mut taps = [[0.0; LANES]; 2 * MARGIN + 1];
    let mut entry = 0;
    while entry < taps.len() * LANES {
        let (whole, quarter) = (entry / LANES, entry % LANES);
        taps[whole][quarter] = INTERPOLATION[(4 * whole + REACH).abs_diff(4 * MARGIN + quarter)];
        entry += 1;
    }
    taps
};

/// The best of the lags that `scale` has in the range from the whole lag `start` on.
///
/// Where a lag is shorter than the subframe, the excitation must hold a guess at that subframe.
#[inline(always)]
pub(super) fn search<S: Simd>(
    simd: S,
    (excitation, subframe): (&Excitation, usize),
    (target, response): (&Subframe, &ImpulseResponse),
    scale: LagScale,
    start: usize,
) -> Lag {
    let past = excitation.delayed(subframe, start - MARGIN + LAGS - 1);
    let matches = normalized_correlations(simd, &past[..LAGS + SUBFRAME], target, response);
    let mut best = simd.splat(f32::MAX);
    for first in (0..RANGE).step_by(LANES) {
        best = best.min((simd.splat(1e-20) - simd.load(&matches, MARGIN + first)).tagged(first));
    }
    let whole = tag(best.least()) % RANGE;

    let mut fine = simd.zero();
    for (taps, &value) in INTERPOLATOR.iter().zip(&matches[whole..]) {
        fine = fine.plus_product(simd.vector(*taps), simd.splat(value));
    }
    let centre = Lag::from_whole(start + whole);
    let (mut best, mut best_match) = (centre, f32::MIN);
    for (quarter, &value) in fine.lanes()[..=2 * REACH].iter().enumerate() {
        let lag = Lag(centre.0 + quarter - REACH);
        let is_better = scale.has(lag) & (value > best_match);
        (best, best_match) =
            std::hint::select_unpredictable(is_better, (lag, value), (best, best_match));
    }
    best
}

/// How well the filtered excitation matches the target at each lag. `past` begins at the longest.
///
/// One lag more delays the filtered excitation by a sample, and adds the response to the sample
/// that comes in. Here the target is moved instead, so the filtered excitation stays in registers.
#[inline(always)]
fn normalized_correlations<S: Simd>(
    simd: S,
    past: &[f32],
    target: &Subframe,
    response: &ImpulseResponse,
) -> [f32; LAGS] {
    /// From any offset, ones for the samples of the last vector that are still in the subframe.
    const INSIDE: [f32; 2 * LANES] = to_float(&[1; LANES], 0);
    let mut padded = [0.0; SUBFRAME + 2 * LANES];
    padded[LANES..][..SUBFRAME].copy_from_slice(target);
    let shortest = response.convolve(simd, &past[LAGS..]);
    let mut filtered = [simd.zero(); BLOCKS + 1];
    for block in 0..BLOCKS {
        filtered[block] = simd.load(&shortest, block * LANES);
    }
    let mut matches = [0.0; LAGS];
    for first in (0..LAGS).step_by(LANES) {
        for block in (0..BLOCKS).rev() {
            filtered[block + 1] = filtered[block];
        }
        filtered[0] = simd.zero();
        let (mut correlations, mut energies) = ([simd.zero(); LANES], [simd.zero(); LANES]);
        for step in 0..LANES {
            let sample = simd.splat(past[LAGS - 1 - first - step]);
            let (taps, target) = (response.delayed(LANES - 1 - step), &padded[step + 1..]);
            let (mut correlation, mut energy) = (simd.zero(), simd.splat(1e-12));
            for block in 0..=BLOCKS {
                filtered[block] =
                    filtered[block].plus_product(sample, simd.load(taps, block * LANES));
                let mut inside = filtered[block];
                if block == BLOCKS {
                    inside = inside * simd.load(&INSIDE, step + 1);
                }
                correlation = correlation.plus_product(inside, simd.load(target, block * LANES));
                energy = energy.plus_product(inside, inside);
            }
            (correlations[step], energies[step]) = (correlation, energy);
        }
        let (correlations, energies) = (S::Vector::sums(correlations), S::Vector::sums(energies));
        (correlations / energies.sqrt()).store(&mut matches, first);
    }
    matches
}
