//! Which of a call's legs hear it by multicast (TS 24.379 14.3, TS 23.379 10.10.4).
//!
//! A leg's own copy stops only after the bearer has begun, and starts before the bearer stops. So nobody misses a packet.

use super::publish::{publish_call, publish_leg};
use super::slices;
use super::state::Context;
use crate::effect::Effect;
use std::sync::Arc;
use talkplane_dataplane::table::CallId;
use talkplane_directory::{Bearer, ClientKey, GroupKey};

/// A group's bearer. A call that the first release began or may take over has the TMGI that that release knows.
pub(super) fn bearer_of(
    cx: &Context,
    group: Option<GroupKey>,
    has_lasting_tmgi: bool,
) -> Option<Arc<Bearer>> {
    let bearer = cx.directory.bearer(group?)?;
    Some(if has_lasting_tmgi { bearer.clone() } else { bearer.as_first_released(group?).into() })
}

/// Notes whether a client listens to the bearer of a group's call.
pub(crate) fn note_listening(cx: &mut Context, client: ClientKey, group: GroupKey, listens: bool) {
    let Some(leg) = cx.calls.leg_in(group, client) else { return };
    let id = cx.calls[leg].call;
    let call = &mut cx.calls[id];
    let was_in_use = call.bearer.is_in_use();
    if call.bearer.set_listening(leg, listens) && !follow_threshold(cx, id, was_in_use) || !listens
    {
        publish_leg(cx, leg);
    }
    let call = &mut cx.calls[id];
    call.statistics.most_on_bearer = call.statistics.most_on_bearer.max(call.bearer.served());
}

/// Moves those who listen onto the bearer or off it, if their number has crossed its threshold. True if it has.
pub(super) fn follow_threshold(cx: &mut Context, id: CallId, was_in_use: bool) -> bool {
    let is_in_use = cx.calls[id].bearer.is_in_use();
    if is_in_use == was_in_use || !cx.placement.is_placed(id) {
        return false;
    }
    if is_in_use {
        publish_call(cx, id);
    }
    Vec::from_iter(cx.calls[id].bearer.listeners())
        .into_iter()
        .for_each(|leg| publish_leg(cx, leg));
    if !is_in_use {
        publish_call(cx, id);
    }
    true
}

/// Gives a running call the bearer that its group has now. Its members go back to unicast until they hear a new one.
pub(super) fn follow_group(cx: &mut Context, id: CallId) {
    let Some(call) = cx.calls.get(id).filter(|_| cx.placement.is_placed(id)) else { return };
    let (group, old) = (call.group(), call.bearer.get().cloned());
    let new = group.and_then(|group| cx.directory.bearer(group));
    if old.as_ref() == new {
        return;
    }
    let is_same_stream = old.zip(new).is_some_and(|(old, new)| old.is_same_stream(new));
    let was_in_use = call.bearer.is_in_use();
    cx.calls[id].take_bearer(new.cloned());
    if is_same_stream {
        follow_threshold(cx, id, was_in_use);
        return publish_call(cx, id);
    }
    let listeners = cx.calls[id].bearer.clear_listeners();
    slices::for_each(cx, group, listeners, publish_leg);
    publish_call(cx, id);
    slices::for_each(cx, group, cx.calls[id].leg_ids(), |cx, leg| {
        cx.out.effect(Effect::BearerChanged(leg))
    });
}
