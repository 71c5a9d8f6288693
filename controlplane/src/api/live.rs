//! What is going on now: calls, registrations, affiliations, emergencies and regroups.

use super::paging::{Page, Paging, holds, limit_of, page};
use super::{Api, Routes};
use crate::directory::{ClientKey, GroupKey, Id, UserKey};
use crate::problem::Problem;
use crate::procedures::{CallStatus, Clocks, Refusal, SavedEmergency, SavedRegroup, System};
use crate::sip::Registration;
use axum::Json;
use axum::extract::{Path, Query, State};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use talkplane_dataplane::table::CallId;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    let each = [
        routes!(list_calls),
        routes!(show_call),
        routes!(list_registrations),
        routes!(show_registration),
        routes!(list_affiliations),
        routes!(list_emergencies),
        routes!(list_regroups),
    ];
    each.into_iter().fold(Routes::new(), Routes::routes)
}

page!(CallPage, calls: CallStatus);
page!(RegistrationPage, registrations: Registration);
page!(AffiliationPage, affiliations: Affiliation);
page!(EmergencyPage, emergencies: SavedEmergency);
page!(RegroupPage, regroups: SavedRegroup);

/// A user that is affiliated to a group.
#[derive(Serialize, ToSchema)]
struct Affiliation {
    user: Id,
    /// Whether it is in the group's call, or invited to it.
    in_call: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct CallFilter {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<u64>,
    /// Only those whose group's ID holds this.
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

/// One of ours, or of a partner's.
pub(super) fn user_named(system: &System, text: &str) -> Result<UserKey, Problem> {
    let found =
        Id::try_from(text.to_string()).ok().and_then(|id| system.directory.find_user(id.as_str()));
    found.ok_or_else(|| Problem::missing("user", text))
}

pub(super) fn group_named(system: &System, text: &str) -> Result<GroupKey, Problem> {
    let found =
        Id::try_from(text.to_string()).ok().and_then(|id| system.directory.find_group(id.as_str()));
    found.ok_or_else(|| Problem::missing("group", text))
}

/// List the running calls, oldest first
#[utoipa::path(get, path = "/calls", tag = "calls", params(CallFilter), responses((status = OK, body = CallPage)))]
async fn list_calls(
    State(api): State<Api>,
    Query(filter): Query<CallFilter>,
) -> Result<Json<CallPage>, Problem> {
    let limit = limit_of(filter.limit)?;
    let page = api.handle.ask(move |core| {
        let system = &core.service.system;
        let ids = system.call_ids(|group| holds(group.as_str(), filter.search.as_deref()));
        let mut rest = ids.iter().filter(|id| Some(id.0) > filter.after);
        let items: Vec<_> = rest
            .by_ref()
            .take(limit)
            .filter_map(|&id| system.status(id, filter.legs.unwrap_or(usize::MAX)))
            .collect();
        Page {
            next: rest.next().and(items.last()).map(|call| call.id.to_string()),
            items,
            total: ids.len(),
        }
    });
    Ok(Json(page.await?.into()))
}

/// Show a running call
#[utoipa::path(get, path = "/calls/{id}", tag = "calls", params(LegLimit), responses((status = OK, body = CallStatus)))]
async fn show_call(
    State(api): State<Api>,
    Path(id): Path<u64>,
    Query(limit): Query<LegLimit>,
) -> Result<Json<CallStatus>, Problem> {
    let call = api
        .handle
        .ask(move |core| core.service.system.status(CallId(id), limit.legs.unwrap_or(usize::MAX)));
    Ok(Json(call.await?.ok_or(Refusal::NoSuchCall)?))
}

/// List the users that have registered, with their clients' affiliations
#[utoipa::path(get, path = "/registrations", tag = "registrations", params(Paging), responses((status = OK, body = RegistrationPage)))]
async fn list_registrations(
    State(api): State<Api>,
    Query(paging): Query<Paging>,
) -> Result<Json<RegistrationPage>, Problem> {
    let page = api.handle.ask(move |core| {
        let service = &core.service;
        let users = service
            .registered_users()
            .map(|user| (service.system.directory.user(user).id.as_str(), user));
        paging.page(users, |user| Some(service.registration(user)))
    });
    Ok(Json(page.await??.into()))
}

/// Show one user's clients
#[utoipa::path(get, path = "/registrations/{user}", tag = "registrations", responses((status = OK, body = Registration)))]
async fn show_registration(
    State(api): State<Api>,
    Path(user): Path<String>,
) -> Result<Json<Registration>, Problem> {
    api.handle
        .ask(move |core| {
            Ok(Json(core.service.registration(user_named(&core.service.system, &user)?)))
        })
        .await?
}

/// List the users that are affiliated to a group
#[utoipa::path(get, path = "/groups/{id}/affiliations", tag = "registrations", params(Paging), responses((status = OK, body = AffiliationPage)))]
async fn list_affiliations(
    State(api): State<Api>,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<AffiliationPage>, Problem> {
    let page = api.handle.ask(move |core| {
        let system = &core.service.system;
        let (group, name) = (group_named(system, &id)?, |user| &system.directory.user(user).id);
        let users: BTreeSet<_> = system
            .affiliates(group)
            .into_iter()
            .filter(|&client| client != ClientKey::OPERATOR)
            .map(|client| client.user)
            .collect();
        let is_in_call = |user| {
            system
                .clients_of(user)
                .into_iter()
                .any(|client| system.leg_in(group, system.carrier_of(client)).is_some())
        };
        paging.page(users.into_iter().map(|user| (name(user).as_str(), user)), |user| {
            Some(Affiliation { user: name(user).clone(), in_call: is_in_call(user) })
        })
    });
    Ok(Json(page.await??.into()))
}

/// List the groups that have an emergency, imminent peril or an alert
#[utoipa::path(get, path = "/emergencies", tag = "emergencies", params(Paging), responses((status = OK, body = EmergencyPage)))]
async fn list_emergencies(
    State(api): State<Api>,
    Query(paging): Query<Paging>,
) -> Result<Json<EmergencyPage>, Problem> {
    let page = api.handle.ask(move |core| {
        let (system, clocks) = (&core.service.system, Clocks::now());
        let groups =
            system.urgent_groups().map(|group| (system.directory.group(group).id.as_str(), group));
        paging.page(groups, |group| system.saved_urgency(group, clocks))
    });
    Ok(Json(page.await??.into()))
}

/// List the regroups and temporary groups
#[utoipa::path(get, path = "/regroups", tag = "regroups", params(Paging), responses((status = OK, body = RegroupPage)))]
async fn list_regroups(
    State(api): State<Api>,
    Query(paging): Query<Paging>,
) -> Result<Json<RegroupPage>, Problem> {
    let page = api.handle.ask(move |core| {
        let system = &core.service.system;
        let groups =
            system.regroup_keys().map(|group| (system.directory.group(group).id.as_str(), group));
        paging.page(groups, |group| system.saved_regroup(group))
    });
    Ok(Json(page.await??.into()))
}
