//! The decoder: from a frame's indices to an excitation and an envelope, and from those to sound.

mod comfort_noise;
mod concealment;
mod enhancement;
mod high_band;
mod synthesis;

use crate::excitation::{Excitation, unit_gain};
use crate::frame::{Content, Speech};
use crate::gain::{self, Gains, LevelPredictor};
use crate::isf::{self, Dequantizer, Isf};
use crate::lag::{Lag, LagScale};
use crate::lp::{self, Isp};
use crate::simd::{InstructionSet, Simd, Task, vectorized};
use crate::{FRAME, Mode, SUBFRAME, SUBFRAMES, Subframe, pulses};
use comfort_noise::ComfortNoise;
use concealment::Concealment;
use enhancement::Enhancer;
use high_band::{HighBandGain, HighBandPlan};
use synthesis::Synthesis;

/// Decodes one stream. No input makes it panic or allocate, and its work on a frame is bounded.
pub struct Decoder {
    instruction_set: InstructionSet,
    /// The mode of the last frame that told it.
    mode: Mode,
    /// The last frame's envelope.
    isf: Isf,
    /// Frames in a row in which the encoder detected no voice.
    inactive_frames: u8,
    spurt: TalkSpurt,
    level_predictor: LevelPredictor,
    concealment: Concealment,
    comfort_noise: ComfortNoise,
    synthesis: Synthesis,
}

/// The memories that start afresh after a pause.
struct TalkSpurt {
    dequantizer: Dequantizer,
    last_isp: Option<Isp>,
    excitation: Excitation,
    enhancer: Enhancer,
}

impl TalkSpurt {
    fn new() -> Self {
        let (dequantizer, last_isp, enhancer) = Default::default();
        Self { dequantizer, last_isp, excitation: Excitation::SILENT, enhancer }
    }
}

