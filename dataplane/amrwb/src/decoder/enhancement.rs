//! Post-processing of the excitation, which the listener hears but the adaptive codebook does not
//! keep (TS 26.190 clause 6.1).

use super::Contributions;
use crate::gain::Gains;
use crate::isf::Isf;
use crate::simd::{Simd, dot};
use crate::tables::{filters, to_float};
use crate::{Mode, ORDER, SUBFRAME, Subframe, remember};

/// The filters that spread a pulse out, strongest first.
static DISPERSIONS: [Subframe; 2] =
    [to_float(&filters::STRONG_DISPERSION, 15), to_float(&filters::MEDIUM_DISPERSION, 15)];
/// Pitch gains below which a subframe is unvoiced, and from which it is fully voiced.
const UNVOICED: f32 = 0.6;
const VOICED: f32 = 0.9;
/// How far the smoothed code gain moves from the real one, 1.5 dB.
const SMOOTHING_STEP: f32 = 1.19;
const LIMIT: f32 = 32_767.0;

/// How little the envelope has changed, from 0 to 1.
#[inline(always)]
pub(super) fn stability(last: &Isf, next: &Isf) -> f32 {
    let distance: f32 = (0..ORDER - 1).map(|at| (next[at] - last[at]).powi(2)).sum();
    (1.25 - distance / 2_621_440.0).clamp(0.0, 1.0)
}

#[derive(Default)]
pub(super) struct Enhancer {
    /// The last pitch gains, newest first.
    pitch_gains: [f32; 6],
    code_gain: f32,
    /// The last subframe's class: 0 for unvoiced, 1 for in between and 2 for voiced.
    class: usize,
    smoothed_gain: f32,
}

impl Enhancer {
    /// The excitation to play for a subframe.
    #[inline(always)]
    pub(super) fn apply<S: Simd>(
        &mut self,
        simd: S,
        mode: Mode,
        Contributions { adaptive, innovation, gains }: Contributions,
        voicing: f32,
        stability: f32,
    ) -> Subframe {
        // Few pulses sound harsh, so the lower the rate and the voicing, the more they are spread.
        let mut padded = [0.0; SUBFRAME + 2];
        match DISPERSIONS.get(self.classify(gains) + mode as usize) {
            Some(response) => {
                padded[1..=SUBFRAME].copy_from_slice(&disperse(&innovation, response))
            }
            None => padded[1..=SUBFRAME].copy_from_slice(&innovation),
        }
        let code_gain = self.smooth(gains.code, 0.5 * (1.0 - voicing) * stability);
        // In voiced speech the innovation loses its low frequencies, where the pitch does better.
        let cut = 0.125 * (1.0 + voicing);
        let mut excitation = [0.0; SUBFRAME];
        for at in 0..SUBFRAME {
            let code = padded[at + 1] - cut * (padded[at] + padded[at + 2]);
            excitation[at] = (gains.pitch * adaptive[at] + code_gain * code).clamp(-LIMIT, LIMIT);
        }
        if mode.is_low_rate() && gains.pitch > 0.5 {
            emphasize_pitch(simd, &mut excitation, &adaptive, gains.pitch);
        }
        excitation
    }

    #[inline(always)]
    fn classify(&mut self, gains: Gains) -> usize {
        remember(&mut self.pitch_gains, gains.pitch);
        let by_gain = usize::from(gains.pitch >= UNVOICED) + usize::from(gains.pitch >= VOICED);
        let is_onset = gains.code > 3.0 * std::mem::replace(&mut self.code_gain, gains.code);
        let unvoiced = self.pitch_gains.iter().filter(|&&gain| gain < UNVOICED).count();
        self.class = if is_onset {
            (by_gain + 1).min(2)
        } else if unvoiced > 2 {
            0
        } else {
            by_gain.min(self.class + 1)
        };
        self.class
    }

    /// Evens out the code gain by `strength`, so that steady noise does not flutter.
    #[inline(always)]
    fn smooth(&mut self, gain: f32, strength: f32) -> f32 {
        self.smoothed_gain =
            self.smoothed_gain.max(gain / SMOOTHING_STEP).min(gain * SMOOTHING_STEP);
        gain + strength * (self.smoothed_gain - gain)
    }
}

/// The circular convolution of a sparse innovation with `response`.
#[inline(always)]
fn disperse(innovation: &Subframe, response: &Subframe) -> Subframe {
    let (twice, mut dispersed) = ([*response; 2], [0.0; SUBFRAME]);
    for (position, &pulse) in innovation.iter().enumerate() {
        if pulse != 0.0 {
            let rotated = &twice.as_flattened()[SUBFRAME - position..][..SUBFRAME];
            for at in 0..SUBFRAME {
                dispersed[at] += pulse * rotated[at];
            }
        }
    }
    dispersed
}

/// Adds more of the adaptive codebook's vector, and keeps the energy as it was.
#[inline(always)]
fn emphasize_pitch<S: Simd>(simd: S, excitation: &mut Subframe, adaptive: &Subframe, gain: f32) {
    let (energy, extra) = (dot(simd, excitation, excitation), gain * gain.min(1.0) / 32.0);
    for at in 0..SUBFRAME {
        excitation[at] += extra * adaptive[at];
    }
    let scale = (energy / (dot(simd, excitation, excitation) + 1e-9)).sqrt();
    for sample in excitation {
        *sample *= scale;
    }
}
