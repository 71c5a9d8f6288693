//! MESSAGE from clients: alerts, cancellations, regroups, group selection, alias binding, call-back and location.

use crate::auth::{identify, sender};
use crate::bodies::{alias_in, importance_in, indicators_in, position_in, recipients_in};
use crate::mbms;
use crate::names::{find_group, parse_id, parse_optional_id, parse_uri, user_in};
use crate::rejection::Rejection;
use crate::request::Request;
use crate::state::{Context, Deferred};
use crate::target::{self, GroupTarget};
use talkplane_dataplane::table::Tier;
use talkplane_directory::{ClientKey, GroupKey, Id};
use talkplane_mcptt::{CallBack, Indicators, Refusal, RegroupRequest, RequestId};
use talkplane_sip::Message;
use talkplane_sip::mcptt::{BearerUsage, Body, Info, Location, Regroup, ResourceList};

/// The longest `time-of-request` that is passed on. The standard's form has 19 characters.
const LONGEST_TIME: usize = 40;

pub(crate) fn handle(cx: &mut Context, request: &Request) -> Result<(), Rejection> {
    let user = identify(cx, request)?;
    let (message, info) = (&request.message, Info::of(&request.message)?);
    let client = sender(cx, request, user, info.client_id.as_deref())?;
    let indicators = indicators_in(&info, cx.directory())?;
    if let Some(usage) = message.read::<BearerUsage>()? {
        mbms::take_status(cx, client, usage)?;
    } else if let Some(body) = message.read::<Regroup>()? {
        if let Some(pending) = regroup(cx, client, &body, &info)? {
            cx.transactions.respond(request, message.response(100));
            cx.deferred.insert(pending, Deferred::Regroup((**request).clone()));
            return Ok(());
        }
    } else if let Some(step) = call_back_in(&info) {
        call_back(cx, client, step, message, &info)?;
    } else if info.request_type.as_deref() == Some(Info::BIND_ALIAS) {
        bind_alias(cx, client, message, &info)?;
    } else if info.request_type.as_deref() == Some(Info::SELECT_GROUP) {
        select_group(cx, client, message, &info)?;
    } else if info.response_type.as_deref() == Some(Info::GROUP_SELECTED) {
        cx.system.group_selected(client, info.selection_outcome.as_deref() == Some("success"))?;
    } else if indicators != Indicators::default() {
        let priority = if indicators.raises_alert() { Tier::Emergency } else { Tier::Normal };
        match target::resolve(cx, request, client, message, &info, priority)? {
            Some(GroupTarget::Existing(group)) => {
                signal(cx, client, group, indicators, message, &info)?
            }
            Some(GroupTarget::NewAdHoc(group)) if indicators.raises_alert() => {
                signal(cx, client, group, Indicators::ALERT, message, &info)?;
                cx.system.share_ad_hoc(group);
            }
            Some(GroupTarget::NewAdHoc(_)) => return Err(Refusal::BadIndicators.into()),
            None => return Ok(()),
        }
    } else if let Some(Location::Report { position, .. }) = message.read()? {
        cx.system.locate(client, position);
    } else {
        let understood =
            [Info::MEDIA_TYPE, Location::MEDIA_TYPE, Regroup::MEDIA_TYPE, BearerUsage::MEDIA_TYPE];
        let rejection = Rejection::new(415, "the MESSAGE asks for nothing that is understood");
        return Err(rejection.with("Accept", understood.join(", ")));
    }
    cx.transactions.confirm(request, message.response(200));
    Ok(())
}

/// Takes an alert or a cancellation (TS 24.379 12.1).
pub(crate) fn signal(
    cx: &mut Context,
    client: ClientKey,
    group: GroupKey,
    indicators: Indicators,
    message: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    let position = position_in(message)?;
    Ok(cx.system.signal(client, group, indicators, alias_in(info).as_ref(), position)?)
}