/// What a subframe's excitation is made of, whether it was received or made up.
struct Contributions {
    adaptive: Subframe,
    innovation: Subframe,
    gains: Gains,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder {
    /// Starts a stream, with the fastest instructions that the processor has.
    pub fn new() -> Self {
        Self {
            instruction_set: InstructionSet::detect(),
            mode: Mode::Kbps6_60,
            isf: isf::INITIAL,
            inactive_frames: 0,
            spurt: TalkSpurt::new(),
            level_predictor: LevelPredictor::new(),
            concealment: Concealment::new(),
            comfort_noise: ComfortNoise::new(),
            synthesis: Synthesis::new(),
        }
    }

    /// Uses other instructions than the fastest.
    pub fn with_instruction_set(self, instruction_set: InstructionSet) -> Self {
        Self { instruction_set, ..self }
    }

    /// Decodes the next frame. One that is cut short, marked as damaged or of an unknown type is
    /// concealed.
    pub fn decode(&mut self, frame: &[u8]) -> [i16; FRAME] {
        self.instruction_set.run(Decode(self, &Content::parse(frame)))
    }

    /// Makes up 20 ms for a frame that is missing: fading speech, or comfort noise in a pause.
    pub fn conceal(&mut self) -> [i16; FRAME] {
        self.decode(&[])
    }

    /// Plays a frame of speech, which is made up if there are no indices.
    #[inline(always)]
    fn play_speech<S: Simd>(&mut self, simd: S, speech: Option<&Speech>) -> [i16; FRAME] {
        let isf = match speech {
            Some(speech) => {
                let isf = self.spurt.dequantizer.decode(self.mode, &speech.isf);
                self.concealment.note_frame(&isf);
                let inactive_frames = self.inactive_frames.saturating_add(1);
                self.inactive_frames = if speech.voice_activity == 1 { 0 } else { inactive_frames };
                isf
            }
            None => self.concealment.make_up_frame(&self.isf, &mut self.spurt.dequantizer),
        };
        let last_isf = std::mem::replace(&mut self.isf, isf);
        let isp = lp::to_isp(isf);
        let predictors =
            lp::interpolate(simd, &self.spurt.last_isp.replace(isp).unwrap_or(isp), &isp);
        let stability = enhancement::stability(&last_isf, &isf);
        let excitation = vectorized!(simd, self.excite(simd, speech, stability));

        let gain = match speech {
            Some(speech) if self.mode.sends_high_band() => HighBandGain::Sent(
                speech.subframes.map(|indices| gain::HIGH_BAND[indices.high_band as usize % 16]),
            ),
            _ => HighBandGain::Estimated { is_voice: self.inactive_frames == 0 },
        };
        let extrapolated = (self.mode == Mode::Kbps6_60).then_some([&last_isf, &isf]);
        let plan = HighBandPlan { mode: self.mode, gain, extrapolated };
        self.synthesis.run(simd, &predictors, &excitation, &plan)
    }

    /// Builds a frame's excitation, and returns it as enhanced for the listener.
    #[inline(always)]
    fn excite<S: Simd>(
        &mut self,
        simd: S,
        speech: Option<&Speech>,
        stability: f32,
    ) -> [Subframe; SUBFRAMES] {
        let mut enhanced = [[0.0; SUBFRAME]; SUBFRAMES];
        let mut anchor = Lag(0);
        for subframe in 0..SUBFRAMES {
            let indices = speech.map(|speech| &speech.subframes[subframe]);
            let lag = match indices {
                Some(indices) if self.mode.has_absolute_lag(subframe) => {
                    anchor = LagScale::absolute(self.mode).lag(indices.lag);
                    anchor
                }
                Some(indices) => LagScale::relative(self.mode, anchor).lag(indices.lag),
                None => self.concealment.make_up_lag(),
            };
            let excitation = &mut self.spurt.excitation;
            let mut adaptive = excitation.repeat(simd, subframe, lag);
            if indices.is_some_and(|indices| indices.unfiltered == 0) {
                adaptive = excitation.low_passed(subframe);
            }
            let code = match indices {
                Some(indices) => pulses::decode(self.mode, &indices.tracks),
                None => self.concealment.make_up_code(),
            };
            let innovation = excitation.shape(&code, lag);
            let (pitch, level) = match indices {
                Some(indices) => {
                    let (pitch, level) = self.level_predictor.decode(self.mode, indices.gains);
                    (pitch, self.concealment.note_subframe(lag, pitch, level))
                }
                None => {
                    self.level_predictor.skip();
                    self.concealment.make_up_gains(self.inactive_frames)
                }
            };
            let gains = Gains { pitch, code: level * unit_gain(simd, &innovation) };
            let voicing = excitation.complete(simd, subframe, &adaptive, &innovation, gains);
            let parts = Contributions { adaptive, innovation, gains };
            enhanced[subframe] =
                self.spurt.enhancer.apply(simd, self.mode, parts, voicing, stability);
        }
        self.comfort_noise.note_speech(simd, &self.isf, self.spurt.excitation.delayed(0, 0));
        self.spurt.excitation.advance();
        enhanced
    }

    #[inline(always)]
    fn play_pause<S: Simd>(&mut self, simd: S, content: &Content) -> [i16; FRAME] {
        if !self.comfort_noise.is_playing() {
            self.spurt = TalkSpurt::new();
            self.concealment.note_pause();
        }
        let (isf, excitation) = self.comfort_noise.generate(simd, content);
        self.isf = isf;
        let predictors = lp::to_predictors(simd, &[lp::to_isp(isf); SUBFRAMES]);
        let gain = HighBandGain::Estimated { is_voice: self.inactive_frames == 0 };
        let plan = HighBandPlan { mode: self.mode, gain, extrapolated: None };
        self.synthesis.run(simd, &predictors, &excitation, &plan)
    }
}

struct Decode<'a>(&'a mut Decoder, &'a Content);

impl Task for Decode<'_> {
    type Output = [i16; FRAME];

    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let Self(decoder, content) = self;
        let (speech, is_pause) = match content {
            Content::Speech(mode, speech) => {
                decoder.mode = *mode;
                (Some(speech), false)
            }
            Content::SidFirst(mode) | Content::SidUpdate(mode, _) => {
                decoder.mode = *mode;
                (None, true)
            }
            Content::Nothing => (None, decoder.comfort_noise.is_playing()),
        };
        if is_pause {
            vectorized!(simd, decoder.play_pause(simd, content))
        } else {
            vectorized!(simd, decoder.play_speech(simd, speech))
        }
    }
}
