//! One of the generator's cores: it sends its talkers' frames, and reads its queues.

use super::Stamps;
use super::listeners::Listeners;
use super::talkers::{Schedule, Talkers};
use crate::link::Mbuf;
use crate::link::control::{Piece, REPLY};
use crate::link::trial::Sent;
use crate::link::workload::frame;
use crate::load::push;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use talkplane_dataplane::port::dpdk::DpdkPort;
use talkplane_dataplane::port::{BURST, Burst, Port};
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::{arp, icmp, ip};

/// How long the link must be quiet for missing copies to be lost. The target sheds any that have waited longer.
const QUIET: Duration = Duration::from_millis(200);
/// How long duplicates are waited for once every copy has come.
const LINGER: Duration = Duration::from_millis(2);
/// The most frames that are sent between two reads, since each comes back many times over.
const FRAMES_PER_TURN: usize = 8;
/// The most bursts that are read between two sends.
const BURSTS_PER_TURN: usize = 16;
/// The most pieces of replies that are kept.
const MAX_PIECES: usize = 256;

/// One queue pair of one of the generator's devices.
pub(super) struct Queue {
    waiting: Burst<Mbuf>,
    pub(super) port: DpdkPort,
    pub(super) device: usize,
    /// Whether this device stands for every host that the target asks for, and so gets the copies.
    pub(super) is_next_hop: bool,
    pub(super) talkers: Option<Talkers>,
    schedule: Schedule,
}

impl Queue {
    pub(super) fn new(port: DpdkPort, device: usize) -> Self {
        Self {
            waiting: Burst::new(),
            port,
            device,
            is_next_hop: false,
            talkers: None,
            schedule: Schedule::default(),
        }
    }

    /// Sends a frame with the next turn.
    pub(super) fn post(&mut self, frame: &[u8]) {
        push(&mut self.port, &mut self.waiting, frame);
    }

    /// Makes the frames that are due, if the port has taken the last ones. Returns how many.
    #[inline]
    fn talk(&mut self, seconds: f64, stamp: u32) -> u64 {
        let Some(talkers) = self.talkers.as_mut().filter(|_| self.waiting.is_empty()) else {
            return 0;
        };
        while self.waiting.len() < FRAMES_PER_TURN && self.schedule.is_due(seconds) {
            let before = self.waiting.len();
            self.port.allocate(&mut self.waiting, 1);
            let Some(frame) = self.waiting.get_mut(before) else { break };
            self.schedule.made += talkers.write_next(frame, stamp);
            while let Some(report) = talkers.report() {
                push(&mut self.port, &mut self.waiting, &report);
            }
        }
        self.waiting.len() as u64
    }
}

/// What the cores tell each other during a trial.
pub(super) struct Progress {
    pub(super) sending: AtomicUsize,
    pub(super) expected: AtomicU64,
    pub(super) heard: AtomicU64,
}

pub(super) struct Core {
    pub(super) number: usize,
    pub(super) queues: Vec<Queue>,
    pub(super) listeners: Option<Listeners>,
    pub(super) replies: Vec<Piece>,
    pub(super) stamps: Stamps,
}

impl Core {
    /// Sends its share of a trial, in which each copy of a round comes `rounds` times a second, and reads until that is over.
    pub(super) fn run(&mut self, rounds: f64, length: Duration, progress: &Progress) -> Sent {
        self.listeners.iter_mut().for_each(Listeners::begin);
        for Queue { talkers, schedule, .. } in &mut self.queues {
            let own =
                talkers.as_ref().map(|own| own.schedule(rounds * own.copies_per_round as f64));
            *schedule = own.unwrap_or_default();
        }
        let (start, mut sent) = (Instant::now(), Sent::default());
        let (mut last, mut was_busy, mut was_blocked) = (start, false, false);
        loop {
            let now = Instant::now();
            let turn = (now - std::mem::replace(&mut last, now)).as_secs_f64();
            sent.busy_seconds += if was_busy { turn } else { 0.0 };
            sent.blocked_seconds += if was_blocked { turn } else { 0.0 };
            let (elapsed, stamp) = (now - start, self.stamps.at(now));
            let seconds = elapsed.min(length).as_secs_f64();
            was_blocked = self.queues.iter().any(|queue| !queue.waiting.is_empty());
            let frames: u64 = self.queues.iter_mut().map(|queue| queue.talk(seconds, stamp)).sum();
            sent.frames += frames;
            was_busy = self.turn() || frames > 0;
            if elapsed >= length && (frames == 0 && !was_blocked || elapsed > length + QUIET) {
                break;
            }
        }
        sent.copies = self.queues.iter().map(|queue| queue.schedule.made).sum();
        progress.expected.fetch_add(sent.copies, Relaxed);
        progress.sending.fetch_sub(1, Release);
        self.drain(progress);
        self.queues.iter_mut().for_each(|queue| queue.waiting.clear());
        sent
    }

