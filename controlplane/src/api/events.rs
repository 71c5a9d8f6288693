//! Events as they happen, and the two books of what has happened.

use super::access::Caller;
use super::paging::limit_of;
use super::{Api, Routes};
use crate::directory::Id;
use crate::journal::{Event, PastCall, REMEMBERED};
use crate::problem::Problem;
use crate::store::{Log, StoreError};
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(follow_events))
        .routes(routes!(list_history))
        .routes(routes!(list_audit))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Subscription {
    /// Begin with this many of the last 1,000 events.
    recent: Option<usize>,
    /// Only this group's.
    group: Option<Id>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Reading {
    /// How many to give: 100, unless this says from 1 to 1,000.
    limit: Option<usize>,
    /// The last page's `next`.
    after: Option<u64>,
    /// Only this group's.
    group: Option<Id>,
}

#[derive(Serialize, ToSchema)]
struct HistoryPage {
    #[schema(value_type = Vec<PastCall>)]
    history: Vec<Value>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct AuditPage {
    #[schema(value_type = Vec<Event>)]
    audit: Vec<Value>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
}

/// Follow events, as server-sent events. The stream ends if its reader falls 8,192 behind
#[utoipa::path(get, path = "/events", tag = "events", params(Subscription), responses((status = OK, content_type = "text/event-stream", body = Event)))]
async fn follow_events(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(wanted): Query<Subscription>,
) -> Result<Response, Problem> {
    let events = api
        .handle
        .ask(move |core| core.feed.subscribe(wanted.recent.unwrap_or(0).min(REMEMBERED)))
        .await?;
    let events = events.ok_or(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "there are too many subscribers; close another",
    ))?;
    let events = ReceiverStream::new(events)
        .take_while(move |_| caller.is_still_admitted(&api))
        .filter(move |event| wanted.group.is_none() || event.group == wanted.group)
        .map(|event| sse::Event::default().json_data(&*event));
    // The comment shows the subscriber that it will miss nothing from here on.
    let stream = tokio_stream::once(Ok(sse::Event::default().comment("subscribed"))).chain(events);
    Ok(Sse::new(stream).keep_alive(KeepAlive::default()).into_response())
}

async fn read(
    api: Api,
    log: Log,
    Reading { limit, after, group }: Reading,
) -> Result<(Vec<Value>, Option<String>), Problem> {
    let limit = limit_of(limit)?;
    let lines =
        api.handle.store_handle().lines(log, group, after.unwrap_or(u64::MAX), limit + 1).await?;
    let next = lines.get(limit).and(lines.get(limit - 1)).map(|(entry, _)| entry.to_string());
    let entries = lines.iter().take(limit).map(|(_, json)| {
        serde_json::from_str(json).map_err(|error| StoreError::Damaged(error.to_string()))
    });
    Ok((entries.collect::<Result<_, _>>()?, next))
}

/// List the calls that have ended, newest first
#[utoipa::path(get, path = "/history", tag = "events", params(Reading), responses((status = OK, body = HistoryPage)))]
async fn list_history(
    State(api): State<Api>,
    Query(reading): Query<Reading>,
) -> Result<Json<HistoryPage>, Problem> {
    read(api, Log::Calls, reading).await.map(|(history, next)| Json(HistoryPage { history, next }))
}

/// List changes, actions and calls for help, newest first
#[utoipa::path(get, path = "/audit", tag = "events", params(Reading), responses((status = OK, body = AuditPage)))]
async fn list_audit(
    State(api): State<Api>,
    Query(reading): Query<Reading>,
) -> Result<Json<AuditPage>, Problem> {
    read(api, Log::Audit, reading).await.map(|(audit, next)| Json(AuditPage { audit, next }))
}
