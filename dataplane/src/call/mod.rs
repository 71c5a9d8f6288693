//! One call on its worker: its floor, its legs, and where their voice goes.

mod conversion;
mod flow;
mod full_duplex;
mod latch;
mod leg;
mod mbms;
mod protected;
mod recording;
mod reports;
mod roster;
mod rtcp;
mod seat_set;
mod signals;
mod splicer;
mod statistics;
mod succession;
mod tones;
mod traffic;
mod tunnel;
mod voice;

pub(crate) use flow::Flow;
pub(crate) use leg::{Admission, Channel, Sources};
pub(crate) use mbms::MbmsBearer;
pub(crate) use reports::Events;
pub(crate) use roster::Seats;
pub(crate) use tones::prepare_tones;

use crate::counters::{Count, Reason};
use crate::fanout::{CodingId, Delivery, Lane, Outbox};
use crate::floor::{Floor, Link, LongerQueue, Participant, Seat};
use crate::mix::Mixers;
use crate::net::Network;
use crate::port::Port;
use crate::prefetch::{prefetch, prefetch_part};
use crate::recording::{Label, Tape};
use crate::srtp_context::SrtpContext;
use crate::table::{BearerUse, CallId, CallSpec, Happening, Millis, Ssrc, Tier, Traffic};
use crate::time::Time;
use conversion::ModeControl;
use flow::Forwarded;
use latch::Evidence;
use reports::CallEvents;
use roster::Roster;
use rtcp::ReportTimer;
use signals::Signals;
use splicer::RtpSplicer;
use std::net::SocketAddr;
use talkplane_wire::app::floor::Kind;
use talkplane_wire::app::{Message, session};
use talkplane_wire::rtcp::{is_rtcp, packets};
use talkplane_wire::{floor_field, rtp};
use tones::Tones;

/// Finds a call in its worker's table, and notices when the slot has passed to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CallKey {
    pub(crate) slot: u32,
    pub(crate) epoch: u32,
}

/// What a worker's calls share.
pub(crate) struct Shared<P: Port> {
    pub(crate) net: Network<P>,
    pub(crate) outbox: Outbox,
    pub(crate) mixers: Mixers,
    pub(crate) events: Events,
    pub(crate) tape: Tape,
    /// How many packets a client may send in a second, by [`Channel`].
    pub(crate) rate_limits: [u8; 2],
    /// How often each leg is sent an RTCP report.
    pub(crate) report_interval: Option<Millis>,
    /// Whether phones hear a tone when they gain, lose or wait for the floor.
    pub(crate) plays_tones: bool,
    /// Whether the frames that are being read came during a pause of the worker.
    pub(crate) is_catching_up: bool,
}

impl<P: Port> Shared<P> {
    /// Starts a call's next delivery, which still needs its audience and its packet. `None` if the
    /// call has its share of them.
    #[inline(always)]
    fn push_delivery(
        &mut self,
        call: u32,
        tier: Tier,
        lane: Lane,
        step: u16,
    ) -> Option<&mut Delivery> {
        let slot = self.outbox.push_delivery(call, tier)?;
        (slot.queued, slot.cursor, slot.lane, slot.step) = (self.net.now, 0, lane, step);
        slot.dscp = self.net.interface.dscp.of(tier);
        Some(slot)
    }
}

/// One call on its worker. Fields are laid out as written, so that all that forwarding reads lies
/// together in the middle.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// The legs and their streams. They are apart from the floor, so that the floor can send
    /// through them.
    media: Media,
    /// The deadline that the worker's schedule holds for this call.
    pub(crate) scheduled: Time,
    floor: Floor,
}

#[repr(C)]
struct Media {
    id: CallId,
    ssrc: Ssrc,
    /// The mixer that was last sent the call's voice.
    mixer: u16,
    /// The priority that the recorder last heard of.
    noted_tier: Tier,
    /// What the call's talk bursts are recorded under, if they are.
    label: Option<Box<Label>>,
    unreported: CallEvents,
    /// What the bearer has carried since that was last reported.
    multicast_traffic: Traffic,
    report_timer: ReportTimer,
    tones: Tones,
    modes: ModeControl,
    splicers: [RtpSplicer; CodingId::COUNT],
    roster: Roster,
    key: CallKey,
    mbms: Option<Box<MbmsBearer>>,
    /// Until when the mixer stays in the path, so that it can play out what it holds.
    mix_until: Time,
    /// The voice packet that is being received, once it has been queued.
    forwarded: Option<Forwarded>,
    /// The last talker whose voice was accepted.
    speaker: Seat,
    /// Whether continuous streams come from the mixer.
    mixing: bool,
    /// Whether two legs hear each other with no floor control. The floor then never opens.
    full_duplex: bool,
    /// Whether the floor may have started a timer since [`Call::new_deadline`] was last asked.
    has_new_timers: bool,
    /// Whether its label asks for voice.
    records_voice: bool,
}

