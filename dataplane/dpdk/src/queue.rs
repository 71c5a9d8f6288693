//! A device's queues, and the gate that keeps their threads out while it is reset.

use crate::ethdev::Ethdev;
use crate::mbuf::{append, surrender};
use crate::{Device, Mbuf, sys};
use arrayvec::ArrayVec;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// What a dropped queue has seen, which stands for every closing.
const GONE: u32 = u32::MAX;

/// Stops all use of a device's queues without a lock.
///
/// A queue reads the gate before each call to its driver. When it finds it shut it says so, which
/// shows that its last call has returned.
#[derive(Debug)]
pub(crate) struct Gate {
    /// How often the gate has been shut and opened. It is shut while this is odd.
    changes: AtomicU32,
    queues: Box<[QueueState]>,
}

/// What one queue's thread tells the supervisor, on a cache line of its own.
#[derive(Debug, Default)]
#[repr(align(64))]
struct QueueState {
    /// The last closing that the queue has seen.
    seen: AtomicU32,
    /// How many bursts in a row the driver has taken nothing of.
    refusals: AtomicU64,
}

impl Gate {
    pub(crate) fn new(queues: u16) -> Self {
        Self { changes: 0.into(), queues: (0..queues).map(|_| QueueState::default()).collect() }
    }

    pub(crate) fn shut(&self) {
        self.changes.fetch_or(1, Relaxed);
    }

    /// Whether the gate is shut, and every queue has left its driver.
    pub(crate) fn is_clear(&self) -> bool {
        let closing = self.changes.load(Relaxed) | 1;
        self.queues.iter().all(|queue| [closing, GONE].contains(&queue.seen.load(Acquire)))
    }

    pub(crate) fn open(&self) {
        self.queues.iter().for_each(|queue| queue.refusals.store(0, Relaxed));
        self.changes.store(self.changes.load(Relaxed).next_multiple_of(2), Release);
    }

    /// For each queue, how many bursts in a row its driver has taken nothing of.
    pub(crate) fn refusals(&self) -> impl Iterator<Item = u64> {
        self.queues.iter().map(|queue| queue.refusals.load(Relaxed))
    }
}

/// A receive queue and the transmit queue of the same number, which AF_XDP needs on one thread.
#[derive(Debug)]
pub struct QueuePair {
    port: u16,
    queue: u16,
    prepare: bool,
    /// Whether this queue sends LACP's frames, which leave only during a call to transmit.
    sends_lacp: bool,
    gate: Arc<Gate>,
    _device: Arc<Device>,
}

// The first release promised these.
const _: () = {
    const fn is_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_unwind_safe::<QueuePair>();
};

impl QueuePair {
    pub(crate) fn new(
        device: Arc<Device>,
        gate: Arc<Gate>,
        ethdev: Ethdev,
        queue: u16,
        is_lacp: bool,
    ) -> Self {
        let (prepare, sends_lacp) = (device.features().transmit_checksums, is_lacp && queue == 0);
        Self { port: ethdev.id(), queue, prepare, sends_lacp, gate, _device: device }
    }

    /// Appends as many received frames as fit, and returns how many.
    ///
    /// It must be called every few milliseconds, since a reset waits for that and LACP depends on it.
    #[inline]
    pub fn receive<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) -> usize {
        if !self.may_enter() {
            return 0;
        }
        // SAFETY: the device is started while the gate is open, `&mut self` is the only way to this
        // queue, and the driver gives up what it returns. It reads nothing of an empty burst.
        unsafe {
            append(burst, |array, room| {
                if self.sends_lacp {
                    sys::rte_eth_tx_burst(self.port, self.queue, array, 0);
                }
                sys::rte_eth_rx_burst(self.port, self.queue, array, room as u16).into()
            })
        }
    }

    /// Sends frames from the front of `burst`, and returns how many. Those that the queue has no room
    /// for stay in it.
    ///
    /// If the driver rejects a frame, its checksums are computed here. One that is still rejected is freed.
    #[inline]
    pub fn transmit<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) -> usize {
        if burst.is_empty() || !self.may_enter() {
            return 0;
        }
        let mut sent = 0;
        loop {
            let mut prepared = burst.len() as u16;
            // SAFETY: as for `receive`. The driver owns exactly the first frames, as many as it reports.
            let taken = unsafe {
                surrender(burst, |array, _| {
                    if self.prepare {
                        prepared = sys::rte_eth_tx_prepare(self.port, self.queue, array, prepared);
                    }
                    sys::rte_eth_tx_burst(self.port, self.queue, array, prepared).into()
                })
            };
            sent += taken;
            match burst.first_mut().filter(|_| taken == prepared.into()).map(Mbuf::finish_checksums)
            {
                Some(true) => {}
                Some(false) => drop(burst.remove(0)),
                None => break,
            }
            if burst.is_empty() {
                break;
            }
        }
        let refusals = &self.state().refusals;
        let is_refused = sent == 0 && !burst.is_empty();
        refusals.store(if is_refused { refusals.load(Relaxed) + 1 } else { 0 }, Relaxed);
        sent
    }

    #[inline(always)]
    fn state(&self) -> &QueueState {
        &self.gate.queues[usize::from(self.queue)]
    }

    #[inline(always)]
    fn may_enter(&self) -> bool {
        let changes = self.gate.changes.load(Acquire);
        if changes % 2 == 1 {
            std::hint::cold_path();
            self.state().seen.store(changes, Release);
        }
        changes.is_multiple_of(2)
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        self.state().seen.store(GONE, Release);
    }
}
