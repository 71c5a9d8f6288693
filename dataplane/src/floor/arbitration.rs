//! Who talks, who waits and who is refused (TS 24.380 4.1.1.4, 6.3.4, 6.3.5.4.4).

use super::{Floor, Notice, Output, Rank, Remark, Request, Revocation, Seat, Talker, Traits};
use crate::table::{FloorMode, FloorPolicy, Millis, Ssrc};
use crate::time::{Repeat, Time};
use talkplane_wire::app::floor::{DenyCause, Kind, RevokeCause};

/// The memory for a queue that is to grow, on its way to a worker or back.
pub(crate) struct LongerQueue {
    size: u8,
    requests: Vec<Request>,
}

impl LongerQueue {
    pub(crate) fn new(size: u8) -> Self {
        let size = size.min(FloorPolicy::MAX_QUEUE);
        Self { size, requests: Vec::with_capacity(usize::from(size) + FloorMode::MAX_TALKERS + 1) }
    }
}

impl Floor {
    /// Lets more requests wait, as a call does that others are merged into.
    pub(crate) fn lengthen_queue(&mut self, longer: &mut LongerQueue) {
        self.policy.queue_size = self.policy.queue_size.max(longer.size);
        if longer.requests.capacity() > self.queue.capacity() {
            longer.requests.append(&mut self.queue);
            std::mem::swap(&mut self.queue, &mut longer.requests);
        }
    }

    /// Puts a request in its place in the queue. Every request passes through, if only for a moment.
    pub(super) fn enqueue(&mut self, request: Request, out: &mut impl Output) {
        match self.queued_at(request.seat) {
            Some(at) if self.queue[at].rank == request.rank => {
                self.queue[at].told_position = 0;
                return;
            }
            Some(at) => _ = self.queue.remove(at),
            None if self.queue.len() >= self.policy.queue_size.into()
                && self.may_wait(request.seat)
                && !self.would_prevail(&request) =>
            {
                return self.send_deny(request.seat, DenyCause::QueueFull, out);
            }
            None => {}
        }
        self.queue
            .insert(self.queue.partition_point(|queued| queued.rank >= request.rank), request);
    }

    /// Acts until talkers and queue obey the policy, and tells everyone concerned.
    pub(super) fn settle(&mut self, now: Time, out: &mut impl Output) {
        if self.uplink.is_some() {
            self.relay_requests(now, out)
        } else {
            self.arbitrate(now, out)
        }
        self.report_queue(out);
        // A queued request follows a talker with no Floor Idle in between (6.3.4.3.2).
        if self.talkers.is_empty() && self.inactivity == Time::NEVER && !self.initialising {
            self.inactivity = now + self.policy.timers.t4.max(Millis(1));
            self.idle_repeat = Repeat::start(now, self.policy.timers.t7);
            self.announce_state(out);
            if self.policy.broadcast {
                out.notify(Notice::BroadcastIdle);
            }
        }
    }

    /// Reports the queue, though it has not changed since the last time.
    pub(crate) fn report_queue_again(&mut self, out: &mut impl Output) {
        self.reported_queue = !self.reported_queue;
        self.report_queue(out);
    }

    fn report_queue(&mut self, out: &mut impl Output) {
        // On an uplink, a request waits in the queue only once the controlling system has said so.
        let waiting = self
            .queue
            .iter()
            .filter(|request| request.told_position != 0)
            .map(|request| request.seat);
        let hash = waiting
            .clone()
            .fold(0u32, |hash, seat| (hash ^ (seat.0 + 1)).wrapping_mul(0x9e37_79b1));
        if std::mem::replace(&mut self.reported_queue, hash) != hash {
            out.notify(Notice::Queue(waiting.clone().count() as u8));
            waiting.for_each(|seat| out.notify(Notice::About(self.leg_of(seat), Remark::Waiting)));
        }
    }

    fn arbitrate(&mut self, now: Time, out: &mut impl Output) {
        while !self.initialising && self.advance(now, out) {}
        self.refuse_those_who_cannot_wait(out);
        for at in 0..self.queue.len() {
            let (request, position) = (self.queue[at], at as u8 + 1);
            if request.told_position != position
                && self.may_wait(request.seat)
                && !self.initialising
            {
                if request.told_position == 0 {
                    out.notify(Notice::Queued(self.leg_of(request.seat)));
                }
                self.send_position(request.seat, position, request.rank.priority, out);
                self.queue[at].told_position = position;
            }
            self.queue[at].unattended = true;
        }
    }

