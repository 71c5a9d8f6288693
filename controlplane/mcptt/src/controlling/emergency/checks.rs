//! Who may declare or cancel an emergency or imminent peril, and who may raise an alert.

use crate::controlling::state::Context;
use crate::effect::Notification;
use crate::indicators::Indicators;
use crate::refusal::Refusal;
use crate::rights::{require, require_service};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey, GroupService, Permission, Service, UserKey};

/// Whether a user may declare what a call or an upgrade does.
pub(crate) fn check_declaration(
    cx: &Context,
    user: UserKey,
    group: GroupKey,
    asked: Indicators,
) -> Result<(), Refusal> {
    let is_emergency = asked.priority() == Tier::Emergency;
    let clashes =
        if is_emergency { asked.imminent_peril == Some(true) } else { asked.raises_alert() };
    if clashes {
        return Err(Refusal::BadIndicators);
    }
    let (permission, service, ad_hoc_service) = match asked.priority() {
        Tier::Normal => return Ok(()),
        Tier::ImminentPeril => {
            (Permission::ImminentPeril, GroupService::ImminentPeril, Service::AdhocImminentPeril)
        }
        Tier::Emergency => {
            (Permission::Emergency, GroupService::Emergency, Service::AdhocEmergency)
        }
    };
    let (user, group) = (cx.directory.user(user), cx.directory.group(group));
    require(user, permission)?;
    if group.is_ad_hoc() {
        require_service(user, ad_hoc_service)?;
    }
    if group.denies(service) { Err(Refusal::NotAllowed(permission)) } else { Ok(()) }
}

/// Whether a client may make the cancellation, if any, that these indicators ask for.
///
/// A partner has acted on its user's cancellation already, so if that is refused it is told the state again.
pub(crate) fn check_cancellation(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    asked: Indicators,
) -> Result<(), Refusal> {
    may_cancel(cx, client.user, group, asked).inspect_err(|_| {
        if !cx.directory.is_local(client)
            && let Some(cause) = cx.emergencies.cause(group)
        {
            cx.out.notify(client, Notification::Emergency(cause.clone()));
        }
    })
}

/// Whether these indicators end a group's present priority.
pub(super) fn cancels(cx: &Context, group: GroupKey, asked: Indicators) -> bool {
    match cx.emergencies.priority(group) {
        _ if asked.priority() > Tier::Normal => false,
        Tier::Emergency => asked.emergency == Some(false),
        Tier::ImminentPeril => asked.imminent_peril == Some(false),
        Tier::Normal => false,
    }
}

/// Whether a cancellation names its own sender while others' declarations stand. It then takes back that one alone.
pub(super) fn withdraws(cx: &Context, user: UserKey, group: GroupKey, asked: Indicators) -> bool {
    let has_others = cx
        .emergencies
        .get(group)
        .is_some_and(|own| own.declared.iter().any(|&other| other != user));
    let is_own = asked.originated_by == Some(user) && !cx.directory.user(user).is_partner;
    is_own && has_others && cancels(cx, group, asked)
}

pub(super) fn may_alert(cx: &Context, client: ClientKey, group: GroupKey) -> bool {
    let is_allowed = cx.directory.user(client.user).may(Permission::Emergency)
        && !cx.directory.group(group).denies(GroupService::Alert);
    is_allowed || cx.directory.is_from_controlling_system(client, group)
}

/// A group's true state, if a user's request with these indicators was granted only in part.
pub(crate) fn correction(
    cx: &Context,
    user: UserKey,
    group: GroupKey,
    asked: Indicators,
) -> Option<Indicators> {
    let has_alert = cx.emergencies.has_alert(asked.originated_by.unwrap_or(user), group);
    let is_outranked = asked.priority() == Tier::ImminentPeril
        && cx.emergencies.priority(group) == Tier::Emergency;
    let alert_was_refused =
        asked.priority() == Tier::Emergency && asked.raises_alert() && !has_alert;
    let alert_stays = asked.emergency == Some(false) && asked.originated_by.is_some() && has_alert;
    if is_outranked {
        Some(Indicators { imminent_peril: Some(false), ..Indicators::of(Tier::Emergency, true) })
    } else if alert_was_refused || alert_stays {
        Some(Indicators { alert: Some(has_alert), ..asked })
    } else {
        None
    }
}

/// Whoever declared an imminent peril may cancel it. Nobody may cancel while a user who is in an emergency
/// talks (10.6.2.6.1.3, NOTE 6).
fn may_cancel(
    cx: &Context,
    user: UserKey,
    group: GroupKey,
    asked: Indicators,
) -> Result<(), Refusal> {
    if !cancels(cx, group, asked) || cx.emergencies.declared_by(user, group) == Tier::ImminentPeril
    {
        return Ok(());
    }
    require(cx.directory.user(user), Permission::CancelEmergency)?;
    if withdraws(cx, user, group, asked) {
        return Ok(());
    }
    let mut talkers =
        cx.calls.of_group(group).into_iter().flat_map(|(_, call)| &call.floor.talkers);
    let is_in_emergency = |user| cx.emergencies.declared_by(user, group) == Tier::Emergency;
    if talkers.any(|&leg| is_in_emergency(cx.calls[leg].client.user)) {
        return Err(Refusal::EmergencyTalks);
    }
    Ok(())
}
