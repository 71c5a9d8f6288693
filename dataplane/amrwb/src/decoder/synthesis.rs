//! From an excitation and an envelope to sound at 16 kHz (TS 26.190 clause 6.2).

use super::high_band::{HighBand, HighBandPlan};
use crate::filter::{AllPole, EMPHASIS, HighPass, UPSAMPLER_PAST, upsample};
use crate::lp::Predictor;
use crate::simd::{Simd, vectorized};
use crate::{CORE_FRAME, FRAME, ORDER, SUBFRAME, SUBFRAMES, Subframe};

/// The memories of the filters between the excitation and the output.
pub(super) struct Synthesis {
    emphasized: [f32; ORDER],
    deemphasized: f32,
    high_pass: HighPass,
    low_band: [f32; UPSAMPLER_PAST],
    high_band: HighBand,
}

impl Synthesis {
    pub(super) fn new() -> Self {
        Self {
            emphasized: [0.0; _],
            deemphasized: 0.0,
            high_pass: HighPass::RUMBLE,
            low_band: [0.0; _],
            high_band: HighBand::new(),
        }
    }

    #[inline(always)]
    pub(super) fn run<S: Simd>(
        &mut self,
        simd: S,
        predictors: &[Predictor; SUBFRAMES],
        excitation: &[Subframe; SUBFRAMES],
        plan: &HighBandPlan,
    ) -> [i16; FRAME] {
        let (mut low_band, mut sound) = ([0.0; UPSAMPLER_PAST + CORE_FRAME], [0.0; FRAME]);
        vectorized!(simd, self.make_low_band(simd, predictors, excitation, &mut low_band));
        vectorized!(simd, upsample(simd, &low_band, &mut sound));
        let low_band = &mut low_band[UPSAMPLER_PAST..];
        vectorized!(
            simd,
            self.high_band.add(simd, predictors, excitation, low_band, plan, &mut sound)
        );
        let mut samples = [0; FRAME];
        for at in 0..FRAME {
            samples[at] = to_sample(sound[at]);
        }
        samples
    }

    #[inline(always)]
    fn make_low_band<S: Simd>(
        &mut self,
        simd: S,
        predictors: &[Predictor; SUBFRAMES],
        excitation: &[Subframe; SUBFRAMES],
        low_band: &mut [f32; UPSAMPLER_PAST + CORE_FRAME],
    ) {
        let mut emphasized = [0.0; ORDER + CORE_FRAME];
        emphasized[..ORDER].copy_from_slice(&self.emphasized);
        emphasized[ORDER..].copy_from_slice(excitation.as_flattened());
        for subframe in 0..SUBFRAMES {
            let signal = &mut emphasized[subframe * SUBFRAME..][..ORDER + SUBFRAME];
            AllPole::new(simd, &predictors[subframe]).apply(signal);
        }
        self.emphasized.copy_from_slice(&emphasized[CORE_FRAME..]);

        low_band[UPSAMPLER_PAST - 1] = self.deemphasized;
        low_band[UPSAMPLER_PAST..].copy_from_slice(&emphasized[ORDER..]);
        AllPole::new(simd, &[-EMPHASIS]).apply(&mut low_band[UPSAMPLER_PAST - 1..]);
        self.deemphasized = low_band[UPSAMPLER_PAST + CORE_FRAME - 1];

        self.high_pass.apply(simd, &mut low_band[UPSAMPLER_PAST..]);
        low_band[..UPSAMPLER_PAST].copy_from_slice(&self.low_band);
        self.low_band.copy_from_slice(&low_band[CORE_FRAME..]);
    }
}

/// Rounds and saturates, in a way that the compiler turns into vector code.
#[inline(always)]
fn to_sample(value: f32) -> i16 {
    // Floats of this size are one apart, so the sum has the rounded value in its lowest bits.
    const ROUNDER: f32 = (3 << 22) as f32;
    (value.clamp(i16::MIN.into(), i16::MAX.into()) + ROUNDER).to_bits() as i16
}
