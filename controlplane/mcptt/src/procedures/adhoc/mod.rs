//! Ad hoc calls and alerts (TS 23.379 10.19). Each has a group of its own, which goes when it is over.

mod criteria;
mod geometry;
mod muster;
mod saving;

pub use criteria::Criteria;
pub(super) use muster::Indexes;

use super::{CallRequest, ClientKey, Effect, Indicators, PartnerRequest, Refusal, System, Timer};
use crate::directory::{Group, GroupKey, Id, PartnerKey, Permission, Service, UserKey};
use std::collections::{BTreeMap, BTreeSet};
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_sip::mcptt::Position;

const MAX_GROUPS: usize = 10_000;

/// Whom an ad hoc group is for. Both kinds can be added to the other later.
#[derive(Clone, Debug, Default)]
pub struct ParticipantCriteria {
    pub criteria: Option<Criteria>,
    /// Users and aliases, each with whether its answer is required.
    pub listed: BTreeMap<Id, bool>,
    /// Those that were taken out by name, whatever the criteria say.
    pub removed: BTreeSet<Id>,
    /// Where the caller is, if the criteria ask.
    pub centre: Option<Position>,
}

pub(super) struct Muster {
    /// Its initiator, or the partner whose group this is.
    owner: ClientKey,
    wanted: ParticipantCriteria,
    /// The preconfigured group, if end-to-end security was asked for.
    template: Option<Id>,
    /// The partner whose group this is has no more use for it.
    pub(super) released: bool,
}

impl std::ops::Deref for Muster {
    type Target = ParticipantCriteria;

    fn deref(&self) -> &ParticipantCriteria {
        &self.wanted
    }
}

impl std::ops::DerefMut for Muster {
    fn deref_mut(&mut self) -> &mut ParticipantCriteria {
        &mut self.wanted
    }
}

impl System {
    /// Whether a user may start an ad hoc call or alert of this kind.
    pub fn check_ad_hoc(&self, user: UserKey, tier: Tier) -> Result<(), Refusal> {
        if !self.directory.ad_hoc().enabled {
            return Err(Refusal::AdHocUnsupported);
        }
        self.check_permission(user, Permission::Adhoc)?;
        self.check_service(user, Service::Adhoc)?;
        match tier {
            Tier::Normal => Ok(()),
            Tier::ImminentPeril => self
                .check_permission(user, Permission::ImminentPeril)
                .and(self.check_service(user, Service::AdhocImminentPeril)),
            Tier::Emergency => self
                .check_permission(user, Permission::Emergency)
                .and(self.check_service(user, Service::AdhocEmergency)),
        }
    }

    /// Makes a group, which goes again at once unless a call or an alert is started on it.
    pub fn form_ad_hoc(
        &mut self,
        owner: ClientKey,
        mut wanted: ParticipantCriteria,
        position: Option<Position>,
        is_secured: bool,
    ) -> Result<GroupKey, Refusal> {
        self.clients.get(owner)?;
        let template = self
            .directory
            .ad_hoc_template()
            .filter(|_| is_secured)
            .map(|template| template.id.clone());
        wanted.centre = self.centre_for(&wanted, position.or(self.position_of(owner)))?;
        if is_secured && template.is_none() {
            return Err(Refusal::NoPreconfiguredGroup);
        } else if wanted.listed.len() >= self.directory.ad_hoc().max_participants {
            return Err(Refusal::TooManyParticipants);
        }
        // It tells nobody which machine made it, or when.
        let id =
            Id::try_from(format!("sip:adhoc-{}@{}", talkplane_sip::random_token(), self.domain))
                .or(Err(Refusal::NoCapacity))?;
        let key =
            self.add_ad_hoc(self.directory.ad_hoc_group(id, is_secured), owner, wanted, template)?;

        let users: BTreeSet<_> =
            self.selected_for(key).into_iter().map(|client| client.user).collect();
        let asked: BTreeSet<_> = self.partners_to_ask(key).collect();
        let is_known = |id: &Id| self.directory.is_taken(id.as_str());
        if users.len() > self.directory.ad_hoc().max_participants {
            return Err(Refusal::TooManyParticipants);
        } else if users.len() < 2
            && asked.is_empty()
            && !self.musters[&key].listed.keys().any(is_known)
        {
            return Err(Refusal::NobodyMatches);
        }
        asked.into_iter().for_each(|partner| self.expect_roster(partner, key));
        self.muster(key);
        Ok(key)
    }

    fn centre_for(
        &self,
        wanted: &ParticipantCriteria,
        caller: Option<Position>,
    ) -> Result<Option<Position>, Refusal> {
        let is_needed = wanted.criteria.as_ref().and_then(Criteria::radius_around_caller).is_some();
        if is_needed { caller.map(Some).ok_or(Refusal::CallerNotLocated) } else { Ok(None) }
    }

