//! Analysis by synthesis: each subframe's excitation is chosen by what it makes the decoder play
//! (TS 26.190 clauses 5.5 to 5.10).

use super::closed_loop;
use super::gain_search::{self, PitchGainLimit};
use super::pulse_search::{self, Covariance};
use super::weighting::{Weighted, weigh};
use crate::excitation::{Excitation, unit_gain};
use crate::filter::{AllPole, ImpulseResponse, inverse_filter};
use crate::frame::SubframeIndices;
use crate::gain::{Gains, LevelPredictor};
use crate::isf::Isf;
use crate::lag::{Lag, LagScale};
use crate::lp::Predictor;
use crate::simd::{Simd, dot, vectorized};
use crate::{CORE_FRAME, Mode, ORDER, SUBFRAME, SUBFRAMES, Subframe};

/// What is known of a frame before its subframes are coded.
pub(super) struct Analysis<'a> {
    /// The speech, behind [`ORDER`] past samples.
    pub(super) speech: &'a [f32; ORDER + CORE_FRAME],
    pub(super) weighted: &'a Weighted,
    /// The quantised predictors.
    pub(super) predictors: &'a [Predictor; SUBFRAMES],
    /// The rough lag of each half.
    pub(super) lags: [Lag; 2],
}

/// A copy of the decoder's state, as far as the searches need it.
pub(super) struct SubframeCoder {
    excitation: Excitation,
    level_predictor: LevelPredictor,
    pitch_gain_limit: PitchGainLimit,
    /// The last samples that the decoder has synthesised, and the last of them when weighted.
    synthesized: [f32; ORDER],
    weighted: f32,
}

/// A vector of the adaptive codebook, with its response and its best gain.
#[repr(C, align(32))]
struct Adaptive {
    vector: Subframe,
    filtered: Subframe,
    gain: f32,
    /// What it takes from the target's energy at that gain.
    merit: f32,
}

impl SubframeCoder {
    pub(super) fn new() -> Self {
        Self {
            excitation: Excitation::SILENT,
            level_predictor: LevelPredictor::new(),
            pitch_gain_limit: PitchGainLimit::new(),
            synthesized: [0.0; _],
            weighted: 0.0,
        }
    }

    /// Forgets what the decoder forgets in a pause.
    pub(super) fn start_afresh(&mut self) {
        let level_predictor = std::mem::replace(&mut self.level_predictor, LevelPredictor::new());
        *self = Self { level_predictor, ..Self::new() };
    }

    pub(super) fn note_envelope(&mut self, isf: &Isf) {
        self.pitch_gain_limit.note_envelope(isf);
    }

