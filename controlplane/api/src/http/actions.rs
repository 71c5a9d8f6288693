//! A dispatcher's actions. Each is a procedure in the server's own name, and a line in the audit trail.

use super::access::Caller;
use super::body::read_json;
use super::state::{Api, Routes};
use crate::names::Named;
use crate::problem::Problem;
use crate::request::{Command, Request, Seen};
use crate::view::{Call, Priority, Regroup};
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use std::collections::BTreeSet;
use talkplane_dataplane::table::CallId;
use talkplane_directory::{ClientKey, Id, Kind, Scope};
use talkplane_mcptt::{Criteria, ParticipantCriteria, RegroupRequest};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    let each = [
        routes!(start_call),
        routes!(end_call),
        routes!(remove_member),
        routes!(revoke_floor),
        routes!(cancel_emergency),
        routes!(cancel_declaration),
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
    /// Criteria in place of users, such as `near 51.5 -0.12 2km and tag medic`.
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
    /// Whether the groups' running calls go on as one.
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
    /// The only user to revoke it from. By default, it is whoever talks.
    user: Option<String>,
    /// The only talk burst to end, by its `id` in the call's `bursts`. The answer is 409 if that is over.
    burst: Option<u64>,
    /// The call's `group`, as it was seen. The answer is 409 if it has another now.
    group: Option<Id>,
    /// The call's `priority`, as it was seen. The answer is 409 if it has a higher one now.
    #[param(inline)]
    priority: Option<Priority>,
}

/// What must still be true of a call. Other parameters are ignored, as they were in the first release.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Precondition {
    /// The call's `group`, as it was seen. The answer is 409 if it has another now.
    group: Option<Id>,
    /// The call's `priority`, as it was seen. The answer is 409 if it has a higher one now.
    #[param(inline)]
    priority: Option<Priority>,
}

impl From<Precondition> for Seen {
    fn from(Precondition { group, priority }: Precondition) -> Self {
        Self { group, priority: priority.map(Into::into) }
    }
}

/// Has a command carried out that has no result to answer with.
pub(super) async fn carry_out(
    api: &Api,
    caller: &Caller,
    command: Command,
) -> Result<StatusCode, Problem> {
    api.control().command(caller.actor(), command).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Start an ad hoc call, to which everyone is invited
#[utoipa::path(post, path = "/calls", tag = "calls", request_body = NewCall, responses((status = CREATED, body = Call)))]
async fn start_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<Named<Call>>), Problem> {
    let NewCall { users, criteria, priority } = read_json(&bytes)?;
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
        agency: caller.scope().agency().cloned(),
        ..ParticipantCriteria::default()
    };
    let tier = priority.unwrap_or(Priority::Normal).into();
    let start = |reply| Command::StartCall(wanted, tier, reply);
    let call = api.control().command_for(caller.actor(), start).await?;
    Ok((StatusCode::CREATED, Json(api.names().attach(call))))
}

/// End a call for everyone
#[utoipa::path(delete, path = "/calls/{id}", tag = "calls", params(Precondition), responses((status = NO_CONTENT)))]
async fn end_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
    Query(seen): Query<Precondition>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::EndCall(CallId(id), seen.into())).await
}

/// Remove a member from a call. It is not invited again
#[utoipa::path(delete, path = "/calls/{id}/members/{user}", tag = "calls", params(Precondition), responses((status = NO_CONTENT)))]
async fn remove_member(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path((id, user)): Path<(u64, String)>,
    Query(seen): Query<Precondition>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::RemoveMember(CallId(id), seen.into(), user)).await
}

/// Revoke the floor
#[utoipa::path(delete, path = "/calls/{id}/floor", tag = "calls", params(Talker), responses((status = NO_CONTENT)))]
async fn revoke_floor(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
    Query(Talker { user, burst, group, priority }): Query<Talker>,
) -> Result<StatusCode, Problem> {
    let seen = Precondition { group, priority }.into();
    carry_out(&api, &caller, Command::RevokeFloor(CallId(id), seen, user, burst)).await
}