impl Call {
    /// Allocates all that a call needs. It runs on the control side.
    pub(crate) fn new(id: CallId, key: CallKey, spec: &CallSpec, mut seats: Seats) -> Self {
        let mut call = Self {
            floor: Floor::new(spec.floor, spec.mix.then_some(spec.ssrc))
                .counting_from(spec.last_sequence.unwrap_or(0)),
            media: Media {
                id,
                key,
                ssrc: spec.ssrc,
                mixer: 0,
                noted_tier: Tier::Normal,
                label: None,
                records_voice: false,
                unreported: CallEvents::empty(),
                report_timer: ReportTimer::STOPPED,
                roster: Roster::new(spec.mix),
                mbms: MbmsBearer::of(spec),
                multicast_traffic: Traffic::default(),
                forwarded: None,
                speaker: Seat(0),
                mixing: false,
                full_duplex: spec.full_duplex,
                has_new_timers: false,
                mix_until: Time(0),
                tones: Tones::NONE,
                modes: ModeControl::default(),
                splicers: Default::default(),
            },
            scheduled: Time::NEVER,
        };
        call.grow(&mut seats);
        call
    }

    pub(crate) fn id(&self) -> CallId {
        self.media.id
    }

    pub(crate) fn tier(&self) -> Tier {
        self.floor.tier()
    }

    pub(crate) fn key(&self) -> CallKey {
        self.media.key
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        let from = std::mem::offset_of!(Self, media.roster) + Roster::HOT_FROM;
        prefetch_part(self, from..std::mem::offset_of!(Self, floor) + Floor::HOT_BYTES);
    }

    #[inline]
    pub(crate) fn prefetch_leg(&self, seat: Seat) {
        self.floor.prefetch_talkers();
        self.media.roster.prefetch_leg(seat);
    }

    /// Prefetches what SRTP and continuous streams need for a leg's voice, once the leg has been.
    #[inline]
    pub(crate) fn prefetch_streams(&self, seat: Seat) {
        let Media { roster, splicers, .. } = &self.media;
        roster.prefetch_srtp(seat);
        if let Some(leg) = roster.leg(seat).filter(|leg| roster.has_other_than(leg.format)) {
            roster.prefetch_key_table();
            prefetch(&splicers[leg.format as usize], usize::MAX);
        }
    }

    /// Prefetches the key for a leg's voice, once its SRTP context has been.
    #[inline]
    pub(crate) fn prefetch_receiver(&self, seat: Seat) {
        self.media.roster.prefetch_receiver(seat);
    }

    #[inline(always)]
    pub(crate) fn prefetch_listeners(&self) {
        self.media.roster.prefetch_listeners();
    }

    /// Moves into larger tables, and leaves the old ones in `seats` to be freed elsewhere.
    pub(crate) fn grow(&mut self, seats: &mut Seats) {
        self.floor.grow(&mut seats.participants);
        self.media.roster.grow(seats);
    }

    /// Starts the call's reports, and opens its multicast bearer if it has one. `local_port` is any of the worker's, from
    /// which multicast is sent.
    pub(crate) fn open<P: Port>(&mut self, local_port: u16, shared: &mut Shared<P>) {
        if let Some(bearer) = &mut self.media.mbms {
            bearer.open(local_port, &mut shared.net);
        }
        if let Some(interval) = shared.report_interval {
            self.media.report_timer = ReportTimer::start(self.media.id.0, interval, shared.net.now);
        }
    }

    pub(crate) fn update<P: Port>(
        &mut self,
        tier: Tier,
        initialising: bool,
        shared: &mut Shared<P>,
    ) {
        let initialising = initialising || self.media.full_duplex;
        self.with_floor(shared, |floor, now, out| floor.update(tier, initialising, now, out));
    }

    /// Exchanges the call's bearer for another, or for none.
    pub(crate) fn replace_bearer<P: Port>(
        &mut self,
        bearer: &mut Option<Box<MbmsBearer>>,
        local_port: u16,
        shared: &mut Shared<P>,
    ) {
        self.media.mbms.iter_mut().for_each(|old| old.close(&mut shared.net));
        bearer.iter_mut().for_each(|new| new.open(local_port, &mut shared.net));
        std::mem::swap(&mut self.media.mbms, bearer);
    }

