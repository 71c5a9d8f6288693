//! Group regroup, user regroup and temporary groups (10.6.2.9 to 10.6.2.12), and merging (10.6.2.4.4).
//!
//! Each is a group that is made at run time. The constituents of a group regroup are its subgroups.
//! Partners are first asked whether they would accept, so that one's refusal ends nobody's call.

use super::{
    Call, ClientKey, Effect, Notification, PartnerRequest, Refusal, ReleaseCause, RequestId,
    SavedRegroup, System,
};
use crate::directory::{Group, GroupKey, Id, Origin, PartnerKey, Permission, UserKey};
use crate::journal::EventKind;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use talkplane_dataplane::table::Tier;
use talkplane_sip::mcptt;

const MAX_REGROUPS: usize = 10_000;
/// How many cancelled regroups are remembered, for clients that missed the notice.
const REMEMBERED: usize = 1024;

#[derive(Clone)]
pub struct RegroupRequest {
    pub client: ClientKey,
    pub id: Id,
    /// Without one it is a temporary group, with the default configuration.
    pub template: Option<Id>,
    /// One of these two is empty.
    pub groups: BTreeSet<Id>,
    pub users: BTreeSet<Id>,
    pub broadcast: bool,
    pub importance: u8,
    /// Running calls go on as the regroup's call.
    pub merge: bool,
}

struct Regroup {
    /// What its members are told.
    body: Arc<mcptt::Regroup>,
    creator: UserKey,
    groups: BTreeSet<GroupKey>,
    users: BTreeSet<UserKey>,
}

/// A request that waits for partners: to check it, and then to carry it out.
struct Proposal {
    request: RegroupRequest,
    awaited: BTreeSet<PartnerKey>,
    is_formed: bool,
}

#[derive(Default)]
pub(super) struct Regroups {
    all: HashMap<GroupKey, Regroup>,
    by_constituent: HashMap<GroupKey, GroupKey>,
    by_user: HashMap<UserKey, BTreeSet<GroupKey>>,
    cancelled: VecDeque<Id>,
    proposals: HashMap<RequestId, Proposal>,
}

impl Regroups {
    pub(super) fn contains(&self, group: GroupKey) -> bool {
        self.all.contains_key(&group)
    }

    /// The regroup that a group is a constituent of.
    pub(super) fn absorbing(&self, group: GroupKey) -> Option<GroupKey> {
        self.by_constituent.get(&group).copied()
    }

    pub(super) fn of_user(&self, user: UserKey) -> impl Iterator<Item = GroupKey> {
        self.by_user.get(&user).into_iter().flatten().copied()
    }

    pub(super) fn sole_broadcaster(&self, group: GroupKey) -> Option<UserKey> {
        self.all
            .get(&group)
            .filter(|regroup| regroup.body.template.is_none())
            .map(|regroup| regroup.creator)
    }
}

impl System {
    /// 10.6.2.9.2.1, 10.6.2.9.3.1, 10.6.2.10.2 and 10.6.2.12.2.1. With a ticket, the verdict comes later.
    pub fn regroup(&mut self, request: RegroupRequest) -> Result<Option<RequestId>, Refusal> {
        let awaited = self.hosts_of(&request);
        if self.is_repeat(&request) {
            self.partner_of(request.client)
                .zip(self.directory.find_group(request.id.as_str()))
                .into_iter()
                .for_each(|(home, key)| self.report_anew(home, key));
            return Ok(None);
        }
        self.check_regroup(&request)?;
        if awaited.is_empty() {
            self.form(&request, None);
            return Ok(None);
        } else if !awaited.iter().all(|&partner| self.is_up(partner)) {
            return Err(Refusal::PartnerSilent);
        }
        let (ticket, body) = (Some(self.new_ticket()), Arc::new(self.body_of(&request)));
        for &partner in &awaited {
            let (by, broadcast, merge) = (request.client.user, false, request.merge);
            self.effect(Effect::Ask(
                partner,
                PartnerRequest::Regroup {
                    body: body.clone(),
                    by,
                    broadcast,
                    merge,
                    only_check: true,
                    ticket,
                },
            ));
        }
        self.regroups
            .proposals
            .extend(ticket.map(|ticket| (ticket, Proposal { request, awaited, is_formed: false })));
        Ok(ticket)
    }

