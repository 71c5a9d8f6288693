//! The way out of a worker: spare buffers, two bursts in order of urgency, and back-pressure.

use crate::capture::Tap;
use crate::counters::{Count, Counters, Reason};
use crate::net::Interface;
use crate::port::{Burst, Frame, Port, ROOM};
use crate::table::{Millis, PortPlan};
use crate::time::Time;
use std::net::IpAddr;
use talkplane_wire::udp::Datagram;
use talkplane_wire::{Writer, ethernet};

/// How long a port may take nothing before it counts as stopped, since stale voice is worse than
/// none.
const TRANSMIT_STALL_TIMEOUT: Millis = Millis(20);

/// The most voice frames in one burst. Each frame touches four cache lines, and more than this many
/// push each other out of the L1 cache.
pub(crate) const VOICE_BURST: usize = 32;

/// The way back in for frames to our own addresses, on any of our NICs. No switch sends a frame back the way that it
/// came, so those to our own address go through a ring.
pub(crate) struct Hairpin {
    /// How many destinations are at our own address.
    pub(crate) users: u32,
    interface: Interface,
    /// Each worker's interface.
    interfaces: Box<[Interface]>,
    ports: PortPlan,
}

impl Hairpin {
    pub(crate) fn new(interface: Interface, interfaces: &[Interface], ports: PortPlan) -> Self {
        Self { users: 0, interface, interfaces: interfaces.into(), ports }
    }

    pub(crate) fn leads_to(&self, host: IpAddr) -> bool {
        self.interfaces.iter().any(|interface| interface.owns(host))
    }
}

pub(crate) struct Transmitter<P: Port> {
    /// Floor control and neighbour discovery, which leave before any voice.
    pub(crate) control: Burst<P::Frame>,
    /// The frames for voice. The first `written` are ready to leave, and the rest are blank.
    voice: Burst<P::Frame>,
    written: usize,
    spare: Burst<P::Frame>,
    /// The port. It is declared after the frames, which may need it to be alive when they are
    /// freed.
    pub(crate) port: P,
    pub(crate) counters: Counters,
    pub(crate) link_up: bool,
    refusing_since: Option<Time>,
    pub(crate) tap: Option<Box<Tap>>,
    pub(crate) hairpin: Hairpin,
}

impl<P: Port> Transmitter<P> {
    pub(crate) fn new(port: P, hairpin: Hairpin) -> Self {
        Self {
            control: Burst::new(),
            voice: Burst::new(),
            written: 0,
            spare: Burst::new(),
            port,
            counters: Counters::default(),
            link_up: true,
            refusing_since: None,
            tap: None,
            hairpin,
        }
    }

    /// An empty frame. If there is none, the drop is counted.
    pub(crate) fn frame(&mut self) -> Option<P::Frame> {
        if self.spare.is_empty() {
            allocate(&mut self.port, &mut self.spare);
        }
        self.counters.drop(Reason::NoBuffer, self.spare.is_empty().into());
        self.spare.pop()
    }

    /// Blank frames for voice, already in their places in the burst. Follow with [`Self::wrote`].
    ///
    /// `None` while the port is full. There are no frames if the pool is empty.
    #[inline(always)]
    pub(crate) fn blank_voice(&mut self, now: Time) -> Option<&mut [P::Frame]> {
        if self.written == VOICE_BURST {
            self.flush(now);
        }
        if self.written == self.voice.len() {
            let reused = self.spare.len().saturating_sub(VOICE_BURST - self.written);
            self.voice.extend(self.spare.drain(reused..));
            allocate(&mut self.port, &mut self.voice);
        }
        self.voice.get_mut(self.written..).filter(|_| self.written < VOICE_BURST)
    }

    /// The frames that [`Self::blank_voice`] last gave, and the counters for copies that are lost.
    #[inline]
    pub(crate) fn unwritten_voice(&mut self) -> (&mut [P::Frame], &mut Counters) {
        (self.voice.get_mut(self.written..).unwrap_or_default(), &mut self.counters)
    }

    #[inline]
    pub(crate) fn wrote(&mut self, copies: usize) {
        self.written += copies;
        self.counters.add(Count::Copies, copies);
    }

    /// A frame holding what `write` emits.
    pub(crate) fn build(&mut self, write: impl FnOnce(&mut Writer)) -> Option<P::Frame> {
        let mut frame = self.frame()?;
        let mut out = Writer::new(frame.fill(ROOM)?);
        write(&mut out);
        let len = out.finish().map(|written| written.len());
        self.counters.drop(Reason::Oversize, len.is_none().into());
        frame.fill(len?)?;
        Some(frame)
    }

