//! The recursive filter `1 / A(z)`, unrolled so that eight outputs do not wait for each other.

use crate::simd::{LANES, Simd, Vector};

/// The bound on an output. No speech comes near it, and it keeps the unstable filter of a corrupt
/// frame from reaching infinity.
const LIMIT: f32 = 524_288.0;

/// An all-pole filter, as the effect of each input and each past output on a block of outputs.
pub(crate) struct AllPole<S: Simd, const ORDER: usize> {
    simd: S,
    inputs: [S::Vector; LANES],
    /// The effects of the past outputs, oldest first.
    past: [S::Vector; ORDER],
}

impl<S: Simd, const ORDER: usize> AllPole<S, ORDER> {
    /// Prepares the filter whose denominator is 1 followed by `coefficients`.
    #[inline(always)]
    pub(crate) fn new(simd: S, coefficients: &[f32; ORDER]) -> Self {
        let mut response = [0.0; 2 * LANES];
        response[LANES] = 1.0;
        for at in LANES..2 * LANES {
            for delay in 1..LANES {
                if delay <= ORDER && at + delay < 2 * LANES {
                    response[at + delay] -= coefficients[delay - 1] * response[at];
                }
            }
        }
        let mut inputs = [simd.zero(); LANES];
        for lane in 0..LANES {
            inputs[lane] = simd.load(&response, LANES - lane);
        }
        // A past output acts as an input to each sample of the block that it reaches directly.
        let mut past = [simd.zero(); ORDER];
        for lane in 0..LANES {
            for at in lane..ORDER {
                let coefficient = simd.splat(coefficients[ORDER - 1 - at + lane]);
                past[at] = past[at].minus_product(coefficient, inputs[lane]);
            }
        }
        Self { simd, inputs, past }
    }

    /// Filters in place. `signal` is `ORDER` past outputs, and then whole blocks of input.
    #[inline(always)]
    pub(crate) fn apply(&self, signal: &mut [f32]) {
        for block in 0..(signal.len() - ORDER) / LANES {
            self.step::<true>(&mut signal[block * LANES..][..ORDER + LANES]);
        }
    }

    /// Runs the filter twice without input: on from the `ORDER` past outputs that begin `ringing`,
    /// and after a pulse that follows the `ORDER` zeros that begin `response`. Each fills the other's
    /// waits.
    #[inline(always)]
    pub(crate) fn ring_and_respond<const N: usize>(
        &self,
        ringing: &mut [f32; N],
        response: &mut [f32; N],
    ) {
        self.step::<false>(&mut ringing[..ORDER + LANES]);
        self.inputs[0].store(response, ORDER);
        for block in 1..(N - ORDER) / LANES {
            self.step::<false>(&mut ringing[block * LANES..][..ORDER + LANES]);
            self.step::<false>(&mut response[block * LANES..][..ORDER + LANES]);
        }
    }

    #[inline(always)]
    fn step<const HAS_INPUT: bool>(&self, window: &mut [f32]) {
        let simd = self.simd;
        // Separate sums, which take the newest outputs last, keep the wait for those short.
        let mut sums = [simd.zero(); 4];
        if HAS_INPUT {
            for lane in 0..LANES {
                let input = simd.splat(window[ORDER + lane]);
                sums[lane % 4] = sums[lane % 4].plus_product(input, self.inputs[lane]);
            }
        }
        if ORDER < 4 {
            sums[0] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            for at in 0..ORDER {
                sums[0] = sums[0].plus_product(simd.splat(window[at]), self.past[at]);
            }
            // Filters this short have fixed, stable coefficients.
            sums[0].store(window, ORDER);
        } else {
            for at in 0..ORDER {
                sums[at % 4] = sums[at % 4].plus_product(simd.splat(window[at]), self.past[at]);
            }
            let outputs = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            outputs.min(simd.splat(LIMIT)).max(simd.splat(-LIMIT)).store(window, ORDER);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::Portable;

    fn check<const ORDER: usize>(rng: &mut fastrand::Rng) {
        let coefficients = [(); ORDER].map(|()| (rng.f32() - 0.5) * 2.0 / ORDER as f32);
        let mut signal: Vec<f32> = (0..ORDER + 64).map(|_| rng.f32() - 0.5).collect();
        let mut expected = signal.clone();
        for at in ORDER..expected.len() {
            for delay in 1..=ORDER {
                expected[at] -= coefficients[delay - 1] * expected[at - delay];
            }
        }
        AllPole::new(Portable, &coefficients).apply(&mut signal);
        assert!(signal.iter().zip(expected).all(|(got, expected)| (got - expected).abs() < 1e-5));
    }

    #[test]
    fn blocks_give_what_the_recursion_gives() {
        let mut rng = fastrand::Rng::with_seed(2);
        check::<1>(&mut rng);
        check::<2>(&mut rng);
        check::<16>(&mut rng);
        check::<20>(&mut rng);
    }
}
