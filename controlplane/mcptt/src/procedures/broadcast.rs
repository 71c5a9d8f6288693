//! Broadcast calls, and the calls that give way to them (10.6.2.5).

use super::{Call, CallRequest, ClientKey, Leg, Refusal, ReleaseCause, System, Timer};
use crate::directory::{GroupKey, Model, Permission, UserKey};
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Tier};

/// Time for the last voice to pass a mixer and a listener's jitter buffer.
const LAST_WORD: Duration = Duration::from_millis(250);

impl System {
    /// In a temporary broadcast group, nobody but its creator starts a call (10.6.2.10).
    pub(super) fn check_broadcaster(
        &self,
        user: UserKey,
        group: GroupKey,
        starts: bool,
    ) -> Result<(), Refusal> {
        match self.regroups.sole_broadcaster(group).filter(|_| starts) {
            Some(creator) if creator != user => Err(Refusal::NotInitiator),
            _ => self.check_permission(user, Permission::Broadcast),
        }
    }

    /// A broadcast replaces its own group's ordinary call. In a chat, it is just a talk burst.
    pub(super) fn is_displaced_by(&self, id: CallId, request: &CallRequest) -> bool {
        let call = &self.calls[&id];
        request.broadcast
            && !call.broadcast
            && !self.is_ad_hoc(call.group)
            && call.tier < Tier::Emergency
            && self.directory.group(call.group).model == Model::Prearranged
    }

    /// Whether this call is on a broadcast group, which gives it the right of way (NOTE 3).
    fn has_right_of_way(&self, call: &Call) -> bool {
        self.directory.group(call.group).broadcast
    }

    /// Ends the pre-arranged calls of subordinate groups. Nobody would bring a chat's members back.
    pub(super) fn clear_the_way(&mut self, id: CallId) {
        let call = &self.calls[&id];
        let subordinate = if self.has_right_of_way(call) {
            self.directory.with_subgroups(call.group)
        } else {
            Vec::new()
        };
        for group in subordinate.into_iter().skip(1) {
            if let Some((other, call)) = self.call_of(group)
                && call.tier < Tier::Emergency
                && self.directory.group(group).model == Model::Prearranged
            {
                self.end_call(other, ReleaseCause::GaveWay);
            }
        }
    }

    /// Whether a new call on this group would have been ended by a broadcast that is running.
    pub(super) fn must_give_way(&self, group: GroupKey) -> bool {
        let mut above = self
            .directory
            .with_parents(group)
            .into_iter()
            .skip(1)
            .filter_map(|parent| self.call_of(parent));
        self.directory.group(group).model == Model::Prearranged
            && above.any(|(_, call)| self.has_right_of_way(call))
    }

    /// The members of a group with an emergency call are not interrupted (10.6.2.5.2.2).
    pub(super) fn is_spared(&self, call: &Call, client: ClientKey) -> bool {
        let is_in_emergency = |group: GroupKey| {
            group != call.group
                && self.call_of(group).is_some_and(|(_, other)| other.tier == Tier::Emergency)
        };
        call.broadcast
            && !self.is_foreign(client)
            && self.clients.get(client).is_ok_and(|client| {
                let regroups = client.groups.iter().flat_map(|&group| self.regroups_over(group));
                client.groups.iter().copied().chain(regroups).any(is_in_emergency)
            })
    }

    /// A client that is in a broadcast hears nothing of its other calls, unless they are emergencies.
    pub(super) fn yields_to_broadcast(&self, leg: &Leg) -> bool {
        let others = self
            .clients
            .get(leg.client)
            .into_iter()
            .flat_map(|client| &client.legs)
            .filter_map(|&other| self.leg(other));
        let call = &self.calls[&leg.call];
        call.tier < Tier::Emergency
            && !self.is_foreign(leg.client)
            && !self.has_right_of_way(call)
            && others
                .into_iter()
                .any(|(other, call)| other.terms.is_some() && self.has_right_of_way(call))
    }

    /// A client has entered or left a call. If that has the right of way, its other legs follow.
    pub(super) fn follow_broadcast(&mut self, id: CallId, client: ClientKey) {
        if self.has_right_of_way(&self.calls[&id]) {
            for leg in self.clients.legs(client) {
                if self.legs[&leg].call != id {
                    self.publish_leg(leg);
                }
            }
        }
    }

    /// The call ends with its originator's transmission, but not with one that overrode it.
    pub(super) fn broadcast_fell_silent(&mut self, id: CallId) {
        if self
            .calls
            .get(&id)
            .is_some_and(|call| call.last_talker == Some(call.origin.user) && !self.is_led(call))
        {
            self.timers.set(Timer::LastWord(id), self.now + LAST_WORD);
        }
    }
}