    /// Reads until every core has sent its share, and all the copies have come or no more do.
    fn drain(&mut self, progress: &Progress) {
        let (mut told, mut all, mut changed) = (0, 0, Instant::now());
        loop {
            let (now, is_sending) = (Instant::now(), progress.sending.load(Acquire) > 0);
            self.turn();
            let own = self.listeners.as_ref().map_or(0, |listeners| listeners.heard.copies);
            let heard = progress.heard.fetch_add(own - told, Relaxed) + own - told;
            let is_complete = heard >= progress.expected.load(Relaxed);
            if is_sending || heard != all && all < progress.expected.load(Relaxed) {
                changed = Instant::now();
            } else if now > changed + if is_complete { LINGER } else { QUIET } {
                return;
            }
            (told, all) = (own, heard);
        }
    }

    /// Offers each port what waits, and reads what has come. False if nothing has.
    #[inline]
    pub(super) fn turn(&mut self) -> bool {
        let mut has_read = false;
        for queue in &mut self.queues {
            if !queue.waiting.is_empty() {
                queue.port.transmit(&mut queue.waiting);
            }
            for _ in 0..BURSTS_PER_TURN {
                let mut burst = Burst::new();
                queue.port.receive(&mut burst);
                if burst.is_empty() {
                    break;
                }
                let now = self.stamps.at(Instant::now());
                for frame in &burst {
                    if !self.listeners.as_mut().is_some_and(|own| own.hear(frame.bytes(), now)) {
                        take_other(frame.bytes(), queue, &mut self.replies);
                    }
                }
                has_read = true;
                let is_drained = burst.len() < BURST / 2;
                Mbuf::free_all(&mut burst);
                if is_drained {
                    break;
                }
            }
        }
        has_read
    }
}

/// Keeps a piece of a reply, or answers a question for a neighbour.
#[cold]
fn take_other(bytes: &[u8], queue: &mut Queue, replies: &mut Vec<Piece>) {
    replies.extend(Piece::parse(REPLY, bytes).filter(|_| replies.len() < MAX_PIECES));
    if let Some(answer) =
        as_neighbour(bytes, queue.port.capabilities().mac).filter(|_| queue.is_next_hop)
    {
        queue.post(&answer);
    }
}

/// The answer to an ARP request or a neighbour solicitation from the target, for any host but itself.
fn as_neighbour(request: &[u8], own: Mac) -> Option<Vec<u8>> {
    let (link, packet) = ethernet::Header::parse(request).ok()?;
    let (macs, vlan) = ([own, link.source], link.vlan.map(|tag| tag.id));
    if link.ether_type == ethernet::ARP {
        let arp::Packet { operation, sender, target: (_, asked) } =
            arp::Packet::parse(packet).ok()?;
        let reply =
            arp::Packet { operation: arp::Operation::Reply, sender: (own, asked), target: sender };
        let is_ours = asked != sender.1 && crate::site::is_on_link(asked.into());
        return (operation == arp::Operation::Request && is_ours)
            .then(|| frame(macs, vlan, ethernet::ARP, |out| reply.emit(out)));
    }
    let (header, payload) =
        ip::Header::parse_v6(packet).ok().filter(|(header, _)| header.protocol == ip::ICMPV6)?;
    let icmp::Message::Solicitation { target, .. } =
        icmp::Message::parse(&header, payload).ok()??
    else {
        return None;
    };
    let reply = icmp::Message::Advertisement { target, mac: Some(own), solicited: true };
    crate::site::is_on_link(target.into()).then(|| {
        frame(macs, vlan, ethernet::IPV6, |out| reply.emit(target.into(), header.source, out))
    })
}
