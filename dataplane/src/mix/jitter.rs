//! One talker's jitter buffer: packets in as they come, and 20 ms of sound out on every tick.
//!
//! It starts one frame deep. A packet that comes late deepens it, and lasting surplus is trimmed.

use crate::table::{Format, Millis};
use crate::time::Time;
use std::collections::VecDeque;
use talkplane_codec::{Decoder, FRAME, SAMPLE_RATE};
use talkplane_wire::{amr, rtp};

/// How long the first packet of a spurt waits for those behind it.
pub(super) const DELAY: Millis = Millis(20);
const MAX_PACKETS: usize = 16;
/// How many frames a timestamp may be from the expected one and still be a gap, and not a jump.
const MAX_GAP: i32 = 25;
/// The most frames in a row that are concealed. Comfort noise parameters come every 160 ms, so a
/// pause is bridged for that long.
const MAX_CONCEALED: u8 = 8;
/// Packets that can wait without being surplus, and for how many ticks more of them are put up with.
const SLACK: usize = 2;
const MAX_SURPLUS_TICKS: u8 = 25;

/// 20 ms from a talker.
pub(super) struct Sound {
    pub(super) samples: [i16; FRAME],
    pub(super) concealed: bool,
    /// Whether it is the background of a pause, in which a talker leaves frames out on purpose.
    pub(super) is_pause: bool,
    /// The payload that held these samples, if it held just these.
    pub(super) payload: Option<Box<[u8]>>,
}

struct Packet {
    sequence: u16,
    timestamp: u32,
    payload: Box<[u8]>,
}

/// Whether a payload only describes the background of a pause (TS 26.193).
fn is_pause(payload: &[u8], format: Format) -> bool {
    let Some((band, packing)) = format.amr() else { return false };
    let silence = band.modes();
    band.parse(payload, packing).is_ok_and(|frames| {
        frames.iter().any(|frame| frame.kind() == silence)
            && frames.iter().all(|frame| [silence, amr::NO_DATA].contains(&frame.kind()))
    })
}

pub(super) struct JitterBuffer {
    pub(super) format: Format,
    decoder: Decoder,
    /// The packets that wait, in order of sequence number.
    packets: VecDeque<Packet>,
    decoded: Vec<i16>,
    /// The sequence number that was last played, and the timestamp that comes next.
    position: Option<(u16, u32)>,
    starts: Time,
    concealed: u8,
    surplus: u8,
    /// Whether the last packet that was decoded began or continued a pause.
    is_pausing: bool,
}

impl JitterBuffer {
    pub(super) fn new(format: Format) -> Self {
        let (packets, decoded) = Default::default();
        Self {
            format,
            decoder: Decoder::new(format),
            packets,
            decoded,
            position: None,
            starts: Time(0),
            concealed: 0,
            surplus: 0,
            is_pausing: false,
        }
    }

    /// Adds a packet. False if the buffer was full, and its oldest packet had to go.
    pub(super) fn push(&mut self, header: &rtp::Header, payload: &[u8], now: Time) -> bool {
        let is_past = |newer: u16| newer.wrapping_sub(header.sequence) < 100;
        if self.position.is_some_and(|(played, _)| is_past(played)) {
            return true;
        } else if self.position.is_none() && self.packets.is_empty() {
            self.starts = now + DELAY;
        }
        let at = self
            .packets
            .iter()
            .position(|waiting| is_past(waiting.sequence))
            .unwrap_or(self.packets.len());
        if self.packets.get(at).is_none_or(|waiting| waiting.sequence != header.sequence) {
            self.packets.insert(
                at,
                Packet {
                    sequence: header.sequence,
                    timestamp: header.timestamp,
                    payload: payload.into(),
                },
            );
        }
        self.packets.len() <= MAX_PACKETS || !self.skip()
    }

    /// Whether the talker is within a spurt of speech.
    pub(super) fn is_speaking(&self) -> bool {
        self.position.is_some() && !self.is_pausing
    }

    /// Leaves the comfort noise of a pause undecoded, for as long as another voice covers it.
    pub(super) fn skip_pause(&mut self) {
        if self.is_pausing {
            while self.packets.pop_front_if(|next| is_pause(&next.payload, self.format)).is_some() {
            }
            self.decoded.clear();
            self.position = None;
        }
    }

    /// The next 20 ms, or `None` while the talker is silent.
    pub(super) fn pull(&mut self, now: Time) -> Option<Sound> {
        let is_between_spurts = self.position.is_none() && self.packets.is_empty();
        if now < self.starts || is_between_spurts {
            return None;
        }
        self.surplus = if self.packets.len() > SLACK + 1 { self.surplus + 1 } else { 0 };
        if self.surplus > MAX_SURPLUS_TICKS {
            self.skip();
        }
        let (mut concealed, mut payload) = (false, None);
        while self.decoded.len() < FRAME {
            let is_first = self.decoded.is_empty();
            if let Some(decoded) = self.decode_next() {
                self.concealed = 0;
                payload = (is_first && self.decoded.len() == FRAME).then_some(decoded);
            } else if self.concealed >= MAX_CONCEALED && self.packets.is_empty() {
                self.position = None;
                self.decoded.clear();
                return None;
            } else {
                self.conceal();
                concealed = true;
            }
        }
        let samples = *self.decoded.first_chunk()?;
        self.decoded.drain(..FRAME);
        Some(Sound { samples, concealed, is_pause: self.is_pausing, payload })
    }

