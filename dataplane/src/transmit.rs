//! The way out of a worker: spare buffers, two bursts in order of urgency, and back-pressure.

use crate::counters::{Count, Counters, Reason};
use crate::port::{BURST, Burst, Frame, Port, ROOM};
use crate::table::Millis;
use crate::time::Time;
use talkplane_wire::Writer;

/// A port that takes nothing for this long has stopped, and stale voice is worse than none.
const PATIENCE: Millis = Millis(20);

pub(crate) struct Transmitter<P: Port> {
    /// Floor control and neighbour discovery, which leave before any voice.
    pub(crate) control: Burst<P::Frame>,
    pub(crate) voice: Burst<P::Frame>,
    spare: Burst<P::Frame>,
    /// Declared after the frames, which may need it to be alive when they are freed.
    pub(crate) port: P,
    pub(crate) counters: Counters,
    pub(crate) link_up: bool,
    refusing_since: Option<Time>,
}

impl<P: Port> Transmitter<P> {
    pub(crate) fn new(port: P) -> Self {
        Self {
            control: Burst::new(),
            voice: Burst::new(),
            spare: Burst::new(),
            port,
            counters: Counters::default(),
            link_up: true,
            refusing_since: None,
        }
    }

    /// An empty frame. If there is none, the drop is counted.
    #[inline(always)]
    pub(crate) fn frame(&mut self) -> Option<P::Frame> {
        self.spare.pop().or_else(|| self.restock())
    }

    #[inline(never)]
    fn restock(&mut self) -> Option<P::Frame> {
        self.port.allocate(&mut self.spare, BURST);
        if self.spare.is_empty() {
            // A pool serves a request whole or not at all.
            self.port.allocate(&mut self.spare, 1);
        }
        self.counters.drop(Reason::NoBuffer, self.spare.is_empty().into());
        self.spare.pop()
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
        let waiting = self.waiting();
        if waiting == 0 {
            return;
        } else if !self.link_up {
            return self.discard(Reason::LinkDown);
        }
        let mut failed = 0;
        if !self.control.is_empty() {
            failed += self.port.transmit(&mut self.control);
        }
        if self.control.is_empty() && !self.voice.is_empty() {
            failed += self.port.transmit(&mut self.voice);
        }
        let taken = waiting - self.waiting();
        self.counters.add(Count::Transmitted, taken - failed);
        self.counters.drop(Reason::PortRefused, failed);
        if taken > 0 {
            self.refusing_since = None;
        } else if now >= *self.refusing_since.get_or_insert(now) + PATIENCE {
            self.discard(Reason::PortRefused);
        }
    }

    pub(crate) fn waiting(&self) -> usize {
        self.control.len() + self.voice.len()
    }

    /// Returns the spare buffers, so that an idle server's pool is full.
    pub(crate) fn rest(&mut self) {
        self.spare.clear();
    }

    fn discard(&mut self, reason: Reason) {
        self.counters.drop(reason, self.waiting());
        self.control.clear();
        self.voice.clear();
    }
}
