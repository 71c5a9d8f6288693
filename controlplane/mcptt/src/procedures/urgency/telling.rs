//! Who is told of a group's state, and how its call follows it.

use super::Indicators;
use crate::directory::{GroupKey, UserKey};
use crate::procedures::{ClientKey, Effect, EmergencyEvent, Notification, System};
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_dataplane::table::LegId;

impl System {
    /// Brings a group's call in line with its state, and tells everyone but the sender.
    pub(super) fn spread(
        &mut self,
        group: GroupKey,
        signal: &Arc<EmergencyEvent>,
        changed: &BTreeSet<UserKey>,
        sender: Option<ClientKey>,
        leg: Option<LegId>,
        is_new_state: bool,
    ) {
        let (tier, sender) = (self.tier_of(group), sender.map(|sender| self.carrier_of(sender)));
        let leg = leg.or(sender
            .filter(|&sender| self.is_foreign(sender))
            .and_then(|carrier| self.leg_in(group, carrier)));
        if let Some(&id) = self.by_group.get(&group) {
            let mut call = self.calls.remove(&id).expect("the index is removed with its call");
            self.room.remove_call(id, &call);
            let is_new_call = call.participants == 0;
            if is_new_state || is_new_call {
                (call.tier, call.signal) = (tier, Some(signal.clone()));
            }
            if is_new_state && call.is_urgent() {
                call.left.clear();
            }
            self.room.add_call(id, &call);
            let (legs, is_chat): (Vec<_>, _) =
                (call.legs.values().copied().collect(), self.directory.group(group).is_chat());
            self.calls.insert(id, call);
            leg.into_iter().for_each(|leg| self.leg_mut(leg).told = tier);
            self.publish_call(id);
            self.limit_duration(id);
            if is_new_call {
                return;
            }
            for other in legs {
                let client = self.legs[&other].client;
                // Whether it yields to a broadcast depends on the call's priority too.
                if changed.contains(&client.user) || self.clients.legs(client).len() > 1 {
                    self.publish_leg(other);
                }
                self.tell_priority(other);
            }
            if is_chat && is_new_state {
                self.invite_all(id);
            }
        }
        for client in self.recipients(group) {
            if Some(client) != sender && !(is_new_state && self.leg_in(group, client).is_some()) {
                self.effect(Effect::Notify(client, Notification::Emergency(signal.clone())));
            }
        }
    }

    /// Tells a participant the call's priority, unless it knows.
    pub(in crate::procedures) fn tell_priority(&mut self, id: LegId) {
        let Some((leg, call)) =
            self.leg(id).filter(|(leg, call)| leg.terms.is_some() && leg.told != call.tier)
        else {
            return;
        };
        let (tier, signal) = (call.tier, self.cause_of(call).cloned());
        let session = leg.preset.unwrap_or(id);
        self.leg_mut(id).told = tier;
        self.effects.extend(signal.map(|signal| Effect::Reprioritise(session, signal)));
    }

    pub(super) fn tell_members(
        &mut self,
        group: GroupKey,
        signal: &Arc<EmergencyEvent>,
        sender: ClientKey,
    ) {
        let sender = self.carrier_of(sender);
        for client in self.recipients(group).into_iter().filter(|&client| client != sender) {
            self.effect(Effect::Notify(client, Notification::Emergency(signal.clone())));
        }
    }

    /// Tells a newly affiliated client of alerts, and of a state that no call will tell it of.
    pub(in crate::procedures) fn tell_of_urgency(&mut self, client: ClientKey, group: GroupKey) {
        let is_passed_on = !self.is_foreign(client) || self.directory.group(group).home.is_none();
        let Some(urgency) = self.urgencies.get(&group).filter(|_| is_passed_on) else { return };
        let state = urgency.signal.iter().filter(|_| !self.by_group.contains_key(&group));
        let state = state.map(|signal| {
            let indicators = Indicators::of(urgency.tier, true);
            Arc::new(EmergencyEvent {
                group: signal.group.clone(),
                alias: signal.alias.clone(),
                indicators,
                ..**signal
            })
        });
        let signals = state.chain(
            urgency
                .alerts
                .iter()
                .filter(|(user, _)| **user != client.user)
                .map(|(_, alert)| alert.clone()),
        );
        self.effects
            .extend(signals.map(|signal| Effect::Notify(client, Notification::Emergency(signal))));
    }
}