    /// Drops the oldest packet, and closes the gap that this leaves.
    pub(super) fn skip(&mut self) -> bool {
        let Some(skipped) = self.packets.pop_front() else { return false };
        self.position =
            Some((skipped.sequence, self.packets.front().unwrap_or(&skipped).timestamp));
        self.surplus = 0;
        true
    }

    /// Decodes the next packet if its time has come, and returns its payload unless that is corrupt.
    /// One that is overdue is played all the same.
    fn decode_next(&mut self) -> Option<Box<[u8]>> {
        let ticks = self.format.frame_ticks() as i32;
        let is_early = |packet: &Packet| {
            let ahead = self
                .position
                .map_or(0, |(_, expected)| packet.timestamp.wrapping_sub(expected) as i32);
            (ticks / 2..MAX_GAP * ticks).contains(&ahead)
        };
        if self.packets.front().is_none_or(is_early) {
            return None;
        }
        let packet = self.packets.pop_front()?;
        let before = self.decoded.len();
        let intact = self.decoder.decode(&packet.payload, &mut self.decoded).is_ok();
        let duration = (self.decoded.len() - before) as u32 * (self.format.clock_rate() / 1000)
            / (SAMPLE_RATE / 1000);
        self.position = Some((packet.sequence, packet.timestamp.wrapping_add(duration)));
        self.is_pausing = is_pause(&packet.payload, self.format);
        intact.then_some(packet.payload)
    }

    fn conceal(&mut self) {
        self.decoded.extend(self.decoder.conceal());
        self.concealed = self.concealed.saturating_add(1);
        if let Some((_, expected)) = &mut self.position {
            *expected = expected.wrapping_add(self.format.frame_ticks());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHORT: usize = 80;

    /// Feeds G.711 packets of one level each, as (arrival, sequence, timestamp, level, length).
    /// Returns a character for each tick: the level heard, `~` for concealment, `.` for silence.
    fn play(packets: &[(u32, u16, u32, u8, usize)], ticks: u32) -> String {
        let mut buffer = JitterBuffer::new(Format::Pcma);
        (0..ticks)
            .map(|tick| {
                let now = Time(0) + Millis(20 * tick);
                for &(_, sequence, timestamp, level, len) in
                    packets.iter().filter(|packet| packet.0 == tick)
                {
                    buffer.push(
                        &rtp::Header { sequence, timestamp, ..Default::default() },
                        &vec![audio_level(level); len],
                        now,
                    );
                }
                match buffer.pull(now) {
                    None => '.',
                    Some(sound) if sound.concealed => '~',
                    Some(sound) => {
                        char::from(b'0' + ((sound.samples[FRAME - 1] + 500) / 1000) as u8)
                    }
                }
            })
            .collect()
    }

    /// The A-law code for `level` thousand.
    fn audio_level(level: u8) -> u8 {
        let mut encoder = talkplane_codec::Encoder::new(Format::Pcma);
        *encoder.encode(&[i16::from(level) * 1000; FRAME]).last().unwrap()
    }

    fn steady(levels: std::ops::RangeInclusive<u8>) -> Vec<(u32, u16, u32, u8, usize)> {
        let packet = |level: u8| {
            let index = u32::from(level) - 1;
            (
                index,
                65_534_u16.wrapping_add(index as u16),
                (160 * index).wrapping_sub(300),
                level,
                160,
            )
        };
        levels.map(packet).collect()
    }

    #[test]
    fn plays_in_order_across_wraps_then_fades_and_stops() {
        assert_eq!(play(&steady(1..=5), 16), ".12345~~~~~~~~..");
    }

    #[test]
    fn reorders_and_ignores_duplicates() {
        let mut packets = steady(1..=5);
        (packets[1].0, packets[2].0) = (2, 1);
        packets.extend([(2, 0, 20, 3, 160), (4, 65_534, 0, 1, 160)]);
        assert_eq!(play(&packets, 7), ".12345~");
    }

    #[test]
    fn conceals_a_loss_without_losing_time() {
        let mut packets = steady(1..=5);
        packets.remove(2);
        assert_eq!(play(&packets, 6), ".12~45");
    }

    #[test]
    fn a_delay_spike_deepens_the_buffer_and_loses_nothing() {
        let mut packets = steady(1..=5);
        packets[2..].iter_mut().for_each(|packet| packet.0 = 5);
        assert_eq!(play(&packets, 8), ".12~~345");
    }

    #[test]
    fn follows_jumps_in_timestamp_and_sequence() {
        let mut packets = steady(1..=5);
        packets[2..].iter_mut().for_each(|packet| packet.2 += 1 << 30);
        packets[4].1 = 20_000;
        assert_eq!(play(&packets, 6), ".12345");
    }

    #[test]
    fn takes_packets_longer_and_shorter_than_a_frame() {
        assert_eq!(
            play(&[(0, 0, 0, 1, 480), (2, 1, 480, 2, SHORT), (3, 2, 560, 3, SHORT)], 6),
            ".1113~"
        );
    }

    #[test]
    fn a_flood_is_bounded_and_the_delay_comes_down_again() {
        let mut buffer = JitterBuffer::new(Format::Pcma);
        let push = |buffer: &mut JitterBuffer, index: u32| {
            let header = rtp::Header {
                sequence: index as u16,
                timestamp: 160 * index,
                ..Default::default()
            };
            buffer.push(&header, &[0xd5; 160], Time(0))
        };
        assert_eq!((0..100).filter(|&index| push(&mut buffer, index)).count(), MAX_PACKETS);
        for index in 100..600 {
            assert!(!buffer.pull(Time(1 << 40)).unwrap().concealed);
            push(&mut buffer, index);
        }
        assert!(buffer.packets.len() <= SLACK + 1);
    }
}
