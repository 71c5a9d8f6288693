//! One stream of voice out of two. While the server moves us onto the bearer or off it, both bring the same speech.
//!
//! Their numbers and even their codecs differ, so two packets are the same speech if they belong to the same time.

use crate::Format;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use talkplane_wire::rtp::{self, Ssrc};
use talkplane_wire::{Writer, amr};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// How long a packet of the other path waits for its twin, before that path is taken.
const HOLD: Duration = Duration::from_millis(25);
/// After how long without a packet a path's clock is set anew.
const PAUSE: Duration = Duration::from_millis(200);
const MAX_HELD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Path {
    Unicast,
    Bearer,
}

/// A packet of voice that has come.
pub(super) struct Heard {
    pub(super) format: Format,
    pub(super) header: rtp::Header,
    pub(super) payload: Vec<u8>,
    pub(super) arrived: Instant,
}

impl Heard {
    /// The same speech in `format`, if that differs only in its packing. One decoder then serves both paths.
    pub(super) fn repacked(self, format: Format) -> Self {
        let Some(((band, from), (own_band, to))) = self.format.amr().zip(format.amr()) else {
            return self;
        };
        let frames =
            band.parse(&self.payload, from).ok().filter(|_| band == own_band && from != to);
        let mut buffer = [0; amr::MAX_PAYLOAD];
        let mut out = Writer::new(&mut buffer);
        let payload = frames.and_then(|frames| {
            amr::emit(&frames, to, &mut out);
            out.finish().map(|payload| payload.to_vec())
        });
        match payload {
            Some(payload) => Self { format, payload, ..self },
            None => self,
        }
    }
}

pub(super) struct Selector {
    current: Path,
    /// Each path's last header, and when that packet would have come with no jitter.
    clocks: [Option<(rtp::Header, Instant)>; 2],
    /// The same of the last packet that was passed on.
    last: Option<(rtp::Header, Instant)>,
    /// What is added to one stream's sequence numbers and timestamps, so that it goes on from the other path's.
    offset: Option<(Ssrc, u16, u32)>,
    /// The other path's packets that are newer than any that has been passed on, each with its time.
    held: VecDeque<(Heard, Instant)>,
}

impl Selector {
    pub(super) fn new() -> Self {
        Self {
            current: Path::Unicast,
            clocks: [None; 2],
            last: None,
            offset: None,
            held: VecDeque::new(),
        }
    }

