//! Pools of packet buffers.

use crate::mbuf::append;
use crate::{Eal, Error, Mbuf, sys, unique_name};
use arrayvec::ArrayVec;
use std::ptr::NonNull;

/// How many buffers each registered thread keeps at hand.
const THREAD_CACHE: u32 = 256;

/// A pool that lives until the process ends, so that no buffer can outlive it.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    pub(crate) raw: NonNull<sys::rte_mempool>,
    capacity: u32,
}

// SAFETY: a default mempool is multi-producer and multi-consumer, and is never freed.
unsafe impl Send for Pool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    /// Makes `capacity` buffers on a NUMA node; -1 is any node.
    pub fn new(_: Eal, capacity: u32, node: i32) -> Result<Self, Error> {
        let (name, cache) = (unique_name(), THREAD_CACHE.min(capacity / 4));
        // SAFETY: DPDK is initialised, and copies the name.
        let raw = unsafe {
            sys::rte_pktmbuf_pool_create(
                name.as_ptr(),
                capacity,
                cache,
                0,
                sys::TP_MBUF_DEFAULT_BUF_SIZE,
                node,
            )
        };
        let raw = NonNull::new(raw).ok_or_else(|| Error::last("reserve its packet buffers"))?;
        Ok(Self { raw, capacity })
    }

    /// Appends `count` empty buffers, or as many as fit. Appends none if the pool has too few.
    #[inline]
    pub fn allocate<const N: usize>(&self, burst: &mut ArrayVec<Mbuf, N>, count: usize) {
        // SAFETY: a bulk get writes all the pointers that were asked for, or none. Each buffer is
        // reset below, before anyone can read it.
        let taken = unsafe {
            append(burst, |array, room| {
                let count = count.min(room);
                let status =
                    sys::rte_mempool_get_bulk(self.raw.as_ptr(), array.cast(), count as u32);
                if status == 0 { count } else { 0 }
            })
        };
        burst.iter_mut().rev().take(taken).for_each(Mbuf::reset);
    }

    /// How many buffers the pool was made with.
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// How many buffers are free, those in threads' caches included. Exact only while nothing
    /// moves.
    pub fn available(&self) -> u32 {
        // SAFETY: the pool is valid, and counting only reads.
        unsafe { sys::rte_mempool_avail_count(self.raw.as_ptr()) }
    }
}
