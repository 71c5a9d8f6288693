//! Putting right a media node that has been out of touch.
//!
//! Its holdings are compared in slices. Until that is done it gets only the comparison's own commands, because
//! any other might meet a stray on its port, a call that is not open, or a leg that the node has lost and whose
//! keys must not start counting again. What each withheld command was about is compared once more.

use super::journal::note_talk;
use super::publish::{publish_call, publish_leg};
use super::seating::announce_migration;
use super::slices;
use super::state::{Check, Comparison, Context, Holdings, Repair, Urgency};
use crate::media::NodeId;
use crate::placement::Segment;
use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, Change, LegId, Tier};

/// How many legs are compared for one step of a slice, which might otherwise send a SIP message.
const LEGS_IN_A_STEP: usize = 8;

/// Begins to bring a node in line with what it should have. It takes no new calls until it has been compared.
pub(crate) fn reconcile(cx: &mut Context, node: NodeId, held: Holdings, talkers: &BTreeSet<LegId>) {
    let placed = cx.placement.segments_on(node);
    follow_talkers(cx, node, &placed, talkers);

    // Strays go first, since another leg may have a stray's old port by now, and another call its slot.
    let mut checks = VecDeque::from_iter(held.keys().copied().map(Check::Held));
    checks.extend(placed.into_iter().chain(cx.placement.idle_calls_on(node)).map(Check::Placed));
    checks.extend(cx.placement.idle_sessions().map(Check::IdleSession));

    // A node that links twice in a row keeps the repairs that it is owed already.
    let earlier = cx.comparisons.remove(&node);
    let is_under_way = earlier.is_some();
    let earlier = earlier.unwrap_or_default();
    let opens = earlier.opens || cx.placement.is_open(node);
    cx.comparisons.insert(node, Comparison { held, checks, opens, ..earlier });
    cx.placement.open_node(node, false);
    if !is_under_way {
        slices::until_done_as(cx, Urgency::Urgent, move |cx, steps| compare(cx, node, steps));
    }
}

/// Sets whether new calls may be put on a node, from when it has been compared.
pub(crate) fn open_node(cx: &mut Context, node: NodeId, is_open: bool) {
    match cx.comparisons.get_mut(&node) {
        Some(comparison) => comparison.opens = is_open,
        None => cx.placement.open_node(node, is_open),
    }
}

/// Takes up who has begun or ceased to talk on a node. That is done at once, so that no later event is undone.
fn follow_talkers(cx: &mut Context, node: NodeId, placed: &[CallId], talkers: &BTreeSet<LegId>) {
    let calls = placed.iter().filter_map(|&id| cx.calls.get(cx.placement.call_of(id)));
    let known = BTreeSet::from_iter(calls.flat_map(|call| &call.floor.talkers).copied());
    for &leg in known.symmetric_difference(talkers) {
        let is_there = |call| cx.placement.segment_of(call, leg).worker.node == node;
        if cx.is_on_worker(leg) && is_there(cx.calls[leg].call) {
            note_talk(cx, leg, talkers.contains(&leg));
            // Whoever has had its turn meanwhile waits no longer.
            let call = cx.calls[leg].call;
            for queue in cx.calls[call].floor.queues.values_mut() {
                if let Some(place) = queue.first.iter().position(|&own| own == leg) {
                    queue.first.remove(place);
                    queue.length = queue.length.saturating_sub(1);
                }
            }
        }
    }
}

/// Does one slice of a comparison, and begins the repairs after the last. Returns how many checks are left.
fn compare(cx: &mut Context, node: NodeId, steps: usize) -> usize {
    let Some(mut comparison) = cx.comparisons.remove(&node) else { return 0 };
    let missed = cx.out.stop_withholding(node);
    // More is done for each command that was withheld, so that a busy node is done with too.
    let mut budget = (steps + missed.len()) * LEGS_IN_A_STEP;
    comparison.checks.extend(missed.into_iter().map(|(segment, leg)| match leg {
        Some(leg) => Check::Leg(segment, leg),
        None => Check::Segment(segment),
    }));
    while budget > 0
        && let Some(check) = comparison.checks.pop_front()
    {
        let is_leg = matches!(check, Check::Stray(..) | Check::Leg(..) | Check::IdleSession(_));
        budget = budget.saturating_sub(if is_leg { 1 } else { LEGS_IN_A_STEP });
        carry_out(cx, node, &mut comparison, check);
    }

    let checks_left = comparison.checks.len();
    if checks_left > 0 {
        cx.out.withhold_commands(node);
        cx.comparisons.insert(node, comparison);
    } else {
        cx.placement.open_node(node, comparison.opens);
        slices::for_each_as(cx, Urgency::Urgent, comparison.urgent_repairs, repair);
        slices::for_each_as(cx, Urgency::Routine, comparison.routine_repairs, repair);
    }
    checks_left
}

fn carry_out(cx: &mut Context, node: NodeId, comparison: &mut Comparison, check: Check) {
    match check {
        Check::Held(id) if placed_segment(cx, node, id).is_some() => {
            for &leg in comparison.held.get(&id).into_iter().flat_map(|legs| legs.keys()) {
                comparison.checks.push_front(Check::Stray(id, leg));
            }
        }
        Check::Held(id) | Check::Segment(id) => compare_segment(cx, node, comparison, id),
        Check::Placed(id) => {
            compare_segment(cx, node, comparison, id);
            let call = cx.placement.call_of(id);
            if let Some(segment) =
                placed_segment(cx, node, id).filter(|_| cx.placement.is_placed(call))
            {
                for leg in cx.placement.legs_in(segment) {
                    comparison.checks.push_front(Check::Leg(id, leg));
                }
            }
        }
        Check::Stray(id, leg) => {
            if let Some(segment) = placed_segment(cx, node, id) {
                remove_if_stray(cx, &mut comparison.held, segment, leg);
            }
        }
        Check::Leg(id, leg) => compare_leg(cx, node, comparison, id, leg),
        Check::IdleSession(session) => {
            if let Some(segment) = cx.placement.idle_segment(session) {
                compare_leg(cx, node, comparison, segment.id, session);
            }
        }
    }
}

