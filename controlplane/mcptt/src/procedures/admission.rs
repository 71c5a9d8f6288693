//! Who may call which group, and who may see who is in a call.

use super::{
    AnswerMode, ClientKey, Effect, Indicators, Leg, NegotiatedMedia, Refusal, ReleaseCause, System,
};
use crate::directory::{GroupKey, GroupService, Id, Model, Permission, Service, UserKey};
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_sip::mcptt::{Attendee, Position};

/// A group call request or group join request (10.6.2.2).
pub struct CallRequest<T = NegotiatedMedia> {
    pub client: ClientKey,
    pub group: GroupKey,
    /// The kind of call that the client means, if it says.
    pub model: Option<Model>,
    pub indicators: Indicators,
    pub broadcast: bool,
    pub alias: Option<Id>,
    pub position: Option<Position>,
    pub importance: u8,
    pub wishes: AnswerMode,
    pub terms: T,
    /// The pre-established session that is to carry it.
    pub preset: Option<LegId>,
}

impl System {
    /// Whether a client may use a group at all.
    pub(super) fn check_access(&self, client: ClientKey, group: GroupKey) -> Result<(), Refusal> {
        self.clients.get(client)?;
        if !self.is_from_home(client, group) {
            self.directory.membership(group, client.user).ok_or(Refusal::NotMember)?;
        }
        match self.directory.group(group) {
            _ if self.closing => Err(Refusal::Ended(ReleaseCause::Closing)),
            group if group.template => Err(Refusal::Template),
            group if group.disabled => Err(Refusal::Disabled),
            _ => Ok(()),
        }
    }

    /// A draining server still takes calls for help, and calls on a group that is in trouble.
    pub(super) fn check_may_start(&self, group: GroupKey, tier: Tier) -> Result<(), Refusal> {
        let refuses =
            self.closing || self.draining && tier.max(self.tier_of(group)) == Tier::Normal;
        if refuses { Err(Refusal::Ended(ReleaseCause::Closing)) } else { Ok(()) }
    }

    /// `starts` is set if the request would start a call, and not join one.
    pub(super) fn admit(&self, request: &CallRequest, starts: bool) -> Result<(), Refusal> {
        let (client, user, key) = (request.client, request.client.user, request.group);
        let group = self.directory.group(key);
        if starts {
            self.check_may_start(key, request.indicators.tier())?;
        }
        if self.is_from_home(client, key) {
            return self
                .leg_in(key, self.carrier_of(client))
                .map_or(Ok(()), |_| Err(Refusal::Crossed));
        } else if group.is_ad_hoc() && !self.is_foreign(client) && !self.is_affiliated(client, key)
        {
            return Err(Refusal::NotAffiliated);
        } else if request.model.is_some_and(|model| model != group.model) && !group.is_ad_hoc() {
            return Err(Refusal::WrongModel(group.model));
        }
        let tier = self.check_declaration(user, key, request.indicators)?;
        if request.wishes.force_answer {
            self.check_permission(user, Permission::ForceAnswer)?;
        }
        if request.broadcast || starts && group.broadcast {
            self.check_broadcaster(user, key, starts)?;
        }
        // A call for help affiliates by itself, and no limit or criterion stands in its way.
        if tier > Tier::Normal {
            return Ok(());
        }

        let service = match group.model {
            _ if group.is_ad_hoc() => Service::Adhoc,
            Model::Chat => Service::Chat,
            Model::Prearranged => Service::Prearranged,
        };
        self.check_service(user, service)?;
        self.check_alias(user, request.alias.as_ref())?;
        if !self.is_affiliated(client, key) && !self.is_foreign(client) {
            if group.model != Model::Chat && !group.broadcast {
                return Err(Refusal::NotAffiliated);
            }
            self.check_room_to_affiliate(user, key)?;
        }
        if !self.has_room_for_call(user, key) {
            return Err(Refusal::TooManyCalls);
        }
        match self.call_of(key).filter(|_| !starts) {
            Some((_, call))
                if call.legs.len() >= group.max_participants()
                    && !call.legs.contains_key(&self.carrier_of(client)) =>
            {
                Err(Refusal::CallIsFull)
            }
            Some(_) => Ok(()),
            None if self
                .directory
                .membership(key, user)
                .is_none_or(|membership| !membership.initiator) =>
            {
                Err(Refusal::NotInitiator)
            }
            None if self.tier_of(key) > Tier::Normal => Ok(()),
            None if self.must_give_way(key) => Err(Refusal::BroadcastRuns),
            None if !self.has_enough_affiliated(key, Some(user)) => Err(Refusal::StartCriteria),
            None => Ok(()),
        }
    }

