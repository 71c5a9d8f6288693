//! Filters, each of which makes eight samples at a time.
//!
//! Only the high-pass filters keep a memory. The others are handed a signal with its past in front.

mod all_pole;
mod fir;
mod high_pass;
mod resample;

pub(crate) use all_pole::AllPole;
pub(crate) use fir::{ImpulseResponse, correlate, correlate_short, inverse_filter};
pub(crate) use high_pass::HighPass;
pub(crate) use resample::{DOWNSAMPLED, DOWNSAMPLER_INPUT, DOWNSAMPLER_PAST, downsample};
pub(crate) use resample::{UPSAMPLER_PAST, upsample};

/// The factor of the pre-emphasis, `1 - 0.68 / z`.
pub(crate) const EMPHASIS: f32 = 0.68;
