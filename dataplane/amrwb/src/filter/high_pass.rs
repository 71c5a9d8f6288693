//! Second-order high-pass filters with both zeros at 0 Hz.

use super::{AllPole, DOWNSAMPLED};
use crate::CORE_FRAME;
use crate::noise::DITHER;
use crate::simd::{Simd, vectorized};

/// A filter that works out what is to be removed, and subtracts that. Poles this near to 0 Hz
/// amplify rounding errors, which are smaller for the low tones alone than for the whole signal.
pub(crate) struct HighPass {
    gain: f32,
    /// The denominator, without its leading 1.
    poles: [f32; 2],
    last_inputs: [f32; 2],
    last_removed: [f32; 2],
}

impl HighPass {
    /// The filter that takes rumble out of the encoder's input and the decoder's output.
    pub(crate) const RUMBLE: Self =
        Self::new(4053.0 / 4096.0, [-16_211.0 / 8192.0, 8021.0 / 8192.0]);
    /// The filter that keeps what is below 400 Hz out of the decoder's measure of tilt.
    pub(crate) const TILT: Self = Self::new(915.0 / 1024.0, [-915.0 / 512.0, 885.0 / 1024.0]);

    const fn new(gain: f32, poles: [f32; 2]) -> Self {
        Self { gain, poles, last_inputs: [0.0; 2], last_removed: [0.0; 2] }
    }

    /// Filters a frame in place. Any lookahead behind it is filtered too, and then forgotten.
    #[inline(always)]
    pub(crate) fn apply<S: Simd>(&mut self, simd: S, signal: &mut [f32]) {
        vectorized!(simd, {
            let (mut removed, len) = ([0.0; 2 + DOWNSAMPLED], signal.len().min(DOWNSAMPLED));
            let (older, newer) = (self.poles[1] - 1.0, self.poles[0] + 2.0);
            let [first, second] = self.last_inputs;
            removed[..2].copy_from_slice(&self.last_removed);
            removed[2] = older * first + newer * second;
            removed[3] = older * second + newer * signal[0];
            for at in 2..len {
                removed[2 + at] = older * signal[at - 2] + newer * signal[at - 1] + DITHER[at];
            }
            AllPole::new(simd, &self.poles).apply(&mut removed[..2 + len]);
            self.last_inputs.copy_from_slice(&signal[CORE_FRAME - 2..CORE_FRAME]);
            self.last_removed.copy_from_slice(&removed[CORE_FRAME..][..2]);
            for at in 0..len {
                signal[at] = self.gain * (signal[at] - removed[2 + at]);
            }
        });
    }
}
