//! Carries the floor's output to legs, the bearer and the control plane.

use super::leg::Leg;
use super::protected;
use super::roster::Roster;
use super::tones::Tone;
use super::{Call, Media, Shared};
use crate::counters::{Count, Reason};
use crate::fanout::{
    Announcement, Destination, Payload, Plaintext, QUANTUM, Recipient, Recipients, Template,
};
use crate::floor::{Notice, Output, Remark, Scope, Seat};
use crate::net::Network;
use crate::port::{BURST, Port, ROOM};
use crate::recording::Talker;
use crate::table::{Happening, LegId, Ssrc, Tier};
use arrayvec::ArrayVec;
use talkplane_srtp::{self as srtp, OVERHEAD, Sender};
use talkplane_wire::app::floor::{Field, Indicator, Kind, LAST_LEGACY_FIELD};
use talkplane_wire::app::{self, Builder, Message, SSRC_OFFSET};
use talkplane_wire::{Writer, floor_field};

/// How many floor messages a large call may have waiting. If its floor changes faster than it can be
/// told, the oldest go, so that other calls need not wait for room.
const MAX_ANNOUNCEMENTS: u16 = 32;
/// How far ahead of an announcement's cursor SRTP contexts are prefetched.
const SEATS_AHEAD: u32 = 8;
/// The IDs of the Permission to Request the Floor and Floor Indicator fields (TS 24.380 8.2.3).
const PERMISSION_FIELD: u8 = 5;
const INDICATOR_FIELD: u8 = 13;

pub(super) struct Signals<'a, P: Port> {
    pub(super) media: &'a mut Media,
    pub(super) shared: &'a mut Shared<P>,
    /// Whether an announcement has been queued, which needs the priority that the floor ends up with.
    pub(super) has_announced: bool,
}

impl<P: Port> Output for Signals<'_, P> {
    fn send(&mut self, to: Seat, message: &[u8], state: Option<u32>) {
        if let Some(floor) = self.media.roster.leg_mut(to).and_then(Leg::floor_mut) {
            floor.told = state.unwrap_or(floor.told);
        }
        MessageSender::new(message).deliver(&self.media.roster, to, &mut self.shared.net);
    }

    fn announce(&mut self, message: &[u8], scope: Scope) {
        let Shared { net, outbox, .. } = self.shared;
        let starts_talk =
            app::messages(message).any(|message| message.floor_kind() == Some(Kind::Taken));
        let multicast =
            self.media.mbms.as_mut().is_some_and(|bearer| bearer.carry(message, starts_talk, net));
        let (call, seats) = (self.media.key.slot, self.media.roster.listeners.len());
        if seats > QUANTUM && outbox.trim_announcements(call, MAX_ANNOUNCEMENTS) {
            net.tx.counters.drop(Reason::Overload, 1);
        }
        // The engine keeps room for all that one step can announce.
        let Some(slot) = outbox.push_announcement(call) else {
            return net.tx.counters.drop(Reason::Overload, 1);
        };
        self.has_announced = true;
        (slot.cursor, slot.scope, slot.multicast) = (0, scope, multicast);
        slot.message.clear();
        let _ = slot.message.try_extend_from_slice(message);
    }

    fn begin_burst(&mut self, seat: Seat, talker: Talker) {
        self.media.begin_burst(seat, talker, self.shared);
    }

    fn end_burst(&mut self, seat: Seat) {
        self.media.end_burst(Some(seat), self.shared);
    }

    fn notify(&mut self, notice: Notice) {
        let (media, shared) = (&mut *self.media, &mut *self.shared);
        match notice {
            Notice::Inactive => media.report(None, Happening::FloorInactive, shared),
            Notice::BroadcastIdle => media.report(None, Happening::BroadcastIdle, shared),
            Notice::Queue(length) => media.remark(Happening::Queue(length), shared),
            Notice::Sequence(number) => media.remark(Happening::Sequence(number), shared),
            Notice::Queued(seat) => media.start_tone(seat, Tone::Queued, shared),
            Notice::About(seat, remark) => {
                if matches!(remark, Remark::Denied(_) | Remark::Revoked(_)) {
                    media.start_tone(seat, Tone::Lost, shared);
                }
                if let Some(leg) = media.roster.leg(seat) {
                    media.remark(remark.about(leg.id), shared);
                }
            }
            Notice::IgnoresRevoke(seat) => self.report_of(seat, Happening::IgnoresRevoke),
            Notice::Unreachable(seat) => self.report_of(seat, Happening::Unreachable),
            Notice::TalkStarted(seat) => {
                media.roster.change(seat, |leg| {
                    leg.talking = true;
                    leg.statistics.start_burst();
                    shared.net.tx.counters.add(Count::Grants, 1);
                });
                media.start_tone(seat, Tone::Granted, shared);
                self.report_of(seat, Happening::TalkStarted);
            }
            Notice::TalkEnded(seat) => {
                media.roster.change(seat, |leg| leg.talking = false);
                media.start_tone(seat, Tone::Lost, shared);
                media.report_traffic(shared);
                self.report_of(seat, Happening::TalkEnded);
                let Some(leg) = self.media.roster.leg(seat) else { return };
                let quality = leg.statistics.quality(leg.format);
                if quality.uplink_received > 0 {
                    self.media.remark(Happening::Heard(leg.id, quality), self.shared);
                }
            }
        }
    }
}

