//! The clients that are signed in: their settings, where they are, and their affiliations (TS 23.379 10.6.2.3.2).

use crate::effect::Effect;
use crate::journal::{Event, EventKind};
use crate::outbox::{Message, Outbox};
use crate::refusal::Refusal;
use crate::rights::require;
use crate::stored::SavedService;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Instant;
use talkplane_directory::{ClientKey, Directory, GroupKey, Id, Permission, Position, UserKey};

#[derive(Default)]
struct Client {
    /// The hosts that its media will probably come from.
    hosts: Box<[IpAddr]>,
    manual_answer: bool,
    groups: BTreeSet<GroupKey>,
    /// The partners' groups that it wants, whether or not it has been let in yet.
    remote_groups: BTreeSet<Id>,
    position: Option<Position>,
    /// When it last reported that position. It is not known of one that was stored.
    located: Option<Instant>,
}

/// A position, and when it was reported if that is known.
#[derive(Clone, Copy)]
pub(crate) struct Fix {
    pub(crate) position: Position,
    pub(crate) reported: Option<Instant>,
}

impl Fix {
    /// The position's age in whole seconds.
    pub(crate) fn seconds_at(self, now: Instant) -> Option<u64> {
        self.reported.map(|at| now.saturating_duration_since(at).as_secs())
    }
}

/// Every client that is signed in: ours, partners' trunk clients and users, and the operator.
pub(crate) struct Clients {
    /// The clients are boxed, since the tree's nodes are half empty.
    all: BTreeMap<ClientKey, Box<Client>>,
    by_group: HashMap<GroupKey, BTreeSet<ClientKey>>,
}

impl Default for Clients {
    fn default() -> Self {
        Self { all: [(ClientKey::OPERATOR, Box::default())].into(), by_group: HashMap::new() }
    }
}

/// Signing in and out.
impl Clients {
    /// Signs a client in, or notes that it has been heard from again: perhaps it is back in coverage.
    pub(crate) fn sign_in(
        &mut self,
        key: ClientKey,
        hosts: Vec<IpAddr>,
        manual_answer: Option<bool>,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let is_new = !self.contains(key);
        let client = self.all.entry(key).or_default();
        client.hosts = hosts.into();
        client.manual_answer = manual_answer.unwrap_or(client.manual_answer);
        if is_new {
            out.journal(Event::about(EventKind::SignedIn, directory, None, key.user));
            self.affiliate_to_each(key, &directory.user(key.user).affiliate, directory, out);
            out.send(Message::SignedIn(key));
            out.effect(Effect::PresenceChanged(key.user));
        }
        out.send(Message::Available(key));
    }

    /// Signs a client out, which has left its calls already.
    pub(crate) fn sign_out(&mut self, key: ClientKey, directory: &Directory, out: &mut Outbox) {
        self.set_remote_groups(key, &BTreeSet::new(), directory, out);
        for group in Vec::from_iter(self.groups_of(key)) {
            self.deaffiliate(key, group, directory, out);
        }
        let Some(client) = self.all.remove(&key) else { return };
        if client.position.is_some() {
            out.send(Message::Moved { client: key, from: client.position, to: None });
        }
        out.journal(Event::about(EventKind::SignedOut, directory, None, key.user));
        out.effect(Effect::PresenceChanged(key.user));
    }

    pub(crate) fn contains(&self, key: ClientKey) -> bool {
        self.all.contains_key(&key)
    }

    /// Refuses unless a client is signed in.
    pub(crate) fn require(&self, key: ClientKey) -> Result<(), Refusal> {
        if self.contains(key) { Ok(()) } else { Err(Refusal::NotSignedIn) }
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    /// A user's clients.
    pub(crate) fn of(&self, user: UserKey) -> impl Iterator<Item = ClientKey> + use<'_> {
        self.all.range(ClientKey::all_of(user)).map(|(key, _)| *key)
    }

    /// The hosts that a client's media will probably come from.
    pub(crate) fn hosts(&self, key: ClientKey) -> &[IpAddr] {
        self.all.get(&key).map_or(&[], |client| &client.hosts)
    }

