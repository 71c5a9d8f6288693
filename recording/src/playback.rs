//! A burst as a WAV file: 16 kHz mono, as long as the burst, with silence where no voice was kept.

use crate::collector::MOST_AHEAD_MS;
use crate::packets::Chunk;
use crate::{Burst, Error, Library, Located};
use std::io::Write;
use talkplane_codec::{Decoder, Format, SAMPLE_RATE};

const HEADER: u64 = 44;
const PER_MS: u64 = SAMPLE_RATE as u64 / 1000;
/// The most samples that the format's lengths can count, which is 37 hours.
const MOST_SAMPLES: u64 = (u32::MAX as u64 - HEADER) / 2;
/// How far a talker's timestamps may fall behind the clock before its voice is placed by the clock again.
const MOST_BEHIND_MS: u64 = 1000;

fn samples_of(burst: &Burst) -> u64 {
    (u64::from(burst.millis) * PER_MS).min(MOST_SAMPLES)
}

/// How many bytes a burst's WAV file has.
pub fn wav_len(burst: &Burst) -> u64 {
    HEADER + 2 * samples_of(burst)
}

fn header(samples: u64) -> Vec<u8> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let bytes = 2 * samples as u32;
    // PCM in one channel; the rates; and two bytes of sixteen bits for each sample.
    let format = words(&[16, 1 | 1 << 16, SAMPLE_RATE, 2 * SAMPLE_RATE, 2 | 16 << 16]);
    [b"RIFF", &words(&[bytes + 36])[..], b"WAVEfmt ", &format, b"data", &words(&[bytes])].concat()
}

/// Lays a burst's packets out by their timestamps, as far as those agree with when they came.
struct Player<W> {
    out: W,
    written: u64,
    total: u64,
    decoder: Option<(Format, Decoder)>,
    /// A timestamp, and the sample that it stands for.
    anchor: Option<(u32, u64)>,
}

impl<W: Write> Player<W> {
    fn play(&mut self, chunk: &Chunk) -> Result<(), Error> {
        let mut packets = Vec::from_iter(chunk.packets().filter(|packet| !packet.is_ciphertext));
        let first = packets.first().map_or(0, |packet| packet.sequence);
        packets.sort_by_key(|packet| packet.sequence.wrapping_sub(first) as i16);
        let arrived = u64::from(chunk.arrived) * PER_MS;
        let plausible = arrived.saturating_sub(MOST_BEHIND_MS * PER_MS)
            ..=arrived + u64::from(MOST_AHEAD_MS + 1000) * PER_MS;
        for packet in packets {
            if self.decoder.take_if(|(format, _)| *format != packet.format).is_some() {
                self.anchor = None;
            }
            let by_timestamp = self.anchor.and_then(|(timestamp, sample)| {
                let ticks = i64::from(packet.timestamp.wrapping_sub(timestamp) as i32);
                sample.checked_add_signed(
                    ticks * i64::from(SAMPLE_RATE) / i64::from(packet.format.clock_rate()),
                )
            });
            let at = by_timestamp
                .filter(|at| plausible.contains(at))
                .unwrap_or(arrived.max(self.written));
            // It has come twice, or after voice that follows it.
            if at + PER_MS < self.written {
                continue;
            }
            self.anchor = Some((packet.timestamp, at));
            let ((_, decoder), mut samples) = (
                self.decoder.get_or_insert_with(|| (packet.format, Decoder::new(packet.format))),
                Vec::new(),
            );
            if decoder.decode(packet.payload, &mut samples).is_ok() {
                self.fill_to(at)?;
                samples.truncate((self.total - self.written) as usize);
                self.out.write_all(&Vec::from_iter(
                    samples.iter().flat_map(|sample| sample.to_le_bytes()),
                ))?;
                self.written += samples.len() as u64;
            }
        }
        Ok(())
    }

    fn fill_to(&mut self, sample: u64) -> Result<(), Error> {
        let silence = sample.min(self.total).saturating_sub(self.written);
        std::io::copy(&mut std::io::Read::take(std::io::repeat(0), 2 * silence), &mut self.out)?;
        self.written += silence;
        Ok(())
    }
}

/// Writes a burst's WAV file as it is decoded, [`wav_len`] bytes in all. What is damaged is silence.
pub fn write_wav(library: &Library, located: &Located, mut out: impl Write) -> Result<(), Error> {
    let total = samples_of(&located.burst);
    out.write_all(&header(total))?;
    let mut player = Player { out, written: 0, total, decoder: None, anchor: None };
    library.read_voice(located, |chunk| player.play(chunk))?;
    player.fill_to(total)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packets::{ChunkWriter, Packet};

    /// Plays chunks of G.711 packets, each with its arrival, and says which 20 ms are loud.
    fn loud(chunks: &[(u32, &[(u16, u32)])]) -> Vec<usize> {
        let mut player =
            Player { out: Vec::new(), written: 0, total: 20 * 16_000, decoder: None, anchor: None };
        for &(arrived, packets) in chunks {
            let mut writer = ChunkWriter::default();
            for &(sequence, timestamp) in packets {
                let (format, payload) = (Format::Pcmu, &[0x80, 0x80, 0, 0].repeat(40)[..]);
                writer.push(
                    &Packet {
                        format,
                        is_ciphertext: false,
                        marker: false,
                        sequence,
                        timestamp,
                        payload,
                    },
                    arrived,
                );
            }
            player.play(&writer.take().unwrap().0).unwrap();
        }
        let is_loud = |frame: &[u8]| {
            frame[400..].as_chunks().0.iter().any(|&pair| i16::from_le_bytes(pair) > 5000)
        };
        player
            .out
            .chunks_exact(640)
            .enumerate()
            .filter(|(_, frame)| is_loud(frame))
            .map(|(at, _)| at)
            .collect()
    }

    #[test]
    fn voice_is_put_in_order_a_gap_stays_one_and_wild_timestamps_give_way_to_the_clock() {
        assert_eq!(
            loud(&[(100, &[(65_535, 0), (1, 320), (0, 160), (1, 320), (4, 800)])]),
            [5, 6, 7, 10]
        );
        assert_eq!(
            loud(&[(0, &[(1, 0), (2, 1 << 30)]), (10_000, &[(3, 7), (4, 167)])]),
            [0, 1, 500, 501]
        );
    }
}
