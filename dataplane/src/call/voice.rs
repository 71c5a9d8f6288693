//! Where a talker's voice goes: straight to listeners, repacked, or through a mixer.

use super::flow::Forwarded;
use super::leg::{Channel, Control, Leg};
use super::splicer::Origin;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{self, Audience, Delivery, Label, Lane, MAX_VOICE, Stream, Template};
use crate::floor::{Permission, Seat};
use crate::mix::{FormatSet, FromMixer, Job, ToMixer};
use crate::net::Network;
use crate::port::Port;
use crate::table::{Format, Millis, Multicast, Ssrc};
use crate::time::STALE_AFTER;
use std::net::SocketAddr;
use talkplane_wire::{Writer, amr, rtp};

/// How long the mixer stays in the path after the last overlap: its buffer, and its concealment.
const MIXER_DRAIN: Millis = Millis(200);
/// The first byte of a plain RTP header: version 2, with no padding, extension or contributing
/// source.
pub(super) const PLAIN_HEADER: u8 = 0x80;
const KEY_REQUEST: char = '*';
const KEY_RELEASE: char = '#';

/// One packet in one format.
#[derive(Clone, Copy)]
pub(super) struct Voice<'a> {
    pub(super) format: Format,
    pub(super) first: u8,
    pub(super) header: rtp::Header,
    pub(super) payload: &'a [u8],
    pub(super) audience: &'a Audience,
}

/// A packet's first byte, its fixed header, and all that follows unread.
pub(super) type EndToEndPacket<'a> = (u8, rtp::Header, &'a [u8]);

#[inline(always)]
pub(super) fn split_end_to_end(packet: &[u8]) -> Result<EndToEndPacket<'_>, Reason> {
    let (&fixed, rest) =
        packet.split_first_chunk::<{ rtp::HEADER }>().ok_or(Reason::MalformedRtp)?;
    let mut plain = fixed;
    plain[0] &= 0xc0;
    let (header, _) = rtp::Header::parse(&plain).map_err(|_| Reason::MalformedRtp)?;
    Ok((fixed[0], header, rest))
}

/// Rewrites an AMR-WB payload in its other packing. `None` if it is corrupt.
#[inline]
pub(super) fn repack<'a>(
    payload: &[u8],
    from: amr::Packing,
    to: amr::Packing,
    buffer: &'a mut [u8; amr::MAX_PAYLOAD],
) -> Option<&'a [u8]> {
    let mut out = Writer::new(buffer);
    amr::emit(&amr::parse(payload, from).ok()?, to, &mut out);
    out.finish().map(|payload| &*payload)
}

impl Call {
    #[inline(always)]
    pub(super) fn receive_rtp<P: Port>(
        &mut self,
        seat: Seat,
        header: rtp::Header,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let leg = self.media.roster.leg_mut(seat).ok_or(Reason::UnknownSender)?;
        let format = leg.format;
        if payload.is_empty() {
            leg.skip(&header);
            shared.net.tx.counters.add(Count::Reports, 1);
            return Ok(());
        } else if matches!(leg.control, Control::Keypad { payload_type, .. } if payload_type == Some(header.payload_type))
        {
            leg.skip(&header);
            return self.receive_key(seat, header.timestamp, payload, shared);
        }
        if self.check_payload_type(seat, header.payload_type).is_err() {
            return self.receive_alternative(seat, header, payload, shared);
        }
        self.receive_speech(seat, format, header, payload, shared)
    }

    /// Handles a packet whose payload type is not one that the leg has used so far.
    #[cold]
    #[inline(never)]
    fn receive_alternative<P: Port>(
        &mut self,
        seat: Seat,
        header: rtp::Header,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let found = self.media.roster.alternative(seat, header.payload_type);
        if found.is_none_or(|own| own.format.is_none()) {
            self.media.roster.leg_mut(seat).into_iter().for_each(|leg| leg.skip(&header));
        }
        let alternative = found.ok_or(Reason::UnknownPayloadType)?;
        let Some(format) = alternative.format else {
            return self.receive_key(seat, header.timestamp, payload, shared);
        };
        self.media.roster.switch_codec(seat, format, alternative);
        self.receive_speech(seat, format, header, payload, shared)
    }