    fn add_ad_hoc(
        &mut self,
        group: Group,
        owner: ClientKey,
        wanted: ParticipantCriteria,
        template: Option<Id>,
    ) -> Result<GroupKey, Refusal> {
        if self.musters.len() >= MAX_GROUPS {
            return Err(Refusal::NoCapacity);
        }
        let key = self.add_group(group);
        self.musters.insert(key, Muster { owner, wanted, template, released: false });
        self.timers.set(Timer::Retire(key), self.now);
        Ok(key)
    }

    /// A call on a group that [`System::form_ad_hoc`] has just made.
    pub fn call_ad_hoc(&mut self, request: &CallRequest) -> Result<LegId, Refusal> {
        self.request(request).inspect(|_| self.ask_partners(request.group))
    }

    /// An alert on one.
    pub fn alert_ad_hoc(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        alias: Option<&Id>,
        position: Option<Position>,
    ) -> Result<(), Refusal> {
        self.signal(
            client,
            group,
            Indicators { alert: Some(true), ..Indicators::default() },
            alias,
            position,
        )
        .inspect(|()| self.ask_partners(group))
    }

    pub fn is_ad_hoc(&self, group: GroupKey) -> bool {
        self.musters.contains_key(&group)
    }

    /// Its criteria and its preconfigured group, which its participants are told.
    pub fn ad_hoc_details(&self, group: GroupKey) -> Option<(Option<&str>, Option<&Id>)> {
        self.musters.get(&group).map(|muster| {
            (muster.criteria.as_ref().map(|criteria| &*criteria.text), muster.template.as_ref())
        })
    }

    /// Whether a user may change an ad hoc call's participants, or end it for everyone.
    pub fn check_manager(&self, user: UserKey, group: GroupKey) -> Result<(), Refusal> {
        let muster =
            self.musters.get(&group).filter(|_| self.directory.group(group).home.is_none());
        match muster {
            Some(muster) if muster.owner.user == user => Ok(()),
            Some(_) => self.check_permission(user, Permission::ManageAdhoc),
            None => Err(Refusal::NotAllowed(Permission::ManageAdhoc)),
        }
    }

    /// Adds, removes and changes the criteria. Returns those who could not be added (10.19.2.12).
    pub fn modify_ad_hoc(
        &mut self,
        user: UserKey,
        group: GroupKey,
        change: ParticipantCriteria,
    ) -> Result<Vec<Id>, Refusal> {
        self.check_manager(user, group)?;
        let muster = &self.musters[&group];
        let (mut wanted, mut refused) = (muster.wanted.clone(), Vec::new());
        if change.criteria.is_some() {
            wanted.criteria = change.criteria;
            wanted.centre = self.centre_for(&wanted, self.position_of(muster.owner))?;
        }
        let most = self.directory.ad_hoc().max_participants;
        if wanted.removed.len() + change.removed.len() > 10 * most {
            return Err(Refusal::TooManyParticipants);
        }
        let mut room = (most + change.removed.len())
            .saturating_sub(self.user_count(group).max(wanted.listed.len()));
        wanted.listed.retain(|id, _| !change.removed.contains(id));
        wanted.removed.extend(change.removed);
        let named: Vec<_> = change.listed.keys().flat_map(|id| self.clients_called(id)).collect();
        for id in change.listed.into_keys() {
            if room == 0 || !self.can_take_part(&id) {
                refused.push(id);
                continue;
            }
            room -= 1;
            wanted.removed.remove(&id);
            wanted.listed.insert(id, false);
        }

        let before = std::mem::replace(
            &mut self.musters.get_mut(&group).ok_or(Refusal::NoSuchCall)?.wanted,
            wanted,
        );
        if self
            .selected_for(group)
            .into_iter()
            .map(|client| client.user)
            .collect::<BTreeSet<_>>()
            .len()
            > most
        {
            self.musters.entry(group).and_modify(|muster| muster.wanted = before);
            return Err(Refusal::TooManyParticipants);
        }
        self.revise(group);
        // Whoever is named is invited again, even after leaving.
        for client in named {
            self.by_group
                .get(&group)
                .copied()
                .into_iter()
                .for_each(|call| _ = self.call_mut(call).left.remove(&client.user));
            self.offer_running_calls(client);
        }
        Ok(refused)
    }

    fn user_count(&self, group: GroupKey) -> usize {
        self.clients.affiliated_to(group).map(|client| client.user).collect::<BTreeSet<_>>().len()
    }

    /// Of a partner's user or alias, only that partner can tell.
    fn can_take_part(&self, id: &Id) -> bool {
        match self.directory.find_user(id.as_str()) {
            _ if self.directory.partner_of(id).is_some() => true,
            Some(user) => !self.directory.user(user).is_denied(Service::Adhoc),
            None => self.holders_of(id).next().is_some(),
        }
    }

