//! The index of users, groups, aliases and partners.

mod checks;
mod edit;
mod multicast;
mod relations;
mod staging;

pub(crate) use checks::Faults;

use crate::adhoc::AdHoc;
use crate::alias::Alias;
use crate::bearers::{Bearer, Bearers};
use crate::group::{Group, Membership, Model};
use crate::keys::{AliasKey, ClientKey, GroupKey, PartnerKey, UserKey};
use crate::multicast::MulticastPolicy;
use crate::partner::Partner;
use crate::user::User;
use crate::values::{Domain, Id, Place};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_dataplane::table::Multicast;

/// How many of partners' users are remembered. Any more act under their system's name.
const MAX_PARTNER_USERS: usize = 200_000;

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
    /// The user that stands for the whole system.
    trunk_user: UserKey,
    is_removed: bool,
}

#[derive(Clone, Debug)]
struct GroupEntry {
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
    /// Where the server takes SIP, and its media addresses.
    own_addresses: Option<(Vec<Place>, Vec<IpAddr>)>,
    ad_hoc: AdHoc,
    ad_hoc_template: Option<GroupKey>,
    partners: Vec<PartnerSlot>,
    partner_users: usize,
    /// The users who have each tag, or always have an alias.
    labelled: HashMap<String, BTreeSet<UserKey>>,
    /// Every user by its key. One that is removed stays here, for whatever still speaks of it.
    users: Vec<Arc<User>>,
    groups: HashMap<GroupKey, GroupEntry>,
    aliases: Vec<(Arc<Alias>, HashSet<UserKey>)>,
    ids: HashMap<String, Named>,
    users_by_name: HashMap<String, UserKey>,
    /// The mirrors that users have to themselves, by the IDs that they share with other users'.
    own_mirrors: HashMap<UserKey, HashMap<String, GroupKey>>,
    /// Our users as a partner speaks of them, when it passes on to one of ours what another has done.
    stand_ins: HashMap<(Id, PartnerKey), UserKey>,
    next_group: usize,
    bearers: Bearers,
    /// What has been looked up for the next edits, by the IDs that they define.
    staged: HashMap<String, staging::Staged>,
}

/// The required members of one group.
pub struct RequiredMembers<'a> {
    directory: &'a Directory,
    group: GroupKey,
    listed: BTreeSet<UserKey>,
}

impl RequiredMembers<'_> {
    /// Whether a user is one. A partner's user may be, because its whole system is.
    pub fn includes(&self, user: UserKey) -> bool {
        let Self { directory, group, listed } = self;
        let as_its_system = || {
            directory.user(user).is_partner
                && directory.membership(*group, user).is_some_and(|own| own.required)
        };
        !listed.is_empty() && (listed.contains(&user) || as_its_system())
    }
}

impl Directory {
    /// How many users there are, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        (self.users_by_name.len(), self.groups.len())
    }

    /// Each multicast group's bearer.
    pub fn bearers(&self) -> impl Iterator<Item = Multicast> {
        self.bearers.iter().map(|(_, bearer)| bearer.spec.clone())
    }
}

#[doc(hidden)]
impl Directory {
    /// A group's multicast bearer, if it has one.
    pub fn bearer(&self, key: GroupKey) -> Option<&Arc<Bearer>> {
        self.bearers.get(key)
    }

    /// The group whose bearer has this TMGI.
    pub fn find_bearer(&self, tmgi: &[u8]) -> Option<GroupKey> {
        self.bearers.find(tmgi)
    }

    /// The groups that are announced by SAP.
    pub fn groups_announced(&self) -> impl Iterator<Item = GroupKey> {
        self.bearers.iter().filter(|(_, bearer)| bearer.is_announced).map(|(key, _)| key)
    }

    /// A number that changes whenever a bearer may have.
    pub fn bearers_version(&self) -> u64 {
        self.bearers.version
    }

    /// The `[multicast]` table.
    pub fn multicast_policy(&self) -> &MulticastPolicy {
        &self.bearers.policy
    }

    /// The system's SIP domain.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The participating function's identity.
    pub fn own_id(&self) -> &Id {
        &self.own_id
    }

