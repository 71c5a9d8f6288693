//! AMR-WB in the payload format of RFC 4867.

use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};
use talkplane_amrwb::Mode;
use talkplane_wire::Writer;
use talkplane_wire::amr::{self, Frame, Packing};

pub(crate) struct Encoder(talkplane_amrwb::Encoder, Packing);

impl Encoder {
    pub(crate) fn new(packing: Packing, mode: u8) -> Self {
        Self(talkplane_amrwb::Encoder::new(Mode::ALL[usize::from(mode)]), packing)
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        let frame = Frame::from_storage(self.0.encode(samples).as_bytes());
        let mut out = Writer::new(payload);
        amr::emit(frame.ok().as_slice(), self.1, &mut out);
        out.position()
    }
}

pub(crate) struct Decoder(talkplane_amrwb::Decoder, Packing);

impl Decoder {
    pub(crate) fn new(packing: Packing) -> Self {
        Self(talkplane_amrwb::Decoder::new(), packing)
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        for frame in &amr::parse(payload, self.1).map_err(|_| Corrupt)? {
            samples.extend_from_slice(&self.0.decode(&frame.to_storage()));
        }
        Ok(())
    }

    fn conceal(&mut self) -> [i16; FRAME] {
        self.0.conceal()
    }
}
