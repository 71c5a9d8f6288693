//! A port on which talkers' frames arrive as fast as the worker can take them, or at a set rate.
//!
//! It runs on the worker's own core, so every figure includes its cost.

use crate::site::{self, Site, Talkers};
use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_dataplane::port::{BURST, Burst, Capabilities, Frame, Port};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::rtp;

pub(crate) const FLAT_OUT: u64 = u64::MAX;
pub(crate) const PROBE_ROOM: usize = 16;
/// The most copies that may be owed, so that the worker is always busy and never overloaded.
pub(crate) const WINDOW: usize = 1024;
/// How many bursts pass for each copy that is checked. It is prime, so that every seat gets its
/// turn.
pub(crate) const SAMPLE_EVERY: u32 = 1021;
/// How long a copy may be owed before it counts as dropped.
const WRITE_OFF: Duration = Duration::from_millis(100);

/// The benchmark's handle on its ports.
pub(crate) struct Shared {
    frame_len: usize,
    /// The load to offer each worker.
    pub(crate) copies_per_second: AtomicU64,
    pub(crate) checked: AtomicU64,
    pub(crate) wrong: AtomicU64,
}

impl Shared {
    pub(crate) fn new(frame_len: usize) -> Self {
        Self { frame_len, copies_per_second: 0.into(), checked: 0.into(), wrong: 0.into() }
    }
}

/// Further frames that a benchmark sends in, and watches for on their way out.
pub(crate) trait Probe {
    /// Sends the probes that are due, up to [`PROBE_ROOM`] of them.
    fn inject(&mut self, _server: Mac, _send: impl FnMut(&[u8])) {}

    /// A mark for a frame that matters, or else 0.
    fn identify(&self, _frame: &impl Frame) -> u8 {
        0
    }

    /// Notes that the port has taken a marked frame.
    fn left(&mut self, _mark: u8) {}
}

impl Probe for () {}

pub(crate) struct Load<P, O> {
    inner: P,
    probe: O,
    site: Site,
    talkers: Talkers,
    copies_per_packet: usize,
    dscp: u8,
    owed: usize,
    waiting_since: Option<Instant>,
    /// At a set rate, when the next talker's frame is due.
    due: Option<Instant>,
    bursts: u32,
    /// Whether the worker has asked for the gateway's address.
    asked: bool,
    shared: Arc<Shared>,
}

/// Appends a frame that holds `bytes`.
pub(crate) fn push<P: Port>(port: &mut P, burst: &mut Burst<P::Frame>, bytes: &[u8]) {
    let before = burst.len();
    port.allocate(burst, 1);
    if let Some(room) = burst.get_mut(before).and_then(|frame| frame.fill(bytes.len())) {
        room[..bytes.len()].copy_from_slice(bytes);
    }
}

pub(crate) fn is_arp(frame: &impl Frame) -> bool {
    frame.bytes().get(12..14) == Some(&ethernet::ARP.to_be_bytes())
}

/// Whether a frame is an RTCP receiver report, by its packet type.
fn is_report(frame: &impl Frame) -> bool {
    frame.bytes().get(site::HEADERS - rtp::HEADER + 1) == Some(&201)
}

impl<P: Port, O: Probe> Load<P, O> {
    pub(crate) fn new(
        inner: P,
        site: Site,
        worker: usize,
        dscp: u8,
        shared: Arc<Shared>,
        probe: O,
    ) -> Self {
        let talkers = Talkers::new(
            &site,
            (worker..site.calls).step_by(site.ports.workers()),
            shared.frame_len,
            inner.capabilities().mac,
        );
        Self {
            inner,
            probe,
            site,
            talkers,
            copies_per_packet: site.copies_per_packet(),
            dscp,
            owed: 0,
            waiting_since: None,
            due: None,
            bursts: 0,
            asked: false,
            shared,
        }
    }

    /// How many talkers' frames arrive now.
    fn arrivals(&mut self, room: usize) -> usize {
        let rate = self.shared.copies_per_second.load(Relaxed);
        if rate == 0 || self.talkers.is_empty() {
            self.due = None;
            return 0;
        } else if rate != FLAT_OUT {
            let (now, gap) = (
                Instant::now(),
                Duration::from_nanos(self.copies_per_packet as u64 * 1_000_000_000 / rate),
            );
            let due = self.due.get_or_insert(now);
            return (0..room).take_while(|_| (*due <= now).then(|| *due += gap).is_some()).count();
        } else if self.owed >= WINDOW
            && self.waiting_since.get_or_insert_with(Instant::now).elapsed() > WRITE_OFF
        {
            self.owed = 0;
        }
        WINDOW.saturating_sub(self.owed).div_ceil(self.copies_per_packet).min(room)
    }
}

impl<P: Port, O: Probe> Port for Load<P, O> {
    type Frame = P::Frame;

    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    fn attach(&mut self) -> Box<dyn Any> {
        self.inner.attach()
    }

    fn receive(&mut self, burst: &mut Burst<P::Frame>) {
        let (count, mac) = (self.arrivals(BURST - PROBE_ROOM - 1), self.capabilities().mac);
        if count > 0 {
            self.inner.allocate(burst, count);
            burst.iter_mut().for_each(|frame| self.talkers.write_next(frame));
            self.owed += burst.len() * self.copies_per_packet;
        }
        if std::mem::take(&mut self.asked) {
            push(&mut self.inner, burst, &site::gateway_frame(mac));
        }
        self.probe.inject(mac, |bytes| push(&mut self.inner, burst, bytes));
    }

    fn receive_handed_over(&mut self, burst: &mut Burst<P::Frame>) {
        self.inner.receive_handed_over(burst);
    }

    fn hand_over(&mut self, worker: usize, frame: P::Frame) -> bool {
        self.inner.hand_over(worker, frame)
    }

    fn allocate(&mut self, burst: &mut Burst<P::Frame>, count: usize) {
        self.inner.allocate(burst, count);
    }

    fn transmit(&mut self, burst: &mut Burst<P::Frame>) -> usize {
        if self.owed == 0 {
            self.asked |= burst.iter().any(is_arp);
        } else if let Some(sample) =
            burst.get((self.bursts / SAMPLE_EVERY) as usize % burst.len().max(1))
        {
            let verdict = self.bursts.is_multiple_of(SAMPLE_EVERY).then(|| {
                self.site.judge_copy(
                    sample.bytes(),
                    self.shared.frame_len,
                    self.capabilities(),
                    self.dscp,
                    self.talkers.rounds(),
                )
            });
            if let Some(Some(is_right)) = verdict {
                self.shared.checked.fetch_add(1, Relaxed);
                self.shared.wrong.fetch_add((!is_right).into(), Relaxed);
            }
            self.bursts = self.bursts.wrapping_add(1);
        }
        // Reports leave in bursts without voice, and settle no copy.
        let is_voice = !burst.first().is_some_and(is_report);
        let marks: Burst<u8> = burst.iter().map(|frame| self.probe.identify(frame)).collect();
        let failed = self.inner.transmit(burst);
        let taken = marks.len() - burst.len();
        marks[..taken].iter().filter(|&&mark| mark != 0).for_each(|&mark| self.probe.left(mark));
        if is_voice {
            (self.owed, self.waiting_since) = (self.owed.saturating_sub(taken), None);
        }
        failed
    }
}
