//! The non-controlling side of a floor that another system arbitrates (TS 24.380 6.5.4).
//!
//! Requests go up, and the verdicts that come down are acted out on this floor's own lists. So its
//! members are told in the usual way, and if the other system goes, the floor carries on by itself.

use super::messages::render;
use super::trunks::{IMPLICIT, STATED_TRAITS};
use super::{Floor, Notice, Output, Rank, Request, Seat, Talker, Traits};
use crate::table::{FloorMode, Millis, Ssrc, Tier};
use crate::time::Time;
use talkplane_wire::app::floor::{
    DenyCause, Field, Indicator, Kind, NOT_QUEUED, QueuePurpose, QueueResult, RevokeCause,
    TrackInfo,
};
use talkplane_wire::app::{Builder, Message};
use talkplane_wire::floor_field;

/// How often an unanswered request is sent up again, since a phone or an INVITE cannot repeat it.
const RESEND: Millis = Millis(250);
/// The Source of a Floor Ack from a floor participant (TS 24.380 8.2.3.12).
const FLOOR_PARTICIPANT: u16 = 0;
/// The bits of a Track Info reference that hold a seat. The rest hold something of who sits there.
const SEAT_BITS: u32 = (1 << 22) - 1;

impl Floor {
    /// Hands arbitration to the system behind `uplink`. Those who talk or wait already keep their
    /// order, and the talkers go first (TS 23.379 10.6.2.4.4).
    pub(super) fn become_non_controlling(&mut self, uplink: Seat) {
        self.uplink = Some(uplink);
        self.talkers.iter_mut().for_each(|talker| talker.reranked = false);
        for talker in self.talkers.iter().rev().filter(|talker| talker.revocation.is_none()) {
            if self.queue.len() < self.queue.capacity() {
                self.queue.insert(0, talker.request);
            }
        }
        self.queue
            .iter_mut()
            .for_each(|request| (request.relayed, request.told_position) = (false, 0));
    }

    pub(super) fn become_controlling(&mut self, now: Time) {
        (self.uplink, self.resend) = (None, Time::NEVER);
        self.queue
            .retain(|queued| self.talkers.iter().all(|talker| talker.request.seat != queued.seat));
        self.talkers
            .iter_mut()
            .for_each(|talker| talker.silence = talker.silence.max(now + self.policy.timers.t1));
    }

    /// Queues a request that the controlling system is to judge. The queue is only a copy here, in
    /// the order that would hold if the other system went.
    pub(super) fn enqueue_for_uplink(&mut self, request: Request, out: &mut impl Output) {
        match self.queued_at(request.seat) {
            Some(at) if self.queue[at].rank == request.rank => return self.queue[at] = request,
            Some(at) => _ = self.queue.remove(at),
            None if self.queue.len() == self.queue.capacity() => {
                return self.send_deny(request.seat, DenyCause::QueueFull, out);
            }
            None => {}
        }
        self.queue
            .insert(self.queue.partition_point(|queued| queued.rank >= request.rank), request);
    }

    /// Sends up the requests that are new, and those of talkers whose rank has changed.
    pub(super) fn relay_requests(&mut self, now: Time, out: &mut impl Output) {
        if self.initialising {
            return;
        }
        let reranked = self.talkers.iter().filter(|talker| talker.awaits_verdict());
        for request in reranked.map(|talker| &talker.request).chain(&self.queue) {
            if !request.relayed {
                self.relay(request, out);
                self.resend = self.resend.min(now + RESEND);
            }
        }
        let talking = self.talkers.iter_mut().map(|talker| &mut talker.request);
        talking.chain(&mut self.queue).for_each(|request| request.relayed = true);
    }

