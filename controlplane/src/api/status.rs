//! The server at a glance, for the console and `talkplane ctl top`.

use super::access::Caller;
use super::{Api, Routes};
use crate::problem::Problem;
use crate::server::Core;
use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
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
    /// No worker has stalled.
    healthy: bool,
    link_up: bool,
    /// Whether there is a state file, or a cluster's store.
    durable: bool,
    /// Why changes cannot be stored just now.
    store_error: Option<String>,
    /// How far a running import is.
    import_percent: Option<u8>,
    /// The gauges of `/metrics`, such as `calls`, `clients` and `draining`.
    gauges: BTreeMap<&'static str, usize>,
    workers: Vec<Worker>,
}

/// Each number counts from the server's start.
#[derive(Serialize, ToSchema)]
struct Worker {
    /// In a cluster, its media node.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    /// Its number there.
    index: usize,
    /// The counters of `/metrics`, such as `received_frames` and `floor_grants`.
    counts: BTreeMap<&'static str, u64>,
    /// By reason, for those that there have been.
    drops: BTreeMap<&'static str, u64>,
    busy_seconds: f64,
    /// The sum of its grant times.
    grant_seconds: f64,
    /// How many grants were within each time and above the one before.
    grant_times: Vec<Bucket>,
}

#[derive(Serialize, ToSchema)]
struct Bucket {
    /// Null for the last.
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
    let read = |core: &mut Core| {
        (core.gauges(), core.io.readings(), core.is_durable, core.batcher.failure().cloned())
    };
    let (census, readings, durable, failure) = api.handle.ask(read).await?;
    let workers = readings.iter().flat_map(|(node, reading)| {
        reading
            .workers
            .iter()
            .enumerate()
            .map(|(index, counters)| Worker::new(node.clone(), index, counters))
    });
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        domain: api.handle.settings().domain.clone(),
        uptime_seconds: api.started.elapsed().as_secs_f64(),
        read_only: caller.is_read_only,
        healthy: readings.iter().all(|(_, reading)| !reading.is_stalled),
        link_up: readings.iter().all(|(_, reading)| reading.link_up),
        durable,
        store_error: failure.map(|error| error.to_string()),
        import_percent: Some(api.import_percent.load(Relaxed)).filter(|percent| *percent > 0),
        gauges: census.into_iter().map(|(name, _, value)| (name, value)).collect(),
        workers: workers.collect(),
    }))
}
