//! A mixer's time for three-talker AMR-WB calls, beside the time that our codec alone and the
//! reference libraries take for the same frames.

use super::cpu_time::CpuTime;
use super::{drain, encode, voice};
use crate::site::{FORMAT, Site};
use anyhow::{Result, ensure};
use std::hint::black_box;
use std::time::{Duration, Instant};
use talkplane_amrwb_reference as reference;
use talkplane_codec::{Decoder, Encoder, FRAME};
use talkplane_dataplane::port::memory;
use talkplane_dataplane::table::Millis;
use talkplane_dataplane::{Parts, Time};

/// Enough calls that their state does not fit in a core's own caches, as on a busy mixer.
const CALLS: usize = 64;
/// The reference libraries get about as much time, and so fewer calls.
const REFERENCE_CALLS: usize = 4;
const TALKERS: usize = 3;
const LISTENERS: usize = 5;
/// The number of 23.85 kbit/s, the rate at which the mixer encodes.
const MODE: u8 = 8;

/// The calls that one core serves.
pub(super) struct Capacity {
    pub(super) mixer: f64,
    pub(super) codec: f64,
    /// By vo-amrwbenc and opencore-amrwb, if they are installed.
    pub(super) reference: Option<f64>,
}

/// The codec's work for one call: a decode for each talker, and an encode for each and for the rest.
struct Bare {
    decoders: [Decoder; TALKERS],
    encoders: [Encoder; TALKERS + 1],
}

impl Bare {
    fn new() -> Self {
        Self { decoders: [FORMAT; _].map(Decoder::new), encoders: [FORMAT; _].map(Encoder::new) }
    }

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

/// The same work as [`Bare`], by the reference libraries.
struct Reference {
    decoders: Vec<reference::Decoder>,
    encoders: Vec<reference::Encoder>,
}

impl Reference {
    fn new() -> Result<Self, reference::Missing> {
        let decoders = (0..TALKERS).map(|_| reference::Decoder::new());
        let encoders = (0..=TALKERS).map(|_| reference::Encoder::new(MODE, false));
        Ok(Self {
            decoders: decoders.collect::<Result<_, _>>()?,
            encoders: encoders.collect::<Result<_, _>>()?,
        })
    }

    fn step(&mut self, payloads: [&[u8]; TALKERS]) {
        // After its first octet, an octet-aligned payload of one frame is that frame as stored.
        let sounds: [_; TALKERS] =
            std::array::from_fn(|talker| self.decoders[talker].decode(&payloads[talker][1..]));
        for (encoder, frame) in self.encoders.iter_mut().zip(sounds.iter().cycle()) {
            black_box(encoder.encode(frame));
        }
    }
}

/// Measures the calls that one core serves. The three take turns, so noise hits all alike. Every
/// talker talks all the time and hears two others, so the mixer can leave nothing out.
pub(super) fn measure(length: Duration) -> Result<Capacity> {
    let site = Site::new(CALLS, TALKERS, LISTENERS, 1)?;
    let (link, ports) = memory::link(1, 2048);
    let Parts { mut controller, mut engines, mut mixers, .. } =
        Parts::new(&site.settings()?, ports);
    (0..CALLS).try_for_each(|call| site.open(call, true, &mut controller))?;
    let voices = [100.0, 150.0, 220.0].map(|pitch| encode(&voice(pitch)));
    let mut bare: Vec<_> = std::iter::repeat_with(Bare::new).take(CALLS).collect();
    let reference: Result<Vec<_>, _> = (0..REFERENCE_CALLS).map(|_| Reference::new()).collect();
    let mut reference =
        reference.inspect_err(|missing| eprintln!("No peer is measured: {missing}.")).ok();

    let (mut now, mut heard, mut frames, mut samples) = (Time(0), 0, 0_usize, Vec::new());
    let [mut mixing, mut coding, mut reference_coding] = [CpuTime::default(); 3];
    let mut forward = |now| {
        for _ in 0..2 {
            while engines[0].turn(now) {}
            drain(&link, &site, |_, _, _| heard += 1);
        }
    };
    forward(now);
    let start = Instant::now();
    while start.elapsed() < length || frames < 20 {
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
        mixing.count(|| while mixers[0].turn(now) {})?;
        // The first frame only fills the jitter buffers.
        if frames > 0 {
            coding.count(|| {
                bare.iter_mut().try_for_each(|call| call.step(payloads, &mut samples))
            })??;
            reference_coding
                .count(|| reference.iter_mut().flatten().for_each(|call| call.step(payloads)))?;
        }
        forward(now);
        controller.events().for_each(drop);
        (now, frames) = (now + Millis(20), frames + 1);
    }
    let mixed = (frames - 1) * CALLS;
    ensure!(
        heard == mixed * site.legs_per_call(),
        "{heard} packets came out of {mixed} mixed frames, so the rate means nothing"
    );
    Ok(Capacity {
        mixer: mixing.streams_per_core(mixed),
        codec: coding.streams_per_core(mixed),
        reference: reference
            .map(|calls| reference_coding.streams_per_core((frames - 1) * calls.len())),
    })
}
