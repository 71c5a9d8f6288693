//! A safe layer over DPDK.
//!
//! An [`Mbuf`] has one owner and frees itself. Queues and rings take ownership of exactly the
//! buffers that they accept, and leave the others with the caller.

#![allow(unsafe_code)]

mod bond;
mod device;
mod eal;
mod ethdev;
mod events;
mod flow;
mod mbuf;
mod pool;
mod queue;
mod ring;
mod setup;
mod supervisor;

pub use device::{Device, Features, Health, Options, Statistics, TransmitOffloads};
pub use eal::{Eal, ThreadRegistration, driver_folder, version};
pub use mbuf::{Mbuf, ROOM};
pub use pool::Pool;
pub use queue::QueuePair;
pub use ring::{RingReceiver, RingSender, ring};

use std::ffi::{CStr, CString, c_char, c_int};
use std::sync::atomic::{AtomicU32, Ordering};
use talkplane_dpdk_sys as sys;

/// Why DPDK could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A DPDK function failed.
    #[error("DPDK could not {action}: {reason}")]
    Call {
        /// What was being done.
        action: &'static str,
        /// DPDK's error text.
        reason: String,
    },
    /// An argument holds a NUL byte.
    #[error("the DPDK argument {0:?} contains a NUL character")]
    Argument(String),
    /// The environment has no Ethernet device.
    #[error("DPDK found no network device")]
    NoDevice,
    /// The environment has several Ethernet devices, with these names.
    #[error("DPDK found several network devices ({})", .0.join(", "))]
    SeveralDevices(Vec<String>),
    /// The environment has no Ethernet device of the first name. It has those of the others.
    #[error("DPDK has no network device {}, only {}", .0, .1.join(", "))]
    UnknownDevice(String, Vec<String>),
}

impl Error {
    fn from_errno(action: &'static str, errno: c_int) -> Self {
        // SAFETY: rte_strerror accepts any number and returns a string in a thread-local buffer.
        Self::Call { action, reason: unsafe { text(sys::rte_strerror(errno)) } }
    }

    /// The failure that the last call on this thread left in `rte_errno`.
    fn last(action: &'static str) -> Self {
        // SAFETY: reads a thread-local integer.
        Self::from_errno(action, unsafe { sys::tp_errno() })
    }
}

/// Interprets the result of a function that returns a negative errno on failure.
fn check(action: &'static str, status: c_int) -> Result<(), Error> {
    if status < 0 { Err(Error::from_errno(action, -status)) } else { Ok(()) }
}

/// Copies a C string.
///
/// # Safety
/// `pointer` is null or points to a NUL-terminated string.
unsafe fn text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise, and null is excluded above.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}

/// Makes a name for a pool or a ring. Pools and rings are looked up by name, so each needs its own.
fn unique_name() -> CString {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    CString::new(format!("talkplane{}", NEXT.fetch_add(1, Ordering::Relaxed))).unwrap_or_default()
}
