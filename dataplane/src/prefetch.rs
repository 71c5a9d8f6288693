//! Asking for memory ahead of need, so that a burst's cache misses overlap.

const CACHE_LINE: usize = 64;

/// Starts loading the cache lines under the first `most` bytes of a value. It is only a hint.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T, most: usize) {
    prefetch_part(value, 0..size_of_val(value).min(most));
}

/// Starts loading `LINES` cache lines, from the one in which a value begins.
#[inline(always)]
pub(crate) fn prefetch_lines<const LINES: usize>(value: &impl Sized) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for at in 0..LINES {
        line(start.wrapping_add(at * CACHE_LINE));
    }
}

/// Starts loading the cache lines under some bytes within a value.
#[inline(always)]
pub(crate) fn prefetch_part<T: ?Sized>(value: &T, bytes: std::ops::Range<usize>) {
    let start = std::ptr::from_ref(value).cast::<u8>().wrapping_add(bytes.start);
    let end = start.wrapping_add(bytes.len());
    let mut next = start.wrapping_sub(start.addr() % CACHE_LINE);
    while next < end {
        line(next);
        next = next.wrapping_add(CACHE_LINE);
    }
}

#[inline(always)]
#[allow(unsafe_code)]
fn line(_address: *const u8) {
    // SAFETY: a prefetch cannot fault whatever the address, and every x86-64 has the instruction.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}
