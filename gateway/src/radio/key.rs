//! One press of the talk key, from the request for the floor until that is lost. It is handed the time.

use super::words::verdict_of;
use crate::protocol::{ChannelId, Floor, Report};
use std::time::{Duration, Instant};
use talkplane_client::Event;

/// How long a request may have no answer. The client has given up repeating it by then.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The channel's call is being set up.
    Calling,
    Requested {
        until: Instant,
    },
    Queued,
    Granted,
}

pub(super) struct Press {
    channel: ChannelId,
    /// The page's number for it.
    number: u32,
    state: State,
}

impl Press {
    pub(super) fn new(channel: ChannelId, number: u32) -> Self {
        Self { channel, number, state: State::Calling }
    }

    pub(super) fn channel(&self) -> &ChannelId {
        &self.channel
    }

    pub(super) fn is_granted(&self) -> bool {
        self.state == State::Granted
    }

    pub(super) fn waits_for_call(&self) -> bool {
        self.state == State::Calling
    }

    pub(super) fn note_request(&mut self, now: Instant) {
        self.state = State::Requested { until: now + ANSWER_TIMEOUT };
    }

    /// When its request is to be given up.
    pub(super) fn deadline(&self) -> Option<Instant> {
        if let State::Requested { until } = self.state { Some(until) } else { None }
    }

    /// How an event changes it, if at all. `has_floor` is what the client says now, which may be later than the event.
    pub(super) fn follow(&mut self, event: &Event, has_floor: bool) -> Option<Floor> {
        let floor = match (self.state, event) {
            (State::Calling, _) => return None,
            (State::Granted, _) if has_floor => return None,
            (State::Granted, _) => Floor::Revoked { cause: verdict_of(event) },
            (_, &Event::Granted(seconds)) if has_floor => {
                self.state = State::Granted;
                Floor::Granted { seconds: Some(seconds).filter(|&seconds| seconds > 0) }
            }
            (_, &Event::Queued(position)) => {
                self.state = State::Queued;
                Floor::Queued { position }
            }
            (_, Event::Denied(_)) => Floor::Denied { cause: verdict_of(event) },
            (_, Event::Revoked(_)) => Floor::Revoked { cause: verdict_of(event) },
            _ => return None,
        };
        Some(floor)
    }

    /// The state of a press that has come to nothing.
    pub(super) fn failure(&self, cause: String) -> Floor {
        if self.is_granted() { Floor::Revoked { cause } } else { Floor::Denied { cause } }
    }

    pub(super) fn report(&self, floor: Floor) -> Report {
        Report::Floor { number: self.number, floor }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requested() -> Press {
        let mut press = Press::new("fire".into(), 1);
        press.note_request(Instant::now());
        press
    }

    #[test]
    fn the_last_press_s_grant_and_idle_do_not_count_for_this_one() {
        let mut press = requested();
        assert_eq!(
            [press.follow(&Event::Granted(30), false), press.follow(&Event::Idle, false)],
            [None, None]
        );
        assert_eq!(press.follow(&Event::Queued(2), false), Some(Floor::Queued { position: 2 }));
        assert_eq!(press.deadline(), None);
        assert_eq!(
            press.follow(&Event::Granted(30), true),
            Some(Floor::Granted { seconds: Some(30) })
        );
    }

    #[test]
    fn a_floor_that_goes_without_a_revoke_is_shown_as_revoked_unless_it_is_shared() {
        let mut press = requested();
        press.follow(&Event::Granted(30), true);
        assert_eq!(press.follow(&Event::Taken(None), true), None);
        assert!(matches!(press.follow(&Event::Taken(None), false), Some(Floor::Revoked { .. })));
    }
}
