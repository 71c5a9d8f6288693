//! Conversion between the 8 kHz of telephone codecs and our 16 kHz.

use crate::FRAME;
use crate::signal::low_pass;
use std::sync::LazyLock;

/// Samples in 20 ms at 8 kHz.
pub(crate) const NARROW_FRAME: usize = FRAME / 2;

const TAPS: usize = 47;
/// The taps of the low-pass filter. The telephone band ends at 3.4 kHz, and nothing above 4.6 kHz
/// may fold back into it.
static KERNEL: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|tap| {
        low_pass(tap as f32 - (TAPS / 2) as f32, 3900.0 / 16_000.0, TAPS as f32 / 2.0)
    })
});

/// Past samples at 8 kHz that the filter reaches.
const PAST: usize = TAPS / 2;

/// Samples at 8 kHz: the past, and then up to a frame.
struct Phase([f32; PAST + NARROW_FRAME]);

impl Phase {
    const SILENT: Self = Self([0.0; _]);

    fn fresh(&mut self) -> &mut [f32] {
        &mut self.0[PAST..]
    }

    /// Adds the fresh samples to `output`, filtered by every other tap from `first_tap` on.
    fn filter(&self, first_tap: usize, output: &mut [f32; NARROW_FRAME]) {
        for (at, weight) in KERNEL[first_tap..].iter().step_by(2).enumerate() {
            for (sum, sample) in output.iter_mut().zip(&self.0[first_tap + at..][..NARROW_FRAME]) {
                *sum += weight * sample;
            }
        }
    }

    /// Makes `count` fresh samples a part of the past.
    fn advance(&mut self, count: usize) {
        self.0.copy_within(count..count + PAST, 0);
    }
}

/// Halves one stream's sample rate. It keeps the even and the odd samples of its input apart.
pub(crate) struct Downsampler([Phase; 2]);

impl Downsampler {
    pub(crate) const SILENT: Self = Self([Phase::SILENT; 2]);

    pub(crate) fn convert(&mut self, samples: &[i16; FRAME]) -> [i16; NARROW_FRAME] {
        let mut filtered = [0.0; NARROW_FRAME];
        for (parity, phase) in self.0.iter_mut().enumerate() {
            for (fresh, pair) in phase.fresh().iter_mut().zip(samples.as_chunks::<2>().0) {
                *fresh = pair[parity].into();
            }
            phase.filter(1 - parity, &mut filtered);
            phase.advance(NARROW_FRAME);
        }
        filtered.map(|sample| sample as i16)
    }
}

/// Doubles one stream's sample rate.
pub(crate) struct Upsampler(Phase);

impl Upsampler {
    pub(crate) const SILENT: Self = Self(Phase::SILENT);

    /// Converts up to a frame.
    pub(crate) fn convert(
        &mut self,
        samples: impl ExactSizeIterator<Item = i16>,
    ) -> impl Iterator<Item = i16> {
        let count = samples.len().min(NARROW_FRAME);
        for (fresh, sample) in self.0.fresh().iter_mut().zip(samples) {
            // Every other sample at 16 kHz is zero, so the rest count double.
            *fresh = 2.0 * f32::from(sample);
        }
        let (mut even, mut odd) = ([0.0; NARROW_FRAME], [0.0; NARROW_FRAME]);
        self.0.filter(0, &mut even);
        self.0.filter(1, &mut odd);
        self.0.advance(count);
        even.into_iter().zip(odd).take(count).flat_map(|(even, odd)| [even as i16, odd as i16])
    }
}
