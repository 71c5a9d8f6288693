//! Moving calls off a media node that has died or is draining, and putting right one that has been out of touch.

use super::journal::note_talk;
use super::publish::{publish_call, publish_leg};
use super::release::{end_session, leave};
use super::seating::{announce_migration, follow_relocation, preempt, reseat, seat_of};
use super::slices;
use super::state::{Call, Context};
use super::teardown::{end_call, vacate_ended_calls};
use crate::media::NodeId;
use crate::outbox::Timer;
use crate::placement::Segment;
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, LegId, Tier};

/// How long a migrated floor stays shut for members who may still be talking on the old one.
const FOLLOW_TIMEOUT: Duration = Duration::from_secs(1);

/// What a node's workers have: each call with its legs, and their ports and hosts.
pub type Holdings = BTreeMap<CallId, BTreeMap<LegId, (u16, [IpAddr; 2])>>;

/// How pressing it is to empty a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MigrationMode {
    /// Calls move between talk bursts, if there is room.
    BetweenBursts,
    /// Calls move whoever talks, if there is room.
    Immediate,
    /// Calls are silent, so an emergency call may pre-empt another.
    NodeLost,
    /// Calls that there is still no room for end.
    LastAttempt,
}

/// Moves calls off a node that is not open, until about `budget` sessions have been.
pub(crate) fn evacuate(cx: &mut Context, node: NodeId, mode: MigrationMode, mut budget: usize) {
    for id in cx.placement.segments_on(node) {
        if budget == 0 {
            return;
        }
        vacate_ended_calls(cx);
        let is_moving = |call: &Call| !call.unmoved_legs.is_empty();
        if cx.calls.get(cx.placement.call_of(id)).is_some_and(is_moving) {
            continue;
        }
        if let Some(segment) = cx.placement.segment(id).filter(|own| own.worker.node == node) {
            budget = budget.saturating_sub(vacate(cx, segment, mode));
        }
    }
    let mut idle = cx.sessions.on_node(node, &cx.placement);
    idle.retain(|&session| cx.sessions.leg(session).is_none());
    for session in idle.into_iter().take(budget) {
        let worker = cx.planner().move_session(session);
        match worker.and_then(|to| cx.placement.move_session(session, to, &mut cx.out)) {
            Ok(relocation) => follow_relocation(cx, session, relocation),
            Err(_) if mode == MigrationMode::LastAttempt => {
                end_session(cx, session, LeaveReason::Lost)
            }
            Err(_) => {}
        }
    }
}

/// Moves the members of a branch that its root cannot reach, as if their node had died.
pub(super) fn branch_is_cut_off(cx: &mut Context, id: CallId, trunk: LegId) {
    if cx.calls.get(id).is_none() {
        return;
    }
    let Some(branch) = cx.placement.branches(id).iter().find(|own| own.trunk() == trunk) else {
        return;
    };
    let (root, segment) = (cx.placement.root(id), branch.segment());
    cx.placement.quarantine(root.worker, segment.worker, &mut cx.out);
    vacate(cx, segment, MigrationMode::NodeLost);
}

/// Takes note that a session's client has answered the offer of another node. Its answer is to be taken next.
///
/// If its call has begun to move again meanwhile, its leg is moved ahead of its turn, for its seat may be gone.
pub(crate) fn arrived(cx: &mut Context, session: LegId) {
    let id = cx.leg_in_session(session);
    if let Some((leg, call)) = cx.calls.leg_and_call(id) {
        let (call, priority) = (leg.call, call.priority);
        if cx.calls[call].unmoved_legs.remove(&id) {
            move_leg(cx, id, priority);
        }
    }
    cx.placement.set_migrating(session, false);
}

/// Takes note that a session's client has followed it to another node, and that its answer has been taken.
pub(crate) fn followed(cx: &mut Context, session: LegId) {
    let id = cx.leg_in_session(session);
    let Some(call) = cx.calls.leg(id).map(|leg| leg.call) else { return };
    let awaited = &mut cx.calls[call].migrating_legs;
    if awaited.remove(&id) && awaited.is_empty() {
        reopen_floor(cx, call);
    }
}

/// Opens a migrated call's floor, whether or not all its members have followed it.
pub(super) fn reopen_floor(cx: &mut Context, id: CallId) {
    cx.out.stop(Timer::Migration(id));
    cx.calls[id].migrating_legs.clear();
    publish_call(cx, id);
}

