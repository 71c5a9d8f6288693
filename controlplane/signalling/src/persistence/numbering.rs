//! Keeping the numbers of calls from being used again, by a later run or by another leader.
//!
//! A run begins above the ceiling that the last one stored, and above a number that follows from the time. The
//! first holds if the clock is set back, and the second if there is no store or it has been lost.

use super::records::parsed;
use crate::state::Context;
use std::time::{Duration, SystemTime};
use talkplane_store::{Record, Table};

/// The ID of the record that has the ceiling.
const CEILING: &str = "ids";
/// When the clock's numbers begin, after 1970: at the start of 2026.
const EPOCH: Duration = Duration::from_secs(1_767_225_600);
/// How far the clock's numbers rise in a millisecond, which is faster than a server can use them.
const PER_MILLISECOND: u64 = 100;
/// The highest number that the clock gives. It is half of what JavaScript holds exactly.
const HIGHEST: u64 = 1 << 52;

/// The ceiling as it was last stored.
#[derive(Default)]
pub(super) struct Numbering {
    stored: u64,
}

impl Numbering {
    /// Leaves out every number that an earlier run may have used.
    pub(super) fn resume(cx: &mut Context, records: &[Record], now: SystemTime) {
        cx.system.skip_ids(first_at(now));
        for (_, ceiling) in parsed(records, Table::Counters) {
            cx.system.skip_ids(ceiling);
        }
    }

    /// The ceiling's record, if that has risen since the last call.
    pub(super) fn changed_record(&mut self, cx: &Context) -> Option<Record> {
        let ceiling = cx.system.snapshots().id_ceiling();
        let has_risen = std::mem::replace(&mut self.stored, ceiling) != ceiling;
        has_risen.then(|| ((Table::Counters, CEILING.into()), Some(ceiling.to_string())))
    }
}

/// The number that a run which starts at this time begins above.
fn first_at(now: SystemTime) -> u64 {
    let elapsed = now.duration_since(SystemTime::UNIX_EPOCH + EPOCH).unwrap_or_default();
    (elapsed.as_millis() * u128::from(PER_MILLISECOND)).min(HIGHEST.into()) as u64
}
