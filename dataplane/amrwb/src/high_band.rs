//! The filters of the high band that both the encoder and the decoder need.

use crate::filter::correlate;
use crate::lp::{self, Predictor};
use crate::simd::{LANES, Simd, store_all, vectorized};
use crate::tables::{filters, to_float};
use crate::{FRAME, WIDE_SUBFRAME};

/// Past samples that [`apply_fir`] needs.
pub(crate) const FIR_PAST: usize = 30;
/// The band-pass filter from 6 to 7 kHz, and a zero that fills its last vector.
pub(crate) static BAND_PASS: [f32; FIR_PAST + 2] = to_float(&filters::BAND_PASS, 17);
/// What the low band's predictor is multiplied by before it shapes the noise.
pub(crate) const ENVELOPE_WIDENING: Predictor = lp::powers(0.6);

/// Filters a frame and adds the result to `output`. `input` is the past, the frame and one sample
/// that is ignored.
#[inline(always)]
pub(crate) fn apply_fir<S: Simd>(
    simd: S,
    taps: &[f32; FIR_PAST + 2],
    input: &[f32],
    output: &mut [f32],
) {
    vectorized!(simd, {
        for start in (0..FRAME).step_by(WIDE_SUBFRAME) {
            let output = &mut output[start..][..WIDE_SUBFRAME];
            let mut sums = [simd.zero(); WIDE_SUBFRAME / LANES];
            for block in 0..sums.len() {
                sums[block] = simd.load(output, block * LANES);
            }
            store_all(correlate::<S, _, 4>(simd, taps, &input[start..], sums), output);
        }
    });
}
