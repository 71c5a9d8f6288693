//! One mix: its talkers' buffers, and an encoder for each version of it that someone listens to.

use super::jitter::{self, JitterBuffer, Sound};
use super::limiter::Limiter;
use super::{MixerCounters, ToMixer};
use crate::fanout::{Audience, Coding, CodingId, CodingSet, Codings};
use crate::floor::Seat;
use crate::table::{FloorMode, Format, Millis, Ssrc};
use crate::time::Time;
use arrayvec::ArrayVec;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_codec::{Encoder, FRAME, MAX_ENCODED};
use talkplane_wire::rtp;

const TICK: Millis = Millis(20);
/// How late a frame may be before it is skipped, since it would only add delay.
const TOO_LATE: Millis = Millis(100);
/// How long a talker may send nothing before it has stopped, and not merely paused.
const FORGET_AFTER: Millis = Millis(500);

/// Roughly how many microseconds a frame takes to decode, and to encode. Only the ratios matter.
fn cost_of(format: Format) -> (u64, u64) {
    match format {
        Format::AmrWb | Format::AmrWbAligned => (5, 18),
        Format::AmrNb | Format::AmrNbAligned => (15, 90),
        Format::Opus => (15, 150),
        Format::G722 => (8, 10),
        _ => (2, 2),
    }
}

struct Input {
    seat: Seat,
    ssrc: Ssrc,
    buffer: JitterBuffer,
    heard: Time,
    /// The coding in which it hears the other talkers, if it does.
    listens_in: Option<(CodingId, Coding)>,
    own: OwnMix,
}

/// How a talker gets the mix without its own voice.
enum OwnMix {
    /// It has not heard anyone yet.
    Unstarted,
    /// It hears only this talker, and gets that talker's frames as they came.
    Relayed(Seat),
    /// It has an encoder of its own, and keeps it, since each change of encoder disturbs its decoder.
    Encoded(Limiter, Encoder),
}

/// The payload that has a decoder conceal 20 ms, if a format's decoder has a state that follows its encoder's.
fn lost_frame(format: Format) -> Option<&'static [u8]> {
    match format {
        // The frame type SPEECH_LOST, with no mode request (RFC 4867 4.3.2).
        Format::AmrWb => Some(&[0xf7, 0x40]),
        Format::AmrWbAligned => Some(&[0xf0, 0x74]),
        // AMR-NB has only NO_DATA for that.
        Format::AmrNb => Some(&[0xf7, 0xc0]),
        Format::AmrNbAligned => Some(&[0xf0, 0x7c]),
        // G.722 has none, but silence brings its decoder to rest.
        Format::G722 => Some(&[0xfa; MAX_ENCODED]),
        // A frame of no bytes (RFC 6716 3.2.1).
        Format::Opus => Some(&[0x48]),
        _ => None,
    }
}

/// A payload in another coding, if that takes no codec.
fn repack(payload: &[u8], from: Format, to: Coding) -> Option<ArrayVec<u8, MAX_ENCODED>> {
    let mut buffer = [0; _];
    let payload = to.shares_codec_with(from).then(|| to.repack(payload, from, &mut buffer))?;
    payload.ok()?.try_into().ok()
}

/// Whether one encoder serves two codings: they differ at most in their packing, and in modes below the highest.
fn share_encoder(one: Coding, other: Coding) -> bool {
    let mode = |coding: Coding| coding.band().map(|band| coding.modes.highest(band));
    one.shares_codec_with(other.format) && mode(one) == mode(other)
}

pub(super) struct Session {
    inputs: Vec<Input>,
    codings: Codings,
    wanted: CodingSet,
    limiter: Limiter,
    encoders: Vec<(Coding, Encoder)>,
    due: Time,
    sounding: bool,
    /// The last sequence number. It counts frames, but starts from the clock so that it is ahead of
    /// any earlier session's.
    sequence: u16,
}

