//! Which groups each client is affiliated to, and what follows when that changes (10.6.2.3.2).

use super::clients::Client;
use super::{ClientKey, Effect, LeaveReason, Refusal, ReleaseCause, System};
use crate::directory::{GroupKey, Id, Permission, UserKey};
use std::collections::BTreeSet;

impl System {
    /// Replaces the groups of each of `targets`. Those that it is not a member of are left out.
    pub fn set_affiliations(
        &mut self,
        by: ClientKey,
        targets: &[ClientKey],
        wanted: &[Id],
    ) -> Result<(), Refusal> {
        let user = targets.first().ok_or(Refusal::Unreachable)?.user;
        self.check_presence_access(by, user)?;
        let find = |id: &Id| self.directory.find_group(id.as_str());
        let is_visit = |id: &&Id| {
            !self.is_foreign(by)
                && self.directory.partner_of(id).is_some()
                && find(id).is_none_or(|group| !self.is_managed(group))
        };
        let visits: BTreeSet<_> = wanted.iter().filter(is_visit).cloned().collect();
        let wanted: BTreeSet<_> =
            wanted.iter().filter_map(find).filter(|&group| self.is_open_to(user, group)).collect();
        let others = self.clients.of(user).filter(|(key, _)| !targets.contains(key));
        self.check_affiliation_count(
            user,
            others.flat_map(|(_, client)| &client.groups).chain(&wanted),
            &visits,
        )?;

        for &client in targets {
            // The new ones come first, so that a move between a regroup's constituents is no exit.
            wanted.iter().for_each(|&group| self.affiliate(client, group));
            self.set_visits(client, &visits);
            let held =
                self.clients.get(client).map(|client| client.groups.clone()).unwrap_or_default();
            for &group in held.difference(&wanted) {
                if !self.is_chosen_for_it(group) {
                    self.deaffiliate(client, group);
                }
            }
            self.offer_running_calls(client);
        }
        self.effect(Effect::PresenceChanged(user));
        Ok(())
    }

    fn is_open_to(&self, user: UserKey, group: GroupKey) -> bool {
        let policy = self.directory.group(group);
        !policy.template
            && !policy.disabled
            && !self.is_chosen_for_it(group)
            && self.directory.membership(group, user).is_some()
    }

