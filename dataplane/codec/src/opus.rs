//! Opus (RFC 7587) through the system's libopus, which resamples and downmixes by itself.

#![allow(unsafe_code)]

use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED, SAMPLE_RATE};
use opusic_sys as sys;
use std::ptr::{NonNull, null_mut};

const BITS_PER_SECOND: i32 = 24_000;
/// The encoder's complexity: half of its greatest effort, which changes little for speech at this
/// rate.
const COMPLEXITY: i32 = 5;
/// The most samples in a packet, which holds at most 120 ms.
const MAX_SAMPLES: usize = 6 * FRAME;
const STARTS: &str =
    "with these fixed parameters, Opus fails to start only when memory has run out";

pub(crate) struct Encoder(NonNull<sys::OpusEncoder>);
pub(crate) struct Decoder(NonNull<sys::OpusDecoder>);

// SAFETY: the state is plain heap memory with one owner, and is tied to no thread.
unsafe impl Send for Encoder {}
// SAFETY: as for the encoder.
unsafe impl Send for Decoder {}

impl Encoder {
    pub(crate) fn new() -> Self {
        // SAFETY: the error pointer may be null, and each request takes one 32-bit integer.
        unsafe {
            let raw = sys::opus_encoder_create(
                SAMPLE_RATE as i32,
                1,
                sys::OPUS_APPLICATION_VOIP,
                null_mut(),
            );
            let encoder = Self(NonNull::new(raw).expect(STARTS));
            sys::opus_encoder_ctl(raw, sys::OPUS_SET_BITRATE_REQUEST, BITS_PER_SECOND);
            sys::opus_encoder_ctl(raw, sys::OPUS_SET_COMPLEXITY_REQUEST, COMPLEXITY);
            encoder
        }
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        // SAFETY: both lengths are those of the buffers.
        let len = unsafe {
            sys::opus_encode(
                self.0.as_ptr(),
                samples.as_ptr(),
                FRAME as i32,
                payload.as_mut_ptr(),
                MAX_ENCODED as i32,
            )
        };
        usize::try_from(len).unwrap_or(0)
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        // SAFETY: the state came from `opus_encoder_create`, and is not used again.
        unsafe { sys::opus_encoder_destroy(self.0.as_ptr()) }
    }
}

impl Decoder {
    pub(crate) fn new() -> Self {
        // SAFETY: the error pointer may be null.
        Self(
            NonNull::new(unsafe { sys::opus_decoder_create(SAMPLE_RATE as i32, 1, null_mut()) })
                .expect(STARTS),
        )
    }

    /// Decodes one packet into `samples`. An empty payload stands for a lost packet.
    fn run(&mut self, payload: &[u8], samples: &mut [i16]) -> Result<usize, Corrupt> {
        let len = i32::try_from(payload.len()).map_err(|_| Corrupt)?;
        // SAFETY: both lengths are those of the buffers, and there is one channel.
        let count = unsafe {
            sys::opus_decode(
                self.0.as_ptr(),
                payload.as_ptr(),
                len,
                samples.as_mut_ptr(),
                samples.len() as i32,
                0,
            )
        };
        usize::try_from(count).map_err(|_| Corrupt)
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        let mut decoded = [0; MAX_SAMPLES];
        let count = self.run(payload, &mut decoded)?;
        samples.extend_from_slice(&decoded[..count]);
        Ok(())
    }

    fn conceal(&mut self) -> [i16; FRAME] {
        let mut samples = [0; FRAME];
        self.run(&[], &mut samples).map_or([0; FRAME], |_| samples)
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: the state came from `opus_decoder_create`, and is not used again.
        unsafe { sys::opus_decoder_destroy(self.0.as_ptr()) }
    }
}
