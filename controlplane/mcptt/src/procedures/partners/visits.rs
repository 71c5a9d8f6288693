//! Our users' affiliation to partners' groups (10.6.2.4.3). Only a group's home says who is a member.

use super::{GrantedGroups, PartnerRequest, RequestId};
use crate::directory::{Group, GroupKey, Id, Model, PartnerKey, UserKey};
use crate::procedures::{ClientKey, Effect, Refusal, System, Timer};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How many users' publications are under way to one partner at once.
const IN_FLIGHT: usize = 32;
const RETRY: Duration = Duration::from_secs(1);
const MAX_MIRRORS: usize = 20_000;

#[derive(Default)]
pub(super) struct Visits {
    /// Everyone who wants one of its groups.
    visitors: BTreeSet<UserKey>,
    /// Those of whom it has yet to be told.
    stale: BTreeSet<UserKey>,
    /// A user has one publication under way at most, so the partner cannot get them out of order.
    publishing: BTreeSet<UserKey>,
    /// Requests that wait to hear whether their sender is a member.
    inquiries: BTreeMap<(UserKey, RequestId), Id>,
}

impl System {
    /// Replaces the partners' groups that a client wants.
    pub(in crate::procedures) fn set_visits(&mut self, client: ClientKey, wanted: &BTreeSet<Id>) {
        let before =
            self.clients.get(client).map(|client| client.visits.clone()).unwrap_or_default();
        for id in wanted.symmetric_difference(&before) {
            self.note_visit(client, id, wanted.contains(id));
            // One who has been let in before need not wait, which matters while the partner is away.
            match self
                .directory
                .find_group(id.as_str())
                .filter(|&mirror| self.directory.membership(mirror, client.user).is_some())
            {
                Some(mirror) if wanted.contains(id) => self.affiliate(client, mirror),
                Some(mirror) => self.deaffiliate(client, mirror),
                None => {}
            }
        }
    }

    pub(in crate::procedures) fn note_visit(
        &mut self,
        client: ClientKey,
        id: &Id,
        is_wanted: bool,
    ) {
        let mut changed = false;
        self.clients.edit(client, |client| {
            changed =
                if is_wanted { client.visits.insert(id.clone()) } else { client.visits.remove(id) }
        });
        if let Some(partner) = self.directory.partner_of(id).filter(|_| changed) {
            self.effect(Effect::PresenceChanged(client.user));
            self.partners[partner.0].visits.stale.insert(client.user);
            self.timers.set(Timer::Publish(partner), self.now);
        }
    }

    /// If a client's request is for a partner's group that it has not been let into, the partner is asked first.
    pub fn inquire(&mut self, client: ClientKey, id: &Id) -> Result<Option<RequestId>, Refusal> {
        let is_known = |group| {
            self.is_managed(group) || self.directory.membership(group, client.user).is_some()
        };
        let partner = self
            .directory
            .partner_of(id)
            .filter(|_| !self.directory.find_group(id.as_str()).is_some_and(is_known));
        let Some(partner) = partner else { return Ok(None) };
        let pending = self.partners[partner.0]
            .visits
            .inquiries
            .range((client.user, RequestId(0))..=(client.user, RequestId(u64::MAX)));
        if !self.is_up(partner) {
            return Err(Refusal::PartnerSilent);
        } else if pending.count() >= IN_FLIGHT {
            return Err(Refusal::NoCapacity);
        }
        let ticket = self.new_ticket();
        let visits = &mut self.partners[partner.0].visits;
        visits.inquiries.insert((client.user, ticket), id.clone());
        visits.stale.insert(client.user);
        self.publish_visits(partner);
        Ok(Some(ticket))
    }

    pub(in crate::procedures) fn publish_visits(&mut self, partner: PartnerKey) {
        while self.is_up(partner)
            && let visits = &self.partners[partner.0].visits
            && visits.publishing.len() < IN_FLIGHT
            && let Some(&user) = visits.stale.iter().find(|user| !visits.publishing.contains(user))
        {
            let asked = visits
                .inquiries
                .range((user, RequestId(0))..=(user, RequestId(u64::MAX)))
                .map(|(_, id)| id);
            let wanted = self
                .clients
                .of(user)
                .flat_map(|(_, client)| &client.visits)
                .filter(|id| self.directory.partner_of(id) == Some(partner));
            let groups: BTreeSet<_> = wanted.chain(asked).cloned().collect();
            let visits = &mut self.partners[partner.0].visits;
            visits.stale.remove(&user);
            visits.publishing.insert(user);
            if groups.is_empty() {
                visits.visitors.remove(&user)
            } else {
                visits.visitors.insert(user)
            };
            self.effect(Effect::Ask(partner, PartnerRequest::Affiliate { user, groups }));
        }
    }

