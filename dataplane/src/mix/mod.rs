//! Mixing and transcoding, away from the workers. Codecs run nowhere else in the server.
//!
//! A mixer keeps no tables of its own: a session starts with the first packet for it, and ends when
//! packets stop. If it cannot keep up it skips frames, those of routine calls first, and the workers
//! never notice.

mod jitter;
mod limiter;
mod link;
mod run_queue;
mod session;

pub(crate) use link::{FromMixer, MixerLink, Mixers, ToMixer};

use crate::call::CallKey;
use crate::floor::Seat;
use crate::load::{LoadMeter, PublishedLoad, Usage};
use crate::table::{CallId, Tier};
use crate::time::{STALE_AFTER, Time};
use link::WorkerLink;
use run_queue::{Place, RunQueue};
use session::Session;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How many sessions a mixer may have and still start one, by [`Tier`]. Each step is far more than
/// one core can encode, so only memory is at stake.
const MAX_SESSIONS: [usize; 3] = [2048, 2048 + 512, 2048 + 1024];

/// What is to be made of a talker's voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Job {
    /// The sum of all the call's talkers.
    Mix,
    /// This talker alone, in other codecs.
    Transcode(Seat),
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

/// A call, by its worker and its key there.
type CallRef = (usize, CallKey);
type SessionKey = (CallRef, Job);

/// A session, with what decides its turn.
struct Scheduled {
    session: Session,
    id: CallId,
    tier: Tier,
    /// Its place in the run queue, while its frame is due.
    place: Option<Place>,
}

impl Scheduled {
    fn enter(&mut self, key: SessionKey, queue: &mut RunQueue) {
        self.place = Some(queue.push(key, self.id, self.tier, self.session.cost()));
    }
}

/// Everything that one mixer thread does. Like a worker's engine, it is handed the time.
pub struct Mixer {
    workers: Vec<WorkerLink>,
    sessions: HashMap<SessionKey, Scheduled>,
    /// The sessions whose next frame is not yet due.
    ticks: BinaryHeap<Reverse<(Time, SessionKey)>>,
    run_queue: RunQueue,
    counters: Arc<MixerCounters>,
    meter: LoadMeter,
    /// When the last turn began, if it made a frame.
    working_since: Option<Time>,
    /// For how many nanoseconds it has worked in the meter's window.
    busy: u64,
    /// Whether it has shed voice in that window for want of time or room.
    has_shed: bool,
}

impl Mixer {
    pub(crate) fn new(counters: Arc<MixerCounters>) -> Self {
        let (workers, sessions, ticks, run_queue, meter) = Default::default();
        let (working_since, busy, has_shed) = (None, 0, false);
        Self { workers, sessions, ticks, run_queue, counters, meter, working_since, busy, has_shed }
    }

    pub(crate) fn connect(&mut self) -> MixerLink {
        let (link, own) = link::connect();
        self.workers.push(own);
        link
    }

    pub(crate) fn load(&self) -> Arc<PublishedLoad> {
        self.meter.published()
    }

    /// Takes in what has arrived, and makes one session's frame if one is due. False if none was.
    pub fn turn(&mut self, now: Time) -> bool {
        self.measure_load(now);
        for worker in 0..self.workers.len() {
            for _ in 0..self.workers[worker].waiting() {
                if let Some(packet) = self.workers[worker].receive() {
                    self.accept(worker, packet, now);
                }
            }
        }
        while let Some(&Reverse((_, key))) = self.ticks.peek().filter(|tick| tick.0.0 <= now) {
            self.ticks.pop();
            self.sessions.entry(key).and_modify(|own| own.enter(key, &mut self.run_queue));
        }
        let Some(key) = self.run_queue.pop() else { return false };
        self.working_since = Some(now);
        match self.make_frame(key, now) {
            Some(next) => self.ticks.push(Reverse((next, key))),
            None => _ = self.sessions.remove(&key),
        }
        true
    }

    /// When the next frame is due, if any session is running.
    pub fn deadline(&self) -> Option<Time> {
        let next = self.ticks.peek().map(|Reverse((due, _))| *due);
        if self.run_queue.is_empty() { next } else { self.working_since.or(next) }
    }

    /// Makes a session's frame. Returns when its next is due, unless it is over.
    fn make_frame(&mut self, key: SessionKey, now: Time) -> Option<Time> {
        let (((worker, call), job), counters) = (key, &*self.counters);
        let Scheduled { session, tier, place, .. } = self.sessions.get_mut(&key)?;
        *place = None;
        let skipped = session.skip_missed(now);
        if skipped > 0 {
            counters.shed.fetch_add(skipped, Relaxed);
            self.run_queue.note_skipped(key.0, skipped * session.cost());
            self.has_shed = true;
        }
        session.tick(now, counters, |coding, header, audience, payload: &[u8]| {
            let payload = payload.try_into().unwrap_or_default();
            let packet = FromMixer { call, queued: now, job, coding, header, audience, payload };
            if !self.workers[worker].send(*tier, packet) {
                counters.shed.fetch_add(1, Relaxed);
            }
        })
    }

    fn accept(&mut self, worker: usize, packet: ToMixer, now: Time) {
        let (key, id, tier) = (((worker, packet.call), packet.job), packet.id, packet.tier);
        let has_room =
            self.sessions.len() < MAX_SESSIONS[tier as usize] || self.sessions.contains_key(&key);
        if !has_room || now > packet.queued + STALE_AFTER {
            self.counters.shed.fetch_add(1, Relaxed);
            self.has_shed = true;
            return;
        }
        let own = self.sessions.entry(key).or_insert_with(|| {
            let session = Session::new(now);
            self.ticks.push(Reverse((session.due(), key)));
            Scheduled { session, id, tier, place: None }
        });
        if std::mem::replace(&mut own.tier, tier) != tier
            && let Some(place) = own.place
        {
            self.run_queue.remove(key, place);
            own.enter(key, &mut self.run_queue);
        }
        if !own.session.accept(packet, now) {
            self.counters.shed.fetch_add(1, Relaxed);
        }
    }

    fn measure_load(&mut self, now: Time) {
        // A turn that made a frame is followed by the next at once, so this is how long it took.
        self.busy += self.working_since.take().map_or(0, |since| now.since(since));
        if self.meter.is_due(now) {
            let costs = self.run_queue.take_costs();
            let usage = Usage {
                busy: std::mem::take(&mut self.busy),
                has_shed: std::mem::take(&mut self.has_shed),
                calls: costs.iter().map(|(_, cost)| cost).sum(),
                other: 0,
                costliest: costs.into_iter().max_by_key(|&(call, cost)| (cost, call)),
            };
            self.meter.record(usage, now);
        }
    }
}
