//! AMR-WB, the speech codec of 3GPP TS 26.190, in floating point.
//!
//! The bit stream is the standard's, in all nine modes, with comfort noise (TS 26.192) and the
//! concealment of lost frames (TS 26.191). The arithmetic is not bit-exact, and the encoder has
//! searches of its own. Frames are in the storage format of RFC 4867 section 5.3.
//!
//! ```
//! use talkplane_amrwb::{Decoder, Encoder, FRAME, Mode};
//!
//! let (mut encoder, mut decoder) = (Encoder::new(Mode::Kbps12_65), Decoder::new());
//! let frame = encoder.encode(&[0; FRAME]);
//! assert_eq!(frame.as_bytes().len(), 33);
//! assert!(decoder.decode(frame.as_bytes()).iter().all(|sample| sample.abs() < 100));
//! ```

#![allow(
    clippy::needless_range_loop,
    reason = "counted loops over arrays of vectors are what the compiler unrolls into registers"
)]

mod codebook;
mod decoder;
mod encoder;
mod excitation;
mod filter;
mod frame;
mod gain;
mod high_band;
mod isf;
mod lag;
mod lp;
mod mode;
mod noise;
mod pause;
mod pulses;
mod simd;
mod tables;

pub use decoder::Decoder;
pub use encoder::Encoder;
pub use frame::Frame;
pub use mode::Mode;
pub use simd::InstructionSet;

/// Samples in a frame: 20 ms at 16 kHz.
pub const FRAME: usize = 320;

/// Samples in a frame at 12.8 kHz, the rate at which the band below 6.4 kHz is coded.
const CORE_FRAME: usize = 256;
const SUBFRAMES: usize = 4;
/// Samples in a subframe at 12.8 kHz.
const SUBFRAME: usize = CORE_FRAME / SUBFRAMES;
/// Samples in a subframe at 16 kHz.
const WIDE_SUBFRAME: usize = FRAME / SUBFRAMES;
/// The order of linear prediction.
const ORDER: usize = 16;

type Subframe = [f32; SUBFRAME];

/// Puts `newest` at the front of a history, and drops its oldest entry.
#[inline(always)]
fn remember<T: Copy, const N: usize>(history: &mut [T; N], newest: T) {
    history.copy_within(..N - 1, 1);
    history[0] = newest;
}
