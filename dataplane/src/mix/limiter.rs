//! Brings a sum of voices back into range by turning it down, which unlike clipping adds no tones.

use talkplane_codec::FRAME;

/// The highest level that the limiter lets through. Codecs overshoot a little, so some headroom is
/// kept.
const CEILING: f32 = 29_000.0;
/// The factor by which the gain recovers each frame, which makes about 10 dB a second.
const RECOVERY: f32 = 1.023;

pub(super) struct Limiter {
    gain: f32,
}

impl Limiter {
    pub(super) fn new() -> Self {
        Self { gain: 1.0 }
    }

    pub(super) fn apply(&mut self, sum: &[i32; FRAME]) -> [i16; FRAME] {
        let peak = sum.iter().map(|sample| sample.abs()).max().unwrap_or(0);
        let allowed = (CEILING / peak.max(1) as f32).min(1.0);
        let (from, to) = (self.gain.min(allowed), (self.gain * RECOVERY).min(allowed));
        self.gain = to;
        if from == 1.0 {
            // Nearly every frame is in range as it is.
            return std::array::from_fn(|at| sum[at] as i16);
        }
        std::array::from_fn(|at| {
            (sum[at] as f32 * (from + (to - from) * at as f32 / FRAME as f32)) as i16
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_codec::signal::{tone, tone_level};

    #[test]
    fn loud_sums_are_turned_down_without_harmonics_and_quiet_ones_recover() {
        let (wave, mut limiter) = (tone(500, 1), Limiter::new());
        let loud = limiter.apply(&std::array::from_fn(|at| 10 * i32::from(wave[at])));
        assert!(tone_level(&loud, 500) > 3.0 && tone_level(&loud, 1500) < 0.01);
        let quiet =
            (0..60).map(|_| limiter.apply(&std::array::from_fn(|at| wave[at].into()))).last();
        assert_eq!(quiet.unwrap()[..], wave);
    }
}
