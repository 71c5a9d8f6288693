//! Perceptual weighting, which moves coding noise to where speech masks it
//! (TS 26.190 clause 5.3).

use crate::filter::{AllPole, EMPHASIS, inverse_filter};
use crate::lp::{self, Predictor};
use crate::simd::Simd;
use crate::{CORE_FRAME, ORDER, SUBFRAME, SUBFRAMES};

const WIDENING: Predictor = lp::powers(0.92);

/// A frame through the weighting filter, `A(z / 0.92) / (1 - 0.68 / z)`.
#[repr(align(32))]
pub(super) struct Weighted {
    /// The filter's numerator in each subframe.
    pub(super) numerators: [Predictor; SUBFRAMES],
    pub(super) speech: [f32; CORE_FRAME],
}

#[derive(Default)]
pub(super) struct Weighting {
    last_output: f32,
}

impl Weighting {
    /// Weights a frame. `speech` begins with [`ORDER`] past samples.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(
        &mut self,
        simd: S,
        predictors: &[Predictor; SUBFRAMES],
        speech: &[f32; ORDER + CORE_FRAME],
    ) -> Weighted {
        let mut weighted = Weighted { numerators: *predictors, speech: [0.0; _] };
        for subframe in 0..SUBFRAMES {
            let (start, numerator) =
                (subframe * SUBFRAME, lp::widen(&predictors[subframe], &WIDENING));
            let output = weigh(simd, &numerator, &speech[start..], self.last_output);
            weighted.speech[start..][..SUBFRAME].copy_from_slice(&output[1..]);
            (weighted.numerators[subframe], self.last_output) = (numerator, output[SUBFRAME]);
        }
        weighted
    }
}

/// Weights a subframe that begins with [`ORDER`] past samples. Returns `last_output`, and then the
/// new outputs.
#[inline(always)]
pub(super) fn weigh<S: Simd>(
    simd: S,
    numerator: &Predictor,
    signal: &[f32],
    last_output: f32,
) -> [f32; 1 + SUBFRAME] {
    let mut output = [last_output; 1 + SUBFRAME];
    inverse_filter(simd, numerator, signal, &mut output[1..]);
    AllPole::new(simd, &[-EMPHASIS]).apply(&mut output);
    output
}
