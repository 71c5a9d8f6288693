//! The standard's generator of white noise, a linear congruence on 16 bits.

use crate::FRAME;

const MULTIPLIER: i16 = 31_821;
const INCREMENT: i16 = 13_849;
/// Samples that are made from one seed without waiting for each other.
const BATCH: usize = 64;

/// The multipliers and increments that take 1 to [`BATCH`] steps at once.
static LEAPS: ([i16; BATCH], [i16; BATCH]) = {
    let (mut multipliers, mut increments) = ([MULTIPLIER; BATCH], [INCREMENT; BATCH]);
    let mut at = 1;
    while at < BATCH {
        multipliers[at] = multipliers[at - 1].wrapping_mul(MULTIPLIER);
        increments[at] = increments[at - 1].wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT);
        at += 1;
    }
    (multipliers, increments)
};

/// Noise far below a sample's least bit, which is added to what recursive filters feed on. Silence
/// would otherwise let them decay into subnormal numbers, which are slow.
pub(crate) static DITHER: [f32; FRAME] = {
    let (mut dither, mut noise, mut at) = ([0.0; FRAME], Noise::new(), 0);
    while at < FRAME {
        dither[at] = 1e-4 * noise.next();
        at += 1;
    }
    dither
};

/// Noise that is uniform from -1 to 1.
pub(crate) struct Noise(i16);

impl Noise {
    pub(crate) const fn new() -> Self {
        Self(21_845)
    }

    pub(crate) const fn next(&mut self) -> f32 {
        self.0 = self.0.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT);
        self.0 as f32 / 32_768.0
    }

    /// The next `N` samples, a multiple of 64.
    #[inline(always)]
    pub(crate) fn take<const N: usize>(&mut self) -> [f32; N] {
        let (mut samples, (multipliers, increments)) = ([0.0; N], &LEAPS);
        for batch in samples.as_chunks_mut::<BATCH>().0 {
            let after = |steps: usize| {
                self.0.wrapping_mul(multipliers[steps - 1]).wrapping_add(increments[steps - 1])
            };
            for at in 0..BATCH {
                batch[at] = f32::from(after(at + 1)) / 32_768.0;
            }
            self.0 = after(BATCH);
        }
        samples
    }
}