    /// The partners that a regroup of ours names groups or users of.
    fn hosts_of(&self, request: &RegroupRequest) -> BTreeSet<PartnerKey> {
        let named = request
            .groups
            .iter()
            .chain(&request.users)
            .filter(|_| !self.is_foreign(request.client));
        named.filter_map(|id| self.directory.partner_of(id)).collect()
    }

    /// A partner says again what it has said, after the two have lost contact.
    fn is_repeat(&self, request: &RegroupRequest) -> bool {
        let known = self
            .directory
            .find_group(request.id.as_str())
            .filter(|&key| self.is_from_home(request.client, key));
        known
            .and_then(|key| self.regroups.all.get(&key))
            .is_some_and(|regroup| *regroup.body == self.body_of(request))
    }

    /// Whether a client may form regroups at all, which it is told before anything else.
    pub fn check_regrouper(&self, client: ClientKey) -> Result<(), Refusal> {
        self.clients.get(client)?;
        self.check_permission(client.user, Permission::Regroup)
    }

    pub fn check_regroup(&self, request: &RegroupRequest) -> Result<(), Refusal> {
        self.check_regrouper(request.client)?;
        let (directory, from) = (&self.directory, self.partner_of(request.client));
        let is_elsewhere = |id: &Id| {
            directory.partner_of(id).is_some() || from.is_some() && id.domain() != self.domain
        };
        let is_proposed =
            self.regroups.proposals.values().any(|other| other.request.id == request.id);
        // A partner finds a regroup's home by its domain.
        if directory.partner_of(&request.id) != from
            || !self.hosts_of(request).is_empty() && request.id.domain() != self.domain
        {
            return Err(Refusal::OutsideDomain);
        } else if directory.is_taken(request.id.as_str()) || is_proposed {
            return Err(Refusal::RegroupIdTaken);
        } else if self.regroups.all.len() + self.regroups.proposals.len() >= MAX_REGROUPS {
            return Err(Refusal::NoCapacity);
        } else if from.is_none()
            && request
                .template
                .as_ref()
                .is_some_and(|id| directory.find_group(id.as_str()).is_none())
        {
            return Err(Refusal::NoSuchTemplate);
        } else if from.is_none()
            && request.groups.is_empty()
            && !request
                .users
                .iter()
                .any(|id| is_elsewhere(id) || directory.find_user(id.as_str()).is_some())
        {
            return Err(Refusal::Unreachable);
        }
        request.groups.iter().try_for_each(|id| {
            match directory.find_group(id.as_str()).map(|key| (key, directory.group(key))) {
                None if is_elsewhere(id) => Ok(()),
                None => Err(Refusal::NoSuchGroup),
                Some((_, group)) if group.template => Err(Refusal::Template),
                Some((_, group)) if group.disabled => Err(Refusal::Disabled),
                Some((key, _))
                    if self.is_managed(key) || self.regroups.by_constituent.contains_key(&key) =>
                {
                    Err(Refusal::Regrouped)
                }
                Some((key, _)) if self.tier_of(key) == Tier::Emergency => {
                    Err(Refusal::ConstituentInEmergency)
                }
                Some(_) => Ok(()),
            }
        })
    }