    pub(crate) fn use_bearer<P: Port>(&mut self, usage: BearerUse, shared: &mut Shared<P>) {
        self.floor.set_players(usage.has_players);
        self.media.mbms.iter_mut().for_each(|own| own.suspend(usage.is_suspended, &mut shared.net));
    }

    pub(crate) fn lengthen_queue(&mut self, queue: &mut LongerQueue) {
        self.floor.lengthen_queue(queue);
    }

    /// Seats a leg, or describes it anew. Returns the record that is no longer needed, and leaves its last SRTP context.
    pub(crate) fn join<P: Port>(
        &mut self,
        admission: &Admission,
        participant: Participant,
        srtp: &mut Option<Box<SrtpContext>>,
        shared: &mut Shared<P>,
    ) -> Option<Participant> {
        let (seat, net) = (admission.seat, &mut shared.net);
        let was_on_bearer = self.media.roster.leg(seat).map(|leg| leg.on_bearer);
        self.media.roster.admit(admission, srtp, self.media.ssrc, net);
        let has_joined_bearer = admission.on_bearer && was_on_bearer != Some(true);
        if has_joined_bearer && let Some(bearer) = &mut self.media.mbms {
            bearer.remind(net.now);
        }
        let implicit_request = admission.implicit_request && !self.media.full_duplex;
        let replaced = self.with_floor(shared, |floor, now, out| {
            let replaced = floor.join(seat, participant, implicit_request, now, out);
            let has_left_bearer = was_on_bearer == Some(true) && !admission.on_bearer;
            let may_have_missed_state = admission.moved || has_left_bearer;
            if replaced.is_some() && may_have_missed_state {
                floor.tell_state(seat, now, out);
            }
            replaced
        });
        // Without a floor, each leg's time in the call is one burst.
        if self.media.full_duplex
            && let Some(talker) = self.floor.describe(seat).filter(|_| replaced.is_none())
        {
            self.media.begin_burst(seat, talker, shared);
        }
        if let Some(key) = admission.key.filter(|_| !self.media.full_duplex) {
            self.press_key(seat, key, shared);
        }
        replaced
    }

    pub(crate) fn leave<P: Port>(
        &mut self,
        seat: Seat,
        shared: &mut Shared<P>,
    ) -> (Option<Participant>, Option<Box<SrtpContext>>) {
        let participant = self.with_floor(shared, |floor, now, out| floor.leave(seat, now, out));
        if self.media.full_duplex {
            self.media.end_burst(Some(seat), shared);
        }
        (participant, self.evict(seat, shared))
    }

    pub(crate) fn link<P: Port>(&mut self, link: &mut Link, shared: &mut Shared<P>) {
        self.with_floor(shared, |floor, now, out| floor.link(link, now, out));
    }

    pub(crate) fn unlink<P: Port>(&mut self, seat: Seat, link: &mut Link, shared: &mut Shared<P>) {
        self.with_floor(shared, |floor, now, out| floor.unlink(seat, link, now, out));
    }

    pub(crate) fn revoke<P: Port>(&mut self, seat: Seat, shared: &mut Shared<P>) {
        self.with_floor(shared, |floor, now, out| floor.silence(seat, now, out));
    }

    /// Gives back what the call holds of the worker's. Its legs have left already.
    pub(crate) fn close<P: Port>(&mut self, shared: &mut Shared<P>) {
        self.forget_unreported(&mut shared.events);
        self.media.end_burst(None, shared);
        if let Some(bearer) = &mut self.media.mbms {
            bearer.close(&mut shared.net);
        }
    }

    /// Takes a leg out of a call that is being closed, without telling the others.
    pub(crate) fn evict<P: Port>(
        &mut self,
        seat: Seat,
        shared: &mut Shared<P>,
    ) -> Option<Box<SrtpContext>> {
        self.media.tones.stop(seat);
        self.media.roster.remove(seat, &mut shared.net)
    }

    /// The local port and remote hosts by which a seat's packets are found.
    #[inline]
    pub(crate) fn sources(&self, seat: Seat) -> Option<Sources> {
        self.media.roster.sources(seat)
    }

