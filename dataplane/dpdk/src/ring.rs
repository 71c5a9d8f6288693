//! Lock-free rings that carry buffers from many threads to one.

use crate::mbuf::append;
use crate::{Eal, Error, Mbuf, sys, unique_name};
use arrayvec::ArrayVec;
use std::ptr::NonNull;

/// Puts buffers on a ring.
#[derive(Clone, Debug)]
pub struct RingSender(NonNull<sys::rte_ring>);

/// Takes buffers off a ring. Those still on it are freed when this is dropped.
#[derive(Debug)]
pub struct RingReceiver(NonNull<sys::rte_ring>);

// SAFETY: senders use the multi-producer functions, and the ring is never freed.
unsafe impl Send for RingSender {}
// SAFETY: there is one receiver, which needs `&mut`, and the ring is never freed.
unsafe impl Send for RingReceiver {}

/// Makes a ring for `capacity` buffers, which lives until the process ends.
pub fn ring(_: Eal, capacity: u32) -> Result<(RingSender, RingReceiver), Error> {
    let flags = sys::RING_F_SC_DEQ | sys::RING_F_EXACT_SZ;
    // SAFETY: DPDK is initialised, and copies the name.
    let raw = unsafe { sys::rte_ring_create(unique_name().as_ptr(), capacity, -1, flags) };
    let raw = NonNull::new(raw).ok_or_else(|| Error::last("make a ring"))?;
    Ok((RingSender(raw), RingReceiver(raw)))
}

impl RingSender {
    /// Sends a buffer, or gives it back if the ring is full.
    #[inline]
    pub fn send(&self, mbuf: Mbuf) -> Result<(), Mbuf> {
        // SAFETY: the ring is valid. On success it owns the buffer, which is forgotten here.
        if unsafe { sys::rte_ring_mp_enqueue(self.0.as_ptr(), mbuf.as_ptr().cast()) } != 0 {
            return Err(mbuf);
        }
        std::mem::forget(mbuf);
        Ok(())
    }
}

impl RingReceiver {
    /// Appends as many waiting buffers as fit, and returns how many.
    #[inline]
    pub fn receive<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) -> usize {
        // SAFETY: we are the only consumer, and every pointer on the ring is an owned buffer.
        unsafe {
            append(burst, |array, room| {
                sys::rte_ring_sc_dequeue_burst(
                    self.0.as_ptr(),
                    array.cast(),
                    room as u32,
                    std::ptr::null_mut(),
                ) as usize
            })
        }
    }
}

impl Drop for RingReceiver {
    fn drop(&mut self) {
        while self.receive(&mut ArrayVec::<_, 32>::new()) > 0 {}
    }
}