    /// Whether N6 lets a user be in this group's call, beside those that it is in.
    pub(super) fn has_room_for_call(&self, user: UserKey, group: GroupKey) -> bool {
        let legs = self.clients.of(user).flat_map(|(_, client)| &client.legs);
        let groups =
            legs.filter_map(|&leg| Some(self.leg(leg)?.1.group)).filter(|&other| other != group);
        let most = self.directory.user(user).max_calls();
        most == usize::MAX || groups.collect::<std::collections::BTreeSet<_>>().len() < most
    }

    pub(super) fn check_permission(
        &self,
        user: UserKey,
        permission: Permission,
    ) -> Result<(), Refusal> {
        if self.directory.user(user).may(permission) {
            Ok(())
        } else {
            Err(Refusal::NotAllowed(permission))
        }
    }

    pub(super) fn check_service(&self, user: UserKey, service: Service) -> Result<(), Refusal> {
        if self.directory.user(user).is_denied(service) {
            Err(Refusal::Denied(service))
        } else {
            Ok(())
        }
    }

    /// Whether a user may follow who is in a call (TS 24.379 10.1.3).
    pub fn check_spectator(&self, user: UserKey, id: CallId) -> Result<(), Refusal> {
        let call = self.calls.get(&id).ok_or(Refusal::NoSuchCall)?;
        self.check_service(user, Service::SeeParticipants)?;
        let is_hidden = self.is_ad_hoc(call.group)
            && !self.directory.ad_hoc().show_participants
            && self.check_manager(user, call.group).is_err();
        if is_hidden || self.directory.group(call.group).denies(GroupService::SeeParticipants) {
            Err(Refusal::Denied(Service::SeeParticipants))
        } else if self.legs_of(id, user).all(|(_, leg)| leg.terms.is_none()) {
            Err(Refusal::NotParticipant)
        } else if call.broadcast {
            Err(Refusal::IsBroadcast)
        } else {
            Ok(())
        }
    }

    /// The users who are in a call, or invited to it.
    pub fn users_in(&self, id: CallId) -> impl Iterator<Item = UserKey> {
        self.calls.get(&id).into_iter().flat_map(|call| call.legs.keys().map(|client| client.user))
    }

    /// A leg enters or leaves its call. Of one that asked for privacy, nobody learns even that.
    pub(super) fn note_attendance(&mut self, id: LegId) {
        let leg = &self.legs[&id];
        if self.is_public(leg) {
            self.effect(Effect::AttendanceChanged(leg.call, leg.client.user));
        }
    }

    fn is_public(&self, leg: &Leg) -> bool {
        leg.terms.is_some_and(|terms| !terms.private)
            && !self.directory.user(leg.client.user).private
    }

    /// A user as the others in a call may see it. One that asked for privacy is never present.
    pub fn attendee(&self, id: CallId, user: UserKey) -> Attendee {
        let profile = self.directory.user(user);
        let leg = self.legs_of(id, user).find(|(_, leg)| self.is_public(leg));
        Attendee {
            user: profile.id.to_string(),
            alias: leg.and_then(|(_, leg)| Some(leg.alias.as_ref()?.to_string())),
            present: leg.is_some(),
        }
    }
}
