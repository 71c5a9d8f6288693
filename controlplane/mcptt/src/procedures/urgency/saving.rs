//! A group's calls for help, as they are stored and as operators see them.

use super::{Indicators, Urgency};
use crate::directory::{GroupKey, UserKey};
use crate::procedures::{Clocks, EmergencyEvent, SavedEmergency, System, Timer};
use std::sync::Arc;
use talkplane_dataplane::table::Tier;

impl Urgency {
    pub(super) fn stands(&self) -> bool {
        self.tier > Tier::Normal || !self.alerts.is_empty()
    }
}

impl System {
    pub(in crate::procedures) fn alerters(&self, group: GroupKey) -> Vec<UserKey> {
        self.urgencies
            .get(&group)
            .into_iter()
            .flat_map(|urgency| urgency.alerts.keys().copied())
            .collect()
    }

    /// What gave a group its priority.
    pub(in crate::procedures) fn signal_in(&self, group: GroupKey) -> Option<Arc<EmergencyEvent>> {
        self.urgencies.get(&group)?.signal.clone()
    }

    pub fn urgent_groups(&self) -> impl Iterator<Item = GroupKey> {
        self.urgencies.iter().filter(|(_, urgency)| urgency.stands()).map(|(group, _)| *group)
    }

    pub fn saved_urgency(&self, group: GroupKey, clocks: Clocks) -> Option<SavedEmergency> {
        let urgency = self.urgencies.get(&group).filter(|urgency| urgency.stands())?;
        Some(SavedEmergency {
            group: self.directory.group(group).id.clone(),
            priority: urgency.tier.into(),
            since: clocks.to_text(urgency.since.unwrap_or(self.now)),
            cause: urgency.signal.as_ref().map(|signal| self.plea_of(signal)),
            declared: urgency
                .declared
                .iter()
                .map(|&user| self.directory.user(user).id.clone())
                .collect(),
            alerts: urgency.alerts.values().map(|alert| self.plea_of(alert)).collect(),
        })
    }

    /// False if its group has gone.
    pub fn restore_urgency(&mut self, saved: SavedEmergency, clocks: Clocks) -> bool {
        let Some(group) = self.directory.find_group(saved.group.as_str()) else { return false };
        let (tier, since) = (saved.priority.into(), clocks.read(&saved.since));
        let mut urgency = Urgency { tier, since: Some(since), ..Urgency::default() };
        urgency.signal = saved
            .cause
            .map(|plea| Arc::new(self.signal_of(plea, group, Indicators::of(tier, true))));
        urgency.declared = saved.declared.iter().map(|id| self.remembered(id)).collect();
        for plea in saved.alerts {
            let alert = self.signal_of(
                plea,
                group,
                Indicators { alert: Some(true), ..Indicators::default() },
            );
            urgency.alerts.extend(alert.by.map(|user| (user, Arc::new(alert))));
        }
        let longest = self
            .directory
            .group(group)
            .max_emergency_duration()
            .filter(|_| tier == Tier::Emergency);
        self.timers.set(Timer::Emergency(group), longest.map(|longest| since + longest));
        self.urgencies.insert(group, urgency);
        true
    }
}
