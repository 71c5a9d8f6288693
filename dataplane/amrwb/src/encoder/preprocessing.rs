//! The input at 12.8 kHz, without rumble and with pre-emphasis (TS 26.190 clause 5.1).

use super::lp_analysis::WINDOW;
use crate::filter::{DOWNSAMPLED, DOWNSAMPLER_INPUT, DOWNSAMPLER_PAST};
use crate::filter::{EMPHASIS, HighPass, downsample};
use crate::high_band::FIR_PAST;
use crate::simd::Simd;
use crate::{CORE_FRAME, FRAME, ORDER, SUBFRAME};

/// Samples at the end of the window that the resampler's delay leaves to be guessed.
const GUESSED: usize = 12;
/// Samples of the window that earlier frames brought.
const KEPT: usize = WINDOW - GUESSED - CORE_FRAME;
/// Past samples at 16 kHz. The frame that is coded began this long before the newest input.
const WIDEBAND_PAST: usize = 80;

pub(super) struct Preprocessing {
    /// The past, the newest input, and zeros.
    wideband: [f32; WIDEBAND_PAST - DOWNSAMPLER_PAST + DOWNSAMPLER_INPUT],
    high_pass: HighPass,
    /// The last output of that filter.
    high_passed: f32,
    window: [f32; WINDOW],
}

impl Preprocessing {
    pub(super) fn new() -> Self {
        Self { wideband: [0.0; _], high_pass: HighPass::RUMBLE, high_passed: 0.0, window: [0.0; _] }
    }

    #[inline(always)]
    pub(super) fn push<S: Simd>(&mut self, simd: S, samples: &[i16; FRAME]) {
        self.wideband.copy_within(FRAME..FRAME + WIDEBAND_PAST, 0);
        for at in 0..FRAME {
            self.wideband[WIDEBAND_PAST + at] = samples[at].into();
        }
        let mut core = [self.high_passed; 1 + DOWNSAMPLED];
        downsample(simd, &self.wideband[WIDEBAND_PAST - DOWNSAMPLER_PAST..], &mut core[1..]);
        self.high_pass.apply(simd, &mut core[1..]);
        self.high_passed = core[CORE_FRAME];

        self.window.copy_within(CORE_FRAME..CORE_FRAME + KEPT, 0);
        for at in 0..WINDOW - KEPT {
            self.window[KEPT + at] = core[at + 1] - EMPHASIS * core[at];
        }
    }

    /// The frame to code, with a subframe of past before it and one of lookahead behind.
    pub(super) fn window(&self) -> &[f32; WINDOW] {
        &self.window
    }

    /// The frame to code, behind [`ORDER`] past samples.
    pub(super) fn frame(&self) -> &[f32; ORDER + CORE_FRAME] {
        &self.window[SUBFRAME - ORDER..].as_chunks().0[0]
    }

    /// The frame to code at 16 kHz, as the high band's filter takes it.
    pub(super) fn wideband_frame(&self) -> &[f32] {
        &self.wideband[..FIR_PAST + FRAME + 1]
    }
}