impl<P: Port> Signals<'_, P> {
    /// Reports an event that carries a leg's state, if the seat has a leg.
    fn report_of(&mut self, seat: Seat, what: fn(LegId) -> Happening) {
        if let Some(leg) = self.media.roster.leg(seat) {
            self.media.report(Some(seat), what(leg.id), self.shared);
        }
    }
}

impl Call {
    /// Sends one leg a message that the control plane wrote.
    pub(crate) fn tell<P: Port>(&self, seat: Seat, message: &[u8], net: &mut Network<P>) {
        MessageSender::new(message).deliver(&self.media.roster, seat, net);
    }

    /// Sends the next slice of an announcement. True when there is none left to send.
    #[inline(never)]
    pub(crate) fn announce<P: Port>(
        &self,
        job: &mut Announcement,
        net: &mut Network<P>,
        budget: &mut usize,
    ) -> bool {
        if matches!(job.scope, Scope::State(serial) if serial != self.floor.state_serial()) {
            return true;
        }
        let (roster, mut sender) = (&self.media.roster, MessageSender::new(&job.message));
        let mut protected = ProtectedBurst::new(&sender, net);
        while job.cursor < roster.listeners.len() {
            // Half of the burst is kept for answers, which must not be dropped behind a large call.
            if net.tx.control.len() + protected.len() >= BURST / 2 {
                protected.send(net);
                net.tx.flush(net.now);
            }
            if *budget == 0 || net.tx.control.len() >= BURST / 2 {
                break;
            }
            let (seat, mut cost) = (Seat(job.cursor as u32), 1);
            if let Some(leg) = roster.leg(seat).filter(|leg| is_owed(job, seat, leg)) {
                cost = if sender.variant_for(leg) == Variant::default()
                    && protected.add(roster, seat, net)
                {
                    protected::BATCHED_COST
                } else {
                    sender.deliver(roster, seat, net)
                };
            }
            job.cursor += 1;
            *budget = budget.saturating_sub(cost);
        }
        protected.send(net);
        job.cursor >= roster.listeners.len()
    }
}

/// Whether an announcement is news to a leg, and has not reached it in another way.
#[inline]
fn is_owed(job: &Announcement, seat: Seat, leg: &Leg) -> bool {
    let Some(floor) = leg.floor().filter(|floor| !floor.trunk) else { return false };
    let is_news = match job.scope {
        Scope::State(serial) => (serial.wrapping_sub(floor.told) as i32) > 0,
        Scope::Change(except) => except != Some(seat),
    };
    let has_it = job.multicast && leg.on_bearer && !leg.overrides_broadcast;
    is_news && !has_it
}

