//! Immittance spectral frequencies, and their way back from indices (TS 26.190 clause 5.2.5).

use crate::tables::{isf as tables, to_float};
use crate::{Mode, ORDER};

/// A spectral envelope: 15 rising frequencies, and a last value for the last reflection coefficient.
pub(crate) type Isf = [f32; ORDER];

/// The value of an ISF at half the sampling rate.
pub(crate) const NYQUIST: f32 = 16_384.0;
/// The least distance between two frequencies, 50 Hz.
pub(crate) const MIN_GAP: f32 = 128.0;
pub(crate) const INITIAL: Isf = to_float(&tables::INITIAL, 0);
pub(crate) const MEAN: Isf = to_float(&tables::MEAN, 0);
pub(crate) const NOISE_MEAN: Isf = to_float(&tables::NOISE_MEAN, 0);
/// How much of a frame's residual is expected again in the next.
const PREDICTION: f32 = 1.0 / 3.0;

/// The memory of the quantiser, which the encoder and the decoder keep alike.
#[derive(Default)]
pub(crate) struct Dequantizer {
    residual: Isf,
}

impl Dequantizer {
    /// The ISFs that the next frame has if its residual is zero.
    #[inline(always)]
    pub(crate) fn prediction(&self) -> Isf {
        std::array::from_fn(|at| MEAN[at] + PREDICTION * self.residual[at])
    }

    pub(crate) fn decode(&mut self, mode: Mode, indices: &[u32; 7]) -> Isf {
        let mut residual = [0.0; ORDER];
        tables::LOWER.add(indices[0], &mut residual);
        tables::UPPER.add(indices[1], &mut residual);
        if mode == Mode::Kbps6_60 {
            tables::COARSE_1.add(indices[2], &mut residual);
            tables::COARSE_2.add(indices[3], &mut residual);
            tables::COARSE_3.add(indices[4], &mut residual);
        } else {
            tables::FINE_1.add(indices[2], &mut residual);
            tables::FINE_2.add(indices[3], &mut residual);
            tables::FINE_3.add(indices[4], &mut residual);
            tables::FINE_4.add(indices[5], &mut residual);
            tables::FINE_5.add(indices[6], &mut residual);
        }
        let prediction = self.prediction();
        self.residual = residual;
        spaced(std::array::from_fn(|at| prediction[at] + residual[at]))
    }

    /// Guesses the residual of a lost frame for which `isf` was played, in speech whose recent
    /// ISFs average `mean`. The guess is halved, since it may be wrong.
    pub(crate) fn skip(&mut self, isf: &Isf, mean: &Isf) {
        for at in 0..ORDER {
            self.residual[at] = 0.5 * (isf[at] - mean[at] - PREDICTION * self.residual[at]);
        }
    }
}

/// The ISFs of a silence descriptor.
pub(crate) fn decode_noise(indices: &[u32; 5]) -> Isf {
    let mut isf = NOISE_MEAN;
    tables::NOISE_1.add(indices[0], &mut isf);
    tables::NOISE_2.add(indices[1], &mut isf);
    tables::NOISE_3.add(indices[2], &mut isf);
    tables::NOISE_4.add(indices[3], &mut isf);
    tables::NOISE_5.add(indices[4], &mut isf);
    spaced(isf)
}

/// Moves frequencies up until they are in order and apart, which makes the filter stable.
pub(crate) fn spaced(mut isf: Isf) -> Isf {
    let mut floor = MIN_GAP;
    for frequency in &mut isf[..ORDER - 1] {
        if *frequency < floor {
            *frequency = floor;
        }
        floor = *frequency + MIN_GAP;
    }
    isf
}

/// The point that lies `share` of the way from one envelope to another.
#[inline(always)]
pub(crate) fn blend(from: &Isf, to: &Isf, share: f32) -> Isf {
    std::array::from_fn(|at| from[at] + share * (to[at] - from[at]))
}

/// The average of some envelopes.
pub(crate) fn average(envelopes: &[Isf]) -> Isf {
    let share = 1.0 / envelopes.len() as f32;
    std::array::from_fn(|at| share * envelopes.iter().map(|isf| isf[at]).sum::<f32>())
}