    #[inline(always)]
    pub(super) fn receive_speech<P: Port>(
        &mut self,
        seat: Seat,
        format: Format,
        header: rtp::Header,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if self.media.full_duplex {
            return self.relay(seat, PLAIN_HEADER, header, payload, shared);
        }
        let (talker, permission) = self.authorise(seat, header.ssrc, &header, payload, shared)?;
        let (media, now) = (&mut self.media, shared.net.now);
        if let Some(bearer) = &mut media.mbms {
            bearer.note_talk(&mut shared.net);
        }
        if self.floor.talkers().len() > 1 {
            media.mix_until = now + MIXER_DRAIN;
        }
        (media.speaker, media.mixing) = (talker, now < media.mix_until);

        let skipped = media.roster.leg(seat).map_or(0, |leg| leg.skipped);
        let sequence = header.sequence.wrapping_sub(skipped);
        let (header, audience) =
            (rtp::Header { ssrc: permission.ssrc, sequence, ..header }, &Audience::all_but(seat));
        self.route(
            talker,
            permission.burst,
            Voice { format, first: PLAIN_HEADER, header, payload, audience },
            shared,
        );
        self.media.forwarded = Some(Forwarded {
            seat,
            payload_type: header.payload_type,
            skipped,
            ssrc: permission.ssrc,
        });
        Ok(())
    }

    /// Handles voice that is protected end to end. Its whole header is authenticated, so no byte
    /// may change.
    #[inline]
    pub(super) fn receive_end_to_end<P: Port>(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        packet: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let packet @ (_, header, _) = split_end_to_end(packet)?;
        self.accept(seat, Channel::Audio, (source, header.ssrc), shared)?;
        self.check_payload_type(seat, header.payload_type)?;
        let format = self.media.roster.leg(seat).ok_or(Reason::UnknownSender)?.format;
        self.forward_end_to_end(seat, header.ssrc, format, packet, shared)
    }

    /// Queues a packet that is protected end to end. On a trunk, `talker` says whose it is.
    #[inline(always)]
    pub(super) fn forward_end_to_end<P: Port>(
        &mut self,
        seat: Seat,
        talker: Ssrc,
        format: Format,
        (first, header, payload): EndToEndPacket,
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if self.media.full_duplex {
            return self.relay(seat, first, header, payload, shared);
        }
        let (_, permission) = self.authorise(seat, talker, &header, payload, shared)?;
        let voice = Voice { format, first, header, payload, audience: &Audience::all_but(seat) };
        if self.media.roster.has_tunnel() {
            self.queue_for_tunnels(
                voice,
                Label { talker: permission.ssrc, format, end_to_end: true },
                shared,
            );
        }
        self.queue_lanes(voice, Stream::EndToEnd, 0, shared);
        self.media.forwarded = Some(Forwarded {
            seat,
            payload_type: header.payload_type,
            skipped: 0,
            ssrc: permission.ssrc,
        });
        Ok(())
    }

    #[inline(always)]
    fn check_payload_type(&self, seat: Seat, number: u8) -> Result<(), Reason> {
        let leg = self.media.roster.leg(seat).ok_or(Reason::UnknownSender)?;
        let is_known = number == leg.local_payload_type
            || number == self.media.roster.listeners[seat.index()].payload_type;
        is_known.then_some(()).ok_or(Reason::UnknownPayloadType)
    }

