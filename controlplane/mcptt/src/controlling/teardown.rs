//! Taking a leg out of its call, and ending a call, once that has been decided.

use super::journal::{note_attendance, note_end, note_leg, target_id};
use super::publish::{follow_right_of_way, tell_session};
use super::state::Context;
use crate::effect::Effect;
use crate::journal::EventKind;
use crate::outbox::Timer;
use crate::refusal::{Refusal, ReleaseCause};
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, LegId};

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
    free_leg(cx, id, cause);
}

/// Ends a call for everyone, if it runs.
pub(super) fn end_call(cx: &mut Context, id: CallId, cause: ReleaseCause) {
    let Some(call) = cx.calls.get(id) else { return };
    tracing::info!(call = id.0, group = %target_id(cx, call), "a call ended: {}", cause.text());
    let legs = call.leg_ids();
    for timer in [Timer::RequiredAnswer, Timer::CallDuration, Timer::BroadcastEnd, Timer::Migration]
    {
        cx.out.stop(timer(id));
    }
    cx.placement.close(id, &mut cx.out);
    legs.into_iter().for_each(|leg| free_leg(cx, leg, Some(cause)));
    cx.placement.remove_call(id);
    let Some(call) = cx.calls.remove(id) else { return };
    note_end(cx, id, &call, cause);

    // An ad hoc group's priority ends with its call. Its alerts stay, and keep the group.
    if let Some(group) = call.group().filter(|&group| cx.directory.group(group).is_ad_hoc()) {
        cx.emergencies.end(group);
        cx.out.stop(Timer::EmergencyDuration(group));
        cx.out.start(Timer::AdHocIdle(group), Duration::ZERO);
    }
}

/// Frees what a leg holds, once its worker is rid of it.
fn free_leg(cx: &mut Context, id: LegId, cause: Option<ReleaseCause>) {
    let Some(leg) = cx.calls.remove_leg(id) else { return };
    if let Some(session) = leg.session {
        let step =
            cx.sessions.detach(session, cause, &mut cx.placement, &cx.directory, &mut cx.out);
        step.into_iter().for_each(|step| tell_session(cx, session, leg.call, step));
    } else {
        cx.out.effect(Effect::Release(id, cause.map_or(Refusal::Superseded, Refusal::Ended)));
    }
    cx.placement.unseat(leg.call, id, &mut cx.out);
    if leg.media.is_some() {
        follow_right_of_way(cx, leg.call, leg.client);
    }
}
