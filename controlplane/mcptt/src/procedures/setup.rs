//! Starting a call, inviting its members, and letting others in later (10.6.2.3.1).

use super::call::{Place, Setup};
use super::{
    Acceptance, Call, CallRequest, ClientKey, Effect, LeaveReason, NegotiatedMedia, Refusal,
    ReleaseCause, System, Timer,
};
use crate::directory::{GroupKey, Id, Model, OnTimeout, UserKey};
use crate::journal::EventKind;
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, LegId, Ssrc, Tier};

/// A partner that takes longer does not hold up our own members.
const HOME_PATIENCE: Duration = Duration::from_secs(1);

impl Call {
    pub(super) fn is_urgent(&self) -> bool {
        self.tier > Tier::Normal
    }
}

impl System {
    /// A member calls its group, which starts a call or joins the running one.
    pub fn request(&mut self, request: &CallRequest) -> Result<LegId, Refusal> {
        let (client, seat, group) =
            (request.client, self.carrier_of(request.client), request.group);
        self.check_access(client, group)?;
        self.check_not_regrouped(client, group)?;
        let existing = self.by_group.get(&group).copied();
        let running = existing.filter(|&call| !self.is_displaced_by(call, request));
        self.admit(request, running.is_none())?;
        let place = self.place_for(request)?;
        // Moving may end ad hoc calls, so it comes before this call is looked for again.
        self.locate(client, request.position);
        let (existing, running) = [existing, running]
            .map(|call| call.filter(|call| self.calls.contains_key(call)))
            .into();

        let tier = self.tier_of(group).max(request.indicators.tier());
        let call = match running {
            Some(call) => call,
            None => self.open(request, request.terms.private, tier)?,
        };
        let earlier = self.calls[&call].legs.get(&seat).copied();
        let leg = self.add_leg(call, seat, place, tier).inspect_err(|_| {
            if running.is_none() {
                self.end_call(call, ReleaseCause::TooFew);
            }
        })?;

        if let Some(displaced) = existing.filter(|_| running.is_none()) {
            self.end_call(displaced, ReleaseCause::GaveWay);
        }
        self.by_group.insert(group, call);
        // The client has restarted, or its call crossed our invitation.
        let is_first =
            running.is_none() || earlier.is_some() && earlier == self.calls[&call].first_leg;
        earlier.into_iter().for_each(|earlier| self.drop_leg(earlier, None));
        self.leg_mut(leg).alias =
            self.alias_for(client.user, group, request.alias.as_ref()).filter(|_| seat == client);
        if !(self.is_affiliated(client, group)
            || self.is_foreign(client) && self.is_chosen_for_it(group))
        {
            self.affiliate(client, group);
        }
        if is_first {
            self.call_mut(call).first_leg = Some(leg);
        }
        let waits = is_first && self.calls[&call].setup.is_some();
        if !waits {
            self.accept(leg, Acceptance::Joined);
        }
        self.declare(client, group, request.indicators, Some(leg));
        self.describe(leg, request.terms);
        if running.is_none() {
            self.gather(call);
        }
        self.note_answer(call, seat);
        Ok(leg)
    }

    pub(super) fn open<T>(
        &mut self,
        request: &CallRequest<T>,
        private: bool,
        tier: Tier,
    ) -> Result<CallId, Refusal> {
        let worker = self
            .choose_worker(request.preset.and_then(|preset| self.worker_of_preset(preset)), tier)?;
        let (id, user) = (CallId(self.next_id()), request.client.user);
        let (group, originator) = (self.directory.group(request.group), self.directory.user(user));
        let anonymous = private || originator.private;
        tracing::info!(call = id.0, group = %group.id, by = %originator.id, "a call started");
        let call = Call {
            group: request.group,
            originator: user,
            origin: self.carrier_of(request.client),
            alias: self
                .alias_for(user, request.group, request.alias.as_ref())
                .filter(|_| !anonymous),
            position: request.position.filter(|_| !anonymous && originator.shares_location()),
            wishes: request.wishes,
            tier,
            signal: None,
            broadcast: request.broadcast || group.broadcast,
            anonymous,
            importance: request.importance.min(originator.priority).max(group.priority),
            ssrc: Ssrc(rand::random()),
            demand: self.demand(Some(request.group)),
            first_leg: None,
            setup: Some(Setup::default()),
            worker,
            on_root: 0,
            branches: Vec::new(),
            awaited: BTreeSet::new(),
            legs: Default::default(),
            participants: 0,
            left: Default::default(),
            talkers: Default::default(),
            last_talker: None,
            started: self.now,
            tally: Default::default(),
        };
        self.room.add_call(id, &call);
        self.calls.insert(id, call);
        self.note(self.event(EventKind::CallStarted, request.group, user).in_call(id));
        self.publish_call(id);
        self.limit_duration(id);
        Ok(id)
    }

