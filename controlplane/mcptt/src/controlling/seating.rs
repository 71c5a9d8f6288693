//! Giving calls and legs their places, by committing placement's plans.

use super::journal::{note_attendance, note_call, note_leg, target_id};
use super::multicast::bearer_of;
use super::publish::{call_spec, follow_right_of_way, publish_call, publish_leg};
use super::release::leave;
use super::state::{Call, Caller, Context, Leg};
use super::teardown::end_call;
use crate::effect::Effect;
use crate::journal::EventKind;
use crate::media::{MediaPolicy, NegotiatedMedia};
use crate::outbox::Timer;
use crate::placement::{CallPlan, Preemption, Relocation, Seat, Site};
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use crate::request::CallRequest;
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::{ClientKey, GroupKey};

/// The seat of a client whose media is at these hosts.
pub(super) fn seat_at(cx: &Context, client: ClientKey, hosts: &[IpAddr]) -> Seat {
    if cx.directory.has_own_legs(client) {
        Seat::Member(hosts.into())
    } else {
        Seat::Trunk(hosts.into())
    }
}

/// The seat that a caller needs. A pre-established session must be free, and must suit the call.
pub(super) fn seat_for(
    cx: &Context,
    request: &CallRequest,
    policy: MediaPolicy,
) -> Result<Seat, Refusal> {
    let Some(session) = request.session else {
        return Ok(seat_at(cx, request.client, &request.media.remote.hosts()));
    };
    if cx.sessions.leg(session).is_some() {
        Err(Refusal::SessionBusy)
    } else if !policy.codecs.contains(request.media.format) {
        Err(Refusal::WrongCodec)
    } else if !policy.security.admits(&request.media) {
        Err(Refusal::WrongProtection)
    } else {
        Ok(Seat::Session(session))
    }
}

/// The caller of a request, as those whom it calls may see it.
pub(super) fn caller_of(cx: &Context, request: &CallRequest, group: Option<GroupKey>) -> Caller {
    let (user, profile) = (request.client.user, cx.directory.user(request.client.user));
    let is_anonymous = request.media.private || profile.private;
    let alias = cx.aliases.for_call(user, group, request.alias.as_ref(), &cx.directory);
    Caller {
        user,
        client: cx.directory.serving_client(request.client),
        alias: alias.filter(|_| !is_anonymous),
        position: request.position.filter(|_| !is_anonymous && profile.shares_location()),
        is_anonymous,
        answer_mode: request.answer_mode,
    }
}

/// Ends the calls that a plan has chosen to make room, and frees the seats that it needs of them.
pub(super) fn preempt(cx: &mut Context, Preemption { calls, seats, legs }: Preemption) {
    legs.into_iter().for_each(|leg| leave(cx, leg, LeaveReason::Preempted));
    calls.into_iter().for_each(|call| end_call(cx, call, ReleaseCause::Preempted));
    for (call, leg) in seats {
        if cx.placement.is_placed(call) {
            cx.placement.unseat(call, leg, &mut cx.out);
        }
    }
}

/// Starts a call that has no legs yet, as planned.
pub(super) fn open_call(cx: &mut Context, mut call: Call, plan: CallPlan) -> CallId {
    call.take_bearer(bearer_of(cx, call.group(), !cx.has_older_nodes));
    preempt(cx, plan.preempted);
    let (id, caller) = (CallId(cx.out.next_id()), call.caller.user);
    let by = &cx.directory.user(caller).id;
    tracing::info!(call = id.0, group = %target_id(cx, &call), %by, "a call started");
    cx.placement.add_call(call.rank(id), plan.worker, call.group().is_some());
    cx.calls.insert(id, call);
    cx.counts.note_start(cx.calls[id].priority);
    note_call(cx, EventKind::CallStarted, id, caller);
    publish_call(cx, id);
    limit_duration(cx, id);
    id
}

/// Runs or stops TNG3. It does not run in an emergency, and starts afresh after one.
pub(super) fn limit_duration(cx: &mut Context, id: CallId) {
    let (call, timer) = (&cx.calls[id], Timer::CallDuration(id));
    match call.policy.max_duration.filter(|_| call.priority < Tier::Emergency) {
        Some(longest) if cx.out.deadline(timer).is_none() => cx.out.start(timer, longest),
        Some(_) => {}
        None => cx.out.stop(timer),
    }
}

/// Gives a client a leg in a running call. `priority` is the call's, or the one that it is about to get.
pub(super) fn add_leg(
    cx: &mut Context,
    call: CallId,
    client: ClientKey,
    seat: &Seat,
    priority: Tier,
) -> Result<LegId, Refusal> {
    let site = make_room(cx, call, seat, priority)?;
    add_leg_at(cx, call, client, seat, site, priority)
}

