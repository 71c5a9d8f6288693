//! Health, and the counters in Prometheus's format. Their only labels are the worker and the drop reason.

use super::{Api, Routes};
use crate::problem::Problem;
use crate::server::Core;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use talkplane_dataplane::{Count, Counters, Monitor, Reason};
use utoipa_axum::routes;

/// A worker publishes every few milliseconds, so this much silence is a stall and not noise.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// A name, its meaning and its value.
type Sample = (&'static str, &'static str, u64);

#[derive(Debug)]
struct Reading {
    workers: Vec<Counters>,
    counters: Vec<Sample>,
    gauges: Vec<Sample>,
}

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(health)).routes(routes!(metrics))
}

pub(super) fn is_healthy(monitor: &Monitor) -> bool {
    monitor.longest_silence() < STALLED_AFTER
}

/// Check that no worker has stalled, and that the control plane answers
#[utoipa::path(get, path = "/healthz", tag = "monitoring", responses((status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String)))]
async fn health(State(api): State<Api>) -> (StatusCode, &'static str) {
    if !is_healthy(&api.monitor) {
        return (StatusCode::SERVICE_UNAVAILABLE, "a worker has stalled\n");
    }
    match tokio::time::timeout(STALLED_AFTER, api.handle.ask(|_| ())).await {
        Ok(Ok(())) => (StatusCode::OK, "ok\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "the control plane has stalled\n"),
    }
}

/// Get the metrics, for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "monitoring", responses((status = OK, body = String)))]
async fn metrics(State(api): State<Api>) -> Result<Response, Problem> {
    let mut reading = api.handle.ask(read_control_plane).await?;
    reading.add_data_plane(&api.monitor);
    let (mut registry, mut text) = (Registry::with_prefix("talkplane"), String::new());
    registry.register_collector(Box::new(reading));
    prometheus_text::encode(&mut text, &registry)
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text).into_response())
}

fn read_control_plane(core: &mut Core) -> Reading {
    let connections =
        ("sip_connections", "Open TCP and TLS connections", core.transport.connections());
    let census =
        core.service.system.census().into_iter().chain(core.service.census()).chain([connections]);
    Reading {
        workers: Vec::new(),
        counters: vec![
            (
                "sip_shed_messages",
                "SIP messages that were refused or dropped for overload",
                core.shed,
            ),
            (
                "sip_malformed_messages",
                "SIP messages that could not be understood",
                core.service.malformed_messages,
            ),
            (
                "dropped_subscribers",
                "Event subscribers that were dropped for being slow",
                core.feed.dropped_subscribers,
            ),
            (
                "store_lost_entries",
                "Entries of the history and audit trail that a failing store had no room for",
                core.saver.lost_lines,
            ),
        ],
        gauges: census
            .map(|(name, meaning, value)| (name, meaning, value as u64))
            .chain([(
                "store_failing",
                "Whether changes cannot be stored",
                core.saver.failure.is_some().into(),
            )])
            .collect(),
    }
}

impl Reading {
    fn add_data_plane(&mut self, monitor: &Monitor) {
        let mixing = monitor.mixing();
        self.workers = monitor.workers().collect();
        self.counters.extend([
            (
                "mixer_frames",
                "Frames of 20 ms that were mixed or transcoded",
                mixing.frames.load(Relaxed),
            ),
            (
                "mixer_concealed_frames",
                "Frames that a mixer made up for missing or corrupt ones",
                mixing.concealed.load(Relaxed),
            ),
            (
                "mixer_shed",
                "Frames and packets that an overloaded mixer skipped",
                mixing.shed.load(Relaxed),
            ),
        ]);
        self.gauges.extend([
            ("link_up", "Whether the media link is up", monitor.link_is_up().into()),
            (
                "worker_stalled",
                "Whether a worker has not finished a turn for 2 s",
                (!is_healthy(monitor)).into(),
            ),
        ]);
        if let Some(device) = monitor.device() {
            self.counters.push((
                "device_receive_drops",
                "Frames that the NIC lost before a worker saw them",
                device.receive_drops,
            ));
            self.gauges.push(("buffers", "Packet buffers in DPDK's pool", device.buffers));
            self.gauges.push(("free_buffers", "Those that are free", device.free_buffers));
        }
    }
}

impl Collector for Reading {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let workers = || {
            self.workers
                .iter()
                .enumerate()
                .map(|(index, counters)| (("worker", index.to_string()), counters))
        };
        for &count in Count::ALL {
            let mut family = out.encode_descriptor(
                count.name(),
                count.meaning().trim_end_matches('.'),
                None,
                MetricType::Counter,
            )?;
            for (worker, counters) in workers() {
                family
                    .encode_family(&[worker])?
                    .encode_counter::<NoLabelSet, _, u64>(&counters.count(count), None)?;
            }
        }
        let mut family = out.encode_descriptor(
            "drops",
            "Packets dropped, by reason",
            None,
            MetricType::Counter,
        )?;
        for ((worker, counters), &reason) in workers()
            .flat_map(|worker| Reason::ALL.iter().map(move |reason| (worker.clone(), reason)))
        {
            let labels = [worker, ("reason", reason.name().into())];
            family
                .encode_family(&labels)?
                .encode_counter::<NoLabelSet, _, u64>(&counters.dropped(reason), None)?;
        }
        let mut family = out.encode_descriptor(
            "busy_seconds",
            "The length of the turns in which a worker had work",
            None,
            MetricType::Counter,
        )?;
        for (worker, counters) in workers() {
            family
                .encode_family(&[worker])?
                .encode_counter::<NoLabelSet, _, u64>(&counters.busy().as_secs_f64(), None)?;
        }
        let mut family = out.encode_descriptor(
            "grant_seconds",
            "The length of the turn in which a worker granted the floor",
            None,
            MetricType::Histogram,
        )?;
        for (worker, counters) in workers() {
            let buckets: Vec<_> = counters
                .grant_times()
                .map(|(bound, count)| (bound.map_or(f64::MAX, |bound| bound.as_secs_f64()), count))
                .collect();
            let (sum, count) =
                (counters.grant_time().as_secs_f64(), buckets.iter().map(|(_, count)| count).sum());
            family
                .encode_family(&[worker])?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        for (name, meaning, value) in &self.counters {
            out.encode_descriptor(name, meaning, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(value, None)?;
        }
        self.gauges.iter().try_for_each(|&(name, meaning, value)| {
            out.encode_descriptor(name, meaning, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))
        })
    }
}
