//! Declaring and cancelling a group's emergency, imminent peril and alerts.

use super::checks::{cancels, check_cancellation, check_declaration, may_alert, withdraws};
use super::notify::{Change, announce, announce_alert, announce_all};
use crate::controlling::access::{affiliate_implicitly, check_access};
use crate::controlling::declarations;
use crate::controlling::foreign::{self, known_as};
use crate::controlling::journal::note_group_change;
use crate::controlling::publish::publish_leg;
use crate::controlling::state::Context;
use crate::effect::Notification;
use crate::indicators::{EmergencyEvent, Indicators};
use crate::journal::{Event, EventKind};
use crate::outbox::{Message, Timer};
use crate::refusal::Refusal;
use crate::rights::require;
use std::sync::Arc;
use std::time::Duration;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{ClientKey, GroupKey, Id, Permission, Position, UserKey};

/// Takes an alert or a cancellation outside a call's own signalling (10.6.2.6.1.3, 10.6.2.6.3).
///
/// A partner may also declare an emergency or imminent peril in this way.
pub(crate) fn signal(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Indicators,
    alias: Option<&Id>,
    position: Option<Position>,
) -> Result<(), Refusal> {
    check_access(cx, client, group)?;
    let declares = asked.priority() > Tier::Normal && !cx.directory.is_local(client);
    let is_judged = cx.directory.is_from_controlling_system(client, group);
    match (is_judged, declares) {
        (false, true) => check_declaration(cx, client.user, group, asked)?,
        (false, false) => check_signal(cx, client, group, asked)?,
        (true, false) if asked.raises_alert() && cx.emergencies.has_alert(client.user, group) => {
            return Ok(());
        }
        (true, _) => {}
    }

    cx.clients.locate(client, position, &mut cx.out);
    let id = cx.directory.group(group).id.clone();
    if declares {
        declare(cx, client, group, asked, None);
    } else if asked.raises_alert() {
        affiliate_implicitly(cx, client, group);
        let alias = cx.aliases.for_call(client.user, Some(group), alias, &cx.directory);
        let event = new_event(cx, client, group, Indicators::ALERT, alias);
        raise_alert(cx, group, client.user, &event);
        note_declaration(cx, client, group, &event);
        announce_alert(cx, group, &event, client);
        cx.out.notify(client, Notification::Receipt(id, Indicators::ALERT));
        cx.out.send(Message::Available(client));
    } else {
        cancel(cx, client, group, asked, None);
        cx.out.notify(client, Notification::Receipt(id, asked));
    }
    Ok(())
}

/// Acts on the indicators of a call or an upgrade, which have been checked.
pub(crate) fn declare(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Indicators,
    leg: Option<LegId>,
) {
    let (user, priority, before) = (client.user, asked.priority(), cx.emergencies.priority(group));
    let alerts = asked.raises_alert() && may_alert(cx, client, group);
    let is_new_alert = alerts && !cx.emergencies.has_alert(user, group);
    let is_repeat = priority == cx.emergencies.declared_by(user, group) && !is_new_alert;
    if priority < before || is_repeat {
        return;
    }
    let is_emergency = priority == Tier::Emergency;
    let indicators =
        Indicators { alert: is_emergency.then_some(alerts), ..Indicators::of(priority, true) };
    let alias = leg.and_then(|leg| cx.calls[leg].alias.clone());
    let event = new_event(cx, client, group, indicators, alias);
    if alerts {
        raise_alert(cx, group, user, &event);
    }

    let definition = cx.directory.group(group);
    let by = &cx.directory.user(user).id;
    tracing::warn!(group = %definition.id, %by, ?priority, "an emergency or imminent peril was declared");
    let users = cx.emergencies.declare(group, user, &event, cx.out.now());
    let is_new_priority = priority > before;
    if is_new_priority {
        let longest = definition.max_emergency_duration().filter(|_| is_emergency);
        let deadline = longest.map(|longest| cx.out.now() + longest);
        cx.out.set_deadline(Timer::EmergencyDuration(group), deadline);
    }
    note_declaration(cx, client, group, &event);
    let kind = if is_emergency { EventKind::Emergency } else { EventKind::ImminentPeril };
    note(cx, kind, group, Some(user));
    announce(cx, group, &Change { event, is_new_priority, users, sender: Some(client), leg });
}

