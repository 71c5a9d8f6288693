//! The space bar as a talk key. It is handed the time.
//!
//! Most terminals never say that a key has come up. There a tap starts talking and the next stops it, and a key that
//! repeats is being held until its repeats end.

use std::time::{Duration, Instant};

/// The longest that a keyboard waits before its first repeat, and between two later ones.
const FIRST_REPEAT: Duration = Duration::from_millis(700);
const NEXT_REPEAT: Duration = Duration::from_millis(200);
/// The longest press that is a tap, where the terminal tells of releases.
const TAP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub enum TalkKey {
    #[default]
    Up,
    /// It went down at this time, and has not repeated.
    Latched(Instant),
    /// It last repeated at this time.
    Held(Instant),
}

impl TalkKey {
    pub fn is_down(self) -> bool {
        !matches!(self, Self::Up)
    }

    /// Takes a press or a repeat, which most terminals do not tell apart.
    pub fn strike(&mut self, now: Instant) {
        *self = match *self {
            Self::Up => Self::Latched(now),
            Self::Latched(since) if now > since + FIRST_REPEAT => Self::Up,
            Self::Latched(_) | Self::Held(_) => Self::Held(now),
        };
    }

    /// Takes the terminal's word that the key has come up.
    pub fn lift(&mut self, now: Instant) {
        if !matches!(*self, Self::Latched(since) if now < since + TAP) {
            *self = Self::Up;
        }
    }

    /// Ends a press that has come to nothing, once it is too old to be a held key that has yet to repeat.
    pub fn unlatch(&mut self, now: Instant) {
        if matches!(*self, Self::Latched(since) if now > since + FIRST_REPEAT) {
            *self = Self::Up;
        }
    }

    pub fn expire(&mut self, now: Instant) {
        if matches!(*self, Self::Held(last) if now > last + NEXT_REPEAT) {
            *self = Self::Up;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times in ms at which the key goes down and up, given those at which the terminal tells of a strike or a release.
    fn changes(strikes: impl IntoIterator<Item = u64>, releases: &[u64]) -> Vec<u64> {
        let (start, strikes, mut key) = (Instant::now(), Vec::from_iter(strikes), TalkKey::Up);
        let step = |millis: &u64| {
            let (now, before) = (start + Duration::from_millis(*millis), key.is_down());
            key.expire(now);
            strikes.contains(millis).then(|| key.strike(now));
            releases.contains(millis).then(|| key.lift(now));
            key.is_down() != before
        };
        (0..9000).step_by(10).filter(step).collect()
    }

    #[test]
    fn the_key_can_be_tapped_twice_or_held_whether_or_not_its_release_is_told() {
        let held = || [0].into_iter().chain((500..=3000).step_by(50));
        assert_eq!(changes([0, 3000], &[]), [0, 3000]);
        assert_eq!(changes([0, 3000], &[100, 3100]), [0, 3000]);
        assert_eq!(changes([0, 400], &[]), [0, 610]);
        assert_eq!(changes(held(), &[]), [0, 3210]);
        assert_eq!(changes(held(), &[3020]), [0, 3020]);
    }
}