/// Forms or cancels a regroup (TS 24.379 16.2, 16.3). A request that gets an ID waits for partners.
pub(crate) fn regroup(
    cx: &mut Context,
    client: ClientKey,
    body: &Regroup,
    info: &Info,
) -> Result<Option<RequestId>, Rejection> {
    let id = parse_id("mcptt-regroup-uri", &body.id)?;
    if !body.create {
        return Ok(cx.system.cancel_regroup(client, &id).map(|()| None)?);
    }
    cx.view().check_regroup_creator(client)?;
    let kind = info.new_request_type.as_deref();
    if cx.directory().is_local(client) {
        let is_temporary = kind == Some(Info::TEMPORARY_GROUP) && body.groups.is_empty();
        if body.template.is_none() && !is_temporary {
            return Err(Rejection::new(400, "the regroup names no preconfigured group"));
        } else if body.groups.is_empty() == body.users.is_empty() {
            return Err(Rejection::new(400, "the regroup must list either groups or users"));
        }
    }
    let groups = body.groups.iter().map(|id| parse_id("groups-for-regroup", id));
    let request = RegroupRequest {
        protection: None,
        requestor: None,
        client,
        id,
        template: parse_optional_id("preconfigured-group", body.template.as_deref())?,
        groups: groups.collect::<Result<_, _>>()?,
        users: body.users.iter().filter_map(|id| Id::try_from(id.clone()).ok()).collect(),
        broadcast: info.broadcast == Some(true),
        importance: importance_in(info)?,
        merge: kind == Some(Info::MERGE),
    };
    let outcome = if kind == Some(Info::CHECK_REGROUP) {
        cx.view().check_regroup(&request).map(|()| None)
    } else {
        cx.system.regroup(request)
    };
    // A constituent's refusal reaches the client as 480, with the constituent's warning.
    outcome.map_err(|refusal| match refusal {
        Refusal::NoSuchGroup
        | Refusal::Template
        | Refusal::Disabled
        | Refusal::Regrouped
        | Refusal::ConstituentInEmergency
        | Refusal::PartnerSilent => Rejection::from(refusal).unavailable(),
        _ => refusal.into(),
    })
}

/// The step of a call-back request that a MESSAGE is, if it is one.
pub(crate) fn call_back_in(info: &Info) -> Option<CallBack> {
    match info.request_type.as_deref().or(info.response_type.as_deref())? {
        Info::CALL_BACK_REQUEST => Some(CallBack::Request {
            urgency: info.urgency.clone(),
            time: info.time_of_request.clone(),
        }),
        Info::CALL_BACK_RESPONSE => Some(CallBack::Confirm),
        Info::CALL_BACK_CANCEL_REQUEST => Some(CallBack::Cancel),
        Info::CALL_BACK_CANCEL_RESPONSE => Some(CallBack::ConfirmCancel),
        _ => None,
    }
}

/// Passes such a step on to its one recipient (TS 24.379 11.1.5).
pub(crate) fn call_back(
    cx: &mut Context,
    client: ClientKey,
    step: CallBack,
    message: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    if info.urgency.as_deref().is_some_and(|urgency| !["low", "normal", "high"].contains(&urgency))
    {
        return Err(Rejection::new(400, "urgency-ind must be low, normal or high"));
    } else if info.time_of_request.as_ref().is_some_and(|time| time.len() > LONGEST_TIME) {
        return Err(Rejection::new(400, "time-of-request must be a time like 2030-01-31T12:00:00"));
    }
    let [recipient] = &recipients_in(message, info, cx.directory(), client)?[..] else {
        return Err(Refusal::CalleeUndetermined.into());
    };
    Ok(cx.system.call_back(client, recipient, step)?)
}

/// Binds a functional alias to groups, or ends that (TS 24.379 9A.4).
fn bind_alias(
    cx: &mut Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    let ResourceList(groups) = message.read()?.unwrap_or_default();
    let alias =
        if info.binding == Some(true) { &info.binding_alias } else { &info.unbinding_alias };
    let (Some(binds), Some(alias), false) = (info.binding, alias, groups.is_empty()) else {
        return Err(Rejection::new(
            403,
            "177 the binding needs binding-ind, an alias and a list of groups",
        ));
    };
    let mut keys = Vec::new();
    for group in &groups {
        keys.push(
            find_group(cx.directory(), &parse_uri("the list", group)?)
                .ok_or(Refusal::NoSuchGroup)?,
        );
    }
    Ok(cx.system.bind_alias(client, &parse_id("the alias", alias)?, &keys, binds)?)
}

/// Selects a group for another user (TS 24.379 10.1.4).
fn select_group(
    cx: &mut Context,
    client: ClientKey,
    message: &Message,
    info: &Info,
) -> Result<(), Rejection> {
    cx.view().check_selector(client)?;
    let ResourceList(users) = message.read()?.unwrap_or_default();
    let [user] = &users[..] else {
        return Err(Rejection::new(400, "the request needs a list of exactly one user"));
    };
    let user = user_in(cx.directory(), "the list", user)?;
    let group = target::group(cx, client, message, info.request_uri.as_deref())?;
    Ok(cx.system.select_group(client, user, group)?)
}
