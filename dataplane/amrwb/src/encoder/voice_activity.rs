//! Telling voice from background, by its level above the quietest of the recent past.
//!
//! This is far simpler than the detector of TS 26.194, and errs towards voice.

/// The windowed energy that is always background: a sound of a few of the input's least bits.
const SILENCE: f32 = 2e3;
/// The most that the background can be, about 45 dB below full scale. So a steady tone is voice.
const LOUDEST_BACKGROUND: f32 = 5e6;
/// The ratio of energies above which a frame is voice, 6 dB.
const THRESHOLD: f32 = 4.0;
/// How the estimate of the background rises in each frame, about 2 dB a second.
const RISE: f32 = 1.01;
/// Frames after the last loud one that still count as voice, for the soft ends of words.
const HANGOVER: u8 = 6;

pub(super) struct VoiceActivity {
    background: f32,
    hangover: u8,
}

impl VoiceActivity {
    pub(super) fn new() -> Self {
        Self { background: LOUDEST_BACKGROUND / 100.0, hangover: 0 }
    }

    /// Takes a frame's energy, and says whether it is voice.
    pub(super) fn detect(&mut self, energy: f32) -> bool {
        let is_loud = energy > THRESHOLD * self.background;
        let falling = 0.5 * (self.background + energy);
        self.background = falling.min(RISE * self.background).clamp(SILENCE, LOUDEST_BACKGROUND);
        self.hangover = if is_loud { HANGOVER + 1 } else { self.hangover.saturating_sub(1) };
        self.hangover > 0
    }
}