    /// Finds whose voice a packet is, and whether it may be heard.
    #[inline(always)]
    fn authorise<P: Port>(
        &mut self,
        seat: Seat,
        ssrc: Ssrc,
        header: &rtp::Header,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(Seat, Permission), Reason> {
        if payload.len() > MAX_VOICE {
            return Err(Reason::Oversize);
        }
        let permitted = if self.floor.trunks().all(|trunk| trunk != seat)
            && let Some(permission) = self.floor.further_voice(seat, shared.net.now)
        {
            Some((seat, permission))
        } else {
            self.with_floor(shared, |floor, now, out| {
                let talker = floor.speaker(seat, ssrc, now, out)?;
                Some((talker, floor.voice(talker, now, out)?))
            })
        };
        let (permitted, leg) =
            permitted.zip(self.media.roster.leg_mut(seat)).ok_or(Reason::NoFloor)?;
        leg.statistics.note_voice(header, leg.format, shared.net.now);
        if shared.is_catching_up {
            return Err(Reason::StaleArrival);
        }
        shared.net.tx.counters.add(Count::Voice, 1);
        Ok(permitted)
    }

    /// Handles a telephone event, with which a phone asks for the floor and gives it up.
    #[cold]
    fn receive_key<P: Port>(
        &mut self,
        seat: Seat,
        timestamp: u32,
        payload: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if self.media.full_duplex {
            return Ok(());
        }
        let key = rtp::telephone_key(payload);
        let Some(Leg { control: Control::Keypad { last_key, .. }, format, .. }) =
            self.media.roster.leg_mut(seat)
        else {
            return Err(Reason::UnknownPayloadType);
        };
        // Packets of a press that has been acted on may come again, even after the next press.
        if last_key.is_some_and(|last| last.wrapping_sub(timestamp) < format.clock_rate()) {
            return Ok(());
        }
        *last_key = Some(timestamp);
        key.into_iter().for_each(|key| self.press_key(seat, key, shared));
        Ok(())
    }

    /// Acts on a phone's key, however it was told of.
    pub(super) fn press_key<P: Port>(&mut self, seat: Seat, key: char, shared: &mut Shared<P>) {
        self.with_floor(shared, |floor, now, out| match key {
            KEY_REQUEST => floor.press(seat, now, out),
            KEY_RELEASE => floor.release(seat, now, out),
            _ => {}
        });
    }

    #[inline(always)]
    fn route<P: Port>(&mut self, talker: Seat, burst: u32, voice: Voice, shared: &mut Shared<P>) {
        let mixing = self.media.mixing;
        let origin = (!mixing).then_some(Origin::Burst(burst));
        // Other workers come first, so that they copy while this one does.
        if self.media.roster.has_tunnel() {
            let label =
                Label { talker: voice.header.ssrc, format: voice.format, end_to_end: false };
            self.queue_for_tunnels(voice, label, shared);
        }
        self.distribute(voice, true, origin, shared);
        if mixing || self.media.mbms.is_some() || self.media.roster.has_other_than(voice.format) {
            self.convert(talker, origin, voice, shared);
        }
    }

    #[inline(never)]
    fn queue_for_tunnels<P: Port>(&self, voice: Voice, label: Label, shared: &mut Shared<P>) {
        self.queue_with(voice, Lane::TUNNEL, 0, shared, |delivery| delivery.label = label);
    }

    /// Serves the listeners that need another format, or a mix.
    #[inline(never)]
    fn convert<P: Port>(
        &mut self,
        talker: Seat,
        origin: Option<Origin>,
        voice: Voice,
        shared: &mut Shared<P>,
    ) {
        let mixing = self.media.mixing;
        let mut foreign = FormatSet::default();
        for format in Format::ALL {
            let wanted = self.wants(format, Stream::PerTalker)
                || !mixing && self.wants(format, Stream::Continuous);
            if format == voice.format || !wanted {
                continue;
            }
            let (Some(from), Some(to)) = (voice.format.packing(), format.packing()) else {
                foreign.insert(format);
                continue;
            };
            match repack(voice.payload, from, to, &mut [0; _]) {
                Some(payload) => {
                    self.distribute(Voice { format, payload, ..voice }, true, origin, shared)
                }
                None => shared.net.tx.counters.drop(Reason::CorruptVoice, 1),
            }
        }
        if !foreign.is_empty() {
            self.send_to_mixer(Job::Transcode(talker), talker, foreign, false, voice, shared);
        }
        if mixing {
            self.feed_mix(talker, voice, shared);
        }
    }

    /// Sends a talker's voice to the mix. It asks for the whole mix only in formats that someone
    /// who is not talking listens in.
    fn feed_mix<P: Port>(&mut self, talker: Seat, voice: Voice, shared: &mut Shared<P>) {
        let roster = &self.media.roster;
        let lane_of = |seat: Seat| {
            roster.listeners.get(seat.index()).map_or(Lane::NONE, |listener| listener.lane)
        };
        let lanes = |format| Lane::each(Lane::bits(format, Stream::Continuous));
        let has_listener = |lane| {
            roster.population(lane) as usize
                > self.floor.talkers().filter(|&seat| lane_of(seat) == lane).count()
        };
        let mut formats = FormatSet::default();
        for format in Format::ALL {
            if self.is_multicast(format) || lanes(format).any(has_listener) {
                formats.insert(format);
            }
        }
        if Format::ALL.into_iter().any(|format| self.wants(format, Stream::Continuous)) {
            let hears_mix = lanes(voice.format).any(|lane| lane == lane_of(talker));
            self.send_to_mixer(Job::Mix, talker, formats, hears_mix, voice, shared);
        }
    }

    pub(super) fn send_to_mixer<P: Port>(
        &mut self,
        job: Job,
        talker: Seat,
        formats: FormatSet,
        hears_mix: bool,
        voice: Voice,
        shared: &mut Shared<P>,
    ) {
        let (call, Voice { format, header, .. }) = (self.media.key, voice);
        let payload = voice.payload.try_into().unwrap_or_default();
        let (id, tier, queued) = (self.media.id, self.floor.tier(), shared.net.now);
        let packet = ToMixer {
            call,
            id,
            tier,
            queued,
            job,
            talker,
            formats,
            hears_mix,
            format,
            header,
            payload,
        };
        let mixer = shared.mixers.choose(call, tier);
        self.media.mixer = mixer as u16;
        match shared.mixers.links.get_mut(mixer).map(|link| link.send(tier, packet)) {
            Some(true) => shared.net.tx.counters.add(Count::ToMixer, 1),
            _ => shared.net.tx.counters.drop(Reason::MixerFull, 1),
        }
    }

    /// Passes on what a mixer made, unless the call has moved on while it did.
    pub(crate) fn receive_mixed<P: Port>(
        &mut self,
        mixer: usize,
        packet: &FromMixer,
        shared: &mut Shared<P>,
    ) {
        if shared.net.now > packet.queued + STALE_AFTER {
            return shared.net.tx.counters.drop(Reason::StaleArrival, 1);
        } else if mixer != usize::from(self.media.mixer) {
            return shared.net.tx.counters.drop(Reason::LateVoice, 1);
        }
        let FromMixer { job, format, header, audience, payload, .. } = packet;
        let voice =
            Voice { format: *format, first: PLAIN_HEADER, header: *header, payload, audience };
        let (mixing, speaker) = (self.media.mixing, self.media.speaker);
        match *job {
            Job::Transcode(talker) if self.media.full_duplex => {
                self.send_to_peer(talker, Origin::Mixer, voice, shared);
            }
            Job::Mix if mixing => {
                let header = rtp::Header { ssrc: self.media.ssrc, ..voice.header };
                self.distribute(Voice { header, ..voice }, false, Some(Origin::Mixer), shared);
            }
            Job::Transcode(talker)
                if talker == speaker || self.floor.talkers().any(|seat| seat == talker) =>
            {
                self.distribute(
                    voice,
                    true,
                    (!mixing && talker == speaker).then_some(Origin::Mixer),
                    shared,
                );
            }
            _ => shared.net.tx.counters.drop(Reason::LateVoice, 1),
        }
    }

    #[inline]
    fn wants(&self, format: Format, stream: Stream) -> bool {
        self.media.roster.occupied(format, stream) != 0
            || stream == Stream::Continuous && self.is_multicast(format)
    }

    #[inline]
    fn is_multicast(&self, format: Format) -> bool {
        format == Multicast::FORMAT && self.media.mbms.is_some()
    }

    /// Queues a packet for its format's per-talker lanes, and given an origin, its continuous ones.
    #[inline(always)]
    fn distribute<P: Port>(
        &mut self,
        voice: Voice,
        per_talker: bool,
        origin: Option<Origin>,
        shared: &mut Shared<P>,
    ) {
        if per_talker {
            self.queue_lanes(voice, Stream::PerTalker, 0, shared);
        }
        let Some(origin) = origin.filter(|_| self.wants(voice.format, Stream::Continuous)) else {
            return;
        };
        let splicer = &mut self.media.splicers[voice.format as usize];
        let Some(splice) = splicer.splice(origin, &voice.header, voice.format, shared.net.now)
        else {
            return shared.net.tx.counters.drop(Reason::LateVoice, 1);
        };
        let header = rtp::Header {
            marker: splice.marker,
            timestamp: splice.timestamp,
            ssrc: self.media.ssrc,
            ..voice.header
        };
        self.queue_lanes(Voice { header, ..voice }, Stream::Continuous, splice.step, shared);

        let for_all =
            matches!(voice.audience, Audience::AllBut(_)) && self.is_multicast(voice.format);
        if let Some(bearer) = self.media.mbms.as_ref().filter(|_| for_all) {
            // MCPTT clients listen too, so the SSRC is the one that Floor Taken gave them.
            let ssrc = if self.media.roster.mixes() { header.ssrc } else { voice.header.ssrc };
            let voice = Voice {
                header: rtp::Header { ssrc, ..header },
                audience: &Audience::Bearer,
                ..voice
            };
            self.queue(voice, bearer.listener.lane, splice.step, shared);
        }
    }

    #[inline(always)]
    pub(super) fn queue_lanes<P: Port>(
        &self,
        voice: Voice,
        stream: Stream,
        step: u16,
        shared: &mut Shared<P>,
    ) {
        for lane in Lane::each(self.media.roster.occupied(voice.format, stream)) {
            self.queue(voice, lane, step, shared);
        }
    }

    #[inline(always)]
    pub(super) fn queue<P: Port>(
        &self,
        voice: Voice,
        lane: Lane,
        step: u16,
        shared: &mut Shared<P>,
    ) {
        self.queue_with(voice, lane, step, shared, |_| ());
    }

    #[inline(always)]
    fn queue_with<P: Port>(
        &self,
        voice: Voice,
        lane: Lane,
        step: u16,
        shared: &mut Shared<P>,
        finish: impl FnOnce(&mut Delivery),
    ) {
        match shared.push_delivery(self.media.key.slot, self.floor.tier(), lane, step) {
            Some(delivery) => {
                delivery.audience.clone_from(voice.audience);
                delivery.packet.set(voice.first, &voice.header, voice.payload);
                finish(delivery);
            }
            None => shared
                .net
                .tx
                .counters
                .drop(Reason::Overload, self.copies_for(lane, voice.audience, 0)),
        }
    }

    /// How many copies a packet for this lane and audience comes to, from the seat `from` on.
    #[cold]
    pub(crate) fn copies_for(&self, lane: Lane, audience: &Audience, from: usize) -> usize {
        let roster = &self.media.roster;
        let is_owed = |seat: &&Seat| {
            let listener = roster.listeners.get(seat.index());
            seat.index() >= from && listener.is_some_and(|listener| listener.lane == lane)
        };
        match audience {
            Audience::Bearer => usize::from(from == 0),
            Audience::Only(seat) => usize::from(is_owed(&seat)),
            Audience::AllBut(talkers) => {
                let served = roster.listeners.iter().take(from).filter(|own| own.lane == lane);
                let spared = served.count() + talkers.iter().filter(is_owed).count();
                (roster.population(lane) as usize).saturating_sub(spared)
            }
        }
    }

    /// Copies the next slice of a delivery. True when there is none left to copy.
    #[inline(never)]
    pub(crate) fn deliver<P: Port>(
        &mut self,
        job: &mut Delivery,
        net: &mut Network<P>,
        budget: &mut usize,
    ) -> bool {
        if job.lane.is_encrypted() {
            return self.deliver_encrypted(job, net, budget);
        }
        let (listeners, hops) = match (&job.audience, &mut self.media.mbms) {
            (Audience::Bearer, Some(bearer)) => {
                (std::slice::from_mut(&mut bearer.listener), bearer.spec.hops)
            }
            _ => (&mut self.media.roster.listeners[..], Template::HOPS),
        };
        fanout::copy_voice(net, listeners, hops, job, budget)
    }
}