    /// Unknown users of ours are left out. A temporary group's creator is one of its members.
    fn body_of(&self, request: &RegroupRequest) -> mcptt::Regroup {
        let is_own = !self.is_foreign(request.client);
        let exists = |id: &&Id| {
            !is_own
                || self.directory.partner_of(id).is_some()
                || self.directory.find_user(id.as_str()).is_some()
        };
        let creator =
            (is_own && request.template.is_none() && request.client != ClientKey::OPERATOR)
                .then(|| &self.directory.user(request.client.user).id);
        let users: BTreeSet<_> =
            request.users.iter().filter(exists).chain(creator).map(Id::to_string).collect();
        let (template, groups) = (
            request.template.as_ref().map(Id::to_string),
            request.groups.iter().map(Id::to_string).collect(),
        );
        mcptt::Regroup {
            id: request.id.to_string(),
            template,
            groups,
            users: Vec::from_iter(users),
            create: true,
        }
    }

    pub(super) fn form(&mut self, request: &RegroupRequest, ticket: Option<RequestId>) {
        request.groups.iter().for_each(|id| _ = self.mirror(id, None));
        let (directory, creator, home) =
            (&self.directory, request.client.user, self.partner_of(request.client));
        let (body, template) =
            (Arc::new(self.body_of(request)), request.template.as_ref().filter(|_| home.is_none()));
        let template = template
            .and_then(|id| directory.find_group(id.as_str()))
            .map(|key| &**directory.group(key));
        let groups: BTreeSet<_> =
            request.groups.iter().filter_map(|id| directory.find_group(id.as_str())).collect();
        let users: BTreeSet<_> = body
            .users
            .iter()
            .filter_map(|id| directory.find_user(id))
            .filter(|&user| !directory.user(user).is_partner)
            .collect();
        let mut group = Group::modelled_on(request.id.clone(), template);
        (group.origin, group.home, group.subgroups) =
            (Origin::Regroup, home, Vec::from_iter(request.groups.clone()));
        group.members = users.iter().map(|&user| directory.user(user).id.clone()).collect();
        group.broadcast |= request.broadcast && template.is_none();
        group.priority =
            group.priority.max(request.importance.min(directory.user(creator).priority));
        tracing::info!(group = %group.id, by = %directory.user(creator).id, "a regroup was formed");

        self.regroups.cancelled.retain(|id| *id != group.id);
        let key = self.add_group(group);
        self.note(self.event(EventKind::RegroupFormed, key, creator));
        self.note_state(key);
        self.regroups.by_constituent.extend(groups.iter().map(|&constituent| (constituent, key)));
        for &user in &users {
            self.regroups.by_user.entry(user).or_default().insert(key);
            self.clients
                .keys_of(user)
                .into_iter()
                .for_each(|client| _ = self.clients.set_affiliated(client, key, true));
        }
        self.regroups.all.insert(key, Regroup { body, creator, groups: groups.clone(), users });
        for client in self.audience(key) {
            self.tell_of_regroup(client, key);
            self.effect(Effect::PresenceChanged(client.user));
        }
        let hosts = self.hosts_of(request);
        let visitors = groups
            .iter()
            .filter(|_| home.is_none())
            .flat_map(|&group| self.directory.partners_in(group));
        for partner in visitors.chain(hosts.iter().copied()).collect::<BTreeSet<_>>() {
            self.share(partner, key);
            if hosts.contains(&partner) {
                self.expect_roster(partner, key);
            }
            self.send_regroup(
                partner,
                key,
                request.merge,
                ticket.filter(|_| hosts.contains(&partner)),
            );
        }
        self.take_over_calls(key, &groups, request.merge);
        home.into_iter().for_each(|home| self.report_anew(home, key));
    }

    /// In a merge, the largest of this system's calls goes on with its floor, and the others' members join it.
    fn take_over_calls(&mut self, regroup: GroupKey, groups: &BTreeSet<GroupKey>, merge: bool) {
        let calls: Vec<_> = groups.iter().filter_map(|&group| self.call_of(group)).collect();
        let can_go_on = |call: &Call| {
            merge
                && call.setup.is_none()
                && !call.broadcast
                && call.legs.keys().all(|&client| !self.is_foreign(client))
        };
        let survivor = calls
            .iter()
            .filter(|(_, call)| can_go_on(call))
            .max_by_key(|(_, call)| call.participants)
            .map(|(id, _)| *id);
        for id in calls
            .into_iter()
            .map(|(id, _)| id)
            .filter(|&id| Some(id) != survivor)
            .collect::<Vec<_>>()
        {
            self.end_call(id, ReleaseCause::Regrouped);
        }
        survivor.into_iter().for_each(|id| self.hand_call_to(id, regroup));
    }

