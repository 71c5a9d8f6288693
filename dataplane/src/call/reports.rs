//! A call's events for the control plane.
//!
//! An event that carries state is never lost. If the ring is full, the call notes what it owes in a few
//! bits, and reports that once there is room. Statistics may take only half of the ring.

use super::{Call, Media, Shared};
use crate::counters::Reason;
use crate::floor::Seat;
use crate::port::Port;
use crate::table::{Event, Happening};
use bitflags::bitflags;
use std::collections::VecDeque;

/// The most events that one step of repaying reports, beside the few of a leg or a queue that it is in.
const REPAID_AT_ONCE: usize = 256;

bitflags! {
    /// The events of one leg that have yet to be reported.
    #[derive(Clone, Copy, Default)]
    struct LegEvents: u8 {
        const TALK_STARTED = 1;
        const TALK_ENDED = 1 << 1;
        const VOICE_FOUND = 1 << 2;
        const FLOOR_FOUND = 1 << 3;
        const ACKNOWLEDGED = 1 << 4;
        const IGNORES_REVOKE = 1 << 5;
        const UNREACHABLE = 1 << 6;
    }

    /// The events of one call that have yet to be reported.
    #[derive(Clone, Copy, Default)]
    pub(super) struct CallEvents: u8 {
        /// The call is among [`Events::owing`], and its legs may have events.
        const OWES = 1;
        const QUEUE = 1 << 1;
        const BROADCAST_IDLE = 1 << 2;
        const FLOOR_INACTIVE = 1 << 3;
    }
}

/// What has yet to be reported of one leg.
#[derive(Clone, Copy, Default)]
pub(super) struct Unreported {
    events: LegEvents,
    /// The Reason Code of its last acknowledgement.
    code: u16,
}

/// A worker's end of the ring of events.
pub(crate) struct Events {
    ring: rtrb::Producer<Event>,
    /// The slots of the calls that owe events. Each is here once at most.
    owing: VecDeque<u32>,
}

impl Events {
    pub(crate) fn new(ring: rtrb::Producer<Event>, calls: usize) -> Self {
        Self { ring, owing: VecDeque::with_capacity(calls) }
    }

    /// Reports an event that is only shown to operators. False if half of the ring is in use.
    pub(super) fn remark(&mut self, event: Event) -> bool {
        self.ring.slots() > self.ring.buffer().capacity() / 2 && self.ring.push(event).is_ok()
    }

    /// Takes the next call that owes events, once the control plane has read most of the ring.
    #[inline]
    pub(crate) fn next_owing(&mut self) -> Option<u32> {
        let ring = &self.ring;
        self.owing.pop_front_if(|_| ring.slots() > ring.buffer().capacity() / 4 * 3)
    }
}

impl Media {
    /// Reports an event that carries state, now or later. `seat` is the leg that it is about.
    pub(super) fn report<P: Port>(
        &mut self,
        seat: Option<Seat>,
        what: Happening,
        shared: &mut Shared<P>,
    ) {
        // Nothing overtakes what the call owes already.
        let event = Event { call: self.id, what };
        if !self.unreported.is_empty() || shared.events.ring.push(event).is_err() {
            self.defer(seat, what, &mut shared.events);
        }
    }

    /// Reports an event that is only shown to operators, unless half of the ring is in use.
    pub(super) fn remark<P: Port>(&mut self, what: Happening, shared: &mut Shared<P>) {
        if shared.events.remark(Event { call: self.id, what }) {
            return;
        }
        match what {
            Happening::Queue(_) | Happening::Waiting(_) => {
                self.defer(None, what, &mut shared.events)
            }
            _ => shared.net.tx.counters.drop(Reason::EventsFull, 1),
        }
    }

