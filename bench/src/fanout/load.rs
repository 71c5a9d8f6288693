//! A port on which every talker is always ready with its next frame.
//!
//! It runs on the worker's own core, so the rate that is measured includes its cost.

use crate::site::{self, FORMAT, GATEWAY_MAC, Site};
use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_dataplane::port::{BURST, Burst, Capabilities, Frame, Port};
use talkplane_wire::checksum::Sum;
use talkplane_wire::udp::Datagram;
use talkplane_wire::{ethernet, rtp};

/// More copies than this are never owed, so the worker is always busy and never overloaded.
const WINDOW: usize = 1024;
/// One copy is checked in this many bursts. It is odd, so that every seat gets its turn.
const SAMPLE_EVERY: u32 = 1021;
/// Copies that are owed for this long were dropped.
const WRITE_OFF: Duration = Duration::from_millis(100);
const UDP_CHECKSUM: usize = 40;
const SEQUENCE_AND_TIMESTAMP: std::ops::Range<usize> = 44..50;

#[derive(Default)]
pub(super) struct Shared {
    pub(super) talking: AtomicBool,
    pub(super) checked: AtomicU64,
    pub(super) wrong: AtomicU64,
}

pub(super) struct Load<P> {
    inner: P,
    site: Site,
    /// Each talker's first frame, end to end in shuffled order.
    frames: Vec<u8>,
    frame_len: usize,
    payload_len: usize,
    dscp: u8,
    next: usize,
    round: u16,
    owed: usize,
    waiting_since: Option<Instant>,
    bursts: u32,
    /// The worker has asked for the gateway's address.
    asked: bool,
    shared: Arc<Shared>,
}

fn payload(talker: usize, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(talker as u64);
    (0..len).map(|_| rng.u8(..)).collect()
}

impl<P: Port> Load<P> {
    pub(super) fn new(
        inner: P,
        site: Site,
        worker: usize,
        payload_len: usize,
        dscp: u8,
        shared: Arc<Shared>,
    ) -> Self {
        let mut talkers: Vec<_> = (worker..site.calls)
            .step_by(site.ports.workers())
            .map(|call| call * site.legs_per_call())
            .collect();
        fastrand::Rng::with_seed(1).shuffle(&mut talkers);
        let mac = inner.capabilities().mac;
        let frames = talkers
            .iter()
            .flat_map(|&talker| site.voice_frame(talker, 0, &payload(talker, payload_len), mac))
            .collect();
        let frame_len = super::HEADERS + payload_len;
        Self {
            inner,
            site,
            frames,
            frame_len,
            payload_len,
            dscp,
            next: 0,
            round: 0,
            owed: 0,
            waiting_since: None,
            bursts: 0,
            asked: false,
            shared,
        }
    }

    fn write_next(&mut self, frame: &mut P::Frame) {
        let Some(bytes) = frame.fill(self.frame_len) else { return };
        let first = &self.frames[self.next..][..self.frame_len];
        bytes[..first.len()].copy_from_slice(first);
        let ([a, b], [c, d, e, f]) = (
            self.round.to_be_bytes(),
            (u32::from(self.round) * FORMAT.frame_ticks()).to_be_bytes(),
        );
        bytes[SEQUENCE_AND_TIMESTAMP].copy_from_slice(&[a, b, c, d, e, f]);
        let sum = Sum::of(&[!first[UDP_CHECKSUM], !first[UDP_CHECKSUM + 1]])
            + Sum::of(&[a, b, c, d, e, f]);
        bytes[UDP_CHECKSUM..][..2].copy_from_slice(&sum.udp_checksum());

        self.next += self.frame_len;
        if self.next == self.frames.len() {
            (self.next, self.round) = (0, self.round.wrapping_add(1));
        }
    }

    /// Compares a copy with one that is built from nothing, by other code than the worker's.
    #[cold]
    fn check(&self, frame: &[u8]) {
        let Ok((_, datagram)) = Datagram::parse_frame(frame, false) else { return };
        let Some(leg) = self.site.leg_at(datagram.destination) else { return };
        let talker = leg - leg % self.site.legs_per_call();
        let index = rtp::Header::parse(datagram.payload).map_or(0, |(header, _)| header.sequence);
        let packet = site::voice_packet(talker, index, &payload(talker, self.payload_len));
        let expected = site::emitted(|out| {
            ethernet::Header {
                destination: GATEWAY_MAC,
                source: self.capabilities().mac,
                vlan: None,
                ether_type: ethernet::IPV4,
            }
            .emit(out);
            Datagram {
                source: self.site.server(leg),
                destination: self.site.client(leg),
                payload: &packet,
            }
            .emit(64, self.dscp, out);
        });
        self.shared.checked.fetch_add(1, Relaxed);
        self.shared.wrong.fetch_add((frame != expected || leg == talker).into(), Relaxed);
    }
}

impl<P: Port> Port for Load<P> {
    type Frame = P::Frame;

    /// Checksums stay in software, so that every device measures the same work.
    fn capabilities(&self) -> Capabilities {
        Capabilities { computes_checksums: false, ..self.inner.capabilities() }
    }

    fn attach(&mut self) -> Box<dyn Any> {
        self.inner.attach()
    }

    fn receive(&mut self, burst: &mut Burst<P::Frame>) {
        if std::mem::take(&mut self.asked) {
            let reply = site::gateway_frame(self.capabilities().mac);
            self.inner.allocate(burst, 1);
            if let Some(room) = burst.last_mut().and_then(|frame| frame.fill(reply.len())) {
                room[..reply.len()].copy_from_slice(&reply);
            }
        } else if self.owed >= WINDOW {
            if self.waiting_since.get_or_insert_with(Instant::now).elapsed() > WRITE_OFF {
                self.owed = 0;
            }
        } else if self.shared.talking.load(Relaxed) && !self.frames.is_empty() {
            self.inner
                .allocate(burst, (WINDOW - self.owed).div_ceil(self.site.listeners).min(BURST));
            burst.iter_mut().for_each(|frame| self.write_next(frame));
            self.owed += burst.len() * self.site.listeners;
        }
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
        let offered = burst.len();
        self.bursts = self.bursts.wrapping_add(1);
        if self.owed == 0 {
            self.asked |= burst
                .iter()
                .any(|frame| frame.bytes().get(12..14) == Some(&ethernet::ARP.to_be_bytes()));
        } else if self.bursts.is_multiple_of(SAMPLE_EVERY) && offered > 0 {
            self.check(burst[self.bursts as usize % offered].bytes());
        }
        let failed = self.inner.transmit(burst);
        (self.owed, self.waiting_since) = (self.owed.saturating_sub(offered - burst.len()), None);
        failed
    }
}