    /// Takes one step towards serving the queue. False if there is none to take.
    fn advance(&mut self, now: Time, out: &mut impl Output) -> bool {
        let Some(&head) = self.queue.first() else { return false };
        if self.population < 2 && !self.has_players {
            self.queue.remove(0);
            self.send_deny(head.seat, DenyCause::OnlyParticipant, out);
        } else if self.has_place(&head) {
            self.queue.remove(0);
            self.grant(head, now, out);
        } else if let Some(victim) =
            self.queue.get(self.revoking()).and_then(|next| self.victim_of(next))
        {
            self.revoke(victim, RevokeCause::Preempted, now, out);
        } else {
            return false;
        }
        true
    }

    fn refuse_those_who_cannot_wait(&mut self, out: &mut impl Output) {
        let room = usize::from(self.policy.queue_size) + self.policy.mode.places();
        let mut at = 0;
        while let Some(&request) = self.queue.get(at) {
            let awaits_opening = self.initialising && at < self.policy.mode.places();
            // Even without queueing, a pre-emptor waits for its victim to stop (6.3.4.4.7).
            let awaits_victim = || {
                at < self.revoking()
                    && self.talkers.iter().any(|talker| self.preempts(request.rank, talker))
            };
            let stays = self.may_wait(request.seat) || awaits_opening || awaits_victim();
            if stays && at < room {
                at += 1;
            } else {
                self.queue.remove(at);
                self.send_deny(
                    request.seat,
                    if stays { DenyCause::QueueFull } else { DenyCause::FloorTaken },
                    out,
                );
            }
        }
    }

    pub(super) fn queues(&self) -> bool {
        self.policy.queue_size > 0 && self.policy.mode != FloorMode::CutIn
    }

    pub(super) fn may_wait(&self, seat: Seat) -> bool {
        self.queues() && self.has(seat, Traits::QUEUEING)
    }

    /// Whether a request would get the floor without waiting for anyone to finish.
    pub(super) fn would_prevail(&self, request: &Request) -> bool {
        if self.queue.first().is_some_and(|head| head.rank >= request.rank) {
            return false;
        }
        self.has_place(request)
            || self.talkers.iter().any(|talker| self.preempts(request.rank, talker))
    }

    fn has_place(&self, request: &Request) -> bool {
        match (self.policy.mode, &self.talkers[..]) {
            (_, []) => true,
            (FloorMode::Dual, [talker]) => self.preempts(request.rank, talker),
            (mode @ FloorMode::MultiTalker(_), talkers) => {
                talkers.len() < mode.places() && self.may_share(request.seat)
            }
            _ => false,
        }
    }

    fn may_share(&self, seat: Seat) -> bool {
        self.has(seat, Traits::MULTI_TALKER)
    }

    fn preempts(&self, rank: Rank, talker: &Talker) -> bool {
        let held = talker.request.rank;
        match self.policy.mode {
            // The standard is silent on cutting in on an emergency. We do not allow it.
            FloorMode::CutIn => rank.tier >= held.tier,
            _ if rank.tier != held.tier => rank.tier > held.tier,
            _ => {
                rank > held
                    && self.policy.preempt_priority.is_some_and(|least| rank.priority >= least)
            }
        }
    }

    /// The least important talker that `request` can displace; of equals, the one who has talked longest.
    fn victim_of(&self, request: &Request) -> Option<usize> {
        let yields = |talker: &Talker| self.preempts(request.rank, talker);
        // Unless the request can then talk beside those who remain, a revocation would gain nothing.
        let shares =
            matches!(self.policy.mode, FloorMode::MultiTalker(_)) && self.may_share(request.seat);
        if !shares && !self.talkers.iter().all(yields) {
            return None;
        }
        let candidates = self
            .talkers
            .iter()
            .enumerate()
            .filter(|(_, talker)| talker.revocation.is_none() && yields(talker));
        candidates.min_by_key(|(_, talker)| talker.request.rank).map(|(at, _)| at)
    }

    /// How many places are about to come free for the head of the queue.
    fn revoking(&self) -> usize {
        let revoking = self.talkers.iter().filter(|talker| talker.revocation.is_some()).count();
        let needs_them_all = matches!(self.policy.mode, FloorMode::MultiTalker(_))
            && self.queue.first().is_some_and(|head| !self.may_share(head.seat));
        if needs_them_all { usize::from(revoking == self.talkers.len()) } else { revoking }
    }

