//! Concealment for the codecs that have none of their own.

use crate::FRAME;

/// The last 20 ms, which are repeated ever more softly while packets are missing.
pub(crate) struct Repetition([i16; FRAME]);

impl Repetition {
    pub(crate) const SILENT: Self = Self([0; FRAME]);

    /// Takes in the samples that have just been decoded.
    pub(crate) fn note(&mut self, samples: &[i16]) {
        let fresh = samples.len().min(FRAME);
        self.0.rotate_left(fresh);
        self.0[FRAME - fresh..].copy_from_slice(&samples[samples.len() - fresh..]);
    }

    /// Plays the last frame backwards, which starts where it ended, so there is no click.
    pub(crate) fn conceal(&mut self) -> [i16; FRAME] {
        self.0.reverse();
        for (index, sample) in self.0.iter_mut().enumerate() {
            *sample = (f32::from(*sample) * (1.0 - 0.6 * index as f32 / FRAME as f32)) as i16;
        }
        self.0
    }
}
