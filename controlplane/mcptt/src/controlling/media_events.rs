//! What the data plane reports of calls and legs.

use super::journal::{note_leg, note_talk};
use super::migration::branch_is_cut_off;
use super::participation::acknowledged;
use super::release::leave;
use super::state::{Context, Leg, Queue};
use super::teardown::end_call;
use crate::effect::Effect;
use crate::journal::EventKind;
use crate::outbox::Timer;
use crate::refusal::{LeaveReason, ReleaseCause};
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Event, Happening, LegId, Quality, Remote};

/// How long a broadcast's last voice takes to pass a mixer and a listener's jitter buffer.
const BROADCAST_TAIL: Duration = Duration::from_millis(250);

/// Acts on one event.
pub(crate) fn handle(cx: &mut Context, Event { call: id, what }: Event) {
    match what {
        Happening::TalkStarted(leg) => note_talk(cx, leg, true),
        Happening::TalkEnded(leg) => note_talk(cx, leg, false),
        Happening::Heard(leg, quality) => note_quality(cx, leg, quality),
        Happening::Denied(leg, cause) => {
            note_leg(cx, EventKind::FloorDenied, leg, Some(&format!("cause {cause}")));
        }
        Happening::Revoked(leg, cause) => {
            note_leg(cx, EventKind::FloorRevoked, leg, Some(&format!("cause {cause}")));
        }
        Happening::Queue(length) => {
            if let Some(queue) = queue_of(cx, id) {
                queue.first.clear();
                queue.length = length;
            }
            note_withdrawals(cx, id);
        }
        Happening::Waiting(leg) => note_waiting(cx, id, leg),
        Happening::IgnoresRevoke(leg) => {
            tracing::warn!(
                call = id.0,
                leg = leg.0,
                "removing a client that sends voice despite every Floor Revoke"
            );
            leave(cx, leg, LeaveReason::IgnoredRevoke);
        }
        Happening::FloorInactive => hang_time_passed(cx, id),
        Happening::BroadcastIdle => broadcast_fell_silent(cx, id),
        Happening::Unreachable(trunk) => branch_is_cut_off(cx, id, trunk),
        Happening::Acknowledged(leg, code) => acknowledged(cx, cx.calls.session_of(leg), code == 0),
        Happening::VoiceFound(leg, at) => {
            note_latch(cx, leg, |remote| remote.audio = at);
        }
        Happening::FloorFound(leg, at) => note_latch(cx, leg, |remote| {
            remote.floor.iter_mut().for_each(|floor| floor.address = at);
        }),
        Happening::Sequence(number) => note_sequence(cx, id, number),
        Happening::Sent(more) => {
            if let Some(call) = cx.calls.get_mut(cx.placement.call_of(id)) {
                call.statistics.traffic += more;
            }
        }
        _ => {}
    }
}

/// Notes where a NAT has put a leg's media, so that a listener need not be found again after a restart.
fn note_latch(cx: &mut Context, id: LegId, edit: impl FnOnce(&mut Remote)) {
    let session = cx.calls.session_of(id);
    if cx.sessions.contains(session) {
        cx.sessions.latch(session, edit);
    } else if let Some(Leg { media: Some(media), latched, .. }) = cx.calls.leg_mut(id) {
        edit(latched.get_or_insert(media.remote));
    }
    cx.out.effect(Effect::SessionChanged(session));
}

fn note_sequence(cx: &mut Context, segment: CallId, number: u16) {
    let id = cx.placement.call_of(segment);
    let Some(call) = cx.calls.get_mut(id) else { return };
    call.floor.sequences.retain(|&other, _| cx.placement.call_of(other) == id);
    call.floor.sequences.insert(segment, number);
    cx.out.effect(Effect::FloorChanged(id));
}

/// A segment's queue. Those of branches that have closed are dropped here.
fn queue_of(cx: &mut Context, segment: CallId) -> Option<&mut Queue> {
    let id = cx.placement.call_of(segment);
    let queues = &mut cx.calls.get_mut(id)?.floor.queues;
    queues.retain(|&other, _| cx.placement.call_of(other) == id);
    cx.out.effect(Effect::FloorChanged(id));
    Some(queues.entry(segment).or_default())
}

fn note_waiting(cx: &mut Context, segment: CallId, leg: LegId) {
    let Some(queue) = queue_of(cx, segment) else { return };
    if queue.first.len() < queue.length.into() {
        queue.first.push(leg);
    }
    if !queue.announced.contains(&leg) {
        queue.announced.push(leg);
        note_leg(cx, EventKind::FloorQueued, leg, None);
    }
    note_withdrawals(cx, segment);
}

/// Notes the requests that have left a queue without a grant. That is known once its worker has named all who wait.
fn note_withdrawals(cx: &mut Context, segment: CallId) {
    let queue =
        queue_of(cx, segment).filter(|queue| queue.first.len() == usize::from(queue.length));
    let Some(Queue { first, announced, .. }) = queue else { return };
    for leg in Vec::from_iter(announced.extract_if(.., |leg| !first.contains(leg))) {
        note_leg(cx, EventKind::FloorWithdrawn, leg, None);
    }
}

/// Ends a call in which nobody has talked for T4, unless another system controls it.
fn hang_time_passed(cx: &mut Context, id: CallId) {
    if cx
        .calls
        .get(id)
        .is_some_and(|call| call.policy.ends_when_idle && !cx.is_non_controlling(call))
    {
        end_call(cx, id, ReleaseCause::HangTime);
    }
}

/// Has a broadcast end with its caller's transmission, but not with one that overrode it.
fn broadcast_fell_silent(cx: &mut Context, id: CallId) {
    let Some(call) = cx.calls.get(id) else { return };
    if call.floor.last_talker == Some(call.caller.client.user) && !cx.is_non_controlling(call) {
        cx.out.start(Timer::BroadcastEnd(id), BROADCAST_TAIL);
    }
}

/// Takes a leg's statistics. The first time that its packets are all being dropped, the log says why.
fn note_quality(cx: &mut Context, id: LegId, quality: Quality) {
    let Some(leg) = cx.calls.leg_mut(id) else { return };
    leg.dropping = quality.dropping;
    // Packets that are dropped may be a stranger's, and do not show that the client is there.
    let Some(reason) = quality.dropping else { return leg.heard = Some((cx.out.now(), quality)) };
    if !std::mem::replace(&mut leg.has_warned, true) {
        let (call, user) = (leg.call.0, &cx.directory.user(leg.client.user).id);
        tracing::warn!(call, %user, reason = reason.name(), "a client's packets are all being dropped. {}", reason.meaning());
    }
}