    /// Whether a client has asked to answer calls by hand.
    pub(crate) fn answers_manually(&self, key: ClientKey) -> bool {
        self.all.get(&key).is_some_and(|client| client.manual_answer)
    }

    pub(crate) fn position(&self, key: ClientKey) -> Option<Position> {
        self.all.get(&key)?.position
    }

    /// Where a client last said that it was, and when.
    pub(crate) fn fix(&self, key: ClientKey) -> Option<Fix> {
        let client = self.all.get(&key)?;
        Some(Fix { position: client.position?, reported: client.located })
    }

    /// Takes a location report, if there is one (TS 23.379 10.6.2.7).
    pub(crate) fn locate(&mut self, key: ClientKey, to: Option<Position>, out: &mut Outbox) {
        if let Some(client) = self.all.get_mut(&key).filter(|_| to.is_some()) {
            client.located = Some(out.now());
        }
        self.set_position(key, to, out);
    }

    /// Gives a client a position, if there is one, without taking that for a report.
    pub(crate) fn set_position(&mut self, key: ClientKey, to: Option<Position>, out: &mut Outbox) {
        if let Some(client) = self.all.get_mut(&key)
            && to.is_some()
            && to != client.position
        {
            let from = std::mem::replace(&mut client.position, to);
            out.send(Message::Moved { client: key, from, to });
        }
    }

    /// What is stored of a client.
    pub(crate) fn saved(&self, key: ClientKey, directory: &Directory) -> Option<SavedService> {
        let client = self.all.get(&key)?;
        let own_choice = client.groups.iter().filter(|&&group| !directory.is_temporary(group));
        let groups = own_choice.map(|&group| &directory.group(group).id);
        Some(SavedService {
            manual_answer: client.manual_answer,
            groups: groups.chain(&client.remote_groups).cloned().collect(),
        })
    }

    /// Gives a client that has just signed in what was stored of it.
    pub(crate) fn restore(
        &mut self,
        key: ClientKey,
        saved: &SavedService,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        self.all.entry(key).and_modify(|client| client.manual_answer = saved.manual_answer);
        let groups = Vec::from_iter(saved.groups.iter().cloned());
        // If the user's limit has fallen since, it keeps the groups of a new client.
        let _ = self.set_affiliations(key, &[key], &groups, directory, out);
    }
}

/// Who is affiliated to what.
impl Clients {
    /// The groups that a client is itself affiliated to.
    pub(crate) fn groups_of(&self, key: ClientKey) -> impl Iterator<Item = GroupKey> + use<'_> {
        self.all.get(&key).into_iter().flat_map(|client| &client.groups).copied()
    }

    /// The partners' groups that a client wants.
    pub(crate) fn remote_groups_of(&self, key: ClientKey) -> impl Iterator<Item = &Id> {
        self.all.get(&key).into_iter().flat_map(|client| &client.remote_groups)
    }

    pub(crate) fn wants_remote_group(&self, key: ClientKey, id: &Id) -> bool {
        self.all.get(&key).is_some_and(|client| client.remote_groups.contains(id))
    }

    /// The clients that are affiliated to this very group.
    pub(crate) fn affiliated_to(
        &self,
        group: GroupKey,
    ) -> impl Iterator<Item = ClientKey> + use<'_> {
        self.by_group.get(&group).into_iter().flatten().copied()
    }

    /// Whether a client is affiliated to this very group.
    pub(crate) fn is_in(&self, key: ClientKey, group: GroupKey) -> bool {
        self.all.get(&key).is_some_and(|client| client.groups.contains(&group))
    }

    /// Whether a client is affiliated to a group, or to one below it.
    pub(crate) fn is_affiliated(
        &self,
        key: ClientKey,
        group: GroupKey,
        directory: &Directory,
    ) -> bool {
        self.is_in(key, group)
            || directory.with_subgroups(group).into_iter().any(|group| self.is_in(key, group))
    }

    /// Every client that is affiliated to a group, or to one below it.
    pub(crate) fn audience(&self, group: GroupKey, directory: &Directory) -> BTreeSet<ClientKey> {
        self.members(group, directory).collect()
    }

    /// The same clients one by one, for a search that may end early. One that is in several subgroups is repeated.
    pub(crate) fn members(
        &self,
        group: GroupKey,
        directory: &Directory,
    ) -> impl Iterator<Item = ClientKey> + use<'_> {
        directory.with_subgroups(group).into_iter().flat_map(|group| self.affiliated_to(group))
    }

    /// A client's groups, regroups included. False marks one that a partner has yet to confirm.
    pub(crate) fn affiliations<'a>(
        &'a self,
        key: ClientKey,
        directory: &'a Directory,
    ) -> Vec<(&'a Id, bool)> {
        let with_regroups = |group| directory.regroups_over(group).chain([group]);
        let groups: BTreeSet<_> = self.groups_of(key).flat_map(with_regroups).collect();
        let ids: Vec<_> = groups.into_iter().map(|group| &directory.group(group).id).collect();
        let unconfirmed = self.remote_groups_of(key).filter(|id| !ids.contains(id));
        ids.iter().map(|&id| (id, true)).chain(unconfirmed.map(|id| (id, false))).collect()
    }

    /// Whether a client may see and change a user's affiliations. Another user's take a permission.
    pub(crate) fn check_presence_access(
        &self,
        by: ClientKey,
        user: UserKey,
        directory: &Directory,
    ) -> Result<(), Refusal> {
        self.require(by)?;
        if by.user == user {
            return Ok(());
        }
        require(directory.user(by.user), Permission::RemoteAffiliation)
    }

    /// Whether N2 leaves a user room for one more group.
    pub(crate) fn check_room_to_affiliate(
        &self,
        user: UserKey,
        group: GroupKey,
        directory: &Directory,
    ) -> Result<(), Refusal> {
        let groups = self.of(user).flat_map(|client| self.groups_of(client)).chain([group]);
        check_affiliation_count(user, groups, &BTreeSet::new(), directory)
    }
}

