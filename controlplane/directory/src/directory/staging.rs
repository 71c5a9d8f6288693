//! Looking up the users of a large group or alias ahead of its edit, a few at a time, so that the edit itself is quick.

use super::Directory;
use crate::definition::Definition;
use crate::group::{Group, Membership};
use crate::keys::UserKey;
use crate::steps::STEP;
use crate::values::Id;
use std::collections::{HashMap, HashSet};

/// What has been looked up for one definition.
#[derive(Clone, Debug, Default)]
pub(super) struct Staged {
    /// How many IDs have been looked up. A group's roles count on from its members.
    done: usize,
    /// A group's members.
    pub(super) members: HashMap<UserKey, Membership>,
    /// Those of them whom the group does not have yet.
    newcomers: Vec<UserKey>,
    /// An alias's users.
    pub(super) users: HashSet<UserKey>,
}

impl Staged {
    /// The next IDs of a list, before which `earlier` IDs of other lists come.
    fn next_of<'a>(&mut self, earlier: usize, list: &'a [Id]) -> &'a [Id] {
        let rest = list.get(self.done - earlier..).unwrap_or_default();
        let next = &rest[..rest.len().min(STEP)];
        self.done += next.len();
        next
    }
}

#[doc(hidden)]
impl Directory {
    /// Looks up a few more of a large definition's users. True once there are no more.
    ///
    /// The definition must be in the next edits that are made, and those must be one of a change's [`crate::steps`].
    pub fn stage(&mut self, definition: &Definition) -> bool {
        let (id, list) = match definition {
            Definition::Group(group) => (&group.id, &group.members),
            Definition::Alias(alias) => (&alias.id, &alias.users),
            Definition::User(_) | Definition::Partner(_) => return true,
        };
        if list.len() < STEP {
            return true;
        }
        let mut staged = self.staged.remove(id.as_str()).unwrap_or_default();
        let before = staged.done;
        if let Definition::Group(group) = definition {
            self.stage_group(group, &mut staged);
        } else {
            // A table that grew would move all that it holds.
            staged.users.reserve(list.len().saturating_sub(staged.done));
            let next = staged.next_of(0, list);
            staged.users.extend(next.iter().filter_map(|id| self.find_user(id.as_str())));
        }
        let is_done = staged.done == before;
        self.staged.insert(id.to_string(), staged);
        is_done
    }

    /// The members whom a group that has been staged is about to gain.
    pub fn take_staged_newcomers(&mut self, id: &str) -> Option<Vec<UserKey>> {
        self.staged.get_mut(id).map(|staged| std::mem::take(&mut staged.newcomers))
    }

    fn stage_group(&mut self, group: &Group, staged: &mut Staged) {
        if staged.done < group.members.len() {
            return self.stage_members(group, staged);
        }
        let mut earlier = group.members.len();
        for (_, ids, mark) in group.roles() {
            if staged.done < earlier + ids.len() {
                let next = staged.next_of(earlier, ids);
                for user in next.iter().filter_map(|id| self.find_user(id.as_str())) {
                    staged.members.get_mut(&user).map(mark);
                }
                return;
            }
            earlier += ids.len();
        }
    }

    fn stage_members(&mut self, group: &Group, staged: &mut Staged) {
        staged.members.reserve(group.members.len() - staged.done);
        let present = self.find_group(group.id.as_str()).filter(|&key| self.is_configured(key));
        let ordinary = group.ordinary_membership();
        for id in staged.next_of(0, &group.members) {
            if let Some(partner) = self.partner_of(id) {
                self.partner_user(id, partner);
            }
            let Some(user) = self.find_user(id.as_str()) else { continue };
            let is_member =
                present.is_some_and(|key| self.groups[&key].members.contains_key(&user));
            if staged.members.insert(user, ordinary).is_none() && !is_member {
                staged.newcomers.push(user);
            }
        }
    }
}