    fn relay(&self, request: &Request, out: &mut impl Output) {
        let Some(participant) = self.participant(request.seat) else { return };
        let fields = |message: &mut Builder| {
            let indicator = match request.rank.tier {
                Tier::Normal => Indicator::NORMAL,
                Tier::ImminentPeril => Indicator::IMMINENT_PERIL,
                Tier::Emergency => Indicator::EMERGENCY,
            };
            message
                .with(Field::Priority(request.rank.priority))
                .with(Field::Indicator(indicator | Indicator::BROADCAST.when(request.broadcast)));
            if self.is_branch() {
                let stated = participant.traits & Traits::STATED;
                message.raw(STATED_TRAITS, &stated.bits().to_be_bytes());
            }
            if request.implicit {
                message.raw(IMPLICIT, &[0; 2]);
            }
            // Our own floor keeps a private name to itself, but needs it for a supervisor's requests.
            if !participant.has(Traits::PRIVATE) || self.is_branch() {
                let location = Some(participant.location(request.location))
                    .filter(|location| location.is_known());
                let fields = [
                    Some(Field::UserId(participant.user())),
                    participant.alias().map(Field::Alias),
                    location.map(Field::Location),
                ];
                fields.into_iter().flatten().for_each(|field| _ = message.with(field));
            }
        };
        self.send_up(Kind::Request, request.seat, fields, out);
    }

    pub(super) fn resend_requests(&mut self) {
        self.resend = Time::NEVER;
        self.queue.iter_mut().for_each(|request| request.relayed &= request.told_position != 0);
        self.talkers.iter_mut().for_each(|talker| talker.request.relayed = false);
    }

    /// Sends a message up for one of our members, if there is an uplink and this is one.
    pub(super) fn send_up(
        &self,
        kind: Kind,
        seat: Seat,
        fields: impl FnOnce(&mut Builder),
        out: &mut impl Output,
    ) {
        let (Some(uplink), Some(participant)) =
            (self.uplink.filter(|&uplink| self.leg_of(seat) != uplink), self.participant(seat))
        else {
            return;
        };
        let references = &[(seat.0 | participant.ssrc.0 & !SEAT_BITS).to_be_bytes()];
        let track = TrackInfo {
            queueing: participant.has(Traits::QUEUEING),
            participant_type: "unknown",
            references,
        };
        let fields = |message: &mut Builder| {
            if !self.is_for_one_user() {
                message.with(Field::TrackInfo(track));
            }
            fields(message)
        };
        render(kind, fields, |message| out.send(uplink, message, None));
    }

    /// Sends up a supervisor's request, which only the controlling system can carry out.
    pub(super) fn pass_up(
        &self,
        kind: Kind,
        seat: Seat,
        message: &Message,
        out: &mut impl Output,
    ) -> bool {
        let fields = |copy: &mut Builder| {
            let wanted = |field: &Field| {
                matches!(
                    field,
                    Field::QueuePurpose(_) | Field::QueuedUsers(_) | Field::RevokeUser(_)
                )
            };
            message.floor_fields().filter(wanted).for_each(|field| _ = copy.with(field));
        };
        self.send_up(kind, seat, fields, out);
        true
    }

    /// Asks the controlling system for the floor's state, when a Floor Taken may have been lost. A
    /// Release that names nobody is answered with the state.
    pub(super) fn ask_for_state(&mut self, now: Time, out: &mut impl Output) {
        // In one participant's name, it would take that one's request back.
        let would_withdraw = self.is_for_one_user() && self.sole_member().is_some();
        if let Some(uplink) = self.uplink.filter(|_| self.resend == Time::NEVER && !would_withdraw)
        {
            self.resend = now + RESEND;
            render(Kind::Release, |_| (), |message| out.send(uplink, message, None));
        }
    }

    /// The first of our own members who waits or talks.
    fn sole_member(&self) -> Option<Seat> {
        let requests = self.queue.iter().chain(self.talkers.iter().map(|talker| &talker.request));
        requests.map(|request| request.seat).find(|&seat| Some(self.leg_of(seat)) != self.uplink)
    }

