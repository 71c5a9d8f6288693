//! Leaving a call, and the conditions on which it ends (10.6.2.3.1.1.3, 10.6.2.3.3).

use super::{ClientKey, ReleaseCause, System, Timer};
use talkplane_dataplane::table::{CallId, LegId, Tier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaveReason {
    /// Its user left or declined, and is not invited to this call again.
    Voluntary,
    /// The same, and if it is an ad hoc call's initiator or a manager, the call ends (10.19.2.8a).
    Releasing,
    /// It could not be reached. Late entry may bring it back.
    Lost,
    /// It is no longer affiliated. The same holds.
    Removed,
    /// A dispatcher has taken it out.
    Expelled,
}

impl System {
    /// A client has left, declined or failed, or is to be removed.
    pub fn leave(&mut self, id: LegId, parting: LeaveReason) {
        if self.presets.contains(id) {
            if let Some(leg) = self.presets.passenger(id) {
                self.leave(leg, parting);
            }
            return self.end_preset(id);
        }
        let Some((leg, call)) = self.leg(id) else { return };
        let (call_id, client, declines) = (leg.call, leg.client, leg.terms.is_none());
        if parting == LeaveReason::Releasing {
            return match self.check_manager(client.user, call.group) {
                Ok(()) => self.end_call(call_id, ReleaseCause::Released),
                Err(_) => self.leave(id, LeaveReason::Voluntary),
            };
        }
        let (group, is_first) =
            (self.directory.group(call.group).clone(), call.first_leg == Some(id));
        // The home of a mirror ends or refuses its call for everyone. Nothing ends a call for help unasked.
        if parting == LeaveReason::Voluntary
            && self.is_from_home(client, call.group)
            && (!declines || call.setup.is_some() && !call.is_urgent())
        {
            return self.end_call(call_id, ReleaseCause::ControllingReleased);
        }
        let ending = match parting {
            LeaveReason::Removed => Some(ReleaseCause::Removed),
            LeaveReason::Expelled => Some(ReleaseCause::Expelled),
            _ => None,
        };
        self.drop_leg(id, ending);
        if parting == LeaveReason::Voluntary && !self.is_foreign(client) {
            self.call_mut(call_id).left.insert(client.user);
        }

        // Members who are still being invited count, as long as someone is there to wait for them.
        let call = &self.calls[&call_id];
        let is_short = call.legs.len() < group.min_participants()
            && call.legs.len() + self.crowds_in(call) < group.min_participants();
        let only_relays = self.uplink_of(call).is_some() && call.legs.len() == 1;
        let is_summoned = call.origin == ClientKey::OPERATOR && !call.legs.is_empty();
        let is_too_few = call.participants == 0 && !is_summoned
            || only_relays
            || is_short && !(declines && (call.participants > 1 || call.is_urgent()));
        if is_first
            && (call.setup.is_some()
                || call.broadcast
                || group.ends_with_initiator && !call.is_urgent())
        {
            self.end_call(call_id, ReleaseCause::InitiatorLeft);
        } else if call.setup.is_some() {
            self.note_absence(call_id, client);
        } else if is_too_few {
            self.end_call(call_id, ReleaseCause::TooFew);
        }
    }

    pub fn end_call(&mut self, id: CallId, ending: ReleaseCause) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (group, legs) = (call.group, std::mem::take(&mut call.legs));
        tracing::info!(call = id.0, group = %self.directory.group(group).id, "a call ended: {}", ending.text());
        if self.by_group.get(&group) == Some(&id) {
            self.by_group.remove(&group);
        }
        for timer in [Timer::Required, Timer::Duration, Timer::LastWord, Timer::Gathered] {
            self.timers.set(timer(id), None);
        }
        self.close_parts(id);
        legs.into_values().for_each(|leg| self.forget_leg(leg, Some(ending)));
        if let Some(call) = self.calls.remove(&id) {
            self.room.remove_call(id, &call);
            self.note_end(id, call, ending);
        }
        if self.is_ad_hoc(group) {
            self.forget_state(group);
            self.timers.set(Timer::Retire(group), self.now);
        }
    }

    /// TNG3 does not run in an emergency, and starts afresh after one.
    pub(super) fn limit_duration(&mut self, id: CallId) {
        let (call, timer) = (&self.calls[&id], Timer::Duration(id));
        let longest =
            self.directory.group(call.group).max_duration().filter(|_| call.tier < Tier::Emergency);
        self.timers.set(
            timer,
            longest.map(|longest| self.timers.get(timer).unwrap_or(self.now + longest)),
        );
    }
}
