//! Events as they happen, and the two logs of what has happened.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::paging::limit_of;
use crate::problem::Problem;
use crate::request::Request;
use crate::view::{Event, PastCall, RecentEvents};
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use talkplane_directory::Id;
use talkplane_store::{AuditEntry, CallEntry, Log, StoreError};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(follow_events))
        .routes(routes!(poll_events))
        .routes(routes!(list_history))
        .routes(routes!(list_audit))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Subscription {
    /// How many of the last 1,000 events to begin with.
    recent: Option<usize>,
    /// The only group whose events are wanted.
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
    /// The only group whose entries are wanted.
    group: Option<Id>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Cursor {
    /// The last answer's `cursor`. Without it, the answer has the last 1,000 events.
    after: Option<String>,
}

/// An entry of a log, as it is shown.
#[derive(Serialize)]
#[serde(untagged)]
enum Entry<View> {
    Known(View),
    /// An entry in a later release's format, which is shown as it is stored. A cluster's releases may differ.
    Later(Value),
}

impl<View> Entry<View> {
    fn read<Stored: DeserializeOwned + Into<View>>(json: &str) -> Result<Self, StoreError> {
        if let Ok(stored) = serde_json::from_str::<Stored>(json) {
            return Ok(Self::Known(stored.into()));
        }
        serde_json::from_str(json)
            .map(Self::Later)
            .map_err(|error| StoreError::Damaged(error.to_string()))
    }
}

#[derive(Serialize, ToSchema)]
struct HistoryPage {
    #[schema(value_type = Vec<PastCall>)]
    history: Vec<Entry<PastCall>>,
    /// What to give as `after` for the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct AuditPage {
    #[schema(value_type = Vec<Event>)]
    audit: Vec<Entry<Event>>,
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
    let recent = wanted.recent.unwrap_or(0);
    let events = api.control().ask(|reply| Request::Subscribe(recent, reply)).await?;
    let events = events.ok_or(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "there are too many subscribers; close another",
    ))?;
    let events = ReceiverStream::new(events)
        .take_while(move |_| caller.is_still_admitted(&api))
        .filter(move |event| wanted.group.is_none() || event.group() == wanted.group.as_ref())
        .map(|event| sse::Event::default().json_data(&*event));
    // The comment shows the subscriber that it will miss nothing from here on.
    let stream = tokio_stream::once(Ok(sse::Event::default().comment("subscribed"))).chain(events);
    Ok(Sse::new(stream).keep_alive(KeepAlive::default()).into_response())
}

/// List the latest events, for a reader that cannot keep a connection open
#[utoipa::path(get, path = "/events/recent", tag = "events", params(Cursor), responses((status = OK, body = RecentEvents)))]
async fn poll_events(
    State(api): State<Api>,
    Query(Cursor { after }): Query<Cursor>,
) -> Result<Json<RecentEvents>, Problem> {
    Ok(Json(api.control().ask(|reply| Request::RecentEvents(after, reply)).await?))
}

/// Reads one page of a log, and where the next begins.
async fn read<Stored: DeserializeOwned + Into<View>, View>(
    api: Api,
    log: Log,
    Reading { limit, after, group }: Reading,
) -> Result<(Vec<Entry<View>>, Option<String>), Problem> {
    let limit = limit_of(limit)?;
    let lines = api.store().lines(log, group, after.unwrap_or(u64::MAX), limit + 1).await?;
    let next = (lines.len() > limit).then(|| lines[limit - 1].0.to_string());
    let entries = lines.iter().take(limit).map(|(_, json)| Entry::read::<Stored>(json));
    Ok((entries.collect::<Result<_, _>>()?, next))
}

/// List the calls that have ended, newest first
#[utoipa::path(get, path = "/history", tag = "events", params(Reading), responses((status = OK, body = HistoryPage)))]
async fn list_history(
    State(api): State<Api>,
    Query(reading): Query<Reading>,
) -> Result<Json<HistoryPage>, Problem> {
    read::<CallEntry, _>(api, Log::Calls, reading)
        .await
        .map(|(history, next)| Json(HistoryPage { history, next }))
}

/// List changes, actions and emergencies, newest first
#[utoipa::path(get, path = "/audit", tag = "events", params(Reading), responses((status = OK, body = AuditPage)))]
async fn list_audit(
    State(api): State<Api>,
    Query(reading): Query<Reading>,
) -> Result<Json<AuditPage>, Problem> {
    read::<AuditEntry, _>(api, Log::Audit, reading)
        .await
        .map(|(audit, next)| Json(AuditPage { audit, next }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(stored: &str) -> Result<String, StoreError> {
        Entry::<Event>::read::<AuditEntry>(stored)
            .map(|entry| serde_json::to_string(&entry).unwrap())
    }

    #[test]
    fn an_entry_is_shown_whole_even_if_a_later_release_stored_it() {
        for stored in [
            r#"{"time":"t","kind":"alert-cancelled","call":7,"group":"sip:g@x","detail":"d"}"#,
            r#"{"time":"t","kind":"a-later-kind"}"#,
            r#"{"time":"t","kind":"action","a_later_key":1}"#,
        ] {
            assert_eq!(shown(stored).as_deref(), Ok(stored));
        }
        assert!(matches!(shown("{"), Err(StoreError::Damaged(_))));
    }
}
