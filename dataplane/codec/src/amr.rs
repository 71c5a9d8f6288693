//! AMR-WB through vo-amrwbenc and opencore-amrwb.

#![allow(unsafe_code)]

use crate::{Corrupt, Decode, Encode, FRAME, MAX_ENCODED};
use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use talkplane_wire::Writer;
use talkplane_wire::amr::{self, Frame, Packing};

/// The encoder's mode, 23.85 kbit/s. Mixed or transcoded speech is coded twice, so it gets the
/// best.
const MODE: c_int = 8;
/// The size of a buffer for one stored frame. Both libraries work a word at a time, so they get
/// more room than the 61 octets of a frame.
const STORAGE: usize = 128;

unsafe extern "C" {
    safe fn E_IF_init() -> *mut c_void;
    fn E_IF_encode(
        state: *mut c_void,
        mode: c_int,
        speech: *const i16,
        out: *mut u8,
        dtx: c_int,
    ) -> c_int;
    fn E_IF_exit(state: *mut c_void);
    safe fn D_IF_init() -> *mut c_void;
    fn D_IF_decode(state: *mut c_void, bits: *const u8, speech: *mut i16, bad_frame: c_int);
    fn D_IF_exit(state: *mut c_void);
}

/// A library's state, with the function that frees it.
struct State(NonNull<c_void>, unsafe extern "C" fn(*mut c_void));

// SAFETY: the state is plain heap memory with one owner, and is tied to no thread.
unsafe impl Send for State {}

impl State {
    fn new(raw: *mut c_void, free: unsafe extern "C" fn(*mut c_void)) -> Self {
        Self(NonNull::new(raw).expect("a codec fails to start only when memory has run out"), free)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: the state came from the matching init function, and is not used again.
        unsafe { self.1(self.0.as_ptr()) }
    }
}

pub(crate) struct Encoder(State, Packing);

impl Encoder {
    pub(crate) fn new(packing: Packing) -> Self {
        Self(State::new(E_IF_init(), E_IF_exit), packing)
    }
}

impl Encode for Encoder {
    fn encode(&mut self, samples: &[i16; FRAME], payload: &mut [u8; MAX_ENCODED]) -> usize {
        let (mut samples, mut stored) = (*samples, [0; STORAGE]);
        // SAFETY: the state is an encoder's, the input is a private copy of one frame, and the
        // output has room for any mode.
        unsafe {
            E_IF_encode(self.0.0.as_ptr(), MODE, samples.as_mut_ptr(), stored.as_mut_ptr(), 0)
        };
        let mut out = Writer::new(payload);
        amr::emit(Frame::from_storage(&stored).ok().as_slice(), self.1, &mut out);
        out.position()
    }
}

pub(crate) struct Decoder(State, Packing);

impl Decoder {
    pub(crate) fn new(packing: Packing) -> Self {
        Self(State::new(D_IF_init(), D_IF_exit), packing)
    }

    fn synthesise(&mut self, frame: &[u8]) -> [i16; FRAME] {
        let (mut stored, mut samples) = ([0; STORAGE], [0; FRAME]);
        stored[..frame.len()].copy_from_slice(frame);
        // SAFETY: the state is a decoder's, the input has room for any frame type, and the output
        // is one frame.
        unsafe { D_IF_decode(self.0.0.as_ptr(), stored.as_ptr(), samples.as_mut_ptr(), 0) };
        samples
    }
}

impl Decode for Decoder {
    fn decode(&mut self, payload: &[u8], samples: &mut Vec<i16>) -> Result<(), Corrupt> {
        for frame in amr::parse(payload, self.1).map_err(|_| Corrupt)? {
            // The library ignores the quality bit, and would play a damaged frame as noise.
            samples.extend(if frame.is_intact() {
                self.synthesise(&frame.to_storage())
            } else {
                self.conceal()
            });
        }
        Ok(())
    }

    /// Decodes a "no data" frame. The decoder treats "no data" as a loss during speech, and as
    /// comfort noise after a SID frame.
    fn conceal(&mut self) -> [i16; FRAME] {
        self.synthesise(&[amr::NO_DATA << 3])
    }
}
