//! Where a talker's voice goes: straight to listeners, and on to be converted for the others.

use super::flow::Forwarded;
use super::leg::{Channel, Control, Leg};
use super::splicer::Origin;
use super::{Call, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{self, Audience, CodingId, Delivery, Label, Lane, MAX_VOICE, Stream, Template};
use crate::floor::{Permission, Seat};
use crate::net::Network;
use crate::port::Port;
use crate::table::{Format, Millis, Ssrc};
use std::net::SocketAddr;
use talkplane_wire::rtp;

/// How long the mixer stays in the path after the last overlap: its buffer, and its concealment.
const MIXER_DRAIN: Millis = Millis(200);
/// The first byte of a plain RTP header: version 2, with no padding, extension or contributing
/// source.
pub(super) const PLAIN_HEADER: u8 = 0x80;
const KEY_REQUEST: char = '*';
const KEY_RELEASE: char = '#';

/// One packet in one coding.
#[derive(Clone, Copy)]
pub(super) struct Voice<'a> {
    pub(super) format: Format,
    pub(super) coding: CodingId,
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

        media.record(talker, (format, false), (PLAIN_HEADER, &header, payload), shared);

        let skipped = media.roster.leg(seat).map_or(0, |leg| leg.skipped);
        let sequence = header.sequence.wrapping_sub(skipped);
        let (header, audience) =
            (rtp::Header { ssrc: permission.ssrc, sequence, ..header }, &Audience::all_but(seat));
        self.route(
            talker,
            permission.burst,
            Voice {
                format,
                coding: CodingId::of(format),
                first: PLAIN_HEADER,
                header,
                payload,
                audience,
            },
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
        let (speaker, permission) = self.authorise(seat, talker, &header, payload, shared)?;
        self.media.record(speaker, (format, true), (first, &header, payload), shared);
        let voice = Voice {
            format,
            coding: CodingId::of(format),
            first,
            header,
            payload,
            audience: &Audience::all_but(seat),
        };
        if self.media.roster.has_tunnel() {
            self.queue_for_tunnels(
                voice,
                Label { talker: permission.ssrc, format, end_to_end: true },
                shared,
            );
        }
        self.queue_lanes(voice, Stream::EndToEnd, 0, shared);
        if self.media.mbms.is_some() {
            self.multicast_end_to_end(voice, shared);
        } else if self.media.roster.legs_on_bearer() > 0 {
            self.count_roots_multicast(
                speaker,
                rtp::HEADER + payload.len(),
                &mut shared.net.tx.counters,
            );
        }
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
        if self.media.roster.legs_on_bearer() > 0 && self.media.mbms.is_none() {
            self.count_roots_multicast(
                talker,
                rtp::HEADER + voice.payload.len(),
                &mut shared.net.tx.counters,
            );
        }
        if mixing || self.media.mbms.is_some() || self.media.roster.has_other_than(voice.format) {
            self.convert((talker, burst), origin, voice, shared);
        }
    }

    #[inline(never)]
    fn queue_for_tunnels<P: Port>(&self, voice: Voice, label: Label, shared: &mut Shared<P>) {
        self.queue_with(voice, Lane::TUNNEL, 0, shared, |delivery| delivery.label = label);
    }

    #[inline]
    pub(super) fn wants(&self, coding: CodingId, stream: Stream) -> bool {
        self.media.roster.occupied(coding, stream) != 0
            || stream == Stream::Continuous && self.is_multicast(coding)
    }

    #[inline]
    pub(super) fn is_multicast(&self, coding: CodingId) -> bool {
        self.media.mbms.as_ref().is_some_and(|bearer| bearer.carries(coding))
    }

    /// Queues a packet that is protected end to end for the bearer, if that has keys of its own.
    #[inline(never)]
    fn multicast_end_to_end<P: Port>(&mut self, voice: Voice, shared: &mut Shared<P>) {
        let Some(bearer) = self.media.mbms.as_mut().filter(|own| own.carries_end_to_end()) else {
            return;
        };
        bearer.note_talk(&mut shared.net);
        let lane = Lane::new(voice.coding, Stream::EndToEnd, bearer.spec.address.is_ipv6());
        (bearer.listener.lane, bearer.listener.payload_type) = (lane, voice.header.payload_type);
        self.queue(Voice { audience: &Audience::Bearer, ..voice }, lane, 0, shared);
    }

    /// Queues a packet for its coding's per-talker lanes, and given an origin, its continuous ones.
    #[inline(always)]
    pub(super) fn distribute<P: Port>(
        &mut self,
        voice: Voice,
        per_talker: bool,
        origin: Option<Origin>,
        shared: &mut Shared<P>,
    ) {
        if per_talker {
            self.queue_lanes(voice, Stream::PerTalker, 0, shared);
        }
        let Some(origin) = origin.filter(|_| self.wants(voice.coding, Stream::Continuous)) else {
            return;
        };
        let splicer = &mut self.media.splicers[voice.coding.index()];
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
            matches!(voice.audience, Audience::AllBut(_)) && self.is_multicast(voice.coding);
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
        for lane in Lane::each(self.media.roster.occupied(voice.coding, stream)) {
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

    /// Queues a packet of our own for one seat, under its next sequence number, unless it wants no copy.
    pub(super) fn queue_for_seat<P: Port>(&self, voice: Voice, seat: Seat, shared: &mut Shared<P>) {
        let lane = self.media.roster.listeners.get(seat.index()).map(|listener| listener.lane);
        if let Some(lane) = lane.filter(|&lane| lane != Lane::NONE) {
            self.queue(voice, lane, 1, shared);
        }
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
                if let Some((band, _)) = voice.format.amr().filter(|_| !lane.is_verbatim()) {
                    delivery
                        .packet
                        .set_mode_request(voice.format, self.media.roster.mode_request(band));
                }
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
        if job.audience == Audience::Bearer {
            return self.deliver_to_bearer(job, net, budget);
        }
        let roster = &mut self.media.roster;
        while let Some(span) = roster.next_unicast_span(job.cursor) {
            job.cursor = span.start;
            if !fanout::copy_voice(
                net,
                &mut roster.listeners[..span.end],
                Template::HOPS,
                job,
                budget,
            ) {
                return false;
            }
            job.cursor = span.end;
        }
        true
    }

    fn deliver_to_bearer<P: Port>(
        &mut self,
        job: &mut Delivery,
        net: &mut Network<P>,
        budget: &mut usize,
    ) -> bool {
        let Some(bearer) = &mut self.media.mbms else { return true };
        let before = net.tx.counters.count(Count::Copies);
        let listener = std::slice::from_mut(&mut bearer.listener);
        let is_done = fanout::copy_voice(net, listener, bearer.spec.hops, job, budget);
        if net.tx.counters.count(Count::Copies) > before {
            bearer.note_voice();
            self.count_multicast(1, (job.packet.len(), job.lane.is_ipv6()), &mut net.tx.counters);
        }
        is_done
    }
}
