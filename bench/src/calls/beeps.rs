//! Timing sound from mouth to ear, by beeps into a sound card's microphone.

use anyhow::Result;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_client::SAMPLE_RATE;
use talkplane_codec::FRAME;
use talkplane_codec::signal::tone;

/// How much the microphone is given at a time, and of how many such chunks a beep takes the first few.
pub(super) const CHUNK: Duration = Duration::from_millis(10);
pub(super) const CHUNKS_PER_BEEP: u32 = 71;
const LOUD_CHUNKS: u32 = 10;
/// The sample that counts as the start of a beep: an eighth of its level.
const ONSET: u16 = 1000;
/// How many quiet samples come before a beep that is heard from its start.
const QUIET: usize = 10 * FRAME;

/// Beeps into the microphone until `is_over`. Returns when each beep began: a chunk's first sample is a chunk old
/// by the time it is written.
pub(super) fn beep(mut microphone: File, is_over: &AtomicBool) -> Result<Vec<Instant>> {
    let loud =
        Vec::from_iter(tone(1000, 1)[..FRAME / 2].iter().flat_map(|sample| sample.to_le_bytes()));
    let (start, mut onsets) = (Instant::now(), Vec::new());
    for chunk in (0..).take_while(|_| !is_over.load(Relaxed)) {
        std::thread::sleep((start + CHUNK * (chunk + 1)).saturating_duration_since(Instant::now()));
        onsets.extend((chunk % CHUNKS_PER_BEEP == 0).then(|| start + CHUNK * chunk));
        let samples = if chunk % CHUNKS_PER_BEEP < LOUD_CHUNKS { &loud[..] } else { &[0; FRAME] };
        match microphone.write(samples) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
    }
    Ok(onsets)
}

/// The delay of each beep whose start was heard, in milliseconds. Each piece of sound comes with the time of its first sample.
pub(super) fn delays(
    spoken: &[Instant],
    sound: impl Iterator<Item = (Instant, Vec<i16>)>,
) -> Vec<f64> {
    let (mut quiet, mut delays) = (0, Vec::new());
    for (begun, samples) in sound {
        let Some(at) = samples.iter().position(|sample| sample.unsigned_abs() > ONSET) else {
            quiet += samples.len();
            continue;
        };
        let heard = begun + Duration::from_secs(at as u64) / SAMPLE_RATE;
        let onset = spoken
            .iter()
            .rfind(|&&onset| onset < heard)
            .filter(|_| std::mem::take(&mut quiet) >= QUIET);
        delays.extend(onset.map(|&onset| 1000.0 * (heard - onset).as_secs_f64()));
    }
    delays
}
