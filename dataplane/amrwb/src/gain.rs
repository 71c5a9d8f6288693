//! The gains of the two codebooks, and the prediction of the second (TS 26.190 clause 5.9).

use crate::tables::{gains as tables, to_float};
use crate::{Mode, remember};

/// Decibels in a factor of two in amplitude.
const DECIBELS_PER_OCTAVE: f32 = 6.0206;
/// The mean level of the innovation, in decibels.
const MEAN_LEVEL: f32 = 30.0;
/// The correction that is assumed for a past that is not known, in decibels.
const LEAST_CORRECTION: f32 = -14.0;
/// The weights of the last four corrections, newest first.
const WEIGHTS: [f32; 4] = [0.5, 0.4, 0.3, 0.2];
const MAX_ENTRIES: usize = 128;

/// The gains of the high band that 23.85 kbit/s can send.
pub(crate) const HIGH_BAND: [f32; 16] = to_float(&tables::HIGH_BAND, 14);

/// The gains of one subframe.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gains {
    /// The gain of the adaptive codebook.
    pub(crate) pitch: f32,
    /// The gain of the algebraic codebook.
    pub(crate) code: f32,
}

/// Pairs of a pitch gain and a factor that corrects the predicted code gain.
#[repr(C, align(32))]
pub(crate) struct GainCodebook {
    pub(crate) pitch: [f32; MAX_ENTRIES],
    pub(crate) correction: [f32; MAX_ENTRIES],
    pub(crate) len: usize,
}

impl GainCodebook {
    const fn new(entries: &[[i16; 2]]) -> Self {
        let (mut pitch, mut correction) = ([0.0; MAX_ENTRIES], [0.0; MAX_ENTRIES]);
        let mut at = 0;
        while at < entries.len() {
            pitch[at] = entries[at][0] as f32 / 16_384.0;
            correction[at] = entries[at][1] as f32 / 2048.0;
            at += 1;
        }
        Self { pitch, correction, len: entries.len() }
    }

    pub(crate) fn of(mode: Mode) -> &'static Self {
        static SIX_BITS: GainCodebook = GainCodebook::new(&tables::SIX_BITS);
        static SEVEN_BITS: GainCodebook = GainCodebook::new(&tables::SEVEN_BITS);
        if mode.is_low_rate() { &SIX_BITS } else { &SEVEN_BITS }
    }
}

/// The prediction of the innovation's level, which the encoder and the decoder keep alike.
pub(crate) struct LevelPredictor {
    /// The last corrections in decibels, newest first.
    corrections: [f32; 4],
    level: f32,
}

impl LevelPredictor {
    pub(crate) fn new() -> Self {
        let mut predictor = Self { corrections: [LEAST_CORRECTION; 4], level: 0.0 };
        predictor.advance(LEAST_CORRECTION);
        predictor
    }

    /// The root mean square that is expected of the next innovation.
    pub(crate) fn level(&self) -> f32 {
        self.level
    }

    /// Takes a subframe's index, and returns its pitch gain and the level of its innovation.
    pub(crate) fn decode(&mut self, mode: Mode, index: u32) -> (f32, f32) {
        let (codebook, index) = (GainCodebook::of(mode), index as usize % MAX_ENTRIES);
        let level = self.level * codebook.correction[index];
        self.advance(DECIBELS_PER_OCTAVE * codebook.correction[index].log2());
        (codebook.pitch[index], level)
    }

    /// Passes over a lost subframe, and expects 3 dB less for it.
    pub(crate) fn skip(&mut self) {
        self.advance((self.corrections.iter().sum::<f32>() / 4.0 - 3.0).max(LEAST_CORRECTION));
    }

    fn advance(&mut self, correction: f32) {
        remember(&mut self.corrections, correction);
        let expected: f32 = self.corrections.iter().zip(WEIGHTS).map(|(a, b)| a * b).sum();
        self.level = ((MEAN_LEVEL + expected) / DECIBELS_PER_OCTAVE).exp2();
    }
}
