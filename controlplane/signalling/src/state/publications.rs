//! The affiliations that a partner without a trunk has yet to be told of, with one PUBLISH for each user and group.

use std::collections::{BTreeSet, HashMap, VecDeque};
use talkplane_directory::{Id, UserKey};

/// How many PUBLISHes may await one partner's answers. A change that is undone before its turn is never sent.
const MAX_IN_FLIGHT: usize = 32;

#[derive(Default)]
struct Groups {
    /// Those that the partner has been told that the user is in.
    told: BTreeSet<Id>,
    /// Those of which it knows wrongly.
    due: BTreeSet<Id>,
    has_turn: bool,
}

/// What one partner knows, and whose turn it is.
#[derive(Default)]
pub(crate) struct Publications {
    users: HashMap<UserKey, Groups>,
    turns: VecDeque<UserKey>,
    in_flight: usize,
}

impl Publications {
    /// Sets the groups that a user is in.
    pub(crate) fn set(&mut self, user: UserKey, groups: &BTreeSet<Id>) {
        let own = self.users.entry(user).or_default();
        own.due = groups ^ &own.told;
        if !std::mem::replace(&mut own.has_turn, true) {
            self.turns.push_back(user);
        }
    }

    /// The next user and group to publish, if there is room, and whether the user has entered it.
    pub(crate) fn next(&mut self) -> Option<(UserKey, Id, bool)> {
        while self.in_flight < MAX_IN_FLIGHT {
            let user = self.turns.pop_front()?;
            let own = self.users.get_mut(&user)?;
            // Those that it has left go first, so that what the partner knows stays bounded.
            let left = own.due.intersection(&own.told).next().cloned();
            let Some(group) = left.or_else(|| own.due.first().cloned()) else {
                own.has_turn = false;
                if own.told.is_empty() {
                    self.users.remove(&user);
                }
                continue;
            };
            own.due.remove(&group);
            let is_entered = !own.told.remove(&group) && own.told.insert(group.clone());
            self.turns.push_back(user);
            self.in_flight += 1;
            return Some((user, group, is_entered));
        }
        None
    }

    /// Notes that a PUBLISH has been answered, or has timed out.
    pub(crate) fn finish(&mut self) {
        self.in_flight = self.in_flight.saturating_sub(1);
    }

    /// Forgets what a partner that has been lost was told.
    pub(crate) fn forget(&mut self) {
        self.users.clear();
        self.turns.clear();
    }
}
