//! DPDK's environment abstraction layer.

use crate::ethdev::Ethdev;
use crate::{Error, bond, sys, text};
use std::ffi::{CString, c_char, c_int};
use std::marker::PhantomData;

/// Proof that DPDK is initialised. It stays so until the process ends.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl Eal {
    /// Initialises DPDK with its command-line arguments. A second call in one process fails.
    pub fn init(arguments: &[String]) -> Result<Self, Error> {
        let arguments = std::iter::once("talkplane")
            .chain(arguments.iter().map(String::as_str))
            .map(|argument| CString::new(argument).map_err(|_| Error::Argument(argument.into())))
            .collect::<Result<Vec<_>, _>>()?;
        let init = move || {
            // DPDK permutes the vector and may keep pointers into it, so it is never freed.
            let count = arguments.len() as c_int;
            let pointers =
                arguments.into_iter().map(CString::into_raw).chain([std::ptr::null_mut()]);
            let vector: &mut [*mut c_char] = pointers.collect::<Vec<_>>().leak();
            // SAFETY: `vector` holds `count` writable C strings and a null, and lives for ever.
            match unsafe { sys::rte_eal_init(count, vector.as_mut_ptr()) } {
                ..0 => Err(Error::last("start")),
                _ => Ok(Self(())),
            }
        };
        // rte_eal_init pins its caller, and later threads would inherit that.
        std::thread::spawn(init).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// The names of the Ethernet devices that are no part of another.
    pub fn devices(self) -> Vec<String> {
        let is_free = |name: &String| !bond::has_member(name);
        Ethdev::all(self).map(Ethdev::name).filter(is_free).collect()
    }

    /// Makes a `net_bonding` device. `options` are its other arguments, such as `mode=4`.
    ///
    /// Members that are not there are left out, since DPDK would refuse the whole bond for one of them.
    pub fn bond(self, name: &str, members: &[String], options: &[String]) -> Result<(), Error> {
        bond::create(self, name, members, options)
    }

    /// Gives the calling thread its own cache in every pool, until the result is dropped.
    pub fn register_thread(self) -> Result<ThreadRegistration, Error> {
        // SAFETY: DPDK is initialised, and the call affects only this thread.
        match unsafe { sys::rte_thread_register() } {
            0 => Ok(ThreadRegistration(PhantomData)),
            _ => Err(Error::last("register a worker thread")),
        }
    }
}

/// A thread's DPDK identity. It cannot leave its thread.
#[derive(Debug)]
pub struct ThreadRegistration(PhantomData<*const ()>);

impl Drop for ThreadRegistration {
    fn drop(&mut self) {
        // SAFETY: runs on the registered thread; a thread without an identity bypasses the caches.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// The linked DPDK's name and version, such as `DPDK 22.11.11`.
pub fn version() -> String {
    // SAFETY: rte_version needs no initialisation and returns a static string.
    unsafe { text(sys::rte_version()) }
}

/// The folder from which DPDK loads its drivers.
pub fn driver_folder() -> &'static str {
    str::from_utf8(sys::RTE_EAL_PMD_PATH).unwrap_or_default().trim_end_matches('\0')
}
