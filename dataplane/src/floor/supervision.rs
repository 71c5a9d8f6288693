//! What an authorised user may do to other people's requests.

use super::{Floor, Output, Seat, Traits};
use crate::time::Time;
use talkplane_wire::app::floor::{
    DenyCause, Field, Kind, QueuePurpose, QueueResult, RevokeCause, Uris,
};
use talkplane_wire::app::{Builder, Message};
use talkplane_wire::floor_field;

impl Floor {
    /// Handles a Queued Floor Requests message (TS 24.380 6.3.4). Without a list, it cancels them
    /// all.
    pub(super) fn cancel_queued(
        &mut self,
        by: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) -> bool {
        if floor_field!(message, QueuePurpose) != Some(QueuePurpose::Cancel as u16) {
            return false;
        }
        let users = floor_field!(message, QueuedUsers);
        let result = if self.supervises(by) {
            self.remove_queued(users, out)
        } else {
            QueueResult::NotAuthorised
        };
        self.send_queue_news(by, QueuePurpose::Result, Some(result), out);
        self.settle(now, out);
        true
    }

    /// Handles a Floor Revoke Request (TS 23.379 10.9.1.3.6).
    pub(super) fn revoke_for(
        &mut self,
        by: Seat,
        message: &Message,
        now: Time,
        out: &mut impl Output,
    ) -> bool {
        let Some(user) = floor_field!(message, RevokeUser).filter(|_| self.supervises(by)) else {
            return false;
        };
        // One user may talk from several clients.
        while let Some(at) = self.talkers.iter().position(|talker| {
            talker.revocation.is_none() && self.is_user(talker.request.seat, user)
        }) {
            self.revoke(at, RevokeCause::ByAnotherClient, now, out);
        }
        self.settle(now, out);
        true
    }

    /// Revokes whoever talks on a leg, for an operator. Only the controlling system can stop its
    /// own users.
    pub(crate) fn silence(&mut self, leg: Seat, now: Time, out: &mut impl Output) {
        while let Some(at) = self.talkers.iter().position(|talker| {
            talker.revocation.is_none()
                && self.leg_of(talker.request.seat) == leg
                && self.uplink != Some(leg)
        }) {
            // Or the floor's worker would pre-empt another for the place that is coming free.
            if let Some(talker) = self.participant(leg).filter(|_| self.is_branch()) {
                let name =
                    |message: &mut Builder| _ = message.with(Field::RevokeUser(talker.user()));
                self.send_up(Kind::RevokeRequest, leg, name, out);
            }
            self.revoke(at, RevokeCause::ByAnotherClient, now, out);
        }
        self.settle(now, out);
    }

    fn remove_queued(&mut self, users: Option<Uris>, out: &mut impl Output) -> QueueResult {
        if self.queue.is_empty() {
            return QueueResult::QueueEmpty;
        }
        let is_queued = |user| self.queue.iter().any(|queued| self.is_user(queued.seat, user));
        let all_queued = users.is_none_or(|users| users.iter().all(is_queued));
        let before = self.queue.len();
        for at in (0..before).rev() {
            let seat = self.queue[at].seat;
            if users.is_none_or(|users| users.iter().any(|user| self.is_user(seat, user))) {
                self.strike_from_queue(at, out);
            }
        }
        match (self.queue.len() < before, all_queued) {
            (false, _) => QueueResult::NoneQueued,
            (true, false) => QueueResult::SomeNotQueued,
            (true, true) => QueueResult::Removed,
        }
    }

    pub(super) fn strike_from_queue(&mut self, at: usize, out: &mut impl Output) {
        let seat = self.queue.remove(at).seat;
        if self.has(seat, Traits::LEGACY) {
            self.send_deny(seat, DenyCause::Other, out);
        } else {
            self.send_queue_news(seat, QueuePurpose::Notification, None, out);
        }
    }

    fn supervises(&self, seat: Seat) -> bool {
        self.has(seat, Traits::SUPERVISOR)
    }

    fn is_user(&self, seat: Seat, user: &str) -> bool {
        self.participant(seat).is_some_and(|participant| participant.user() == user)
    }
}
