//! A run of one burst's packets, as the journal stores it.
//!
//! Each packet has two bytes, little-endian: its payload's length in the low 12 bits, and the flags below. Its format
//! and its RTP numbers follow only where they are not what the packet before leads one to expect.

use crate::journal::Place;
use serde::{Deserialize, Serialize};
use talkplane_codec::Format;

const LENGTH: u16 = 0x0fff;
const MARKER: u16 = 1 << 12;
/// One byte follows: the format's place in [`Format::SUPPORTED`], with [`CIPHERTEXT`].
const HAS_FORMAT: u16 = 1 << 13;
/// Six bytes follow: the sequence number and the timestamp.
const HAS_NUMBERS: u16 = 1 << 14;
const CIPHERTEXT: u8 = 0x80;

/// The packets of one burst that came within half a second or so.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Chunk {
    /// When the first came, in milliseconds from the burst's start.
    pub(crate) arrived: u32,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

/// One packet of voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub(crate) format: Format,
    /// Whether the payload is a whole SRTP packet, header and all, under a key that the server lacks.
    pub(crate) is_ciphertext: bool,
    pub(crate) marker: bool,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    pub(crate) payload: &'a [u8],
}

/// What the packets so far lead one to expect of the next.
#[derive(Clone, Copy, Default)]
struct Expected {
    format: Option<u8>,
    /// The last sequence number and timestamp, and by how much the timestamp last rose.
    last: Option<(u16, u32)>,
    step: u32,
}

impl Expected {
    fn numbers(&self) -> Option<(u16, u32)> {
        self.last.map(|(sequence, timestamp)| {
            (sequence.wrapping_add(1), timestamp.wrapping_add(self.step))
        })
    }

    fn follow(&mut self, code: u8, format: Format, numbers: (u16, u32)) {
        let step = self.last.map(|(_, timestamp)| numbers.1.wrapping_sub(timestamp));
        *self = Self {
            format: Some(code),
            last: Some(numbers),
            step: step.unwrap_or(format.frame_ticks()),
        };
    }
}

/// A chunk that is being filled.
#[derive(Default)]
pub(crate) struct ChunkWriter {
    chunk: Chunk,
    expected: Expected,
    packets: u32,
}

impl ChunkWriter {
    /// Adds a packet that `arrived` so many milliseconds after its burst's start.
    pub(crate) fn push(&mut self, packet: &Packet, arrived: u32) {
        if self.packets == 0 {
            self.chunk.arrived = arrived;
        }
        let code = packet.format as u8 | if packet.is_ciphertext { CIPHERTEXT } else { 0 };
        let numbers = (packet.sequence, packet.timestamp);
        let (has_format, has_numbers) =
            (self.expected.format != Some(code), self.expected.numbers() != Some(numbers));
        let payload = &packet.payload[..packet.payload.len().min(LENGTH.into())];
        let flags = [(MARKER, packet.marker), (HAS_FORMAT, has_format), (HAS_NUMBERS, has_numbers)];
        let head = flags
            .iter()
            .filter(|(_, is_set)| *is_set)
            .fold(payload.len() as u16, |head, (flag, _)| head | flag);
        let bytes = &mut self.chunk.bytes;
        bytes.extend_from_slice(&head.to_le_bytes());
        bytes.extend(has_format.then_some(code));
        if has_numbers {
            bytes.extend(
                packet.sequence.to_le_bytes().into_iter().chain(packet.timestamp.to_le_bytes()),
            );
        }
        bytes.extend_from_slice(payload);
        self.expected.follow(code, packet.format, numbers);
        self.packets += 1;
    }

    /// Takes the chunk with the number of its packets, unless it has none. The next starts with as much room.
    pub(crate) fn take(&mut self) -> Option<(Chunk, u32)> {
        let next = Chunk { arrived: 0, bytes: Vec::with_capacity(self.chunk.bytes.len() * 9 / 8) };
        let Self { chunk, packets, .. } =
            std::mem::replace(self, Self { chunk: next, ..Self::default() });
        (packets > 0).then_some((chunk, packets))
    }
}

impl Chunk {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The CRC-32 of itself and of the place of the chunk before it.
    pub(crate) fn checksum(&self, earlier: Option<Place>) -> [u8; 4] {
        let Place { file, offset } = earlier.unwrap_or(Place { file: 0, offset: 0 });
        let mut sum = crc32fast::Hasher::new();
        sum.update([file, offset, self.arrived].map(u32::to_le_bytes).as_flattened());
        sum.update(&self.bytes);
        sum.finalize().to_le_bytes()
    }

    /// Its packets in the order in which they came, as far as they can be read.
    pub(crate) fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let (mut rest, mut expected) = (&self.bytes[..], Expected::default());
        std::iter::from_fn(move || {
            let mut take = |len: usize| rest.split_off(..len);
            let head = u16::from_le_bytes(*take(2)?.first_chunk()?);
            let code = if head & HAS_FORMAT == 0 { expected.format? } else { *take(1)?.first()? };
            let numbers = if head & HAS_NUMBERS == 0 {
                expected.numbers()?
            } else {
                (
                    u16::from_le_bytes(*take(2)?.first_chunk()?),
                    u32::from_le_bytes(*take(4)?.first_chunk()?),
                )
            };
            let (format, payload) = (
                *Format::SUPPORTED.get(usize::from(code & !CIPHERTEXT))?,
                take((head & LENGTH).into())?,
            );
            expected.follow(code, format, numbers);
            let (is_ciphertext, marker) = (code & CIPHERTEXT != 0, head & MARKER != 0);
            Some(Packet {
                format,
                is_ciphertext,
                marker,
                sequence: numbers.0,
                timestamp: numbers.1,
                payload,
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_packets_come_back_as_they_were_and_a_regular_one_costs_two_bytes() {
        let (mut random, payload) = (fastrand::Rng::with_seed(19), [7; 1400]);
        let first = Packet {
            format: Format::AmrWb,
            is_ciphertext: false,
            marker: true,
            sequence: 65_530,
            timestamp: u32::MAX,
            payload: &payload[..33],
        };
        let next = |last: &Packet<'static>| Packet {
            sequence: last.sequence.wrapping_add(1),
            timestamp: last.timestamp.wrapping_add(320),
            marker: false,
            ..*last
        };
        let payload: &'static [u8] = payload.to_vec().leak();
        let mut packets = Vec::from_iter(
            std::iter::successors(Some(Packet { payload: &payload[..33], ..first }), |last| {
                Some(next(last))
            })
            .take(25),
        );
        let write = |packets: &[Packet]| {
            let mut writer = ChunkWriter::default();
            packets.iter().for_each(|packet| writer.push(packet, 5));
            writer.take().unwrap().0
        };
        assert_eq!(write(&packets).len(), 7 + 25 * (2 + 33));

        for _ in 0..500 {
            let mut packet = next(packets.last().unwrap());
            match random.u8(..6) {
                0 => (packet.sequence, packet.timestamp) = (random.u16(..), random.u32(..)),
                1 => {
                    (packet.format, packet.is_ciphertext) =
                        (*random.choice(Format::SUPPORTED).unwrap(), random.bool())
                }
                2 => {
                    (packet.payload, packet.marker) =
                        (&payload[..random.usize(..=1400)], random.bool())
                }
                _ => {}
            }
            packets.push(packet);
        }
        let mut chunk = write(&packets);
        assert_eq!(Vec::from_iter(chunk.packets()), packets);
        chunk.bytes.pop();
        assert!(chunk.packets().count() < packets.len());
    }
}
