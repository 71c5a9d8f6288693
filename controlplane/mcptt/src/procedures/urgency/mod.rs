//! Emergency, imminent peril and alerts (10.6.2.6). They are states of a group, which outlive its calls.

mod saving;
mod telling;

use super::{Call, ClientKey, Effect, EmergencyEvent, Notification, Refusal, System, Timer};
use crate::directory::{GroupKey, GroupService, Id, Permission, Service, UserKey};
use crate::journal::EventKind;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_sip::mcptt::Position;

/// What a request or notice says of each state: that it begins, that it ends, or nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicators {
    pub emergency: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub alert: Option<bool>,
    /// Whose alert ends, if not the sender's.
    pub originated_by: Option<UserKey>,
}

impl Indicators {
    /// The state that it declares.
    pub fn tier(self) -> Tier {
        match (self.emergency, self.imminent_peril) {
            (Some(true), _) => Tier::Emergency,
            (_, Some(true)) => Tier::ImminentPeril,
            _ => Tier::Normal,
        }
    }

    /// Says that a state begins or ends.
    pub fn of(tier: Tier, begins: bool) -> Self {
        let about = |which| (tier == which).then_some(begins);
        Self {
            emergency: about(Tier::Emergency),
            imminent_peril: about(Tier::ImminentPeril),
            ..Self::default()
        }
    }
}

#[derive(Default)]
pub(super) struct Urgency {
    tier: Tier,
    /// The users who declared it, and whose own floor requests have its priority.
    declared: BTreeSet<UserKey>,
    /// The first declaration.
    signal: Option<Arc<EmergencyEvent>>,
    alerts: BTreeMap<UserKey, Arc<EmergencyEvent>>,
    since: Option<Instant>,
}

impl System {
    pub fn tier_of(&self, group: GroupKey) -> Tier {
        self.urgencies.get(&group).map_or(Tier::Normal, |urgency| urgency.tier)
    }

    pub(super) fn emergencies(&self) -> usize {
        self.urgencies.values().filter(|urgency| urgency.tier == Tier::Emergency).count()
    }

    pub(super) fn tier_of_user(&self, user: UserKey, group: GroupKey) -> Tier {
        self.urgencies
            .get(&group)
            .filter(|urgency| urgency.declared.contains(&user))
            .map_or(Tier::Normal, |urgency| urgency.tier)
    }

    /// Whether the alert that came with a call's emergency has not been cancelled.
    pub fn alert_stands(&self, call: &Call) -> bool {
        call.signal
            .as_ref()
            .and_then(|signal| signal.by)
            .is_some_and(|user| self.has_alert(user, call.group))
    }

    fn has_alert(&self, user: UserKey, group: GroupKey) -> bool {
        self.urgencies.get(&group).is_some_and(|urgency| urgency.alerts.contains_key(&user))
    }

    pub(super) fn has_alerts(&self, group: GroupKey) -> bool {
        self.urgencies.get(&group).is_some_and(|urgency| !urgency.alerts.is_empty())
    }

    /// What a user has itself declared on a group.
    pub(super) fn declaration_of(&self, user: UserKey, group: GroupKey) -> Indicators {
        let tier = self.tier_of_user(user, group);
        Indicators {
            alert: (tier == Tier::Emergency).then(|| self.has_alert(user, group)),
            ..Indicators::of(tier, true)
        }
    }

    /// What made a call urgent, which may be older than the call.
    pub fn cause_of<'a>(&'a self, call: &'a Call) -> Option<&'a Arc<EmergencyEvent>> {
        call.signal
            .as_ref()
            .or(self.urgencies.get(&call.group).and_then(|urgency| urgency.signal.as_ref()))
    }

    /// An ad hoc group's state ends with its call. Its alerts stay.
    pub(super) fn forget_state(&mut self, group: GroupKey) {
        self.urgencies.entry(group).and_modify(|urgency| {
            *urgency = Urgency { alerts: std::mem::take(&mut urgency.alerts), ..Urgency::default() }
        });
        self.timers.set(Timer::Emergency(group), None);
    }

