//! The work that no message asks for: timers, and what large groups have left. It is done a small step at a time.

use crate::invite::{liveness, reoffer};
use crate::persistence::Rehoming;
use crate::state::{Context, Pacer};
use crate::{nat, partners, register, subscribe};
use std::time::Instant;
use talkplane_mcptt::Urgency;

/// How many of the transactions' timers are one step. Most of them only forget a transaction.
const TIMERS_PER_STEP: usize = 32;

/// A kind of work. The kinds take turns, so that a mass of one holds up no other.
#[derive(Clone, Copy)]
enum Source {
    Backlog(Urgency),
    TransactionTimers,
    ProcedureTimers,
    Registrations,
    SessionTimers,
    Probes,
    KeepAlives,
    Offers,
    Subscriptions,
    Notifications,
    Rehoming,
}

const SOURCES: [Source; 12] = [
    Source::Backlog(Urgency::Urgent),
    Source::TransactionTimers,
    Source::ProcedureTimers,
    Source::Registrations,
    Source::SessionTimers,
    Source::Probes,
    Source::KeepAlives,
    Source::Offers,
    Source::Subscriptions,
    Source::Notifications,
    Source::Rehoming,
    Source::Backlog(Urgency::Routine),
];

impl Source {
    /// The pacer that its requests count against, unless it must not wait.
    fn paced_as(self) -> Option<Urgency> {
        match self {
            Self::Backlog(urgency) => Some(urgency),
            Self::TransactionTimers | Self::ProcedureTimers | Self::Rehoming => None,
            _ => Some(Urgency::Routine),
        }
    }
}

/// A step that has been taken, and whose effects have yet to be carried out.
pub(crate) struct Step {
    paced_as: Option<Urgency>,
    requests_before: usize,
}

/// Whose turn it is, and how many requests may still be sent.
pub(crate) struct Background {
    turn: usize,
    pacers: [Pacer; 2],
    rehoming: Option<Rehoming>,
}

impl Background {
    pub(crate) fn new(now: Instant) -> Self {
        Self { turn: 0, pacers: [Pacer::new(now), Pacer::new(now)], rehoming: None }
    }

    /// Replaces any rehoming that is under way. The new one looks at every client again.
    pub(crate) fn rehome(&mut self, rehoming: Rehoming) {
        self.rehoming = Some(rehoming);
    }

    pub(crate) fn note_response(&mut self) {
        self.pacers.iter_mut().for_each(Pacer::note_response);
    }

    /// Takes a step of the next kind that has one due.
    pub(crate) fn begin_step(&mut self, cx: &mut Context) -> Option<Step> {
        let requests_before = cx.transactions.requests_sent();
        for _ in 0..SOURCES.len() {
            let source = SOURCES[self.turn];
            self.turn = (self.turn + 1) % SOURCES.len();
            let paced_as = source.paced_as();
            let may_send = paced_as.is_none_or(|own| self.pacers[own as usize].is_open(cx.now));
            if may_send && self.take_step(cx, source) {
                return Some(Step { paced_as, requests_before });
            }
        }
        None
    }

    /// Counts the requests that a step has led to.
    pub(crate) fn end_step(&mut self, cx: &Context, step: Step) {
        if let Some(urgency) = step.paced_as {
            let requests = cx.transactions.requests_sent() - step.requests_before;
            self.pacers[urgency as usize].note_requests(requests, cx.now);
        }
    }

    /// False if a source has nothing due.
    fn take_step(&mut self, cx: &mut Context, source: Source) -> bool {
        match source {
            Source::Backlog(urgency) => {
                let has_worked = cx.view().has_backlog(urgency) && cx.system.work(urgency);
                cx.set_payer(cx.view().payer());
                has_worked
            }
            Source::TransactionTimers => {
                (0..TIMERS_PER_STEP).take_while(|_| cx.transactions.run_timer()).count() > 0
            }
            Source::ProcedureTimers => {
                cx.resolutions.refresh(cx.now);
                partners::link::probe_all(cx) || cx.system.run_timer()
            }
            Source::Registrations => cx
                .registrar
                .next_expired(cx.now)
                .map(|client| register::unbind(cx, client))
                .is_some(),
            Source::SessionTimers => {
                cx.sessions.next_overdue(cx.now).map(|id| reoffer::time_out(cx, id)).is_some()
            }
            Source::Probes => {
                cx.sessions.next_to_probe(cx.now).map(|id| liveness::probe(cx, id)).is_some()
            }
            Source::KeepAlives => cx
                .registrar
                .next_to_keep_alive(cx.now)
                .map(|client| nat::keep_alive(cx, client))
                .is_some(),
            Source::Offers => {
                cx.sessions.next_postponed().map(|id| reoffer::catch_up(cx, id)).is_some()
            }
            Source::Subscriptions => {
                cx.subscriptions.expire_next(cx.now) || cx.subscriptions.retry_next(cx.now)
            }
            Source::Notifications => {
                let due =
                    cx.subscriptions.next_touched().or_else(|| cx.subscriptions.next_stirred());
                due.map(|id| subscribe::notify(cx, id)).is_some()
            }
            Source::Rehoming => {
                let was_rehoming = self.rehoming.is_some();
                self.rehoming.take_if(|rehoming| !rehoming.step(cx));
                was_rehoming
            }
        }
    }
}
