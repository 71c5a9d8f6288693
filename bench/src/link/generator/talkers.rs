//! The talkers behind one of the generator's queues, and the pace at which they send.

use crate::link::workload::{STAMP, Workload};
use crate::site::{self, FORMAT, SRTP_TAG, Site};
use std::net::SocketAddr;
use talkplane_dataplane::port::Frame;
use talkplane_srtp::{Kind, Sender};
use talkplane_wire::checksum::Sum;
use talkplane_wire::ethernet::Mac;
use talkplane_wire::rtcp::emit_receiver_report;
use talkplane_wire::rtp::{self, Ssrc};
use talkplane_wire::udp::{self, Datagram};

/// The most copies, and the most frames, that are made up for after a stall. The rest of it stretches the
/// schedule, since a longer burst would test the target's queues and not its rate.
const CATCH_UP: (f64, f64) = (16_384.0, 512.0);
/// How many copies a listener hears for each RTCP report that it sends, which is 5 s of voice.
const COPIES_PER_REPORT: u64 = 250;

struct Talker {
    block: usize,
    leg: usize,
    copies: u64,
    keys: Option<Box<Sender>>,
}

/// Some calls' talkers, who take turns in a shuffled order for ever.
pub(super) struct Talkers {
    workload: Workload,
    blocks: Vec<Site>,
    macs: [Mac; 2],
    talkers: Vec<Talker>,
    /// Each talker's frame, end to end. Its checksum is that of a packet of zeros.
    frames: Vec<u8>,
    frame_len: usize,
    next: usize,
    round: u32,
    /// How many copies one round comes to.
    pub(super) copies_per_round: u64,
    unreported: u64,
}

impl Talkers {
    /// `calls` are each a block and a call within it. Their frames go between `macs`.
    pub(super) fn new(
        workload: Workload,
        blocks: &[Site],
        mut calls: Vec<(usize, usize)>,
        macs: [Mac; 2],
        frame_len: usize,
    ) -> Self {
        fastrand::Rng::with_seed(1).shuffle(&mut calls);
        let (mut talkers, mut frames) = (Vec::new(), Vec::new());
        let rtp_at = workload.udp_at() + udp::HEADER;
        for (block, call) in calls {
            let (site, zeros) = (&blocks[block], vec![0; frame_len - rtp_at]);
            let leg = site.leg(call, 0);
            let (source, destination) = (site.client(leg), workload.server_of(site, leg));
            let mut frame =
                workload.udp_frame(macs, Datagram { source, destination, payload: &zeros });
            let packet = site::voice_packet(leg, 0, &workload.words_of(leg, frame_len));
            frame[rtp_at..][..packet.len()].copy_from_slice(&packet);
            frames.extend(frame);
            let keys =
                site.voice_keys(leg).map(|keys| Box::new(Sender::new(&keys.receive, Kind::Rtp)));
            talkers.push(Talker { block, leg, copies: workload.copies_in(site), keys });
        }
        let (copies_per_round, blocks) =
            (talkers.iter().map(|talker| talker.copies).sum(), blocks.into());
        Self {
            workload,
            blocks,
            macs,
            talkers,
            frames,
            frame_len,
            next: 0,
            round: 0,
            copies_per_round,
            unreported: 0,
        }
    }

    /// Writes the next talker's frame, and returns how many copies it should come to.
    #[inline]
    pub(super) fn write_next(&mut self, frame: &mut impl Frame, stamp: u32) -> u64 {
        let (len, rtp_at) = (self.frame_len, self.workload.udp_at() + udp::HEADER);
        let (Some(talker), Some(room)) = (self.talkers.get(self.next), frame.fill(len)) else {
            return 0;
        };
        room[..len].copy_from_slice(&self.frames[self.next * len..][..len]);
        let (headers, packet) = room[..len].split_at_mut(rtp_at);
        packet[2..4].copy_from_slice(&(self.round as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&self.round.wrapping_mul(FORMAT.frame_ticks()).to_be_bytes());
        packet[rtp::HEADER..][STAMP].copy_from_slice(&stamp.to_be_bytes());
        if let Some(keys) = &talker.keys {
            keys.protect(packet, len - rtp_at - SRTP_TAG, 1);
        }
        let checksum = &mut headers[rtp_at - 2..];
        let sum = Sum::of(&[!checksum[0], !checksum[1]]) + Sum::of(packet);
        checksum.copy_from_slice(&sum.udp_checksum());

        self.unreported += if self.workload.mixed { talker.copies } else { 0 };
        self.next += 1;
        if self.next == self.talkers.len() {
            (self.next, self.round) = (0, self.round.wrapping_add(1));
        }
        talker.copies
    }

    /// The frame of some listener's RTCP report, if one is due.
    #[inline]
    pub(super) fn report(&mut self) -> Option<Vec<u8>> {
        self.unreported = self.unreported.checked_sub(COPIES_PER_REPORT)?;
        let talker = self.talkers.get(self.next)?;
        let site = &self.blocks[talker.block];
        let leg = talker.leg + fastrand::usize(1..=site.listeners);
        let [source, destination] = [site.client(leg), self.workload.server_of(site, leg)]
            .map(|voice| SocketAddr::new(voice.ip(), voice.port() + 1));
        let payload = &site::emitted(|out| emit_receiver_report(Ssrc(leg as u32), None, out));
        Some(self.workload.udp_frame(self.macs, Datagram { source, destination, payload }))
    }

    /// The schedule for sending these talkers' voice at `rate` copies a second.
    pub(super) fn schedule(&self, rate: f64) -> Schedule {
        let per_frame = self.copies_per_round as f64 / self.talkers.len().max(1) as f64;
        let catch_up = CATCH_UP.0.min(CATCH_UP.1 * per_frame).max(per_frame);
        Schedule { rate, catch_up, made: 0, skipped: 0.0 }
    }
}

/// How much of a trial's voice has been sent, in copies.
#[derive(Default)]
pub(super) struct Schedule {
    rate: f64,
    catch_up: f64,
    pub(super) made: u64,
    /// What was too late to be made up for.
    skipped: f64,
}

impl Schedule {
    /// Whether a frame is due, so many seconds into the trial.
    #[inline]
    pub(super) fn is_due(&mut self, seconds: f64) -> bool {
        let owed = self.rate * seconds - self.skipped - self.made as f64;
        self.skipped += (owed - self.catch_up).max(0.0);
        owed > 0.0
    }
}
