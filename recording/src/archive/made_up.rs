//! An archive of made-up bursts, for benchmarks.

use super::Writer;
use crate::collector::{Batch, Update};
use crate::journal::Beginning;
use crate::packets::{ChunkWriter, Packet};
use crate::{Error, RecordingSettings};
use std::path::Path;
use talkplane_codec::Format;
use talkplane_dataplane::table::Tier;

/// Each burst lasts five seconds, in chunks such as a recorder makes.
const CHUNKS: u32 = 10;
const FRAMES_IN_A_CHUNK: u32 = 25;
/// One burst in so many is an emergency's.
const EMERGENCY_EVERY: u64 = 1000;

/// Writes bursts as a recorder would. `describe` gives each one's start, group and talker. With a `frame`, each has
/// that over and over as its voice.
#[doc(hidden)]
pub fn fill_for_benchmark(
    folder: &Path,
    count: u64,
    frame: Option<(Format, &[u8])>,
    describe: impl Fn(u64) -> (u64, String, String),
) -> Result<(), Error> {
    let mut writer = Writer::open(folder, RecordingSettings::with_voice(folder.into()), 0)?;
    let (chunks, at_once) = if frame.is_some() { (CHUNKS, 100) } else { (1, 200_000) };
    let voice = |chunk: u32| {
        let ((format, payload), mut packets) = (frame?, ChunkWriter::default());
        for at in (chunk * FRAMES_IN_A_CHUNK..).take(FRAMES_IN_A_CHUNK as usize) {
            let (sequence, timestamp) = (at as u16, at * format.frame_ticks());
            let packet = Packet {
                format,
                is_ciphertext: false,
                marker: false,
                sequence,
                timestamp,
                payload,
            };
            packets.push(&packet, at * 20);
        }
        packets.take()
    };
    for first in (0..count).step_by(at_once) {
        let mut batch = Batch::default();
        for key in (first..count).take(at_once) {
            let (started, group, user) = describe(key);
            let mut beginning = Some(
                Beginning { started, call: key / 10, group, user, ..Beginning::default() }.into(),
            );
            batch.updates.extend((0..chunks).map(|chunk| Update {
                key,
                beginning: beginning.take(),
                voice: voice(chunk),
                millis: CHUNKS * FRAMES_IN_A_CHUNK * 20,
                tier: if key % EMERGENCY_EVERY == 0 { Tier::Emergency } else { Tier::Normal },
                has_ended: chunk + 1 == chunks,
                ..Update::default()
            }));
        }
        writer.write(&mut batch, describe(first).0).and_then(|()| writer.index_all())?;
    }
    Ok(())
}
