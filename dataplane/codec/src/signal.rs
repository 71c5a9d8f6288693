//! Making, converting and measuring 16 kHz signals.

use crate::{FRAME, SAMPLE_RATE};
use std::collections::VecDeque;
use std::f32::consts::{PI, TAU};
use std::ops::Range;

/// A Hann-windowed sinc, `offset` samples from its centre. `cutoff` is in cycles a sample.
pub(crate) fn low_pass(offset: f32, cutoff: f32, half_width: f32) -> f32 {
    let phase = TAU * cutoff * offset;
    let sinc = if phase.abs() < 1e-6 { 1.0 } else { phase.sin() / phase };
    cutoff * sinc * (1.0 + (PI * (offset / half_width).clamp(-1.0, 1.0)).cos())
}

/// The filter that takes `rate` samples a second to [`SAMPLE_RATE`].
#[derive(Clone, Copy)]
struct Filter {
    /// How many samples go into each one that comes out.
    step: f64,
}

impl Filter {
    fn new(rate: u32) -> Self {
        Self { step: f64::from(rate) / f64::from(SAMPLE_RATE) }
    }

    /// The samples that the one at `index` is made from.
    fn window(self, index: usize) -> Range<usize> {
        let first = (index as f64 * self.step - self.half_width()).ceil() as usize;
        first..first + 2 * self.half_width() as usize + 1
    }

    fn half_width(self) -> f64 {
        16.0 * self.step.max(1.0)
    }

    /// The sample at `index`, given those from the start of its window on.
    fn apply<'a>(self, index: usize, samples: impl IntoIterator<Item = &'a i16>) -> i16 {
        let (centre, cutoff) = (index as f64 * self.step, 0.47 / self.step.max(1.0) as f32);
        let weigh = |(at, &sample): (usize, &i16)| {
            f32::from(sample)
                * low_pass((at as f64 - centre) as f32, cutoff, self.half_width() as f32)
        };
        self.window(index).zip(samples).map(weigh).sum::<f32>() as i16
    }
}

/// Converts a whole recording from `rate` samples a second to [`SAMPLE_RATE`].
pub fn resample(samples: &[i16], rate: u32) -> Vec<i16> {
    if rate == SAMPLE_RATE {
        return samples.to_vec();
    }
    let filter = Filter::new(rate);
    let sample_at = |index| filter.apply(index, samples.iter().skip(filter.window(index).start));
    (0..(samples.len() as f64 / filter.step) as usize).map(sample_at).collect()
}

/// Does as [`resample`] does, with samples as they come.
#[doc(hidden)]
pub struct Resampler {
    filter: Option<Filter>,
    /// The samples from the start of the next one's window on.
    window: VecDeque<i16>,
    made: usize,
}

impl Resampler {
    /// Starts a stream of `rate` samples a second.
    pub fn new(rate: u32) -> Self {
        Self {
            filter: (rate != SAMPLE_RATE).then(|| Filter::new(rate)),
            window: VecDeque::new(),
            made: 0,
        }
    }

    /// Takes one sample, and appends those that it completes.
    pub fn push(&mut self, sample: i16, out: &mut Vec<i16>) {
        let Some(filter) = self.filter else { return out.push(sample) };
        self.window.push_back(sample);
        while self.window.len() >= filter.window(self.made).len() {
            out.push(filter.apply(self.made, &self.window));
            self.made += 1;
            self.window
                .drain(..filter.window(self.made).start - filter.window(self.made - 1).start);
        }
    }
}

fn phase(hertz: u32, index: usize) -> f32 {
    TAU * (index as u64 * u64::from(hertz) % u64::from(SAMPLE_RATE)) as f32 / SAMPLE_RATE as f32
}

/// `frames` frames of a sine wave at a quarter of full scale.
pub fn tone(hertz: u32, frames: usize) -> Vec<i16> {
    (0..frames * FRAME).map(|index| (8192.0 * phase(hertz, index).sin()) as i16).collect()
}

/// How loud one frequency is, where 1 is the level of [`tone`].
///
/// Frames are measured one by one and averaged, so a jump in phase between them does no harm.
pub fn tone_level(samples: &[i16], hertz: u32) -> f32 {
    let level = |frame: &[i16]| {
        let along = |wave: fn(f32) -> f32| -> f32 {
            let window = |index| 1.0 - (TAU * index as f32 / FRAME as f32).cos();
            frame
                .iter()
                .enumerate()
                .map(|(index, &sample)| {
                    f32::from(sample) * window(index) * wave(phase(hertz, index))
                })
                .sum()
        };
        along(f32::sin).hypot(along(f32::cos)) / (8192.0 * FRAME as f32 / 2.0)
    };
    samples.chunks_exact(FRAME).map(level).sum::<f32>() / (samples.len() / FRAME).max(1) as f32
}

/// How closely some part of `recording` follows the loudness of `speech`, from -1 to 1.
///
/// Speech codecs keep the envelope but not the waveform, so this compares levels every 10 ms.
pub fn likeness(speech: &[i16], recording: &[i16]) -> f32 {
    let envelope = |samples: &[i16]| -> Vec<f32> {
        let level =
            |part: &[i16]| part.iter().map(|&sample| f32::from(sample).powi(2)).sum::<f32>().sqrt();
        samples.chunks_exact(FRAME / 2).map(level).collect()
    };
    let centred = |levels: &[f32]| -> Vec<f32> {
        let mean = levels.iter().sum::<f32>() / levels.len() as f32;
        levels.iter().map(|level| level - mean).collect()
    };
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
    let wanted = centred(&envelope(speech));
    // A recording may start or end with the speech, a codec's delay away from it.
    let heard = [vec![0.0; 4], envelope(recording), vec![0.0; 4]].concat();
    let correlation = |window: &[f32]| {
        let window = centred(window);
        dot(&wanted, &window)
            / (dot(&wanted, &wanted).sqrt() * dot(&window, &window).sqrt()).max(1.0)
    };
    heard.windows(wanted.len().max(1)).map(correlation).fold(-1.0, f32::max)
}
