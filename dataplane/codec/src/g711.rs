//! G.711, with conversion between its 8 kHz and our 16 kHz.

use crate::signal::low_pass;
use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};
use std::sync::LazyLock;

const TAPS: usize = 47;
/// The taps of the low-pass filter. The telephone band ends at 3.4 kHz, and nothing above 4.6 kHz
/// may fold back into it.
static KERNEL: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|tap| {
        low_pass(tap as f32 - (TAPS / 2) as f32, 3900.0 / 16_000.0, TAPS as f32 / 2.0)
    })
});

/// Samples in 20 ms at 8 kHz.
const OCTETS: usize = FRAME / 2;
/// Past samples at 8 kHz that the filter reaches.
const PAST: usize = TAPS / 2;

/// Samples at 8 kHz: the past, and then up to a frame.
struct Phase([f32; PAST + OCTETS]);

impl Phase {
    const SILENT: Self = Self([0.0; _]);

    fn fresh(&mut self) -> &mut [f32] {
        &mut self.0[PAST..]
    }

    /// Adds the fresh samples to `output`, filtered by every other tap from `first_tap` on.
    fn filter(&self, first_tap: usize, output: &mut [f32; OCTETS]) {
        for (at, weight) in KERNEL[first_tap..].iter().step_by(2).enumerate() {
            for (sum, sample) in output.iter_mut().zip(&self.0[first_tap + at..][..OCTETS]) {
                *sum += weight * sample;
            }
        }
    }

    /// Makes `count` fresh samples a part of the past.
    fn advance(&mut self, count: usize) {
        self.0.copy_within(count..count + PAST, 0);
    }
}

pub(crate) struct Encoder {
    compress: fn(i16) -> u8,
    /// The even and the odd samples of the input.
    phases: [Phase; 2],
}

impl Encoder {
    pub(crate) fn new(compress: fn(i16) -> u8) -> Self {
        Self { compress, phases: [Phase::SILENT; 2] }
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        let mut filtered = [0.0; OCTETS];
        for (parity, phase) in self.phases.iter_mut().enumerate() {
            for (fresh, pair) in phase.fresh().iter_mut().zip(samples.as_chunks::<2>().0) {
                *fresh = pair[parity].into();
            }
            phase.filter(1 - parity, &mut filtered);
            phase.advance(OCTETS);
        }
        for (octet, sample) in payload.iter_mut().zip(filtered) {
            *octet = (self.compress)(sample as i16);
        }
        OCTETS
    }
}

pub(crate) struct Decoder {
    expand: fn(u8) -> i16,
    input: Phase,
    /// The last 20 ms, which are repeated ever more softly while packets are missing.
    recent: [i16; FRAME],
}

impl Decoder {
    pub(crate) fn new(expand: fn(u8) -> i16) -> Self {
        Self { expand, input: Phase::SILENT, recent: [0; FRAME] }
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        for octets in payload.chunks(OCTETS) {
            for (fresh, &octet) in self.input.fresh().iter_mut().zip(octets) {
                // Every other sample at 16 kHz is zero, so the rest count double.
                *fresh = 2.0 * f32::from((self.expand)(octet));
            }
            let (mut even, mut odd) = ([0.0; OCTETS], [0.0; OCTETS]);
            self.input.filter(0, &mut even);
            self.input.filter(1, &mut odd);
            self.input.advance(octets.len());
            let pairs = even.into_iter().zip(odd).take(octets.len());
            samples.extend(pairs.flat_map(|(even, odd)| [even as i16, odd as i16]));
        }
        let fresh = (2 * payload.len()).min(FRAME);
        self.recent.rotate_left(fresh);
        self.recent[FRAME - fresh..].copy_from_slice(&samples[samples.len() - fresh..]);
        Ok(())
    }

    /// Plays the last frame backwards, which starts where it ended, so there is no click.
    fn conceal(&mut self) -> [i16; FRAME] {
        self.recent.reverse();
        for (index, sample) in self.recent.iter_mut().enumerate() {
            *sample = (f32::from(*sample) * (1.0 - 0.6 * index as f32 / FRAME as f32)) as i16;
        }
        self.recent
    }
}
