//! Choosing the indices of an envelope (TS 26.190 clause 5.2.5).

use crate::Mode;
use crate::codebook::Codebook;
use crate::isf::{Isf, NOISE_MEAN};
use crate::simd::{LANES, Portable, Simd, Vector, tag};
use crate::tables::isf as tables;

/// Entries of the first stage for which the second is searched.
const SURVIVORS: usize = 4;

/// The indices that take the decoder from `prediction` nearest to `isf`.
#[inline(always)]
pub(super) fn search<S: Simd>(simd: S, mode: Mode, isf: &Isf, prediction: &Isf) -> [u32; 7] {
    let target: Isf = std::array::from_fn(|at| isf[at] - prediction[at]);
    let lower = survivors(simd, tables::LOWER.search(simd, &target));
    let upper = survivors(simd, tables::UPPER.search(simd, &target));
    let mut indices = [0; 7];
    let (mut least_lower, mut least_upper) = (f32::MAX, f32::MAX);
    for (lower, upper) in lower.into_iter().zip(upper) {
        // The two halves are independent, and merely share one vector.
        let mut rest = target;
        tables::LOWER.subtract(index(lower), &mut rest);
        tables::UPPER.subtract(index(upper), &mut rest);
        let (errors, upper_start) = if mode == Mode::Kbps6_60 {
            let (first, second) =
                (best(simd, &tables::COARSE_1, &rest), best(simd, &tables::COARSE_2, &rest));
            ([first, second, best(simd, &tables::COARSE_3, &rest), 0.0, 0.0], 2)
        } else {
            let errors = [
                best(simd, &tables::FINE_1, &rest),
                best(simd, &tables::FINE_2, &rest),
                best(simd, &tables::FINE_3, &rest),
                best(simd, &tables::FINE_4, &rest),
                best(simd, &tables::FINE_5, &rest),
            ];
            (errors, 3)
        };
        let lower_error = lower + errors[..upper_start].iter().sum::<f32>();
        let upper_error = upper + errors[upper_start..].iter().sum::<f32>();
        let is_better = [lower_error < least_lower, upper_error < least_upper];
        (least_lower, least_upper) = (least_lower.min(lower_error), least_upper.min(upper_error));
        for (place, error) in [lower, upper].into_iter().chain(errors).enumerate() {
            let is_upper = place == 1 || place >= 2 + upper_start;
            indices[place] =
                if is_better[usize::from(is_upper)] { index(error) } else { indices[place] };
        }
    }
    indices
}

/// The indices of a silence descriptor's envelope.
pub(super) fn search_noise(isf: &Isf) -> [u32; 5] {
    let target: Isf = std::array::from_fn(|at| isf[at] - NOISE_MEAN[at]);
    let errors = [
        best(Portable, &tables::NOISE_1, &target),
        best(Portable, &tables::NOISE_2, &target),
        best(Portable, &tables::NOISE_3, &target),
        best(Portable, &tables::NOISE_4, &target),
        best(Portable, &tables::NOISE_5, &target),
    ];
    errors.map(index)
}

#[inline(always)]
fn index(tagged_error: f32) -> u32 {
    tag(tagged_error) as u32
}

#[inline(always)]
fn best<S: Simd, const SIZE: usize, const DIMENSION: usize>(
    simd: S,
    codebook: &Codebook<SIZE, DIMENSION>,
    target: &Isf,
) -> f32 {
    codebook.search(simd, target).least()
}

/// The least few of the lanes.
#[inline(always)]
fn survivors<S: Simd>(simd: S, mut errors: S::Vector) -> [f32; SURVIVORS] {
    const { assert!(SURVIVORS <= LANES) };
    let mut survivors = [0.0; SURVIVORS];
    for survivor in &mut survivors {
        *survivor = errors.least();
        errors = (simd.splat(*survivor) - errors).select_by_sign(errors, simd.splat(f32::MAX));
    }
    survivors
}
