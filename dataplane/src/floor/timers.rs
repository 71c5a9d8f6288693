//! The floor's timers (TS 24.380 clause 11).

use super::{Floor, Notice, Output};
use crate::table::Millis;
use crate::time::Time;
use talkplane_wire::app::floor::RevokeCause;

/// A timer, with the index of the talker, unpermitted sender or trunk that it belongs to.
#[derive(Clone, Copy, Debug)]
enum Timer {
    /// End of RTP media, which frees a silent talker's floor. It is T11 for an overriding talker.
    T1(usize),
    /// Stop talking, which revokes a talk burst that is too long. It is T12 for an overriding
    /// talker.
    T2(usize),
    /// Stop talking grace, after which a revoked talker is no longer heard.
    T3(usize),
    /// Inactivity, which reports a floor that has stayed idle.
    T4,
    /// The repeat of Floor Idle.
    T7,
    /// The repeat of Floor Revoke, to a talker.
    T8(usize),
    /// The repeat of Floor Revoke, to a participant that sends without the floor.
    T8Unpermitted(usize),
    /// The repeat of Floor Granted.
    T20(usize),
    /// The repeat of a request that another system has not answered.
    Resend,
    /// The next probe on a trunk.
    Probe(usize),
}

impl Floor {
    /// When [`Floor::expire`] next has something to do.
    #[inline]
    pub(crate) fn deadline(&self) -> Time {
        self.next_timer().0
    }

    pub(crate) fn expire(&mut self, now: Time, out: &mut impl Output) {
        loop {
            let (deadline, timer) = self.next_timer();
            if deadline > now {
                return;
            }
            self.fire(timer, now, out);
            self.settle(now, out);
        }
    }

    /// The timer that ends first, with its deadline. Of timers that end together, the first one
    /// named here wins.
    #[inline]
    fn next_timer(&self) -> (Time, Timer) {
        let mut next = (self.inactivity, Timer::T4);
        let mut consider = |deadline, timer| {
            if deadline < next.0 {
                next = (deadline, timer);
            }
        };
        consider(self.idle_repeat.at, Timer::T7);
        consider(self.resend, Timer::Resend);
        for (at, talker) in self.talkers.iter().enumerate() {
            if self.uplink.is_none() {
                consider(talker.silence, Timer::T1(at));
                consider(talker.limit, Timer::T2(at));
            }
            consider(talker.grant_repeat.at, Timer::T20(at));
            if let Some(revocation) = &talker.revocation {
                consider(revocation.grace, Timer::T3(at));
                consider(revocation.repeat.at, Timer::T8(at));
            }
        }
        for (at, sender) in self.unpermitted.iter().enumerate() {
            consider(sender.repeat.at, Timer::T8Unpermitted(at));
        }
        for (at, trunk) in self.trunks.iter().enumerate() {
            consider(trunk.probes.next, Timer::Probe(at));
        }
        next
    }

    fn fire(&mut self, timer: Timer, now: Time, out: &mut impl Output) {
        let timers = self.policy.timers;
        match timer {
            Timer::T1(at) | Timer::T3(at) => self.stop_talker(at, now, out),
            Timer::T2(at) => self.revoke(at, RevokeCause::TooLong, now, out),
            Timer::Resend => self.resend_requests(),
            Timer::Probe(at) => self.probe(at, now, out),
            Timer::T4 => {
                self.inactivity = now + timers.t4.max(Millis(1));
                out.notify(Notice::Inactive);
            }
            Timer::T7 => {
                if self.idle_repeat.again(now, timers.t7, timers.c7) {
                    self.announce_state(out);
                }
            }
            Timer::T8(at) => {
                let revocation = self.talkers[at].revocation.as_mut();
                if revocation
                    .is_some_and(|revocation| revocation.repeat.again(now, timers.t8, timers.c8))
                {
                    self.send_verdict(at, now, out);
                }
            }
            Timer::T8Unpermitted(at) => {
                let sender = &mut self.unpermitted[at];
                let (seat, persists) = (sender.seat, std::mem::take(&mut sender.sent_since_revoke));
                if sender.repeat.again(now, timers.t8, timers.c8) {
                    return self.send_revoke(seat, RevokeCause::NoPermission, false, out);
                }
                self.unpermitted.remove(at);
                // A few stray packets are no reason to cut someone off.
                if persists {
                    out.notify(Notice::IgnoresRevoke(seat));
                }
            }
            Timer::T20(at) => {
                if self.talkers[at].grant_repeat.again(now, timers.t20, timers.c20) {
                    self.send_verdict(at, now, out);
                }
            }
        }
    }
}
