//! Choosing the gains of a subframe (TS 26.190 clause 5.9).

use crate::gain::GainCodebook;
use crate::isf::Isf;
use crate::simd::{LANES, Simd, Vector, dot, tag};
use crate::{Mode, ORDER, Subframe};

/// The index of the gains with which the two filtered vectors come nearest to `target`.
#[inline(always)]
pub(super) fn search<S: Simd>(
    simd: S,
    mode: Mode,
    [target, adaptive, innovation]: [&Subframe; 3],
    predicted_gain: f32,
    max_pitch_gain: f32,
) -> u32 {
    // The error is a quadratic in the pitch gain and the correction of the predicted gain.
    let pitch_squared = simd.splat(dot(simd, adaptive, adaptive));
    let pitch_alone = simd.splat(-2.0 * dot(simd, target, adaptive));
    let code_squared =
        simd.splat(predicted_gain * predicted_gain * dot(simd, innovation, innovation));
    let code_alone = simd.splat(-2.0 * predicted_gain * dot(simd, target, innovation));
    let both = simd.splat(2.0 * predicted_gain * dot(simd, adaptive, innovation));
    let (codebook, worst) = (GainCodebook::of(mode), simd.splat(f32::MAX));
    let mut best = worst.tagged(0);
    for first in (0..codebook.len).step_by(LANES) {
        let (pitch, code) =
            (simd.load(&codebook.pitch, first), simd.load(&codebook.correction, first));
        let error = (pitch
            * pitch_alone.plus_product(pitch, pitch_squared).plus_product(code, both))
        .plus_product(code, code_alone.plus_product(code, code_squared));
        let allowed = (simd.splat(max_pitch_gain) - pitch).select_by_sign(worst, error);
        best = best.min(allowed.tagged(first));
    }
    tag(best.least()) as u32
}

/// Watches for a sharp resonance under a lasting high pitch gain. A decoder that has lost a frame
/// would then amplify its error without bound.
pub(super) struct PitchGainLimit {
    /// The least distance between two ISFs, and the pitch gain, both smoothed.
    gap: f32,
    gain: f32,
}

impl PitchGainLimit {
    /// 120 Hz, beyond which a gap is harmless. Half of it is dangerous.
    const WIDE_GAP: f32 = 307.0;
    const LOW_GAIN: f32 = 0.6;

    pub(super) fn new() -> Self {
        Self { gap: Self::WIDE_GAP, gain: Self::LOW_GAIN }
    }

    pub(super) fn note_envelope(&mut self, isf: &Isf) {
        let gap =
            isf[..ORDER - 1].windows(2).map(|pair| pair[1] - pair[0]).fold(f32::MAX, f32::min);
        self.gap = (0.8 * self.gap + 0.2 * gap).min(Self::WIDE_GAP);
    }

    pub(super) fn note_gain(&mut self, gain: f32) {
        self.gain = (0.9 * self.gain + 0.1 * gain).max(Self::LOW_GAIN);
    }

    /// The highest pitch gain that is safe now.
    pub(super) fn get(&self) -> f32 {
        if self.gap < Self::WIDE_GAP / 2.0 && self.gain > 0.9 { 1.0 } else { 1.3 }
    }
}
