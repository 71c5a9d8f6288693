//! An in-memory link, whose far end is the caller.

use super::heap::HeapPool;
use super::{Burst, Capabilities, Frame, HeapFrame, Port};
use crossbeam_queue::ArrayQueue;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use talkplane_wire::ethernet::Mac;

/// The hardware address of the server's end.
pub const MAC: Mac = Mac([0x02, 0, 0, 0, 0, 0x01]);

/// The far end of the link. Everything that it sends arrives at the first worker.
#[derive(Debug)]
pub struct Link {
    pool: HeapPool,
    inbound: ArrayQueue<HeapFrame>,
    outbound: ArrayQueue<HeapFrame>,
    inboxes: Vec<ArrayQueue<HeapFrame>>,
    rate_limits: AtomicUsize,
}

/// One worker's end of a [`Link`].
#[derive(Debug)]
pub struct MemoryPort {
    link: Arc<Link>,
    worker: usize,
}

/// Makes a link with a pool of `buffers`, and a port on it for each worker.
pub fn link(workers: usize, buffers: usize) -> (Arc<Link>, Vec<MemoryPort>) {
    let link = Arc::new(Link {
        pool: HeapPool::new(buffers),
        inbound: ArrayQueue::new(buffers),
        outbound: ArrayQueue::new(buffers),
        inboxes: (0..workers).map(|_| ArrayQueue::new(256)).collect(),
        rate_limits: AtomicUsize::new(usize::MAX),
    });
    let ports = (0..workers).map(|worker| MemoryPort { link: link.clone(), worker }).collect();
    (link, ports)
}

impl Link {
    /// Sends a frame to the server. False if it is too long or the pool is empty.
    pub fn send(&self, bytes: &[u8]) -> bool {
        let Some(mut frame) = self.pool.take() else { return false };
        let Some(room) = frame.fill(bytes.len()) else { return false };
        room[..bytes.len()].copy_from_slice(bytes);
        self.inbound.push(frame).is_ok()
    }

    /// The next frame that the server sent.
    pub fn receive(&self) -> Option<HeapFrame> {
        self.outbound.pop()
    }

    /// Makes the ports accept at most this many frames of each burst, like a congested NIC.
    pub fn accept_at_most(&self, frames: usize) {
        self.rate_limits.store(frames, Relaxed);
    }

    /// Whether every buffer is back in the pool.
    pub fn pool_is_full(&self) -> bool {
        self.pool.is_full()
    }
}

fn drain(queue: &ArrayQueue<HeapFrame>, burst: &mut Burst<HeapFrame>) {
    let room = burst.remaining_capacity();
    burst.extend(std::iter::from_fn(|| queue.pop()).take(room));
}

impl Port for MemoryPort {
    type Frame = HeapFrame;

    fn capabilities(&self) -> Capabilities {
        Capabilities { mac: MAC, ..Capabilities::default() }
    }

    fn receive(&mut self, burst: &mut Burst<HeapFrame>) {
        if self.worker == 0 {
            drain(&self.link.inbound, burst);
        }
    }

    fn receive_handed_over(&mut self, burst: &mut Burst<HeapFrame>) {
        drain(&self.link.inboxes[self.worker], burst);
    }

    fn hand_over(&mut self, worker: usize, frame: HeapFrame) -> bool {
        self.link.inboxes.get(worker).is_some_and(|inbox| inbox.push(frame).is_ok())
    }

    fn allocate(&mut self, burst: &mut Burst<HeapFrame>, count: usize) {
        self.link.pool.allocate(burst, count);
    }

    fn transmit(&mut self, burst: &mut Burst<HeapFrame>) -> usize {
        let accepted = burst.len().min(self.link.rate_limits.load(Relaxed));
        burst.drain(..accepted).filter_map(|frame| self.link.outbound.push(frame).err()).count()
    }
}
