//! The memory that each user's requests make the server hold.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use talkplane_directory::{GroupKey, UserKey};
use talkplane_sip::quota::{Charge, Meter};

/// How often a user who has used up its reserve may still make an emergency call.
const LAST_RESORT: Duration = Duration::from_millis(250);

/// A meter for each user. A partner's is that of its trunk's user.
#[derive(Default)]
pub(crate) struct Quotas {
    /// The meters by the users' numbers. A user has none until it needs one.
    meters: Vec<Option<Meter>>,
    /// What each regroup and ad hoc group counts for.
    groups: HashMap<GroupKey, Charge>,
    /// When each user last made an emergency call past its reserve.
    last_resorts: HashMap<UserKey, Instant>,
}

impl Quotas {
    pub(crate) fn meter(&mut self, user: UserKey) -> &Meter {
        if self.meters.len() <= user.number() {
            self.meters.resize(user.number() + 1, None);
        }
        self.meters[user.number()].get_or_insert_default()
    }

    /// How many bytes count on a user's meter.
    pub(crate) fn held_by(&self, user: UserKey) -> usize {
        self.meters.get(user.number()).and_then(Option::as_ref).map_or(0, Meter::bytes)
    }

    /// Lets a user make an emergency call past its reserve, unless it has only just done so.
    pub(crate) fn take_last_resort(&mut self, user: UserKey, now: Instant) -> bool {
        let is_due = self.last_resorts.get(&user).is_none_or(|&last| now >= last + LAST_RESORT);
        if is_due {
            self.last_resorts.insert(user, now);
        }
        is_due
    }

    /// Sets what a group that was made at run time counts for, and on whose meter.
    pub(crate) fn hold_group(&mut self, group: GroupKey, user: UserKey, bytes: usize) {
        let charge = self.meter(user).charge(bytes);
        self.groups.insert(group, charge);
    }

    pub(crate) fn release_group(&mut self, group: GroupKey) {
        self.groups.remove(&group);
    }

    /// Whether nothing counts on any meter.
    #[cfg(test)]
    pub(crate) fn is_settled(&self) -> bool {
        self.meters.iter().flatten().all(|meter| meter.bytes() == 0)
    }
}
