//! One mix: its talkers' buffers, and an encoder for each version of it that someone listens to.

use super::jitter::{self, JitterBuffer, Sound};
use super::limiter::Limiter;
use super::{FormatSet, MixerCounters, ToMixer};
use crate::fanout::Audience;
use crate::floor::Seat;
use crate::table::{FloorMode, Format, Millis, Ssrc};
use crate::time::Time;
use arrayvec::ArrayVec;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_codec::{Encoder, FRAME};
use talkplane_wire::{Writer, amr, rtp};

const TICK: Millis = Millis(20);
/// How late a frame may be before it is skipped, since it would only add delay.
const TOO_LATE: Millis = Millis(100);
/// How long a talker may send nothing before it has stopped, and not merely paused.
const FORGET_AFTER: Millis = Millis(500);

/// Roughly how many microseconds a frame takes to decode, and to encode. Only the ratios matter.
fn cost_of(format: Format) -> (u64, u64) {
    match format {
        Format::AmrWb | Format::AmrWbAligned => (40, 190),
        Format::Opus => (30, 130),
        _ => (5, 5),
    }
}

struct Input {
    seat: Seat,
    ssrc: Ssrc,
    buffer: JitterBuffer,
    heard: Time,
    hears_mix: bool,
    /// The mix without this talker.
    own: Option<(Limiter, Encoder)>,
}

pub(super) struct Session {
    inputs: Vec<Input>,
    formats: FormatSet,
    limiter: Limiter,
    encoders: [Option<Encoder>; Format::ALL.len()],
    due: Time,
    sounding: bool,
    /// The last sequence number. It counts frames, but starts from the clock so that it is ahead of
    /// any earlier session's.
    sequence: u16,
}

impl Session {
    pub(super) fn new(now: Time) -> Self {
        let (inputs, formats, encoders) = Default::default();
        let sequence = (now.0 / TICK.nanos()) as u16;
        Self {
            inputs,
            formats,
            limiter: Limiter::new(),
            encoders,
            due: now + jitter::DELAY,
            sounding: false,
            sequence,
        }
    }

    pub(super) fn due(&self) -> Time {
        self.due
    }

    /// Takes in a talker's packet. False if something had to be dropped to make room.
    pub(super) fn accept(&mut self, packet: ToMixer, now: Time) -> bool {
        let ToMixer { talker: seat, format, header, hears_mix, .. } = packet;
        self.formats = packet.formats;
        // The seat may have passed to another leg, or its leg may have changed codec.
        self.inputs.retain(|input| {
            input.seat != seat || (input.ssrc, input.buffer.format) == (header.ssrc, format)
        });
        if self.inputs.iter().all(|input| input.seat != seat) {
            if self.inputs.len() == FloorMode::MAX_TALKERS {
                self.inputs.sort_by_key(|input| input.heard);
                self.inputs.remove(0);
            }
            let buffer = JitterBuffer::new(format);
            self.inputs.push(Input {
                seat,
                ssrc: header.ssrc,
                buffer,
                heard: now,
                hears_mix,
                own: None,
            });
        }
        self.inputs.iter_mut().filter(|input| input.seat == seat).all(|input| {
            (input.heard, input.hears_mix) = (now, hears_mix);
            input.buffer.push(&header, &packet.payload, now)
        })
    }

    /// Roughly how many microseconds the next frame takes to make.
    pub(super) fn cost(&self) -> u64 {
        let decoding = self.inputs.iter().map(|input| cost_of(input.buffer.format).0);
        let own_mixes = self.inputs.iter().filter(|input| input.hears_mix);
        let shares_encoder =
            |format| format == Format::AmrWbAligned && self.formats.contains(Format::AmrWb);
        let mixes = Format::ALL
            .into_iter()
            .filter(|&own| self.formats.contains(own) && !shares_encoder(own));
        let encoded = mixes.chain(own_mixes.map(|input| input.buffer.format));
        decoding.chain(encoded.map(|format| cost_of(format).1)).sum()
    }

