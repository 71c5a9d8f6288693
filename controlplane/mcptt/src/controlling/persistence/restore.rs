//! Taking up what was stored, after a restart or a failover. Whatever no longer holds is left out.

use super::snapshots::Snapshots;
use crate::clocks::Clocks;
use crate::controlling::emergency::notify_priority;
use crate::controlling::invitation::{invite, invite_all};
use crate::controlling::multicast::bearer_of;
use crate::controlling::seating::{announce_migration, reseat_as};
use crate::controlling::state::{
    AdHocGroup, Call, CallPolicy, Caller, Context, Declaration, Declarations, GroupEmergency, Leg,
    MAX_NAMED_USERS, PrivateCall, Target,
};
use crate::controlling::teardown::end_call;
use crate::controlling::{ad_hoc, regroup, slices};
use crate::criteria::{Criteria, ParticipantCriteria};
use crate::effect::Effect;
use crate::indicators::{EmergencyEvent, Indicators};
use crate::journal::{Event, EventKind, PastCall};
use crate::media::SecurityPolicy;
use crate::outbox::Timer;
use crate::participating::Fix;
use crate::placement::{PortClaim, Seat, Worker};
use crate::refusal::ReleaseCause;
use crate::request::RegroupRequest;
use crate::stored::{
    CallRemains, MediaRemains, SavedAdHocGroup, SavedCall, SavedClientKey, SavedDeclaration,
    SavedEmergency, SavedLeg, SavedMedia, SavedParticulars, SavedPrivateCall, SavedRegroup,
};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::Protection;
use talkplane_directory::{Agency, ClientKey, Id, Model, Position, UserKey};

/// Forms a stored regroup again. False if its ID has been taken since, or a constituent has gone.
pub(crate) fn regroup(cx: &mut Context, saved: SavedRegroup) -> bool {
    let SavedRegroup { id, creator, template, groups, users, broadcast, importance, protection } =
        saved;
    let client = ClientKey { user: cx.directory.recall_user(&creator), number: 0 };
    let directory = &cx.directory;
    let exists =
        |id: &Id| directory.partner_of(id).is_some() || directory.find_group(id.as_str()).is_some();
    let is_possible =
        !directory.is_taken(id.as_str()) && directory.is_local(client) && groups.iter().all(exists);
    if is_possible {
        let merge = false;
        let request = RegroupRequest {
            client,
            id,
            template,
            groups,
            users,
            broadcast,
            importance,
            merge,
            protection,
            requestor: None,
        };
        regroup::form(cx, &request, None);
    }
    is_possible
}

/// Forms a stored ad hoc group again. It goes at once, unless its call or an alert is taken up too.
pub(crate) fn ad_hoc_group(cx: &mut Context, saved: SavedAdHocGroup) -> bool {
    let participants = ParticipantCriteria {
        criteria: saved.criteria.and_then(|text| Criteria::parse(&text).ok()),
        listed: saved.listed.into_iter().collect(),
        removed: saved.removed,
        centre: saved.centre.map(Position::from_bytes),
        agency: saved.agency,
    };
    let initiator = Snapshots(cx).find_client(&saved.initiator).unwrap_or(ClientKey::OPERATOR);
    let group =
        AdHocGroup { initiator, participants, template: saved.template, is_released: false };
    ad_hoc::restore(cx, saved.id, group).is_ok()
}