impl Session {
    pub(super) fn new(now: Time) -> Self {
        let (inputs, codings, wanted, encoders) = Default::default();
        let sequence = (now.0 / TICK.nanos()) as u16;
        Self {
            inputs,
            codings,
            wanted,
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
        let ToMixer { talker: seat, format, header, codings, wanted, own, .. } = packet;
        (self.codings, self.wanted) = (codings, wanted);
        let listens_in = own.and_then(|id| Some((id, codings.get(id)?)));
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
                listens_in,
                own: OwnMix::Unstarted,
            });
        }
        self.inputs.iter_mut().filter(|input| input.seat == seat).all(|input| {
            if listens_in.zip(input.listens_in).is_some_and(|(new, old)| new != old) {
                input.own = OwnMix::Unstarted;
            }
            (input.heard, input.listens_in) = (now, listens_in);
            input.buffer.push(&header, &packet.payload, now)
        })
    }

    /// The codings in which listeners want the mix.
    fn wanted(&self) -> impl Iterator<Item = (CodingId, Coding)> + Clone + use<> {
        let wanted = self.wanted;
        self.codings.iter().filter(move |(id, _)| wanted.contains(*id))
    }

    /// One of those codings for each encoder that they take.
    fn sources(&self) -> impl Iterator<Item = Coding> + use<> {
        let all = self.wanted().map(|(_, coding)| coding);
        let is_first = move |&(at, coding): &(usize, Coding)| {
            !all.clone().take(at).any(|earlier| share_encoder(earlier, coding))
        };
        self.wanted()
            .map(|(_, coding)| coding)
            .enumerate()
            .filter(is_first)
            .map(|(_, coding)| coding)
    }

    /// Roughly how many microseconds the next frame takes to make.
    pub(super) fn cost(&self) -> u64 {
        let decoding = self.inputs.iter().map(|input| cost_of(input.buffer.format).0);
        let own_mixes = self
            .inputs
            .iter()
            .filter(|input| input.listens_in.is_some() && !matches!(input.own, OwnMix::Relayed(_)));
        let mixes = self.sources().map(|coding| coding.format);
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
        send: impl FnMut((CodingId, Coding), rtp::Header, Audience, &[u8]),
    ) -> Option<Time> {
        if self.inputs.iter().any(|input| input.buffer.is_speaking()) {
            self.inputs.iter_mut().for_each(|input| input.buffer.skip_pause());
        }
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
        mut send: impl FnMut((CodingId, Coding), rtp::Header, Audience, &[u8]),
    ) {
        self.sequence = self.sequence.wrapping_add(1);
        let (frame, ssrc) = (
            (self.due.0 / TICK.nanos()) as u32,
            self.inputs.first().map_or(Ssrc(0), |input| input.ssrc),
        );
        let (marker, sequence) = (!self.sounding, self.sequence);
        let mut send = |coding: (CodingId, Coding), audience, payload: &[u8]| {
            let timestamp = frame.wrapping_mul(coding.1.format.frame_ticks());
            send(
                coding,
                rtp::Header { marker, payload_type: 0, sequence, timestamp, ssrc },
                audience,
                payload,
            );
        };
        let mut sum = [0; FRAME];
        for sound in sounds.iter().flatten() {
            sum.iter_mut().zip(&sound.samples).for_each(|(sum, &own)| *sum += i32::from(own));
        }

        let mix = self.limiter.apply(&sum);
        let listeners = Audience::AllBut(self.inputs.iter().map(|input| input.seat).collect());
        let wanted = self.wanted();
        self.encoders
            .retain(|(source, _)| wanted.clone().any(|(_, own)| share_encoder(*source, own)));
        for coding in self.sources() {
            if self.encoders.iter().all(|(source, _)| !share_encoder(*source, coding)) {
                self.encoders.push((coding, Encoder::with_modes(coding.format, coding.modes)));
            }
        }
        for (source, encoder) in &mut self.encoders {
            let payload = encoder.encode(&mix);
            for own @ (_, coding) in wanted.clone().filter(|(_, own)| share_encoder(*source, *own))
            {
                if let Some(payload) = repack(payload, source.format, coding) {
                    send(own, listeners.clone(), &payload);
                }
            }
        }
        self.send_own_mixes(sounds, &sum, send);
    }

    /// Sends each talker the other voices.
    fn send_own_mixes(
        &mut self,
        sounds: &[Option<Sound>],
        sum: &[i32; FRAME],
        mut send: impl FnMut((CodingId, Coding), Audience, &[u8]),
    ) {
        let voices: ArrayVec<_, { FloorMode::MAX_TALKERS }> = (self.inputs.iter().zip(sounds))
            .filter_map(|(input, sound)| Some((input.seat, input.buffer.format, sound.as_ref()?)))
            .collect();
        for (input, own_sound) in self.inputs.iter_mut().zip(sounds) {
            let Some(own @ (_, coding)) = input.listens_in else { continue };
            let (format, audience) = (coding.format, Audience::Only(input.seat));
            let others = voices.iter().filter(|&&(seat, ..)| seat != input.seat);
            // The background of a pause is not worth an encoder while somebody speaks.
            let has_speech = others.clone().any(|(.., sound)| !sound.is_pause);
            let mut others = others.filter(|(.., sound)| !has_speech || !sound.is_pause);
            let Some(&(seat, other_format, sound)) = others.next() else {
                continue;
            };
            let lost = lost_frame(format);
            let may_relay = match input.own {
                _ if others.next().is_some() => false,
                OwnMix::Unstarted => true,
                OwnMix::Relayed(from) => from == seat || lost.is_none(),
                OwnMix::Encoded(..) => lost.is_none(),
            };
            let is_relayed = matches!(input.own, OwnMix::Relayed(_));
            let payload = sound.payload.as_deref().filter(|_| may_relay);
            if let Some(payload) = payload.and_then(|own| repack(own, other_format, coding)) {
                input.own = OwnMix::Relayed(seat);
                send(own, audience, &payload);
                continue;
            }
            // The talker's decoder follows the other's encoder, and bridges a gap by itself.
            if let Some(lost) = lost.filter(|_| may_relay && is_relayed && sound.concealed) {
                if !sound.is_pause {
                    send(own, audience, lost);
                }
                continue;
            }
            if !matches!(input.own, OwnMix::Encoded(..)) {
                input.own =
                    OwnMix::Encoded(Limiter::new(), Encoder::with_modes(format, coding.modes));
            }
            if let OwnMix::Encoded(limiter, encoder) = &mut input.own {
                let mut others = *sum;
                if let Some(Sound { samples, .. }) = own_sound {
                    others.iter_mut().zip(samples).for_each(|(sum, &own)| *sum -= i32::from(own));
                }
                let payload = encoder.encode(&limiter.apply(&others));
                // A new encoder's first frame assumes silence before it, and after speech would decode far too loud.
                send(own, audience, lost.filter(|_| is_relayed).unwrap_or(payload));
            }
        }
    }
}