    fn send_regroup(
        &mut self,
        partner: PartnerKey,
        key: GroupKey,
        merge: bool,
        ticket: Option<RequestId>,
    ) {
        let (Regroup { body, creator, .. }, broadcast) =
            (&self.regroups.all[&key], self.directory.group(key).broadcast);
        if self.is_up(partner) {
            self.effect(Effect::Ask(
                partner,
                PartnerRequest::Regroup {
                    body: body.clone(),
                    by: *creator,
                    broadcast,
                    merge,
                    only_check: false,
                    ticket,
                },
            ));
        }
    }

    pub(super) fn resend_regroup(&mut self, partner: PartnerKey, key: GroupKey) {
        self.send_regroup(partner, key, false, None);
    }

    pub(super) fn regroup_answered(
        &mut self,
        ticket: RequestId,
        partner: PartnerKey,
        outcome: Result<(), Refusal>,
    ) {
        let Some(proposal) = self.regroups.proposals.get_mut(&ticket) else { return };
        proposal.awaited.remove(&partner);
        if let Err(refusal) = outcome {
            return self.fail_ticket(ticket, refusal);
        } else if !proposal.awaited.is_empty() {
            return;
        }
        let Some(Proposal { request, is_formed, .. }) = self.regroups.proposals.remove(&ticket)
        else {
            return;
        };
        // Things may have changed here meanwhile.
        match if is_formed { Ok(()) } else { self.check_regroup(&request) } {
            Ok(()) if !is_formed => {
                self.form(&request, Some(ticket));
                self.regroups.proposals.insert(
                    ticket,
                    Proposal { awaited: self.hosts_of(&request), request, is_formed: true },
                );
            }
            verdict => self.conclude(ticket, verdict),
        }
    }

    /// One partner's refusal or silence undoes the rest (10.6.2.9.3.3).
    pub(super) fn fail_ticket(&mut self, ticket: RequestId, refusal: Refusal) {
        let formed = self.regroups.proposals.remove(&ticket).filter(|proposal| proposal.is_formed);
        let key =
            formed.and_then(|proposal| self.directory.find_group(proposal.request.id.as_str()));
        key.filter(|&key| self.regroups.contains(key))
            .into_iter()
            .for_each(|key| self.dissolve(key));
        self.conclude(ticket, Err(refusal));
    }

    /// 10.6.2.9.2.2, 10.6.2.9.3.2, 10.6.2.10.3 and 10.6.2.12.2.2.
    pub fn cancel_regroup(&mut self, client: ClientKey, id: &Id) -> Result<(), Refusal> {
        self.clients.get(client)?;
        self.check_permission(client.user, Permission::Regroup)
            .or(Err(Refusal::MayNotCancelRegroup))?;
        let key = self
            .directory
            .find_group(id.as_str())
            .filter(|&key| self.regroups.contains(key))
            .ok_or(Refusal::NoSuchRegroup)?;
        // Our own users may free their groups from a partner that has gone away.
        let home = self.directory.group(key).home;
        if home != self.partner_of(client)
            && (self.is_foreign(client) || home.is_some_and(|home| self.is_up(home)))
        {
            return Err(Refusal::MayNotCancelRegroup);
        } else if self.tier_of(key) == Tier::Emergency && !self.is_foreign(client) {
            return Err(Refusal::RegroupInEmergency);
        }
        self.dissolve(key);
        Ok(())
    }

