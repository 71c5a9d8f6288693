//! A dispatcher's actions. Each is a procedure in the server's own name, and a line in the audit trail.

use super::access::Caller;
use super::live::{group_named, user_named};
use super::{Api, Routes, body};
use crate::directory::{ClientKey, GroupKey, Id, UserKey};
use crate::journal::{Event, EventKind, Priority};
use crate::problem::Problem;
use crate::procedures::{
    CallStatus, Criteria, ParticipantCriteria, Refusal, RegroupRequest, SavedRegroup, System,
};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use std::collections::BTreeSet;
use talkplane_dataplane::table::CallId;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    let each = [
        routes!(start_call),
        routes!(end_call),
        routes!(remove_member),
        routes!(revoke_floor),
        routes!(cancel_emergency),
        routes!(form_regroup),
        routes!(cancel_regroup),
        routes!(select_group),
        routes!(set_affiliations),
        routes!(sign_out),
    ];
    each.into_iter().fold(Routes::new(), Routes::routes)
}

/// Whom an ad hoc call is for.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewCall {
    /// Users and functional aliases.
    #[serde(default)]
    users: Vec<Id>,
    /// Or else criteria, such as `near 51.5 -0.12 2km and tag medic`.
    criteria: Option<String>,
    priority: Option<Priority>,
}

/// A regroup of groups, or of users.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewRegroup {
    id: Id,
    /// The group whose policy it copies. Without one, it has the default policy.
    template: Option<Id>,
    #[serde(default)]
    groups: BTreeSet<Id>,
    #[serde(default)]
    users: BTreeSet<Id>,
    /// The groups' running calls go on as one.
    #[serde(default)]
    merge: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Selection {
    group: Id,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Affiliations {
    groups: Vec<Id>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Talker {
    /// Only from this user. By default, from whoever talks.
    user: Option<String>,
}

fn event(system: &System, detail: &str, group: Option<GroupKey>, user: Option<UserKey>) -> Event {
    system.event(EventKind::Action, group, user).with_detail(detail)
}

pub(super) fn call_event(
    system: &System,
    detail: &str,
    id: CallId,
    user: Option<UserKey>,
) -> Result<Event, Problem> {
    Ok(event(system, detail, Some(system.call(id).ok_or(Refusal::NoSuchCall)?.group), user)
        .in_call(id))
}

/// For an action that has nothing to answer with.
async fn carry_out(
    api: Api,
    caller: Caller,
    action: impl FnOnce(&mut System) -> Result<Event, Problem> + Send + 'static,
) -> Result<StatusCode, Problem> {
    api.handle
        .act(caller.from, |core| Ok((StatusCode::NO_CONTENT, core.service.act(action)?)))
        .await
}

/// Start an ad hoc call, to which everyone is invited
#[utoipa::path(post, path = "/calls", tag = "calls", request_body = NewCall, responses((status = CREATED, body = CallStatus)))]
async fn start_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<CallStatus>), Problem> {
    let NewCall { users, criteria, priority } = body(&bytes)?;
    if users.is_empty() == criteria.is_none() {
        return Err(Problem::in_field("users", "give either users or criteria"));
    }
    let criteria = criteria
        .as_deref()
        .map(Criteria::parse)
        .transpose()
        .map_err(|cause| Problem::in_field("criteria", cause))?;
    let wanted = ParticipantCriteria {
        criteria,
        listed: users.into_iter().map(|id| (id, false)).collect(),
        ..ParticipantCriteria::default()
    };
    api.handle
        .act(caller.from, move |core| {
            let id = core
                .service
                .act(|system| system.summon(wanted, priority.unwrap_or(Priority::Normal).into()))?;
            let system = &core.service.system;
            let call = system.status(id, 0).ok_or(Refusal::Unreachable)?;
            Ok((
                (StatusCode::CREATED, Json(call)),
                call_event(system, "an ad hoc call was started", id, None)?,
            ))
        })
        .await
}

/// End a call for everyone
#[utoipa::path(delete, path = "/calls/{id}", tag = "calls", responses((status = NO_CONTENT)))]
async fn end_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
) -> Result<StatusCode, Problem> {
    carry_out(api, caller, move |system| {
        let event = call_event(system, "a call was ended", CallId(id), None)?;
        Ok(system.dismiss(CallId(id)).map(|()| event)?)
    })
    .await
}

/// Remove a member from a call. It is not invited again
#[utoipa::path(delete, path = "/calls/{id}/members/{user}", tag = "calls", responses((status = NO_CONTENT)))]
async fn remove_member(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path((id, user)): Path<(u64, String)>,
) -> Result<StatusCode, Problem> {
    carry_out(api, caller, move |system| {
        let user = user_named(system, &user)?;
        let event = call_event(system, "a member was removed from a call", CallId(id), Some(user))?;
        Ok(system.expel(CallId(id), user).map(|()| event)?)
    })
    .await
}

/// Revoke the floor
#[utoipa::path(delete, path = "/calls/{id}/floor", tag = "calls", params(Talker), responses((status = NO_CONTENT)))]
async fn revoke_floor(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
    Query(talker): Query<Talker>,
) -> Result<StatusCode, Problem> {
    carry_out(api, caller, move |system| {
        let user = talker.user.map(|user| user_named(system, &user)).transpose()?;
        system.revoke_floor(CallId(id), user)?;
        call_event(system, "the floor was revoked", CallId(id), user)
    })
    .await
}

