//! The excitation, which the encoder and the decoder build alike from the two codebooks.

use crate::filter::correlate_short;
use crate::gain::Gains;
use crate::lag::{Lag, MAX_LAG};
use crate::noise::DITHER;
use crate::simd::{Simd, dot, store_all};
use crate::tables::filters::PITCH_INTERPOLATION;
use crate::{CORE_FRAME, SUBFRAME, Subframe};

/// Taps of the filter that interpolates between samples.
const TAPS: usize = 32;
/// Past samples that are kept. The longest lag and the filter reach all but the first few.
const PAST: usize = (MAX_LAG + 1 + TAPS / 2).next_multiple_of(8);
/// The greatest excitation, as in a decoder with 16-bit samples.
const LIMIT: f32 = 32_767.0;
/// How much of the innovation is repeated one pitch period later.
const PITCH_SHARPENING: f32 = 0.85;

/// The interpolation filter for each fraction of a lag.
static INTERPOLATORS: [[f32; TAPS]; 4] = {
    let mut filters = [[0.0; TAPS]; 4];
    let mut at = 0;
    while at < 4 * TAPS {
        filters[(at + 1) % 4][at / 4] = PITCH_INTERPOLATION[at] as f32 / 16_384.0;
        at += 1;
    }
    filters
};

/// The past excitation, which is the adaptive codebook, and this frame's as far as it is known.
#[repr(C, align(32))]
pub(crate) struct Excitation {
    /// The past, the frame, and one sample more for the low-pass filter.
    samples: [f32; PAST + CORE_FRAME + 1],
    /// The tilt that the next innovation gets, from 0 after noise to 0.5 after a vowel.
    tilt: f32,
}

impl Excitation {
    pub(crate) const SILENT: Self = Self { samples: [0.0; _], tilt: 0.0 };

    /// The samples from `lag` before the start of a subframe on.
    #[inline(always)]
    pub(crate) fn delayed(&self, subframe: usize, lag: usize) -> &[f32] {
        &self.samples[PAST + subframe * SUBFRAME - lag..]
    }

    #[inline(always)]
    pub(crate) fn subframe_mut(&mut self, subframe: usize) -> &mut [f32] {
        &mut self.samples[PAST + subframe * SUBFRAME..][..SUBFRAME]
    }

    /// Fills a subframe with the adaptive codebook's vector, and returns that vector.
    #[inline(always)]
    pub(crate) fn repeat<S: Simd>(&mut self, simd: S, subframe: usize, lag: Lag) -> Subframe {
        let (start, taps) = (PAST + subframe * SUBFRAME, &INTERPOLATORS[lag.fraction()]);
        let source = start + 1 - lag.0.div_ceil(4) - TAPS / 2;
        // A short lag reads what was written just before, but never from the last 16 samples.
        for at in (0..SUBFRAME).step_by(16) {
            let vectors = correlate_short(simd, taps, &self.samples[source + at..]);
            store_all(vectors, &mut self.samples[start + at..]);
        }
        self.samples[start + SUBFRAME] =
            dot(simd, taps, &self.samples[source + SUBFRAME..][..TAPS]);
        let mut vector = [0.0; SUBFRAME];
        vector.copy_from_slice(self.subframe_mut(subframe));
        vector
    }

    /// The vector that [`Self::repeat`] has just made, through the low-pass filter.
    #[inline(always)]
    pub(crate) fn low_passed(&self, subframe: usize) -> Subframe {
        let (around, mut vector) = (&self.delayed(subframe, 1)[..SUBFRAME + 2], [0.0; SUBFRAME]);
        for at in 0..SUBFRAME {
            vector[at] = 0.64 * around[at + 1] + 0.18 * (around[at] + around[at + 2]);
        }
        vector
    }

    /// Applies the pre-filter of the algebraic codebook: the tilt, and then the pitch.
    #[inline(always)]
    pub(crate) fn shape(&self, pulses: &[f32], lag: Lag) -> Subframe {
        let (pulses, mut shaped) = (&pulses[..SUBFRAME], [0.0; SUBFRAME]);
        shaped[0] = pulses[0];
        for at in 1..SUBFRAME {
            shaped[at] = pulses[at] - self.tilt * pulses[at - 1];
        }
        // A lag is over half a subframe, so nothing is repeated twice.
        let period = lag.rounded();
        if period < SUBFRAME {
            let (early, late) = shaped.split_at_mut(period);
            for (late, early) in late.iter_mut().zip(early) {
                *late += PITCH_SHARPENING * *early;
            }
        }
        shaped
    }

    /// Completes a subframe. Returns its voicing, from -1 for noise to 1 for a pure repetition.
    #[inline(always)]
    pub(crate) fn complete<S: Simd>(
        &mut self,
        simd: S,
        subframe: usize,
        adaptive: &Subframe,
        innovation: &Subframe,
        gains: Gains,
    ) -> f32 {
        let samples = self.subframe_mut(subframe);
        for at in 0..SUBFRAME {
            let sum = gains.pitch * adaptive[at] + gains.code * innovation[at];
            samples[at] = sum.clamp(-LIMIT, LIMIT) + DITHER[at];
        }
        let periodic = gains.pitch * gains.pitch * dot(simd, adaptive, adaptive);
        let random = gains.code * gains.code * dot(simd, innovation, innovation);
        let voicing = (periodic - random) / (periodic + random + 1e-9);
        self.tilt = 0.25 * (1.0 + voicing);
        voicing
    }

    /// Makes the frame a part of the past.
    #[inline(always)]
    pub(crate) fn advance(&mut self) {
        self.samples.copy_within(CORE_FRAME..CORE_FRAME + PAST, 0);
    }
}

/// The code gain that gives an innovation a root mean square of 1.
#[inline(always)]
pub(crate) fn unit_gain<S: Simd>(simd: S, innovation: &Subframe) -> f32 {
    (SUBFRAME as f32 / (dot(simd, innovation, innovation) + 1e-6)).sqrt()
}