/// Takes up a group's emergency state. False if the group has gone.
pub(crate) fn emergency(cx: &mut Context, saved: SavedEmergency, clocks: Clocks) -> bool {
    let Some(group) = cx.directory.find_group(saved.group.as_str()) else { return false };
    let (priority, since) = (saved.priority.into(), clocks.read(&saved.since));
    let declared = saved.declared.iter().map(|id| cx.directory.recall_user(id)).collect();
    let mut event = |declaration: SavedDeclaration, indicators| {
        let user = cx.directory.recall_user(&declaration.user);
        let position =
            declaration.position.and_then(|[north, east]| Position::from_degrees(north, east));
        let (group, alias) = (Some(saved.group.clone()), declaration.alias);
        (user, Arc::new(EmergencyEvent { group, by: Some(user), alias, indicators, position }))
    };
    let cause = saved.cause.map(|cause| event(cause, Indicators::of(priority, true)).1);
    let alerts = saved.alerts.into_iter().map(|alert| event(alert, Indicators::ALERT)).collect();
    let declarations = declarations(cx, &saved.particulars, clocks);
    let mut state =
        GroupEmergency { priority, declared, cause, alerts, since: Some(since), declarations };
    for &user in state.declared.iter().chain(state.alerts.keys()) {
        let cause = state.cause.as_ref().filter(|cause| cause.by == Some(user));
        let event = state.alerts.get(&user).or(cause).map(Arc::as_ref);
        supply_declaration(cx, &mut state.declarations, user, since, event);
    }
    cx.emergencies.restore(group, state);
    if priority == Tier::Emergency {
        let longest = cx.directory.group(group).max_emergency_duration();
        cx.out
            .set_deadline(Timer::EmergencyDuration(group), longest.map(|longest| since + longest));
    }
    true
}

fn declarations(cx: &mut Context, saved: &[SavedParticulars], clocks: Clocks) -> Declarations {
    let mut declarations = Declarations::default();
    for own in saved {
        let reported = own.reported.as_ref().map(|at| clocks.read(at));
        let fix = own.position.map(|bytes| Fix { position: Position::from_bytes(bytes), reported });
        let (number, since, alias) = (own.number, clocks.read(&own.since), own.alias.clone());
        let user = cx.directory.recall_user(&own.user);
        declarations.renew(user, Declaration { number, since, alias, fix });
    }
    declarations
}

/// Gives a user a declaration if none was stored, as the first release stored none.
fn supply_declaration(
    cx: &mut Context,
    declarations: &mut Declarations,
    user: UserKey,
    since: Instant,
    event: Option<&EmergencyEvent>,
) {
    if declarations.get(user).is_none() {
        let alias = event.and_then(|event| event.alias.clone());
        let position = event.and_then(|event| event.position);
        let fix = position.map(|position| Fix { position, reported: None });
        declarations.renew(user, Declaration { number: cx.out.next_id(), since, alias, fix });
    }
}

/// Gives a session's client its stored position. That comes before ad hoc groups, whose criteria may ask for it.
pub(crate) fn position(cx: &mut Context, saved: &SavedMedia) {
    if let Some(client) = Snapshots(cx).find_client(&saved.client) {
        cx.clients.set_position(client, saved.position.map(Position::from_bytes), &mut cx.out);
    }
}

/// Who started a stored call.
pub(super) fn caller(cx: &mut Context, saved: &SavedCall) -> Caller {
    let SavedClientKey(origin, number) = &saved.origin;
    Caller {
        user: cx.directory.recall_user(&saved.originator),
        client: ClientKey { user: cx.directory.recall_user(origin), number: *number },
        alias: saved.alias.clone(),
        position: saved.position.map(Position::from_bytes),
        is_anonymous: saved.anonymous,
        answer_mode: saved.answer_mode,
    }
}