/// Cancel a group's emergency or imminent peril, and its alerts
#[utoipa::path(delete, path = "/emergencies/{group}", tag = "emergencies", responses((status = NO_CONTENT)))]
async fn cancel_emergency(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(group): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(api, caller, move |system| {
        let group = group_named(system, &group)?;
        system.stand_down(group)?;
        Ok(event(system, "a call for help was cancelled", Some(group), None))
    })
    .await
}

/// Form a regroup
#[utoipa::path(post, path = "/regroups", tag = "regroups", request_body = NewRegroup, responses((status = CREATED, body = SavedRegroup)))]
async fn form_regroup(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<SavedRegroup>), Problem> {
    let NewRegroup { id, template, groups, users, merge } = body(&bytes)?;
    if groups.is_empty() == users.is_empty() {
        return Err(Problem::in_field("groups", "give either groups or users"));
    }
    let request = RegroupRequest {
        client: ClientKey::OPERATOR,
        id: id.clone(),
        template,
        groups,
        users,
        broadcast: false,
        importance: 0,
        merge,
    };
    let (tell, verdict) = tokio::sync::oneshot::channel();
    let begin = api.handle.ask(move |core| match core.service.system.regroup(request) {
        Ok(Some(ticket)) => {
            core.service.await_verdict(ticket, Box::new(move |verdict| _ = tell.send(verdict)))
        }
        outcome => _ = tell.send(core.service.act(|_| outcome.map(drop))),
    });
    begin.await?;
    verdict.await.map_err(|_| Problem::stopping())??;
    api.handle
        .act(caller.from, move |core| {
            let system = &core.service.system;
            let group = group_named(system, id.as_str())?;
            let regroup = system.saved_regroup(group).ok_or(Refusal::NoSuchRegroup)?;
            Ok((
                (StatusCode::CREATED, Json(regroup)),
                event(system, "a regroup was formed", Some(group), None),
            ))
        })
        .await
}

/// Cancel a regroup
#[utoipa::path(delete, path = "/regroups/{id}", tag = "regroups", responses((status = NO_CONTENT)))]
async fn cancel_regroup(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(api, caller, move |system| {
        let group = group_named(system, &id)?;
        let (id, event) = (
            system.directory.group(group).id.clone(),
            event(system, "a regroup was cancelled", Some(group), None),
        );
        Ok(system.cancel_regroup(ClientKey::OPERATOR, &id).map(|()| event)?)
    })
    .await
}

/// Change the group that a user talks on. It is affiliated if need be, and that is undone unless its client agrees
#[utoipa::path(put, path = "/registrations/{user}/selected-group", tag = "registrations", request_body = Selection, responses((status = NO_CONTENT)))]
async fn select_group(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(user): Path<String>,
    bytes: Bytes,
) -> Result<StatusCode, Problem> {
    let Selection { group } = body(&bytes)?;
    carry_out(api, caller, move |system| {
        let user = user_named(system, &user)?;
        let group = group_named(system, group.as_str())
            .map_err(|problem| Problem::in_field("group", problem.error))?;
        system.select_group(ClientKey::OPERATOR, user, group)?;
        Ok(event(system, "a group was selected for a user", Some(group), Some(user)))
    })
    .await
}

/// Replace the groups that a user's clients are affiliated to
#[utoipa::path(put, path = "/registrations/{user}/affiliations", tag = "registrations", request_body = Affiliations, responses((status = NO_CONTENT)))]
async fn set_affiliations(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(user): Path<String>,
    bytes: Bytes,
) -> Result<StatusCode, Problem> {
    let Affiliations { groups } = body(&bytes)?;
    carry_out(api, caller, move |system| {
        let (user, directory) = (user_named(system, &user)?, &system.directory);
        let is_open = |id: &Id| {
            directory.partner_of(id).is_some()
                || directory
                    .find_group(id.as_str())
                    .and_then(|group| directory.membership(group, user))
                    .is_some()
        };
        if let Some(id) = groups.iter().find(|id| !is_open(id)) {
            return Err(Problem::in_field("groups", format!("the user is not a member of {id}")));
        }
        let clients: Vec<_> = system
            .clients_of(user)
            .into_iter()
            .filter(|&client| !system.is_foreign(client))
            .collect();
        system.set_affiliations(ClientKey::OPERATOR, &clients, &groups)?;
        Ok(event(system, "a user's affiliations were replaced", None, Some(user)))
    })
    .await
}

/// End a user's registrations, and with them its calls
#[utoipa::path(delete, path = "/registrations/{user}", tag = "registrations", responses((status = NO_CONTENT)))]
async fn sign_out(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    api.handle
        .act(caller.from, move |core| {
            let user = user_named(&core.service.system, &name)?;
            if core.service.system.directory.user(user).is_partner || !core.service.unregister(user)
            {
                return Err(Problem::missing("registration of", &name));
            }
            Ok((
                StatusCode::NO_CONTENT,
                event(&core.service.system, "a user was signed out", None, Some(user)),
            ))
        })
        .await
}
