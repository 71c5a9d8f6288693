//! What a dispatcher does through the API, in the server's own name.

use super::{
    CallRequest, ClientKey, Indicators, LeaveReason, ParticipantCriteria, Refusal, ReleaseCause,
    System, Timer,
};
use crate::directory::{GroupKey, UserKey};
use talkplane_dataplane::table::{CallId, Change, Tier};

impl System {
    pub fn dismiss(&mut self, id: CallId) -> Result<(), Refusal> {
        self.calls.get(&id).ok_or(Refusal::NoSuchCall)?;
        self.end_call(id, ReleaseCause::Dismissed);
        Ok(())
    }

    /// The user is not invited again, though it may call.
    pub fn expel(&mut self, id: CallId, user: UserKey) -> Result<(), Refusal> {
        self.calls.get(&id).ok_or(Refusal::NoSuchCall)?;
        let legs: Vec<_> = self.legs_of(id, user).map(|(leg, _)| leg).collect();
        legs.first().ok_or(Refusal::NotParticipant)?;
        self.call_mut(id).left.insert(user);
        legs.into_iter().for_each(|leg| self.leave(leg, LeaveReason::Expelled));
        Ok(())
    }

    /// From one user, or from whoever talks.
    pub fn revoke_floor(&mut self, id: CallId, user: Option<UserKey>) -> Result<(), Refusal> {
        let call = self.calls.get(&id).ok_or(Refusal::NoSuchCall)?;
        let talkers = call.talkers.iter().copied().filter(|&leg| Some(leg) != self.uplink_of(call));
        let talkers: Vec<_> = talkers
            .filter(|leg| user.is_none_or(|user| self.legs[leg].client.user == user))
            .collect();
        talkers.first().ok_or(Refusal::NotTalking)?;
        talkers.into_iter().for_each(|leg| self.command(self.legs[&leg].part, Change::Revoke(leg)));
        Ok(())
    }

    /// Ends a group's emergency or imminent peril, and all its alerts, whoever talks.
    pub fn stand_down(&mut self, group: GroupKey) -> Result<(), Refusal> {
        let (tier, alerts) = (self.tier_of(group), self.alerters(group));
        if tier == Tier::Normal && alerts.is_empty() {
            return Err(Refusal::NothingToCancel);
        }
        self.cancel(ClientKey::OPERATOR, group, Indicators::of(tier, false), None);
        for user in alerts {
            let indicators = Indicators {
                alert: Some(false),
                originated_by: Some(user),
                ..Indicators::default()
            };
            self.cancel(ClientKey::OPERATOR, group, indicators, None);
        }
        Ok(())
    }

    /// An ad hoc call that has no caller's leg, and so waits for nobody.
    pub fn summon(&mut self, wanted: ParticipantCriteria, tier: Tier) -> Result<CallId, Refusal> {
        let client = ClientKey::OPERATOR;
        self.check_ad_hoc(client.user, Tier::Normal)?;
        let group = self.form_ad_hoc(client, wanted, None, false)?;
        self.check_may_start(group, tier)?;
        let (model, indicators, broadcast, alias, position, importance, wishes, preset) =
            Default::default();
        let request = CallRequest {
            client,
            group,
            model,
            indicators,
            broadcast,
            alias,
            position,
            importance,
            wishes,
            terms: (),
            preset,
        };
        let id = self.open(&request, false, tier)?;
        self.by_group.insert(group, id);
        self.call_mut(id).setup = None;
        self.publish_call(id);
        self.declare(client, group, Indicators::of(tier, true), None);
        self.invite_all(id);
        self.ask_partners(group);
        // Partners have this long to find someone.
        self.timers
            .set(Timer::Required(id), self.now + self.directory.group(group).required_timeout());
        Ok(id)
    }
}
