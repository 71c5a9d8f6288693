//! Joining talk spurts from any sources into one RTP stream. It is handed the time.

use std::time::{Duration, Instant};
use talkplane_client::VoicePacket;

/// Opus's RTP clock, in ticks per millisecond (RFC 7587 4.1).
const TICKS_PER_MS: u32 = 48;
const FRAME_TICKS: u32 = 20 * TICKS_PER_MS;
/// The pause after which a source's packet begins a new spurt.
const PAUSE: Duration = Duration::from_millis(300);
/// How far a packet may be from its spurt's newest, in sequence numbers. It is the size of the replay window.
const WINDOW: u16 = 64;

/// A packet's place in the joined stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// The sequence number, which does not wrap.
    pub(crate) index: u64,
    pub(crate) timestamp: u32,
    pub(crate) marker: bool,
}

/// The newest packet of a spurt, as it came.
struct Newest {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    arrived: Instant,
    /// Which indices have been used, with its own in the lowest bit.
    used: u64,
}

/// One outgoing stream. Its timestamps follow the clock, so a jitter buffer sees no jump between talkers.
///
/// No index is given out twice, whatever a source sends: under SRTP that would repeat a nonce.
pub(crate) struct Splicer {
    newest: Option<Newest>,
    /// The place of the newest packet.
    index: u64,
    timestamp: u32,
}

impl Splicer {
    pub(crate) fn new() -> Self {
        Self { newest: None, index: (rand::random::<u16>() >> 1).into(), timestamp: rand::random() }
    }

    /// The source of the newest packet, and when that came.
    pub(crate) fn source(&self) -> Option<(u32, Instant)> {
        self.newest.as_ref().map(|newest| (newest.ssrc, newest.arrived))
    }

    /// Places a packet. `None` if it has come before, or is from before its spurt's start.
    pub(crate) fn stamp(&mut self, packet: &VoicePacket, now: Instant) -> Option<Stamp> {
        let VoicePacket { ssrc, sequence, timestamp, marker, .. } = *packet;
        let continued = self.newest.as_ref().and_then(|newest| {
            let step = sequence.wrapping_sub(newest.sequence) as i16;
            let ticks = timestamp.wrapping_sub(newest.timestamp) as i32;
            let is_near = step.unsigned_abs() < WINDOW
                && ticks.unsigned_abs() <= u32::from(WINDOW) * FRAME_TICKS;
            let is_same = newest.ssrc == ssrc && now < newest.arrived + PAUSE && is_near;
            is_same.then_some((step, ticks, newest.used))
        });
        let (step, ticks, used) = match (continued, &mut self.newest) {
            (Some((step @ ..=0, ticks, used)), Some(newest)) => {
                let bit = 1 << step.unsigned_abs();
                newest.used |= bit;
                return (used & bit == 0).then(|| Stamp {
                    index: self.index.wrapping_add_signed(step.into()),
                    timestamp: self.timestamp.wrapping_add_signed(ticks),
                    marker,
                });
            }
            (Some((step, ticks, used)), _) => (step.unsigned_abs(), ticks as u32, used << step | 1),
            (None, newest) => {
                let pause = newest.as_ref().map_or(Duration::ZERO, |newest| now - newest.arrived);
                let ticks = (pause.as_millis() as u32).wrapping_mul(TICKS_PER_MS);
                (1, ticks.max(FRAME_TICKS), u64::MAX)
            }
        };
        self.index += u64::from(step);
        self.timestamp = self.timestamp.wrapping_add(ticks);
        self.newest = Some(Newest { ssrc, sequence, timestamp, arrived: now, used });
        let marker = marker || continued.is_none();
        Some(Stamp { index: self.index, timestamp: self.timestamp, marker })
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    pub(crate) fn packet(ssrc: u32, sequence: u16) -> VoicePacket {
        let timestamp = (i32::from(sequence as i16) * 960) as u32;
        VoicePacket { ssrc, sequence, timestamp, marker: false, payload: [1].into() }
    }

    #[test]
    fn loss_and_order_are_kept_within_a_spurt_and_a_new_talker_follows_by_the_clock() {
        let (mut splicer, start) = (Splicer::new(), Instant::now());
        let first = splicer.stamp(&packet(1, 65_535), start).unwrap();
        let mut place = |ssrc, sequence, ms| {
            let stamp =
                splicer.stamp(&packet(ssrc, sequence), start + Duration::from_millis(ms))?;
            let ms = stamp.timestamp.wrapping_sub(first.timestamp) / TICKS_PER_MS;
            Some((stamp.index - first.index, ms, stamp.marker))
        };
        assert_eq!(place(1, 2, 60), Some((3, 60, false)));
        assert_eq!(place(1, 0, 61), Some((1, 20, false)));
        assert_eq!([place(1, 0, 62), place(1, 2, 62), place(1, 65_534, 62)], [None; 3]);
        assert_eq!(place(2, 500, 2060), Some((4, 2060, true)));
        assert_eq!(place(1, 3, 2061), Some((5, 2080, true)));
    }

    #[test]
    fn no_source_can_have_an_index_used_twice() {
        let (mut random, mut now) = (StdRng::seed_from_u64(7), Instant::now());
        let (mut splicer, mut used, mut sequence) = (Splicer::new(), Vec::new(), 0_u16);
        for _ in 0..50_000 {
            now += Duration::from_millis(if random.random_ratio(1, 50) { 400 } else { 20 });
            sequence = sequence.wrapping_add_signed(random.random_range(-70..75));
            let packet = packet(random.random_ratio(1, 20).into(), sequence);
            used.extend(splicer.stamp(&packet, now).map(|stamp| stamp.index));
        }
        assert!(used.len() > 20_000);
        assert_eq!(std::collections::BTreeSet::from_iter(&used).len(), used.len());
    }
}
