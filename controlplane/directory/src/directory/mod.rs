//! The site's users, groups, functional aliases and partners, and their editing.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports. What those have only for its other crates is hidden.

#![allow(missing_docs)]

mod adhoc;
mod alias;
mod bearers;
pub mod catalog;
mod checks;
mod definition;
mod edit;
mod group;
mod load;
mod partner;
mod secrets;
mod user;
mod values;

pub use adhoc::AdHoc;
pub use alias::Alias;
pub use bearers::bearer_audio;
pub use bearers::player_sdp;
pub use definition::{Definition, Edit, Kind, Name, read};
pub use group::Group;
pub use group::{GroupService, Model, OnTimeout, Origin, Protection};
pub use load::{Fault, Finding, Tables};
pub use partner::Partner;
pub use secrets::SECRET_KEYS;
pub use secrets::Secret;
pub use secrets::{FloorSecret, PasswordHash};
pub use talkplane_sip::mcptt::Position;
pub use user::User;
pub use user::{Permission, Profile, Service};
pub use values::is_tag;
pub use values::{Domain, Id, Place, Span};

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

/// Users of partners that are remembered, beyond which they act under their system's name.
const MAX_PARTNER_USERS: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserKey(usize);

impl UserKey {
    pub fn number(self) -> usize {
        self.0
    }
}

/// It is never used again once its group is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupKey(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AliasKey(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartnerKey(pub usize);

/// One registered device of a user. For a partner and its users, the number is the partner's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientKey {
    pub user: UserKey,
    pub number: u64,
}

impl ClientKey {
    /// Whoever acts through the API. It is always signed in, and in no call.
    pub const OPERATOR: Self = Self { user: UserKey(0), number: 0 };
}

/// One user's standing in one group.
#[derive(Clone, Copy, Debug, Default)]
pub struct Membership {
    pub receive_only: bool,
    pub multi_talker: bool,
    pub initiator: bool,
    pub required: bool,
}

/// What an ID names.
#[derive(Clone, Copy, Debug)]
enum Named {
    User(UserKey),
    Group(GroupKey),
    Alias(AliasKey),
    /// An alias that some users always have.
    Label,
    /// The server's own identities.
    Reserved,
}

#[derive(Clone, Debug)]
struct PartnerSlot {
    partner: Arc<Partner>,
    /// The user that stands for it.
    trunk_user: UserKey,
    is_removed: bool,
}

#[derive(Clone, Debug)]
struct Entry {
    group: Arc<Group>,
    members: HashMap<UserKey, Membership>,
    subgroups: Vec<GroupKey>,
    parents: Vec<GroupKey>,
}

/// Users, groups and aliases that are known to be consistent, indexed so that no look-up scans.
#[derive(Clone, Debug)]
pub struct Directory {
    domain: Domain,
    /// The participating function's identity.
    own_id: Id,
    reach: Option<(Vec<Place>, Vec<IpAddr>)>,
    ad_hoc: AdHoc,
    ad_hoc_template: Option<GroupKey>,
    partners: Vec<PartnerSlot>,
    partner_users: usize,
    /// The users who have each tag, or always have an alias.
    labelled: HashMap<String, BTreeSet<UserKey>>,
    /// One that is removed stays here, for whatever still speaks of it.
    users: Vec<Arc<User>>,
    groups: HashMap<GroupKey, Entry>,
    aliases: Vec<(Arc<Alias>, HashSet<UserKey>)>,
    ids: HashMap<String, Named>,
    users_by_name: HashMap<String, UserKey>,
    next_group: usize,
}

impl Directory {
    /// How many users there are, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        (self.users_by_name.len(), self.groups.len())
    }
}

#[doc(hidden)]
impl Directory {
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    pub fn own_id(&self) -> &Id {
        &self.own_id
    }

    pub fn partners(&self) -> impl Iterator<Item = (PartnerKey, &Partner)> {
        let slots = self.partners.iter().enumerate().filter(|(_, slot)| !slot.is_removed);
        slots.map(|(index, slot)| (PartnerKey(index), &*slot.partner))
    }

    pub fn partner(&self, key: PartnerKey) -> &Partner {
        &self.partners[key.0].partner
    }

    /// The partner in whose domain an ID is.
    pub fn partner_of(&self, id: &Id) -> Option<PartnerKey> {
        self.find_partner(id.domain())
    }

    pub fn find_partner(&self, domain: &str) -> Option<PartnerKey> {
        self.partners().find(|(_, partner)| partner.domain.0 == domain).map(|(key, _)| key)
    }

    /// The client that stands for a partner system.
    pub fn trunk_client(&self, key: PartnerKey) -> ClientKey {
        ClientKey { user: self.partners[key.0].trunk_user, number: key.0 as u64 }
    }

    /// The partners that have members in a group.
    pub fn partners_in(&self, group: GroupKey) -> impl Iterator<Item = PartnerKey> {
        self.group(group).members.iter().filter_map(|id| self.partner_of(id))
    }

    /// A user that a partner speaks of. `None` if the ID is one of ours.
    pub fn partner_user(&mut self, id: &Id, through: PartnerKey) -> Option<UserKey> {
        if !self.is_taken(id.as_str()) && self.partner_users < MAX_PARTNER_USERS {
            let user =
                User::of_partner(id.clone(), self.partner(self.partner_of(id).unwrap_or(through)));
            self.ids.insert(id.to_string(), Named::User(UserKey(self.users.len())));
            self.users.push(Arc::new(user));
            self.partner_users += 1;
        }
        self.find_user(id.as_str()).filter(|&user| self.user(user).is_partner)
    }

