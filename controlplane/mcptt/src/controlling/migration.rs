//! Moving calls off a media node that has died or is draining.

use super::publish::publish_call;
use super::regroup::resume_requests;
use super::release::{end_session, leave};
use super::seating::{announce_migration, follow_relocation, preempt, reseat, seat_of};
use super::slices;
use super::state::{Context, Urgency};
use super::status::queue;
use super::teardown::{end_call, vacate_ended_calls};
use crate::media::NodeId;
use crate::outbox::Timer;
use crate::placement::Segment;
use crate::refusal::{LeaveReason, Refusal, ReleaseCause};
use std::collections::BTreeSet;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, LegId, Tier};

/// How long a migrated floor stays shut for members who may still be talking on the old one.
pub(super) const FOLLOW_TIMEOUT: Duration = Duration::from_secs(1);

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

/// Moves calls and then idle sessions off a node that is not open, in slices, until about `budget` sessions have been.
///
/// It does nothing while the node's last evacuation goes on, and stops if the node returns.
pub(crate) fn evacuate(cx: &mut Context, node: NodeId, mode: MigrationMode, mut budget: usize) {
    if !cx.evacuations.insert(node) {
        return;
    }
    let mut segments = cx.placement.segments_on(node).into_iter();
    let mut sessions = Vec::from_iter(cx.placement.idle_sessions()).into_iter();
    let urgency = if mode < MigrationMode::NodeLost { Urgency::Routine } else { Urgency::Urgent };
    slices::until_done_as(cx, urgency, move |cx, mut steps| {
        if cx.placement.is_open(node) || cx.comparisons.contains_key(&node) {
            budget = 0;
        }
        while steps > 0 && budget > 0 {
            let moved = if let Some(id) = segments.next() {
                evacuate_segment(cx, node, id, mode)
            } else if let Some(session) = sessions.next() {
                evacuate_idle_session(cx, node, session, mode)
            } else {
                break;
            };
            (steps, budget) = (steps.saturating_sub(moved.max(1)), budget.saturating_sub(moved));
        }
        let left = if budget == 0 { 0 } else { segments.len() + sessions.len() };
        if left == 0 {
            cx.evacuations.remove(&node);
        }
        left
    });
}

/// Moves a segment, if it is still on the node and its call is not moving already. Returns how many legs.
fn evacuate_segment(cx: &mut Context, node: NodeId, id: CallId, mode: MigrationMode) -> usize {
    if mode == MigrationMode::LastAttempt {
        vacate_ended_calls(cx);
    }
    let call = cx.calls.get(cx.placement.call_of(id));
    let is_at_rest = call.is_some_and(|call| call.unmoved_legs.is_empty());
    let segment = cx.placement.segment(id).filter(|own| is_at_rest && own.worker.node == node);
    segment.map_or(0, |segment| vacate(cx, segment, mode))
}

/// Moves a pre-established session, if it is still idle on the node. Returns how many that were.
fn evacuate_idle_session(
    cx: &mut Context,
    node: NodeId,
    session: LegId,
    mode: MigrationMode,
) -> usize {
    let is_there = cx.placement.claim(session).is_some_and(|claim| claim.worker.node == node);
    if !is_there || cx.sessions.leg(session).is_some() {
        return 0;
    }
    let worker = cx.planner().move_session(session);
    match worker.and_then(|to| cx.placement.move_session(session, to, &mut cx.out)) {
        Ok(relocation) => follow_relocation(cx, session, relocation),
        Err(_) if mode == MigrationMode::LastAttempt => end_session(cx, session, LeaveReason::Lost),
        Err(_) => {}
    }
    1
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
}

/// Takes note that a session's client has followed it to another node, and that its answer has been taken.
pub(crate) fn followed(cx: &mut Context, session: LegId) {
    let id = cx.leg_in_session(session);
    let Some(call) = cx.calls.leg(id).map(|leg| leg.call) else { return };
    let awaited = &mut cx.calls[call].migrating_legs;
    if awaited.remove(&id) && awaited.is_empty() {
        reopen_floor(cx, call);
    }
    resume_requests(cx, call, false);
}

/// Opens a migrated call's floor, whether or not all its members have followed it.
pub(super) fn reopen_floor(cx: &mut Context, id: CallId) {
    cx.out.stop(Timer::Migration(id));
    cx.calls[id].migrating_legs.clear();
    publish_call(cx, id);
    requeue(cx, id);
}

/// Has the requests that were carried over made in their order, each as soon as its leg is back.
fn requeue(cx: &mut Context, id: CallId) {
    if !cx.calls[id].floor.carried.is_empty() {
        cx.out.start(Timer::Merge(id), FOLLOW_TIMEOUT);
        resume_requests(cx, id, false);
    }
}

/// The members of ours who wait for a call's floor, in their order.
pub(super) fn waiting(cx: &Context, id: CallId) -> Vec<LegId> {
    let call = &cx.calls[id];
    let mut seen = BTreeSet::new();
    let is_ours = |leg| cx.calls.leg(leg).is_some_and(|leg| cx.directory.is_local(leg.client));
    let legs = queue(cx, id, call).chain(&call.floor.carried).copied();
    legs.filter(|&leg| is_ours(leg) && seen.insert(leg)).collect()
}

/// Moves a branch's legs or, for a root, the whole call. A large one is moved in slices. Returns how many legs.
fn vacate(cx: &mut Context, segment: Segment, mode: MigrationMode) -> usize {
    let id = cx.placement.call_of(segment.id);
    let (call, is_root) = (&cx.calls[id], segment.id == id);
    let count = cx.placement.legs_moving_with(segment);
    let is_busy =
        !call.floor.talkers.is_empty() || call.queue_length(id) > 0 || call.setup.is_some();
    let can_wait = mode < MigrationMode::NodeLost;
    let waits_for_silence = mode == MigrationMode::BetweenBursts && is_busy;
    let waits_for_room = can_wait && cx.planner().free_legs() <= count;
    if waits_for_silence || waits_for_room {
        return 0;
    }
    let priority = if can_wait { Tier::Normal } else { call.priority };
    let mut waiters = waiting(cx, id);
    if is_root && move_root(cx, id, priority).is_err() {
        if mode == MigrationMode::LastAttempt {
            end_call(cx, id, ReleaseCause::Stranded);
        }
        return 0;
    }

    let (mut legs, group) = (cx.calls[id].leg_ids(), cx.calls[id].group());
    legs.retain(|&leg| is_root || cx.placement.segment_of(id, leg) == segment);
    cx.calls[id].unmoved_legs.extend(&legs);
    waiters.retain(|leg| cx.calls[id].unmoved_legs.contains(leg));
    if !waiters.is_empty() {
        cx.calls[id].floor.carried = waiters.into();
        cx.out.start(Timer::Merge(id), 2 * FOLLOW_TIMEOUT);
    }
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
