//! The directory, indexed for handsets: each group's members, and each user's groups. The definitions are the control plane's own.

use super::generations::{Generation, Generations};
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use talkplane_directory::{
    Definition, Directory, Edit, Group, GroupKey, Id, Kind, Protection, User, UserKey,
};
use talkplane_signalling::Regrouping;
use talkplane_store::Record;

/// What a change has led to.
#[derive(Default)]
pub(super) struct Changes {
    /// The users whose documents may have changed.
    pub(super) users: BTreeSet<Id>,
    pub(super) records: Vec<Record>,
}

/// How a regroup or a temporary group came about.
pub(crate) struct Regroup {
    pub(crate) creator: Id,
    /// Whether it has a preconfigured group, whose key it then uses (TS 33.180 7.3.11).
    has_template: bool,
    /// The name under which its creator has posted it. A restart forgets that.
    pub(crate) document: OnceLock<String>,
}

struct Index {
    id: Id,
    /// Our users who are its members, or members of a group below it.
    members: BTreeSet<UserKey>,
    /// Its owner, or a regroup's creator.
    /// The members who are disabled.
    disabled: BTreeSet<UserKey>,
    owner: Option<UserKey>,
    /// The fingerprint of its whole document, once that has been written.
    fingerprint: OnceLock<String>,
}

/// The directory and its indices.
pub(crate) struct Site {
    directory: Directory,
    groups: HashMap<GroupKey, Index>,
    /// The groups that each user is a member or the owner of.
    groups_of: HashMap<UserKey, BTreeSet<GroupKey>>,
    regroups: HashMap<GroupKey, Regroup>,
    generations: Generations,
}

/// What others may read.
impl Site {
    pub(crate) fn directory(&self) -> &Directory {
        &self.directory
    }

    /// The user of ours that has this MCPTT ID.
    pub(crate) fn user(&self, id: &str) -> Option<(UserKey, &Arc<User>)> {
        let key = self.directory.find_user(id)?;
        Some((key, self.directory.user(key)))
            .filter(|(_, user)| user.id.as_str() == id && !user.is_partner)
    }

    /// The groups that a user may read the documents of.
    pub(crate) fn groups_of(&self, user: UserKey) -> impl Iterator<Item = GroupKey> {
        self.groups_of.get(&user).into_iter().flatten().copied()
    }

    pub(crate) fn is_member(&self, user: UserKey, group: GroupKey) -> bool {
        self.groups.get(&group).is_some_and(|own| own.members.contains(&user))
    }

    pub(crate) fn is_owner(&self, user: UserKey, group: GroupKey) -> bool {
        self.groups.get(&group).is_some_and(|own| own.owner == Some(user))
    }

    pub(crate) fn members(&self, group: GroupKey) -> impl Iterator<Item = UserKey> {
        self.groups.get(&group).into_iter().flat_map(|own| &own.members).copied()
    }

    pub(crate) fn regroup(&self, group: GroupKey) -> Option<&Regroup> {
        self.regroups.get(&group)
    }

    /// The regroup that a group is a constituent of.
    pub(crate) fn regroup_over(&self, group: GroupKey) -> Option<(GroupKey, &Regroup)> {
        let is_constituent = |&over: &GroupKey| {
            self.directory.group(over).subgroups.contains(&self.directory.group(group).id)
        };
        let over = self.directory.regroups_over(group).find(is_constituent)?;
        Some((over, self.regroups.get(&over)?))
    }

    /// A group's key, if it has one.
    pub(crate) fn generation(&self, group: GroupKey) -> Option<&Generation> {
        self.generations.get(self.groups.get(&group)?.id.as_str())
    }

    /// The fingerprint of a group's document, which `compute` gives once for each change.
    pub(crate) fn fingerprint(&self, group: GroupKey, compute: impl FnOnce() -> String) -> &str {
        self.groups.get(&group).map_or("", |own| own.fingerprint.get_or_init(compute))
    }
}

/// Following the control plane.
impl Site {
    /// The view of a directory that has no regroup, and the records to store.
    pub(super) fn new(directory: Directory, generations: &[Record]) -> (Self, Vec<Record>) {
        let key = |definition| {
            if let Definition::Group(group) = definition {
                directory.find_group(group.id.as_str())
            } else {
                None
            }
        };
        let all = directory.definitions().filter_map(key).collect();
        let (groups, groups_of, regroups) = Default::default();
        let mut site = Self {
            directory,
            groups,
            groups_of,
            regroups,
            generations: Generations::new(generations),
        };
        let records = site.index(all).records;
        (site, records)
    }