/// The legs with floor keys whose copies of an announcement are encrypted together.
struct ProtectedBurst<'a> {
    text: Plaintext<'a>,
    recipients: Recipients<'a>,
}

impl<'a> ProtectedBurst<'a> {
    #[inline]
    fn new<P: Port>(sender: &MessageSender<'a>, net: &Network<P>) -> Self {
        let (kind, marks) =
            (srtp::Kind::Rtcp, (Template::HOPS, net.interface.dscp.of(sender.tier)));
        let text = Plaintext { kind, packet: sender.message, step: 1, ipv6: false, marks };
        Self { text, recipients: Recipients::default() }
    }

    #[inline]
    fn len(&self) -> usize {
        self.recipients.len()
    }

    /// Takes a seat's copy on. False if the leg has no keys, or has a next hop that the message must wait for.
    #[inline]
    fn add<P: Port>(&mut self, roster: &'a Roster, seat: Seat, net: &mut Network<P>) -> bool {
        let Some(srtp) = roster.leg(seat).and_then(Leg::srtp) else { return false };
        roster.prefetch_srtp(Seat(seat.0 + SEATS_AHEAD));
        let Some((keys, (floor, to))) = srtp.floor.as_ref().zip(roster.floor_of(seat)) else {
            return false;
        };
        let hop = net.neighbours.hop(to.neighbour);
        let Some((hop, &(mut prefix))) = hop.zip(self.text.packet.first_chunk()) else {
            return false;
        };
        if to.is_ipv6() != self.text.ipv6 {
            self.send(net);
            self.text.ipv6 = to.is_ipv6();
        }
        prefix[SSRC_OFFSET..].copy_from_slice(&floor.ssrc.0.to_be_bytes());
        self.recipients.push(Recipient { to, hop, sender: &keys.sender, prefix });
        true
    }

    #[inline]
    fn send<P: Port>(&mut self, net: &mut Network<P>) {
        if self.len() > 0 {
            net.send_protected_control(self.text, &mut self.recipients);
        }
    }
}

/// Sends one message to several receivers, laying it out again only when the next needs another form.
pub(super) struct MessageSender<'a> {
    message: &'a [u8],
    /// The variant that the template holds, and whether that is for IPv6.
    form: Option<(Variant, bool)>,
    /// Whether the message is of a broadcast, whose Floor Taken tells its receivers not to ask for the floor.
    forbids_requests: bool,
    /// The priority that the message states, which sets its DSCP.
    tier: Tier,
}

impl<'a> MessageSender<'a> {
    pub(super) fn new(message: &'a [u8]) -> Self {
        let indicator =
            app::messages(message).next().and_then(|message| floor_field!(message, Indicator));
        let tier = match indicator {
            Some(bits) if bits.has(Indicator::EMERGENCY) => Tier::Emergency,
            Some(bits) if bits.has(Indicator::IMMINENT_PERIL) => Tier::ImminentPeril,
            _ => Tier::Normal,
        };
        let forbids_requests = indicator.is_some_and(|bits| bits.has(Indicator::BROADCAST));
        Self { message, form: None, forbids_requests, tier }
    }

    #[inline]
    fn variant_for(&self, leg: &Leg) -> Variant {
        let is_legacy = leg.floor().is_some_and(|floor| floor.legacy);
        Variant { is_legacy, permits_requests: self.forbids_requests && leg.overrides_broadcast }
    }