    /// Grants the floor to a request (6.3.4.4.2).
    pub(super) fn grant(&mut self, request: Request, now: Time, out: &mut impl Output) {
        let timers = self.policy.timers;
        let overriding = self.policy.mode == FloorMode::Dual && !self.talkers.is_empty();
        let generated =
            self.participant(request.seat).map_or(Ssrc(0), |participant| participant.ssrc);
        // Listeners tell talkers apart by SSRC, so a client's choice stands only if it is free.
        let mut ssrc = request.own_ssrc.unwrap_or(generated);
        while self.talkers.iter().any(|talker| talker.ssrc == ssrc) {
            ssrc.0 = ssrc.0.wrapping_add(generated.0 | 1);
        }
        self.next_serial(out);
        self.inactivity = Time::NEVER;
        self.idle_repeat = Repeat::STOPPED;
        self.unpermitted.retain(|sender| sender.seat != request.seat);
        self.talkers.push(Talker {
            request,
            ssrc,
            burst: self.serial,
            overriding,
            reranked: false,
            silence: now + if overriding { timers.t11 } else { timers.t1 },
            limit: Time::NEVER,
            grant_repeat: if request.unattended {
                Repeat::start(now, timers.t20)
            } else {
                Repeat::STOPPED
            },
            revocation: None,
        });
        out.notify(Notice::TalkStarted(self.leg_of(request.seat)));
        if let Some(talker) = self.describe(request.seat) {
            out.begin_burst(request.seat, talker);
        }
        self.announce_talker(self.talkers.len() - 1, now, out);
    }

    /// Tells a talker to stop (6.3.4.5.2). The caller settles afterwards, since the talker may be
    /// gone at once.
    pub(super) fn revoke(
        &mut self,
        at: usize,
        cause: RevokeCause,
        now: Time,
        out: &mut impl Output,
    ) {
        let (talker, timers) = (self.talkers[at], self.policy.timers);
        self.send_revoke(talker.request.seat, cause, talker.overriding, out);
        out.notify(Notice::About(self.leg_of(talker.request.seat), Remark::Revoked(cause as u16)));
        let no_grace =
            self.policy.mode == FloorMode::CutIn || talker.overriding || timers.t3 == Millis(0);
        if no_grace {
            return self.stop_talker(at, now, out);
        }
        self.talkers[at] = Talker {
            silence: Time::NEVER,
            limit: Time::NEVER,
            grant_repeat: Repeat::STOPPED,
            revocation: Some(Revocation {
                cause,
                grace: now + timers.t3,
                repeat: Repeat::start(now, timers.t8),
            }),
            ..talker
        };
    }

    /// Ends a talk burst that the talker did not end, and makes sure that it learns so.
    pub(super) fn stop_talker(&mut self, at: usize, now: Time, out: &mut impl Output) {
        let (seat, announced) = (self.talkers[at].request.seat, self.state_serial);
        self.end_talk(at, now, out);
        if !self.talkers.is_empty() && announced == self.state_serial {
            self.send_state(seat, out);
        }
    }

    /// Removes a talker, and tells the others unless that leaves the floor free.
    pub(super) fn end_talk(&mut self, at: usize, now: Time, out: &mut impl Output) {
        let ended = self.talkers.remove(at);
        let seat = ended.request.seat;
        if let Some(Some(participant)) = self.participants.get_mut(seat.index()) {
            participant.traits |= Traits::HAS_TALKED;
        }
        self.excused_until = now + self.policy.timers.trailing_voice;
        out.notify(Notice::TalkEnded(self.leg_of(seat)));
        out.end_burst(seat);
        if self.queued_at(seat).is_none() {
            self.send_up(Kind::Release, seat, |_| (), out);
        }
        match self.policy.mode {
            _ if self.talkers.is_empty() => {}
            FloorMode::Dual if ended.overriding => self.announce_override_ended(out),
            // The overrider becomes the ordinary talker, and its timers run on (6.3.6).
            FloorMode::Dual => {
                self.talkers[0].overriding = false;
                self.next_serial(out);
                self.announce_talker(0, now, out);
            }
            _ => self.announce_talker_ended(&ended, out),
        }
    }
}