/// Takes up a call without its legs. False if it had not begun, is no longer allowed, or its node has gone.
pub(crate) fn call(cx: &mut Context, id: CallId, saved: SavedCall, clocks: Clocks) -> bool {
    let caller = caller(cx, &saved);
    // A single server may have fewer workers than before. The legs of a call that loses its own are seated anew.
    let first = Worker { index: 0, ..saved.worker };
    let worker = [saved.worker, first].into_iter().find(|&own| cx.placement.has_worker(own));
    let Some(worker) = worker.filter(|_| !saved.is_in_setup) else { return false };
    cx.out.skip_ids(id.0);
    let call = match &saved.private {
        Some(private) => Some(private_call(cx, &saved, private, caller, clocks)),
        None => group_call(cx, &saved, caller),
    };
    let Some(mut call) = call else { return false };
    call.started = clocks.read(&saved.started);
    call.caller_leg = saved.caller_leg;
    call.is_broadcast = saved.broadcast;
    call.importance = saved.importance;
    (call.ssrc, call.bearer_seed) = (saved.ssrc, saved.bearer_seed);
    call.take_bearer(bearer_of(cx, call.group(), saved.has_lasting_tmgi));
    call.statistics.traffic = saved.traffic;
    call.left = saved.left.iter().filter_map(|id| cx.directory.find_user(id.as_str())).collect();
    call.statistics.highest_priority = saved.highest;
    call.statistics.talk_bursts = saved.talk_bursts;
    call.statistics.most_participants = saved.most_participants.unwrap_or(0);
    call.statistics.users = call.left.iter().copied().collect();
    cx.placement.add_call(call.rank(id), worker, call.group().is_some());
    cx.calls.insert(id, call);
    cx.out.set_deadline(Timer::CallDuration(id), saved.ends.map(|ends| clocks.read(&ends)));
    saved.branches.into_iter().for_each(|branch| cx.placement.restore_branch(id, branch));
    true
}

/// Takes up what a session carries. Returns its client, unless nothing of it could be taken up.
pub(crate) fn media(cx: &mut Context, session: LegId, saved: SavedMedia) -> Option<ClientKey> {
    let client = Snapshots(cx).find_client(&saved.client)?;
    cx.out.skip_ids(session.0);
    let carrier = saved.pre_established.as_ref().map(|_| session);
    if let Some(saved) = saved.pre_established
        && !cx.sessions.restore(session, client, saved, &mut cx.placement)
    {
        return None;
    }
    let own = saved.leg.filter(|leg| carrier.is_some() || leg.id == session);
    let has_leg = own.is_some_and(|saved| leg(cx, client, carrier, saved));
    if !has_leg && carrier.is_none() {
        return None;
    }
    if saved.is_migrating {
        cx.placement.set_migrating(session, true);
    }
    Some(client)
}

/// Has the client of a session that could not be taken up invited again, if its group call goes on.
pub(crate) fn displace(cx: &mut Context, remains: &MediaRemains) {
    let client = Snapshots(cx).find_client(&remains.client);
    let Some((client, id)) = client.zip(remains.call()) else { return };
    let group = cx.calls.get(id).and_then(Call::group);
    if group.is_some_and(|group| cx.is_affiliated(client, group)) {
        cx.calls[id].displaced.push(client);
    }
}

/// Puts a call that could not be taken up in the history. It had these users, and lasted until about `ended`.
pub(crate) fn write_off(
    cx: &mut Context,
    id: CallId,
    remains: CallRemains,
    users: BTreeSet<Id>,
    (ended, clocks): (Instant, Clocks),
) {
    let ending = ReleaseCause::CutOff.text();
    tracing::warn!(call = id.0, group = %remains.group, "a call ended: {ending}");
    let most_participants = remains.most_participants.unwrap_or(0).max(users.len());
    let mut users = users;
    users.extend(remains.left.into_iter().flatten().chain([remains.originator.clone()]));
    let started = remains.started.map_or(ended, |started| clocks.read(&started));
    let group = remains.private.is_none().then(|| remains.group.clone());
    let of_user = |id: &Id| cx.directory.user(cx.directory.find_user(id.as_str())?).agency.as_ref();
    let of_group =
        |id: &Id| cx.directory.group(cx.directory.find_group(id.as_str())?).agency.as_ref();
    let agencies = Agency::each_of(match &group {
        Some(group) => [of_group(group), None],
        None => [&remains.originator, &remains.group].map(of_user),
    });
    cx.out.journal(Event {
        group,
        agencies: agencies.clone(),
        ..Event::new(EventKind::CallEnded).in_call(id).with_detail(ending)
    });
    let past = PastCall {
        time: String::new(),
        call: id.0,
        group: remains.group,
        private: remains.private.map(|private| private.kind),
        caller: remains.originator,
        seconds: (ended - started).as_millis() as f64 / 1000.0,
        priority: remains.highest.unwrap_or_default().into(),
        broadcast: remains.broadcast == Some(true),
        most_participants,
        talk_bursts: remains.talk_bursts.unwrap_or(0),
        traffic: None,
        most_multicast_listeners: None,
        ending,
        users: users.into_iter().take(MAX_NAMED_USERS).collect(),
        agencies,
    };
    cx.out.effect(Effect::CallEnded(id, Box::new(past)));
}

