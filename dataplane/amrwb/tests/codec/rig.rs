//! Signals, ways to run them through a codec, and measures of the result.

use std::f32::consts::TAU;
use talkplane_amrwb::{Decoder, Encoder, FRAME, Mode};
use talkplane_amrwb_reference as reference;

/// Samples by which an encoder and a decoder together delay their input.
const DELAY: usize = 95;
pub type Frames = Vec<Vec<u8>>;

/// Something like speech: syllables with a gliding pitch and three formants, and some that hiss.
pub fn speech(seed: u64, syllables: usize) -> Vec<i16> {
    const SYLLABLE: usize = 10 * FRAME;
    let (mut rng, mut samples) = (fastrand::Rng::with_seed(seed), Vec::new());
    for number in 0..syllables {
        let (pitch, is_voiced) = (65.0 + 280.0 * rng.f32().powi(2), number % 4 != 3);
        let (mut phase, mut sound) = (0.0, Vec::new());
        for at in 0..SYLLABLE {
            phase += pitch * (1.0 + 0.15 * at as f32 / SYLLABLE as f32) / 16_000.0;
            sound.push(if is_voiced { phase.fract() - 0.5 } else { rng.f32() - 0.5 });
        }
        for lowest in if is_voiced { [300.0, 1100.0, 2400.0] } else { [2500.0, 4000.0, 5500.0] } {
            let feedback = 2.0 * 0.95 * (TAU * (lowest + 600.0 * rng.f32()) / 16_000.0).cos();
            for at in 2..SYLLABLE {
                sound[at] += feedback * sound[at - 1] - 0.95 * 0.95 * sound[at - 2];
            }
        }
        let peak = sound.iter().fold(0.0, |peak: f32, sample| peak.max(sample.abs()));
        samples.extend(sound.iter().enumerate().map(|(at, sample)| {
            let swell = (0.5 * TAU * at as f32 / SYLLABLE as f32).sin();
            (12_000.0 * swell * sample / peak + 40.0 * (rng.f32() - 0.5)) as i16
        }));
    }
    samples
}

/// White noise that is uniform up to `peak`.
pub fn noise(peak: i16, frames: usize) -> Vec<i16> {
    let mut rng = fastrand::Rng::with_seed(peak as u64);
    (0..frames * FRAME).map(|_| rng.i16(-peak..=peak)).collect()
}

pub fn encode(mut encoder: Encoder, samples: &[i16]) -> Frames {
    samples.as_chunks().0.iter().map(|frame| encoder.encode(frame).as_bytes().to_vec()).collect()
}

pub fn decode(mut decoder: Decoder, frames: &[Vec<u8>]) -> Vec<i16> {
    frames.iter().flat_map(|frame| decoder.decode(frame)).collect()
}

pub fn reference_encode(mode: Mode, dtx: bool, samples: &[i16]) -> Frames {
    let mut encoder = reference::Encoder::new(mode as u8, dtx).unwrap();
    samples.as_chunks().0.iter().map(|frame| encoder.encode(frame).to_vec()).collect()
}

pub fn reference_decode(frames: &[Vec<u8>]) -> Vec<i16> {
    let mut decoder = reference::Decoder::new().unwrap();
    frames.iter().flat_map(|frame| decoder.decode(frame)).collect()
}

/// The mean square, in decibels.
pub fn level(samples: &[i16]) -> f64 {
    let energy: f64 = samples.iter().map(|&sample| f64::from(sample).powi(2)).sum();
    10.0 * (energy / samples.len() as f64).log10()
}

/// The ratio of a signal to its difference from another, in decibels.
pub fn snr(signal: &[i16], other: &[i16]) -> f64 {
    let error: Vec<i16> = signal.iter().zip(other).map(|(a, b)| a.saturating_sub(*b)).collect();
    level(signal) - level(&error)
}

/// How closely a codec's output follows its input, in decibels averaged over frames.
/// The codec's high-pass filters turn
/// the phase of low tones, so those are played down first.
pub fn fidelity(input: &[i16], output: &[i16]) -> f64 {
    let slope = |samples: &[i16]| -> Vec<i16> {
        samples.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect()
    };
    let (input, output) = (slope(input), slope(&output[DELAY..]));
    let frames = input.chunks_exact(FRAME).zip(output.chunks_exact(FRAME));
    frames.map(|(input, output)| snr(input, output)).sum::<f64>() / (output.len() / FRAME) as f64
}

/// The level of what is near 6.6 kHz, in decibels.
pub fn high_band_level(samples: &[i16]) -> f64 {
    let energy = |window: &[i16]| {
        let along = |wave: fn(f32) -> f32| -> f32 {
            let weighted = window.iter().enumerate().map(|(at, &sample)| {
                let taper = 1.0 - (TAU * at as f32 / window.len() as f32).cos();
                f32::from(sample) * taper * wave(TAU * at as f32 * 6600.0 / 16_000.0)
            });
            weighted.sum()
        };
        f64::from(along(f32::sin).hypot(along(f32::cos))).powi(2)
    };
    10.0 * samples.chunks_exact(160).map(energy).sum::<f64>().log10()
}
