//! Whether a multicast bearer reaches us. It is handed what arrives, and the time.
//!
//! The server stops our own copy on our word, so a doubt counts against the bearer.

use std::time::{Duration, Instant};

/// How long a bearer may be silent. That is two lost heartbeats, and leaves time to be back on unicast within a second.
const SILENCE: Duration = Duration::from_millis(550);
/// How late a timer must be to show that this process was paused, and how long it then has to read what has come.
const PAUSE: Duration = Duration::from_millis(50);
/// How long a bearer that has failed must work before it is trusted again: the first time, and at most.
const PROBATION: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(16)];
/// How many voice packets may be missing, beyond one in ten.
const MOST_MISSING: i32 = 12;
/// The most voice packets between two heartbeats. A larger step is another worker's count.
const LONGEST_STEP: u32 = 250;

#[derive(Default)]
pub(super) struct Reception {
    is_listening: bool,
    /// Since when packets have come without a break, and when they count as having stopped.
    run: Option<(Instant, Instant)>,
    probation: Duration,
    /// The last heartbeat's count of voice packets, and how many of those have not come.
    sent: Option<u32>,
    missing: i32,
    loses_voice: bool,
}

impl Reception {
    pub(super) fn is_listening(&self) -> bool {
        self.is_listening
    }

    /// Notes any packet of the bearer's.
    pub(super) fn note_packet(&mut self, now: Instant) {
        let since = self.run.map_or(now, |(since, _)| since);
        self.run = Some((since, now + SILENCE));
        self.is_listening =
            !self.loses_voice && (self.is_listening || now >= since + self.probation);
    }

    pub(super) fn note_voice(&mut self, now: Instant) {
        self.missing = (self.missing - 1).max(-(LONGEST_STEP as i32));
        self.note_packet(now);
    }

    /// Notes a heartbeat, which says how many voice packets have been `sent`.
    pub(super) fn note_heartbeat(&mut self, sent: u32, now: Instant) {
        let step = self.sent.replace(sent).map(|last| sent.wrapping_sub(last));
        if let Some(step) = step.filter(|step| *step <= LONGEST_STEP) {
            let missing = self.missing + step as i32;
            self.missing =
                (missing - (step.div_ceil(10) as i32).min(missing.max(0))).min(MOST_MISSING + 1);
            self.loses_voice = self.missing > if self.loses_voice { 0 } else { MOST_MISSING };
        } else {
            self.missing = if self.loses_voice { MOST_MISSING } else { 0 };
        }
        self.note_packet(now);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.run.map(|(_, until)| until)
    }

    pub(super) fn expire(&mut self, now: Instant) {
        let Some((since, until)) = self.run.filter(|(_, until)| now >= *until) else { return };
        if now > until + PAUSE {
            self.run = Some((since, now + PAUSE));
            return;
        }
        let has_held = now > since + 2 * PROBATION[1];
        let probation = if has_held {
            PROBATION[0]
        } else {
            (2 * self.probation).clamp(PROBATION[0], PROBATION[1])
        };
        *self = Self { probation, loses_voice: self.loses_voice, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times in ms at which a client starts and stops listening, in ten seconds of voice. `passes` is given the
    /// time of each packet, and whether it is voice.
    fn changes(passes: impl Fn(u32, bool) -> bool) -> Vec<u32> {
        let (start, mut reception) = (Instant::now(), Reception::default());
        let step = |&millis: &u32| {
            let (now, before) =
                (start + Duration::from_millis(millis.into()), reception.is_listening());
            reception.expire(now);
            if passes(millis, true) {
                reception.note_voice(now);
            }
            if millis % 200 == 0 && passes(millis, false) {
                reception.note_heartbeat(millis / 20, now);
            }
            reception.is_listening() != before
        };
        (0..10_000).step_by(20).filter(step).collect()
    }

    #[test]
    fn a_client_listens_only_while_the_bearer_and_most_of_its_voice_reach_it() {
        assert_eq!(changes(|_, _| false), [0; 0]);
        assert_eq!(changes(|_, is_voice| !is_voice), [0, 400]);
        assert_eq!(changes(|time, _| time % 400 != 20), [0]);
        assert_eq!(changes(|time, _| !(2000..4000).contains(&time)), [0, 2540, 5000]);
        assert_eq!(
            changes(|time, is_voice| !is_voice || !(2000..4000).contains(&time)),
            [0, 2400, 6600]
        );
        assert_eq!(changes(|time, is_voice| !is_voice || time % 40 == 0), [0, 800]);
    }

    #[test]
    fn a_bearer_that_comes_and_goes_is_trusted_ever_more_slowly() {
        assert_eq!(changes(|time, _| time % 2500 < 1500), [0, 2040, 3500, 4540]);
    }
}