    pub(super) fn republish_visits(&mut self, partner: PartnerKey) {
        let visits = &mut self.partners[partner.0].visits;
        visits.stale.extend(visits.visitors.iter().copied());
        self.publish_visits(partner);
    }

    pub(super) fn abandon_visits(&mut self, partner: PartnerKey) {
        let visits = &mut self.partners[partner.0].visits;
        visits.stale.append(&mut visits.publishing);
        for (_, ticket) in std::mem::take(&mut visits.inquiries).into_keys() {
            self.conclude(ticket, Err(Refusal::PartnerSilent));
        }
    }

    pub(super) fn visits_answered(
        &mut self,
        partner: PartnerKey,
        user: UserKey,
        asked: &BTreeSet<Id>,
        outcome: Result<GrantedGroups, Refusal>,
    ) {
        let visits = &mut self.partners[partner.0].visits;
        visits.publishing.remove(&user);
        let inquiries: Vec<_> = visits
            .inquiries
            .extract_if((user, RequestId(0))..=(user, RequestId(u64::MAX)), |_, id| {
                asked.contains(id)
            })
            .collect();
        // What was only inquired after is taken back, unless the request then affiliates.
        if outcome == Err(Refusal::PartnerSilent) || !inquiries.is_empty() {
            visits.stale.insert(user);
        }
        for id in asked.iter().filter(|_| outcome != Err(Refusal::PartnerSilent)) {
            let clients: Vec<_> = self
                .clients
                .of(user)
                .filter(|(_, client)| client.visits.contains(id))
                .map(|(client, _)| client)
                .collect();
            let is_chat = outcome.as_ref().ok().and_then(|granted| granted.get(id).copied());
            match is_chat.and_then(|is_chat| self.mirror(id, Some(is_chat))) {
                Some(mirror) => {
                    self.directory.add_member(mirror, user, false);
                    clients.into_iter().for_each(|client| self.enrol(client, mirror, false));
                }
                None => self.turn_away(user, &clients, id),
            }
        }
        for ((_, ticket), id) in inquiries {
            let verdict = outcome
                .as_ref()
                .map_err(|refusal| *refusal)
                .and_then(|granted| granted.get(&id).map(drop).ok_or(Refusal::NotMember));
            self.conclude(ticket, verdict);
        }
        let pause = if outcome == Err(Refusal::PartnerSilent) { RETRY } else { Duration::ZERO };
        self.timers.set(Timer::Publish(partner), self.now + pause);
    }

    fn turn_away(&mut self, user: UserKey, clients: &[ClientKey], id: &Id) {
        let mirror =
            self.directory.find_group(id.as_str()).filter(|&mirror| !self.is_managed(mirror));
        for &client in clients {
            self.note_visit(client, id, false);
            mirror.into_iter().for_each(|mirror| self.deaffiliate(client, mirror));
        }
        mirror.into_iter().for_each(|mirror| self.directory.remove_member(mirror, user));
    }

    /// Our stand-in for one of a partner's own groups.
    pub(in crate::procedures) fn mirror(
        &mut self,
        id: &Id,
        is_chat: Option<bool>,
    ) -> Option<GroupKey> {
        let home = self.directory.partner_of(id)?;
        if !self.directory.is_taken(id.as_str())
            && self.partners[home.0].mirrors.len() < MAX_MIRRORS
        {
            let mut group = Group::modelled_on(id.clone(), None);
            group.home = Some(home);
            self.add_group(group);
        }
        let key = self.directory.find_group(id.as_str()).filter(|&key| !self.is_managed(key))?;
        if let Some(is_chat) = is_chat {
            self.directory.set_model(key, if is_chat { Model::Chat } else { Model::Prearranged });
        }
        Some(key)
    }
}