    /// Invites the members of a new call, and starts to wait for those who are required.
    fn gather(&mut self, id: CallId) {
        self.clear_the_way(id);
        self.invite_all(id);
        let call = &self.calls[&id];
        let is_invited = |client: &ClientKey| {
            client.user != call.originator && call.legs.contains_key(&self.carrier_of(*client))
        };
        let members = if self.invites(call) { self.audience(call.group) } else { BTreeSet::new() };
        let invited: BTreeSet<_> = members
            .into_iter()
            .filter(|&client| is_invited(&client) && self.carrier_of(client) != call.origin)
            .map(|client| client.user)
            .collect();
        let is_required = |user: &UserKey| {
            self.directory
                .membership(call.group, *user)
                .is_some_and(|membership| membership.required)
        };
        let awaited: BTreeSet<_> = invited.iter().copied().filter(is_required).collect();
        let awaits_home = self.uplink_of(call).is_some_and(|leg| call.first_leg != Some(leg));
        if !awaited.is_empty()
            || call.is_urgent()
            || awaits_home
            || self.expects_rosters(call.group)
        {
            let patience = if awaits_home {
                HOME_PATIENCE
            } else {
                self.directory.group(call.group).required_timeout()
            };
            self.timers.set(Timer::Required(id), self.now + patience);
        }
        self.call_mut(id).setup = Some(Setup { invited, awaited, awaits_home, ..Setup::default() });
    }