    pub(crate) fn send_control(&mut self, frame: P::Frame, now: Time) {
        if self.control.is_full() {
            self.flush(now);
        }
        if self.control.try_push(frame).is_err() {
            self.counters.drop(Reason::PortRefused, 1);
        }
    }

    /// Offers the port all that is waiting. What it refuses is kept for the next try.
    pub(crate) fn flush(&mut self, now: Time) {
        if self.written < self.voice.len() {
            let room = self.spare.remaining_capacity();
            self.spare.extend(self.voice.drain(self.written..).take(room));
        }
        if self.hairpin.users > 0 {
            self.turn_back();
        }
        let waiting = self.waiting();
        if waiting == 0 {
            return;
        } else if !self.link_up {
            return self.discard(Reason::LinkDown);
        }
        if self.tap.is_some() {
            self.tap_outgoing(now);
        }
        let mut failed = 0;
        if !self.control.is_empty() {
            failed += self.port.transmit(&mut self.control);
        }
        if self.control.is_empty() && !self.voice.is_empty() {
            failed += self.port.transmit(&mut self.voice);
            self.written = self.voice.len();
        }
        let taken = waiting - self.waiting();
        self.counters.add(Count::Transmitted, taken - failed);
        self.counters.drop(Reason::PortRefused, failed);
        if taken > 0 {
            self.refusing_since = None;
        } else if now >= *self.refusing_since.get_or_insert(now) + TRANSMIT_STALL_TIMEOUT {
            self.discard(Reason::PortRefused);
        }
        if let Some(tap) = &mut self.tap {
            tap.seen = [self.control.len(), self.written];
        }
    }

    #[cold]
    fn turn_back(&mut self) {
        let own = self.hairpin.interface.capabilities.mac.0;
        let is_own = |frame: &P::Frame| frame.bytes().starts_with(&own);
        while let Some(at) = self.control.iter().position(is_own) {
            let frame = self.control.remove(at);
            self.hand_back(frame.bytes());
        }
        while let Some(at) = self.voice.iter().position(is_own) {
            let frame = self.voice.remove(at);
            self.written -= 1;
            self.hand_back(frame.bytes());
        }
    }

    /// Passes a frame for our own address to the worker that owns its port. It is written anew,
    /// since its checksums may have been left to the NIC.
    fn hand_back(&mut self, frame: &[u8]) {
        let Ok((header, datagram)) = Datagram::parse_frame(frame, false) else { return };
        let owner = self.hairpin.ports.owner(datagram.destination.port());
        let interface = owner.and_then(|owner| self.hairpin.interfaces.get(owner).copied());
        let Some((owner, interface)) = owner.zip(interface) else {
            return self.counters.drop(Reason::UnknownPort, 1);
        };
        let ether_type = ethernet::type_for(header.source);
        let copy = self.build(|out| {
            interface.link_header(interface.capabilities.mac, ether_type, header.dscp).emit(out);
            datagram.emit(header.hops, header.dscp, out);
        });
        match copy.map(|copy| self.port.hand_over(owner, copy)) {
            Some(true) => self.counters.add(Count::HandedOver, 1),
            Some(false) => self.counters.drop(Reason::HandOverFull, 1),
            None => {}
        }
    }

    #[cold]
    fn tap_outgoing(&mut self, now: Time) {
        let Some(tap) = &mut self.tap else { return };
        let frames =
            self.control.iter().skip(tap.seen[0]).chain(self.voice.iter().skip(tap.seen[1]));
        self.counters.drop(
            Reason::CaptureFull,
            frames.filter(|frame| !tap.offer(frame.bytes(), true, now)).count(),
        );
    }

    #[cold]
    pub(crate) fn tap_received(&mut self, frames: &[P::Frame], now: Time) {
        let Some(tap) = &mut self.tap else { return };
        self.counters.drop(
            Reason::CaptureFull,
            frames.iter().filter(|frame| !tap.offer(frame.bytes(), false, now)).count(),
        );
    }

    pub(crate) fn waiting(&self) -> usize {
        self.control.len() + self.written
    }

    /// Returns the spare buffers, so that an idle server's pool is full.
    pub(crate) fn rest(&mut self) {
        self.spare.clear();
    }

    fn discard(&mut self, reason: Reason) {
        self.counters.drop(reason, self.waiting());
        self.control.clear();
        self.voice.clear();
        self.written = 0;
    }
}

/// Fills a burst. A pool serves a request whole or not at all, so its last buffers go one by one.
#[inline]
fn allocate<P: Port>(port: &mut P, burst: &mut Burst<P::Frame>) {
    let before = burst.len();
    for count in [VOICE_BURST - before, 1] {
        if burst.len() == before && before < VOICE_BURST {
            port.allocate(burst, count);
        }
    }
}
