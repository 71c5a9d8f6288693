//! AMR-NB in the payload format of RFC 4867, through the system's opencore-amrnb.

#![allow(unsafe_code)]

use crate::narrowband::{Downsampler, NARROW_FRAME, Upsampler};
use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};
use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use talkplane_wire::Writer;
use talkplane_wire::amr::{self, Band, Frame, Packing};

const STARTS: &str = "opencore-amrnb fails to start only when memory has run out";
/// The size of a frame in the storage format with its padding, which is nearly twice the longest of AMR-NB.
const STORED: usize = 1 + amr::MAX_FRAME_OCTETS;

unsafe extern "C" {
    safe fn Encoder_Interface_init(has_dtx: c_int) -> *mut c_void;
    fn Encoder_Interface_exit(state: *mut c_void);
    fn Encoder_Interface_Encode(
        state: *mut c_void,
        mode: c_int,
        samples: *mut i16,
        stored: *mut u8,
        forces_speech: c_int,
    ) -> c_int;
    safe fn Decoder_Interface_init() -> *mut c_void;
    fn Decoder_Interface_exit(state: *mut c_void);
    fn Decoder_Interface_Decode(
        state: *mut c_void,
        stored: *const u8,
        samples: *mut i16,
        is_bad: c_int,
    );
}

pub(crate) struct Encoder {
    state: NonNull<c_void>,
    mode: u8,
    packing: Packing,
    downsampler: Downsampler,
}

pub(crate) struct Decoder {
    state: NonNull<c_void>,
    packing: Packing,
    upsampler: Upsampler,
}

// SAFETY: the state is plain heap memory with one owner, and is tied to no thread.
unsafe impl Send for Encoder {}
// SAFETY: as for the encoder.
unsafe impl Send for Decoder {}

impl Encoder {
    pub(crate) fn new(packing: Packing, mode: u8) -> Self {
        let state = NonNull::new(Encoder_Interface_init(0)).expect(STARTS);
        let mode = mode.min(Band::Narrow.modes() - 1);
        Self { state, mode, packing, downsampler: Downsampler::SILENT }
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        let (mut samples, mut stored) = (self.downsampler.convert(samples), [0; STORED]);
        // SAFETY: the state is live, the mode exists, and both buffers hold a frame. The library filters
        // the samples in place, though its header calls them constant.
        unsafe {
            let (samples, stored) = (samples.as_mut_ptr(), stored.as_mut_ptr());
            Encoder_Interface_Encode(self.state.as_ptr(), self.mode.into(), samples, stored, 0);
        }
        let mut out = Writer::new(payload);
        amr::emit(Band::Narrow.read_stored(&stored).ok().as_slice(), self.packing, &mut out);
        out.position()
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        // SAFETY: the state is live, and is not used again.
        unsafe { Encoder_Interface_exit(self.state.as_ptr()) }
    }
}

impl Decoder {
    pub(crate) fn new(packing: Packing) -> Self {
        let state = NonNull::new(Decoder_Interface_init()).expect(STARTS);
        Self { state, packing, upsampler: Upsampler::SILENT }
    }

    /// Decodes a frame, or conceals one that is missing or damaged.
    fn play(&mut self, frame: Option<&Frame>) -> impl Iterator<Item = i16> {
        let mut missing = [0; STORED];
        missing[0] = amr::NO_DATA << 3;
        let stored = frame.filter(|frame| frame.is_intact()).map_or(missing, Frame::to_storage);
        let mut samples = [0; NARROW_FRAME];
        // SAFETY: the state is live, and both buffers hold a frame. The frame's type is one of AMR-NB's,
        // so the library's tables have it.
        unsafe {
            Decoder_Interface_Decode(self.state.as_ptr(), stored.as_ptr(), samples.as_mut_ptr(), 0);
        }
        self.upsampler.convert(samples.into_iter())
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        for frame in &Band::Narrow.parse(payload, self.packing).map_err(|_| Corrupt)? {
            samples.extend(self.play(Some(frame)));
        }
        Ok(())
    }

    fn conceal(&mut self) -> [i16; FRAME] {
        let mut samples = self.play(None);
        std::array::from_fn(|_| samples.next().unwrap_or(0))
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: the state is live, and is not used again.
        unsafe { Decoder_Interface_exit(self.state.as_ptr()) }
    }
}
