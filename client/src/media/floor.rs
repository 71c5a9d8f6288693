//! The floor participant (TS 24.380 6.2.4). It is handed messages and the time.

use super::sockets::packet;
use crate::{CallOptions, Error, Event, Position};
use std::time::{Duration, Instant};
use talkplane_wire::app::floor::{DenyCause, Field, Indicator, Kind, NOT_QUEUED, QueuePurpose};
use talkplane_wire::app::{Builder, Message};
use talkplane_wire::floor_field;
use talkplane_wire::rtp::Ssrc;

/// The time between repeats of a Floor Release or a Floor Request (T100 and T101).
const REPEAT: Duration = Duration::from_millis(500);
/// How many times a request is sent. A pre-emptor without queueing hears nothing for the 3 s of its victim's grace.
const REQUESTS: u8 = 10;
const RELEASES: u8 = 3;
/// How often a queued client asks for its place, since the grant or refusal that ends a wait can be lost.
const QUEUE_CHECK: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// We neither have nor want the floor. It holds the cause, if our last request was denied.
    Listening(Option<u16>),
    Requesting {
        again: Instant,
        sent: u8,
    },
    /// The server has said nothing to any of our requests.
    Unanswered,
    Queued {
        again: Instant,
    },
    Talking,
    Releasing {
        again: Instant,
        sent: u8,
    },
}

pub(super) struct Participant {
    state: State,
    priority: u8,
    indicator: Indicator,
    voice_ssrc: Option<Ssrc>,
    /// Whether the last Floor Taken has left other talkers talking.
    is_shared: bool,
    sequence: Option<u16>,
    /// What was last reported of the floor, so that repeats are not.
    reported: Option<Event>,
    outbox: Vec<(Kind, Option<u8>)>,
    events: Vec<Event>,
}

