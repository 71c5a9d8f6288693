//! What operators, subscribers and the store are told of calls and groups.

use super::state::{Call, Context, Leg, Target};
use crate::effect::Effect;
use crate::journal::{Event, EventKind, PastCall};
use crate::outbox::Timer;
use crate::refusal::ReleaseCause;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::{Agency, Group, GroupKey, Id, Origin, UserKey};

/// The ID of whom a call is for.
pub(super) fn target_id<'a>(cx: &'a Context, call: &'a Call) -> &'a Id {
    match call.target() {
        Target::Group(group) => &cx.directory.group(*group).id,
        Target::Private(private) => private.callee(),
    }
}

/// The IDs of the groups that are patched together in a group, if it is a regroup.
pub(super) fn constituents_of(group: &Group) -> &[Id] {
    if group.origin == Origin::Regroup { &group.subgroups } else { &[] }
}

/// The agencies whose operators see what happens on a group: its own, and those of any that are patched into it.
pub(super) fn agencies_of_group(cx: &Context, group: GroupKey) -> Vec<Option<&Agency>> {
    let patched = constituents_of(cx.directory.group(group)).iter();
    let all =
        [group].into_iter().chain(patched.filter_map(|id| cx.directory.find_group(id.as_str())));
    all.map(|group| cx.directory.group(group).agency.as_ref()).collect()
}

/// The agencies whose operators see a call: its group's, or those of a private call's parties.
pub(super) fn agencies_of<'a>(cx: &'a Context, call: &Call) -> Vec<Option<&'a Agency>> {
    let of_user = |user| cx.directory.user(user).agency.as_ref();
    match call.target() {
        Target::Group(group) => agencies_of_group(cx, *group),
        Target::Private(private) => {
            let callee = cx.directory.find_user(private.callee().as_str());
            vec![of_user(call.caller.user), callee.and_then(of_user)]
        }
    }
}

/// An event about a call, and perhaps a user in it.
fn event_in(cx: &Context, kind: EventKind, id: CallId, user: Option<UserKey>) -> Event {
    let call = &cx.calls[id];
    let event = Event::about(kind, &cx.directory, call.group(), user).in_call(id);
    let is_plain =
        call.group().is_some_and(|own| constituents_of(cx.directory.group(own)).is_empty());
    if is_plain { event } else { event.concerning(agencies_of(cx, call)) }
}

/// Whether the others in a call may know that a leg is in it.
pub(super) fn is_public(cx: &Context, leg: &Leg) -> bool {
    leg.media.is_some_and(|media| !media.private) && !cx.directory.user(leg.client.user).private
}

/// Notes an event of a call's.
pub(super) fn note_call(cx: &mut Context, kind: EventKind, id: CallId, user: UserKey) {
    let call = &cx.calls[id];
    let event = event_in(cx, kind, id, Some(user));
    // A private call has no group to be known by.
    let caller = &cx.directory.user(call.caller.user).id;
    let detail =
        call.private().map(|own| format!("a private call from {caller} to {}", own.callee()));
    cx.out.journal(Event { detail, ..event });
}

/// Notes an event of a leg's, if there is such a leg.
pub(super) fn note_leg(cx: &mut Context, kind: EventKind, id: LegId, detail: Option<&str>) {
    if let Some((leg, _)) = cx.calls.leg_and_call(id) {
        let event = event_in(cx, kind, leg.call, Some(leg.client.user));
        cx.out.journal(Event { detail: detail.map(Into::into), ..event });
    }
}

/// Has a call's subscribers told that a leg enters or leaves, unless it asked for privacy.
pub(super) fn note_attendance(cx: &mut Context, id: LegId) {
    let leg = &cx.calls[id];
    if is_public(cx, leg) {
        cx.out.effect(Effect::AttendanceChanged(leg.call, leg.client.user));
    }
}

/// Writes a call's line in the history.
pub(super) fn note_end(cx: &mut Context, id: CallId, cause: ReleaseCause) {
    let call = &cx.calls[id];
    let name = |user: UserKey| cx.directory.user(user).id.clone();
    let past = PastCall {
        time: String::new(),
        call: id.0,
        group: target_id(cx, call).clone(),
        private: call.private_kind(),
        caller: name(call.caller.user),
        seconds: (cx.out.now() - call.started).as_millis() as f64 / 1000.0,
        priority: call.statistics.highest_priority.into(),
        broadcast: call.is_broadcast,
        most_participants: call.statistics.most_participants,
        talk_bursts: call.statistics.talk_bursts,
        traffic: Some(call.statistics.traffic),
        most_multicast_listeners: call.bearer.get().and(Some(call.statistics.most_on_bearer)),
        ending: cause.text(),
        users: call.statistics.users.iter().copied().map(name).collect(),
        agencies: Agency::each_of(agencies_of(cx, call)),
    };
    let event = event_in(cx, EventKind::CallEnded, id, None);
    cx.counts.ended.add(cause);
    cx.out.journal(event.with_detail(cause.text()));
    cx.out.effect(Effect::CallEnded(id, Box::new(past)));
}

/// Has a group's state stored. A partner remembers its own groups.
pub(super) fn note_group_change(cx: &mut Context, group: GroupKey) {
    let group = cx.directory.group(group);
    if group.controlling_system.is_none() {
        cx.out.effect(Effect::GroupChanged(group.id.clone()));
    }
}

/// Notes that a leg has got the floor, or no longer has it.
pub(super) fn note_talk(cx: &mut Context, id: LegId, is_talking: bool) {
    let Some(&Leg { call: call_id, client, .. }) = cx.calls.leg(id) else { return };
    let user = &cx.directory.user(client.user).id;
    tracing::debug!(call = call_id.0, %user, talking = is_talking, "the floor changed");
    let kind = if is_talking { EventKind::FloorGranted } else { EventKind::FloorReleased };
    note_leg(cx, kind, id, None);
    cx.out.effect(Effect::FloorChanged(call_id));
    let call = &mut cx.calls[call_id];
    if is_talking {
        call.statistics.talk_bursts += 1;
        call.floor.talkers.insert(id);
        call.floor.last_talker = Some(client.user);
        for queue in call.floor.queues.values_mut() {
            queue.announced.retain(|&leg| leg != id);
        }
        cx.calls[id].burst = cx.out.next_id();
        cx.out.stop(Timer::BroadcastEnd(call_id));
    } else {
        call.floor.talkers.remove(&id);
    }
}