    /// Takes a packet, and returns those that are to be played now.
    pub(super) fn offer(&mut self, path: Path, packet: Heard) -> Vec<Heard> {
        let time = self.time_of(path, &packet);
        if path == self.current {
            self.held.retain(|(_, held)| *held >= time + FRAME_TIME / 2);
            return vec![self.pass(packet, time)];
        }
        let since_last = self.last.map(|(_, last)| time.saturating_duration_since(last));
        if since_last.is_some_and(|gap| gap < FRAME_TIME / 2) {
            return Vec::new();
        }
        self.held.push_back((packet, time));
        let is_after_pause = since_last.is_none_or(|gap| gap > PAUSE);
        if is_after_pause || self.held.len() == MAX_HELD { self.change_path() } else { Vec::new() }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|(packet, _)| packet.arrived + HOLD)
    }

    /// Returns the packets that have waited in vain for their twins.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<Heard> {
        if self.deadline().is_some_and(|at| now >= at) { self.change_path() } else { Vec::new() }
    }

    /// When a packet would have come, had it been as quick as the quickest of its stream.
    fn time_of(&mut self, path: Path, &Heard { format, header, arrived, .. }: &Heard) -> Instant {
        let clock = &mut self.clocks[path as usize];
        let expected =
            clock.filter(|(last, _)| last.ssrc == header.ssrc).and_then(|(last, time)| {
                let ticks = header.timestamp.wrapping_sub(last.timestamp) as i32;
                let step = Duration::from_secs(ticks.unsigned_abs().into()) / format.clock_rate();
                if ticks < 0 { time.checked_sub(step) } else { time.checked_add(step) }
            });
        let time = expected
            .filter(|time| *time + PAUSE > arrived)
            .map_or(arrived, |time| time.min(arrived));
        clock.insert((header, time)).1
    }

    fn change_path(&mut self) -> Vec<Heard> {
        self.current = if self.current == Path::Unicast { Path::Bearer } else { Path::Unicast };
        let first = self.held.front().zip(self.last);
        self.offset = first.filter(|((first, _), (last, _))| first.header.ssrc == last.ssrc).map(
            |((first, time), (last, then))| {
                let gap = time.saturating_duration_since(then) + FRAME_TIME / 2;
                let frames = (gap.as_millis() / FRAME_TIME.as_millis()).max(1) as u32;
                let timestamp =
                    last.timestamp.wrapping_add(frames.wrapping_mul(first.format.frame_ticks()));
                let sequence = last.sequence.wrapping_add(1);
                (
                    last.ssrc,
                    sequence.wrapping_sub(first.header.sequence),
                    timestamp.wrapping_sub(first.header.timestamp),
                )
            },
        );
        std::mem::take(&mut self.held)
            .into_iter()
            .map(|(packet, time)| self.pass(packet, time))
            .collect()
    }

    fn pass(&mut self, mut packet: Heard, time: Instant) -> Heard {
        let header = &mut packet.header;
        if let Some((_, sequence, timestamp)) =
            self.offset.filter(|(ssrc, ..)| *ssrc == header.ssrc)
        {
            header.sequence = header.sequence.wrapping_add(sequence);
            header.timestamp = header.timestamp.wrapping_add(timestamp);
        }
        if self.last.is_none_or(|(_, last)| time >= last) {
            self.last = Some((*header, time));
        }
        packet
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng};

    /// Plays 100 frames, of which each path brings those that it `has`. Returns each frame that is passed on.
    fn passed(seed: u64, has: impl Fn(Path, u8) -> bool) -> Vec<(u8, u16, u32)> {
        let (start, mut random) = (Instant::now(), rand::rngs::StdRng::seed_from_u64(seed));
        let mut arrivals = Vec::new();
        for (path, first) in [(Path::Unicast, 0u32), (Path::Bearer, random.random())] {
            for frame in (0..100).filter(|&frame| has(path, frame)) {
                let (sequence, timestamp) = (
                    (first as u16).wrapping_add(frame.into()),
                    first.wrapping_add(160 * u32::from(frame)),
                );
                let header =
                    rtp::Header { sequence, timestamp, ssrc: Ssrc(7), ..Default::default() };
                let arrived = start
                    + FRAME_TIME * frame.into()
                    + Duration::from_micros(random.random_range(0..9000));
                arrivals.push((
                    path,
                    Heard { format: Format::Pcmu, header, payload: vec![frame], arrived },
                ));
            }
        }
        arrivals.sort_by_key(|(_, packet)| packet.arrived);
        let (mut selector, mut passed) = (Selector::new(), Vec::new());
        for (path, packet) in arrivals {
            passed.extend(selector.expire(packet.arrived));
            passed.extend(selector.offer(path, packet));
        }
        let first = passed[0].header;
        let numbers = |own: &Heard| {
            (
                own.payload[0],
                own.header.sequence.wrapping_sub(first.sequence),
                own.header.timestamp.wrapping_sub(first.timestamp),
            )
        };
        passed.iter().map(numbers).collect()
    }

    #[test]
    fn each_frame_is_played_once_and_in_one_numbering_however_the_paths_overlap() {
        let whole =
            Vec::from_iter((0..100).map(|frame| (frame, u16::from(frame), 160 * u32::from(frame))));
        for seed in 0..200 {
            let overlap = seed as u8 % 10;
            let onto = |path, frame| {
                if path == Path::Unicast { frame < 40 + overlap } else { frame >= 40 }
            };
            let off =
                |path, frame| if path == Path::Bearer { frame < 40 + overlap } else { frame >= 40 };
            assert_eq!(passed(seed, onto), whole, "{seed}");
            assert_eq!(passed(seed, off), whole, "{seed}");
            assert_eq!(passed(seed, |_, _| true), whole, "{seed}");
        }
    }
}