/// The segment with this ID, if the node should have it.
fn placed_segment(cx: &Context, node: NodeId, id: CallId) -> Option<Segment> {
    let call = cx.placement.call_of(id);
    let has_ended = cx.placement.is_placed(call) && cx.calls.get(call).is_none();
    cx.placement.segment(id).filter(|segment| segment.worker.node == node && !has_ended)
}

/// Opens a segment that the node should have, or tells it how that stands. Closes any other.
fn compare_segment(cx: &mut Context, node: NodeId, comparison: &mut Comparison, id: CallId) {
    let Some(segment) = placed_segment(cx, node, id) else {
        if comparison.held.remove(&id).is_some() {
            cx.out.command(node, id, Change::Close);
        }
        return;
    };
    let call = cx.placement.call_of(id);
    if !cx.placement.is_placed(call) {
        comparison.held.entry(id).or_default();
        return cx.placement.publish_idle_call(segment.worker, &mut cx.out);
    }
    publish_call(cx, call);
    let branches = cx.placement.branches(call).iter().map(|branch| branch.segment());
    for opened in branches.chain([cx.placement.root(call)]).filter(|own| own.worker.node == node) {
        comparison.held.entry(opened.id).or_default();
    }
}

/// Takes a stray out of a segment, and notes what a leg that belongs there needs.
fn compare_leg(
    cx: &mut Context,
    node: NodeId,
    comparison: &mut Comparison,
    id: CallId,
    leg: LegId,
) {
    let Some(segment) = placed_segment(cx, node, id) else { return };
    let is_held = remove_if_stray(cx, &mut comparison.held, segment, leg);
    let call = cx.placement.call_of(id);
    let is_urgent = cx.calls.get(call).is_some_and(|call| call.priority != Tier::Normal);
    let repairs =
        if is_urgent { &mut comparison.urgent_repairs } else { &mut comparison.routine_repairs };
    // Those who hear nothing go first.
    match (role_in(cx, segment, leg), is_held) {
        (Some(Role::Participant), true) => repairs.push_back(Repair::Leg(leg)),
        (Some(Role::IdleSession), true) => repairs.push_back(Repair::IdleSession(leg)),
        (Some(Role::Participant | Role::IdleSession), false) => {
            let session = cx.calls.session_of(leg);
            cx.placement.set_migrating(session, true);
            repairs.push_front(Repair::Lost(session));
        }
        (Some(Role::Trunk), false) => repairs.push_front(Repair::Trunk(call, leg)),
        (Some(Role::Trunk), true) | (None, _) => {}
    }
}

/// Takes a leg out of a segment, unless it belongs there as the node has it. Returns whether the node has it still.
fn remove_if_stray(cx: &mut Context, held: &mut Holdings, segment: Segment, leg: LegId) -> bool {
    let Some(legs) = held.get_mut(&segment.id) else { return false };
    let Some((port, hosts)) = legs.get(&leg) else { return false };
    let belongs = role_in(cx, segment, leg).is_some() && has_port(cx, leg, *port, hosts);
    if !belongs {
        legs.remove(&leg);
        segment.command(Change::Leave(leg), &mut cx.out);
    }
    belongs
}

/// Why a segment has a leg.
#[derive(Clone, Copy)]
enum Role {
    Participant,
    IdleSession,
    /// An end of a trunk between a call's segments.
    Trunk,
}

/// Why a segment should have a leg, if it should.
fn role_in(cx: &Context, segment: Segment, id: LegId) -> Option<Role> {
    if cx.is_on_worker(id) && cx.placement.segment_of(cx.calls[id].call, id) == segment {
        Some(Role::Participant)
    } else if cx.placement.idle_segment(id) == Some(segment) {
        Some(Role::IdleSession)
    } else {
        cx.placement.is_trunk(segment, id).then_some(Role::Trunk)
    }
}

/// Whether a leg still has this port for these hosts. A trunk between segments keeps its own.
fn has_port(cx: &Context, id: LegId, port: u16, hosts: &[IpAddr]) -> bool {
    let claim = cx.placement.claim(cx.calls.session_of(id));
    claim.is_none_or(|own| own.port == port && hosts.iter().all(|host| own.hosts.contains(host)))
}

fn repair(cx: &mut Context, repair: Repair) {
    match repair {
        Repair::Lost(session) if cx.placement.is_migrating(session) => {
            announce_migration(cx, session);
        }
        Repair::Trunk(call, end) if cx.calls.get(call).is_some() => {
            cx.placement.renew_trunk(call, end, &mut cx.out);
        }
        Repair::Leg(leg) => publish_leg(cx, leg),
        Repair::IdleSession(session) if cx.placement.idle_segment(session).is_some() => {
            cx.sessions.make_idle(session, &mut cx.placement, &cx.directory, &mut cx.out);
        }
        Repair::Lost(_) | Repair::Trunk(..) | Repair::IdleSession(_) => {}
    }
}
