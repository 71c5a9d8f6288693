//! Where a worker's frames come from and go to.
//!
//! Every driver deals in Ethernet frames, so that one engine serves them all.

#[cfg(feature = "dpdk")]
pub mod dpdk;
mod heap;
pub mod memory;
pub mod socket;

pub use heap::HeapFrame;

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::time::Duration;
use talkplane_wire::ethernet::Mac;

/// The most frames that move in one call.
pub const BURST: usize = 64;
/// How many bytes [`Frame::fill`] offers.
pub const ROOM: usize = 1536;

/// Frames on their way in or out.
pub type Burst<F> = ArrayVec<F, BURST>;

/// A buffer that holds one Ethernet frame, and returns to its pool when dropped.
pub trait Frame {
    /// The frame.
    fn bytes(&self) -> &[u8];

    /// Makes the frame `len` bytes long, and returns the room to write it in, if it fits.
    fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]>;

    /// Whether the port has found the IPv4 header's checksum correct, and whether the UDP one.
    fn verified_checksums(&self) -> (bool, bool) {
        (false, false)
    }

    /// Has the port finish this UDP frame's checksums. See [`Capabilities::computes_checksums`].
    fn offload_checksums(&mut self, _vlan: bool, _ipv6: bool) {}
}

/// What a port does by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capabilities {
    /// The port's hardware address.
    pub mac: Mac,
    /// Whether the port finishes checksums, given zero for IPv4 and the pseudo-header's sum for
    /// UDP.
    pub computes_checksums: bool,
    /// Whether the port routes and resolves neighbours, so hardware addresses mean nothing.
    pub routes: bool,
}

/// One worker's share of a network interface. Only [`Port::wait`] may block.
pub trait Port {
    /// The port's buffers.
    type Frame: Frame;

    /// What the port does by itself.
    fn capabilities(&self) -> Capabilities;

    /// Prepares the worker's thread. The result is dropped there when the worker ends.
    fn attach(&mut self) -> Box<dyn Any> {
        Box::new(())
    }

    /// Appends frames from the network.
    fn receive(&mut self, burst: &mut Burst<Self::Frame>);

    /// How many frames were lost on their way in since this was last asked, if no [`Device`] counts
    /// them.
    fn take_receive_drops(&mut self) -> usize {
        0
    }

    /// Appends frames that other workers have handed over.
    fn receive_handed_over(&mut self, burst: &mut Burst<Self::Frame>);

    /// Passes a frame to another worker. False if its ring is full, which drops the frame.
    fn hand_over(&mut self, worker: usize, frame: Self::Frame) -> bool;

    /// Appends up to `count` empty frames.
    fn allocate(&mut self, burst: &mut Burst<Self::Frame>, count: usize);

    /// Sends frames from the front of `burst`. Those that it has no room for yet stay there.
    ///
    /// Returns how many of those that it took could not be sent.
    fn transmit(&mut self, burst: &mut Burst<Self::Frame>) -> usize;

    /// Rests for at most `longest` while there is nothing to do.
    fn wait(&mut self, longest: Duration) {
        std::thread::sleep(longest);
    }
}

/// The state of a network interface.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceStatus {
    /// How many packet buffers there are.
    pub buffers: u64,
    /// How many of the packet buffers are free.
    pub free_buffers: u64,
    /// Frames that the interface sent, by its own count.
    pub transmitted: u64,
    /// Frames that the interface lost before a worker saw them.
    pub receive_drops: u64,
    /// Frames that the interface took from a worker, and then lost.
    #[serde(default)]
    pub transmit_drops: u64,
    /// How many times the interface has been reset.
    #[serde(default)]
    pub resets: u64,
    /// How many of a bond's members cannot carry frames.
    #[serde(default)]
    pub members_down: u64,
}

/// A network interface as seen from outside the workers.
pub trait Device: Send + Sync {
    /// Whether frames can leave.
    fn link_is_up(&self) -> bool;

    /// The interface's counters.
    fn status(&self) -> DeviceStatus;

    /// How often a worker's frames have begun to take another way, or `None` while they cannot leave.
    fn path_changes(&self, _worker: usize) -> Option<u32> {
        self.link_is_up().then_some(0)
    }

    /// Why the interface is lost for good, if it is. A data plane then ends its process.
    fn failure(&self) -> Option<String> {
        None
    }
}
