//! Who is told of a group's emergency state, and how its call follows that.

use crate::controlling::invitation::invite_all;
use crate::controlling::publish::{publish_call, publish_leg};
use crate::controlling::seating::limit_duration;
use crate::controlling::slices;
use crate::controlling::state::{Call, Context};
use crate::effect::{Effect, Notification};
use crate::indicators::{EmergencyEvent, Indicators};
use std::collections::BTreeSet;
use std::sync::Arc;
use talkplane_dataplane::table::{CallId, LegId};
use talkplane_directory::{ClientKey, GroupKey, UserKey};

/// A declaration or cancellation that has been made on a group.
pub(super) struct Change {
    pub(super) event: Arc<EmergencyEvent>,
    /// Whether the group's priority has changed, and not only who has declared it.
    pub(super) is_new_priority: bool,
    /// The users whose own priority has changed.
    pub(super) users: BTreeSet<UserKey>,
    /// The client that asked for it, which need not be told.
    pub(super) sender: Option<ClientKey>,
    /// The leg on which it did.
    pub(super) leg: Option<LegId>,
}

/// Brings a group's call in line with a change, and tells every member but the sender.
pub(super) fn announce(cx: &mut Context, group: GroupKey, change: &Change) {
    let sender = change.sender.map(|sender| cx.directory.serving_client(sender));
    if cx.emergencies.get(group).is_some() {
        cx.backlog.promote(group);
    }
    if let Some(id) = cx.calls.id_of(group) {
        let trunk = sender.filter(|&sender| !cx.directory.is_local(sender));
        if let Some(leg) = change.leg.or(trunk.and_then(|trunk| cx.calls[id].leg_of(trunk))) {
            cx.calls[leg].known_priority = cx.emergencies.priority(group);
        }
        // The members of a call that starts now learn of it in their invitations.
        let is_new_call = cx.calls[id].participants() == 0;
        update_call(cx, id, group, change, is_new_call);
        if is_new_call {
            return;
        }
        update_legs(cx, id, change);
    }
    let mut recipients = recipients(cx, group, sender);
    if let Some((_, call)) = cx.calls.of_group(group).filter(|_| change.is_new_priority) {
        // Those in the call are told there.
        let in_call = Vec::from_iter(call.legs().map(|(client, _)| client));
        recipients.retain(|client| in_call.binary_search(client).is_err());
    }
    tell(cx, group, recipients, &change.event);
}

/// Tells every member but the sender of an alert or its cancellation.
pub(super) fn announce_alert(
    cx: &mut Context,
    group: GroupKey,
    event: &Arc<EmergencyEvent>,
    sender: ClientKey,
) {
    let sender = cx.directory.serving_client(sender);
    tell(cx, group, recipients(cx, group, Some(sender)), event);
}

/// Tells every member of each of several events. They share one list of the members.
pub(super) fn announce_all(cx: &mut Context, group: GroupKey, events: Vec<Arc<EmergencyEvent>>) {
    let (id, clients) = (cx.directory.group(group).id.clone(), recipients(cx, group, None));
    slices::tell_each(cx, &id, 0..events.len() * clients.len(), move |cx, at| {
        let (event, client) = (&events[at / clients.len()], clients[at % clients.len()]);
        cx.out.notify(client, Notification::Emergency(event.clone()));
    });
}

/// What gave a call its priority, which may be older than the call.
pub(crate) fn cause_of<'a>(cx: &'a Context, call: &'a Call) -> Option<&'a Arc<EmergencyEvent>> {
    call.cause.as_ref().or_else(|| cx.emergencies.cause(call.group()?))
}

/// Tells a participant its call's priority, unless it knows.
pub(crate) fn notify_priority(cx: &mut Context, id: LegId) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    if leg.media.is_none() || leg.known_priority == call.priority {
        return;
    }
    let (priority, cause) = (call.priority, cause_of(cx, call).cloned());
    cx.calls[id].known_priority = priority;
    if let Some(cause) = cause {
        cx.out.effect(Effect::Reprioritise(cx.calls.session_of(id), cause));
    }
}