    pub(super) fn apply(&mut self, edits: &[Edit]) -> Changes {
        let mut touched = BTreeSet::new();
        let mut users = Vec::new();
        for ((kind, id), new) in edits {
            // The control plane ends a regroup whose ID a definition takes.
            if let Some(key) =
                self.directory.find_group(id).filter(|key| self.regroups.contains_key(key))
            {
                self.remove_regroup(key, &mut touched);
            }
            touched.extend(self.with_parents(*kind, id));
            if let (Kind::User, Some((key, old))) = (kind, self.user(id)) {
                let is_listed_alike = |new: &User| {
                    (&old.name, old.priority, old.private, old.disabled)
                        == (&new.name, new.priority, new.private, new.disabled)
                };
                if !matches!(new, Some(Definition::User(new)) if is_listed_alike(new)) {
                    touched.extend(self.groups_of(key));
                }
                users.push(old.id.clone());
            }
        }
        self.directory.apply_checked(edits);
        touched.extend(edits.iter().flat_map(|((kind, id), _)| self.with_parents(*kind, id)));
        let mut changes = self.index(touched);
        changes.users.extend(users);
        changes
    }

    pub(super) fn apply_regroups(
        &mut self,
        regroups: impl IntoIterator<Item = (Id, Option<Regrouping>)>,
    ) -> Changes {
        let mut touched = BTreeSet::new();
        for (id, details) in regroups {
            if let Some(key) =
                self.directory.find_group(id.as_str()).filter(|key| self.regroups.contains_key(key))
            {
                self.remove_regroup(key, &mut touched);
            }
            let Some((group, saved)) = details.filter(|_| !self.directory.is_taken(id.as_str()))
            else {
                continue;
            };
            let mut group = Group::clone(&group);
            let has_template =
                saved.template.is_some() || group.controlling_system.take().is_some();
            let key = self.directory.add_group(group);
            self.regroups.insert(
                key,
                Regroup { creator: saved.creator, has_template, document: OnceLock::new() },
            );
            touched.extend(self.directory.with_subgroups(key));
        }
        self.index(touched)
    }

    fn remove_regroup(&mut self, key: GroupKey, touched: &mut BTreeSet<GroupKey>) {
        touched.extend(self.directory.with_subgroups(key));
        self.directory.remove_group(key);
        self.regroups.remove(&key);
    }

    fn with_parents(&self, kind: Kind, id: &str) -> Vec<GroupKey> {
        let key = self.directory.find_group(id).filter(|_| kind == Kind::Group);
        key.map(|key| self.directory.with_parents(key)).unwrap_or_default()
    }

    /// Indexes some groups anew. Those that are gone come first, since a new one may have the same ID.
    fn index(&mut self, groups: BTreeSet<GroupKey>) -> Changes {
        let (mut readers, mut records) = (BTreeSet::new(), Vec::new());
        let (present, gone): (Vec<_>, Vec<_>) =
            groups.into_iter().partition(|&key| self.directory.has_group(key));
        for key in gone.into_iter().chain(present) {
            let (old, new) = (self.groups.remove(&key), self.index_of(key));
            for &user in old.iter().flat_map(|old| old.members.iter().chain(&old.owner)) {
                self.groups_of.entry(user).or_default().remove(&key);
                readers.insert(user);
            }
            let Some(new) = new else {
                records.extend(old.and_then(|old| self.generations.forget(old.id.as_str())));
                continue;
            };
            for &user in new.members.iter().chain(&new.owner) {
                self.groups_of.entry(user).or_default().insert(key);
                readers.insert(user);
            }
            let borrows_key = self.regroups.get(&key).is_some_and(|own| own.has_template);
            records.extend(
                if self.directory.group(key).protection == Protection::EndToEnd && !borrows_key {
                    // A disabled user's radio has the key, so to a key that user has been removed.
                    let holders = new.members.iter().filter(|user| !new.disabled.contains(user));
                    let ids = holders.map(|&user| self.directory.user(user).id.as_str());
                    let only_grown = old.is_some_and(|old| {
                        old.members.is_subset(&new.members) && new.disabled.is_subset(&old.disabled)
                    });
                    self.generations.follow(new.id.as_str(), ids.collect(), only_grown)
                } else {
                    self.generations.forget(new.id.as_str())
                },
            );
            self.groups.insert(key, new);
        }
        Changes {
            users: readers.into_iter().map(|user| self.directory.user(user).id.clone()).collect(),
            records,
        }
    }

    fn index_of(&self, key: GroupKey) -> Option<Index> {
        let directory = Some(&self.directory).filter(|own| own.has_group(key))?;
        let is_ours = |&user: &UserKey| {
            self.user(directory.user(user).id.as_str()).is_some_and(|(own, _)| own == user)
        };
        let members =
            directory.with_subgroups(key).into_iter().flat_map(|group| directory.members(group));
        let group = directory.group(key);
        let owner = self.regroups.get(&key).map(|own| &own.creator).or(group.owner.as_ref());
        let members = Vec::from_iter(members.filter(is_ours));
        Some(Index {
            id: group.id.clone(),
            disabled: members
                .iter()
                .copied()
                .filter(|&user| directory.user(user).disabled)
                .collect(),
            members: members.into_iter().collect(),
            owner: owner.and_then(|id| directory.find_user(id.as_str())),
            fingerprint: OnceLock::new(),
        })
    }
}