    /// A group's home has answered our uplink, and says how things stand there.
    pub fn adopt_state(&mut self, id: LegId, stated: Indicators) {
        let Some((home, group)) = self
            .leg(id)
            .map(|(leg, call)| (leg.client, call.group))
            .filter(|&(client, group)| self.is_from_home(client, group))
        else {
            return;
        };
        let is_ours = self
            .urgencies
            .get(&group)
            .into_iter()
            .flat_map(|urgency| &urgency.declared)
            .any(|&user| !self.directory.user(user).is_partner);
        if stated.tier() > self.tier_of(group) {
            self.declare(home, group, stated, Some(id));
        } else if stated.tier() < self.tier_of(group) && !is_ours {
            self.cancel(home, group, Indicators::of(self.tier_of(group), false), Some(id));
        }
    }

    /// A client that no longer meets an ad hoc group's criteria need not heed its alerts.
    pub(super) fn withdraw_alerts_from(&mut self, client: ClientKey, group: GroupKey) {
        for (user, alert) in
            self.urgencies.get(&group).into_iter().flat_map(|urgency| &urgency.alerts)
        {
            let indicators = Indicators {
                alert: Some(false),
                originated_by: Some(*user),
                ..Indicators::default()
            };
            let signal = EmergencyEvent {
                group: alert.group.clone(),
                by: None,
                alias: None,
                indicators,
                position: None,
            };
            self.effects
                .push_back(Effect::Notify(client, Notification::Emergency(Arc::new(signal))));
        }
    }

    /// The true state, if a request with these indicators was granted only in part.
    pub fn correction(
        &self,
        user: UserKey,
        group: GroupKey,
        asked: Indicators,
    ) -> Option<Indicators> {
        let has_alert = self.has_alert(asked.originated_by.unwrap_or(user), group);
        match (asked.tier(), self.tier_of(group)) {
            (Tier::ImminentPeril, Tier::Emergency) => Some(Indicators {
                imminent_peril: Some(false),
                ..Indicators::of(Tier::Emergency, true)
            }),
            (Tier::Emergency, _) if asked.alert == Some(true) && !has_alert => {
                Some(Indicators { alert: Some(false), ..asked })
            }
            _ if asked.emergency == Some(false) && asked.originated_by.is_some() && has_alert => {
                Some(Indicators { alert: Some(true), ..asked })
            }
            _ => None,
        }
    }

    /// Returns the state that a call or upgrade declares, if it may.
    pub(super) fn check_declaration(
        &self,
        user: UserKey,
        group: GroupKey,
        asked: Indicators,
    ) -> Result<Tier, Refusal> {
        let (permission, service) = match (asked.tier(), asked.imminent_peril, asked.alert) {
            (Tier::Emergency, Some(true), _)
            | (Tier::ImminentPeril | Tier::Normal, _, Some(true)) => {
                return Err(Refusal::BadIndicators);
            }
            (Tier::Normal, ..) => return Ok(Tier::Normal),
            (Tier::ImminentPeril, ..) => (Permission::ImminentPeril, GroupService::ImminentPeril),
            (Tier::Emergency, ..) => (Permission::Emergency, GroupService::Emergency),
        };
        self.check_permission(user, permission)?;
        if self.is_ad_hoc(group) {
            self.check_service(
                user,
                if permission == Permission::Emergency {
                    Service::AdhocEmergency
                } else {
                    Service::AdhocImminentPeril
                },
            )?;
        }
        if self.directory.group(group).denies(service) {
            Err(Refusal::NotAllowed(permission))
        } else {
            Ok(asked.tier())
        }
    }

    /// Whether these indicators end the group's present state.
    fn cancels(&self, group: GroupKey, asked: Indicators) -> bool {
        match self.tier_of(group) {
            _ if asked.tier() > Tier::Normal => false,
            Tier::Emergency => asked.emergency == Some(false),
            Tier::ImminentPeril => asked.imminent_peril == Some(false),
            Tier::Normal => false,
        }
    }

    /// A partner has acted on its user's cancellation already, so if it is refused it is told the state again.
    pub(super) fn check_cancellation(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        asked: Indicators,
    ) -> Result<(), Refusal> {
        self.may_cancel(client.user, group, asked).inspect_err(|_| {
            let signal = self
                .urgencies
                .get(&group)
                .and_then(|urgency| urgency.signal.clone())
                .filter(|_| self.is_foreign(client));
            self.effects.extend(
                signal.map(|signal| Effect::Notify(client, Notification::Emergency(signal))),
            );
        })
    }

