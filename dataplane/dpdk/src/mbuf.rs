//! Packet buffers, and their passage into and out of C arrays.

use crate::sys;
use arrayvec::ArrayVec;
use std::ptr::NonNull;

/// How many bytes [`Mbuf::fill`] offers: a full Ethernet frame, in whole cache lines.
pub const ROOM: usize = 1536;

/// The only reference to a packet buffer, which returns to its pool when dropped.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: the buffer has one owner, and any thread may return it to its pool, which is never freed.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// Reads a header field.
    ///
    /// # Safety
    /// `offset` is that of an `rte_mbuf` field of type `T`.
    #[inline(always)]
    unsafe fn get<T>(&self, offset: usize) -> T {
        // SAFETY: the caller's promise; the header is valid while we own the buffer.
        unsafe { self.0.byte_add(offset).cast().read() }
    }

    /// Writes a header field.
    ///
    /// # Safety
    /// As for [`Mbuf::get`], and the value keeps the header consistent.
    #[inline(always)]
    unsafe fn set<T>(&mut self, offset: usize, value: T) {
        // SAFETY: the caller's promise; nobody else refers to the header.
        unsafe { self.0.byte_add(offset).cast().write(value) }
    }

    /// Where the data starts, and how much room there is from there.
    #[inline(always)]
    fn data(&self) -> (*mut u8, usize) {
        // SAFETY: the fields have these types, and DPDK keeps `data_off` within the buffer.
        unsafe {
            let offset = usize::from(self.get::<u16>(sys::TP_MBUF_DATA_OFF));
            let size = usize::from(self.get::<u16>(sys::TP_MBUF_BUF_LEN));
            (self.get::<*mut u8>(sys::TP_MBUF_BUF_ADDR).add(offset), size - offset)
        }
    }

    /// The frame.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the `data_len` bytes at the data offset lie in the buffer, which we own.
        unsafe {
            std::slice::from_raw_parts(self.data().0, self.get::<u16>(sys::TP_MBUF_DATA_LEN).into())
        }
    }

    /// Makes the frame `len` bytes long, and returns the room to write it in.
    ///
    /// `None` if `len` exceeds [`ROOM`], or the buffer is a driver's smaller one.
    #[inline(always)]
    pub fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]> {
        let (data, room) = self.data();
        if len > ROOM || room < ROOM {
            return None;
        }
        // SAFETY: the fields have these types and the length fits. The room is ours alone, and is
        // initialised because pools are carved from mapped pages.
        unsafe {
            self.set(sys::TP_MBUF_DATA_LEN, len as u16);
            self.set(sys::TP_MBUF_PKT_LEN, len as u32);
            Some(&mut *data.cast())
        }
    }

    /// Whether the NIC found the IPv4 header's checksum correct, and whether the UDP one.
    #[inline]
    pub fn verified_checksums(&self) -> (bool, bool) {
        // SAFETY: `ol_flags` is a u64.
        let flags: u64 = unsafe { self.get(sys::TP_MBUF_OL_FLAGS) };
        (
            flags & sys::TP_RX_IP_CKSUM_MASK == sys::TP_RX_IP_CKSUM_GOOD,
            // Both bits mean that the data is sound, and that a sender on the same host made no checksum.
            flags & sys::TP_RX_L4_CKSUM_GOOD != 0,
        )
    }

    /// Asks the NIC to finish the checksums of the UDP datagram in this frame.
    ///
    /// The frame must hold zero as its IPv4 checksum, and the pseudo-header's sum as its UDP one.
    #[inline(always)]
    pub fn offload_checksums(&mut self, vlan: bool, ipv6: bool) {
        let link_len: u64 = if vlan { 18 } else { 14 };
        let (ip_len, flags): (u64, _) =
            if ipv6 { (40, sys::TP_TX_UDP_V6) } else { (20, sys::TP_TX_UDP_V4) };
        let lengths = link_len << sys::TP_MBUF_L2_LEN_SHIFT
            | ip_len << sys::TP_MBUF_L3_LEN_SHIFT
            | 8 << sys::TP_MBUF_L4_LEN_SHIFT;
        // SAFETY: both fields are u64. The lengths lie within any buffer, and the flags that say how
        // to free this one are kept.
        unsafe {
            self.set(sys::TP_MBUF_OL_FLAGS, self.get::<u64>(sys::TP_MBUF_OL_FLAGS) | flags);
            self.set(sys::TP_MBUF_TX_OFFLOAD, lengths);
        }
    }

    /// Computes the checksums that were left to the NIC. False if none were, or the headers are not all there.
    #[cold]
    pub(crate) fn finish_checksums(&mut self) -> bool {
        // SAFETY: `tx_offload` is a u64.
        let lengths: u64 = unsafe { self.get(sys::TP_MBUF_TX_OFFLOAD) };
        let ip_at = (lengths >> sys::TP_MBUF_L2_LEN_SHIFT & 0x7f) as usize;
        let ip_len = (lengths >> sys::TP_MBUF_L3_LEN_SHIFT & 0x1ff) as usize;
        let packet = self.bytes().get(ip_at..).unwrap_or_default();
        let stated = match (ip_len, packet) {
            (20, &[0x45, _, high, low, ..]) => usize::from(u16::from_be_bytes([high, low])),
            (40, &[_, _, _, _, high, low, ..]) => 40 + usize::from(u16::from_be_bytes([high, low])),
            _ => return false,
        };
        // SAFETY: both headers, and all that the IP header says follows them, lie in our buffer.
        (ip_len + 8..=packet.len()).contains(&stated)
            && unsafe { sys::tp_finish_checksums(self.as_ptr()) != 0 }
    }

    /// Empties a buffer that has just left its pool.
    ///
    /// Unlike `rte_pktmbuf_reset`, it leaves the header's second cache line alone: a free buffer
    /// already has one reference and one segment, and nothing else there counts without a flag.
    #[inline(always)]
    pub(crate) fn reset(&mut self) {
        // SAFETY: the fields have these types, and our pools' buffers are longer than the headroom.
        unsafe {
            self.set(sys::TP_MBUF_DATA_OFF, sys::TP_MBUF_HEADROOM);
            self.set(sys::TP_MBUF_OL_FLAGS, 0_u64);
            self.set(sys::TP_MBUF_PKT_LEN, 0_u32);
            self.set(sys::TP_MBUF_DATA_LEN, 0_u16);
        }
    }

    /// Returns a burst's buffers to their pools together, which is faster than dropping each.
    #[inline]
    pub fn free_all<const N: usize>(burst: &mut ArrayVec<Self, N>) {
        // SAFETY: each pointer is the only reference to its buffer, and all are taken.
        unsafe {
            surrender(burst, |array, count| {
                sys::rte_pktmbuf_free_bulk(array, count as u32);
                count
            });
        }
    }

    pub(crate) fn as_ptr(&self) -> *mut sys::rte_mbuf {
        self.0.as_ptr()
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the only reference, and it ends here.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}

