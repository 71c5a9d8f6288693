//! Counts of the calls and registrations that were refused, and whose attempts have just been logged.

use crate::rejection::Cause;
use std::collections::HashSet;
use std::time::{Duration, Instant};
use talkplane_directory::UserKey;
use talkplane_mcptt::statistics::Tally;

/// In this time one attempt of each user is logged, of at most [`MOST_LOGGED`] users.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const MOST_LOGGED: usize = 100;

/// What has been refused since the start.
pub struct Refusals {
    calls: Tally<Cause>,
    registrations: Tally<Cause>,
    of_disabled_users: u64,
    logged: HashSet<(UserKey, bool)>,
    logged_since: Instant,
}

impl Refusals {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            calls: Tally::of(Cause::Unavailable),
            registrations: Tally::of(Cause::WrongPassword),
            of_disabled_users: 0,
            logged: HashSet::new(),
            logged_since: now,
        }
    }

    pub(crate) fn note_call(&mut self, cause: Cause) {
        self.calls.add(cause);
    }

    pub(crate) fn note_registration(&mut self, cause: Cause) {
        self.registrations.add(cause);
    }

    pub(crate) fn note_disabled_user(&mut self) {
        self.of_disabled_users += 1;
    }

    /// Whether an attempt in a user's name is to be logged. A radio may try many times a second.
    pub(crate) fn is_news(&mut self, user: UserKey, is_disabled: bool, now: Instant) -> bool {
        if now >= self.logged_since + LOG_INTERVAL {
            self.logged.clear();
            self.logged_since = now;
        }
        // Guessers of passwords must not crowd a stolen radio out of the log.
        let room = if is_disabled { 2 * MOST_LOGGED } else { MOST_LOGGED };
        self.logged.len() < room && self.logged.insert((user, is_disabled))
    }

    /// How many calls were refused for each cause.
    pub fn calls(&self) -> Vec<(String, u64)> {
        self.calls.iter().map(|(cause, count)| (cause.label(), count)).collect()
    }

    /// How many registrations failed for each cause.
    pub fn registrations(&self) -> Vec<(String, u64)> {
        self.registrations.iter().map(|(cause, count)| (cause.label(), count)).collect()
    }

    /// How many requests in the name of a disabled user were refused.
    pub fn of_disabled_users(&self) -> u64 {
        self.of_disabled_users
    }
}
