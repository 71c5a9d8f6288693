//! A pool of frames in ordinary memory, for the drivers without DPDK.

use super::{Burst, Frame, ROOM};
use crossbeam_queue::ArrayQueue;
use std::sync::Arc;

type Buffer = Box<[u8; ROOM]>;

#[derive(Clone, Debug)]
pub(super) struct HeapPool(Arc<ArrayQueue<Buffer>>);

impl HeapPool {
    pub(super) fn new(capacity: usize) -> Self {
        let free = ArrayQueue::new(capacity);
        while free.push(Box::new([0; ROOM])).is_ok() {}
        Self(Arc::new(free))
    }

    pub(super) fn take(&self) -> Option<HeapFrame> {
        Some(HeapFrame { buffer: Some(self.0.pop()?), len: 0, pool: self.clone() })
    }

    pub(super) fn allocate(&self, burst: &mut Burst<HeapFrame>, count: usize) {
        let count = count.min(burst.remaining_capacity());
        burst.extend(std::iter::from_fn(|| self.take()).take(count));
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.is_full()
    }
}

/// A frame in ordinary memory.
#[derive(Debug)]
pub struct HeapFrame {
    /// The frame's buffer, which is `None` only while the frame is being dropped.
    buffer: Option<Buffer>,
    len: usize,
    pool: HeapPool,
}

impl Frame for HeapFrame {
    fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| &buffer[..self.len])
    }

    fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]> {
        self.len = Some(len).filter(|&len| len <= ROOM)?;
        self.buffer.as_deref_mut()
    }
}

impl Drop for HeapFrame {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            // The pool has a place for every buffer that it made.
            let _ = self.pool.0.push(buffer);
        }
    }
}
