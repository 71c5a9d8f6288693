//! What is going on now: calls, registrations, affiliations, emergencies and regroups.

use super::access::Caller;
use super::page::page;
use super::state::{Api, Routes};
use crate::names::Named;
use crate::paging::{CallPaging, DeclarationPaging, Paging};
use crate::problem::Problem;
use crate::request;
use crate::view::{Affiliation, Call, Declaration, Emergency, Registration, Regroup};
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use talkplane_dataplane::table::CallId;
use utoipa::IntoParams;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    let each = [
        routes!(list_calls),
        routes!(show_call),
        routes!(list_registrations),
        routes!(show_registration),
        routes!(list_affiliations),
        routes!(show_sdp),
        routes!(list_emergencies),
        routes!(list_declarations),
        routes!(list_regroups),
    ];
    each.into_iter().fold(Routes::new(), Routes::routes)
}

page!(CallPage, calls: Named<Call>, as Call);
page!(RegistrationPage, registrations: Named<Registration>, as Registration);
page!(AffiliationPage, affiliations: Affiliation);
page!(EmergencyPage, emergencies: Named<Emergency>, as Emergency);
page!(DeclarationPage, declarations: Named<Declaration>, as Declaration);
page!(RegroupPage, regroups: Named<Regroup>, as Regroup);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct CallFilter {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<u64>,
    /// Words that the ID, name or agency of a call's group or callee must hold.
    search: Option<String>,
    /// The most legs to give of each call. By default, all.
    legs: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct LegLimit {
    /// The most legs to give. By default, all.
    legs: Option<usize>,
}

/// The groups that a user's clients are affiliated to.
fn groups_of(registration: &Registration) -> Vec<&str> {
    registration.clients.iter().flat_map(|client| &client.groups).map(|id| id.as_str()).collect()
}

/// List the running calls, oldest first
#[utoipa::path(get, path = "/calls", tag = "calls", params(CallFilter), responses((status = OK, body = CallPage)))]
async fn list_calls(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(filter): Query<CallFilter>,
) -> Result<Json<CallPage>, Problem> {
    let paging = CallPaging::new(filter.limit, filter.after, filter.search)?;
    let legs = filter.legs.unwrap_or(usize::MAX);
    let query = |reply| request::Query::Calls(paging, legs, reply);
    let page = api.control().query(caller.scope(), query).await?;
    Ok(Json(page.map(|item| api.names().attach(item)).into()))
}

/// Show a running call
#[utoipa::path(get, path = "/calls/{id}", tag = "calls", params(LegLimit), responses((status = OK, body = Call)))]
async fn show_call(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<u64>,
    Query(limit): Query<LegLimit>,
) -> Result<Json<Named<Call>>, Problem> {
    let legs = limit.legs.unwrap_or(usize::MAX);
    let query = |reply| request::Query::Call(CallId(id), legs, reply);
    let found = api.control().query(caller.scope(), query).await??;
    Ok(Json(api.names().attach(found)))
}

/// List the users that have registered, with their clients' affiliations
#[utoipa::path(get, path = "/registrations", tag = "registrations", params(Paging), responses((status = OK, body = RegistrationPage)))]
async fn list_registrations(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Json<RegistrationPage>, Problem> {
    let query = |reply| request::Query::Registrations(paging, reply);
    let page = api.control().query(caller.scope(), query).await??;
    Ok(Json(page.map(|item| api.names().attach_for(item, groups_of)).into()))
}

/// Show one user's clients
#[utoipa::path(get, path = "/registrations/{user}", tag = "registrations", responses((status = OK, body = Registration)))]
async fn show_registration(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(user): Path<String>,
) -> Result<Json<Named<Registration>>, Problem> {
    let query = |reply| request::Query::Registration(user, reply);
    let found = api.control().query(caller.scope(), query).await??;
    Ok(Json(api.names().attach_for(found, groups_of)))
}

/// List the users that are affiliated to a group
#[utoipa::path(get, path = "/groups/{id}/affiliations", tag = "registrations", params(Paging), responses((status = OK, body = AffiliationPage)))]
async fn list_affiliations(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<AffiliationPage>, Problem> {
    let query = |reply| request::Query::Affiliations(id, paging, reply);
    Ok(Json(api.control().query(caller.scope(), query).await??.into()))
}

/// Get the SDP file with which a player listens to a group's multicast
#[utoipa::path(get, path = "/groups/{id}/sdp", tag = "multicast", responses((status = OK, body = String, content_type = "application/sdp")))]
async fn show_sdp(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<Response, Problem> {
    let text =
        api.control().query(caller.scope(), |reply| request::Query::PlayerSdp(id, reply)).await??;
    Ok(([(header::CONTENT_TYPE, "application/sdp")], text).into_response())
}

/// List the groups that have an emergency, imminent peril or an alert
#[utoipa::path(get, path = "/emergencies", tag = "emergencies", params(Paging), responses((status = OK, body = EmergencyPage)))]
async fn list_emergencies(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Json<EmergencyPage>, Problem> {
    let query = |reply| request::Query::Emergencies(paging, reply);
    let page = api.control().query(caller.scope(), query).await??;
    Ok(Json(page.map(|item| api.names().attach(item)).into()))
}

/// List each user's emergency, imminent peril or alert: the most serious first, and of those the newest
#[utoipa::path(get, path = "/declarations", tag = "emergencies", params(DeclarationPaging), responses((status = OK, body = DeclarationPage)))]
async fn list_declarations(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(paging): Query<DeclarationPaging>,
) -> Result<Json<DeclarationPage>, Problem> {
    let query = |reply| request::Query::Declarations(paging, reply);
    let page = api.control().query(caller.scope(), query).await??;
    Ok(Json(page.map(|item| api.names().attach(item)).into()))
}

/// List the regroups and temporary groups
#[utoipa::path(get, path = "/regroups", tag = "regroups", params(Paging), responses((status = OK, body = RegroupPage)))]
async fn list_regroups(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Json<RegroupPage>, Problem> {
    let query = |reply| request::Query::Regroups(paging, reply);
    let page = api.control().query(caller.scope(), query).await??;
    Ok(Json(page.map(|item| api.names().attach(item)).into()))
}