/// Tells a newly affiliated client of a group's alerts, and of a priority that no call will tell it of.
pub(crate) fn notify_newcomer(cx: &mut Context, client: ClientKey, group: GroupKey) {
    let is_passed_on =
        cx.directory.is_local(client) || cx.directory.group(group).controlling_system.is_none();
    if !is_passed_on {
        return;
    }
    let cause = cx.emergencies.cause(group).filter(|_| cx.calls.id_of(group).is_none());
    let priority = cause.map(|cause| {
        let indicators = Indicators::of(cx.emergencies.priority(group), true);
        Arc::new(EmergencyEvent { indicators, ..EmergencyEvent::clone(cause) })
    });
    let alerts = cx.emergencies.alerts(group).filter(|(user, _)| *user != client.user);
    let events = Vec::from_iter(priority.into_iter().chain(alerts.map(|(_, own)| own.clone())));
    tell_one(cx, group, client, events);
}

/// Tells a client that no longer meets an ad hoc group's criteria that it need not heed its alerts.
pub(crate) fn withdraw_alerts(cx: &mut Context, client: ClientKey, group: GroupKey) {
    let cancellations = cx.emergencies.alerts(group).map(|(user, _)| {
        let id = cx.directory.group(group).id.clone();
        Arc::new(EmergencyEvent::by_server(id, Indicators::cancelling_alert_of(user)))
    });
    tell_one(cx, group, client, cancellations.collect());
}

/// Tells many clients of one event on a group.
fn tell(cx: &mut Context, group: GroupKey, clients: Vec<ClientKey>, event: &Arc<EmergencyEvent>) {
    let (id, event) = (cx.directory.group(group).id.clone(), event.clone());
    slices::tell_each(cx, &id, clients, move |cx, client| {
        cx.out.notify(client, Notification::Emergency(event.clone()));
    });
}

/// Tells one client of many events on a group.
fn tell_one(
    cx: &mut Context,
    group: GroupKey,
    client: ClientKey,
    events: Vec<Arc<EmergencyEvent>>,
) {
    if !events.is_empty() {
        let id = cx.directory.group(group).id.clone();
        slices::tell_each(cx, &id, events, move |cx, event| {
            cx.out.notify(client, Notification::Emergency(event));
        });
    }
}

fn update_call(cx: &mut Context, id: CallId, group: GroupKey, change: &Change, is_new_call: bool) {
    let call = &mut cx.calls[id];
    if change.is_new_priority || is_new_call {
        call.priority = cx.emergencies.priority(group);
        call.cause = Some(change.event.clone());
        cx.placement.set_rank(call.rank(id));
    }
    // Those who have left are called back.
    if change.is_new_priority && call.is_urgent() {
        call.left.clear();
    }
    publish_call(cx, id);
    limit_duration(cx, id);
}

fn update_legs(cx: &mut Context, id: CallId, change: &Change) {
    let (call, users) = (&cx.calls[id], change.users.clone());
    let mut legs = Vec::from_iter(call.legs());
    if legs.len() > cx.backlog.slice() {
        // Their own rights on the floor change, which must not wait.
        legs.sort_by_key(|(client, _)| !users.contains(&client.user));
    }
    slices::for_each(cx, call.group(), legs, move |cx, (client, leg)| {
        // Whether a leg is silenced by a broadcast depends on its call's priority too.
        let is_in_other_calls = cx.calls.legs_of_client(client).nth(1).is_some();
        if users.contains(&client.user) || is_in_other_calls {
            publish_leg(cx, leg);
        }
        notify_priority(cx, leg);
    });
    if change.is_new_priority && cx.calls[id].policy.is_chat {
        invite_all(cx, id);
    }
}

/// Everyone but the sender who is told what happens on a group. A partner is told once, and tells its own.
fn recipients(cx: &Context, group: GroupKey, sender: Option<ClientKey>) -> Vec<ClientKey> {
    let members = cx.clients.members(group, &cx.directory);
    let mut all: Vec<_> = match cx.directory.group(group).controlling_system {
        None => members.map(|client| cx.directory.serving_client(client)).collect(),
        Some(partner) => {
            let own = members.filter(|&client| cx.directory.is_local(client));
            own.chain([cx.directory.trunk_client(partner)]).collect()
        }
    };
    all.sort_unstable();
    all.dedup();
    all.retain(|&client| Some(client) != sender);
    all
}