    /// Chooses a frame's indices, and returns the energy of each subframe's excitation.
    #[inline(always)]
    pub(super) fn code<S: Simd>(
        &mut self,
        simd: S,
        mode: Mode,
        analysis: &Analysis,
        indices: &mut [SubframeIndices; SUBFRAMES],
    ) -> [f32; SUBFRAMES] {
        let (mut covariance, mut response) = (Covariance::ZERO, ImpulseResponse::ZERO);
        let (mut anchor, mut energies) = (Lag(0), [0.0; SUBFRAMES]);
        for (subframe, indices) in indices.iter_mut().enumerate() {
            let synthesis = AllPole::new(simd, &analysis.predictors[subframe]);
            let target = vectorized!(
                simd,
                self.find_target(simd, analysis, subframe, &synthesis, &mut response)
            );

            let is_absolute = mode.has_absolute_lag(subframe);
            let (scale, near) = match is_absolute {
                true => (LagScale::absolute(mode), analysis.lags[subframe / 2]),
                false => (LagScale::relative(mode, anchor), anchor),
            };
            let start = near.range_start();
            if start < SUBFRAME + 8 {
                let (speech, guess) = (
                    &analysis.speech[subframe * SUBFRAME..],
                    self.excitation.subframe_mut(subframe),
                );
                inverse_filter(simd, &analysis.predictors[subframe], speech, guess);
            }
            let past = (&self.excitation, subframe);
            let lag = vectorized!(
                simd,
                closed_loop::search(simd, past, (&target, &response), scale, start)
            );
            if is_absolute {
                anchor = lag;
            }
            let (adaptive, is_unfiltered) = vectorized!(
                simd,
                self.choose_adaptive(simd, mode, subframe, lag, (&target, &response))
            );
            (indices.lag, indices.unfiltered) = (scale.index(lag), is_unfiltered.into());

            let mut rest = target;
            for at in 0..SUBFRAME {
                rest[at] -= adaptive.gain * adaptive.filtered[at];
            }
            response.set(&self.excitation.shape(response.samples(), lag));
            let code = vectorized!(
                simd,
                pulse_search::search(simd, mode, (&rest, &response), &mut covariance)
            );
            let innovation = self.excitation.shape(&code.pulses, lag);
            let filtered = response.convolve(simd, &code.pulses);
            indices.tracks = code.indices;

            let unit_gain = unit_gain(simd, &innovation);
            indices.gains = gain_search::search(
                simd,
                mode,
                [&target, &adaptive.filtered, &filtered],
                unit_gain * self.level_predictor.level(),
                self.pitch_gain_limit.get(),
            );
            let (pitch, level) = self.level_predictor.decode(mode, indices.gains);
            let gains = Gains { pitch, code: unit_gain * level };
            self.pitch_gain_limit.note_gain(pitch);
            self.excitation.complete(simd, subframe, &adaptive.vector, &innovation, gains);
            self.weighted +=
                gains.pitch * adaptive.filtered[SUBFRAME - 1] + gains.code * filtered[SUBFRAME - 1];

            let (excitation, mut played) =
                (self.excitation.subframe_mut(subframe), [0.0; ORDER + SUBFRAME]);
            energies[subframe] = dot(simd, excitation, excitation);
            played[..ORDER].copy_from_slice(&self.synthesized);
            played[ORDER..].copy_from_slice(excitation);
            synthesis.apply(&mut played);
            self.synthesized.copy_from_slice(&played[SUBFRAME..]);
        }
        self.excitation.advance();
        energies
    }

    /// The weighted speech less what the filters would play by themselves, and their response.
    #[inline(always)]
    fn find_target<S: Simd>(
        &mut self,
        simd: S,
        analysis: &Analysis,
        subframe: usize,
        synthesis: &AllPole<S, ORDER>,
        response: &mut ImpulseResponse,
    ) -> Subframe {
        let (mut ringing, mut impulse) = ([0.0; ORDER + SUBFRAME], [0.0; ORDER + SUBFRAME]);
        ringing[..ORDER].copy_from_slice(&self.synthesized);
        synthesis.ring_and_respond(&mut ringing, &mut impulse);
        let numerator = &analysis.weighted.numerators[subframe];
        response.set(&weigh(simd, numerator, &impulse, 0.0)[1..]);
        let ringing = weigh(simd, numerator, &ringing, self.weighted);
        self.weighted = ringing[SUBFRAME];
        let (speech, mut target) =
            (&analysis.weighted.speech[subframe * SUBFRAME..][..SUBFRAME], [0.0; SUBFRAME]);
        for at in 0..SUBFRAME {
            target[at] = speech[at] - ringing[at + 1];
        }
        target
    }

    /// The adaptive codebook's vector at `lag`, and whether it does better without its low-pass
    /// filter.
    #[inline(always)]
    fn choose_adaptive<S: Simd>(
        &mut self,
        simd: S,
        mode: Mode,
        subframe: usize,
        lag: Lag,
        wanted: (&Subframe, &ImpulseResponse),
    ) -> (Adaptive, bool) {
        let limit = self.pitch_gain_limit.get().min(1.2);
        let vector = self.excitation.repeat(simd, subframe, lag);
        let low_passed = Adaptive::new(simd, self.excitation.low_passed(subframe), wanted, limit);
        if !mode.is_low_rate() {
            let unfiltered = Adaptive::new(simd, vector, wanted, limit);
            if unfiltered.merit > low_passed.merit {
                return (unfiltered, true);
            }
        }
        (low_passed, false)
    }
}

impl Adaptive {
    #[inline(always)]
    fn new<S: Simd>(
        simd: S,
        vector: Subframe,
        (target, response): (&Subframe, &ImpulseResponse),
        max_gain: f32,
    ) -> Self {
        let filtered = response.convolve(simd, &vector);
        let (correlation, energy) = (dot(simd, target, &filtered), dot(simd, &filtered, &filtered));
        let gain = (correlation / (energy + 1e-9)).max(0.0).min(max_gain);
        Self { vector, filtered, gain, merit: gain * (2.0 * correlation - gain * energy) }
    }
}
