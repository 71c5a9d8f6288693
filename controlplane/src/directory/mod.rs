//! The site's users, groups and functional aliases.

mod alias;
mod bearers;
mod group;
mod load;
mod user;
mod values;

pub use alias::Alias;
pub(crate) use bearers::bearer_audio;
pub use bearers::player_sdp;
pub use group::Group;
pub(crate) use group::{GroupService, Model, OnTimeout};
pub use load::Fault;
pub use user::User;
pub(crate) use user::{Permission, Profile, Service};
pub use values::{Id, Secret, Span};

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct UserKey(usize);

/// It is never used again once its group is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct GroupKey(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AliasKey(usize);

/// One user's standing in one group.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Membership {
    pub(crate) receive_only: bool,
    pub(crate) multi_talker: bool,
    pub(crate) initiator: bool,
    pub(crate) required: bool,
}

/// What an ID names.
#[derive(Clone, Copy, Debug)]
enum Named {
    User(UserKey),
    Group(GroupKey),
    Alias(AliasKey),
    /// The server's own identities, and the aliases that users always have.
    Reserved,
}

#[derive(Debug)]
struct Entry {
    group: Arc<Group>,
    members: HashMap<UserKey, Membership>,
    subgroups: Vec<GroupKey>,
    parents: Vec<GroupKey>,
}

/// Users, groups and aliases that are known to be consistent, indexed so that no look-up scans.
#[derive(Debug, Default)]
pub struct Directory {
    users: Vec<Arc<User>>,
    groups: HashMap<GroupKey, Entry>,
    aliases: Vec<(Alias, HashSet<UserKey>)>,
    ids: HashMap<String, Named>,
    users_by_name: HashMap<String, UserKey>,
    next_group: usize,
}

impl Directory {
    /// How many users there are, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        (self.users.len(), self.groups.len())
    }

    pub(crate) fn user(&self, key: UserKey) -> &Arc<User> {
        &self.users[key.0]
    }

    pub(crate) fn group(&self, key: GroupKey) -> &Arc<Group> {
        &self.groups[&key].group
    }

    pub(crate) fn alias(&self, key: AliasKey) -> &Alias {
        &self.aliases[key.0].0
    }

    pub(crate) fn is_taken(&self, id: &str) -> bool {
        self.ids.contains_key(id)
    }

    /// By its MCPTT ID or its public user identity.
    pub(crate) fn find_user(&self, id: &str) -> Option<UserKey> {
        if let Named::User(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// By the user part of the ID, which is the digest user name.
    pub(crate) fn find_user_by_name(&self, name: &str) -> Option<UserKey> {
        self.users_by_name.get(name).copied()
    }

    pub(crate) fn find_group(&self, id: &str) -> Option<GroupKey> {
        if let Named::Group(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// An alias that `user` may activate.
    pub(crate) fn find_alias(&self, id: &str, user: UserKey) -> Option<AliasKey> {
        let Named::Alias(key) = *self.ids.get(id)? else { return None };
        self.aliases[key.0].1.contains(&user).then_some(key)
    }

    /// The members of a subgroup are ordinary members of the groups above it.
    pub(crate) fn membership(&self, group: GroupKey, user: UserKey) -> Option<Membership> {
        let entry = self.groups.get(&group)?;
        let below = || {
            let mut groups = self.with_subgroups(group).into_iter();
            let theirs = groups.find_map(|group| self.groups[&group].members.get(&user))?;
            Some(Membership {
                receive_only: theirs.receive_only,
                ..entry.group.ordinary_membership()
            })
        };
        entry.members.get(&user).copied().or_else(below)
    }

    /// The group, and then every group below it.
    pub(crate) fn with_subgroups(&self, group: GroupKey) -> Vec<GroupKey> {
        self.reach(group, |entry| &entry.subgroups)
    }

    /// The group, and then every group above it.
    pub(crate) fn with_parents(&self, group: GroupKey) -> Vec<GroupKey> {
        self.reach(group, |entry| &entry.parents)
    }

    fn reach(&self, group: GroupKey, links: impl Fn(&Entry) -> &[GroupKey]) -> Vec<GroupKey> {
        let (mut found, mut seen, mut next) = (vec![group], HashSet::new(), 0);
        while let Some(entry) = found.get(next).and_then(|key| self.groups.get(key)) {
            found.extend(links(entry).iter().filter(|&&key| key != group && seen.insert(key)));
            next += 1;
        }
        found
    }

    /// Adds a group. Members and subgroups that do not exist are left out.
    pub(crate) fn add_group(&mut self, group: Group) -> GroupKey {
        let key = self.name_group(&group.id);
        self.enter_group(key, group);
        self.link_subgroups(key);
        key
    }

    pub(crate) fn remove_group(&mut self, key: GroupKey) {
        let Some(entry) = self.groups.remove(&key) else { return };
        self.ids.remove(entry.group.id.as_str());
        for other in entry.subgroups.iter().chain(&entry.parents) {
            if let Some(other) = self.groups.get_mut(other) {
                other.parents.retain(|&parent| parent != key);
                other.subgroups.retain(|&subgroup| subgroup != key);
            }
        }
    }

    fn name_group(&mut self, id: &Id) -> GroupKey {
        let key = GroupKey(self.next_group);
        self.next_group += 1;
        self.ids.entry(id.to_string()).or_insert(Named::Group(key));
        key
    }

    fn enter_group(&mut self, key: GroupKey, group: Group) {
        let ordinary = group.ordinary_membership();
        let find = |id: &Id| self.find_user(id.as_str());
        let mut members: HashMap<_, _> =
            group.members.iter().filter_map(find).map(|user| (user, ordinary)).collect();
        for (_, ids, mark) in group.roles() {
            ids.iter().filter_map(find).for_each(|user| _ = members.get_mut(&user).map(mark));
        }
        self.groups.insert(
            key,
            Entry { group: Arc::new(group), members, subgroups: Vec::new(), parents: Vec::new() },
        );
    }

    fn link_subgroups(&mut self, key: GroupKey) {
        let subgroups: Vec<_> = self
            .group(key)
            .subgroups
            .iter()
            .filter_map(|id| self.find_group(id.as_str()))
            .collect();
        for subgroup in &subgroups {
            self.groups.entry(*subgroup).and_modify(|entry| entry.parents.push(key));
        }
        self.groups.entry(key).and_modify(|entry| entry.subgroups = subgroups);
    }
}
