//! Mixing and transcoding, away from the workers. Codecs run nowhere else in the server.
//!
//! A mixer keeps no tables of its own: a session starts with the first packet for it, and ends when
//! packets stop. If it cannot keep up it skips frames, and the workers never notice.

mod jitter;
mod limiter;
mod session;

use crate::call::CallKey;
use crate::fanout::{Audience, Payload};
use crate::floor::Seat;
use crate::table::Format;
use crate::time::Time;
use arrayvec::ArrayVec;
use session::Session;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use talkplane_codec::MAX_ENCODED;
use talkplane_wire::rtp;

const RING: usize = 1024;
/// The most sessions on one mixer. It is far more than one core can encode, so only memory is at
/// stake.
const MAX_SESSIONS: usize = 2048;

/// What is to be made of a talker's voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Job {
    /// The sum of all the call's talkers.
    Mix,
    /// This talker alone, in other codecs.
    Transcode(Seat),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FormatSet(u8);

impl FormatSet {
    pub(crate) fn insert(&mut self, format: Format) {
        self.0 |= 1 << format as u8;
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn contains(self, format: Format) -> bool {
        self.0 >> format as u8 & 1 == 1
    }
}

pub(crate) struct ToMixer {
    pub(crate) call: CallKey,
    pub(crate) job: Job,
    pub(crate) talker: Seat,
    /// The formats in which listeners want the result.
    pub(crate) formats: FormatSet,
    /// Whether the talker wants the mix without its own voice.
    pub(crate) hears_mix: bool,
    pub(crate) format: Format,
    pub(crate) header: rtp::Header,
    pub(crate) payload: Payload,
}

pub(crate) struct FromMixer {
    pub(crate) call: CallKey,
    pub(crate) job: Job,
    pub(crate) format: Format,
    pub(crate) header: rtp::Header,
    pub(crate) audience: Audience,
    pub(crate) payload: ArrayVec<u8, MAX_ENCODED>,
}

/// A worker's ends of the rings to and from one mixer. Neither side ever waits for the other.
pub(crate) struct MixerLink {
    pub(crate) input: rtrb::Producer<ToMixer>,
    pub(crate) output: rtrb::Consumer<FromMixer>,
}

/// What the mixers have done.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct MixerCounters {
    /// Frames of 20 ms that were mixed or transcoded.
    pub frames: AtomicU64,
    /// Frames that were made up, for packets that were lost or corrupt.
    pub concealed: AtomicU64,
    /// Frames and packets that were skipped for want of time or room.
    pub shed: AtomicU64,
}

type SessionKey = (usize, CallKey, Job);

/// Everything that one mixer thread does. Like a worker's engine, it is handed the time.
pub struct Mixer {
    workers: Vec<(rtrb::Consumer<ToMixer>, rtrb::Producer<FromMixer>)>,
    sessions: HashMap<SessionKey, Session>,
    ticks: BinaryHeap<Reverse<(Time, SessionKey)>>,
    counters: Arc<MixerCounters>,
}

impl Mixer {
    pub(crate) fn new(counters: Arc<MixerCounters>) -> Self {
        Self { workers: Vec::new(), sessions: HashMap::new(), ticks: BinaryHeap::new(), counters }
    }

    pub(crate) fn connect(&mut self) -> MixerLink {
        let ((input, from_worker), (to_worker, output)) =
            (rtrb::RingBuffer::new(RING), rtrb::RingBuffer::new(RING));
        self.workers.push((from_worker, to_worker));
        MixerLink { input, output }
    }

    /// Takes in what has arrived, and makes one session's frame if one is due. False if none was.
    pub fn turn(&mut self, now: Time) -> bool {
        for worker in 0..self.workers.len() {
            for _ in 0..self.workers[worker].0.slots() {
                if let Ok(packet) = self.workers[worker].0.pop() {
                    self.accept(worker, packet, now);
                }
            }
        }
        let Some(&Reverse((_, key))) = self.ticks.peek().filter(|Reverse((due, _))| *due <= now)
        else {
            return false;
        };
        self.ticks.pop();
        let ((worker, call, job), counters) = (key, &*self.counters);
        let send = |format, header, audience, payload: &[u8]| {
            let packet = FromMixer {
                call,
                job,
                format,
                header,
                audience,
                payload: payload.try_into().unwrap_or_default(),
            };
            if self.workers[worker].1.push(packet).is_err() {
                counters.shed.fetch_add(1, Relaxed);
            }
        };
        match self.sessions.get_mut(&key).and_then(|session| session.tick(now, counters, send)) {
            Some(next) => self.ticks.push(Reverse((next, key))),
            None => _ = self.sessions.remove(&key),
        }
        true
    }

    /// When the next frame is due, if any session is running.
    pub fn deadline(&self) -> Option<Time> {
        self.ticks.peek().map(|Reverse((due, _))| *due)
    }

    fn accept(&mut self, worker: usize, packet: ToMixer, now: Time) {
        let key = (worker, packet.call, packet.job);
        if !self.sessions.contains_key(&key) && self.sessions.len() < MAX_SESSIONS {
            let session = Session::new(now);
            self.ticks.push(Reverse((session.due(), key)));
            self.sessions.insert(key, session);
        }
        if !self.sessions.get_mut(&key).is_some_and(|session| session.accept(packet, now)) {
            self.counters.shed.fetch_add(1, Relaxed);
        }
    }
}
