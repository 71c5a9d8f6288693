//! Requests and voice packets that enter on a schedule, and are timed as their results leave.
//!
//! Each is timed from when it was due and not from when the worker took it, so a stall counts in full.

use crate::load::{PROBE_ROOM, Probe};
use crate::site::{self, Site};
use anyhow::Result;
use hdrhistogram::Histogram;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use talkplane_dataplane::port::Frame;
use talkplane_srtp::{self as srtp, Sender};
use talkplane_wire::app::floor::Kind;
use talkplane_wire::ethernet::Mac;

pub(super) const SERIES: [&str; 6] = [
    "grant",
    "first_copy",
    "last_copy",
    "big_call_first_copy",
    "big_call_last_copy",
    "protected_last_taken",
];
/// The time between probes: for requests, a call of 32, the big call, and the protected one. The
/// primes meet the third at every phase.
const PERIODS: [Duration; 4] = [
    Duration::from_micros(199),
    Duration::from_micros(997),
    Duration::from_millis(20),
    Duration::from_micros(4999),
];
/// The first of the masks that select among the four kinds of probe in [`PERIODS`].
pub(super) const REQUESTS: u8 = 0b0001;
pub(super) const VOICE: u8 = 0b0110;
pub(super) const PROTECTED: u8 = 0b1000;
const PROTECTED_KIND: usize = 3;
const AT_ONCE: usize = PROBE_ROOM / 4;
const PAYLOAD_AT: usize = 42;

type Histograms = [Histogram<u64>; SERIES.len()];

/// The benchmark's handle on the probes.
pub(super) struct Stopwatch {
    /// The mask of the kinds of probe that are being sent.
    kinds: AtomicU8,
    outstanding: AtomicU64,
    /// The times measured. They are read only while the probes are stopped, so the worker never
    /// waits for the lock.
    histograms: Mutex<Histograms>,
}

impl Stopwatch {
    pub(super) fn new() -> Result<Self> {
        let empty = Histogram::new_with_max(60_000_000_000, 3)?;
        Ok(Self {
            kinds: 0.into(),
            outstanding: 0.into(),
            histograms: Mutex::new(SERIES.map(|_| empty.clone())),
        })
    }

    pub(super) fn start(&self, kinds: u8) {
        self.kinds.store(kinds, Relaxed);
    }

    pub(super) fn stop(&self) {
        self.kinds.store(0, Relaxed);
    }

    /// What has been timed since the last call, and how many probes never came out.
    pub(super) fn take(&self) -> (Histograms, u64) {
        let taken =
            self.histograms().each_mut().map(|histogram| (histogram.clone(), histogram.reset()).0);
        (taken, self.outstanding.load(Relaxed))
    }

    fn histograms(&self) -> MutexGuard<'_, Histograms> {
        self.histograms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record(&self, series: usize, due: Instant) {
        self.histograms()[series].saturating_record(due.elapsed().as_nanos() as u64);
    }
}

#[derive(Default)]
struct Schedule {
    next: Option<Instant>,
    sent: usize,
    /// When each probe that is in the worker was due.
    inside: VecDeque<Instant>,
    /// How many copies of the oldest probe have left.
    copies: usize,
}

pub(super) struct Probes {
    asking: Site,
    talking: [Site; 2],
    protected: Site,
    /// The keys of the protected call's one talker, and whether that still has the floor.
    talker: (Option<Sender>, bool),
    schedules: [Schedule; 4],
    stopwatch: Arc<Stopwatch>,
}

impl Probes {
    pub(super) fn new(
        asking: Site,
        talking: [Site; 2],
        protected: Site,
        stopwatch: Arc<Stopwatch>,
    ) -> Self {
        let keys = protected
            .floor_keys(protected.leg(0, 0))
            .map(|keys| Sender::new(&keys.receive, srtp::Kind::Rtcp));
        Self {
            asking,
            talking,
            protected,
            talker: (keys, false),
            schedules: Default::default(),
            stopwatch,
        }
    }
}

impl Probe for Probes {
    fn inject(&mut self, mac: Mac, mut send: impl FnMut(&[u8])) {
        let (kinds, now) = (self.stopwatch.kinds.load(Relaxed), Instant::now());
        for (kind, schedule) in self.schedules.iter_mut().enumerate() {
            schedule.next = (kinds >> kind & 1 == 1).then(|| schedule.next.unwrap_or(now));
            // Those that fell due during a stall arrive together, as they would from a NIC's ring.
            for _ in 0..AT_ONCE {
                let Some(due) = schedule.next.filter(|&due| due <= now) else { break };
                if kind == PROTECTED_KIND {
                    // A release would cut the last Floor Taken short, so it waits, and that counts.
                    let ((keys, has_floor), call) = (&mut self.talker, &self.protected);
                    if !schedule.inside.is_empty() {
                        break;
                    } else if std::mem::take(has_floor) {
                        send(&call.floor_frame(call.leg(0, 0), Kind::Release, mac, keys.as_ref()));
                        schedule.next = Some(due + PERIODS[kind]);
                        break;
                    }
                    send(&call.floor_frame(call.leg(0, 0), Kind::Request, mac, keys.as_ref()));
                    *has_floor = true;
                } else if kind == 0 {
                    // Each call's floor is given back half a round later, in time for its next request.
                    let leg = |turn: usize| self.asking.leg(turn % self.asking.calls, 0);
                    let earlier = schedule.sent + self.asking.calls / 2;
                    send(&self.asking.floor_frame(leg(schedule.sent), Kind::Request, mac, None));
                    send(&self.asking.floor_frame(leg(earlier), Kind::Release, mac, None));
                } else {
                    let (call, voice) = (&self.talking[kind - 1], [0; 116 - site::HEADERS]);
                    send(&call.voice_frame(call.leg(0, 0), schedule.sent as u16, &voice, mac));
                }
                schedule.inside.push_back(due);
                (schedule.next, schedule.sent) = (Some(due + PERIODS[kind]), schedule.sent + 1);
                self.stopwatch.outstanding.fetch_add(1, Relaxed);
            }
        }
    }

    fn identify(&self, frame: &impl Frame) -> u8 {
        match frame.bytes().get(PAYLOAD_AT..) {
            Some([0x81, 204, ..]) => 1,
            Some([0x82, 204, ..]) if !self.schedules[PROTECTED_KIND].inside.is_empty() => 4,
            Some(&[0x80, site::PAYLOAD_TYPE, _, _, _, _, _, _, a, b, c, d, ..]) => {
                let talker = u32::from_be_bytes([a, b, c, d]) as usize;
                self.talking
                    .iter()
                    .position(|call| call.leg(0, 0) == talker)
                    .map_or(0, |call| 2 + call as u8)
            }
            _ => 0,
        }
    }

    fn left(&mut self, mark: u8) {
        let kind = usize::from(mark - 1);
        let schedule = &mut self.schedules[kind];
        let Some(&due) = schedule.inside.front() else { return };
        schedule.copies += 1;
        let (copies, series) = match kind {
            0 => (1, 0),
            PROTECTED_KIND => (self.protected.listeners - 1, SERIES.len() - 1),
            _ => (self.talking[kind - 1].listeners, 2 * kind),
        };
        if matches!(kind, 1 | 2) && schedule.copies == 1 {
            self.stopwatch.record(series - 1, due);
        }
        if schedule.copies == copies {
            self.stopwatch.record(series, due);
            self.stopwatch.outstanding.fetch_sub(1, Relaxed);
            schedule.inside.pop_front();
            schedule.copies = 0;
        }
    }
}