    /// Adds groups of its user's profile, as far as it is a member of them.
    pub(super) fn affiliate_to_each<'a>(
        &mut self,
        client: ClientKey,
        ids: impl IntoIterator<Item = &'a Id>,
    ) {
        let mut visits =
            self.clients.get(client).map(|client| client.visits.clone()).unwrap_or_default();
        for id in ids {
            match self.directory.find_group(id.as_str()) {
                _ if self.directory.partner_of(id).is_some() => _ = visits.insert(id.clone()),
                Some(group) if self.is_open_to(client.user, group) => self.affiliate(client, group),
                _ => {}
            }
        }
        self.set_visits(client, &visits);
    }

    /// Whether the server or a partner decides who is affiliated.
    pub(super) fn is_chosen_for_it(&self, group: GroupKey) -> bool {
        self.is_managed(group) || self.directory.group(group).home.is_some()
    }

    /// Another user's affiliations are seen and changed only with a permission.
    pub fn check_presence_access(&self, by: ClientKey, user: UserKey) -> Result<(), Refusal> {
        self.clients.get(by)?;
        if by.user == user {
            Ok(())
        } else {
            self.check_permission(by.user, Permission::RemoteAffiliation)
        }
    }

    /// Whether N2 leaves room for one more group.
    pub(super) fn check_room_to_affiliate(
        &self,
        user: UserKey,
        group: GroupKey,
    ) -> Result<(), Refusal> {
        self.check_affiliation_count(
            user,
            self.clients.of(user).flat_map(|(_, client)| &client.groups).chain([&group]),
            &BTreeSet::new(),
        )
    }

    fn check_affiliation_count<'a>(
        &self,
        user: UserKey,
        groups: impl Iterator<Item = &'a GroupKey>,
        visits: &BTreeSet<Id>,
    ) -> Result<(), Refusal> {
        let groups: BTreeSet<_> = groups
            .filter(|&&group| !self.is_managed(group))
            .map(|&group| &self.directory.group(group).id)
            .chain(visits)
            .collect();
        if groups.len() > self.directory.user(user).max_affiliations() {
            Err(Refusal::TooManyAffiliations)
        } else {
            Ok(())
        }
    }

    /// A client's groups, regroups included. False marks one that a partner has yet to confirm.
    pub fn affiliations(&self, client: ClientKey) -> Vec<(&Id, bool)> {
        let Ok(Client { groups, visits, .. }) = self.clients.get(client) else { return Vec::new() };
        let groups: BTreeSet<_> =
            groups.iter().flat_map(|&group| self.regroups_over(group).chain([group])).collect();
        let ids: Vec<_> = groups.into_iter().map(|group| &self.directory.group(group).id).collect();
        ids.iter()
            .map(|&id| (id, true))
            .chain(visits.iter().filter(|id| !ids.contains(id)).map(|id| (id, false)))
            .collect()
    }

    pub fn clients_of(&self, user: UserKey) -> Vec<ClientKey> {
        self.clients.keys_of(user)
    }

    /// Affiliation to a group counts for the groups above it.
    pub(super) fn is_affiliated(&self, client: ClientKey, group: GroupKey) -> bool {
        self.clients.get(client).is_ok_and(|client| {
            client.groups.contains(&group)
                || self
                    .directory
                    .with_subgroups(group)
                    .iter()
                    .any(|group| client.groups.contains(group))
        })
    }

    /// Every client that is affiliated to a group, or to one below it.
    pub(super) fn audience(&self, group: GroupKey) -> BTreeSet<ClientKey> {
        self.directory
            .with_subgroups(group)
            .into_iter()
            .flat_map(|group| self.clients.affiliated_to(group))
            .collect()
    }

    /// Affiliates a client, and tells it what it has missed. Late entry is left to the caller.
    pub(super) fn affiliate(&mut self, client: ClientKey, group: GroupKey) {
        let regroups: Vec<_> = self
            .regroups_over(group)
            .filter(|&regroup| !self.is_affiliated(client, regroup))
            .collect();
        if !self.clients.set_affiliated(client, group, true) {
            return;
        }
        self.effect(Effect::PresenceChanged(client.user));
        for group in [group].into_iter().chain(regroups) {
            self.tell_of_regroup(client, group);
            self.tell_of_urgency(client, group);
        }
        self.note_affiliation(client, group, true);
    }

    /// Partners and ad hoc criteria may depend on it.
    fn note_affiliation(&mut self, client: ClientKey, group: GroupKey, affiliated: bool) {
        self.note_membership(group);
        if !self.is_managed(group) {
            let groups: Vec<_> = self
                .directory
                .with_parents(group)
                .into_iter()
                .map(|group| self.directory.group(group).clone())
                .collect();
            if groups[0].home.is_some() {
                self.note_visit(client, &groups[0].id, affiliated);
            }
            self.reconsider_names(
                client,
                &groups.iter().map(|group| group.id.as_str()).collect::<Vec<_>>(),
            );
        }
    }

    pub(super) fn deaffiliate(&mut self, client: ClientKey, group: GroupKey) {
        if !self.clients.set_affiliated(client, group, false) {
            return;
        }
        self.effect(Effect::PresenceChanged(client.user));
        self.note_affiliation(client, group, false);
        for group in self.directory.with_parents(group) {
            // A partner ends its trunk itself, once it has nobody left.
            if let Some(leg) = self
                .leg_in(group, client)
                .filter(|_| !self.is_affiliated(client, group) && !self.is_foreign(client))
            {
                self.leave(leg, LeaveReason::Removed);
            }
            if let Some((id, call)) = self.call_of(group)
                && !call.is_urgent()
                && !self.has_enough_affiliated(group, None)
            {
                self.end_call(id, ReleaseCause::TooFewAffiliated);
            }
        }
    }

    /// The criteria for starting a call, and for keeping it (10.6.2.3.1.1.2 step 3).
    pub(super) fn has_enough_affiliated(&self, group: GroupKey, caller: Option<UserKey>) -> bool {
        let policy = self.directory.group(group);
        if policy.min_affiliated == 0 && policy.must_be_affiliated.is_empty() {
            return true;
        }
        let users: BTreeSet<_> =
            self.audience(group).into_iter().map(|client| client.user).chain(caller).collect();
        let is_there = |id: &Id| {
            self.directory.find_user(id.as_str()).is_some_and(|user| users.contains(&user))
        };
        users.len() >= policy.min_affiliated && policy.must_be_affiliated.iter().all(is_there)
    }
}
