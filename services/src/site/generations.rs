//! Which key each protected group has now. A generation is no secret: the key follows from it and the master secrets.

use crate::secrets::fingerprint;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::time::{Duration, SystemTime};
use talkplane_store::{Record, Table};

/// How long a new key is only listened with, so that it reaches every member before anyone talks under it.
const GRACE: Duration = Duration::from_secs(2);
const GRACE_PER_MEMBER: Duration = Duration::from_millis(15);
const LONGEST_GRACE: Duration = Duration::from_secs(120);

/// One key of a group. This is a stored format: a key may be added, and none changed.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Generation {
    /// It is drawn at random, so a lost record cannot bring an old key back.
    pub(crate) number: u64,
    /// The generation that this one has replaced, and the second from which talkers use this one.
    replaces: Option<(u64, u64)>,
    /// The fingerprint of the members. If they are others at a start, one may have been removed.
    members: String,
}

impl Generation {
    /// When talkers begin to use the key, unless it is the group's first.
    pub(crate) fn activation(&self) -> Option<SystemTime> {
        self.replaces.map(|(_, second)| SystemTime::UNIX_EPOCH + Duration::from_secs(second))
    }

    /// The generation that is still talked under, if this one is not active yet.
    pub(crate) fn outgoing(&self, now: SystemTime) -> Option<u64> {
        self.replaces.filter(|_| self.activation() > Some(now)).map(|(number, _)| number)
    }
}

/// The generations, by their groups' IDs.
pub(super) struct Generations(HashMap<String, Generation>);

impl Generations {
    /// Reads the stored ones. A damaged one is left out, so its group gets a new key.
    pub(super) fn new(records: &[Record]) -> Self {
        let read = |((_, id), json): &Record| {
            Some((id.clone(), serde_json::from_str(json.as_deref()?).ok()?))
        };
        Self(records.iter().filter_map(read).collect())
    }

    pub(super) fn get(&self, group: &str) -> Option<&Generation> {
        self.0.get(group)
    }

    /// Follows a protected group's members, and returns the record to store if anything has changed.
    ///
    /// The key is replaced unless the members are the same, or it is known that they have `only_grown`.
    pub(super) fn follow(
        &mut self,
        group: &str,
        mut members: Vec<&str>,
        only_grown: bool,
    ) -> Option<Record> {
        members.sort_unstable();
        let grace = (GRACE + GRACE_PER_MEMBER * members.len() as u32).min(LONGEST_GRACE);
        let (members, now) = (fingerprint(members.join(" ").as_bytes()), SystemTime::now());
        let generation = match self.0.get(group) {
            Some(old) if old.members == members => return None,
            Some(old) if only_grown => Generation { members, ..old.clone() },
            old => {
                let second = (now + grace)
                    .duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default()
                    .as_secs()
                    + 1;
                let replaces = old.map(|old| (old.outgoing(now).unwrap_or(old.number), second));
                if replaces.is_some() {
                    tracing::info!(group, "a group's key was replaced");
                }
                Generation { number: rand::random(), replaces, members }
            }
        };
        let json = serde_json::to_string(&generation).ok();
        self.0.insert(group.into(), generation);
        Some(((Table::GroupKeys, group.into()), json))
    }

    /// Forgets a group that is gone or no longer protected, and returns the record to delete.
    pub(super) fn forget(&mut self, group: &str) -> Option<Record> {
        self.0.remove(group).map(|_| ((Table::GroupKeys, group.into()), None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_outlasts_a_restart_and_a_new_member_but_no_removal_and_never_comes_back() {
        let mut generations = Generations::new(&[]);
        let follow = |own: &mut Generations, members: &[&str], only_grown| {
            (own.follow("fire", members.into(), only_grown), own.get("fire").unwrap().number)
        };
        let (_, first) = follow(&mut generations, &["a", "b"], false);
        let (record, grown) = follow(&mut generations, &["a", "b", "c"], true);
        let mut restarted = Generations::new(&[record.unwrap()]);
        assert_eq!(
            (grown, follow(&mut restarted, &["c", "b", "a"], false)),
            (first, (None, first))
        );
        assert_ne!(follow(&mut restarted, &["a", "b"], false).1, first);
        assert_ne!(follow(&mut restarted, &["a", "b", "c"], true).1, first);

        // A key that never became active is not the one that newcomers need.
        follow(&mut restarted, &["a"], false);
        let (newest, now) = (restarted.get("fire").unwrap(), SystemTime::now());
        assert_eq!(
            [now, now + LONGEST_GRACE].map(|time| newest.outgoing(time)),
            [Some(first), None]
        );
    }
}