    fn may_cancel(&self, user: UserKey, group: GroupKey, asked: Indicators) -> Result<(), Refusal> {
        if !self.cancels(group, asked) || self.tier_of_user(user, group) == Tier::ImminentPeril {
            return Ok(());
        }
        self.check_permission(user, Permission::CancelEmergency)?;
        // 10.6.2.6.1.3, NOTE 6.
        let talkers = self.call_of(group).into_iter().flat_map(|(_, call)| &call.talkers);
        let mut tiers = talkers.map(|leg| self.tier_of_user(self.legs[leg].client.user, group));
        if tiers.any(|tier| tier == Tier::Emergency) {
            Err(Refusal::EmergencyTalks)
        } else {
            Ok(())
        }
    }

    /// An alert or a cancellation outside a call's own signalling (10.6.2.6.1.3, 10.6.2.6.3).
    pub fn signal(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        asked: Indicators,
        alias: Option<&Id>,
        position: Option<Position>,
    ) -> Result<(), Refusal> {
        self.check_access(client, group)?;
        let (raises, is_home) = (asked.alert == Some(true), self.is_from_home(client, group));
        if asked.tier() > Tier::Normal && self.is_foreign(client) {
            if !is_home {
                self.check_declaration(client.user, group, asked)?;
            }
            self.locate(client, position);
            self.declare(client, group, asked, None);
            return Ok(());
        } else if is_home {
            if raises && self.has_alert(client.user, group) {
                return Ok(());
            }
        } else if asked.tier() > Tier::Normal && !raises {
            return Err(Refusal::BadIndicators);
        } else if raises && !self.may_alert(client, group) {
            return Err(Refusal::NotAllowed(Permission::Emergency));
        } else if !raises {
            self.check_cancellation(client, group, asked)?;
            if asked.originated_by.is_some_and(|other| other != client.user) {
                self.check_permission(client.user, Permission::CancelEmergency)?;
            }
        }

        self.locate(client, position);
        let id = self.directory.group(group).id.clone();
        if raises {
            let alert = Indicators { alert: Some(true), ..Indicators::default() };
            if !(self.is_affiliated(client, group)
                || self.is_foreign(client) && self.is_chosen_for_it(group))
            {
                self.affiliate(client, group);
            }
            let signal =
                self.new_signal(client, group, alert, self.alias_for(client.user, group, alias));
            self.raise_alert(group, client.user, &signal);
            self.tell_members(group, &signal, client);
            self.effect(Effect::Notify(client, Notification::Receipt(id, alert)));
            self.offer_running_calls(client);
        } else {
            self.cancel(client, group, asked, None);
            self.effect(Effect::Notify(client, Notification::Receipt(id, asked)));
        }
        Ok(())
    }

    fn may_alert(&self, client: ClientKey, group: GroupKey) -> bool {
        self.is_from_home(client, group)
            || self.directory.user(client.user).may(Permission::Emergency)
                && !self.directory.group(group).denies(GroupService::Alert)
    }

    /// An alert says where its sender is whatever its privacy, since that is what it is for.
    fn new_signal(
        &self,
        client: ClientKey,
        group: GroupKey,
        indicators: Indicators,
        alias: Option<Id>,
    ) -> Arc<EmergencyEvent> {
        let shares = indicators.alert == Some(true)
            || indicators.tier() > Tier::Normal
                && self.directory.user(client.user).shares_location();
        let (group, position) =
            (self.directory.group(group).id.clone(), self.position_of(client).filter(|_| shares));
        Arc::new(EmergencyEvent { group, by: Some(client.user), alias, indicators, position })
    }

    fn raise_alert(&mut self, group: GroupKey, user: UserKey, signal: &EmergencyEvent) {
        tracing::warn!(group = %signal.group, by = %self.directory.user(user).id, "an emergency alert was raised");
        let indicators = Indicators { alert: Some(true), ..Indicators::default() };
        let alert = EmergencyEvent {
            group: signal.group.clone(),
            alias: signal.alias.clone(),
            indicators,
            ..*signal
        };
        let urgency = self.urgencies.entry(group).or_default();
        if !urgency.stands() {
            urgency.since = Some(self.now);
        }
        urgency.alerts.insert(user, Arc::new(alert));
        self.note_urgency(EventKind::Alert, group, Some(user));
    }

    fn note_urgency(&mut self, kind: EventKind, group: GroupKey, user: Option<UserKey>) {
        let event = self.event(kind, group, user);
        self.note(
            self.by_group.get(&group).into_iter().fold(event, |event, &call| event.in_call(call)),
        );
        self.note_state(group);
    }