/// Takes a user's declaration or alert that another leader has accepted, unless it stands here too.
pub(crate) fn reinstate(
    cx: &mut Context,
    user: UserKey,
    group: GroupKey,
    asked: Indicators,
    alias: Option<Id>,
    position: Option<Position>,
) {
    let client = cx.clients.of(user).next().unwrap_or(ClientKey { user, number: 0 });
    if !asked.raises_alert() {
        return declare(cx, client, group, asked, None);
    }
    if !cx.emergencies.has_alert(user, group) {
        cx.clients.locate(client, position, &mut cx.out);
        let event = new_event(cx, client, group, Indicators::ALERT, alias);
        raise_alert(cx, group, user, &event);
        note_declaration(cx, client, group, &event);
        announce_alert(cx, group, &event, client);
    }
}

/// Ends the priority, the alert or both, as far as the indicators ask and the client may.
pub(crate) fn cancel(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Indicators,
    leg: Option<LegId>,
) {
    let is_withdrawal = withdraws(cx, client.user, group, asked);
    let ends_priority = cancels(cx, group, asked) && !is_withdrawal;
    if is_withdrawal {
        withdraw(cx, group, client.user);
    }
    let whose = asked.originated_by.map_or(client.user, |user| known_as(cx, user, client, group));
    // Some clients say that there is no alert in every ordinary INVITE.
    let means_alert =
        asked.alert == Some(false) && (leg.is_none() || ends_priority || is_withdrawal);
    let may_end_alert = whose == client.user
        || cx.directory.is_from_controlling_system(client, group)
        || cx.directory.user(client.user).may(Permission::CancelEmergency);
    let ends_alert = means_alert && may_end_alert && cx.emergencies.cancel_alert(group, whose);
    if !ends_priority && !ends_alert {
        return;
    }

    let ended = if ends_priority { cx.emergencies.priority(group) } else { Tier::Normal };
    let mut indicators = Indicators::of(ended, false);
    if ends_alert {
        (indicators.alert, indicators.originated_by) = (Some(false), asked.originated_by);
        note(cx, EventKind::AlertCancelled, group, Some(client.user));
    }
    let event = new_event(cx, client, group, indicators, None);
    if ends_priority {
        end_priority(cx, group, event, Some(client), leg);
    } else {
        announce_alert(cx, group, &event, client);
    }
    if cx.directory.group(group).is_ad_hoc() {
        cx.out.start(Timer::AdHocIdle(group), Duration::ZERO);
    }
    foreign::review(cx, group);
}

/// Cancels all of a group's alerts in the server's own name.
pub(crate) fn cancel_alerts(cx: &mut Context, group: GroupKey) {
    let (operator, mut events) = (ClientKey::OPERATOR, Vec::new());
    for user in Vec::from_iter(cx.emergencies.alerts(group).map(|(user, _)| user)) {
        cx.emergencies.cancel_alert(group, user);
        note(cx, EventKind::AlertCancelled, group, Some(operator.user));
        events.push(new_event(cx, operator, group, Indicators::cancelling_alert_of(user), None));
    }
    announce_all(cx, group, events);
    if cx.directory.group(group).is_ad_hoc() {
        cx.out.start(Timer::AdHocIdle(group), Duration::ZERO);
    }
    foreign::review(cx, group);
}

/// Cancels one user's declaration and alert in the server's own name. The group keeps its priority for as long as
/// another user's declaration stands.
pub(crate) fn cancel_declaration(cx: &mut Context, group: GroupKey, user: UserKey) {
    let Some(state) = cx.emergencies.get(group) else { return };
    let (has_declared, is_alone) = (state.declared.contains(&user), state.declared.len() == 1);
    let (priority, has_alert) = (state.priority, state.alerts.contains_key(&user));
    if has_declared && is_alone && priority > Tier::Normal {
        cancel(cx, ClientKey::OPERATOR, group, Indicators::of(priority, false), None);
    } else if has_declared {
        withdraw(cx, group, user);
    }
    if has_alert {
        cancel(cx, ClientKey::OPERATOR, group, Indicators::cancelling_alert_of(user), None);
    }
}

/// Takes back one of several declarations of a group's priority, and with it its user's rights on the floor.
fn withdraw(cx: &mut Context, group: GroupKey, user: UserKey) {
    cx.emergencies.withdraw(group, user);
    note_group_change(cx, group);
    let Some(id) = cx.calls.id_of(group) else { return };
    if cx.calls[id].cause.as_ref().is_some_and(|cause| cause.by == Some(user)) {
        cx.calls[id].cause = cx.emergencies.cause(group).cloned();
    }
    for leg in Vec::from_iter(cx.calls[id].legs_of(user)) {
        publish_leg(cx, leg);
    }
}

