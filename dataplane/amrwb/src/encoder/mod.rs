//! The encoder: a frame's envelope and rough pitch, and then each subframe's excitation.

mod closed_loop;
mod discontinuous;
mod gain_search;
mod high_band;
mod isf_search;
mod lp_analysis;
mod open_loop;
mod preprocessing;
mod pulse_search;
mod subframe;
mod voice_activity;
mod weighting;

use crate::filter::inverse_filter;
use crate::frame::{Content, Frame, Speech};
use crate::isf::{Dequantizer, Isf};
use crate::lp::{self, Isp, Predictor};
use crate::pause::Background;
use crate::simd::{InstructionSet, Simd, Task, dot, vectorized};
use crate::{CORE_FRAME, FRAME, Mode, ORDER, SUBFRAME, SUBFRAMES};
use discontinuous::Transmission;
use lp_analysis::LpAnalysis;
use open_loop::OpenLoop;
use preprocessing::Preprocessing;
use subframe::{Analysis, SubframeCoder};
use voice_activity::VoiceActivity;
use weighting::Weighting;

/// Encodes one stream. It never allocates.
pub struct Encoder {
    instruction_set: InstructionSet,
    mode: Mode,
    preprocessing: Preprocessing,
    lp_analysis: LpAnalysis,
    weighting: Weighting,
    open_loop: OpenLoop,
    voice_activity: VoiceActivity,
    /// What decides which frames are sent, unless all are.
    transmission: Option<Transmission>,
    dequantizer: Dequantizer,
    /// The last frame's quantised envelope, unless that frame was not speech.
    last_isp: Option<Isp>,
    coder: SubframeCoder,
}

impl Encoder {
    /// Starts a stream in which every frame is speech, with the fastest instructions that the
    /// processor has.
    pub fn new(mode: Mode) -> Self {
        Self {
            instruction_set: InstructionSet::detect(),
            mode,
            preprocessing: Preprocessing::new(),
            lp_analysis: LpAnalysis::new(),
            weighting: Weighting::default(),
            open_loop: OpenLoop::new(),
            voice_activity: VoiceActivity::new(),
            transmission: None,
            dequantizer: Dequantizer::default(),
            last_isp: None,
            coder: SubframeCoder::new(),
        }
    }

    /// Uses other instructions than the fastest.
    pub fn with_instruction_set(self, instruction_set: InstructionSet) -> Self {
        Self { instruction_set, ..self }
    }

    /// Turns on discontinuous transmission: a pause becomes a silence descriptor every 160 ms, with
    /// frames of the type "no data" in between.
    pub fn with_dtx(self) -> Self {
        Self { transmission: Some(Transmission::new()), ..self }
    }

    /// Changes the bit rate from the next frame on.
    pub fn set_mode(&mut self, mode: Mode) {
        self.mode = mode;
    }

    /// Encodes the next 20 ms.
    pub fn encode(&mut self, samples: &[i16; FRAME]) -> Frame {
        self.instruction_set.run(Encode(self, samples)).emit()
    }

    #[inline(always)]
    fn encode_with<S: Simd>(&mut self, simd: S, samples: &[i16; FRAME]) -> Content {
        vectorized!(simd, self.preprocessing.push(simd, samples));
        let (window, speech) = (self.preprocessing.window(), self.preprocessing.frame());
        let envelope = vectorized!(simd, self.lp_analysis.analyse(simd, window));
        let weighted = vectorized!(simd, self.weighting.apply(simd, &envelope.predictors, speech));
        let lags = vectorized!(simd, self.open_loop.search(simd, self.mode, &weighted.speech));
        let is_voice = self.voice_activity.detect(envelope.energy);

        if let Some(transmission) = &mut self.transmission {
            let last = &envelope.predictors[SUBFRAMES - 1];
            let energy = vectorized!(simd, residual_energy(simd, last, speech));
            let background = Background::new(envelope.isf, energy);
            if let Some(content) = transmission.replace(self.mode, is_voice, background) {
                (self.dequantizer, self.last_isp) = Default::default();
                self.coder.start_afresh();
                return content;
            }
        }

        let mut indices = Speech { voice_activity: is_voice.into(), ..Speech::default() };
        let predictors = vectorized!(simd, self.quantize(simd, &envelope.isf, &mut indices.isf));
        let speech = self.preprocessing.frame();
        let analysis = Analysis { speech, weighted: &weighted, predictors: &predictors, lags };
        self.coder.note_envelope(&envelope.isf);
        let energies =
            vectorized!(simd, self.coder.code(simd, self.mode, &analysis, &mut indices.subframes));
        if self.mode.sends_high_band() {
            let input = self.preprocessing.wideband_frame();
            let gains = vectorized!(simd, high_band::quantize(simd, input, &predictors, energies));
            for (subframe, gain) in indices.subframes.iter_mut().zip(gains) {
                subframe.high_band = gain;
            }
        }
        Content::Speech(self.mode, indices)
    }

    /// Quantises an envelope, and returns the predictors that the decoder will have.
    #[inline(always)]
    fn quantize<S: Simd>(
        &mut self,
        simd: S,
        isf: &Isf,
        indices: &mut [u32; 7],
    ) -> [Predictor; SUBFRAMES] {
        *indices = isf_search::search(simd, self.mode, isf, &self.dequantizer.prediction());
        let isp = lp::to_isp(self.dequantizer.decode(self.mode, indices));
        lp::interpolate(simd, &self.last_isp.replace(isp).unwrap_or(isp), &isp)
    }
}

/// The energy of a frame after `A(z)`. `speech` begins with [`ORDER`] past samples.
#[inline(always)]
fn residual_energy<S: Simd>(
    simd: S,
    predictor: &Predictor,
    speech: &[f32; ORDER + CORE_FRAME],
) -> f32 {
    let mut residual = [0.0; CORE_FRAME];
    for start in (0..CORE_FRAME).step_by(SUBFRAME) {
        inverse_filter(simd, predictor, &speech[start..], &mut residual[start..]);
    }
    dot(simd, &residual, &residual)
}

struct Encode<'a>(&'a mut Encoder, &'a [i16; FRAME]);

impl Task for Encode<'_> {
    type Output = Content;

    fn run<S: Simd>(self, simd: S) -> Content {
        self.0.encode_with(simd, self.1)
    }
}