    /// Skips the frames that are too late to make, and returns how many those were.
    pub(super) fn skip_missed(&mut self, now: Time) -> u64 {
        if now <= self.due + TOO_LATE {
            return 0;
        }
        let missed = now.since(self.due) / TICK.nanos();
        for input in &mut self.inputs {
            (0..missed).take_while(|_| input.buffer.skip()).count();
        }
        self.due.0 += missed * TICK.nanos();
        missed
    }

    /// Makes the frame that is due. Returns when the next one is, or `None` if the session is over.
    pub(super) fn tick(
        &mut self,
        now: Time,
        counters: &MixerCounters,
        send: impl FnMut(Format, rtp::Header, Audience, &[u8]),
    ) -> Option<Time> {
        let sounds: ArrayVec<_, { FloorMode::MAX_TALKERS }> =
            self.inputs.iter_mut().map(|input| input.buffer.pull(now)).collect();
        let sounding = sounds.iter().any(Option::is_some);
        if sounding {
            counters.frames.fetch_add(1, Relaxed);
            counters.concealed.fetch_add(
                sounds.iter().flatten().filter(|sound| sound.concealed).count() as u64,
                Relaxed,
            );
            self.encode(&sounds, send);
        }
        self.sounding = sounding;
        let mut sounds = sounds.iter();
        self.inputs.retain(|input| {
            sounds.next().is_some_and(Option::is_some) || now < input.heard + FORGET_AFTER
        });
        self.due = self.due + TICK;
        (!self.inputs.is_empty()).then_some(self.due)
    }

    fn encode(
        &mut self,
        sounds: &[Option<Sound>],
        mut send: impl FnMut(Format, rtp::Header, Audience, &[u8]),
    ) {
        self.sequence = self.sequence.wrapping_add(1);
        let (frame, ssrc) = (
            (self.due.0 / TICK.nanos()) as u32,
            self.inputs.first().map_or(Ssrc(0), |input| input.ssrc),
        );
        let (marker, sequence) = (!self.sounding, self.sequence);
        let mut send = |format: Format, audience, payload: &[u8]| {
            let timestamp = frame.wrapping_mul(format.frame_ticks());
            send(
                format,
                rtp::Header { marker, payload_type: 0, sequence, timestamp, ssrc },
                audience,
                payload,
            );
        };
        let sum: [i32; FRAME] = std::array::from_fn(|at| {
            sounds.iter().flatten().map(|sound| i32::from(sound.samples[at])).sum()
        });

        let mix = self.limiter.apply(&sum);
        let listeners = Audience::AllBut(self.inputs.iter().map(|input| input.seat).collect());
        for format in Format::ALL.into_iter().filter(|&format| self.formats.contains(format)) {
            // Both AMR-WB packings come from one encoder.
            let source = if format == Format::AmrWbAligned { Format::AmrWb } else { format };
            if source != format && self.formats.contains(source) {
                continue;
            }
            let payload = self.encoders[source as usize]
                .get_or_insert_with(|| Encoder::new(source))
                .encode(&mix);
            if self.formats.contains(source) {
                send(source, listeners.clone(), payload);
            }
            if source == Format::AmrWb && self.formats.contains(Format::AmrWbAligned) {
                let mut buffer = [0; talkplane_codec::MAX_ENCODED];
                let mut out = Writer::new(&mut buffer);
                amr::emit(
                    &amr::parse(payload, amr::Packing::BandwidthEfficient).unwrap_or_default(),
                    amr::Packing::OctetAligned,
                    &mut out,
                );
                send(Format::AmrWbAligned, listeners.clone(), out.finish().unwrap_or_default());
            }
        }

        let voices = sounds.iter().flatten().count();
        for (input, sound) in self.inputs.iter_mut().zip(sounds) {
            if input.hears_mix && voices > usize::from(sound.is_some()) {
                let others = std::array::from_fn(|at| {
                    sum[at] - sound.as_ref().map_or(0, |sound| sound.samples[at].into())
                });
                let format = input.buffer.format;
                let (limiter, encoder) =
                    input.own.get_or_insert_with(|| (Limiter::new(), Encoder::new(format)));
                send(format, Audience::Only(input.seat), encoder.encode(&limiter.apply(&others)));
            }
        }
    }
}
