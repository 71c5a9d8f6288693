//! Counts of the calls that have started and ended, which say whether people get service.

use crate::refusal::ReleaseCause;
use std::time::Duration;
use talkplane_dataplane::table::Tier;

/// The upper bounds of the set-up times that are told apart, in seconds. TS 22.179 6.15.3 asks for 0.3 s and 1 s.
const SETUP_BOUNDS: [f64; 10] = [0.01, 0.03, 0.1, 0.3, 1.0, 2.0, 5.0, 10.0, 30.0, f64::MAX];

/// How often each cause has occurred. Its size is bounded by its type's variants.
#[derive(Clone, Debug)]
pub struct Tally<Cause>(Vec<(Cause, u64)>);

impl<Cause: Copy + PartialEq> Tally<Cause> {
    /// A tally that begins with one cause at zero, so that a query can tell calm from absence.
    pub fn of(usual: Cause) -> Self {
        Self(vec![(usual, 0)])
    }

    pub fn add(&mut self, cause: Cause) {
        match self.0.iter_mut().find(|(own, _)| *own == cause) {
            Some((_, count)) => *count += 1,
            None => self.0.push((cause, 1)),
        }
    }

    /// Each cause, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (Cause, u64)> {
        self.0.iter().copied()
    }
}

/// How long callers have waited for their answer.
#[derive(Clone, Debug, Default)]
pub struct SetupTimes {
    counts: [u64; SETUP_BOUNDS.len()],
    total: Duration,
}

impl SetupTimes {
    pub(crate) fn add(&mut self, time: Duration) {
        let bucket = SETUP_BOUNDS.iter().zip(&mut self.counts);
        let mut fitting = bucket.filter(|(bound, _)| time.as_secs_f64() <= **bound);
        fitting.next().into_iter().for_each(|(_, count)| *count += 1);
        self.total = self.total.saturating_add(time);
    }

    /// Each bound in seconds, with how many times were within it and above the one before.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        SETUP_BOUNDS.into_iter().zip(self.counts).collect()
    }

    /// The sum of the times.
    pub fn total(&self) -> Duration {
        self.total
    }
}

/// What has become of calls since the start.
#[derive(Clone, Debug)]
pub struct CallCounts {
    /// The calls that have started, by their first priority.
    pub started: [u64; 3],
    pub ended: Tally<ReleaseCause>,
    pub group_setup: SetupTimes,
    /// These include the time for which a callee lets it ring.
    pub private_setup: SetupTimes,
}

impl Default for CallCounts {
    fn default() -> Self {
        let (started, group_setup, private_setup) = Default::default();
        Self { started, ended: Tally::of(ReleaseCause::HangTime), group_setup, private_setup }
    }
}

impl CallCounts {
    pub(crate) fn note_start(&mut self, priority: Tier) {
        self.started[priority as usize] += 1;
    }
}

/// A cause's name as a metric's label: `NotAffiliated` is `not_affiliated`. What a variant holds is left out.
pub fn label_of(cause: impl std::fmt::Debug) -> String {
    let mut label = String::new();
    for letter in format!("{cause:?}").chars().take_while(char::is_ascii_alphanumeric) {
        label.extend((letter.is_ascii_uppercase() && !label.is_empty()).then_some('_'));
        label.push(letter.to_ascii_lowercase());
    }
    label
}