/// Gives a client a leg at the root of a new call, whose plan has room for that seat.
pub(super) fn add_first_leg(
    cx: &mut Context,
    call: CallId,
    client: ClientKey,
    seat: &Seat,
) -> Result<LegId, Refusal> {
    let (site, priority) = (Site::Segment(cx.placement.root(call)), cx.calls[call].priority);
    add_leg_at(cx, call, client, seat, site, priority)
        .inspect_err(|_| end_call(cx, call, ReleaseCause::Failed))
}

/// The seat that a leg has, or would need on another worker.
pub(super) fn seat_of(cx: &Context, id: LegId) -> Seat {
    let (leg, hosts) =
        (&cx.calls[id], cx.placement.claim(id).map_or(&[][..], |claim| &claim.hosts));
    leg.session.map_or_else(|| seat_at(cx, leg.client, hosts), Seat::Session)
}

/// Finds a new seat for a leg that no worker has.
pub(super) fn reseat(cx: &mut Context, id: LegId, priority: Tier) -> Result<(), Refusal> {
    let (call, seat) = (cx.calls[id].call, seat_of(cx, id));
    reseat_as(cx, call, id, &seat, priority)
}

/// Finds a leg that no worker has a seat of this kind in a call.
pub(super) fn reseat_as(
    cx: &mut Context,
    call: CallId,
    id: LegId,
    seat: &Seat,
    priority: Tier,
) -> Result<(), Refusal> {
    let site = make_room(cx, call, seat, priority)?;
    occupy(cx, call, id, seat, site)
}

/// Gives a leg its media, which makes an invited one a participant.
pub(super) fn set_media(cx: &mut Context, id: LegId, media: NegotiatedMedia) {
    let is_new = cx.calls.set_media(id, media);
    let Leg { call, client, session, .. } = cx.calls[id];
    cx.calls[call].security = cx.calls[call].security.settled_by(&media);
    if let Some(session) = session {
        cx.placement.make_busy(session, &mut cx.out);
    }
    publish_leg(cx, id);
    if is_new {
        note_leg(cx, EventKind::Joined, id, None);
        note_attendance(cx, id);
        follow_right_of_way(cx, call, client);
    }
}

/// Has a session's client offered its new node and new keys. One who was talking gets the floor back.
pub(super) fn announce_migration(cx: &mut Context, session: LegId) {
    let id = cx.leg_in_session(session);
    if let Some(call) = cx.calls.leg(id).map(|leg| leg.call) {
        let was_talking = cx.calls[call].floor.talkers.remove(&id);
        cx.calls[id].resumes_talking |= was_talking;
    }
    cx.placement.set_migrating(session, true);
    cx.out.effect(Effect::Migrated(session));
}

/// Tells the client of a pre-established session that has moved, and keeps it idle unless it is in a call.
pub(super) fn follow_relocation(cx: &mut Context, session: LegId, relocation: Relocation) {
    match relocation {
        Relocation::Stayed => return,
        Relocation::OtherPort => cx.out.effect(Effect::Renegotiate(session)),
        Relocation::OtherNode => announce_migration(cx, session),
    }
    // A leg that a merge is moving is in neither call, and its session stays busy.
    let is_unused = |leg| cx.calls.leg(leg).is_some_and(|leg| leg.media.is_none());
    if cx.sessions.leg(session).is_none_or(is_unused) {
        cx.sessions.make_idle(session, &mut cx.placement, &cx.directory, &mut cx.out);
    }
}

/// Plans a seat in a call, and ends the calls that are in its way.
fn make_room(cx: &mut Context, call: CallId, seat: &Seat, priority: Tier) -> Result<Site, Refusal> {
    let plan = cx.planner().seat(call, seat, priority)?;
    preempt(cx, plan.preempted);
    Ok(plan.site)
}

fn add_leg_at(
    cx: &mut Context,
    call: CallId,
    client: ClientKey,
    seat: &Seat,
    site: Site,
    priority: Tier,
) -> Result<LegId, Refusal> {
    let id = LegId(cx.out.next_id());
    occupy(cx, call, id, seat, site)?;
    let session = if let Seat::Session(session) = seat { Some(*session) } else { None };
    let mut leg = Leg::new(call, client, session);
    match session {
        // Connect cannot tell of an emergency, so its client takes the call for a normal one at first.
        Some(session) => cx.sessions.attach(session, call, id),
        None => leg.known_priority = priority,
    }
    cx.calls.insert_leg(id, leg);
    Ok(id)
}

fn occupy(
    cx: &mut Context,
    call: CallId,
    id: LegId,
    seat: &Seat,
    site: Site,
) -> Result<(), Refusal> {
    let segment = match site {
        Site::Segment(segment) => segment,
        Site::NewBranch(worker) => {
            let spec = call_spec(cx, call);
            cx.placement.open_branch(call, worker, &spec, &mut cx.out)?
        }
    };
    let relocation = cx.placement.seat(id, seat, segment, &mut cx.out)?;
    if let Seat::Session(session) = seat {
        follow_relocation(cx, *session, relocation);
    }
    Ok(())
}
