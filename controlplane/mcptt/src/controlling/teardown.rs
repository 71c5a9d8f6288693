//! Taking a leg out of its call, and ending a call, once that has been decided.

use super::foreign;
use super::journal::{note_attendance, note_end, note_leg, target_id};
use super::publish::{follow_right_of_way, tell_session};
use super::state::Context;
use super::{multicast, slices};
use crate::effect::Effect;
use crate::journal::EventKind;
use crate::outbox::Timer;
use crate::placement::Rank;
use crate::refusal::{Refusal, ReleaseCause};
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, LegId};
use talkplane_directory::ClientKey;

/// Takes a leg out of a call that goes on. Its client is told the `cause`, unless it left by itself.
pub(super) fn drop_leg(cx: &mut Context, id: LegId, cause: Option<ReleaseCause>) {
    let Some(leg) = cx.calls.leg(id) else { return };
    let (call, is_participant) = (leg.call, leg.media.is_some());
    if cx.is_on_worker(id) {
        cx.placement.segment_of(call, id).command(Change::Leave(id), &mut cx.out);
    }
    if is_participant {
        note_attendance(cx, id);
        note_leg(cx, EventKind::Left, id, cause.map(ReleaseCause::text));
    }
    let was_in_use = cx.calls[call].bearer.is_in_use();
    free_leg(cx, id, cause);
    multicast::follow_threshold(cx, call, was_in_use);
}

/// Ends a call for everyone, if it runs. Its voice stops at once, and a large one's legs are freed in slices.
pub(super) fn end_call(cx: &mut Context, id: CallId, cause: ReleaseCause) {
    let Some(call) = cx.calls.get(id) else { return };
    tracing::info!(call = id.0, group = %target_id(cx, call), "a call ended: {}", cause.text());
    let (legs, group) = (call.leg_ids(), call.group());
    for timer in [
        Timer::RequiredAnswer,
        Timer::CallDuration,
        Timer::BroadcastEnd,
        Timer::Migration,
        Timer::Merge,
    ] {
        cx.out.stop(timer(id));
    }
    cx.placement.close(id, &mut cx.out);
    cx.placement.set_rank(Rank::ended(id));
    cx.calls.end(id, cause);
    note_end(cx, id, cause);
    let last = legs.last().copied();
    if last.is_none() {
        forget_call(cx, id);
    }
    slices::for_each(cx, None, legs, move |cx, leg| {
        free_if_ended(cx, leg);
        if Some(leg) == last {
            forget_call(cx, id);
        }
    });

    // Only its controlling system knows whether a group's priority lasts, and says so with its next call.
    if let Some(mirror) = group.filter(|&group| cx.directory.group(group).mirrored_for.is_some()) {
        cx.emergencies.end(mirror);
        foreign::review(cx, mirror);
    }
    // An ad hoc group's priority ends with its call. Its alerts stay, and keep the group.
    if let Some(group) = group.filter(|&group| cx.directory.group(group).is_ad_hoc()) {
        cx.emergencies.end(group);
        cx.out.stop(Timer::EmergencyDuration(group));
        cx.out.start(Timer::AdHocIdle(group), Duration::ZERO);
    }
}

/// Frees a leg ahead of its turn, if its call has ended.
pub(super) fn free_if_ended(cx: &mut Context, id: LegId) {
    if let Some(cause) = cx.calls.cause_of_end(id) {
        free_leg(cx, id, Some(cause));
    }
}

/// Frees a client's legs in calls that have ended, before it has a new one.
pub(crate) fn free_ended_legs(cx: &mut Context, client: ClientKey) {
    cx.calls.ended_legs_of(client).into_iter().for_each(|leg| free_if_ended(cx, leg));
}

/// Frees at once the seats that calls which have ended still have. Their clients are told in their turn.
pub(crate) fn vacate_ended_calls(cx: &mut Context) {
    for id in Vec::from_iter(cx.calls.ended().filter(|&id| cx.placement.is_placed(id))) {
        for (_, leg) in cx.calls[id].legs() {
            cx.placement.unseat(id, leg, &mut cx.out);
        }
        cx.placement.remove_call(id);
    }
}

fn forget_call(cx: &mut Context, id: CallId) {
    cx.placement.remove_call(id);
    cx.calls.remove(id);
}

/// Takes a pre-established session back from a call, and tells its client.
pub(super) fn disconnect(
    cx: &mut Context,
    session: LegId,
    call: CallId,
    cause: Option<ReleaseCause>,
) {
    let step = cx.sessions.detach(session, cause, &mut cx.placement, &cx.directory, &mut cx.out);
    step.into_iter().for_each(|step| tell_session(cx, session, call, step));
}

/// Frees what a leg holds, once its worker is rid of it.
fn free_leg(cx: &mut Context, id: LegId, cause: Option<ReleaseCause>) {
    let Some(leg) = cx.calls.remove_leg(id) else { return };
    if let Some(session) = leg.session {
        disconnect(cx, session, leg.call, cause);
    } else {
        cx.out.effect(Effect::Release(id, cause.map_or(Refusal::Superseded, Refusal::Ended)));
    }
    if cx.placement.is_placed(leg.call) {
        cx.placement.unseat(leg.call, id, &mut cx.out);
    }
    if leg.media.is_some() {
        follow_right_of_way(cx, leg.call, leg.client);
    }
}
