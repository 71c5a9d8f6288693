//! Partner systems (TS 23.379 10.6.2.4). A partner is one more client, called its carrier.
//!
//! Its users are guests here: clients that affiliate and call like ours, but share the carrier's leg,
//! the trunk. Its groups are mirrors here: a call on one has an uplink to the group's home, which
//! controls the floor. Only a group's home passes a call on, so calls cannot loop between systems.

mod rosters;
mod visits;

use super::{
    Call, ClientKey, Effect, Indicators, LeaveReason, ParticipantCriteria, Refusal, System, Timer,
};
use crate::directory::{GroupKey, Id, PartnerKey, UserKey};
use crate::journal::EventKind;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_sip::mcptt::Regroup;

/// How long a request of a client's may wait for partners.
pub(super) const PATIENCE: Duration = Duration::from_secs(4);

/// Names a request that is answered later, by [`Effect::Concluded`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u64);

/// What a partner is asked outside any call.
#[derive(Clone, Debug)]
pub enum PartnerRequest {
    /// These are all of its groups that a user of ours wants.
    Affiliate { user: UserKey, groups: BTreeSet<Id> },
    /// Whom does it have for our ad hoc group?
    AdHocParticipants { group: Id, wanted: ParticipantCriteria, template: Option<Id> },
    /// It can stop looking.
    Release(Id),
    /// News of whom we have for its ad hoc group or regroup.
    Roster { group: Id, change: Roster, users: Vec<Id> },
    /// With a ticket and `only_check`, it is asked whether it would accept, and does nothing yet.
    Regroup {
        body: Arc<Regroup>,
        by: UserKey,
        broadcast: bool,
        merge: bool,
        only_check: bool,
        ticket: Option<RequestId>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Roster {
    /// It replaces whatever was reported before.
    Whole,
    Added,
    Removed,
}

#[derive(Default)]
pub(super) struct Partner {
    /// Its users that are signed in here.
    guests: BTreeSet<ClientKey>,
    /// Its groups that we know of.
    pub(super) mirrors: BTreeSet<GroupKey>,
    /// Our regroups and ad hoc groups that it has been told of.
    shared: BTreeSet<GroupKey>,
    /// Those for which it has yet to say whom it has.
    unreported: BTreeSet<GroupKey>,
    /// Whom it last heard that we have, for each of its own.
    reported: HashMap<GroupKey, BTreeSet<Id>>,
    visits: visits::Visits,
}

impl Partner {
    pub(super) fn forget(&mut self, mirror: GroupKey) {
        self.mirrors.remove(&mirror);
        self.reported.remove(&mirror);
    }
}

impl System {
    pub fn is_foreign(&self, client: ClientKey) -> bool {
        self.directory.user(client.user).is_partner
    }

    /// The partner through which a client reaches us.
    pub fn partner_of(&self, client: ClientKey) -> Option<PartnerKey> {
        self.is_foreign(client).then_some(PartnerKey(client.number as usize))
    }

    /// The client whose leg and messages serve this one.
    pub fn carrier_of(&self, client: ClientKey) -> ClientKey {
        self.partner_of(client).map_or(client, |partner| self.directory.trunk_client(partner))
    }

    /// Whether a client speaks for the system that a group belongs to, which has judged it already.
    pub fn is_from_home(&self, client: ClientKey, group: GroupKey) -> bool {
        self.partner_of(client)
            .is_some_and(|partner| self.directory.group(group).home == Some(partner))
    }

    /// Guests and their carriers.
    pub(super) fn foreign_clients(&self) -> usize {
        let count = |(index, partner): (usize, &Partner)| {
            partner.guests.len() + usize::from(self.is_up(PartnerKey(index)))
        };
        self.partners.iter().enumerate().map(count).sum()
    }

    pub fn is_up(&self, partner: PartnerKey) -> bool {
        self.is_signed_in(self.directory.trunk_client(partner))
    }

    /// The user that a partner speaks for. On its own groups that may be anyone.
    pub fn guest(
        &mut self,
        partner: PartnerKey,
        id: Option<&Id>,
        group: Option<GroupKey>,
    ) -> Result<ClientKey, Refusal> {
        let carrier = self.directory.trunk_client(partner);
        let is_home = group.is_some_and(|group| self.is_from_home(carrier, group));
        if group.is_some_and(|group| self.directory.group(group).home.is_some()) && !is_home {
            return Err(Refusal::NotItsGroup);
        } else if !is_home && id.is_some_and(|id| self.directory.partner_of(id) != Some(partner)) {
            return Err(Refusal::OutsideDomain);
        }
        let Some(user) = id.and_then(|id| self.directory.partner_user(id, partner)) else {
            return Ok(carrier);
        };
        let guest = ClientKey { user, ..carrier };
        if guest != carrier && self.partners[partner.0].guests.insert(guest) {
            self.sign_in(guest, Vec::new(), None);
        }
        Ok(guest)
    }

    /// Everyone who is told what happens on a group. A partner is told once, and tells its own.
    pub(super) fn recipients(&self, group: GroupKey) -> BTreeSet<ClientKey> {
        let home = self.directory.group(group).home;
        let members = self
            .audience(group)
            .into_iter()
            .filter(|&client| home.is_none() || !self.is_foreign(client));
        members
            .map(|client| self.carrier_of(client))
            .chain(home.map(|home| self.directory.trunk_client(home)))
            .collect()
    }

    /// A call's leg to its group's home, answered or not.
    pub(super) fn uplink_of(&self, call: &Call) -> Option<LegId> {
        call.legs.get(&self.directory.trunk_client(self.directory.group(call.group).home?)).copied()
    }

    /// Whether another system runs this call's floor and timers.
    pub(super) fn is_led(&self, call: &Call) -> bool {
        self.uplink_of(call).is_some_and(|leg| self.legs[&leg].terms.is_some())
    }

    /// How many of a call's trunks may have more than one user behind them, and so count double.
    pub(super) fn crowds_in(&self, call: &Call) -> usize {
        let trunks = call
            .legs
            .iter()
            .filter(|(client, leg)| self.is_foreign(**client) && self.legs[leg].terms.is_some());
        let is_crowd = |carrier: ClientKey| {
            self.is_managed(call.group) || self.guests_behind(carrier, call.group).nth(1).is_some()
        };
        trunks
            .filter(|(carrier, _)| !self.is_from_home(**carrier, call.group) && is_crowd(**carrier))
            .count()
    }

    /// The members that a partner has told us of.
    pub(super) fn guests_behind(
        &self,
        carrier: ClientKey,
        group: GroupKey,
    ) -> impl Iterator<Item = ClientKey> {
        self.audience(group)
            .into_iter()
            .filter(move |&client| client != carrier && self.carrier_of(client) == carrier)
    }

    /// The user of ours in whose name a call's uplink is asked for, and whether it is the one in trouble.
    pub fn spokesman(&self, call: &Call) -> Option<(UserKey, Indicators)> {
        let users = call
            .legs
            .iter()
            .filter(|(client, leg)| !self.is_foreign(**client) && self.legs[leg].terms.is_some())
            .map(|(client, _)| client.user);
        let user = users
            .max_by_key(|&user| (self.tier_of_user(user, call.group), user == call.originator))?;
        Some((user, self.declaration_of(user, call.group)))
    }

    pub(super) fn share(&mut self, partner: PartnerKey, group: GroupKey) {
        self.partners[partner.0].shared.insert(group);
        self.directory.add_member(group, self.directory.trunk_client(partner).user, false);
    }

    pub(super) fn shares(&self, partner: PartnerKey, group: GroupKey) -> bool {
        self.partners[partner.0].shared.contains(&group)
    }

    /// Returns the partners that have to be told.
    pub(super) fn unshare(&mut self, group: GroupKey) -> Vec<PartnerKey> {
        self.partners.iter_mut().for_each(|partner| _ = partner.unreported.remove(&group));
        let partners = self.partners.iter_mut().enumerate().filter_map(|(index, partner)| {
            partner.shared.remove(&group).then_some(PartnerKey(index))
        });
        partners.collect::<Vec<_>>().into_iter().filter(|&partner| self.is_up(partner)).collect()
    }

    /// A partner has been heard from after a time without. Each side tells the other all that it should know.
    pub fn partner_up(&mut self, partner: PartnerKey) {
        let details = self.directory.partner(partner);
        tracing::info!(partner = %details.domain, "a partner is reachable");
        self.sign_in(self.directory.trunk_client(partner), vec![details.address.1.ip()], None);
        self.note(self.event(
            EventKind::PartnerUp,
            None,
            self.directory.trunk_client(partner).user,
        ));
        self.republish_visits(partner);
        for group in self.partners[partner.0].shared.clone() {
            if self.is_ad_hoc(group) {
                self.ask_partner(partner, group)
            } else {
                self.resend_regroup(partner, group)
            }
        }
        for mirror in self.partners[partner.0].mirrors.clone() {
            if self.is_managed(mirror) {
                self.report_anew(partner, mirror);
            }
            self.by_group.get(&mirror).copied().into_iter().for_each(|call| self.invite_home(call));
        }
    }

    /// Its trunks and guests go, and calls carry on without them. After a restart, its own groups are gone too.
    pub fn partner_down(&mut self, partner: PartnerKey, has_restarted: bool) {
        let carrier = self.directory.trunk_client(partner);
        if self.is_up(partner) {
            tracing::warn!(partner = %self.directory.partner(partner).domain, has_restarted, "contact with a partner was lost");
            self.note(self.event(EventKind::PartnerDown, None, carrier.user));
        }
        self.clients.legs(carrier).into_iter().for_each(|leg| self.leave(leg, LeaveReason::Lost));
        std::mem::take(&mut self.partners[partner.0].guests)
            .into_iter()
            .chain([carrier])
            .for_each(|client| self.sign_out(client));
        self.abandon_visits(partner);
        self.partners[partner.0]
            .shared
            .clone()
            .into_iter()
            .for_each(|group| self.note_roster(partner, group));
        for mirror in self.partners[partner.0].mirrors.clone() {
            match self.musters.get_mut(&mirror) {
                Some(muster) => {
                    muster.released |= has_restarted;
                    self.timers.set(Timer::Retire(mirror), self.now);
                }
                None if has_restarted && self.regroups.contains(mirror) => self.dissolve(mirror),
                None => {}
            }
        }
    }

    /// Asks a mirror's home for the call's uplink.
    pub(super) fn invite_home(&mut self, id: CallId) {
        if let Some(home) =
            self.calls.get(&id).and_then(|call| self.directory.group(call.group).home)
        {
            self.invite(id, self.directory.trunk_client(home));
        }
    }

    /// A partner has answered an errand, or has not: `outcome` then has its warning number, if any.
    pub fn errand_done(
        &mut self,
        partner: PartnerKey,
        errand: &PartnerRequest,
        outcome: Result<GrantedGroups, Refusal>,
    ) {
        match errand {
            PartnerRequest::Affiliate { user, groups } => {
                self.visits_answered(partner, *user, groups, outcome)
            }
            PartnerRequest::AdHocParticipants { group, .. } if outcome.is_err() => {
                self.directory
                    .find_group(group.as_str())
                    .into_iter()
                    .for_each(|group| self.note_roster(partner, group));
            }
            PartnerRequest::Regroup { ticket: Some(ticket), .. } => {
                self.regroup_answered(*ticket, partner, outcome.map(drop))
            }
            // The partner has no such group any more, and its notice was lost.
            PartnerRequest::Roster { group, .. }
                if outcome.is_err_and(|refusal| refusal == Refusal::ByPartner(195)) =>
            {
                self.partner_released(partner, group)
            }
            _ => {}
        }
    }

    /// A partner's ad hoc group or regroup is over.
    pub fn partner_released(&mut self, partner: PartnerKey, id: &Id) {
        let Some(key) = self
            .directory
            .find_group(id.as_str())
            .filter(|key| self.partners[partner.0].mirrors.contains(key))
        else {
            return;
        };
        if let Some(muster) = self.musters.get_mut(&key) {
            muster.released = true;
            self.timers.set(Timer::Retire(key), self.now);
        } else if self.regroups.contains(key) {
            self.dissolve(key);
        }
    }

    pub(super) fn new_ticket(&mut self) -> RequestId {
        let ticket = RequestId(self.next_id());
        self.timers.set(Timer::Ticket(ticket), self.now + PATIENCE);
        ticket
    }

    /// Does nothing if it is concluded already.
    pub(super) fn conclude(&mut self, ticket: RequestId, outcome: Result<(), Refusal>) {
        self.timers.set(Timer::Ticket(ticket), None);
        self.effect(Effect::Concluded(ticket, outcome));
    }
}

/// The groups that a partner lets a user of ours into, each with whether it is a chat.
pub type GrantedGroups = HashMap<Id, bool>;