    /// Acts out a message from the controlling system. False if it is not understood.
    pub(super) fn receive_from_controlling(
        &mut self,
        uplink: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) -> bool {
        let reference = floor_field!(message, TrackInfo)
            .and_then(|track| track.references.last())
            .map(|bytes| u32::from_be_bytes(*bytes));
        let is_theirs = |seat: &Seat| {
            self.participant(*seat).zip(reference).is_some_and(|(participant, reference)| {
                (participant.ssrc.0 ^ reference) & !SEAT_BITS == 0
            })
        };
        let member = reference
            .map(|reference| Seat(reference & SEAT_BITS))
            .filter(is_theirs)
            .filter(|&seat| self.leg_of(seat) != uplink)
            .or_else(|| self.sole_member().filter(|_| self.is_for_one_user()));
        if let Some(kind) =
            message.floor_kind().filter(|_| message.ack_required && self.is_for_one_user())
        {
            let fields = |ack: &mut Builder| {
                _ = ack.with(Field::Source(FLOOR_PARTICIPANT)).with(Field::MessageType(kind as u8))
            };
            render(Kind::Ack, fields, |ack| out.send(uplink, ack, None));
        }
        let indicator = floor_field!(message, Indicator);
        let is_dual = indicator.is_some_and(|bits| bits.has(Indicator::DUAL_FLOOR));
        // The bit is the whole floor's, so one who joined a broadcaster was taken for one too.
        if indicator.is_some_and(|bits| !bits.has(Indicator::BROADCAST)) {
            self.talkers.iter_mut().for_each(|talker| talker.request.broadcast = false);
        }
        match (message.floor_kind(), member) {
            (Some(Kind::Taken), _) => self.taken_elsewhere(uplink, message, now, out),
            (Some(Kind::Idle), _) => self.displace(
                |talker, is_waiting| !is_waiting && (talker.overriding || !is_dual),
                now,
                out,
            ),
            (Some(Kind::ReleaseMultiTalker), _) => self.displace(
                |talker, _| Some(talker.ssrc) == floor_field!(message, AudioSsrc),
                now,
                out,
            ),
            (Some(kind), Some(seat)) => self.pass_down(kind, seat, message, now, out),
            // The member has given its request up meanwhile.
            (Some(Kind::Granted), None) if self.is_for_one_user() => {
                render(Kind::Release, |_| (), |release| out.send(uplink, release, None));
            }
            (Some(_), None) if self.is_for_one_user() => {}
            _ => return false,
        }
        self.settle(now, out);
        true
    }

    fn pass_down(
        &mut self,
        kind: Kind,
        seat: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) {
        let detail = message.floor_fields().find(|field| {
            matches!(field, Field::RejectCause(..) | Field::QueueInfo(..) | Field::QueuePurpose(_))
        });
        match (kind, detail, self.queued_at(seat), self.talker_at(seat)) {
            (Kind::Granted, _, Some(at), _) => {
                if let Some(seconds) = floor_field!(message, Duration) {
                    (self.policy.timers.t2, self.policy.timers.t12) =
                        (Millis(1000 * u32::from(seconds)), Millis(1000 * u32::from(seconds)));
                }
                let mut request = Request { implicit: false, ..self.queue.remove(at) };
                let granted = floor_field!(message, Priority).unwrap_or(u8::MAX);
                request.rank.priority = request.rank.priority.min(granted);
                self.talkers.retain(|talker| talker.request.seat != seat);
                self.enact(request, message, now, out);
            }
            (Kind::Granted, _, None, Some(at)) => self.talkers[at].reranked = false,
            (Kind::Granted, _, None, None) => self.send_up(Kind::Release, seat, |_| (), out),
            (Kind::Revoke, Some(Field::RejectCause(cause, _)), _, Some(at))
                if self.talkers[at].revocation.is_none() =>
            {
                self.revoke(
                    at,
                    RevokeCause::from_code(cause).unwrap_or(RevokeCause::Preempted),
                    now,
                    out,
                );
            }
            (Kind::QueuePositionInfo, Some(Field::QueueInfo(position, priority)), Some(at), _)
                if position != NOT_QUEUED =>
            {
                self.displace(|talker, _| talker.request.seat == seat, now, out);
                let request = &mut self.queue[at];
                let is_first = std::mem::replace(&mut request.told_position, position) == 0;
                request.unattended = true;
                if std::mem::take(&mut request.implicit) {
                    request.rank.priority = priority;
                }
                if is_first {
                    out.notify(Notice::Queued(self.leg_of(seat)));
                }
                self.send_position(seat, position, priority, out);
            }
            (Kind::Deny, Some(Field::RejectCause(cause, _)), Some(at), _) => {
                self.displace(|talker, _| talker.request.seat == seat, now, out);
                let cause = DenyCause::from_code(cause).unwrap_or(DenyCause::Other);
                if !self.queue.remove(at).implicit || cause != DenyCause::FloorTaken {
                    self.send_deny(seat, cause, out);
                }
            }
            (Kind::QueuedRequests, Some(Field::QueuePurpose(purpose)), ..)
                if purpose == QueuePurpose::Result as u16 =>
            {
                self.send_queue_news(
                    seat,
                    QueuePurpose::Result,
                    floor_field!(message, QueueResult).and_then(QueueResult::from_code),
                    out,
                );
            }
            (Kind::QueuedRequests, _, Some(at), None) => self.strike_from_queue(at, out),
            _ => {}
        }
    }