    #[cold]
    fn defer(&mut self, seat: Option<Seat>, what: Happening, events: &mut Events) {
        if self.unreported.is_empty() {
            events.owing.push_back(self.key.slot);
        }
        self.unreported |= match what {
            Happening::Queue(_) | Happening::Waiting(_) => CallEvents::QUEUE,
            Happening::BroadcastIdle => CallEvents::BROADCAST_IDLE,
            Happening::FloorInactive => CallEvents::FLOOR_INACTIVE,
            _ => CallEvents::empty(),
        } | CallEvents::OWES;
        let Some(leg) = seat.and_then(|seat| self.roster.unreported.get_mut(seat.index())) else {
            return;
        };
        leg.events |= match what {
            Happening::TalkStarted(_) => {
                // Told after this, either would end a call in which someone talks.
                self.unreported -= CallEvents::BROADCAST_IDLE | CallEvents::FLOOR_INACTIVE;
                LegEvents::TALK_STARTED
            }
            Happening::TalkEnded(_) => LegEvents::TALK_ENDED,
            Happening::VoiceFound(..) => LegEvents::VOICE_FOUND,
            Happening::FloorFound(..) => LegEvents::FLOOR_FOUND,
            Happening::Acknowledged(_, code) => {
                leg.code = code;
                LegEvents::ACKNOWLEDGED
            }
            Happening::IgnoresRevoke(_) => LegEvents::IGNORES_REVOKE,
            Happening::Unreachable(_) => LegEvents::UNREACHABLE,
            _ => LegEvents::empty(),
        };
    }

    /// Takes the events that a leg owes, in an order that leaves its present state.
    fn take_unreported(&mut self, seat: Seat) -> impl Iterator<Item = Happening> + use<> {
        let owed = self.roster.unreported.get_mut(seat.index()).map(std::mem::take);
        let events = owed.zip(self.roster.leg(seat)).map(|(Unreported { events, code }, leg)| {
            let started = (LegEvents::TALK_STARTED, Some(Happening::TalkStarted(leg.id)));
            let ended = (LegEvents::TALK_ENDED, Some(Happening::TalkEnded(leg.id)));
            let voice = self.roster.listeners.get(seat.index()).map(|own| own.to.remote());
            let floor = self.roster.floor_of(seat).map(|(_, to)| to.remote());
            [
                if leg.talking { ended } else { started },
                if leg.talking { started } else { ended },
                (LegEvents::VOICE_FOUND, voice.map(|at| Happening::VoiceFound(leg.id, at))),
                (LegEvents::FLOOR_FOUND, floor.map(|at| Happening::FloorFound(leg.id, at))),
                (LegEvents::ACKNOWLEDGED, Some(Happening::Acknowledged(leg.id, code))),
                (LegEvents::IGNORES_REVOKE, Some(Happening::IgnoresRevoke(leg.id))),
                (LegEvents::UNREACHABLE, Some(Happening::Unreachable(leg.id))),
            ]
            .map(|(event, what)| what.filter(|_| events.contains(event)))
        });
        events.into_iter().flatten().flatten()
    }

    /// Reports what the legs owe, those that talk now last. False if some are left for another step.
    fn repay_legs(&mut self, ring: &mut rtrb::Producer<Event>) -> bool {
        let room = ring.slots();
        for talking in [false, true] {
            for index in 0..self.roster.unreported.len() {
                let seat = Seat(index as u32);
                let owes = !self.roster.unreported[index].events.is_empty();
                if !owes || self.roster.leg(seat).is_some_and(|leg| leg.talking != talking) {
                    continue;
                } else if room.saturating_sub(ring.slots()) >= REPAID_AT_ONCE {
                    return false;
                }
                for what in self.take_unreported(seat) {
                    // Most of the ring was free when this step began.
                    let _ = ring.push(Event { call: self.id, what });
                }
            }
        }
        true
    }
}

impl Call {
    /// Reports what the call owes, after [`Events::next_owing`] has named it.
    #[cold]
    pub(crate) fn repay<P: Port>(&mut self, shared: &mut Shared<P>) {
        if !self.media.repay_legs(&mut shared.events.ring) {
            return shared.events.owing.push_back(self.media.key.slot);
        }
        let owed = std::mem::take(&mut self.media.unreported);
        if owed.contains(CallEvents::QUEUE) {
            self.with_floor(shared, |floor, _, out| floor.report_queue_again(out));
        }
        if owed.contains(CallEvents::BROADCAST_IDLE) {
            self.media.report(None, Happening::BroadcastIdle, shared);
        }
        if owed.contains(CallEvents::FLOOR_INACTIVE) {
            self.media.report(None, Happening::FloorInactive, shared);
        }
    }

    /// Forgets what a call that is closing owes.
    pub(super) fn forget_unreported(&mut self, events: &mut Events) {
        if !std::mem::take(&mut self.media.unreported).is_empty() {
            events.owing.retain(|&slot| slot != self.media.key.slot);
        }
    }
}