/// Drops the branches and calls that the stored legs have left empty.
pub(crate) fn finish(cx: &mut Context) {
    for id in cx.calls.ids() {
        cx.placement.prune(id, &mut cx.out);
        let has_lost_caller =
            cx.calls[id].caller_leg.is_some_and(|leg| cx.calls.leg(leg).is_none());
        let call = &mut cx.calls[id];
        call.caller_leg.take_if(|_| has_lost_caller);
        let fewest = if call.private().is_some() { 2 } else { 1 };
        let is_too_small = call.legs().len() + call.displaced.len() < fewest;
        if is_too_small || has_lost_caller && call.is_broadcast {
            end_call(cx, id, ReleaseCause::CutOff);
        }
    }
}

/// Does what was under way when the last leader went: migrations, news of priority and invitations.
pub(crate) fn resume(cx: &mut Context) {
    cx.placement.migrating().into_iter().for_each(|session| announce_migration(cx, session));
    for id in cx.calls.ids() {
        // An emergency call's invitations may have pre-empted it.
        let Some(call) = cx.calls.get(id) else { continue };
        call.leg_ids().into_iter().for_each(|leg| notify_priority(cx, leg));
        invite_displaced(cx, id);
        if cx.calls.get(id).is_some() {
            invite_all(cx, id);
        }
    }
}

/// Invites those whose sessions were not kept, also to a chat. A call that is then empty ends.
pub(super) fn invite_displaced(cx: &mut Context, id: CallId) {
    let (displaced, group) = (std::mem::take(&mut cx.calls[id].displaced), cx.calls[id].group());
    let last = displaced.last().copied();
    slices::for_each(cx, group, displaced, move |cx, client| {
        invite(cx, id, client);
        if Some(client) == last && cx.calls.get(id).is_some_and(|call| call.legs().len() == 0) {
            end_call(cx, id, ReleaseCause::CutOff);
        }
    });
}

/// A stored call on a group, with the policy and the priority that the group has now.
pub(super) fn group_call(cx: &mut Context, saved: &SavedCall, caller: Caller) -> Option<Call> {
    let group = match saved.mirrors_chat {
        Some(is_chat) if let Some(user) = &saved.mirrored_for => {
            let user = cx.directory.find_user(user.as_str())?;
            let mirror = cx.partners.mirror_for(user, &saved.group, &mut cx.directory)?;
            cx.directory.set_model(mirror, if is_chat { Model::Chat } else { Model::Prearranged });
            Some(mirror)
        }
        Some(is_chat) => cx.partners.mirror(&saved.group, Some(is_chat), &mut cx.directory),
        None => cx.directory.find_group(saved.group.as_str()),
    };
    let group = group.filter(|&group| cx.calls.id_of(group).is_none())?;
    let definition = cx.directory.group(group);
    let is_protected_enough = match definition.protection {
        Protection::None => true,
        Protection::Hop => saved.security == SecurityPolicy::Hop,
        Protection::EndToEnd => matches!(saved.security, SecurityPolicy::EndToEnd(_)),
    };
    // As with a change while it runs, an urgent call goes on.
    let is_urgent = cx.emergencies.priority(group) > Tier::Normal;
    if !is_urgent && (definition.disabled || !is_protected_enough) {
        return None;
    }
    let policy = CallPolicy::of_group(definition);
    let mut call = Call::new(Target::Group(group), policy, saved.security, caller, cx.out.now());
    call.priority = cx.emergencies.priority(group);
    call.cause = cx.emergencies.cause(group).cloned();
    Some(call)
}