/// Brings a node that has been out of touch in line with what it should have.
///
/// Only the comparison is done at once. It keeps each leg that the node lacks off the workers, since that leg needs new keys.
pub(crate) fn reconcile(
    cx: &mut Context,
    node: NodeId,
    held: &Holdings,
    talkers: &BTreeSet<LegId>,
) {
    vacate_ended_calls(cx);
    let strays = remove_strays(cx, node, held);
    let is_lost = |segment: Segment, leg| {
        let is_held = held.get(&segment.id).is_some_and(|legs| legs.contains_key(&leg));
        segment.worker.node == node && (!is_held || strays.contains(&(segment.id, leg)))
    };
    let is_there = |segment: Segment| segment.worker.node == node;
    let mut routine = Vec::new();
    for id in cx.calls.ids() {
        let mut branches = cx.placement.branches(id).iter().map(|branch| branch.segment());
        if !is_there(cx.placement.root(id)) && !branches.any(is_there) {
            continue;
        }
        publish_call(cx, id);
        cx.placement.renew_trunks(id, is_lost, &mut cx.out);
        let mut repairs = Vec::new();
        for leg in cx.calls[id].leg_ids() {
            let segment = cx.placement.segment_of(id, leg);
            if !is_there(segment) || !cx.is_on_worker(leg) {
                continue;
            } else if is_lost(segment, leg) {
                repairs.push(withhold(cx, cx.calls.session_of(leg)));
                continue;
            }
            repairs.push(Repair::Leg(leg));
            if cx.calls[id].floor.talkers.contains(&leg) != talkers.contains(&leg) {
                note_talk(cx, leg, talkers.contains(&leg));
            }
        }
        if cx.calls[id].priority == Tier::Normal {
            routine.append(&mut repairs);
        } else {
            slices::for_each(cx, cx.calls[id].group(), repairs, repair);
        }
    }
    cx.placement.publish_idle_calls(node, &mut cx.out);
    for session in cx.sessions.on_node(node, &cx.placement) {
        match cx.placement.idle_segment(session) {
            Some(segment) if is_lost(segment, session) => routine.push(withhold(cx, session)),
            Some(_) => routine.push(Repair::IdleSession(session)),
            None => {}
        }
    }
    // Those who hear nothing go first.
    routine.sort_by_key(|repair| !matches!(repair, Repair::Lost(_)));
    slices::for_each(cx, None, routine, repair);
}

/// What a node that has been out of touch still needs for one of its seats.
enum Repair {
    /// The node lacks this session's leg, so its client is offered new keys.
    Lost(LegId),
    /// The node may have missed a change of this leg.
    Leg(LegId),
    /// The node may have missed a change of this pre-established session.
    IdleSession(LegId),
}

/// Keeps a session off the workers until its client has answered an offer.
fn withhold(cx: &mut Context, session: LegId) -> Repair {
    cx.placement.set_migrating(session, true);
    Repair::Lost(session)
}

fn repair(cx: &mut Context, repair: Repair) {
    match repair {
        Repair::Lost(session) if cx.placement.is_migrating(session) => {
            announce_migration(cx, session);
        }
        Repair::Leg(leg) => publish_leg(cx, leg),
        Repair::IdleSession(session) if cx.placement.idle_segment(session).is_some() => {
            cx.sessions.make_idle(session, &mut cx.placement, &cx.directory, &mut cx.out);
        }
        Repair::Lost(_) | Repair::IdleSession(_) => {}
    }
}

/// Rids a node of the calls and legs that it should not have. Returns the legs that it takes out of calls that stay.
///
/// This comes first, since another leg may have a stray's old port by now.
fn remove_strays(cx: &mut Context, node: NodeId, held: &Holdings) -> BTreeSet<(CallId, LegId)> {
    let mut strays = BTreeSet::new();
    for (&id, legs) in held {
        let Some(segment) = cx.placement.segment(id).filter(|own| own.worker.node == node) else {
            cx.out.command(node, id, Change::Close);
            continue;
        };
        for (&leg, (port, hosts)) in legs {
            if !belongs(cx, segment, leg) || !has_port(cx, leg, *port, hosts) {
                strays.insert((id, leg));
                segment.command(Change::Leave(leg), &mut cx.out);
            }
        }
    }
    strays
}

/// Whether a segment should have a leg: a participant's, an idle session's or a trunk's.
fn belongs(cx: &Context, segment: Segment, id: LegId) -> bool {
    let is_participant =
        cx.is_on_worker(id) && cx.placement.segment_of(cx.calls[id].call, id) == segment;
    is_participant
        || cx.placement.idle_segment(id) == Some(segment)
        || cx.placement.is_trunk(segment, id)
}

