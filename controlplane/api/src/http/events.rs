//! Events as they happen.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::names::Named;
use crate::problem::Problem;
use crate::request::Request;
use crate::view::{Event, RecentEvents};
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use talkplane_directory::Id;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(follow_events)).routes(routes!(poll_events))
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
struct Cursor {
    /// The last answer's `cursor`. Without it, the answer has the last 1,000 events.
    after: Option<String>,
}

/// The events that have happened since a reader last asked.
#[derive(Serialize, ToSchema)]
#[schema(as = RecentEvents)]
struct News {
    /// The events, oldest first.
    #[schema(value_type = Vec<Event>)]
    events: Vec<Named<Event>>,
    /// What to give as `after` next time.
    cursor: String,
    /// Whether these follow on from `after` with none left out. It is false after a restart or a failover.
    continuous: bool,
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
    let (scope, names) = (caller.scope().clone(), api.names().clone());
    let events = ReceiverStream::new(events)
        .take_while(move |_| caller.is_still_admitted(&api))
        .filter(move |event| wanted.group.is_none() || event.group() == wanted.group.as_ref())
        .filter(move |event| event.is_in(&scope))
        .map(move |event| {
            sse::Event::default().json_data(names.attach_for(&*event, |own| own.ids()))
        });
    // The comment shows the subscriber that it will miss nothing from here on.
    let stream = tokio_stream::once(Ok(sse::Event::default().comment("subscribed"))).chain(events);
    Ok(Sse::new(stream).keep_alive(KeepAlive::default()).into_response())
}

/// List the latest events, for a reader that cannot keep a connection open
#[utoipa::path(get, path = "/events/recent", tag = "events", params(Cursor), responses((status = OK, body = News)))]
async fn poll_events(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(Cursor { after }): Query<Cursor>,
) -> Result<Json<News>, Problem> {
    let RecentEvents { events, cursor, continuous } =
        api.control().ask(|reply| Request::RecentEvents(after, reply)).await?;
    let seen = events.iter().filter(|event| event.is_in(caller.scope()));
    let events = seen.map(|event| api.names().attach_for(Event::clone(event), Event::ids));
    Ok(Json(News { events: events.collect(), cursor, continuous }))
}
