//! What a request for the floor is worth, and whether it may be made at all (TS 24.380 6.3.5).

use super::trunks::IMPLICIT;
use super::{Floor, Output, Rank, Request, Seat, Talker, Traits};
use crate::time::Time;
use talkplane_wire::app::Message;
use talkplane_wire::app::floor::{DenyCause, Indicator};
use talkplane_wire::floor_field;

impl Floor {
    pub(super) fn receive_request(
        &mut self,
        seat: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) {
        let Some(participant) = self.participant(seat) else { return };
        let indicator = floor_field!(message, Indicator).unwrap_or(Indicator::NORMAL);
        let rank = participant.rank_of(floor_field!(message, Priority).unwrap_or(0), indicator);
        let request = Request {
            broadcast: indicator.has(Indicator::BROADCAST) && participant.has(Traits::BROADCAST),
            location: floor_field!(message, Location).unwrap_or_default(),
            own_ssrc: participant.has(Traits::CHOOSES_SSRC).then_some(message.ssrc),
            ..Request::new(seat, rank)
        };
        let is_implicit = self.own_field(self.leg_of(seat), message, IMPLICIT).is_some();
        match if is_implicit { self.as_late_entry(request) } else { Some(request) } {
            Some(request) => self.request(request, now, out),
            None => self.send_deny(seat, DenyCause::FloorTaken, out),
        }
    }

    /// Makes a request that has no message, as from a phone's keypad.
    pub(crate) fn press(&mut self, seat: Seat, now: Time, out: &mut impl Output) {
        if let Some(participant) = self.participant(seat) {
            self.request(
                Request::new(seat, participant.rank_of(u8::MAX, Indicator::NORMAL)),
                now,
                out,
            );
        }
    }

    /// The request that comes with a join, unless it is dropped.
    pub(super) fn implicit_request(&self, seat: Seat, rank: Rank) -> Option<Request> {
        let request = Request { unattended: true, ..Request::new(seat, rank) };
        // A branch does not know the talkers' ranks, so the floor's worker judges.
        if self.is_branch() && self.talker_at(seat).is_none() {
            Some(Request { implicit: true, ..request })
        } else {
            self.as_late_entry(request)
        }
    }

    /// Judges a request that came with a join, which is dropped and not denied if it cannot be met.
    fn as_late_entry(&self, mut request: Request) -> Option<Request> {
        // It has not heard whom it would interrupt, so its number alone pre-empts nobody.
        let talking = self.talkers.iter().map(|talker| talker.request.rank.priority);
        request.rank.priority = talking.fold(request.rank.priority, u8::min);
        let seat = request.seat;
        let has_asked = self.talker_at(seat).or(self.queued_at(seat)).is_some();
        let can_be_met =
            self.talkers.is_empty() || self.may_wait(seat) || self.would_prevail(&request);
        (has_asked || can_be_met).then_some(request)
    }

    pub(super) fn request(&mut self, request: Request, now: Time, out: &mut impl Output) {
        let seat = request.seat;
        self.unpermitted.retain(|sender| sender.seat != seat);
        if let Some(at) = self.talker_at(seat) {
            // A trunk states a talker's rank as it now is, which is lower once its emergency is over.
            let held = self.talkers[at].request.rank;
            let rank =
                if self.leg_of(seat) == seat { request.rank.max(held) } else { request.rank };
            let has_changed = self.talkers[at].rerank(rank);
            self.send_verdict(at, now, out);
            if has_changed {
                self.settle(now, out);
            }
        } else if self.must_listen(&request) {
            self.send_deny(seat, DenyCause::ReceiveOnly, out);
            // A client that is denied no longer waits, so an earlier request goes too.
            if self.queued_at(seat).is_some() {
                self.withdraw(seat, now, out);
                self.settle(now, out);
            }
        } else {
            if self.uplink.is_some() {
                self.enqueue_for_uplink(request, out)
            } else {
                self.enqueue(request, out)
            }
            self.settle(now, out);
        }
    }

    pub(super) fn is_broadcast(&self) -> bool {
        self.policy.broadcast || self.talkers.iter().any(|talker| talker.request.broadcast)
    }

    /// Whether a request is to be denied because its participant may only listen. A broadcast gives
    /// way only to a more urgent request, or to someone who may override it. A branch does not know
    /// each talker's tier, and leaves that to the floor's worker.
    fn must_listen(&self, request: &Request) -> bool {
        let Some(participant) = self.participant(request.seat) else { return true };
        if participant.has(Traits::RECEIVE_ONLY) {
            return true;
        }
        if participant.has(Traits::OVERRIDES_BROADCAST) || self.is_branch() {
            return false;
        }
        let silences = |talker: &Talker| {
            talker.request.broadcast && request.rank.tier <= talker.request.rank.tier
        };
        let repeats = |queued: &Request| (queued.seat, queued.rank) == (request.seat, request.rank);
        self.talkers.iter().any(silences) && !self.queue.iter().any(repeats)
    }
}
