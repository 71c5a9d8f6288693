//! The band from 6.4 to 7 kHz, which is noise that is shaped after the band below it
//! (TS 26.190 clause 6.3).

use crate::filter::{AllPole, HighPass};
use crate::high_band::{BAND_PASS, ENVELOPE_WIDENING, FIR_PAST, apply_fir};
use crate::isf::{self, Isf};
use crate::lp::{self, MAX_ORDER, Predictor};
use crate::noise::Noise;
use crate::simd::{LANES, Simd, Vector, dot, vectorized};
use crate::tables::{filters, to_float};
use crate::{FRAME, Mode, ORDER, SUBFRAME, SUBFRAMES, Subframe, WIDE_SUBFRAME};

static LOW_PASS: [f32; FIR_PAST + 2] = to_float(&filters::LOW_PASS, 15);
const EXTRAPOLATED_WIDENING: [f32; MAX_ORDER] = lp::powers(0.9);

/// How one frame's high band is made.
pub(super) struct HighBandPlan<'a> {
    pub(super) mode: Mode,
    pub(super) gain: HighBandGain,
    /// The last frame's envelope and this one's, if they are to be extended up to 8 kHz. Otherwise
    /// the low band's filter is used at the higher rate, which stretches it.
    pub(super) extrapolated: Option<[&'a Isf; 2]>,
}

pub(super) enum HighBandGain {
    Sent([f32; SUBFRAMES]),
    /// The gain follows the tilt of the low band, and is higher for background noise.
    Estimated {
        is_voice: bool,
    },
}

/// The source of the noise, and the past input or output of each filter.
pub(super) struct HighBand {
    noise: Noise,
    tilt_filter: HighPass,
    shaped: [f32; FIR_PAST],
    band_passed: [f32; FIR_PAST],
}

impl HighBand {
    pub(super) fn new() -> Self {
        Self {
            noise: Noise::new(),
            tilt_filter: HighPass::TILT,
            shaped: [0.0; _],
            band_passed: [0.0; _],
        }
    }

    /// Adds a frame's high band to `sound`. It uses `low_band` up.
    #[inline(always)]
    pub(super) fn add<S: Simd>(
        &mut self,
        simd: S,
        predictors: &[Predictor; SUBFRAMES],
        excitation: &[Subframe; SUBFRAMES],
        low_band: &mut [f32],
        plan: &HighBandPlan,
        sound: &mut [f32; FRAME],
    ) {
        let gains = match plan.gain {
            HighBandGain::Sent(gains) => gains,
            HighBandGain::Estimated { is_voice } => self.estimate_gains(simd, low_band, is_voice),
        };
        let mut shaped = [0.0; FIR_PAST + FRAME + 1];
        shaped[..FIR_PAST].copy_from_slice(&self.shaped);
        let noise: [f32; FRAME] = self.noise.take();
        for subframe in 0..SUBFRAMES {
            let noise = &noise[subframe * WIDE_SUBFRAME..][..WIDE_SUBFRAME];
            let mut energies = simd.zero();
            for block in 0..WIDE_SUBFRAME / LANES {
                let samples = simd.load(noise, block * LANES);
                energies = energies.plus_product(samples, samples);
            }
            let wanted = dot(simd, &excitation[subframe], &excitation[subframe]);
            // The standard's factor for noise of full scale saturates here.
            let gain = gains[subframe] * (wanted / energies.sum()).sqrt().min(2048.0);
            let shaped = &mut shaped[FIR_PAST + subframe * WIDE_SUBFRAME..][..WIDE_SUBFRAME];
            for at in 0..WIDE_SUBFRAME {
                shaped[at] = gain * noise[at];
            }
        }
        if let Some([last, next]) = plan.extrapolated {
            vectorized!(simd, {
                let isps =
                    lp::INTERPOLATION.map(|share| extrapolate(&isf::blend(last, next, share)));
                shape(simd, &lp::to_predictors(simd, &isps), &EXTRAPOLATED_WIDENING, &mut shaped);
            });
        } else {
            shape(simd, predictors, &ENVELOPE_WIDENING, &mut shaped);
        }
        self.shaped.copy_from_slice(&shaped[FRAME..][..FIR_PAST]);

        if plan.mode.sends_high_band() {
            let mut band_passed = [0.0; FIR_PAST + FRAME + 1];
            band_passed[..FIR_PAST].copy_from_slice(&self.band_passed);
            apply_fir(simd, &BAND_PASS, &shaped, &mut band_passed[FIR_PAST..]);
            self.band_passed.copy_from_slice(&band_passed[FRAME..][..FIR_PAST]);
            apply_fir(simd, &LOW_PASS, &band_passed, sound);
        } else {
            apply_fir(simd, &BAND_PASS, &shaped, sound);
        }
    }

