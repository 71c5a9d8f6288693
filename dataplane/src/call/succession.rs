//! Following a listener that sends only keep-alives, when its NAT gives it a new port.
//!
//! A keep-alive proves nothing of its sender, but its timing does. A new port succeeds the latched one only if that had
//! a rhythm, has missed it, and no other port has been heard meanwhile. A stranger cannot silence the client's port.

use super::latch::tick;
use crate::time::Time;

/// What the keep-alives to one of a leg's two ports have shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Succession {
    /// The tick of the latched port's last keep-alive.
    last: Option<u16>,
    /// The longest gap between those, in ticks. It is 0 while there is no rhythm to go by.
    interval: u8,
    /// The other port that has sent a keep-alive since then, or 0.
    rival: u16,
    /// The port that was succeeded, or 0. It wins again, until a packet has shown the client's SSRC.
    predecessor: u16,
}

impl Succession {
    /// Notes a keep-alive from the latched port. A rival that spoke before it was a stranger, and spoils the rhythm.
    pub(super) fn note_keep_alive(&mut self, now: Time) {
        let gap = self.last.replace(tick(now)).map_or(0, |last| tick(now).wrapping_sub(last));
        self.interval = match std::mem::take(&mut self.rival) {
            0 => self.interval.max(gap.try_into().unwrap_or(0)),
            _ => 0,
        };
    }

    /// Whether the latched port has sent a keep-alive since it was latched.
    pub(super) fn has_begun(&self) -> bool {
        self.last.is_some()
    }

    /// Judges a keep-alive from another `port`, when the `latched` one has been silent for so many ticks.
    pub(super) fn is_won_by(&mut self, port: u16, latched: u16, silence: u16) -> bool {
        if port == self.predecessor {
            *self = Self::default();
            return true;
        }
        let earlier = std::mem::replace(&mut self.rival, port);
        if earlier != 0 && earlier != port {
            self.interval = 0;
        }
        // The successor's first keep-alive is one interval after the last, and its second is two.
        let has_missed_its_turn = silence > u16::from(self.interval) * 3 / 2;
        let wins = earlier == port && self.interval > 0 && has_missed_its_turn;
        if wins {
            (self.last, self.rival, self.predecessor) = (None, 0, latched);
        }
        wins
    }

    /// Whether the latched port has only its keep-alives to show for it.
    pub(super) fn is_unproven(&self) -> bool {
        self.predecessor != 0
    }

    /// Notes that the latched port has shown the client's SSRC.
    pub(super) fn prove(&mut self) {
        self.predecessor = 0;
    }
}
