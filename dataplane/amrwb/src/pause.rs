//! What the encoder and the decoder agree on about pauses (TS 26.192 and TS 26.193).

use crate::CORE_FRAME;
use crate::frame::Sid;
use crate::isf::{self, Isf};

/// Frames without voice that are still sent as speech, so that the decoder learns the background.
pub(crate) const HANGOVER: usize = 7;
/// A pause that begins within this many frames of the last one has no hangover, and goes on with
/// the old background.
pub(crate) const MAX_FRAMES_WITHOUT_HANGOVER: u8 = 30;
/// Steps of a descriptor's energy index in a factor of two, and the logarithm that index 0 has.
const ENERGY_STEPS: f32 = 2.625;
const LEAST_LOG_ENERGY: f32 = -2.0;

/// A description of background noise.
#[derive(Clone, Copy)]
pub(crate) struct Background {
    pub(crate) isf: Isf,
    /// The binary logarithm of the excitation's mean square.
    pub(crate) log_energy: f32,
}

impl Background {
    pub(crate) const INITIAL: Self = Self { isf: isf::INITIAL, log_energy: 4.8 };

    /// Describes a frame whose excitation has `frame_energy` in all.
    pub(crate) fn new(isf: Isf, frame_energy: f32) -> Self {
        Self { isf, log_energy: (frame_energy / CORE_FRAME as f32).log2().max(LEAST_LOG_ENERGY) }
    }

    pub(crate) fn decode(sid: &Sid) -> Self {
        let log_energy = LEAST_LOG_ENERGY + sid.energy as f32 / ENERGY_STEPS;
        Self { isf: isf::decode_noise(&sid.isf), log_energy }
    }

    pub(crate) fn average<const N: usize>(frames: &[Self; N]) -> Self {
        let log_energy = frames.iter().map(|frame| frame.log_energy).sum::<f32>() / N as f32;
        Self { isf: isf::average(&frames.map(|frame| frame.isf)), log_energy }
    }

    pub(crate) fn frame_energy(&self) -> f32 {
        CORE_FRAME as f32 * self.log_energy.exp2()
    }

    /// The energy as a descriptor sends it.
    pub(crate) fn energy_index(&self) -> u32 {
        (((self.log_energy - LEAST_LOG_ENERGY) * ENERGY_STEPS).round() as u32).min(63)
    }
}
