//! Emergency private calls: starting as one, upgrading and cancelling (TS 24.379 11.1.1.4.3 to 11.1.1.4.6).

use crate::controlling::declarations;
use crate::controlling::journal::{note_call, target_id};
use crate::controlling::publish::{publish_call, publish_leg};
use crate::controlling::seating::limit_duration;
use crate::controlling::state::{Call, Context};
use crate::effect::Effect;
use crate::indicators::{EmergencyEvent, Indicators};
use crate::journal::EventKind;
use crate::refusal::Refusal;
use crate::rights::{require, require_service};
use std::sync::Arc;
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::{ClientKey, Permission, Service, UserKey};

/// Whether a user may make the change that a request asks for, in a call that has this `priority` so far.
pub(crate) fn check_change(
    cx: &Context,
    user: UserKey,
    priority: Tier,
    asked: Indicators,
) -> Result<(), Refusal> {
    let user = cx.directory.user(user);
    let is_well_formed = if asked.emergency == Some(true) {
        asked.alert.is_some() && asked.imminent_peril.is_none()
    } else {
        !asked.raises_alert() && asked.imminent_peril != Some(true)
    };
    match asked.emergency {
        _ if !is_well_formed => Err(Refusal::BadIndicators),
        Some(true) => {
            require(user, Permission::Emergency)?;
            require_service(user, Service::PrivateEmergency)
        }
        Some(false) if priority == Tier::Emergency => require(user, Permission::CancelEmergency),
        _ => Ok(()),
    }
}

/// Acts on the indicators, which have been checked, that a client has sent on a leg. The other party is told.
pub(crate) fn change_priority(cx: &mut Context, leg: LegId, client: ClientKey, asked: Indicators) {
    let id = cx.calls[leg].call;
    let indicators = match asked.emergency {
        Some(true) => declare(cx, id, client.user, asked),
        Some(false) => cancel(cx, id, client.user, asked),
        None => None,
    };
    let Some(indicators) = indicators else { return };
    let priority = indicators.priority();
    let shows_position = indicators.raises_alert()
        || priority == Tier::Emergency && cx.directory.user(client.user).shares_location();
    let event = Arc::new(EmergencyEvent {
        group: None,
        by: Some(client.user),
        alias: cx.calls[leg].alias.clone(),
        indicators,
        position: cx.clients.position(client).filter(|_| shows_position),
    });
    if priority == Tier::Emergency {
        let declaration = declarations::new(cx, client, &event);
        if let Some(private) = cx.calls[id].private_mut() {
            private.declarations.renew(client.user, declaration);
        }
    }
    announce(cx, id, event, Some(leg));
}

/// Cancels one party's emergency and alert in the server's own name. The call keeps its priority for as long as
/// the other's emergency stands.
pub(crate) fn cancel_declaration(cx: &mut Context, id: CallId, user: UserKey) {
    let Some(private) = cx.calls.get_mut(id).and_then(Call::private_mut) else { return };
    let operator = ClientKey::OPERATOR.user;
    if private.declared.iter().any(|&other| other != user) {
        private.declared.remove(&user);
        let had_alert = private.alerts.remove(&user);
        private.prune_declarations();
        if had_alert {
            note_call(cx, EventKind::AlertCancelled, id, operator);
        }
        publish_call(cx, id);
        Vec::from_iter(cx.calls[id].legs_of(user)).into_iter().for_each(|leg| publish_leg(cx, leg));
    } else if let Some(indicators) = cancel(cx, id, operator, Indicators::cancelling_alert_of(user))
    {
        let event = EmergencyEvent {
            group: None,
            by: Some(operator),
            alias: None,
            indicators,
            position: None,
        };
        announce(cx, id, Arc::new(event), None);
    }
}

/// Brings a call in line with a change, and tells each party but the one on whose leg it was asked for.
fn announce(cx: &mut Context, id: CallId, event: Arc<EmergencyEvent>, leg: Option<LegId>) {
    let (call, priority) = (&mut cx.calls[id], event.indicators.priority());
    (call.priority, call.cause) = (priority, Some(event.clone()));
    cx.placement.set_rank(call.rank(id));
    publish_call(cx, id);
    limit_duration(cx, id);

    if let Some(leg) = leg {
        cx.calls[leg].known_priority = priority;
    }
    for other in cx.calls[id].leg_ids() {
        // A client that is only invited is told once it has answered.
        if Some(other) != leg && cx.calls[other].media.is_some() {
            cx.calls[other].known_priority = priority;
            publish_leg(cx, other);
            cx.out.effect(Effect::Reprioritise(cx.calls.session_of(other), event.clone()));
        }
    }
}

/// The true state, if a user has got the emergency call that it asked for, and not the alert.
pub(crate) fn correction(call: &Call, user: UserKey, asked: Indicators) -> Option<Indicators> {
    let is_refused = asked.raises_alert() && !call.private()?.alerts.contains(&user);
    is_refused.then_some(Indicators { alert: Some(false), ..asked })
}

/// Takes a declaration. Returns what the other party is to be told, unless it is a repeat.
fn declare(cx: &mut Context, id: CallId, user: UserKey, asked: Indicators) -> Option<Indicators> {
    let may_alert = !cx.directory.user(user).is_denied(Service::PrivateAlert);
    let private = cx.calls[id].private_mut()?;
    let is_new_alert = asked.raises_alert() && may_alert && private.alerts.insert(user);
    let is_new = private.declared.insert(user);
    let alert = Some(private.alerts.contains(&user));
    if is_new_alert {
        note_call(cx, EventKind::Alert, id, user);
    }
    if is_new {
        let (by, callee) = (&cx.directory.user(user).id, target_id(cx, &cx.calls[id]));
        tracing::warn!(call = id.0, %by, %callee, "an emergency was declared in a private call");
        note_call(cx, EventKind::Emergency, id, user);
    }
    (is_new || is_new_alert)
        .then_some(Indicators { alert, ..Indicators::of(Tier::Emergency, true) })
}

/// Takes a cancellation. Returns what the other party is to be told, unless there was nothing to cancel.
fn cancel(cx: &mut Context, id: CallId, user: UserKey, asked: Indicators) -> Option<Indicators> {
    let whose = asked.originated_by.unwrap_or(user);
    let may_end_alert = whose == user || cx.directory.user(user).may(Permission::CancelEmergency);
    let private = cx.calls[id].private_mut()?;
    let ends_alert = asked.alert == Some(false) && may_end_alert && private.alerts.remove(&whose);
    let ends_emergency = !std::mem::take(&mut private.declared).is_empty();
    private.prune_declarations();
    let mut indicators = Indicators::of(Tier::Emergency, false);
    if ends_alert {
        (indicators.alert, indicators.originated_by) = (Some(false), asked.originated_by);
        note_call(cx, EventKind::AlertCancelled, id, user);
    }
    if ends_emergency {
        note_call(cx, EventKind::Cancelled, id, user);
    }
    (ends_emergency || ends_alert).then_some(indicators)
}
