//! A mixer's time for three-talker AMR-WB calls, beside the codec's time for the same frames.

use super::{drain, encode};
use crate::site::{FORMAT, Site};
use anyhow::{Result, ensure};
use std::hint::black_box;
use std::time::{Duration, Instant};
use talkplane_codec::signal::tone;
use talkplane_codec::{Decoder, Encoder, FRAME};
use talkplane_dataplane::port::memory;
use talkplane_dataplane::table::Millis;
use talkplane_dataplane::{Parts, Time};

const CALLS: usize = 8;
const TALKERS: usize = 3;
const LISTENERS: usize = 5;
const FRAMES_PER_SECOND: f64 = 50.0;

/// The codec's work for one call: a decode for each talker, and an encode for each and for the rest.
struct Bare {
    decoders: [Decoder; TALKERS],
    encoders: [Encoder; TALKERS + 1],
}

impl Bare {
    fn step(&mut self, payloads: [&[u8]; TALKERS], samples: &mut Vec<i16>) -> Result<()> {
        samples.clear();
        self.decoders
            .iter_mut()
            .zip(payloads)
            .try_for_each(|(decoder, payload)| decoder.decode(payload, samples))?;
        for (encoder, frame) in
            self.encoders.iter_mut().zip(samples.as_chunks::<FRAME>().0.iter().cycle())
        {
            black_box(encoder.encode(frame));
        }
        Ok(())
    }
}

/// Measures the calls that one core serves, by the mixer and by the codec alone. The two take
/// turns, so noise hits both alike.
pub(super) fn measure(length: Duration) -> Result<(f64, f64)> {
    let site = Site::new(CALLS, TALKERS, LISTENERS, 1)?;
    let (link, ports) = memory::link(1, 2048);
    let Parts { mut controller, mut engines, mut mixers, .. } =
        Parts::new(&site.settings()?, ports);
    (0..CALLS).try_for_each(|call| site.open(call, true, &mut controller))?;
    let voices = [300, 700, 1100].map(|hertz| encode(&tone(hertz, 50)));
    let bare = || Bare {
        decoders: [FORMAT; _].map(Decoder::new),
        encoders: [FORMAT; _].map(Encoder::new),
    };
    let mut bare: Vec<_> = std::iter::repeat_with(bare).take(CALLS).collect();

    let (mut now, mut heard, mut frames, mut samples) = (Time(0), 0, 0_usize, Vec::new());
    let (mut mixing, mut coding) = (Duration::ZERO, Duration::ZERO);
    let mut forward = |now| {
        for _ in 0..2 {
            while engines[0].turn(now) {}
            drain(&link, &site, |_, _, _| heard += 1);
        }
    };
    forward(now);
    while mixing + coding < length || frames < 50 {
        let payloads = voices.each_ref().map(|voice| &voice[frames % voice.len()][..]);
        for (call, (talker, payload)) in (0..CALLS)
            .flat_map(|call| payloads.iter().enumerate().map(move |talker| (call, talker)))
        {
            link.send(&site.voice_frame(
                call * site.legs_per_call() + talker,
                frames as u16,
                payload,
                memory::MAC,
            ));
        }
        forward(now);
        let start = Instant::now();
        while mixers[0].turn(now) {}
        let middle = Instant::now();
        // The first frame only fills the jitter buffers.
        if frames > 0 {
            bare.iter_mut().try_for_each(|call| call.step(payloads, &mut samples))?;
        }
        (mixing, coding) = (mixing + (middle - start), coding + middle.elapsed());
        forward(now);
        controller.events().for_each(drop);
        (now, frames) = (now + Millis(20), frames + 1);
    }
    let mixed = (frames - 1) * CALLS;
    ensure!(
        heard == mixed * site.legs_per_call(),
        "{heard} packets came out of {mixed} mixed frames, so the rate means nothing"
    );
    let per_core = |time: Duration| mixed as f64 / FRAMES_PER_SECOND / time.as_secs_f64();
    Ok((per_core(mixing), per_core(coding)))
}
