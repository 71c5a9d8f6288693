//! Conversion between the 16 kHz of the outside and the 12.8 kHz of the core.
//!
//! A block of eight outputs is a sum of input samples, each times a vector of taps. So the phases
//! of the filter never have to be pulled apart or interleaved.

use crate::simd::{LANES, Simd, Vector};
use crate::tables::filters::{DOWNSAMPLING, UPSAMPLING};
use crate::{CORE_FRAME, FRAME};

/// Past samples that [`upsample`] needs.
pub(crate) const UPSAMPLER_PAST: usize = 24;
/// Blocks of output after which the upsampler's taps repeat, and the input that they cover.
const PHASES: usize = 5;
const PERIOD: usize = 32;
/// Inputs that reach one block of the upsampler's output.
const UPSAMPLER_SPAN: usize = 30;

/// Past samples that [`downsample`] needs.
pub(crate) const DOWNSAMPLER_PAST: usize = 29;
/// Samples that [`downsample`] makes: a frame, and a guess at what follows it.
pub(crate) const DOWNSAMPLED: usize = CORE_FRAME + 3 * LANES;
/// Samples that [`downsample`] reads.
pub(crate) const DOWNSAMPLER_INPUT: usize = (DOWNSAMPLED / LANES - 1) * STRIDE + DOWNSAMPLER_SPAN;
/// Inputs from one block of the downsampler's output to the next, and those that reach one block.
const STRIDE: usize = 10;
const DOWNSAMPLER_SPAN: usize = 38;

/// The first input that reaches a block of the upsampler's output.
const fn first_input(phase: usize) -> usize {
    PERIOD * phase / PHASES + 1
}

static UPSAMPLER_TAPS: [[[f32; LANES]; UPSAMPLER_SPAN]; PHASES] = {
    let mut taps = [[[0.0; LANES]; UPSAMPLER_SPAN]; PHASES];
    let mut entry = 0;
    while entry < PHASES * LANES * UPSAMPLER_SPAN {
        let (output, input) = (entry / UPSAMPLER_SPAN, entry % UPSAMPLER_SPAN);
        let phase = output / LANES;
        // At 64 kHz, inputs are five samples apart and outputs four.
        let tap = (5 * (first_input(phase) + input)).wrapping_sub(4 * output + 1);
        if tap < UPSAMPLING.len() {
            taps[phase][input][output % LANES] = UPSAMPLING[tap] as f32 / 16_384.0;
        }
        entry += 1;
    }
    taps
};

static DOWNSAMPLER_TAPS: [[f32; LANES]; DOWNSAMPLER_SPAN] = {
    let mut taps = [[0.0; LANES]; DOWNSAMPLER_SPAN];
    let mut entry = 0;
    while entry < LANES * DOWNSAMPLER_SPAN {
        let (input, output) = (entry / LANES, entry % LANES);
        // The filter delays by 15 inputs.
        let tap = (4 * input).abs_diff(4 * (DOWNSAMPLER_PAST - 15) + 5 * output);
        if tap < DOWNSAMPLING.len() {
            taps[input][output] = 0.8 * DOWNSAMPLING[tap] as f32 / 32_768.0;
        }
        entry += 1;
    }
    taps
};

/// Converts a frame to 16 kHz.
#[inline(always)]
pub(crate) fn upsample<S: Simd>(
    simd: S,
    input: &[f32; UPSAMPLER_PAST + CORE_FRAME],
    output: &mut [f32; FRAME],
) {
    for phase in 0..PHASES {
        let blocks: [_; CORE_FRAME / PERIOD] =
            weigh(simd, &UPSAMPLER_TAPS[phase], &input[first_input(phase)..], PERIOD);
        for period in 0..blocks.len() {
            blocks[period].store(output, (period * PHASES + phase) * LANES);
        }
    }
}

/// Converts a frame to 12.8 kHz. `input` is the past, the frame, and zeros.
#[inline(always)]
pub(crate) fn downsample<S: Simd>(simd: S, input: &[f32], output: &mut [f32]) {
    const BLOCKS: usize = 7;
    for first in (0..DOWNSAMPLED / LANES).step_by(BLOCKS) {
        let blocks: [_; BLOCKS] = weigh(simd, &DOWNSAMPLER_TAPS, &input[first * STRIDE..], STRIDE);
        crate::simd::store_all(blocks, &mut output[first * LANES..]);
    }
}

/// Blocks of output that have the same taps, and whose inputs are `stride` apart.
#[inline(always)]
fn weigh<S: Simd, const SPAN: usize, const BLOCKS: usize>(
    simd: S,
    taps: &[[f32; LANES]; SPAN],
    input: &[f32],
    stride: usize,
) -> [S::Vector; BLOCKS] {
    let input = &input[..(BLOCKS - 1) * stride + SPAN];
    let mut blocks = [simd.zero(); BLOCKS];
    for at in 0..SPAN {
        let taps = simd.vector(taps[at]);
        for block in 0..BLOCKS {
            blocks[block] =
                blocks[block].plus_product(taps, simd.splat(input[block * stride + at]));
        }
    }
    blocks
}
