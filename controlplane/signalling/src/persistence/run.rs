//! What a run stores of itself, by which the next judges how far to trust its calls.

use super::records::{json, parsed};
use crate::state::Context;
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant, SystemTime};
use talkplane_mcptt::Clocks;
use talkplane_store::{Record, Table};

/// The ID of a single server's [`Heartbeat`].
const HEARTBEAT: &str = "heartbeat";
/// The ID of the record that exists while a cluster drains.
const DRAINING: &str = "draining";
const HEARTBEAT_EVERY: Duration = Duration::from_secs(10);
/// How long a server may have been down before its calls are stale. A machine reboots in less.
const STALE_AFTER: Duration = Duration::from_secs(300);
/// How long a run must last for the calls that it has taken up to count as harmless.
const PROBATION: Duration = Duration::from_secs(1);
/// How many runs in a row take the same calls up whole. By default systemd gives a unit five starts.
const MAX_ATTEMPTS: u8 = 3;

/// How much of the stored calls is taken up. What is not is ended, and written to the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recovery {
    /// Calls and their sessions.
    Whole,
    /// Group calls without their sessions, so that their members are invited again.
    CallsOnly,
    /// No call.
    Nothing,
}

/// A single server's sign of life. This is a stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct Heartbeat {
    /// When it was written, in seconds since 1970.
    time: u64,
    /// How many runs in a row have begun with stored calls, and have not got through their probation.
    attempts: u8,
}

/// What has been stored of this run.
#[derive(Default)]
pub(super) struct Run {
    /// When the next heartbeat is due, while there are sessions.
    heartbeat_at: Option<Instant>,
    /// Whether the store has yet to be told that the probation is over, which it is at the next heartbeat.
    is_on_probation: bool,
    is_draining: bool,
}

impl Run {
    /// How far the last run's calls can be trusted, and when it was last alive. Adds what must be stored first.
    pub(super) fn judge(
        records: &[Record],
        first: &mut Vec<Record>,
        clocks: Clocks,
    ) -> (Recovery, Instant) {
        let is_of_call = |((table, _), _): &Record| matches!(table, Table::Calls | Table::Sessions);
        if !records.iter().any(is_of_call) {
            return (Recovery::Whole, clocks.0);
        }
        let now = seconds(clocks.1);
        let own = records.iter().filter(|((_, id), _)| id == HEARTBEAT).cloned();
        let last = parsed(&Vec::from_iter(own), Table::Run).next().map(|(_, last)| last);
        let Heartbeat { time, attempts } = last.unwrap_or(Heartbeat { time: now, attempts: 0 });
        first.push(record(Heartbeat { time, attempts: attempts.saturating_add(1) }));

        let absence = Duration::from_secs(now.saturating_sub(time));
        let recovery = if absence > STALE_AFTER {
            tracing::warn!(
                "the stored calls are stale after {} s, and are ended",
                absence.as_secs()
            );
            Recovery::Nothing
        } else if attempts >= MAX_ATTEMPTS {
            tracing::error!(
                "{attempts} runs have ended on taking up the stored calls, so those are ended"
            );
            if attempts == MAX_ATTEMPTS { Recovery::CallsOnly } else { Recovery::Nothing }
        } else {
            Recovery::Whole
        };
        (recovery, clocks.0.checked_sub(absence).unwrap_or(clocks.0))
    }

    /// Has a cluster's new leader go on with its predecessor's drain. A single server's restart ends one.
    pub(super) fn resume_draining(&mut self, cx: &mut Context, records: &[Record]) {
        self.is_draining =
            records.iter().any(|((table, id), _)| (*table, &**id) == (Table::Run, DRAINING));
        cx.system.set_draining(self.is_draining);
    }

    /// Notes that the workers have the stored calls from now on.
    pub(super) fn begin_probation(&mut self, now: Instant) {
        (self.is_on_probation, self.heartbeat_at) = (true, Some(now + PROBATION));
    }

    /// Notes that this run ends on purpose.
    pub(super) fn end_probation(&mut self, now: Instant) {
        self.heartbeat_at = Some(now);
    }

    /// The record that is due, if one is.
    pub(super) fn changed_record(&mut self, cx: &Context, clocks: Clocks) -> Option<Record> {
        if cx.view().is_clustered() {
            let is_draining = cx.view().is_draining();
            let has_changed = std::mem::replace(&mut self.is_draining, is_draining) != is_draining;
            return has_changed
                .then(|| ((Table::Run, DRAINING.into()), json(is_draining.then_some(true))));
        }
        if self.heartbeat_at.is_some_and(|due| cx.now < due) {
            return None;
        }
        let has_passed = std::mem::take(&mut self.is_on_probation);
        if cx.sessions.is_empty() && !has_passed {
            return None;
        }
        self.heartbeat_at = Some(cx.now + HEARTBEAT_EVERY);
        Some(record(Heartbeat { time: seconds(clocks.1), attempts: 0 }))
    }
}

fn record(heartbeat: Heartbeat) -> Record {
    ((Table::Run, HEARTBEAT.into()), json(Some(heartbeat)))
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