    /// Acts on the indicators of a call or upgrade, which have been checked.
    pub(super) fn declare(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        asked: Indicators,
        leg: Option<LegId>,
    ) {
        let (user, tier, before) = (client.user, asked.tier(), self.tier_of(group));
        let has_alert = self.has_alert(user, group);
        let alerts = asked.alert == Some(true) && self.may_alert(client, group);
        if tier < before || tier == self.tier_of_user(user, group) && (has_alert || !alerts) {
            return;
        }
        let indicators = Indicators {
            alert: (tier == Tier::Emergency).then_some(alerts),
            ..Indicators::of(tier, true)
        };
        let signal = self.new_signal(
            client,
            group,
            indicators,
            leg.and_then(|leg| self.legs[&leg].alias.clone()),
        );
        if alerts {
            self.raise_alert(group, user, &signal);
        }
        tracing::warn!(group = %signal.group, by = %self.directory.user(user).id, ?tier, "a call for help was made");
        let urgency = self.urgencies.entry(group).or_default();
        let mut changed =
            if tier > before { std::mem::take(&mut urgency.declared) } else { BTreeSet::new() };
        changed.insert(user);
        urgency.declared.insert(user);
        if tier > before {
            (urgency.tier, urgency.signal, urgency.since) =
                (tier, Some(signal.clone()), Some(self.now));
            let longest = self
                .directory
                .group(group)
                .max_emergency_duration()
                .filter(|_| tier == Tier::Emergency);
            self.timers.set(Timer::Emergency(group), longest.map(|longest| self.now + longest));
        }
        self.note_urgency(
            if tier == Tier::Emergency { EventKind::Emergency } else { EventKind::ImminentPeril },
            group,
            Some(user),
        );
        self.spread(group, &signal, &changed, Some(client), leg, tier > before);
    }

    /// Ends the state, the alert or both, as far as the indicators ask and the user may.
    pub(super) fn cancel(
        &mut self,
        client: ClientKey,
        group: GroupKey,
        asked: Indicators,
        leg: Option<LegId>,
    ) {
        let (cancels, whose) =
            (self.cancels(group, asked), asked.originated_by.unwrap_or(client.user));
        // Some clients say that there is no alert in every ordinary INVITE.
        let means_it = asked.alert == Some(false) && (leg.is_none() || cancels);
        let may = whose == client.user
            || self.is_from_home(client, group)
            || self.directory.user(client.user).may(Permission::CancelEmergency);
        let Some(urgency) = self.urgencies.get_mut(&group) else { return };
        let ends_alert = means_it && may && urgency.alerts.remove(&whose).is_some();
        let indicators = Indicators {
            alert: ends_alert.then_some(false),
            originated_by: asked.originated_by.filter(|_| ends_alert),
            ..Indicators::of(if cancels { urgency.tier } else { Tier::Normal }, false)
        };
        let signal = self.new_signal(client, group, indicators, None);
        if ends_alert {
            self.note_urgency(EventKind::AlertCancelled, group, Some(client.user));
        }
        if cancels {
            self.calm(group, &signal, Some(client), leg);
        } else if ends_alert {
            self.tell_members(group, &signal, client);
        }
        if self.is_ad_hoc(group) {
            self.timers.set(Timer::Retire(group), self.now);
        }
    }

    /// TNG2.
    pub(super) fn time_out_emergency(&mut self, group: GroupKey) {
        let (id, indicators) =
            (self.directory.group(group).id.clone(), Indicators::of(Tier::Emergency, false));
        self.calm(
            group,
            &Arc::new(EmergencyEvent {
                group: id,
                by: None,
                alias: None,
                indicators,
                position: None,
            }),
            None,
            None,
        );
    }

    fn calm(
        &mut self,
        group: GroupKey,
        signal: &Arc<EmergencyEvent>,
        sender: Option<ClientKey>,
        leg: Option<LegId>,
    ) {
        let by = signal.by.map_or("its time limit", |user| self.directory.user(user).id.as_str());
        tracing::warn!(group = %signal.group, by, "a call for help was cancelled");
        let urgency = self.urgencies.entry(group).or_default();
        let changed = std::mem::take(&mut urgency.declared);
        (urgency.tier, urgency.signal) = (Tier::Normal, None);
        self.timers.set(Timer::Emergency(group), None);
        self.note_urgency(EventKind::Cancelled, group, signal.by);
        self.spread(group, signal, &changed, sender, leg, true);
    }
}