impl Participant {
    pub(super) fn new(priority: u8, options: &CallOptions, now: Instant) -> Self {
        Self {
            state: if options.implicit_request {
                State::Requesting { again: now + REPEAT, sent: 1 }
            } else {
                State::Listening(None)
            },
            priority,
            indicator: match options {
                CallOptions { emergency: true, .. } => Indicator::EMERGENCY,
                CallOptions { imminent_peril: true, .. } => Indicator::IMMINENT_PERIL,
                CallOptions { broadcast: true, .. } => Indicator::BROADCAST,
                _ => Indicator::NORMAL,
            },
            voice_ssrc: None,
            is_shared: false,
            sequence: None,
            reported: None,
            outbox: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Starts afresh, for another call.
    pub(super) fn reset(&mut self, options: &CallOptions) {
        *self = Self::new(self.priority, options, Instant::now());
    }

    /// Carries on with another worker, which numbers its messages afresh, and has no queue yet.
    pub(super) fn follow_move(&mut self) {
        self.sequence = None;
        if matches!(self.state, State::Requesting { .. } | State::Queued { .. }) {
            self.state = State::Requesting { again: Instant::now() + REPEAT / 5, sent: 1 };
        }
    }

    /// Sets the Floor Indicator of our messages from now on.
    pub(super) fn indicate(&mut self, indicator: Indicator) {
        self.indicator = indicator;
    }

    /// Takes the events that the user has yet to be told of.
    pub(super) fn events(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    pub(super) fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub(super) fn is_talking(&self) -> bool {
        self.state == State::Talking
    }

    /// The SSRC of our last grant.
    pub(super) fn voice_ssrc(&self) -> Option<Ssrc> {
        self.voice_ssrc
    }

    /// How our request ended, or `None` while it is open.
    pub(super) fn outcome(&self) -> Option<Result<(), Error>> {
        match self.state {
            State::Requesting { .. } | State::Queued { .. } => None,
            State::Talking => Some(Ok(())),
            State::Listening(Some(cause)) => Some(Err(Error::FloorDenied(cause))),
            State::Unanswered => Some(Err(Error::NoAnswer)),
            State::Listening(None) | State::Releasing { .. } => Some(Err(Error::NoFloor)),
        }
    }

    pub(super) fn press(&mut self, now: Instant) {
        if !matches!(self.state, State::Requesting { .. } | State::Queued { .. } | State::Talking) {
            self.request(now);
        }
    }

    fn request(&mut self, now: Instant) {
        self.state = State::Requesting { again: now + REPEAT, sent: 1 };
        self.outbox.push((Kind::Request, None));
    }

    pub(super) fn release(&mut self, now: Instant) {
        if matches!(self.state, State::Requesting { .. } | State::Queued { .. } | State::Talking) {
            self.give_up(now);
        }
    }

    fn give_up(&mut self, now: Instant) {
        self.state = State::Releasing { again: now + REPEAT, sent: 1 };
        self.outbox.push((Kind::Release, None));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Requesting { again, .. }
            | State::Queued { again }
            | State::Releasing { again, .. } => Some(again),
            _ => None,
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        let (again, due) = (now + REPEAT, self.deadline().is_some_and(|deadline| deadline <= now));
        let (state, repeat) = match self.state {
            _ if !due => return,
            State::Requesting { sent: REQUESTS, .. } => (State::Unanswered, None),
            State::Requesting { sent, .. } => {
                (State::Requesting { again, sent: sent + 1 }, Some(Kind::Request))
            }
            State::Queued { .. } => {
                (State::Queued { again: now + QUEUE_CHECK }, Some(Kind::QueuePositionRequest))
            }
            State::Releasing { sent: sent @ ..RELEASES, .. } => {
                (State::Releasing { again, sent: sent + 1 }, Some(Kind::Release))
            }
            _ => (State::Listening(None), None),
        };
        self.state = state;
        self.outbox.extend(repeat.map(|kind| (kind, None)));
    }

    pub(super) fn receive(&mut self, message: &Message, now: Instant) {
        let Some(kind) = message.floor_kind() else { return };
        if message.ack_required {
            self.outbox.push((Kind::Ack, Some(kind as u8)));
        }
        if let Some(number) = floor_field!(message, Sequence) {
            if self.sequence.is_some_and(|last| number.wrapping_sub(last) as i16 <= 0) {
                return;
            }
            self.sequence = Some(number);
        }
        let wanted = matches!(self.state, State::Requesting { .. } | State::Queued { .. });
        let detail = message
            .floor_fields()
            .find(|field| matches!(field, Field::RejectCause(..) | Field::QueueInfo(..)));
        let event = match (kind, detail) {
            (Kind::Granted, _) if wanted => {
                (self.state, self.voice_ssrc) = (State::Talking, floor_field!(message, AudioSsrc));
                Event::Granted(floor_field!(message, Duration).unwrap_or(0))
            }
            // A grant that nobody is waiting for any more would block the floor.
            (Kind::Granted, _) if matches!(self.state, State::Listening(_) | State::Unanswered) => {
                return self.give_up(now);
            }
            (Kind::Revoke, Some(Field::RejectCause(cause, _))) if self.is_talking() => {
                self.give_up(now);
                Event::Revoked(cause)
            }
            (Kind::Revoke, _) if !wanted => return self.give_up(now),
            (Kind::Deny, Some(Field::RejectCause(cause, _))) if wanted => self.denied(cause),
            (Kind::QueuedRequests, _)
                if wanted
                    && floor_field!(message, QueuePurpose)
                        == Some(QueuePurpose::Notification as u16) =>
            {
                self.denied(DenyCause::Other as u16)
            }
            (Kind::QueuePositionInfo, Some(Field::QueueInfo(position, _)))
                if wanted && position != NOT_QUEUED =>
            {
                self.state = State::Queued { again: now + QUEUE_CHECK };
                Event::Queued(position)
            }
            (Kind::QueuePositionInfo, Some(Field::QueueInfo(NOT_QUEUED, _)))
                if matches!(self.state, State::Queued { .. }) =>
            {
                return self.request(now);
            }
            (Kind::ReleaseMultiTalker, _) => {
                Event::TalkerLeft(floor_field!(message, UserId).map(Into::into))
            }
            (Kind::Taken | Kind::Idle, _) => match self.floor_changed(kind, message) {
                Some(event) => event,
                None => return,
            },
            _ => return,
        };
        if self.reported.replace(event.clone()).as_ref() != Some(&event)
            || matches!(event, Event::Denied(_))
        {
            self.events.push(event);
            if kind == Kind::Taken {
                let position =
                    floor_field!(message, Location).and_then(|location| location.coordinates());
                self.events.extend(
                    floor_field!(message, Alias).map(|alias| Event::TalkerAlias(alias.into())),
                );
                self.events
                    .extend(position.map(|bytes| Event::TalkerAt(Position::from_bytes(bytes))));
            }
        }
    }

    fn denied(&mut self, cause: u16) -> Event {
        self.state = State::Listening(Some(cause));
        Event::Denied(cause)
    }

    fn floor_changed(&mut self, kind: Kind, message: &Message) -> Option<Event> {
        let indicator = floor_field!(message, Indicator).unwrap_or_default();
        // On a bearer, a talker is sent the news of its own turn too.
        let is_ours = kind == Kind::Taken
            && self.voice_ssrc.is_some()
            && floor_field!(message, AudioSsrc) == self.voice_ssrc;
        let shared = indicator.has(Indicator::DUAL_FLOOR)
            || kind == Kind::Taken && indicator.has(Indicator::MULTI_TALKER);
        self.is_shared = shared;
        let has_lost_floor = self.is_talking() && !shared && !is_ours;
        if has_lost_floor || matches!(self.state, State::Releasing { .. }) {
            self.state = State::Listening(None);
        }
        match kind {
            Kind::Taken => (!is_ours)
                .then(|| Event::Taken(floor_field!(message, GrantedParty).map(Into::into))),
            _ if shared => Some(Event::TalkerLeft(None)),
            _ => Some(Event::Idle),
        }
    }

    /// The messages that are waiting to be sent.
    pub(super) fn messages(&mut self, ssrc: Ssrc) -> Vec<Vec<u8>> {
        let (priority, indicator) = (self.priority, self.indicator);
        let message = |(kind, acknowledged): (Kind, Option<u8>)| {
            packet(|out| {
                let mut builder = Builder::floor(out, kind, ssrc);
                match acknowledged {
                    Some(subtype) => {
                        builder.with(Field::Source(0)).with(Field::MessageType(subtype))
                    }
                    None if kind == Kind::Request => {
                        builder.with(Field::Priority(priority)).with(Field::Indicator(indicator))
                    }
                    None if kind == Kind::QueuePositionRequest => &mut builder,
                    None => builder.with(Field::Indicator(indicator)),
                };
            })
        };
        self.outbox.drain(..).map(message).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(participant: &mut Participant) -> Vec<Kind> {
        participant
            .messages(Ssrc(1))
            .iter()
            .filter_map(|bytes| talkplane_wire::app::messages(bytes).next()?.floor_kind())
            .collect()
    }

    #[test]
    fn a_request_is_repeated_then_given_up_and_a_late_grant_is_returned() {
        let start = Instant::now();
        let mut participant = Participant::new(0, &CallOptions::default(), start);
        participant.press(start);
        (1..=20).for_each(|step| participant.expire(start + REPEAT * step));
        assert_eq!(sent(&mut participant), [Kind::Request; REQUESTS as usize]);
        assert!(matches!(participant.outcome(), Some(Err(Error::NoAnswer))));

        let granted = packet(|out| _ = Builder::floor(out, Kind::Granted, Ssrc(1)));
        participant.receive(&talkplane_wire::app::messages(&granted).next().unwrap(), start);
        (1..=20).for_each(|step| participant.expire(start + REPEAT * step));
        assert_eq!(sent(&mut participant), [Kind::Release; RELEASES as usize]);
    }

    #[test]
    fn a_queued_client_checks_its_place_and_asks_again_if_it_has_none() {
        let start = Instant::now();
        let mut participant = Participant::new(0, &CallOptions::default(), start);
        participant.press(start);
        let mut is_told_then_sends = |position, step| {
            let info = packet(|out| {
                Builder::floor(out, Kind::QueuePositionInfo, Ssrc(1))
                    .with(Field::QueueInfo(position, 0));
            });
            let now = start + QUEUE_CHECK * step;
            participant.receive(&talkplane_wire::app::messages(&info).next().unwrap(), now);
            let at_once = sent(&mut participant);
            participant.expire(now + QUEUE_CHECK);
            [at_once, sent(&mut participant)]
        };
        assert_eq!(is_told_then_sends(2, 0), [[Kind::Request], [Kind::QueuePositionRequest]]);
        assert_eq!(is_told_then_sends(1, 1), [vec![], vec![Kind::QueuePositionRequest]]);
        assert_eq!(is_told_then_sends(NOT_QUEUED, 2), [[Kind::Request], [Kind::Request]]);
    }
}
