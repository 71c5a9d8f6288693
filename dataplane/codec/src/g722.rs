//! G.722 at 64 kbit/s (RFC 3551 4.5.2), through the `audio-codec` crate.

use crate::repetition::Repetition;
use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};
use audio_codec::Encoder as _;
use audio_codec::g722::{G722Decoder, G722Encoder};

#[derive(Default)]
pub(crate) struct Encoder {
    codec: G722Encoder,
    has_begun: bool,
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        // The listener's decoder may have followed another encoder, and would then play a loud burst. A frame of
        // silence brings it to where this one starts.
        let samples =
            if std::mem::replace(&mut self.has_begun, true) { samples } else { &[0; FRAME] };
        // Two samples make an octet, so the payload has just the room.
        self.codec.encode_into(samples, payload).unwrap_or(0)
    }
}

pub(crate) struct Decoder(G722Decoder, Repetition);

impl Decoder {
    pub(crate) fn new() -> Self {
        Self(G722Decoder::new(), Repetition::SILENT)
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        let before = samples.len();
        samples.resize(before + 2 * payload.len(), 0);
        let count = self.0.decode_frame_into(payload, &mut samples[before..]);
        samples.truncate(before + count.as_ref().map_or(0, |count| *count));
        self.1.note(&samples[before..]);
        count.map(drop).map_err(|_| Corrupt)
    }

    fn conceal(&mut self) -> [i16; FRAME] {
        self.1.conceal()
    }
}