/// Changes of affiliation.
impl Clients {
    /// Replaces the groups of each of `targets`, which are one user's. It gets only those that it is a member of.
    pub(crate) fn set_affiliations(
        &mut self,
        by: ClientKey,
        targets: &[ClientKey],
        wanted: &[Id],
        directory: &Directory,
        out: &mut Outbox,
    ) -> Result<(), Refusal> {
        let user = targets.first().ok_or(Refusal::Unreachable)?.user;
        self.check_presence_access(by, user, directory)?;
        let find = |id: &Id| directory.find_group_for(user, id.as_str());
        let is_remote = |id: &&Id| {
            directory.is_local(by)
                && directory.partner_of(id).is_some()
                && find(id).is_none_or(|group| !directory.is_temporary(group))
        };
        let remote: BTreeSet<_> = wanted.iter().filter(is_remote).cloned().collect();
        let own = wanted.iter().filter_map(find);
        let own: BTreeSet<_> = own.filter(|&group| is_open_to(user, group, directory)).collect();
        let other_clients = self.of(user).filter(|client| !targets.contains(client));
        let kept = other_clients.flat_map(|client| self.groups_of(client));
        check_affiliation_count(user, kept.chain(own.iter().copied()), &remote, directory)?;

        for &client in targets {
            // The new ones come first, so that a move between a regroup's constituents is no entry.
            own.iter().for_each(|&group| self.affiliate(client, group, directory, out));
            self.set_remote_groups(client, &remote, directory, out);
            for group in Vec::from_iter(self.groups_of(client)) {
                if !own.contains(&group) && directory.is_configured(group) {
                    self.deaffiliate(client, group, directory, out);
                }
            }
            out.send(Message::Available(client));
        }
        out.effect(Effect::PresenceChanged(user));
        Ok(())
    }

