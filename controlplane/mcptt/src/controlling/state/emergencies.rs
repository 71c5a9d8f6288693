//! Each group's emergency, imminent peril and alerts. They outlive its calls (TS 23.379 10.6.2.6).

use super::declarations::{Declaration, Declarations};
use crate::indicators::{EmergencyEvent, Indicators};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::Tier;
use talkplane_directory::{GroupKey, UserKey};

/// One group's emergency state.
#[derive(Default)]
pub(crate) struct GroupEmergency {
    pub(crate) priority: Tier,
    /// The users who declared it, and whose own floor requests have its priority.
    pub(crate) declared: BTreeSet<UserKey>,
    /// The first declaration.
    pub(crate) cause: Option<Arc<EmergencyEvent>>,
    pub(crate) alerts: BTreeMap<UserKey, Arc<EmergencyEvent>>,
    /// When the group took that priority, or had its first alert.
    pub(crate) since: Option<Instant>,
    /// An entry for each user who has declared it or has an alert.
    pub(crate) declarations: Declarations,
}

impl GroupEmergency {
    fn is_active(&self) -> bool {
        self.priority > Tier::Normal || !self.alerts.is_empty()
    }

    /// Takes away everyone's declaration of the group's priority, and returns who had made one.
    fn take_declared(&mut self) -> BTreeSet<UserKey> {
        self.declarations.retain(|user| self.alerts.contains_key(user));
        std::mem::take(&mut self.declared)
    }
}

/// The emergency state of every group.
#[derive(Default)]
pub(crate) struct Emergencies(HashMap<GroupKey, GroupEmergency>);

impl Emergencies {
    /// A group's state, if it has a raised priority or an alert.
    pub(crate) fn get(&self, group: GroupKey) -> Option<&GroupEmergency> {
        self.0.get(&group).filter(|state| state.is_active())
    }

    /// The groups that have such a state.
    pub(crate) fn groups(&self) -> impl Iterator<Item = GroupKey> {
        self.0.iter().filter(|(_, state)| state.is_active()).map(|(group, _)| *group)
    }

    pub(crate) fn priority(&self, group: GroupKey) -> Tier {
        self.get(group).map_or(Tier::Normal, |state| state.priority)
    }

    /// The priority that a user has itself declared on a group.
    pub(crate) fn declared_by(&self, user: UserKey, group: GroupKey) -> Tier {
        let state = self.get(group).filter(|state| state.declared.contains(&user));
        state.map_or(Tier::Normal, |state| state.priority)
    }

    /// What gave a group its priority.
    pub(crate) fn cause(&self, group: GroupKey) -> Option<&Arc<EmergencyEvent>> {
        self.get(group)?.cause.as_ref()
    }

    /// A group's alerts, each with the user who raised it.
    pub(crate) fn alerts(
        &self,
        group: GroupKey,
    ) -> impl Iterator<Item = (UserKey, &Arc<EmergencyEvent>)> {
        let alerts = self.get(group).into_iter().flat_map(|state| &state.alerts);
        alerts.map(|(user, alert)| (*user, alert))
    }

    pub(crate) fn has_alert(&self, user: UserKey, group: GroupKey) -> bool {
        self.get(group).is_some_and(|state| state.alerts.contains_key(&user))
    }

    pub(crate) fn raise_alert(
        &mut self,
        group: GroupKey,
        user: UserKey,
        alert: Arc<EmergencyEvent>,
        now: Instant,
    ) {
        let state = self.0.entry(group).or_default();
        if !state.is_active() {
            state.since = Some(now);
        }
        state.alerts.insert(user, alert);
    }

    /// Cancels a user's alert. False if it has none.
    pub(crate) fn cancel_alert(&mut self, group: GroupKey, user: UserKey) -> bool {
        let Some(state) = self.0.get_mut(&group) else { return false };
        if !state.declared.contains(&user) {
            state.declarations.remove(user);
        }
        state.alerts.remove(&user).is_some()
    }

    /// Notes the particulars of what a user has just declared or raised.
    pub(crate) fn renew(&mut self, group: GroupKey, user: UserKey, declaration: Declaration) {
        self.0.entry(group).or_default().declarations.renew(user, declaration);
    }

    /// Takes back one of several users' declarations of a group's priority. If it was the cause, the oldest of
    /// the others becomes that.
    pub(crate) fn withdraw(&mut self, group: GroupKey, user: UserKey) {
        let Some(state) = self.0.get_mut(&group) else { return };
        state.declared.remove(&user);
        if !state.alerts.contains_key(&user) {
            state.declarations.remove(user);
        }
        let Some(cause) = state.cause.as_mut().filter(|cause| cause.by == Some(user)) else {
            return;
        };
        let others = state.declarations.iter().filter(|(other, _)| state.declared.contains(other));
        if let Some((heir, declaration)) = others.min_by_key(|(_, own)| own.since) {
            let alert = cause.indicators.alert.map(|_| state.alerts.contains_key(&heir));
            *cause = Arc::new(EmergencyEvent {
                group: cause.group.clone(),
                by: Some(heir),
                alias: declaration.alias.clone(),
                indicators: Indicators { alert, ..cause.indicators },
                position: declaration.fix.map(|fix| fix.position),
            });
        }
    }

    /// Takes a declaration of the group's priority or a higher one. Returns the users whose own priority changes.
    pub(crate) fn declare(
        &mut self,
        group: GroupKey,
        user: UserKey,
        event: &Arc<EmergencyEvent>,
        now: Instant,
    ) -> BTreeSet<UserKey> {
        let (state, priority) = (self.0.entry(group).or_default(), event.indicators.priority());
        let mut changed = BTreeSet::from([user]);
        if priority > state.priority {
            changed.append(&mut state.take_declared());
            (state.priority, state.cause, state.since) = (priority, Some(event.clone()), Some(now));
        }
        state.declared.insert(user);
        changed
    }

    /// Returns a group to normal priority, and keeps its alerts. Returns the users whose own priority changes.
    pub(crate) fn end(&mut self, group: GroupKey) -> BTreeSet<UserKey> {
        let Some(state) = self.0.get_mut(&group) else { return BTreeSet::new() };
        (state.priority, state.cause) = (Tier::Normal, None);
        state.take_declared()
    }

    pub(crate) fn restore(&mut self, group: GroupKey, state: GroupEmergency) {
        self.0.insert(group, state);
    }

    pub(crate) fn forget_group(&mut self, group: GroupKey) {
        self.0.remove(&group);
    }
}
