//! Making, converting and measuring 16 kHz signals.

use crate::{FRAME, SAMPLE_RATE};
use std::f32::consts::{PI, TAU};

/// A Hann-windowed sinc, `offset` samples from its centre. `cutoff` is in cycles a sample.
pub(crate) fn low_pass(offset: f32, cutoff: f32, half_width: f32) -> f32 {
    let phase = TAU * cutoff * offset;
    let sinc = if phase.abs() < 1e-6 { 1.0 } else { phase.sin() / phase };
    cutoff * sinc * (1.0 + (PI * (offset / half_width).clamp(-1.0, 1.0)).cos())
}

/// Converts a whole recording from `rate` samples a second to [`SAMPLE_RATE`].
pub fn resample(samples: &[i16], rate: u32) -> Vec<i16> {
    if rate == SAMPLE_RATE {
        return samples.to_vec();
    }
    let step = f64::from(rate) / f64::from(SAMPLE_RATE);
    let cutoff = 0.47 / step.max(1.0) as f32;
    let half_width = 16.0 * step.max(1.0);
    let sample_at = |centre: f64| {
        let first = (centre - half_width).ceil() as usize;
        let near = samples.iter().enumerate().skip(first).take(2 * half_width as usize + 1);
        near.map(|(at, &sample)| {
            f32::from(sample) * low_pass((at as f64 - centre) as f32, cutoff, half_width as f32)
        })
        .sum::<f32>() as i16
    };
    (0..(samples.len() as f64 / step) as usize)
        .map(|index| sample_at(index as f64 * step))
        .collect()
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