    fn revise(&mut self, group: GroupKey) {
        self.muster(group);
        self.ask_partners(group);
    }

    /// Those that criteria or a list could find someone in, and those that have been asked before.
    fn partners_to_ask(&self, group: GroupKey) -> impl Iterator<Item = PartnerKey> {
        let muster = &self.musters[&group];
        let is_named =
            |partner| muster.listed.keys().any(|id| self.directory.partner_of(id) == Some(partner));
        let is_concerned = move |&partner: &PartnerKey| {
            self.shared_criteria(muster).is_some()
                || is_named(partner)
                || self.shares(partner, group)
        };
        self.directory
            .partners()
            .map(|(partner, _)| partner)
            .filter(|&partner| self.is_up(partner))
            .filter(is_concerned)
    }

    /// A circle around the caller would give its location away.
    fn shared_criteria<'a>(&self, muster: &'a Muster) -> Option<&'a Criteria> {
        muster.criteria.as_ref().filter(|_| {
            muster.centre.is_none() || self.directory.user(muster.owner.user).shares_location()
        })
    }

    pub(super) fn ask_partners(&mut self, group: GroupKey) {
        self.partners_to_ask(group)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|partner| self.ask_partner(partner, group));
    }

    /// 10.19.2.18 and 10.19.2.20a. Each request replaces the one before.
    pub(super) fn ask_partner(&mut self, partner: PartnerKey, group: GroupKey) {
        let muster = &self.musters[&group];
        let (criteria, is_theirs) = (self.shared_criteria(muster).cloned(), |id: &Id| {
            self.directory.partner_of(id) == Some(partner)
        });
        let wanted = ParticipantCriteria {
            centre: muster.centre.filter(|_| criteria.is_some()),
            criteria,
            listed: muster
                .listed
                .iter()
                .filter(|(id, _)| is_theirs(id))
                .map(|(id, required)| (id.clone(), *required))
                .collect(),
            removed: muster.removed.iter().filter(|id| is_theirs(id)).cloned().collect(),
        };
        let errand = PartnerRequest::AdHocParticipants {
            group: self.directory.group(group).id.clone(),
            wanted,
            template: muster.template.clone(),
        };
        self.share(partner, group);
        self.effect(Effect::Ask(partner, errand));
    }

    /// A partner asks whom we have for its ad hoc group, and we keep it told from now on.
    pub fn host_ad_hoc(
        &mut self,
        partner: PartnerKey,
        id: &Id,
        wanted: ParticipantCriteria,
        template: Option<Id>,
    ) -> Result<(), Refusal> {
        let owner = self.directory.trunk_client(partner);
        self.check_ad_hoc(owner.user, Tier::Normal)?;
        if self.directory.partner_of(id) != Some(partner) {
            return Err(Refusal::OutsideDomain);
        }
        let key = match self.directory.find_group(id.as_str()).filter(|&key| self.is_ad_hoc(key)) {
            Some(key) => key,
            None if self.directory.is_taken(id.as_str()) => return Err(Refusal::RegroupIdTaken),
            None => {
                let mut group = self.directory.ad_hoc_group(id.clone(), false);
                group.home = Some(partner);
                self.add_ad_hoc(group, owner, ParticipantCriteria::default(), template)?
            }
        };
        self.musters
            .entry(key)
            .and_modify(|muster| (muster.wanted, muster.released) = (wanted, false));
        self.muster(key);
        self.report_anew(partner, key);
        Ok(())
    }

    /// Whether a partner's user was named as required, or was taken out by name.
    pub(super) fn standing_of(&self, group: GroupKey, id: &Id) -> Option<bool> {
        let Some(muster) = self.musters.get(&group) else { return Some(false) };
        (!muster.removed.contains(id)).then(|| muster.listed.get(id) == Some(&true))
    }

    /// Removes an ad hoc group once it has no call, and no alert or partner needs it.
    pub(super) fn retire(&mut self, key: GroupKey) {
        let Some(muster) = self.musters.get(&key).filter(|_| !self.by_group.contains_key(&key))
        else {
            return;
        };
        let is_needed = match self.directory.group(key).home {
            Some(home) => !muster.released && self.is_up(home),
            None => self.has_alerts(key) && !self.closing,
        };
        if !is_needed {
            self.disband(key);
        }
    }

    pub(super) fn disband(&mut self, key: GroupKey) {
        let id = self.directory.group(key).id.clone();
        self.unshare(key).into_iter().for_each(|partner| {
            self.effect(Effect::Ask(partner, PartnerRequest::Release(id.clone())))
        });
        self.musters.remove(&key);
        self.indexes.forget(key);
        self.remove_group(key);
    }
}