    /// A constituent's call becomes its regroup's, with its floor as it stands (10.6.2.4.4).
    pub(super) fn hand_call_to(&mut self, id: CallId, regroup: GroupKey) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        self.room.remove_call(id, &call);
        self.by_group.remove(&call.group);
        self.by_group.insert(regroup, id);
        (call.group, call.tier, call.signal, call.first_leg) = (regroup, Tier::Normal, None, None);
        self.room.add_call(id, &call);
        let legs: Vec<_> = call.legs.values().copied().collect();
        self.calls.insert(id, call);
        self.publish_call(id);
        for leg in legs {
            self.leg_mut(leg).told = Tier::Normal;
            self.publish_leg(leg);
            self.effect(Effect::Regrouped(self.session_of(leg)));
        }
        self.invite_all(id);
    }

    /// Whether the server invites members to this call, or they join by themselves.
    pub(super) fn invites(&self, call: &Call) -> bool {
        let group = self.directory.group(call.group);
        group.model == Model::Prearranged || group.broadcast || call.is_urgent()
    }

    /// If the call cannot hold everyone, required members come first, and then those of high priority.
    pub(super) fn invite_all(&mut self, id: CallId) {
        let call = &self.calls[&id];
        let mut clients =
            if self.invites(call) { Vec::from_iter(self.audience(call.group)) } else { Vec::new() };
        if clients.len() > self.directory.group(call.group).max_participants() {
            let membership = |client: &ClientKey| {
                self.directory.membership(call.group, client.user).unwrap_or_default()
            };
            clients.sort_by_key(|client| {
                std::cmp::Reverse((
                    membership(client).required,
                    self.directory.user(client.user).priority,
                ))
            });
        }
        self.invite_home(id);
        clients.into_iter().for_each(|client| self.invite(id, client));
    }

    /// Late entry (10.6.2.3.1.1.4), for a client that is newly affiliated or back in coverage.
    pub fn offer_running_calls(&mut self, client: ClientKey) {
        let groups = self.clients.get(client).into_iter().flat_map(|client| &client.groups);
        let calls = groups
            .flat_map(|&group| self.directory.with_parents(group))
            .filter_map(|group| self.call_of(group));
        for call in
            calls.filter(|(_, call)| self.invites(call)).map(|(id, _)| id).collect::<Vec<_>>()
        {
            self.invite(call, client);
        }
    }

    pub(super) fn invite(&mut self, id: CallId, client: ClientKey) {
        let (member, client) = (client, self.carrier_of(client));
        let (Some(call), Ok(device)) = (self.calls.get(&id), self.clients.get(client)) else {
            return;
        };
        let (group, user) = (self.directory.group(call.group), client.user);
        // Only a group's home passes its calls on to other systems.
        if self.is_foreign(client)
            && group.home.is_some()
            && (member != client || !self.is_from_home(client, call.group))
        {
            return;
        }
        let is_caller = user == call.originator && self.legs_of(id, user).next().is_some();
        let is_full = call.legs.len() >= group.max_participants()
            || !call.is_urgent() && !self.has_room_for_call(user, call.group);
        if call.legs.contains_key(&client)
            || call.left.contains(&user)
            || is_caller
            || client == ClientKey::OPERATOR
            || is_full
            || self.is_spared(call, client)
        {
            return;
        }
        let rings =
            !call.wishes.force_answer && call.wishes.manual_answer.unwrap_or(device.manual_answer);
        let preset = self.idle_preset(client, id).filter(|_| !rings);
        match self.add_leg(
            id,
            client,
            preset.map_or_else(|| Place::Hosts(device.hosts.clone()), Place::Preset),
            call.tier,
        ) {
            Ok(leg) if preset.is_some() => self.connect(leg, None),
            Ok(leg) => {
                self.leg_mut(leg).rings = rings;
                self.effect(Effect::Invite(leg));
            }
            Err(refusal) => {
                tracing::warn!(user = %self.directory.user(user).id, ?refusal, "a member could not be invited")
            }
        }
    }

    /// A client has answered an offer of ours, perhaps naming an alias.
    pub fn answered(&mut self, id: LegId, terms: NegotiatedMedia, alias: Option<&Id>) {
        if self.presets.contains(id) {
            return self.preset_answered(id, terms);
        }
        match self.move_leg(id, &terms) {
            Ok(moved) => {
                self.enter(id, terms, alias);
                if moved {
                    self.effect(Effect::Renegotiate(id));
                }
            }
            Err(_) => self.leave(id, LeaveReason::Lost),
        }
    }

    /// Gives a leg its media, which for an invited one makes it a participant.
    pub(super) fn enter(&mut self, id: LegId, terms: NegotiatedMedia, alias: Option<&Id>) {
        let Some((leg, call)) = self.leg(id) else { return };
        let (call_id, client, user) = (leg.call, leg.client, leg.client.user);
        if leg.terms.is_none() && !self.is_foreign(client) {
            self.leg_mut(id).alias = self.alias_for(user, call.group, alias);
        }
        self.describe(id, terms);
        self.tell_priority(id);
        self.note_answer(call_id, client);
    }

    /// Whether this is the leg of an originator that has not been answered yet.
    pub fn is_waiting(&self, id: LegId) -> bool {
        self.leg(id).is_some_and(|(_, call)| call.setup.is_some() && call.first_leg == Some(id))
    }

    /// Whether a call waits for this user's answer.
    pub fn awaits(&self, call: &Call, user: UserKey) -> bool {
        call.setup.as_ref().is_some_and(|setup| setup.awaited.contains(&user))
    }

    /// A client has forgotten a session. It is invited anew before it is missed, so the call survives.
    pub fn replace(&mut self, id: LegId) {
        let Some(client) = self.media_end(id).map(|end| end.client) else { return };
        let is_invitable = |call: &Call| {
            !self.is_foreign(client)
                && self.invites(call)
                && call.first_leg != Some(id)
                && call.setup.is_none()
                && call.participants > 1
        };
        if self.legs.get(&id).is_some_and(|leg| is_invitable(&self.calls[&leg.call])) {
            self.drop_leg(id, None);
        } else {
            self.leave(id, LeaveReason::Lost);
        }
        self.offer_running_calls(client);
    }

    fn note_answer(&mut self, id: CallId, client: ClientKey) {
        self.stop_awaiting(id, client, false);
    }

    /// One of a user's clients will not answer. A required member is missing once none of them may.
    pub(super) fn note_absence(&mut self, id: CallId, client: ClientKey) {
        if self.legs_of(id, client.user).next().is_none() {
            self.stop_awaiting(id, client, true)
        } else {
            self.review_setup(id)
        }
    }

    /// A partner answers for all of its users.
    fn stop_awaiting(&mut self, id: CallId, client: ClientKey, is_absent: bool) {
        let Some(call) = self.calls.get(&id) else { return };
        let (is_home, partner) = (self.is_from_home(client, call.group), self.partner_of(client));
        let is_behind = |user: &UserKey| {
            partner.is_some()
                && self.directory.partner_of(&self.directory.user(*user).id) == partner
        };
        let awaited = call
            .setup
            .iter()
            .filter(|_| partner.is_some())
            .flat_map(|setup| &setup.awaited)
            .copied();
        let users: Vec<_> = awaited.filter(is_behind).chain([client.user]).collect();
        if let Some(setup) = &mut self.call_mut(id).setup {
            users
                .iter()
                .for_each(|user| setup.incomplete |= setup.awaited.remove(user) && is_absent);
            setup.awaits_home &= !is_home;
        }
        self.review_setup(id);
    }

    pub(super) fn stop_waiting(&mut self, id: CallId) {
        if self.calls.get(&id).is_some_and(|call| call.legs.is_empty()) {
            return self.end_call(id, ReleaseCause::TooFew);
        }
        if let Some(setup) = self.calls.get_mut(&id).and_then(|call| call.setup.as_mut()) {
            setup.incomplete |= !std::mem::take(&mut setup.awaited).is_empty();
            (setup.overdue, setup.awaits_home) = (true, false);
            self.review_setup(id);
        }
    }

    /// Answers the originator once its call can start, or abandons a call that cannot (step 7).
    pub(super) fn review_setup(&mut self, id: CallId) {
        let Some(call) = self.calls.get(&id) else { return };
        let (Some(setup), Some(caller)) = (&call.setup, call.first_leg) else { return };
        let group = self.directory.group(call.group);
        let needed = if self.invites(call) { 1 + group.min_to_start() } else { 1 };
        let crowds = if call.participants < needed && !self.partners.is_empty() {
            self.crowds_in(call)
        } else {
            0
        };
        let is_enough = call.participants + crowds >= needed;
        let is_hopeless = call.legs.len() + crowds < needed
            && (setup.overdue || !self.expects_rosters(call.group));
        // A call for help is never abandoned: with nobody there yet, it waits for late entrants.
        if !call.is_urgent() {
            if setup.incomplete && group.on_required_timeout == OnTimeout::Abandon {
                return self.end_call(id, ReleaseCause::RequiredMissing);
            } else if is_hopeless {
                return self.end_call(id, ReleaseCause::TooFew);
            }
        }
        if !setup.awaited.is_empty()
            || setup.awaits_home
            || !(is_enough || call.is_urgent() && (is_hopeless || setup.overdue))
        {
            return;
        }
        let acceptance = if setup.incomplete {
            let is_absent = |user: &UserKey| {
                let partner = self.directory.partner_of(&self.directory.user(*user).id);
                self.legs_of(
                    id,
                    partner.map_or(*user, |partner| self.directory.trunk_client(partner).user),
                )
                .all(|(_, leg)| leg.terms.is_none())
            };
            let mut absent: Vec<_> = setup.invited.iter().copied().filter(is_absent).collect();
            absent.sort_by_key(|&user| {
                self.directory
                    .membership(call.group, user)
                    .is_none_or(|membership| !membership.required)
            });
            Acceptance::Without(absent)
        } else {
            Acceptance::Started
        };
        self.call_mut(id).setup = None;
        self.timers.set(Timer::Required(id), None);
        self.accept(caller, acceptance);
        self.publish_call(id);
    }

    fn accept(&mut self, id: LegId, acceptance: Acceptance) {
        if self.legs[&id].preset.is_some() {
            self.connect(id, Some(&acceptance));
        }
        self.effect(Effect::Accept(self.session_of(id), acceptance));
    }
}
