//! Mouth to ear through a mixed call, less the same through a forwarded one, on real threads.

use super::{drain, encode};
use crate::site::{FORMAT, Site};
use anyhow::{Context, Result};
use std::time::{Duration, Instant};
use talkplane_codec::signal::tone;
use talkplane_codec::{Decoder, FRAME, SAMPLE_RATE};
use talkplane_dataplane::DataPlane;
use talkplane_dataplane::port::memory;

const FRAME_TIME: Duration = Duration::from_millis(20);
/// How many frames of silence begin a trial. A trial is silence, a tone from the second talker, and
/// time for the mix to end.
const QUIET_FRAMES: usize = 6;
const TRIAL_FRAMES: usize = 14;
const TRIAL: Duration = Duration::from_millis(400);
const ONSET_LEVEL: u16 = 2000;

/// The added delay of each trial, in milliseconds.
///
/// The mixer's ticks follow the first talker, so the second starts at another phase each time.
pub(super) fn measure(length: Duration) -> Result<Vec<f64>> {
    let trials = length.div_duration_f64(TRIAL).ceil() as usize;
    let site = Site::new(2 * trials, 2, 1, 1)?;
    let (link, ports) = memory::link(1, 2048);
    let (plane, mut controller) = DataPlane::start(&site.settings()?, ports, None)?;
    plane.step_aside()?;
    let speech = [vec![0; QUIET_FRAMES * FRAME], tone(700, TRIAL_FRAMES - QUIET_FRAMES)].concat();
    let voices = [encode(&vec![0; speech.len()]), encode(&speech)];

    let trial = |trial: usize| {
        let calls = [2 * trial, 2 * trial + 1];
        calls
            .into_iter()
            .zip([false, true])
            .try_for_each(|(call, mix)| site.open(call, mix, &mut controller))?;
        let (start, phase) =
            (Instant::now() + FRAME_TIME, FRAME_TIME + FRAME_TIME * trial as u32 / trials as u32);
        let (mut sent, mut ears) = ([0; 2], [(); 2].map(|()| (Decoder::new(FORMAT), None)));
        while ears.iter().any(|(_, onset)| onset.is_none()) && start.elapsed() < 10 * TRIAL
            || start.elapsed() < TRIAL
        {
            for (talker, sent) in sent.iter_mut().enumerate() {
                if *sent < TRIAL_FRAMES
                    && Instant::now() >= start + phase * talker as u32 + FRAME_TIME * *sent as u32
                {
                    for leg in calls.map(|call| call * site.legs_per_call() + talker) {
                        link.send(&site.voice_frame(
                            leg,
                            *sent as u16,
                            &voices[talker][*sent],
                            memory::MAC,
                        ));
                    }
                    *sent += 1;
                }
            }
            drain(&link, &site, |leg, header, payload| {
                let (call, seat) = (leg / site.legs_per_call(), leg % site.legs_per_call());
                // Unmixed, the listener gets the silent talker's stream too.
                let is_speech =
                    call == calls[1] || call == calls[0] && header.ssrc.0 as usize + 1 == leg;
                let ((decoder, onset), mut samples) = (&mut ears[call % 2], Vec::new());
                if seat == 2
                    && is_speech
                    && onset.is_none()
                    && decoder.decode(payload, &mut samples).is_ok()
                {
                    let at = samples.iter().position(|sample| sample.unsigned_abs() > ONSET_LEVEL);
                    *onset = at.map(|at| {
                        start.elapsed().as_secs_f64() + at as f64 / f64::from(SAMPLE_RATE)
                    });
                }
            });
            std::thread::sleep(Duration::from_micros(100));
        }
        let (forwarded, mixed) =
            ears[0].1.zip(ears[1].1).context("a listener did not hear the tone")?;
        Ok(1000.0 * (mixed - forwarded))
    };
    (0..trials).map(trial).collect()
}