    /// The call's deadline, if it may have come forward since this was last asked.
    #[inline]
    pub(crate) fn new_deadline(&mut self) -> Option<Time> {
        let may_have_moved =
            std::mem::take(&mut self.media.has_new_timers) || self.media.mbms.is_some();
        may_have_moved.then(|| self.deadline())
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Time {
        self.floor
            .deadline()
            .min(self.media.report_timer.due)
            .min(self.media.tones.due)
            .min(self.media.mbms.as_ref().map_or(Time::NEVER, |bearer| bearer.deadline()))
    }

    pub(crate) fn expire<P: Port>(&mut self, shared: &mut Shared<P>) {
        self.with_floor(shared, |floor, now, out| floor.expire(now, out));
        if let Some(bearer) = &mut self.media.mbms {
            bearer.expire(&mut shared.net);
        }
        self.play_tones(shared);
        self.media.send_reports(shared);
        self.media.report_traffic(shared);
    }

    /// Handles a datagram from one of a leg's hosts.
    #[inline]
    pub(crate) fn receive<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let outcome = self.dispatch(seat, channel, source, datagram, shared);
        let is_report = matches!(datagram, [_, 200..=203, ..]);
        if !is_report && !rtp::is_keep_alive(datagram) {
            self.media.note_outcome(seat, channel, outcome, shared);
        }
        outcome
    }

    #[inline(always)]
    fn dispatch<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if rtp::is_keep_alive(datagram) {
            self.latch(seat, channel, source, Evidence::KeepAlive, shared)?;
            shared.net.tx.counters.add(Count::Reports, 1);
            self.media.heard_from(seat, shared);
            Ok(())
        } else if self
            .media
            .roster
            .leg(seat)
            .is_some_and(|leg| leg.srtp.is_some() || leg.is_end_to_end())
        {
            self.receive_protected(seat, channel, source, datagram, shared)
        } else if channel == Channel::Floor || is_rtcp(datagram) {
            self.receive_rtcp(seat, channel, source, datagram, shared)
        } else {
            self.receive_voice(seat, source, datagram, shared)
        }
    }

    #[inline(always)]
    fn receive_voice<P: Port>(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        packet: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let (header, payload) = rtp::Header::parse(packet).map_err(|_| Reason::MalformedRtp)?;
        self.accept(seat, Channel::Audio, (source, header.ssrc), shared)?;
        self.receive_rtp(seat, header, payload, shared)
    }

    /// Checks a packet's source, and then its leg's rate. So packets from elsewhere cannot use up a
    /// leg's rate limit.
    #[inline(always)]
    fn accept<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        (source, ssrc): (SocketAddr, Ssrc),
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        self.latch(seat, channel, source, Evidence::Packet(ssrc), shared)?;
        self.media.charge(seat, channel, shared)
    }

    fn receive_rtcp<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        datagram: &[u8],
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        let mut outcome = Ok(());
        for packet in packets(datagram) {
            let packet = packet.ok().filter(|_| is_rtcp(datagram)).ok_or(Reason::MalformedRtcp)?;
            match Message::parse(packet).map_err(|_| Reason::MalformedRtcp)? {
                Some(message) if channel == Channel::Floor && message.floor_kind().is_some() => {
                    outcome = self.receive_message(seat, source, &message, shared).and(outcome);
                }
                Some(message)
                    if channel == Channel::Floor
                        && message.session_kind() == Some(session::Kind::Acknowledge) =>
                {
                    outcome =
                        self.receive_acknowledgement(seat, source, &message, shared).and(outcome);
                }
                Some(_) => outcome = Err(Reason::UnexpectedMessage),
                // Reports come from a port of their own, so they latch nothing.
                None => {
                    let report = packet.reports().map_err(|_| Reason::MalformedRtcp)?.last();
                    if let (Some(report), Some(leg)) = (report, self.media.roster.leg_mut(seat)) {
                        leg.statistics.note_report(&report);
                    }
                    self.media.note_report_source(seat, source, packet.reporter(), shared.net.now);
                    self.media.heard_from(seat, shared);
                    shared.net.tx.counters.add(Count::Reports, 1);
                }
            }
        }
        outcome
    }

    fn receive_message<P: Port>(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        message: &Message,
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        self.accept(seat, Channel::Floor, (source, message.ssrc), shared)?;
        if self.media.full_duplex {
            return Err(Reason::UnexpectedMessage);
        }
        shared.net.tx.counters.add(Count::FloorMessages, 1);
        if let (Some(Kind::FlowControl), Some(resume)) =
            (message.floor_kind(), floor_field!(message, MediaFlow))
        {
            self.media.roster.change(seat, |leg| leg.paused = !resume);
        }
        let understood =
            self.with_floor(shared, |floor, now, out| floor.receive(seat, message, now, out));
        if understood { Ok(()) } else { Err(Reason::UnexpectedMessage) }
    }

    #[cold]
    fn receive_acknowledgement<P: Port>(
        &mut self,
        seat: Seat,
        source: SocketAddr,
        message: &Message,
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        self.accept(seat, Channel::Floor, (source, message.ssrc), shared)?;
        let code = message.session_fields().find_map(|field| match field {
            session::Field::ReasonCode(code) => Some(code),
            _ => None,
        });
        let leg = self.media.roster.leg(seat).ok_or(Reason::UnknownSender)?;
        self.media.report(Some(seat), Happening::Acknowledged(leg.id, code.unwrap_or(0)), shared);
        Ok(())
    }

    /// Accepts a packet's source, and learns from it where a client behind NAT is.
    #[inline(always)]
    fn latch<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        evidence: Evidence,
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        if self.media.roster.latch(seat, channel, source, evidence, &mut shared.net)? {
            self.found(seat, channel, source, shared);
        }
        Ok(())
    }

    #[cold]
    fn found<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        source: SocketAddr,
        shared: &mut Shared<P>,
    ) {
        // Keep-alives from ever new ports must not flood the control plane.
        let is_heeded = self.media.charge(seat, Channel::Floor, shared).is_ok();
        let Some(id) = self.media.roster.leg(seat).map(|leg| leg.id).filter(|_| is_heeded) else {
            return;
        };
        if channel == Channel::Floor {
            self.media.report(Some(seat), Happening::FloorFound(id, source), shared);
            self.with_floor(shared, |floor, now, out| floor.tell_state(seat, now, out));
        } else {
            self.media.report(Some(seat), Happening::VoiceFound(id, source), shared);
        }
    }

    #[inline]
    fn with_floor<P: Port, R>(
        &mut self,
        shared: &mut Shared<P>,
        act: impl FnOnce(&mut Floor, Time, &mut Signals<P>) -> R,
    ) -> R {
        let now = shared.net.now;
        self.media.has_new_timers = true;
        let mut signals = Signals { media: &mut self.media, shared, has_announced: false };
        let result = act(&mut self.floor, now, &mut signals);
        if signals.has_announced {
            shared.outbox.set_tier(self.media.key.slot, self.floor.tier());
        }
        self.media.note_tier(self.floor.tier(), shared);
        result
    }
}