    /// The partners that have not been removed.
    pub fn partners(&self) -> impl Iterator<Item = (PartnerKey, &Partner)> {
        let slots = self.partners.iter().enumerate().filter(|(_, slot)| !slot.is_removed);
        slots.map(|(index, slot)| (PartnerKey(index), &*slot.partner))
    }

    /// A partner's definition.
    pub fn partner(&self, key: PartnerKey) -> &Partner {
        &self.partners[key.0].partner
    }

    /// The partner in whose domain an ID is.
    pub fn partner_of(&self, id: &Id) -> Option<PartnerKey> {
        self.find_partner(id.domain())
    }

    /// The partner that has a domain.
    pub fn find_partner(&self, domain: &str) -> Option<PartnerKey> {
        self.partners().find(|(_, partner)| partner.domain.0 == domain).map(|(key, _)| key)
    }

    /// The client that stands for a partner system, and whose legs are the trunks to it.
    pub fn trunk_client(&self, key: PartnerKey) -> ClientKey {
        ClientKey { user: self.partners[key.0].trunk_user, number: key.0 as u64 }
    }

    /// The partners that have members in a group.
    pub fn partners_in(&self, group: GroupKey) -> impl Iterator<Item = PartnerKey> {
        self.group(group).members.iter().filter_map(|id| self.partner_of(id))
    }

    /// The user that a partner speaks of, who is remembered if need be. `None` if the ID is one of ours.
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

    /// The partner's user that stands for one of ours, under the same ID, in what that partner passes back to us.
    pub fn stand_in(&mut self, user: UserKey, through: PartnerKey) -> UserKey {
        let id = self.user(user).id.clone();
        let next = UserKey(self.users.len());
        let key = *self.stand_ins.entry((id.clone(), through)).or_insert(next);
        if key == next {
            self.users.push(Arc::new(User::of_partner(id, self.partner(through))));
        }
        key
    }