/// Cancel a group's emergency or imminent peril, and its alerts
#[utoipa::path(delete, path = "/emergencies/{group}", tag = "emergencies", responses((status = NO_CONTENT)))]
async fn cancel_emergency(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(group): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::CancelEmergency(group)).await
}

/// Cancel one user's emergency or imminent peril and its alert, and leave everyone else's
///
/// The answer is 409 if that declaration has ended, or its user has made another since.
#[utoipa::path(delete, path = "/declarations/{id}", tag = "emergencies", responses((status = NO_CONTENT)))]
async fn cancel_declaration(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::CancelDeclaration(id)).await
}

/// Form a regroup
#[utoipa::path(post, path = "/regroups", tag = "regroups", request_body = NewRegroup, responses((status = CREATED, body = Regroup)))]
async fn form_regroup(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    bytes: Bytes,
) -> Result<(StatusCode, Json<Named<Regroup>>), Problem> {
    let NewRegroup { id, template, groups, users, merge } = read_json(&bytes)?;
    if groups.is_empty() == users.is_empty() {
        return Err(Problem::in_field("groups", "give either groups or users"));
    }
    let request = RegroupRequest {
        protection: None,
        requestor: None,
        client: ClientKey::OPERATOR,
        id: id.clone(),
        template,
        groups,
        users,
        broadcast: false,
        importance: 0,
        merge,
    };
    check_own(&api, caller.scope().clone(), &request).await?;
    api.control().ask(|reply| Request::FormRegroup(request, reply)).await??;
    let report = |reply| Command::ReportRegroup(id, reply);
    let regroup = api.control().command_for(caller.actor(), report).await?;
    Ok((StatusCode::CREATED, Json(api.names().attach(regroup))))
}

/// Refuses a regroup that names any user or group beyond a scope.
async fn check_own(api: &Api, scope: Scope, request: &RegroupRequest) -> Result<(), Problem> {
    if scope.is_site() {
        return Ok(());
    }
    let groups = request.groups.iter().chain(&request.template).map(|id| (Kind::Group, id));
    let all = groups.chain(request.users.iter().map(|id| (Kind::User, id)));
    let names = Vec::from_iter(all.map(|(kind, id)| (kind, id.to_string())));
    let check = move |editor: &mut crate::editor::Editor| {
        let foreign = names.iter().find(|name| editor.catalog().get_in(name, &scope).is_none());
        foreign.map_or(Ok(()), |(kind, id)| Err(Problem::missing(kind.name(), id)))
    };
    api.editor().edit(check).await
}

/// Cancel a regroup
#[utoipa::path(delete, path = "/regroups/{id}", tag = "regroups", responses((status = NO_CONTENT)))]
async fn cancel_regroup(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::CancelRegroup(id)).await
}

/// Change the group that a user talks on. It is affiliated if need be, and that is undone unless its client agrees
#[utoipa::path(put, path = "/registrations/{user}/selected-group", tag = "registrations", request_body = Selection, responses((status = NO_CONTENT)))]
async fn select_group(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(user): Path<String>,
    bytes: Bytes,
) -> Result<StatusCode, Problem> {
    let Selection { group } = read_json(&bytes)?;
    carry_out(&api, &caller, Command::SelectGroup(user, group)).await
}

/// Replace the groups that a user's clients are affiliated to
#[utoipa::path(put, path = "/registrations/{user}/affiliations", tag = "registrations", request_body = Affiliations, responses((status = NO_CONTENT)))]
async fn set_affiliations(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(user): Path<String>,
    bytes: Bytes,
) -> Result<StatusCode, Problem> {
    let Affiliations { groups } = read_json(&bytes)?;
    carry_out(&api, &caller, Command::SetAffiliations(user, groups)).await
}

/// End a user's registrations, and with them its calls
#[utoipa::path(delete, path = "/registrations/{user}", tag = "registrations", responses((status = NO_CONTENT)))]
async fn sign_out(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    carry_out(&api, &caller, Command::SignOut(name)).await
}
