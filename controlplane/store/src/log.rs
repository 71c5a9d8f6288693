//! The call history and the audit trail, and how long their lines are kept.

use std::time::{Duration, SystemTime};
use talkplane_directory::Id;
use talkplane_mcptt::journal::timestamp;

/// One of the two logs, whose lines are only ever appended and pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Log {
    /// The calls that have ended.
    Calls,
    /// Changes, actions and emergencies.
    Audit,
}

impl Log {
    pub(crate) const ALL: [Self; 2] = [Self::Calls, Self::Audit];

    /// The log's stored name.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Calls { "calls" } else { "audit" }
    }
}

/// An entry for a log, with the time that it is pruned by and the group that it is found by.
#[derive(Clone, Debug)]
pub struct Line {
    pub(crate) log: Log,
    pub(crate) time: String,
    pub(crate) group: Option<Id>,
    pub(crate) json: String,
}

impl Line {
    /// Makes a line from a stored entry, each of which states its own time and group.
    pub(crate) fn read(log: Log, json: String) -> Self {
        #[derive(Default, serde::Deserialize)]
        struct Head {
            time: String,
            group: Option<Id>,
        }
        let Head { time, group } = serde_json::from_str(&json).unwrap_or_default();
        Self { log, time, group, json }
    }
}

/// How much of the call history and the audit trail is kept. An entry goes when it is beyond either limit.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Retention {
    pub(crate) days: u16,
    pub(crate) max_entries: u32,
}

impl Default for Retention {
    fn default() -> Self {
        Self { days: 90, max_entries: 1_000_000 }
    }
}

impl Retention {
    /// Returns these limits, lowered if need be to `entries` entries.
    #[doc(hidden)]
    pub fn at_most(self, entries: u32) -> Self {
        Self { max_entries: self.max_entries.min(entries), ..self }
    }

    /// The time of the oldest entry that is kept.
    pub(crate) fn oldest(self) -> String {
        timestamp(SystemTime::now() - Duration::from_secs(86_400 * u64::from(self.days)))
    }
}