/// Whether a leg still has this port for these hosts. A trunk between segments keeps its own.
fn has_port(cx: &Context, id: LegId, port: u16, hosts: &[IpAddr]) -> bool {
    let claim = cx.placement.claim(cx.calls.session_of(id));
    claim.is_none_or(|own| own.port == port && hosts.iter().all(|host| own.hosts.contains(host)))
}

/// Moves a branch's legs or, for a root, the whole call. A large one is moved in slices. Returns how many legs.
fn vacate(cx: &mut Context, segment: Segment, mode: MigrationMode) -> usize {
    let id = cx.placement.call_of(segment.id);
    let (call, is_root) = (&cx.calls[id], segment.id == id);
    let mut legs = call.leg_ids();
    legs.retain(|&leg| is_root || cx.placement.segment_of(id, leg) == segment);
    let is_busy =
        !call.floor.talkers.is_empty() || call.queue_length(id) > 0 || call.setup.is_some();
    let can_wait = mode < MigrationMode::NodeLost;
    let waits_for_silence = mode == MigrationMode::BetweenBursts && is_busy;
    let waits_for_room = can_wait && cx.planner().free_legs() <= legs.len();
    if waits_for_silence || waits_for_room {
        return 0;
    }
    let priority = if can_wait { Tier::Normal } else { call.priority };
    if is_root && move_root(cx, id, priority).is_err() {
        if mode == MigrationMode::LastAttempt {
            end_call(cx, id, ReleaseCause::Stranded);
        }
        return 0;
    }

    let (count, group) = (legs.len(), cx.calls[id].group());
    cx.calls[id].unmoved_legs.extend(&legs);
    let legs = Vec::from_iter(legs.into_iter().map(|leg| (leg, cx.calls.session_of(leg))));
    slices::for_each(cx, group, legs, move |cx, (leg, session)| {
        if let Some(call) = cx.calls.get_mut(id)
            && call.unmoved_legs.remove(&leg)
        {
            move_leg(cx, leg, priority);
        }
        // A pre-established session outlives its leg, and no worker has it until it has answered an offer.
        let has_left = cx.calls.leg_and_call(leg).is_none();
        if has_left && session != leg && cx.placement.is_migrating(session) {
            announce_migration(cx, session);
        }
    });
    count
}

/// Gives a leg a new seat, unless it has left. It is lost if there is none.
fn move_leg(cx: &mut Context, id: LegId, priority: Tier) {
    let Some((leg, _)) = cx.calls.leg_and_call(id) else { return };
    let session = cx.calls.session_of(id);
    if cx.is_on_worker(id) {
        cx.placement.segment_of(leg.call, id).command(Change::Leave(id), &mut cx.out);
    }
    cx.placement.withdraw(session, &mut cx.out);
    match reseat(cx, id, priority) {
        Ok(()) => announce_migration(cx, session),
        Err(_) => leave(cx, id, LeaveReason::Lost),
    }
}

/// Gives a call a root on another worker, where its floor stays shut until its members have followed.
fn move_root(cx: &mut Context, id: CallId, priority: Tier) -> Result<(), Refusal> {
    let plan = if cx.calls[id].private().is_some() {
        // It has no branches, so all of it must fit.
        let seats = cx.calls[id].legs().map(|(_, leg)| seat_of(cx, leg));
        cx.planner().call(&Vec::from_iter(seats), priority)?
    } else {
        cx.planner().root(priority)?
    };
    preempt(cx, plan.preempted);
    cx.placement.move_root(id, plan.worker, &mut cx.out);
    let mut legs = cx.calls[id].leg_ids();
    for &leg in &legs {
        cx.placement.withdraw(cx.calls.session_of(leg), &mut cx.out);
    }
    legs.retain(|&leg| cx.calls[leg].media.is_some());
    cx.calls[id].migrating_legs = BTreeSet::from_iter(legs);
    cx.calls[id].floor.queues.clear();
    for talker in std::mem::take(&mut cx.calls[id].floor.talkers) {
        cx.calls[talker].resumes_talking = true;
    }
    tracing::info!(call = id.0, to = cx.placement.node_name(plan.worker), "a call is moved");
    cx.out.start(Timer::Migration(id), FOLLOW_TIMEOUT);
    publish_call(cx, id);
    Ok(())
}
