//! G.711.

use crate::narrowband::{Downsampler, NARROW_FRAME, Upsampler};
use crate::repetition::Repetition;
use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};

pub(crate) struct Encoder {
    compress: fn(i16) -> u8,
    downsampler: Downsampler,
}

impl Encoder {
    pub(crate) fn new(compress: fn(i16) -> u8) -> Self {
        Self { compress, downsampler: Downsampler::SILENT }
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        for (octet, sample) in payload.iter_mut().zip(self.downsampler.convert(samples)) {
            *octet = (self.compress)(sample);
        }
        NARROW_FRAME
    }
}

pub(crate) struct Decoder {
    expand: fn(u8) -> i16,
    upsampler: Upsampler,
    recent: Repetition,
}

impl Decoder {
    pub(crate) fn new(expand: fn(u8) -> i16) -> Self {
        Self { expand, upsampler: Upsampler::SILENT, recent: Repetition::SILENT }
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        let before = samples.len();
        for octets in payload.chunks(NARROW_FRAME) {
            samples.extend(self.upsampler.convert(octets.iter().copied().map(self.expand)));
        }
        self.recent.note(&samples[before..]);
        Ok(())
    }

    fn conceal(&mut self) -> [i16; FRAME] {
        self.recent.conceal()
    }
}