/// A stored private call, with its emergency state.
fn private_call(
    cx: &mut Context,
    saved: &SavedCall,
    stored: &SavedPrivateCall,
    caller: Caller,
    clocks: Clocks,
) -> Call {
    let callees = vec![saved.group.clone()];
    let mut private =
        PrivateCall::new(stored.kind.first_to_answer, callees, stored.called_alias.clone());
    private.declared = stored.declared.iter().map(|id| cx.directory.recall_user(id)).collect();
    private.alerts = stored.alerts.iter().map(|id| cx.directory.recall_user(id)).collect();
    private.declarations = declarations(cx, &stored.particulars, clocks);
    for &user in private.declared.union(&private.alerts) {
        supply_declaration(cx, &mut private.declarations, user, clocks.read(&saved.started), None);
    }
    let declarer = private.declared.first().copied();
    let priority = if declarer.is_some() { Tier::Emergency } else { Tier::Normal };
    // A party that had not yet heard of the last change is told this.
    let indicators = Indicators {
        alert: declarer.map(|user| private.alerts.contains(&user)),
        ..Indicators::of(Tier::Emergency, declarer.is_some())
    };
    let cause =
        EmergencyEvent { group: None, by: declarer, alias: None, indicators, position: None };

    let partner = cx.directory.partner_behind(caller.client);
    let policy = CallPolicy::of_private_call(&cx.private_policy, !stored.kind.full_duplex, partner);
    let mut call =
        Call::new(Target::Private(Box::new(private)), policy, saved.security, caller, cx.out.now());
    (call.priority, call.cause) = (priority, Some(Arc::new(cause)));
    call
}

fn leg(cx: &mut Context, client: ClientKey, session: Option<LegId>, saved: SavedLeg) -> bool {
    let SavedLeg { id, call, segment, port, .. } = saved;
    let is_new = |own: &&Call| own.leg_of(client).is_none() && cx.calls.leg(id).is_none();
    let Some(running) = cx.calls.get(call).filter(is_new) else { return false };
    if let Some(group) = running.group() {
        // A partner let the client into its group, and will be asked again.
        if running.policy.controlling_system.is_some() {
            cx.directory.add_member(group, client.user, false);
            cx.clients.set_affiliated(client, group, true);
        }
        if !cx.is_affiliated(client, group) {
            return false;
        }
    }
    let claim = PortClaim { worker: segment.worker, port, hosts: saved.hosts.into() };
    cx.out.skip_ids(id.0);
    if !cx.placement.restore_seat(call, id, segment, session.is_none().then_some(claim)) {
        let seat = Seat::Member(saved.media.remote.hosts().into());
        if session.is_some() || reseat_as(cx, call, id, &seat, Tier::Normal).is_err() {
            return false;
        }
        cx.placement.set_migrating(id, true);
    }
    let mut leg = Leg::new(call, client, session);
    leg.alias = saved.alias;
    leg.ssrc = saved.ssrc;
    leg.offers = saved.offers;
    leg.known_priority = saved.known_priority;
    let Call { bearer, statistics, .. } = &mut cx.calls[call];
    bearer.set_listening(id, saved.on_bearer);
    statistics.most_on_bearer = bearer.served();
    leg.latched = saved.latched;
    cx.calls.insert_leg(id, leg);
    cx.calls.set_media(id, saved.media);
    if let Some(session) = session {
        cx.sessions.attach(session, call, id);
        cx.placement.make_busy(session, &mut cx.out);
    }
    true
}
