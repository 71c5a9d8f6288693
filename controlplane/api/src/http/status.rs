//! The server at a glance, for the console and `talkplane ctl top`.

use super::access::Caller;
use super::state::{Api, Routes};
use crate::accounts::{Operator, Role};
use crate::problem::Problem;
use crate::readings::Readings;
use crate::request::Request;
use crate::view::{Overload, Traffic};
use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use std::collections::BTreeMap;
use talkplane_dataplane::{Count, Counters, Reason};
use utoipa::ToSchema;
use utoipa_axum::routes;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(show_status))
}

#[derive(Serialize, ToSchema)]
struct Status {
    version: &'static str,
    domain: String,
    uptime_seconds: f64,
    /// Whether the token that asked may only look.
    read_only: bool,
    /// Whose that token is.
    operator: Operator,
    /// Whether no worker has stalled.
    healthy: bool,
    link_up: bool,
    /// Whether there is a state file, or a cluster's store.
    durable: bool,
    /// Why changes cannot be stored just now.
    store_error: Option<String>,
    /// Why recording has failed within the last minute.
    recording_error: Option<String>,
    /// The overloads that are going on.
    overloads: Vec<Overload>,
    /// How far a running import is.
    import_percent: Option<u8>,
    /// The gauges of `/metrics`, such as `calls`, `clients` and `draining`.
    gauges: BTreeMap<&'static str, usize>,
    /// The voice that the workers have sent since they started.
    traffic: Traffic,
    workers: Vec<Worker>,
    /// The address of the site's map tiles, with `{z}`, `{x}` and `{y}` in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    tiles: Option<String>,
}

/// One worker's counters, each of which counts from the server's start.
#[derive(Serialize, ToSchema)]
struct Worker {
    /// The media node that it is on, in a cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    /// The worker's number on its node.
    index: usize,
    /// The counters of `/metrics`, such as `received_frames` and `floor_grants`.
    counts: BTreeMap<&'static str, u64>,
    /// The dropped packets by reason, for the reasons that there have been.
    drops: BTreeMap<&'static str, u64>,
    busy_seconds: f64,
    /// The sum of its grant times.
    grant_seconds: f64,
    /// How many grants were within each time and above the one before.
    grant_times: Vec<Bucket>,
}

#[derive(Serialize, ToSchema)]
struct Bucket {
    /// The bucket's upper bound, which is null for the last.
    up_to_us: Option<u64>,
    count: u64,
}

impl Worker {
    fn new(node: Option<String>, index: usize, counters: &Counters) -> Self {
        Self {
            node,
            index,
            counts: Count::ALL.iter().map(|&count| (count.name(), counters.count(count))).collect(),
            drops: Reason::ALL
                .iter()
                .map(|&reason| (reason.name(), counters.dropped(reason)))
                .filter(|(_, count)| *count > 0)
                .collect(),
            busy_seconds: counters.busy().as_secs_f64(),
            grant_seconds: counters.grant_time().as_secs_f64(),
            grant_times: counters
                .grant_times()
                .map(|(bound, count)| Bucket {
                    up_to_us: bound.map(|bound| bound.as_micros() as u64),
                    count,
                })
                .collect(),
        }
    }
}

/// Show the server's state and each worker's counters
#[utoipa::path(get, path = "/status", tag = "upkeep", responses((status = OK, body = Status)))]
async fn show_status(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Status>, Problem> {
    let Readings { planes, gauges, mut overloads, is_durable, store_failure, .. } =
        api.control().ask(Request::Readings).await?;
    // The offender may be another agency's.
    for overload in overloads.iter_mut().filter(|_| !caller.scope().is_site()) {
        if overload.offender.take().is_some() {
            overload.cause = "a sender or a call takes more than its share".into();
        }
    }
    let mut workers = Vec::new();
    for plane in &planes {
        for (index, counters) in plane.workers.iter().enumerate() {
            workers.push(Worker::new(plane.node.clone(), index, counters));
        }
    }
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        domain: api.site().domain(),
        uptime_seconds: api.uptime().as_secs_f64(),
        read_only: caller.operator().role == Role::Viewer,
        operator: caller.operator().clone(),
        healthy: planes.iter().all(|plane| !plane.is_stalled),
        link_up: planes.iter().all(|plane| plane.link_up),
        durable: is_durable,
        store_error: store_failure.map(|error| error.to_string()),
        recording_error: planes.iter().find_map(|plane| {
            let (cause, node) = (plane.recording.failure.as_ref()?, plane.node.as_ref());
            Some(node.map_or(cause.clone(), |node| format!("on {node}, {cause}")))
        }),
        overloads,
        import_percent: api.import_percent(),
        gauges: gauges.into_iter().map(|(name, _, value)| (name, value as usize)).collect(),
        traffic: Traffic::of(planes.iter().flat_map(|plane| &plane.workers)),
        workers,
        tiles: api.site().api().and_then(|own| Some(own.tiles?.pattern().into())),
    }))
}
