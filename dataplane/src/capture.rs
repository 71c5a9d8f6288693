//! A copy of one call's frames, for when no kernel tool can see the port.

use crate::time::Time;
use std::net::IpAddr;
use talkplane_wire::udp::Datagram;

/// The size of a capture's ring. A call of 1,000 listeners fills this in about half a second.
const RING_BYTES: usize = 4 << 20;
/// The length of a frame's time in the ring. Each frame in the ring follows its time, and then its
/// length.
const TIME_BYTES: usize = size_of::<u64>();
const HEAD_BYTES: usize = TIME_BYTES + size_of::<u16>();

/// A remote host with our even port, or a multicast address with its first.
pub(crate) type Endpoint = (IpAddr, u16);

/// A worker's end of a capture.
pub(crate) struct Tap {
    /// The endpoints whose frames are copied. The list is sorted, and never beyond its capacity.
    endpoints: Vec<Endpoint>,
    ring: rtrb::Producer<u8>,
    /// How many frames of each outgoing burst were copied already, and then refused by the port.
    pub(crate) seen: [usize; 2],
}

/// The frames of one call. Dropping it ends the capture.
pub struct Capture(rtrb::Consumer<u8>);

impl Tap {
    /// Makes both ends of a capture. It has room for as many endpoints again, and more.
    pub(crate) fn new(mut endpoints: Vec<Endpoint>) -> (Self, Capture) {
        let (ring, frames) = rtrb::RingBuffer::new(RING_BYTES);
        endpoints.reserve(endpoints.len() + 4096);
        endpoints.sort_unstable();
        endpoints.dedup();
        (Self { endpoints, ring, seen: [0; 2] }, Capture(frames))
    }

    pub(crate) fn watch(&mut self, endpoint: Endpoint, watches: bool) {
        match self.endpoints.binary_search(&endpoint) {
            Ok(at) if !watches => _ = self.endpoints.remove(at),
            Err(at) if watches && self.endpoints.len() < self.endpoints.capacity() => {
                self.endpoints.insert(at, endpoint)
            }
            _ => {}
        }
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.ring.is_abandoned()
    }

    /// Copies a frame if it is the call's. False if it is, and the ring is full.
    pub(crate) fn offer(&mut self, frame: &[u8], is_outgoing: bool, now: Time) -> bool {
        let Ok((_, Datagram { source, destination, .. })) = Datagram::parse_frame(frame, false)
        else {
            return true;
        };
        let (remote, port) = match is_outgoing {
            true if destination.ip().is_multicast() => (destination.ip(), destination.port()),
            true => (destination.ip(), source.port()),
            false => (source.ip(), destination.port()),
        };
        if self.endpoints.binary_search(&(remote, port & !1)).is_err() {
            return true;
        }
        let head = now.0.to_le_bytes().into_iter().chain((frame.len() as u16).to_le_bytes());
        let room = self.ring.write_chunk_uninit(HEAD_BYTES + frame.len());
        room.map(|room| room.fill_from_iter(head.chain(frame.iter().copied()))).is_ok()
    }
}

impl Capture {
    /// The next Ethernet frame that is waiting, with the time of its worker's turn.
    pub fn next_frame(&mut self) -> Option<(Time, Vec<u8>)> {
        let head: Vec<_> = self.0.read_chunk(HEAD_BYTES).ok()?.into_iter().collect();
        let (time, len) =
            (u64::from_le_bytes(*head.first_chunk()?), u16::from_le_bytes(*head.last_chunk()?));
        Some((Time(time), self.0.read_chunk(len.into()).ok()?.into_iter().collect()))
    }

    /// Whether the capture's call has ended, and every frame has been read.
    pub fn is_finished(&self) -> bool {
        self.0.is_abandoned() && self.0.is_empty()
    }
}