impl Media {
    /// Counts a packet against its leg's rate limit. A trunk speaks for many, so it has no limit.
    #[inline(always)]
    fn charge<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        shared: &mut Shared<P>,
    ) -> Result<(), Reason> {
        self.heard_from(seat, shared);
        // What piled up during a pause was not sent too fast, and must not cost the voice that follows.
        if shared.is_catching_up && channel == Channel::Audio {
            return Ok(());
        }
        let leg = self.roster.leg_mut(seat).ok_or(Reason::UnknownSender)?;
        let is_within = leg.statistics.spend(channel) <= shared.rate_limits[channel as usize];
        if is_within || leg.floor().is_some_and(|floor| floor.trunk) {
            Ok(())
        } else {
            Err(Reason::TooFast)
        }
    }

    /// Notes what has become of a leg's voice or floor message, and reports a run of drops.
    #[inline]
    fn note_outcome<P: Port>(
        &mut self,
        seat: Seat,
        channel: Channel,
        outcome: Result<(), Reason>,
        shared: &mut Shared<P>,
    ) {
        let Some(leg) = self.roster.leg_mut(seat) else { return };
        match outcome {
            // A phone sends voice all the time, and a pause is our fault.
            Ok(()) | Err(Reason::NoFloor | Reason::StaleArrival) => leg.statistics.end_drops(),
            Err(reason) if leg.statistics.note_drop(channel, reason) => {
                let news = Happening::Heard(leg.id, leg.statistics.quality(leg.format));
                self.remark(news, shared);
            }
            Err(_) => {}
        }
    }

    #[inline]
    fn heard_from<P: Port>(&mut self, seat: Seat, shared: &mut Shared<P>) {
        if let Some(leg) = self.roster.leg_mut(seat)
            && leg.statistics.is_report_due(shared.net.now)
        {
            let heard = Happening::Heard(leg.id, leg.statistics.quality(leg.format));
            let sends_voice =
                self.full_duplex || leg.talking || leg.floor().is_some_and(|floor| floor.trunk);
            self.remark(heard, shared);
            if sends_voice {
                self.report_traffic(shared);
            }
        }
    }
}
