//! The gain that makes the decoder's high band as loud as the input's (TS 26.190 clause 5.11).
//!
//! The standard synthesises the decoder's noise to measure it. Its expected energy follows from the
//! spectrum of the filters, which takes far less work.

use crate::gain::HIGH_BAND;
use crate::high_band::{BAND_PASS, ENVELOPE_WIDENING, apply_fir};
use crate::lp::Predictor;
use crate::simd::{LANES, Simd, Vector};
use crate::{FRAME, ORDER, SUBFRAMES, WIDE_SUBFRAME};
use std::f32::consts::TAU;
use std::sync::LazyLock;

/// The pass band, sampled at eight frequencies.
struct Spectrum {
    /// What each coefficient of a predictor adds to the widened filter's denominator.
    real: [[f32; LANES]; ORDER],
    imaginary: [[f32; LANES]; ORDER],
    /// The share of white noise's energy that the band-pass filter lets through at each.
    shares: [f32; LANES],
}

static SPECTRUM: LazyLock<Spectrum> = LazyLock::new(|| {
    const SPACING: f32 = 200.0 / 16_000.0;
    let angles: [f32; LANES] = std::array::from_fn(|at| TAU * (0.3625 + SPACING * at as f32));
    let terms = |wave: fn(f32) -> f32| {
        std::array::from_fn(|at| {
            angles.map(|angle| ENVELOPE_WIDENING[at] * wave(angle * (at + 1) as f32))
        })
    };
    let response = |angle: f32| -> f32 {
        (-15_i8..).zip(BAND_PASS).map(|(delay, tap)| tap * (angle * f32::from(delay)).cos()).sum()
    };
    let shares = angles.map(|angle| 2.0 * SPACING * response(angle).powi(2));
    Spectrum { real: terms(f32::cos), imaginary: terms(f32::sin), shares }
});

/// The index of each subframe's gain. The decoder's noise starts with the excitation's energy.
#[inline(always)]
pub(super) fn quantize<S: Simd>(
    simd: S,
    input: &[f32],
    predictors: &[Predictor; SUBFRAMES],
    excitation_energies: [f32; SUBFRAMES],
) -> [u32; SUBFRAMES] {
    let (spectrum, mut band, mut indices) = (&*SPECTRUM, [0.0; FRAME], [0; SUBFRAMES]);
    apply_fir(simd, &BAND_PASS, input, &mut band);
    for subframe in 0..SUBFRAMES {
        let mut wanted = simd.zero();
        for block in 0..WIDE_SUBFRAME / LANES {
            let samples = simd.load(&band, subframe * WIDE_SUBFRAME + block * LANES);
            wanted = wanted.plus_product(samples, samples);
        }
        let (mut real, mut imaginary) = (simd.splat(1.0), simd.zero());
        for at in 0..ORDER {
            let coefficient = simd.splat(predictors[subframe][at]);
            real = real.plus_product(coefficient, simd.vector(spectrum.real[at]));
            imaginary = imaginary.plus_product(coefficient, simd.vector(spectrum.imaginary[at]));
        }
        let passed =
            simd.vector(spectrum.shares) / (real * real).plus_product(imaginary, imaginary);
        let gain = (wanted.sum() / (passed.sum() * excitation_energies[subframe] + 1e-9)).sqrt();
        for step in 1..HIGH_BAND.len() {
            indices[subframe] += u32::from(gain > 0.5 * (HIGH_BAND[step - 1] + HIGH_BAND[step]));
        }
    }
    indices
}
