//! The codecs' time for turning one talker's voice into another format.

use super::cpu_time::CpuTime;
use super::voice;
use anyhow::Result;
use std::hint::black_box;
use std::time::{Duration, Instant};
use talkplane_codec::{Corrupt, Decoder, Encoder, Format};

/// Measures the talkers that one core transcodes.
pub(super) fn measure(from: Format, to: Format, length: Duration) -> Result<f64> {
    let (mut talker, speech) = (Encoder::new(from), voice(150.0));
    let payloads: Vec<_> =
        speech.as_chunks().0.iter().map(|frame| talker.encode(frame).to_vec()).collect();
    let (mut decoder, mut encoder, mut samples) =
        (Decoder::new(from), Encoder::new(to), Vec::new());
    let mut transcode = |payload: &Vec<u8>| -> Result<(), Corrupt> {
        samples.clear();
        decoder.decode(payload, &mut samples)?;
        for frame in samples.as_chunks().0 {
            black_box(encoder.encode(frame));
        }
        Ok(())
    };
    let (start, mut time, mut frames) = (Instant::now(), CpuTime::default(), 0);
    while frames == 0 || start.elapsed() < length {
        time.count(|| payloads.iter().try_for_each(&mut transcode))??;
        frames += payloads.len();
    }
    Ok(time.streams_per_core(frames))
}