    /// Adds groups of a user's profile to one of its clients, as far as the user is a member of them.
    pub(crate) fn affiliate_to_each<'a>(
        &mut self,
        client: ClientKey,
        ids: impl IntoIterator<Item = &'a Id>,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let mut remote: BTreeSet<_> = self.remote_groups_of(client).cloned().collect();
        for id in ids {
            if directory.partner_of(id).is_some() {
                remote.insert(id.clone());
            } else if let Some(group) = directory.find_group(id.as_str())
                && is_open_to(client.user, group, directory)
            {
                self.affiliate(client, group, directory, out);
            }
        }
        self.set_remote_groups(client, &remote, directory, out);
    }

    /// Affiliates a client. Late entry is left to the caller.
    pub(crate) fn affiliate(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let is_new = |&regroup: &GroupKey| !self.is_affiliated(client, regroup, directory);
        let regroups = directory.regroups_over(group).filter(is_new).collect();
        if self.set_affiliated(client, group, true) {
            out.effect(Effect::PresenceChanged(client.user));
            out.send(Message::Affiliated { client, group, regroups });
            self.follow_mirror(client, group, directory, out);
        }
    }

    pub(crate) fn deaffiliate(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if self.set_affiliated(client, group, false) {
            out.effect(Effect::PresenceChanged(client.user));
            out.send(Message::Deaffiliated { client, group });
            self.follow_mirror(client, group, directory, out);
        }
    }

    /// Affiliates or deaffiliates a client, and tells nobody. True if that is a change.
    pub(crate) fn set_affiliated(
        &mut self,
        key: ClientKey,
        group: GroupKey,
        is_affiliated: bool,
    ) -> bool {
        let Some(client) = self.all.get_mut(&key) else { return false };
        let clients = self.by_group.entry(group).or_default();
        let is_change = if is_affiliated {
            client.groups.insert(group) & clients.insert(key)
        } else {
            client.groups.remove(&group) & clients.remove(&key)
        };
        if clients.is_empty() {
            self.by_group.remove(&group);
        }
        is_change
    }

    /// Notes whether a client wants a partner's group.
    pub(crate) fn want_remote_group(
        &mut self,
        key: ClientKey,
        id: &Id,
        is_wanted: bool,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let Some(Client { remote_groups, .. }) = self.all.get_mut(&key).map(Box::as_mut) else {
            return;
        };
        let is_change =
            if is_wanted { remote_groups.insert(id.clone()) } else { remote_groups.remove(id) };
        if is_change && let Some(partner) = directory.partner_of(id) {
            out.effect(Effect::PresenceChanged(key.user));
            out.send(Message::RemoteGroupsChanged(partner, key.user));
        }
    }

    /// Replaces the partners' groups that a client wants.
    fn set_remote_groups(
        &mut self,
        client: ClientKey,
        wanted: &BTreeSet<Id>,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let before: BTreeSet<_> = self.remote_groups_of(client).cloned().collect();
        for id in wanted.symmetric_difference(&before) {
            self.want_remote_group(client, id, wanted.contains(id), directory, out);
            // One who has been let in before need not wait, which matters while the partner is away.
            let is_member =
                |&mirror: &GroupKey| directory.membership(mirror, client.user).is_some();
            match directory.find_group_for(client.user, id.as_str()).filter(is_member) {
                Some(mirror) if wanted.contains(id) => {
                    self.affiliate(client, mirror, directory, out)
                }
                Some(mirror) => self.deaffiliate(client, mirror, directory, out),
                None => {}
            }
        }
    }

    /// Has a partner told when a client enters or leaves one of its configured groups.
    fn follow_mirror(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let mirror = directory.group(group);
        if mirror.controlling_system.is_some() && !directory.is_temporary(group) {
            self.want_remote_group(client, &mirror.id, self.is_in(client, group), directory, out);
        }
    }
}

/// Whether a user may affiliate to one of this site's groups by its own choice.
fn is_open_to(user: UserKey, key: GroupKey, directory: &Directory) -> bool {
    let group = directory.group(key);
    let is_usable = !group.template && !group.disabled;
    is_usable && directory.is_configured(key) && directory.membership(key, user).is_some()
}

/// Refuses more groups than a user's N2. Temporary groups do not count.
fn check_affiliation_count(
    user: UserKey,
    groups: impl Iterator<Item = GroupKey>,
    remote: &BTreeSet<Id>,
    directory: &Directory,
) -> Result<(), Refusal> {
    let counted = groups.filter(|&group| !directory.is_temporary(group));
    let ids: BTreeSet<_> = counted.map(|group| &directory.group(group).id).chain(remote).collect();
    if ids.len() > directory.user(user).max_affiliations() {
        return Err(Refusal::TooManyAffiliations);
    }
    Ok(())
}
