//! The fixed-point AMR-WB libraries that ours is compared with: vo-amrwbenc and opencore-amrwb.
//!
//! They are loaded on first use, so a program that holds this crate runs without them. Frames are
//! in the storage format of RFC 4867 section 5.3.

#![allow(unsafe_code)]

use libloading::Library;
use std::ffi::{c_int, c_void};
use std::ptr::NonNull;

/// Samples in 20 ms.
const FRAME: usize = 320;
/// The size of a buffer for one frame. Both libraries work a word at a time, so they get more room
/// than the 61 octets of the longest frame.
const STORAGE: usize = 128;
/// The highest mode, 23.85 kbit/s.
const LAST_MODE: u8 = 8;
/// A frame of the type "no data".
const NO_DATA: [u8; 1] = [15 << 3 | 1 << 2];

type Init = unsafe extern "C" fn() -> *mut c_void;
type Exit = unsafe extern "C" fn(*mut c_void);
type Encode = unsafe extern "C" fn(*mut c_void, c_int, *mut i16, *mut u8, c_int) -> c_int;
type Decode = unsafe extern "C" fn(*mut c_void, *const u8, *mut i16, c_int);

/// A library that could not be loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{package} could not be loaded. On Debian or Ubuntu, run `apt-get install {package}`")]
pub struct Missing {
    package: &'static str,
}

/// One stream's state in a loaded library, with the function that codes a frame.
struct Instance<Code> {
    state: NonNull<c_void>,
    code: Code,
    exit: Exit,
    _library: Library,
}

impl<Code: Copy> Instance<Code> {
    /// Loads `file`, and starts a stream with the first of the three functions.
    ///
    /// # Safety
    ///
    /// The functions must have the types [`Init`], `Code` and [`Exit`].
    unsafe fn start(file: &str, [init, code, exit]: [&[u8]; 3]) -> Option<Self> {
        // SAFETY: loading these libraries runs no code of theirs, and the caller vouches for the
        // types. The pointers are kept beside the library, so they do not outlive it.
        unsafe {
            let library = Library::new(file).ok()?;
            let (code, exit) = (*library.get(code).ok()?, *library.get(exit).ok()?);
            let state = NonNull::new(library.get::<Init>(init).ok()?())?;
            Some(Self { state, code, exit, _library: library })
        }
    }
}

impl<Code> Drop for Instance<Code> {
    fn drop(&mut self) {
        // SAFETY: the state came from the matching init function, and is not used again.
        unsafe { (self.exit)(self.state.as_ptr()) }
    }
}

/// One stream through vo-amrwbenc.
pub struct Encoder {
    instance: Instance<Encode>,
    mode: u8,
    dtx: bool,
    stored: [u8; STORAGE],
}

impl Encoder {
    /// Starts a stream in a mode from 0 to 8, with or without discontinuous transmission.
    pub fn new(mode: u8, dtx: bool) -> Result<Self, Missing> {
        // SAFETY: the types are those of the library's enc_if.h.
        let instance = unsafe {
            Instance::start("libvo-amrwbenc.so.0", [b"E_IF_init", b"E_IF_encode", b"E_IF_exit"])
        };
        let instance = instance.ok_or(Missing { package: "libvo-amrwbenc0" })?;
        Ok(Self { instance, mode: mode.min(LAST_MODE), dtx, stored: [0; STORAGE] })
    }

    /// Encodes the next 20 ms.
    pub fn encode(&mut self, samples: &[i16; FRAME]) -> &[u8] {
        let (Instance { state, code, .. }, mut samples) = (&self.instance, *samples);
        let (mode, dtx) = (self.mode.into(), self.dtx.into());
        // SAFETY: the state is an encoder's, the input is a private copy of one frame, and the
        // output has room for any mode.
        let len = unsafe {
            code(state.as_ptr(), mode, samples.as_mut_ptr(), self.stored.as_mut_ptr(), dtx)
        };
        &self.stored[..usize::try_from(len).unwrap_or(0)]
    }
}

/// One stream through opencore-amrwb.
pub struct Decoder(Instance<Decode>);

impl Decoder {
    /// Starts a stream.
    pub fn new() -> Result<Self, Missing> {
        // SAFETY: the types are those of the library's dec_if.h.
        let instance = unsafe {
            Instance::start("libopencore-amrwb.so.0", [b"D_IF_init", b"D_IF_decode", b"D_IF_exit"])
        };
        instance.map(Self).ok_or(Missing { package: "libopencore-amrwb0" })
    }

    /// Decodes the next frame.
    pub fn decode(&mut self, frame: &[u8]) -> [i16; FRAME] {
        let (mut stored, mut samples) = ([0; STORAGE], [0; FRAME]);
        let len = frame.len().min(STORAGE);
        stored[..len].copy_from_slice(&frame[..len]);
        // SAFETY: the state is a decoder's, the input has room for any frame type, and the output
        // is one frame.
        unsafe { (self.0.code)(self.0.state.as_ptr(), stored.as_ptr(), samples.as_mut_ptr(), 0) };
        samples
    }

    /// Makes up 20 ms for a frame that is missing.
    pub fn conceal(&mut self) -> [i16; FRAME] {
        self.decode(&NO_DATA)
    }
}
