//! Finds out that a branch is cut off from its floor, which its members would take for a quiet call.

use super::messages::render;
use super::{Floor, Notice, Output, Seat};
use crate::table::Millis;
use crate::time::Time;
use talkplane_wire::app::Message;
use talkplane_wire::app::floor::Kind;

/// A field of our own, which makes a Floor Ack a probe or its echo. The value is spare.
const PROBE: u8 = 189;
const INTERVAL: Millis = Millis(250);
/// How many probes in a row must go unanswered for a trunk to be unreachable, since a busy link
/// loses a few.
const MAX_UNANSWERED_PROBES: u8 = 12;

/// The floor's watch on one trunk.
pub(super) struct Probes {
    pub(super) next: Time,
    unanswered: u8,
}

impl Probes {
    pub(super) const NONE: Self = Self { next: Time::NEVER, unanswered: 0 };

    pub(super) fn start(now: Time) -> Self {
        Self { next: now + INTERVAL, unanswered: 0 }
    }
}

fn send_probe(to: Seat, out: &mut impl Output) {
    render(Kind::Ack, |ack| _ = ack.raw(PROBE, &[0; 2]), |message| out.send(to, message, None));
}

impl Floor {
    #[cold]
    pub(super) fn probe(&mut self, at: usize, now: Time, out: &mut impl Output) {
        let trunk = &mut self.trunks[at];
        if trunk.probes.unanswered == MAX_UNANSWERED_PROBES {
            trunk.probes.unanswered = 0;
            out.notify(Notice::Unreachable(trunk.seat));
        }
        trunk.probes = Probes { unanswered: trunk.probes.unanswered + 1, ..Probes::start(now) };
        send_probe(trunk.seat, out);
    }

    /// Handles a probe or its echo, and returns false for any other message. Only an echo counts,
    /// as it has travelled both ways.
    pub(super) fn receive_probe(
        &mut self,
        from: Seat,
        message: &Message,
        out: &mut impl Output,
    ) -> bool {
        let is_probe = self.own_field(from, message, PROBE).is_some();
        match self.trunks.iter_mut().find(|trunk| is_probe && trunk.seat == from) {
            Some(_) if self.uplink == Some(from) => send_probe(from, out),
            Some(trunk) => trunk.probes.unanswered = 0,
            None => {}
        }
        is_probe
    }
}