/// Ends an emergency that has lasted as long as it may (TNG2).
pub(crate) fn time_out(cx: &mut Context, group: GroupKey) {
    let id = cx.directory.group(group).id.clone();
    let event = EmergencyEvent::by_server(id, Indicators::of(Tier::Emergency, false));
    end_priority(cx, group, Arc::new(event), None, None);
}

/// Takes on the priority that a group's controlling system has stated in its answer to our uplink.
pub(crate) fn adopt(cx: &mut Context, id: LegId, stated: Indicators) {
    let Some((leg, call)) = cx.calls.leg_and_call(id) else { return };
    let Some(group) = call.group().filter(|_| cx.is_uplink(call, leg.client)) else { return };
    let (client, ours) = (leg.client, cx.emergencies.priority(group));
    let mut declared = cx.emergencies.get(group).into_iter().flat_map(|state| &state.declared);
    let is_declared_here = declared.any(|&user| !cx.directory.user(user).is_partner);
    drop(declared);
    if stated.priority() > ours {
        declare(cx, client, group, stated, Some(id));
    } else if stated.priority() < ours && !is_declared_here {
        cancel(cx, client, group, Indicators::of(ours, false), Some(id));
    }
}

/// Whether a client may raise the alert or make the cancellation that a signal asks for.
fn check_signal(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Indicators,
) -> Result<(), Refusal> {
    if asked.raises_alert() {
        let may = may_alert(cx, client, group);
        return if may { Ok(()) } else { Err(Refusal::NotAllowed(Permission::Emergency)) };
    } else if asked.priority() > Tier::Normal {
        return Err(Refusal::BadIndicators);
    }
    check_cancellation(cx, client, group, asked)?;
    if asked.originated_by.is_some_and(|other| other != client.user) {
        require(cx.directory.user(client.user), Permission::CancelEmergency)?;
    }
    Ok(())
}

/// The event of a client's change. An alert says where its sender is whatever its privacy: that is its purpose.
fn new_event(
    cx: &Context,
    client: ClientKey,
    group: GroupKey,
    indicators: Indicators,
    alias: Option<Id>,
) -> Arc<EmergencyEvent> {
    let declares = indicators.priority() > Tier::Normal;
    let shows_position =
        indicators.raises_alert() || declares && cx.directory.user(client.user).shares_location();
    Arc::new(EmergencyEvent {
        group: Some(cx.directory.group(group).id.clone()),
        by: Some(client.user),
        alias,
        indicators,
        position: cx.clients.position(client).filter(|_| shows_position),
    })
}

/// Gives what a client has just declared or raised a new number, by which an operator cancels just that.
fn note_declaration(cx: &mut Context, client: ClientKey, group: GroupKey, event: &EmergencyEvent) {
    let declaration = declarations::new(cx, client, event);
    cx.emergencies.renew(group, client.user, declaration);
}

fn raise_alert(cx: &mut Context, group: GroupKey, user: UserKey, event: &EmergencyEvent) {
    let (id, by) = (&cx.directory.group(group).id, &cx.directory.user(user).id);
    tracing::warn!(group = %id, %by, "an emergency alert was raised");
    let alert = EmergencyEvent { indicators: Indicators::ALERT, ..event.clone() };
    cx.emergencies.raise_alert(group, user, Arc::new(alert), cx.out.now());
    note(cx, EventKind::Alert, group, Some(user));
}

fn end_priority(
    cx: &mut Context,
    group: GroupKey,
    event: Arc<EmergencyEvent>,
    sender: Option<ClientKey>,
    leg: Option<LegId>,
) {
    let by = event.by.map_or("its time limit", |user| cx.directory.user(user).id.as_str());
    let id = &cx.directory.group(group).id;
    tracing::warn!(group = %id, by, "an emergency or imminent peril was cancelled");
    let users = cx.emergencies.end(group);
    cx.out.stop(Timer::EmergencyDuration(group));
    note(cx, EventKind::Cancelled, group, event.by);
    announce(cx, group, &Change { event, is_new_priority: true, users, sender, leg });
}

/// Tells operators of a change, and has the group's state stored.
fn note(cx: &mut Context, kind: EventKind, group: GroupKey, user: Option<UserKey>) {
    let event = Event::about(kind, &cx.directory, group, user);
    cx.out.journal(Event { call: cx.calls.id_of(group).map(|call| call.0), ..event });
    note_group_change(cx, group);
}
