//! Correlation and convolution.
//!
//! Taps that are eight apart meet the same vectors of the signal, so they are taken together, and
//! one load serves several products.

use crate::lp::Predictor;
use crate::simd::{LANES, Simd, Vector, store_all, vectorized};
use crate::{ORDER, SUBFRAME, Subframe};

/// Vectors in a subframe.
const SUBFRAME_BLOCKS: usize = SUBFRAME / LANES;

/// Adds the sum of `taps[k] * signal[n + k]` to each output `n`, for `8 * GROUPS` taps.
#[inline(always)]
pub(crate) fn correlate<S: Simd, const BLOCKS: usize, const GROUPS: usize>(
    simd: S,
    taps: &[f32],
    signal: &[f32],
    mut outputs: [S::Vector; BLOCKS],
) -> [S::Vector; BLOCKS] {
    let (taps, signal) = (&taps[..GROUPS * LANES], &signal[..(BLOCKS + GROUPS) * LANES - 1]);
    for phase in 0..LANES {
        for group in 0..GROUPS {
            let tap = simd.splat(taps[group * LANES + phase]);
            for block in 0..BLOCKS {
                let samples = simd.load(signal, (block + group) * LANES + phase);
                outputs[block] = outputs[block].plus_product(tap, samples);
            }
        }
    }
    outputs
}

/// The first 16 sums of `taps[k] * signal[n + k]`. For so few it is quicker than [`correlate`].
#[inline(always)]
pub(crate) fn correlate_short<S: Simd>(
    simd: S,
    taps: &[f32; 32],
    signal: &[f32],
) -> [S::Vector; 2] {
    let signal = &signal[..2 * LANES + taps.len() - 1];
    let mut sums = [[simd.zero(); 4]; 2];
    for phase in 0..LANES {
        for group in 0..4 {
            let tap = simd.splat(taps[group * LANES + phase]);
            for block in 0..2 {
                let samples = simd.load(signal, (block + group) * LANES + phase);
                sums[block][group] = sums[block][group].plus_product(tap, samples);
            }
        }
    }
    let [[a, b, c, d], [e, f, g, h]] = sums;
    [(a + b) + (c + d), (e + f) + (g + h)]
}

/// Filters a subframe through `A(z)`. `signal` begins with [`ORDER`] past samples.
#[inline(always)]
pub(crate) fn inverse_filter<S: Simd>(
    simd: S,
    predictor: &Predictor,
    signal: &[f32],
    output: &mut [f32],
) {
    vectorized!(simd, {
        let (signal, mut taps) = (&signal[..ORDER + SUBFRAME], *predictor);
        taps.reverse();
        let mut present = [simd.zero(); SUBFRAME_BLOCKS];
        for block in 0..SUBFRAME_BLOCKS {
            present[block] = simd.load(signal, ORDER + block * LANES);
        }
        store_all(correlate::<S, _, { ORDER / LANES }>(simd, &taps, signal, present), output);
    });
}

/// One subframe of a filter's impulse response, with zeros around it so that it can be read at any
/// delay.
#[repr(align(32))]
pub(crate) struct ImpulseResponse([f32; 2 * SUBFRAME + LANES]);

impl ImpulseResponse {
    pub(crate) const ZERO: Self = Self([0.0; _]);

    #[inline(always)]
    pub(crate) fn samples(&self) -> &[f32] {
        &self.0[SUBFRAME..2 * SUBFRAME]
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, samples: &[f32]) {
        self.0[SUBFRAME..2 * SUBFRAME].copy_from_slice(samples);
    }

    /// The response to a pulse at `position`: a subframe, and one vector more.
    #[inline(always)]
    pub(crate) fn delayed(&self, position: usize) -> &[f32] {
        &self.0[SUBFRAME - position..][..SUBFRAME + LANES]
    }

    /// The response to a subframe of input.
    #[inline(always)]
    pub(crate) fn convolve<S: Simd>(&self, simd: S, input: &[f32]) -> Subframe {
        vectorized!(simd, {
            let input = &input[..SUBFRAME];
            let mut outputs = [simd.zero(); SUBFRAME_BLOCKS];
            for phase in 0..LANES {
                let response = self.delayed(phase);
                for group in 0..SUBFRAME_BLOCKS {
                    let sample = simd.splat(input[group * LANES + phase]);
                    for block in 0..SUBFRAME_BLOCKS {
                        if block >= group {
                            let taps = simd.load(response, (block - group) * LANES);
                            outputs[block] = outputs[block].plus_product(sample, taps);
                        }
                    }
                }
            }
            let mut output = [0.0; SUBFRAME];
            store_all(outputs, &mut output);
            output
        })
    }

    /// The correlation of `target` with the response to a pulse at each position.
    #[inline(always)]
    pub(crate) fn filter_backward<S: Simd>(&self, simd: S, target: &Subframe) -> Subframe {
        let mut padded = [0.0; SUBFRAME + LANES];
        padded[..SUBFRAME].copy_from_slice(target);
        let mut outputs = [simd.zero(); SUBFRAME_BLOCKS];
        for phase in 0..LANES {
            for group in 0..SUBFRAME_BLOCKS {
                let tap = simd.splat(self.samples()[group * LANES + phase]);
                for block in 0..SUBFRAME_BLOCKS {
                    if block + group < SUBFRAME_BLOCKS {
                        let samples = simd.load(&padded, (block + group) * LANES + phase);
                        outputs[block] = outputs[block].plus_product(tap, samples);
                    }
                }
            }
        }
        let mut output = [0.0; SUBFRAME];
        store_all(outputs, &mut output);
        output
    }
}
