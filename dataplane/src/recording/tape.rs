//! A worker's end of its ring to the recorder.

use super::RecordingCounters;
use super::entry::{END_TO_END, Head, Kind, Label, Talker};
use crate::floor::Seat;
use crate::prefetch::prefetch;
use crate::table::{CallId, Format, Tier};
use crate::time::Time;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// How many bytes are gathered before they go into the ring. They stay in the core's cache.
const STAGED: usize = 16 << 10;
/// The share of the ring that voice leaves to the beginnings and ends of bursts.
const RESERVED_SHARE: usize = 8;

pub(crate) struct Tape {
    ring: rtrb::Producer<u8>,
    /// This turn's entries, for which the ring has room. It never grows.
    staged: Vec<u8>,
    /// How many more bytes the ring takes at least.
    room: usize,
    reserve: usize,
    /// How many packets of each call have found no room since its last burst ended, by its slot.
    lost: Box<[u32]>,
    /// Whether an entry other than voice has been lost, and the recorder has yet to hear of that.
    is_interrupted: bool,
    counters: Arc<RecordingCounters>,
}

impl Tape {
    pub(super) fn new(
        ring: rtrb::Producer<u8>,
        calls: usize,
        counters: Arc<RecordingCounters>,
    ) -> Self {
        let (room, staged) = (ring.slots(), Vec::with_capacity(STAGED));
        let (reserve, lost) = (room / RESERVED_SHARE, vec![0; calls].into());
        Self { ring, staged, room, reserve, lost, is_interrupted: false, counters }
    }

    /// The tape of a worker whose calls have no labels, and so write nothing.
    pub(super) fn unconnected() -> Self {
        Self::new(rtrb::RingBuffer::new(0).0, 0, Arc::default())
    }

    /// Notes that a seat has been given the floor.
    pub(crate) fn begin(
        &mut self,
        (slot, seat): (u32, Seat),
        (call, label): (CallId, &Label),
        talker: Talker,
        now: Time,
    ) {
        let position = talker.position.as_ref().map_or(&[][..], |own| own);
        let (user, alias) = (talker.user.as_bytes(), talker.alias.unwrap_or_default().as_bytes());
        let lengths = [position, user, alias].map(|field| [field.len() as u8]);
        let body = [
            &call.0.to_le_bytes()[..],
            &lengths[0],
            position,
            &lengths[1],
            user,
            &lengths[2],
            alias,
            &label.names,
        ];
        let head = Head { kind: Kind::Began, detail: talker.tier as u8, slot, seat: seat.0 };
        if !self.mark(head, &body, now) {
            self.counters.lost_bursts.fetch_add(1, Relaxed);
        }
    }

    /// Copies a talker's packet, which is given whole or as its header and its payload.
    #[inline(always)]
    pub(crate) fn voice<const PARTS: usize>(
        &mut self,
        (slot, seat): (u32, Seat),
        (format, is_end_to_end): (Format, bool),
        packet: [&[u8]; PARTS],
        now: Time,
    ) {
        let len = packet.iter().map(|part| part.len()).sum();
        if !self.make_room(Head::LEN + len, self.reserve, now) {
            return self.lose(slot);
        }
        let detail = format as u8 | if is_end_to_end { END_TO_END } else { 0 };
        self.staged.extend_from_slice(
            &Head { kind: Kind::Voice, detail, slot, seat: seat.0 }.to_bytes(len),
        );
        packet.iter().for_each(|part| self.staged.extend_from_slice(part));
    }

    /// Notes that the priority of a call's running bursts has risen.
    pub(crate) fn raise(&mut self, slot: u32, tier: Tier, now: Time) {
        self.mark(Head { kind: Kind::Raised, detail: tier as u8, slot, seat: 0 }, &[], now);
    }

    /// Notes that a seat's burst has ended, or without a seat that all of the call's have.
    pub(crate) fn end(&mut self, slot: u32, seat: Option<Seat>, now: Time) {
        let lost = self.lost.get_mut(slot as usize).map_or(0, std::mem::take);
        let (kind, seat) = seat.map_or((Kind::Closed, 0), |seat| (Kind::Ended, seat.0));
        self.mark(Head { kind, detail: 0, slot, seat }, &[&lost.to_le_bytes()], now);
    }

    /// Hands the recorder this turn's entries.
    #[inline]
    pub(crate) fn end_turn(&mut self, now: Time) {
        // Waiting until voice fits again keeps the bursts that begin next from being lost too.
        if self.is_interrupted && self.make_room(Head::LEN, self.reserve, now) {
            let head = Head { kind: Kind::Interrupted, detail: 0, slot: 0, seat: 0 };
            self.staged.extend(head.to_bytes(0));
            self.is_interrupted = false;
        }
        if !self.staged.is_empty() {
            self.hand_over();
        }
    }

    #[inline(never)]
    fn hand_over(&mut self) {
        // Room was counted for each entry, and nobody else fills this ring.
        let _ = self.ring.push_entire_slice(&self.staged);
        // The ring is larger than the cache, and the next turn will write about as much.
        if let Ok(mut next) = self.ring.write_chunk_uninit(self.staged.len()) {
            prefetch(next.as_mut_slices().0, usize::MAX);
        }
        self.staged.clear();
    }

    /// Writes an entry other than voice. False if it is lost.
    fn mark(&mut self, head: Head, body: &[&[u8]], now: Time) -> bool {
        let len = body.iter().map(|part| part.len()).sum();
        self.is_interrupted = self.is_interrupted || !self.make_room(Head::LEN + len, 0, now);
        if !self.is_interrupted {
            self.staged.extend(head.to_bytes(len));
            body.iter().for_each(|part| self.staged.extend_from_slice(part));
        }
        !self.is_interrupted
    }

    /// Takes room for an entry, if that leaves the ring `reserve` bytes.
    #[inline(always)]
    fn make_room(&mut self, len: usize, reserve: usize, now: Time) -> bool {
        let is_usual = !self.staged.is_empty() && self.staged.len() + len <= STAGED;
        if is_usual && len + reserve <= self.room {
            self.room -= len;
            return true;
        }
        self.begin_stage(len, reserve, now)
    }

    /// Does as [`Tape::make_room`] does for the first entry of a stage, which the time comes before.
    #[inline(never)]
    fn begin_stage(&mut self, len: usize, reserve: usize, now: Time) -> bool {
        let needed = Head::LEN + len;
        self.hand_over();
        // Asking the ring reads a cache line of the recorder's.
        if needed + reserve > self.room {
            self.room = self.ring.slots();
        }
        let fits = needed + reserve <= self.room && needed <= STAGED;
        if fits {
            self.room -= needed;
            self.staged.extend(Head::time(now.0 / 1_000_000).to_bytes(0));
        }
        fits
    }

    #[cold]
    fn lose(&mut self, slot: u32) {
        self.counters.lost_packets.fetch_add(1, Relaxed);
        if let Some(lost) = self.lost.get_mut(slot as usize) {
            *lost = lost.saturating_add(1);
        }
    }
}