    #[inline(always)]
    fn estimate_gains<S: Simd>(
        &mut self,
        simd: S,
        low_band: &mut [f32],
        is_voice: bool,
    ) -> [f32; SUBFRAMES] {
        self.tilt_filter.apply(simd, low_band);
        let mut gains = [0.0; SUBFRAMES];
        for subframe in 0..SUBFRAMES {
            let samples = &low_band[subframe * SUBFRAME..][..SUBFRAME];
            let mut earlier = [0.0; SUBFRAME];
            earlier[1..].copy_from_slice(&samples[..SUBFRAME - 1]);
            let correlation = dot(simd, samples, &earlier);
            let tilt = correlation / (dot(simd, samples, samples) + 1e-9);
            gains[subframe] = ((1.0 - tilt) * if is_voice { 1.0 } else { 1.25 }).clamp(0.1, 1.0);
        }
        gains
    }
}

/// Gives the noise each subframe's envelope, widened.
#[inline(always)]
fn shape<S: Simd, const N: usize>(
    simd: S,
    predictors: &[[f32; N]; SUBFRAMES],
    widening: &[f32; N],
    noise: &mut [f32; FIR_PAST + FRAME + 1],
) {
    for subframe in 0..SUBFRAMES {
        let signal = &mut noise[FIR_PAST - N + subframe * WIDE_SUBFRAME..][..N + WIDE_SUBFRAME];
        AllPole::new(simd, &lp::widen(&predictors[subframe], widening)).apply(signal);
    }
}

/// Extends an envelope by four frequencies, and returns its ISPs at 16 kHz.
fn extrapolate(isf: &Isf) -> [f32; MAX_ORDER] {
    /// The frequencies that are known, and those that are added.
    const KNOWN: usize = ORDER - 1;
    const ADDED: usize = MAX_ORDER - ORDER;
    /// The highest that the last frequency may be, 7.6 kHz, and the least span of three, 500 Hz.
    const CEILING: f32 = 19_456.0;
    const MIN_SPAN: f32 = 1280.0;

    // The new gaps repeat the known ones, at the period with which those repeat most.
    let gaps: [f32; KNOWN - 1] = std::array::from_fn(|at| isf[at + 1] - isf[at]);
    let mean = gaps[2..].iter().sum::<f32>() / gaps[2..].len() as f32;
    let likeness = |period: usize| -> f32 {
        (7..gaps.len()).map(|at| ((gaps[at] - mean) * (gaps[at - period] - mean)).powi(2)).sum()
    };
    let period = (2..=4).max_by(|&a, &b| likeness(a).total_cmp(&likeness(b))).unwrap_or(2);
    let mut added: [f32; ADDED] = std::array::from_fn(|at| gaps[gaps.len() - period + at % period]);

    let top = (20_390.0 + (isf[2] - isf[3] - isf[4]) / 6.0).min(CEILING);
    let stretch = (top - isf[KNOWN - 1]) / added.iter().sum::<f32>().max(1.0);
    added = added.map(|gap| gap * stretch);
    for at in 1..ADDED {
        let narrower = if added[at] > added[at - 1] { at - 1 } else { at };
        added[narrower] += (MIN_SPAN - added[at] - added[at - 1]).max(0.0);
    }

    let mut extended = [isf[KNOWN]; MAX_ORDER];
    for at in 0..KNOWN + ADDED {
        extended[at] = match at.checked_sub(KNOWN) {
            None => 0.8 * isf[at],
            Some(new) => extended[at - 1] + 0.8 * added[new],
        };
    }
    lp::to_isp(extended)
}
