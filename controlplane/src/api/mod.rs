//! HTTP: health, metrics and the running calls.

mod metrics;

use crate::directory::Secret;
use crate::procedures::CallStatus;
use crate::sip::Service;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use serde_json::json;
use std::time::{Duration, Instant};
use subtle::ConstantTimeEq;
use talkplane_dataplane::Monitor;
use tokio::sync::{mpsc, oneshot};

/// A worker publishes every few milliseconds, so this much silence is a stall and not noise.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// A look at the service, which runs on the service's own task.
pub(crate) type Query = Box<dyn FnOnce(&Service) + Send>;

#[derive(Clone)]
struct Api {
    queries: mpsc::Sender<Query>,
    monitor: Monitor,
    token: Secret,
}

#[derive(Serialize)]
struct CallList {
    calls: Vec<CallStatus>,
}

pub(crate) fn router(queries: mpsc::Sender<Query>, monitor: Monitor, token: Secret) -> Router {
    Router::new()
        .route("/healthz", get(health))
        .route("/metrics", get(scrape))
        .route("/api/v1/calls", get(calls))
        .with_state(Api { queries, monitor, token })
}

impl Api {
    async fn ask<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Service) -> T + Send + 'static,
    ) -> Result<T, StatusCode> {
        let (reply, answer) = oneshot::channel();
        let sent = self.queries.try_send(Box::new(move |service| _ = reply.send(look(service))));
        sent.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
        answer.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
    }

    fn admits(&self, headers: &HeaderMap) -> bool {
        let credentials = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("Bearer")
                && token.as_bytes().ct_eq(self.token.reveal().as_bytes()).into()
        })
    }
}

async fn health(State(api): State<Api>) -> (StatusCode, &'static str) {
    match api.monitor.longest_silence() < STALLED_AFTER {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "a worker has stalled\n"),
    }
}

async fn scrape(State(api): State<Api>) -> Result<Response, StatusCode> {
    let (census, malformed) =
        api.ask(|service| (service.system.census(), service.malformed_messages)).await?;
    let text = metrics::render(&api.monitor, &census, malformed)
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    )
        .into_response())
}

async fn calls(State(api): State<Api>, headers: HeaderMap) -> Result<Response, StatusCode> {
    if !api.admits(&headers) {
        let error = Json(
            json!({ "error": "send the site file's api.token as `Authorization: Bearer <token>`" }),
        );
        return Ok((StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], error)
            .into_response());
    }
    Ok(Json(CallList { calls: api.ask(|service| service.system.status(Instant::now())).await? })
        .into_response())
}
