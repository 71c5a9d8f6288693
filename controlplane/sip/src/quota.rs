//! Counting the memory that is held on one peer's account.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The count of the bytes that are held for one peer. Its clones count together.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<AtomicUsize>);

impl Meter {
    /// The sum of the charges that stand.
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Counts some bytes until the charge is dropped.
    pub fn charge(&self, bytes: usize) -> Charge {
        self.0.fetch_add(bytes, Relaxed);
        Charge { meter: self.clone(), bytes }
    }
}

/// Bytes that count on a meter. It is kept in whatever holds them, so that no way of freeing that can forget it.
#[derive(Debug)]
pub struct Charge {
    meter: Meter,
    bytes: usize,
}

impl Charge {
    /// The meter that the bytes count on.
    pub fn meter(&self) -> &Meter {
        &self.meter
    }

    /// How many bytes count.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Changes how many bytes count.
    pub fn set(&mut self, bytes: usize) {
        self.meter.0.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