/// Appends the buffers that `produce` writes, given a C array and its capacity.
///
/// # Safety
/// `produce` returns how many pointers it wrote, at most the capacity, and gives up their ownership.
#[inline]
pub(crate) unsafe fn append<const N: usize>(
    burst: &mut ArrayVec<Mbuf, N>,
    produce: impl FnOnce(*mut *mut sys::rte_mbuf, usize) -> usize,
) -> usize {
    let len = burst.len();
    // SAFETY: `Mbuf` is a transparent pointer, and the caller promises that `count` were written.
    unsafe {
        let count = produce(burst.as_mut_ptr().add(len).cast(), N - len);
        burst.set_len(len + count);
        count
    }
}

/// Removes, without freeing, the buffers that `consume` takes from the front of a C array.
///
/// # Safety
/// `consume` returns how many it took ownership of, and leaves the others valid and in place.
#[inline]
pub(crate) unsafe fn surrender<const N: usize>(
    burst: &mut ArrayVec<Mbuf, N>,
    consume: impl FnOnce(*mut *mut sys::rte_mbuf, usize) -> usize,
) -> usize {
    let (len, front) = (burst.len(), burst.as_mut_ptr());
    let taken = consume(front.cast(), len);
    // SAFETY: the rest overwrite the pointers that were given up, so each buffer keeps one owner.
    unsafe {
        if taken < len {
            front.copy_from(front.add(taken), len - taken);
        }
        burst.set_len(len - taken);
    }
    taken
}