    pub fn labelled(&self, label: &str) -> impl Iterator<Item = &UserKey> + use<'_> {
        self.labelled.get(label).into_iter().flatten()
    }

    pub fn ad_hoc(&self) -> &AdHoc {
        &self.ad_hoc
    }

    pub fn ad_hoc_template(&self) -> Option<&Group> {
        Some(&self.groups.get(&self.ad_hoc_template?)?.group)
    }

    /// A template that is not named in the policy serves only calls that need a preconfigured group.
    pub fn ad_hoc_group(&self, id: Id, is_secured: bool) -> Group {
        let template =
            self.ad_hoc_template().filter(|_| is_secured || self.ad_hoc.template.is_some());
        Group::modelled_on(id, template).made_ad_hoc(&self.ad_hoc)
    }

    pub fn user(&self, key: UserKey) -> &Arc<User> {
        &self.users[key.0]
    }

    pub fn group(&self, key: GroupKey) -> &Arc<Group> {
        &self.groups[&key].group
    }

    pub fn alias(&self, key: AliasKey) -> &Alias {
        &self.aliases[key.0].0
    }

    pub fn is_taken(&self, id: &str) -> bool {
        self.ids.contains_key(id)
    }

    /// By its MCPTT ID or its public user identity.
    pub fn find_user(&self, id: &str) -> Option<UserKey> {
        if let Named::User(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// By the user part of the ID, which is the digest user name.
    pub fn find_user_by_name(&self, name: &str) -> Option<UserKey> {
        self.users_by_name.get(name).copied()
    }

    pub fn find_group(&self, id: &str) -> Option<GroupKey> {
        if let Named::Group(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    pub fn find_any_alias(&self, id: &str) -> Option<AliasKey> {
        if let Named::Alias(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// An alias that `user` may activate.
    pub fn find_alias(&self, id: &str, user: UserKey) -> Option<AliasKey> {
        self.find_any_alias(id).filter(|key| self.aliases[key.0].1.contains(&user))
    }

    /// The members of a subgroup are ordinary members of the groups above it.
    /// A partner's user is a member wherever its whole system is.
    pub fn membership(&self, group: GroupKey, user: UserKey) -> Option<Membership> {
        let entry = self.groups.get(&group)?;
        let below = || {
            let mut groups = self.with_subgroups(group).into_iter();
            let theirs = groups.find_map(|group| self.groups[&group].members.get(&user))?;
            Some(Membership {
                receive_only: theirs.receive_only,
                ..entry.group.ordinary_membership()
            })
        };
        let as_its_system = || {
            let trunk_user = self.trunk_client(self.partner_of(&self.user(user).id)?).user;
            self.membership(group, Some(trunk_user).filter(|&trunk_user| trunk_user != user)?)
        };
        entry.members.get(&user).copied().or_else(below).or_else(as_its_system)
    }

    /// The users that it lists itself.
    pub fn members(&self, group: GroupKey) -> impl Iterator<Item = UserKey> {
        self.groups.get(&group).into_iter().flat_map(|entry| entry.members.keys().copied())
    }

    pub fn add_member(&mut self, group: GroupKey, user: UserKey, required: bool) {
        if let Some(entry) = self.groups.get_mut(&group) {
            entry
                .members
                .entry(user)
                .or_insert(Membership { required, ..entry.group.ordinary_membership() });
        }
    }

    pub fn remove_member(&mut self, group: GroupKey, user: UserKey) {
        self.groups.entry(group).and_modify(|entry| _ = entry.members.remove(&user));
    }

    pub fn set_model(&mut self, group: GroupKey, model: Model) {
        self.groups.entry(group).and_modify(|entry| Arc::make_mut(&mut entry.group).model = model);
    }

    /// The group, and then every group below it.
    pub fn with_subgroups(&self, group: GroupKey) -> Vec<GroupKey> {
        self.reach(group, |entry| &entry.subgroups)
    }

    /// The group, and then every group above it.
    pub fn with_parents(&self, group: GroupKey) -> Vec<GroupKey> {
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
    pub fn add_group(&mut self, group: Group) -> GroupKey {
        let key = self.new_group_key();
        self.enter_group(key, Arc::new(group));
        self.link_subgroups(key);
        key
    }

    pub fn remove_group(&mut self, key: GroupKey) {
        self.unlink_subgroups(key);
        let Some(entry) = self.groups.remove(&key) else { return };
        self.ids.remove(entry.group.id.as_str());
        for parent in entry.parents {
            self.groups
                .entry(parent)
                .and_modify(|entry| entry.subgroups.retain(|&subgroup| subgroup != key));
        }
    }

    fn new_group_key(&mut self) -> GroupKey {
        self.next_group += 1;
        GroupKey(self.next_group - 1)
    }

    /// The groups above one that it replaces stay above it.
    fn enter_group(&mut self, key: GroupKey, group: Arc<Group>) {
        self.ids.entry(group.id.to_string()).or_insert(Named::Group(key));
        let ordinary = group.ordinary_membership();
        let find = |id: &Id| self.find_user(id.as_str());
        let mut members: HashMap<_, _> =
            group.members.iter().filter_map(find).map(|user| (user, ordinary)).collect();
        for (_, ids, mark) in group.roles() {
            ids.iter().filter_map(find).for_each(|user| _ = members.get_mut(&user).map(mark));
        }
        let parents = self.groups.remove(&key).map(|old| old.parents).unwrap_or_default();
        self.groups.insert(key, Entry { group, members, subgroups: Vec::new(), parents });
    }

    fn unlink_subgroups(&mut self, key: GroupKey) {
        for subgroup in self
            .groups
            .get_mut(&key)
            .map(|entry| std::mem::take(&mut entry.subgroups))
            .unwrap_or_default()
        {
            self.groups
                .entry(subgroup)
                .and_modify(|entry| entry.parents.retain(|&parent| parent != key));
        }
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
