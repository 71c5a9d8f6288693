//! What drivers and the kernel report of a device. They call from DPDK's own threads, where a port
//! may not be reset, so each report is only noted.

use crate::ethdev::Ethdev;
use crate::{Error, check, sys};
use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::without_provenance_mut;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The driver asks for a reset. iavf, ixgbevf and igbvf do when their host resets, and ENA when it hangs.
pub(crate) const RESET: u8 = 1;
/// The device has gone, the kernel wants it back, or its driver has given up.
pub(crate) const REMOVED: u8 = 2;
/// The driver has begun to recover by itself, as bnxt does, and must be left alone.
pub(crate) const RECOVERING: u8 = 4;
/// That has succeeded.
pub(crate) const RECOVERED: u8 = 8;

const FLAGS: [(sys::rte_eth_event_type, u8); 5] = [
    (sys::RTE_ETH_EVENT_INTR_RESET, RESET),
    (sys::RTE_ETH_EVENT_INTR_RMV, REMOVED),
    (sys::RTE_ETH_EVENT_RECOVERY_FAILED, REMOVED),
    (sys::RTE_ETH_EVENT_ERR_RECOVERING, RECOVERING),
    (sys::RTE_ETH_EVENT_RECOVERY_SUCCESS, RECOVERED),
];

static PENDING: [AtomicU8; sys::RTE_MAX_ETHPORTS as usize] = [const { AtomicU8::new(0) }; _];

fn note(port: usize, flag: u8) {
    let ended = if flag == RECOVERED { RECOVERING } else { 0 };
    if let Some(pending) = PENDING.get(port) {
        let _ = pending.fetch_update(Relaxed, Relaxed, |flags| Some(flags & !ended | flag));
    }
}

extern "C" fn on_port_event(
    port: u16,
    event: sys::rte_eth_event_type,
    _: *mut c_void,
    _: *mut c_void,
) -> c_int {
    FLAGS.iter().filter(|(own, _)| *own == event).for_each(|&(_, flag)| note(port.into(), flag));
    0
}

extern "C" fn on_bus_event(_: *const c_char, event: sys::rte_dev_event_type, port: *mut c_void) {
    if event == sys::RTE_DEV_EVENT_REMOVE {
        note(port.addr(), REMOVED);
    }
}

/// Starts noting a port's events.
pub(crate) fn subscribe(ethdev: Ethdev) -> Result<(), Error> {
    let (port, name) = (ethdev.id(), CString::new(ethdev.name()).unwrap_or_default());
    let argument = without_provenance_mut(port.into());
    // SAFETY: the callbacks touch only a static, and never follow their argument. DPDK copies the name.
    unsafe {
        for (event, _) in FLAGS {
            let status =
                sys::rte_eth_dev_callback_register(port, event, Some(on_port_event), argument);
            check("follow the device's events", status)?;
        }
        let status =
            sys::rte_dev_event_callback_register(name.as_ptr(), Some(on_bus_event), argument);
        check("follow the device's removal", status)
    }
}

/// What has been reported since this was last asked. [`RECOVERING`] stays for as long as it lasts.
pub(crate) fn take(ethdev: Ethdev) -> u8 {
    let pending = PENDING.get(usize::from(ethdev.id()));
    pending.map_or(0, |pending| pending.fetch_and(RECOVERING, Relaxed))
}
