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

/// The most recent samples at 16 kHz, oldest first.
struct Filter([f32; TAPS]);

impl Filter {
    fn push(&mut self, sample: f32) {
        self.0.copy_within(1.., 0);
        self.0[TAPS - 1] = sample;
    }

    fn output(&self) -> i16 {
        self.0.iter().zip(&*KERNEL).map(|(sample, weight)| sample * weight).sum::<f32>() as i16
    }
}

pub(crate) struct Encoder {
    compress: fn(i16) -> u8,
    filter: Filter,
}

impl Encoder {
    pub(crate) fn new(compress: fn(i16) -> u8) -> Self {
        Self { compress, filter: Filter([0.0; TAPS]) }
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        for (pair, octet) in samples.chunks_exact(2).zip(payload) {
            pair.iter().for_each(|&sample| self.filter.push(sample.into()));
            *octet = (self.compress)(self.filter.output());
        }
        FRAME / 2
    }
}

pub(crate) struct Decoder {
    expand: fn(u8) -> i16,
    filter: Filter,
    /// The last 20 ms, which are repeated ever more softly while packets are missing.
    recent: [i16; FRAME],
}

impl Decoder {
    pub(crate) fn new(expand: fn(u8) -> i16) -> Self {
        Self { expand, filter: Filter([0.0; TAPS]), recent: [0; FRAME] }
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        for &octet in payload {
            for sample in [2.0 * f32::from((self.expand)(octet)), 0.0] {
                self.filter.push(sample);
                samples.push(self.filter.output());
            }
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
