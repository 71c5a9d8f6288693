//! Making up the parameters of a lost frame from those before it (TS 26.191).

use crate::isf::{self, Dequantizer, Isf};
use crate::lag::Lag;
use crate::noise::Noise;
use crate::{Subframe, remember};

/// Subframes whose lags and gains are remembered.
const HISTORY: usize = 5;
/// What is left of the pitch gain and of the innovation, by how bad the recent loss is.
const PITCH_FADE: [f32; 7] = [1.0, 0.95, 0.9, 0.75, 0.23, 0.05, 0.01];
const LEVEL_FADE: [f32; 7] = [1.0, 0.5, 0.25, 0.25, 0.25, 0.15, 0.1];
/// The level at which fading stops. It rounds to silence, and keeps every filter's memory far from
/// the subnormal numbers that would slow the processor down.
const LEAST_LEVEL: f32 = 1e-3;
const GREATEST_LEVEL: f32 = 4096.0;

/// What has been played lately. Each history has its newest entry first.
pub(super) struct Concealment {
    /// How bad the recent loss is. A lost frame adds one, and a received frame halves it.
    severity: usize,
    is_lost: bool,
    follows_loss: bool,
    follows_pause: bool,
    received_isfs: [Isf; 3],
    received_lags: [usize; HISTORY],
    received_pitch_gains: [f32; 2],
    received_level: f32,
    pitch_gains: [f32; HISTORY],
    levels: [f32; HISTORY],
    code_noise: Noise,
    lag_noise: Noise,
}

impl Concealment {
    pub(super) fn new() -> Self {
        Self {
            severity: 0,
            is_lost: false,
            follows_loss: false,
            follows_pause: false,
            received_isfs: [isf::INITIAL; _],
            received_lags: [64; _],
            received_pitch_gains: [0.0; _],
            received_level: 0.0,
            pitch_gains: [0.0; _],
            levels: [0.0; _],
            code_noise: Noise::new(),
            lag_noise: Noise::new(),
        }
    }

    /// Notes a pause. What came before it says little about what follows, so an early loss fades
    /// fast.
    pub(super) fn note_pause(&mut self) {
        (self.follows_pause, self.is_lost) = (true, false);
    }

    /// Notes the start of a frame that was received.
    pub(super) fn note_frame(&mut self, isf: &Isf) {
        self.severity = if std::mem::take(&mut self.follows_pause) { 5 } else { self.severity / 2 };
        self.follows_loss = std::mem::take(&mut self.is_lost);
        remember(&mut self.received_isfs, *isf);
    }

    /// Notes a subframe that was received, and returns the level to play. After a loss the
    /// prediction of the level is off, so it may not jump.
    #[inline(always)]
    pub(super) fn note_subframe(&mut self, lag: Lag, pitch_gain: f32, mut level: f32) -> f32 {
        if self.follows_loss && level > 100.0 {
            level = level.min(1.25 * self.received_level).max(LEAST_LEVEL);
        }
        self.received_level = level.min(GREATEST_LEVEL);
        remember(&mut self.received_lags, lag.whole());
        remember(&mut self.received_pitch_gains, pitch_gain);
        remember(&mut self.pitch_gains, pitch_gain);
        remember(&mut self.levels, self.received_level);
        level
    }

    /// Starts a lost frame, and returns its envelope: the last, a little nearer to the average.
    pub(super) fn make_up_frame(&mut self, last: &Isf, dequantizer: &mut Dequantizer) -> Isf {
        self.severity = (self.severity + 1).min(PITCH_FADE.len() - 1);
        self.is_lost = true;
        let mean = isf::blend(&isf::average(&self.received_isfs), &isf::MEAN, 0.25);
        let isf = isf::blend(last, &mean, 0.1);
        dequantizer.skip(&isf, &mean);
        isf::spaced(isf)
    }

    /// The last lag if the speech was voiced, and otherwise one near the longer of the recent lags.
    pub(super) fn make_up_lag(&mut self) -> Lag {
        if self.received_pitch_gains.iter().all(|&gain| gain > 0.5) {
            return Lag::from_whole(self.received_lags[0]);
        }
        let mut lags = self.received_lags;
        lags.sort_unstable();
        let [shortest, _, median, long, longest] = lags;
        let jitter = ((longest - median).min(40) / 2) as f32 * self.lag_noise.next();
        let lag = ((median + long + longest) / 3).saturating_add_signed(jitter.floor() as isize);
        Lag::from_whole(lag.clamp(shortest, longest))
    }

    /// Noise in place of pulses.
    #[inline(always)]
    pub(super) fn make_up_code(&mut self) -> Subframe {
        self.code_noise.take()
    }

    /// The pitch gain and the level of the innovation. Background noise is not faded.
    pub(super) fn make_up_gains(&mut self, inactive_frames: u8) -> (f32, f32) {
        let pitch_gain = median(self.pitch_gains).min(0.95);
        let fade = if inactive_frames > 2 { 1.0 } else { LEVEL_FADE[self.severity] };
        let level = (fade * median(self.levels)).max(LEAST_LEVEL);
        remember(&mut self.pitch_gains, pitch_gain);
        remember(&mut self.levels, level);
        (PITCH_FADE[self.severity] * pitch_gain, level)
    }
}

fn median(mut values: [f32; HISTORY]) -> f32 {
    values.sort_unstable_by(f32::total_cmp);
    values[HISTORY / 2]
}