    /// Sends the message to one seat. Returns how much of a turn's budget that took.
    #[inline]
    fn deliver<P: Port>(&mut self, roster: &Roster, seat: Seat, net: &mut Network<P>) -> usize {
        let Some((leg, (floor, to))) = roster.leg(seat).zip(roster.floor_of(seat)) else {
            return 1;
        };
        let variant = self.variant_for(leg);
        let (form, ssrc) = (Some((variant, to.is_ipv6())), floor.ssrc.0.to_be_bytes());
        let keys = leg.srtp().and_then(|srtp| srtp.floor.as_ref());
        let mut is_ready = self.form == form && keys.is_none();
        if !is_ready {
            let adapted = (variant != Variant::default()).then(|| variant.of(self.message));
            let message = adapted.as_deref().unwrap_or(self.message);
            is_ready = match keys {
                Some(keys) => {
                    self.prepare_protected(message, &to, (&keys.sender, ssrc), Template::HOPS, net)
                }
                None => self.prepare(message, &to, Template::HOPS, net),
            }
            .is_some();
            self.form = form.filter(|_| is_ready && keys.is_none());
        }
        if is_ready {
            net.send_control(&to, ssrc);
        }
        keys.map_or(1, |_| protected::COST)
    }

    pub(super) fn multicast<P: Port>(
        self,
        to: &Destination,
        ssrc: Ssrc,
        sender: Option<&Sender>,
        hops: u8,
        net: &mut Network<P>,
    ) {
        let ssrc = ssrc.0.to_be_bytes();
        let prepared = match sender {
            Some(sender) => self.prepare_protected(self.message, to, (sender, ssrc), hops, net),
            None => self.prepare(self.message, to, hops, net),
        };
        if prepared.is_some() {
            net.send_control(to, ssrc);
        }
    }

    #[inline(never)]
    fn prepare_protected<P: Port>(
        &self,
        message: &[u8],
        to: &Destination,
        (sender, ssrc): (&Sender, [u8; 4]),
        hops: u8,
        net: &mut Network<P>,
    ) -> Option<()> {
        let mut buffer = ArrayVec::<u8, ROOM>::new();
        buffer
            .try_extend_from_slice(message)
            .and(buffer.try_extend_from_slice(&[0; OVERHEAD]))
            .ok()?;
        buffer[SSRC_OFFSET..][..ssrc.len()].copy_from_slice(&ssrc);
        self.prepare(sender.protect(&mut buffer, message.len(), 1)?, to, hops, net)
    }

    /// Lays a datagram out in the template. It fails for an empty one, which is all that is left of
    /// some messages for a legacy client.
    fn prepare<P: Port>(
        &self,
        datagram: &[u8],
        to: &Destination,
        hops: u8,
        net: &mut Network<P>,
    ) -> Option<()> {
        let marks = (hops, net.interface.dscp.of(self.tier));
        net.template.prepare(&net.interface, to.is_ipv6(), marks, datagram, SSRC_OFFSET)
    }
}

/// How a message differs for one leg.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Variant {
    /// Whether it leaves out what came after Release 13.
    is_legacy: bool,
    /// Whether it permits requests, where the message forbids them.
    permits_requests: bool,
}

impl Variant {
    /// A message in this variant. It is empty if its whole kind came after Release 13.
    ///
    /// A legacy Floor Revoke or Deny loses its optional Floor Indicator too, for which the MCOP SDK drops it.
    fn of(self, message: &[u8]) -> Payload {
        let mut adapted = Payload::from([0; _]);
        let mut out = Writer::new(&mut adapted);
        let is_known = |message: &Message| !self.is_legacy || message.subtype <= Kind::Ack as u8;
        if let Some(message) = app::messages(message).find(is_known) {
            let mut builder = Builder::new(
                &mut out,
                message.name,
                message.subtype,
                message.ack_required,
                message.ssrc,
            );
            let is_refusal = matches!(message.floor_kind(), Some(Kind::Revoke | Kind::Deny));
            for (id, value) in message.raw_fields() {
                match id {
                    PERMISSION_FIELD if self.permits_requests => {
                        _ = builder.with(Field::PermissionToRequest(true))
                    }
                    INDICATOR_FIELD if self.is_legacy && is_refusal => {}
                    _ if self.is_legacy && id > LAST_LEGACY_FIELD => {}
                    _ => _ = builder.raw(id, value),
                }
            }
        }
        let len = out.position();
        adapted.truncate(len);
        adapted
    }
}