    fn taken_elsewhere(
        &mut self,
        uplink: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) {
        let (Some(ssrc), indicator) = (
            floor_field!(message, AudioSsrc).or(self.is_for_one_user().then_some(message.ssrc)),
            floor_field!(message, Indicator).unwrap_or_default(),
        ) else {
            return;
        };
        if let Some(listed) = floor_field!(message, Ssrcs) {
            self.displace(
                |talker, is_waiting| !is_waiting && !listed.contains(&talker.ssrc.0.to_be_bytes()),
                now,
                out,
            );
        }
        let (user, alias) = (floor_field!(message, GrantedParty), floor_field!(message, Alias));
        // Clients that choose their own SSRC may choose the same one.
        let is_same = |seat| match self.participant(seat) {
            Some(proxy) if self.leg_of(seat) == uplink => proxy.user() == user.unwrap_or_default(),
            _ => self.queued_at(seat).is_none(),
        };
        if let Some(known) =
            self.talkers.iter().find(|talker| talker.ssrc == ssrc && is_same(talker.request.seat))
        {
            // An overrider is announced again when it becomes the only talker.
            if known.overriding && !indicator.has(Indicator::DUAL_FLOOR) {
                self.displace(|talker, _| talker.ssrc != ssrc, now, out);
            }
            return;
        }
        self.displace(|talker, _| talker.ssrc == ssrc, now, out);
        // A track whose only reference is the SSRC.
        let [_, _, track @ ..] = u64::from(ssrc.0).to_be_bytes();
        let Some(proxy) = self.lend_proxy(uplink, &track, user, alias) else { return };
        let tier =
            self.participant(proxy).map_or(Tier::Normal, |proxy| proxy.rank_of(0, indicator).tier);
        let location = floor_field!(message, Location).unwrap_or_default();
        let request = Request {
            location,
            broadcast: indicator.has(Indicator::BROADCAST),
            ..Request::new(proxy, Rank { tier, priority: 0 })
        };
        self.enact(request, message, now, out);
    }

    /// Seats a talker as a Floor Granted or Taken describes it.
    fn enact(&mut self, request: Request, message: &Message, now: Time, out: &mut impl Output) {
        let (ssrc, indicator): (Option<Ssrc>, _) = (
            floor_field!(message, AudioSsrc),
            floor_field!(message, Indicator).unwrap_or_default(),
        );
        let mode =
            match (indicator.has(Indicator::MULTI_TALKER), indicator.has(Indicator::DUAL_FLOOR)) {
                (true, _) => FloorMode::MultiTalker(FloorMode::MAX_TALKERS as u8),
                (_, true) => FloorMode::Dual,
                _ if self.is_branch() && self.policy.mode == FloorMode::CutIn => FloorMode::CutIn,
                _ => FloorMode::Single,
            };
        let is_full = self.talkers.len() >= mode.places();
        // On a dual floor, a new overrider replaces only the last one.
        let gives_way = |talker: &Talker| is_full && (mode != FloorMode::Dual || talker.overriding);
        self.displace(|talker, _| Some(talker.ssrc) == ssrc || gives_way(talker), now, out);
        self.policy.mode = mode;
        if self.talkers.len() < mode.places() {
            self.grant(Request { own_ssrc: ssrc, ..request }, now, out);
        }
    }

    /// Ends talk bursts that are over in the controlling system. One that it has yet to judge is revoked.
    fn displace(
        &mut self,
        is_over: impl Fn(&Talker, bool) -> bool,
        now: Time,
        out: &mut impl Output,
    ) {
        while let Some(at) = self
            .talkers
            .iter()
            .position(|talker| is_over(talker, self.queued_at(talker.request.seat).is_some()))
        {
            let seat = self.talkers[at].request.seat;
            if self.queued_at(seat).is_some() {
                self.send_revoke(seat, RevokeCause::Preempted, false, out);
            }
            self.stop_talker(at, now, out);
        }
    }
}