    /// The users who have a tag, or always have an alias.
    pub fn labelled(&self, label: &str) -> impl Iterator<Item = &UserKey> + use<'_> {
        self.labelled.get(label).into_iter().flatten()
    }

    /// The policy of ad hoc calls.
    pub fn ad_hoc(&self) -> &AdHoc {
        &self.ad_hoc
    }

    /// The preconfigured group of ad hoc calls.
    pub fn ad_hoc_template(&self) -> Option<&Group> {
        Some(&self.groups.get(&self.ad_hoc_template?)?.group)
    }

    /// Makes the group of an ad hoc call. A template that the policy does not name serves only calls that need a
    /// preconfigured group.
    pub fn ad_hoc_group(&self, id: Id, is_secured: bool) -> Group {
        let template =
            self.ad_hoc_template().filter(|_| is_secured || self.ad_hoc.template.is_some());
        Group::modelled_on(id, template).made_ad_hoc(&self.ad_hoc)
    }

    /// A user's definition.
    pub fn user(&self, key: UserKey) -> &Arc<User> {
        &self.users[key.0]
    }

    /// The definition of a group that has not been removed.
    pub fn group(&self, key: GroupKey) -> &Arc<Group> {
        &self.groups[&key].group
    }

    /// A functional alias's definition.
    pub fn alias(&self, key: AliasKey) -> &Alias {
        &self.aliases[key.0].0
    }

    /// Whether an ID names anything, or is reserved.
    pub fn is_taken(&self, id: &str) -> bool {
        self.ids.contains_key(id)
    }

    /// Finds a user by its MCPTT ID or its public user identity.
    pub fn find_user(&self, id: &str) -> Option<UserKey> {
        if let Named::User(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// Finds a user by the user part of its ID, which is the digest user name.
    pub fn find_user_by_name(&self, name: &str) -> Option<UserKey> {
        self.users_by_name.get(name).copied()
    }

    /// Finds a group by its ID.
    pub fn find_group(&self, id: &str) -> Option<GroupKey> {
        if let Named::Group(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// Finds a functional alias by its ID.
    pub fn find_any_alias(&self, id: &str) -> Option<AliasKey> {
        if let Named::Alias(key) = self.ids.get(id)? { Some(*key) } else { None }
    }

    /// Finds a functional alias that `user` may activate.
    pub fn find_alias(&self, id: &str, user: UserKey) -> Option<AliasKey> {
        self.find_any_alias(id).filter(|key| self.aliases[key.0].1.contains(&user))
    }

    /// A user's standing in a group, if it is a member.
    ///
    /// The members of a subgroup are ordinary members of the groups above it. A partner's user is a member wherever
    /// its whole system is.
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

    /// A test of whether a member of a group is a required one, which costs little for each of many.
    pub fn required_members(&self, group: GroupKey) -> RequiredMembers<'_> {
        let members = self.groups.get(&group).into_iter().flat_map(|entry| &entry.members);
        let listed = members.filter(|(_, membership)| membership.required).map(|(user, _)| *user);
        RequiredMembers { directory: self, group, listed: listed.collect() }
    }

    /// The users that a group lists itself.
    pub fn members(&self, group: GroupKey) -> impl Iterator<Item = UserKey> {
        self.groups.get(&group).into_iter().flat_map(|entry| entry.members.keys().copied())
    }

    /// Makes a user a member of a group, without changing the group's definition.
    pub fn add_member(&mut self, group: GroupKey, user: UserKey, required: bool) {
        if let Some(entry) = self.groups.get_mut(&group) {
            entry
                .members
                .entry(user)
                .or_insert(Membership { required, ..entry.group.ordinary_membership() });
        }
    }

    /// Takes a user out of a group, without changing the group's definition.
    pub fn remove_member(&mut self, group: GroupKey, user: UserKey) {
        self.groups.entry(group).and_modify(|entry| _ = entry.members.remove(&user));
    }

    /// Changes a group's model, such as when its own system says that it is a chat.
    pub fn set_model(&mut self, group: GroupKey, model: Model) {
        self.groups.entry(group).and_modify(|entry| Arc::make_mut(&mut entry.group).model = model);
    }

    /// The group, and then every group below it.
    pub fn with_subgroups(&self, group: GroupKey) -> Vec<GroupKey> {
        self.follow_links(group, |entry| &entry.subgroups)
    }

    /// The group, and then every group above it.
    pub fn with_parents(&self, group: GroupKey) -> Vec<GroupKey> {
        self.follow_links(group, |entry| &entry.parents)
    }

    fn follow_links(
        &self,
        group: GroupKey,
        links: impl Fn(&GroupEntry) -> &[GroupKey],
    ) -> Vec<GroupKey> {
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
        let members = self.find_members(&group);
        self.enter_group(key, Arc::new(group), members);
        self.link_subgroups(key);
        key
    }

    /// Removes a group, and its links to the groups above and below it.
    pub fn remove_group(&mut self, key: GroupKey) {
        self.unlink_subgroups(key);
        let Some(entry) = self.groups.remove(&key) else { return };
        self.bearers.are_stale |= entry.group.multicast.is_some();
        match entry.group.mirrored_for.and_then(|user| self.own_mirrors.get_mut(&user)) {
            Some(mirrors) => _ = mirrors.remove(entry.group.id.as_str()),
            None => _ = self.ids.remove(entry.group.id.as_str()),
        }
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

    /// The users that a group lists, each with its roles.
    fn find_members(&self, group: &Group) -> HashMap<UserKey, Membership> {
        let ordinary = group.ordinary_membership();
        let find = |id: &Id| self.find_user(id.as_str());
        let mut members: HashMap<_, _> =
            group.members.iter().filter_map(find).map(|user| (user, ordinary)).collect();
        for (_, ids, mark) in group.roles() {
            ids.iter().filter_map(find).for_each(|user| _ = members.get_mut(&user).map(mark));
        }
        members
    }

    /// Indexes a group under a key. The groups above one that it replaces stay above it.
    fn enter_group(
        &mut self,
        key: GroupKey,
        group: Arc<Group>,
        members: HashMap<UserKey, Membership>,
    ) {
        match group.mirrored_for {
            Some(user) => {
                _ = self.own_mirrors.entry(user).or_default().insert(group.id.to_string(), key)
            }
            None => _ = self.ids.entry(group.id.to_string()).or_insert(Named::Group(key)),
        }
        self.bearers.are_stale |= group.multicast.is_some() || self.bearers.get(key).is_some();
        let parents = self.groups.remove(&key).map(|old| old.parents).unwrap_or_default();
        self.groups.insert(key, GroupEntry { group, members, subgroups: Vec::new(), parents });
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