    pub(super) fn dissolve(&mut self, key: GroupKey) {
        let id = self.directory.group(key).id.clone();
        tracing::info!(group = %id, "a regroup was cancelled");
        self.note(self.event(EventKind::RegroupCancelled, key, None));
        self.by_group
            .get(&key)
            .copied()
            .into_iter()
            .for_each(|call| self.end_call(call, ReleaseCause::RegroupCancelled));
        let Some(Regroup { creator: by, groups, users, .. }) = self.regroups.all.remove(&key)
        else {
            return;
        };
        groups.iter().for_each(|group| _ = self.regroups.by_constituent.remove(group));
        users
            .into_iter()
            .for_each(|user| _ = self.regroups.by_user.entry(user).or_default().remove(&key));
        let body = Arc::new(mcptt::Regroup { id: id.to_string(), ..Default::default() });
        for partner in self.unshare(key) {
            self.effect(Effect::Ask(
                partner,
                PartnerRequest::Regroup {
                    body: body.clone(),
                    by,
                    broadcast: false,
                    merge: false,
                    only_check: false,
                    ticket: None,
                },
            ));
        }
        for member in self.remove_group(key) {
            self.effect(Effect::Notify(
                member,
                Notification::Regroup { body: body.clone(), broadcast: false },
            ));
        }
        self.regroups.cancelled.truncate(REMEMBERED - 1);
        self.regroups.cancelled.push_front(id);
    }

    pub fn regroup_keys(&self) -> impl Iterator<Item = GroupKey> {
        self.regroups.all.keys().copied()
    }

    pub fn saved_regroup(&self, key: GroupKey) -> Option<SavedRegroup> {
        let (Regroup { body, creator, .. }, group) =
            (self.regroups.all.get(&key)?, self.directory.group(key));
        let id = |text: &String| Id::try_from(text.clone()).ok();
        Some(SavedRegroup {
            id: group.id.clone(),
            creator: self.directory.user(*creator).id.clone(),
            template: body.template.as_ref().and_then(id),
            groups: body.groups.iter().filter_map(id).collect(),
            users: body.users.iter().filter_map(id).collect(),
            broadcast: group.broadcast,
            importance: group.priority,
        })
    }

    /// A client that calls a constituent has missed the notice, and gets it again (10.6.2.9.5.1).
    pub(super) fn check_not_regrouped(
        &mut self,
        client: ClientKey,
        group: GroupKey,
    ) -> Result<(), Refusal> {
        let Some(&regroup) = self.regroups.by_constituent.get(&group) else { return Ok(()) };
        self.tell_of_regroup(client, regroup);
        self.offer_running_calls(client);
        Err(Refusal::Regrouped)
    }

    /// A client calls a group that does not exist. It may have missed a cancellation (10.6.2.9.5.2).
    pub fn check_not_cancelled(&mut self, client: ClientKey, id: &str) -> Result<(), Refusal> {
        if self.regroups.cancelled.iter().all(|cancelled| cancelled.as_str() != id) {
            return Ok(());
        }
        let body = Arc::new(mcptt::Regroup { id: id.into(), ..Default::default() });
        self.effect(Effect::Notify(client, Notification::Regroup { body, broadcast: false }));
        self.offer_running_calls(client);
        Err(Refusal::NoSuchRegroup)
    }

    /// The regroups that affiliation to a group makes a client part of.
    pub(super) fn regroups_over(&self, group: GroupKey) -> impl Iterator<Item = GroupKey> {
        self.directory
            .with_parents(group)
            .into_iter()
            .skip(1)
            .filter(|&parent| self.regroups.contains(parent))
    }

    /// Does nothing unless the group is a regroup.
    pub(super) fn tell_of_regroup(&mut self, client: ClientKey, key: GroupKey) {
        if let Some(regroup) = self.regroups.all.get(&key) {
            let notice = Notification::Regroup {
                body: regroup.body.clone(),
                broadcast: self.directory.group(key).broadcast,
            };
            self.effect(Effect::Notify(client, notice));
        }
    }
}
