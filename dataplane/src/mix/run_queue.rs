//! The order in which a mixer makes the frames that are due: by call priority, and then fairly by call.
//!
//! Within a priority it is start-time fair queueing. Each call's clock advances by the cost of its
//! frames, and the call whose clock is least goes first.

use super::{CallRef, SessionKey};
use crate::table::{CallId, Tier};
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

/// A session's place among those that are due.
pub(super) type Place = (Reverse<Tier>, u64);

struct Account {
    id: CallId,
    tier: Tier,
    /// The call's clock: when its last frame ends, on its priority's clock.
    finish: u64,
    /// What its frames have cost since the last [`RunQueue::take_costs`].
    cost: u64,
}

#[derive(Default)]
pub(super) struct RunQueue {
    due: BTreeSet<(Place, SessionKey)>,
    /// The calls that have had a frame due lately.
    accounts: HashMap<CallRef, Account>,
    /// The clock of each [`Tier`], which is the start of the frame that it last made.
    clocks: [u64; 3],
}

impl RunQueue {
    /// Adds a session whose frame is due, and charges its call for that.
    pub(super) fn push(&mut self, key: SessionKey, id: CallId, tier: Tier, cost: u64) -> Place {
        let account =
            self.accounts.entry(key.0).or_insert(Account { id, tier, finish: 0, cost: 0 });
        let finish = if account.tier == tier { account.finish } else { 0 };
        let start = finish.max(self.clocks[tier as usize]);
        *account = Account { id, tier, finish: start + cost, cost: account.cost + cost };
        self.due.insert(((Reverse(tier), start), key));
        (Reverse(tier), start)
    }

    pub(super) fn remove(&mut self, key: SessionKey, place: Place) {
        self.due.remove(&(place, key));
    }

    /// Takes the session whose turn it is.
    pub(super) fn pop(&mut self) -> Option<SessionKey> {
        let ((Reverse(tier), start), key) = self.due.pop_first()?;
        self.clocks[tier as usize] = start;
        Some(key)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    /// Charges a call for frames that it asked for, and that were skipped.
    pub(super) fn note_skipped(&mut self, call: CallRef, cost: u64) {
        self.accounts.entry(call).and_modify(|account| account.cost += cost);
    }

    /// Each call's cost since this was last asked. Calls that had none are forgotten.
    pub(super) fn take_costs(&mut self) -> Vec<(CallId, u64)> {
        self.accounts.retain(|_, account| account.cost > 0);
        self.accounts.values_mut().map(|own| (own.id, std::mem::take(&mut own.cost))).collect()
    }
}
