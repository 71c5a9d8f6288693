//! A port on which a whole site's clients talk, hand the floor over, and report.
//!
//! Time passes in rounds, in each of which every call has one packet. A round takes 20 ms, or as
//! much longer as the worker needs. It all runs on the worker's core, so the figure includes its cost.

use super::FRAME_BYTES;
use crate::load::{SAMPLE_EVERY, Shared, WINDOW, is_arp, push};
use crate::site::{self, Site};
use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use talkplane_dataplane::Settings;
use talkplane_dataplane::port::{BURST, Burst, Capabilities, Frame, Port};
use talkplane_wire::app::floor::Kind;

/// How many of a call's first seats take turns to talk.
pub(super) const TALKERS: usize = 2;
const ROUND: Duration = Duration::from_millis(20);
/// The rounds in 5 s. In that time the floor changes hands once, and each listener reports once.
const CYCLE: usize = 250;

/// One call's talkers.
struct Call {
    /// The first frame of the seat that talks now.
    frame: [u8; FRAME_BYTES],
    block: u8,
    seat: u8,
    /// How far the call is into its [`CYCLE`].
    phase: u8,
    index: u32,
}

pub(super) struct Traffic<P> {
    inner: P,
    blocks: Vec<Site>,
    /// The calls, in a shuffled order.
    calls: Vec<Call>,
    next: usize,
    round: u16,
    round_ends: Instant,
    /// The copies of voice that the worker has yet to send.
    owed: usize,
    /// Whether anything has left since frames last arrived.
    has_sent: bool,
    /// The copies that have been asked for since the last report was due.
    unreported: usize,
    arp_replies: VecDeque<Vec<u8>>,
    bursts: u32,
    dscp: u8,
    rng: fastrand::Rng,
    shared: Arc<Shared>,
}

impl<P: Port> Traffic<P> {
    pub(super) fn new(
        inner: P,
        blocks: &[Site],
        settings: &Settings,
        shared: &Arc<Shared>,
    ) -> Self {
        let (mut rng, mac) = (fastrand::Rng::with_seed(1), inner.capabilities().mac);
        let mut calls = Vec::new();
        for (number, block) in blocks.iter().enumerate() {
            calls.extend((0..block.calls).map(|index| Call {
                frame: block.first_frame(block.leg(index, 0), mac),
                block: number as u8,
                seat: 0,
                phase: rng.u8(2..CYCLE as u8),
                index: index as u32,
            }));
        }
        rng.shuffle(&mut calls);
        Self {
            inner,
            blocks: blocks.into(),
            calls,
            next: 0,
            round: 0,
            round_ends: Instant::now(),
            owed: 0,
            has_sent: false,
            unreported: 0,
            arp_replies: VecDeque::new(),
            bursts: 0,
            dscp: settings.dscp.normal,
            rng,
            shared: shared.clone(),
        }
    }

    /// Whether a call is left in this round, or the next round may begin.
    fn has_next(&mut self) -> bool {
        if self.next == self.calls.len() && Instant::now() >= self.round_ends {
            (self.next, self.round) = (0, self.round.wrapping_add(1));
            self.round_ends = Instant::now() + ROUND;
        }
        self.next < self.calls.len()
    }

    /// Appends the next call's packet: a Floor Release, the other talker's request, or else voice.
    fn take_turn(&mut self, burst: &mut Burst<P::Frame>) {
        let (call, mac) = (&mut self.calls[self.next], self.inner.capabilities().mac);
        let block = &self.blocks[usize::from(call.block)];
        let talker = block.leg(call.index as usize, call.seat.into());
        match call.phase {
            0 => {
                push(&mut self.inner, burst, &block.floor_frame(talker, Kind::Release, mac, None));
                call.seat = (call.seat + 1) % TALKERS as u8;
            }
            1 => {
                push(&mut self.inner, burst, &block.floor_frame(talker, Kind::Request, mac, None));
                call.frame = block.first_frame(talker, mac);
            }
            _ => {
                let mut frame = call.frame;
                site::number_frame(&mut frame, self.round);
                push(&mut self.inner, burst, &frame);
                self.owed += block.listeners;
            }
        }
        call.phase = (call.phase + 1) % CYCLE as u8;
        self.unreported += block.listeners;
        self.next += 1;
    }

    /// Appends an RTCP receiver report from any leg of the site.
    fn report(&mut self, burst: &mut Burst<P::Frame>) {
        let leg = self.rng.usize(..self.blocks[self.blocks.len() - 1].end_leg());
        let block = &self.blocks[self.blocks.partition_point(|block| block.end_leg() <= leg)];
        let frame = block.report_frame(leg, self.round, self.inner.capabilities().mac);
        push(&mut self.inner, burst, &frame);
        self.unreported -= CYCLE;
    }

    fn check(&self, copy: &[u8]) {
        let (server, rounds) = (self.capabilities(), self.round.into());
        let judge = |block: &Site| block.judge_copy(copy, FRAME_BYTES, server, self.dscp, rounds);
        if let Some(is_right) = self.blocks.iter().find_map(judge) {
            self.shared.checked.fetch_add(1, Relaxed);
            self.shared.wrong.fetch_add((!is_right).into(), Relaxed);
        }
    }
}

impl<P: Port> Port for Traffic<P> {
    type Frame = P::Frame;

    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    fn attach(&mut self) -> Box<dyn Any> {
        self.inner.attach()
    }

    fn receive(&mut self, burst: &mut Burst<P::Frame>) {
        // A worker that sends nothing owes nothing. The copies were for listeners who had just left.
        if !std::mem::take(&mut self.has_sent) {
            self.owed = 0;
        }
        let is_talking = self.shared.copies_per_second.load(Relaxed) > 0;
        for _ in 0..BURST {
            if let Some(reply) = self.arp_replies.pop_front() {
                push(&mut self.inner, burst, &reply);
            } else if self.unreported >= CYCLE {
                self.report(burst);
            } else if is_talking && self.owed < WINDOW && self.has_next() {
                self.take_turn(burst);
            } else {
                break;
            }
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
        let mut copies = 0;
        for frame in burst.iter() {
            if frame.bytes().len() == FRAME_BYTES {
                copies += 1;
            } else if is_arp(frame) {
                self.arp_replies.extend(site::arp_reply(frame.bytes()));
            }
        }
        self.bursts = self.bursts.wrapping_add(1);
        if self.bursts.is_multiple_of(SAMPLE_EVERY) && copies > 0 {
            let sample = self.rng.usize(..burst.len());
            self.check(burst[sample].bytes());
        }
        self.owed = self.owed.saturating_sub(copies);
        self.has_sent |= !burst.is_empty();
        self.inner.transmit(burst)
    }
}
