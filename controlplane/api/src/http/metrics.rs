//! Health, and the counters in Prometheus's format. Only an overload's labels name a user or a group.

use super::state::{Api, Routes};
use crate::problem::Problem;
use crate::readings::{PlaneReading, Readings};
use crate::request::{Query, Request};
use crate::view::{Overload, OverloadKind};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;
use talkplane_dataplane::port::DeviceStatus;
use talkplane_dataplane::table::Traffic;
use talkplane_dataplane::{Count, Load, Reason};
use talkplane_directory::Scope;
use utoipa_axum::routes;

/// How long the control thread may take to answer before it counts as stalled.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(health)).routes(routes!(metrics))
}

/// Check that the control plane answers and that no worker has stalled. A cluster needs only one sound media node
#[utoipa::path(get, path = "/healthz", tag = "monitoring", responses((status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String)))]
async fn health(State(api): State<Api>) -> (StatusCode, &'static str) {
    let planes =
        tokio::time::timeout(HEALTH_TIMEOUT, api.control().query(&Scope::SITE, Query::Planes))
            .await;
    let trouble = match planes {
        Ok(Ok(planes)) if planes.iter().any(|plane| !plane.is_stalled) => {
            return (StatusCode::OK, "ok\n");
        }
        Ok(Ok(planes)) if planes.is_empty() => "there is no media node\n",
        Ok(Ok(_)) => "a worker has stalled\n",
        _ => "the control plane has stalled\n",
    };
    (StatusCode::SERVICE_UNAVAILABLE, trouble)
}

/// Get the metrics, for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "monitoring", responses((status = OK, body = String)))]
async fn metrics(State(api): State<Api>) -> Result<Response, Problem> {
    let mut readings = api.control().ask(Request::Readings).await?;
    let meaning = "Operators' sign-ins that were refused";
    readings.counters.push(("refused_operator_sign_ins", meaning, api.refused_sign_ins()));
    let (mut registry, mut text) = (Registry::with_prefix("talkplane"), String::new());
    registry.register_collector(Box::new(Metrics(readings)));
    prometheus_text::encode(&mut text, &registry).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text).into_response())
}

/// A name, its meaning, whether it is a counter, and how it is read from a data plane that has it.
type PlaneSample = (&'static str, &'static str, bool, fn(&PlaneReading) -> Option<u64>);

/// A data plane's device, unless it is the kernel's interfaces. Those tell only of transmit drops.
fn dpdk_device(plane: &PlaneReading) -> Option<DeviceStatus> {
    plane.device.filter(|device| device.buffers > 0)
}

const PLANE_SAMPLES: [PlaneSample; 16] = [
    ("mixer_frames", "Frames of 20 ms that were mixed or transcoded", true, |plane| {
        Some(plane.mixed)
    }),
    (
        "mixer_concealed_frames",
        "Frames that a mixer made up for missing or corrupt ones",
        true,
        |plane| Some(plane.concealed),
    ),
    ("mixer_shed", "Frames and packets that an overloaded mixer skipped", true, |plane| {
        Some(plane.shed)
    }),
    ("device_receive_drops", "Frames that the NIC lost before a worker saw them", true, |plane| {
        Some(dpdk_device(plane)?.receive_drops)
    }),
    (
        "device_transmit_drops",
        "Frames that the NIC or the kernel took from a worker and then lost",
        true,
        |plane| Some(plane.device?.transmit_drops),
    ),
    ("device_resets", "Times that a NIC was reset", true, |plane| Some(dpdk_device(plane)?.resets)),
    ("bond_members_down", "Members of a bond that cannot carry frames", false, |plane| {
        Some(dpdk_device(plane)?.members_down)
    }),
    ("link_up", "Whether the media link is up", false, |plane| Some(plane.link_up.into())),
    ("worker_stalled", "Whether a worker has not finished a turn for 2 s", false, |plane| {
        Some(plane.is_stalled.into())
    }),
    ("recorded_packets", "Voice packets that have been recorded", true, |plane| {
        Some(plane.recording.packets)
    }),
    ("recorded_bursts", "Talk bursts that have been recorded", true, |plane| {
        Some(plane.recording.bursts)
    }),
    (
        "unrecorded_packets",
        "Voice packets that were heard and could not be recorded",
        true,
        |plane| Some(plane.recording.lost_packets),
    ),
    ("unrecorded_bursts", "Talk bursts that left no record", true, |plane| {
        Some(plane.recording.lost_bursts)
    }),
    ("recording_failing", "Whether recording has failed within the last minute", false, |plane| {
        Some(plane.recording.failure.is_some().into())
    }),
    ("buffers", "Packet buffers in DPDK's pool", false, |plane| Some(dpdk_device(plane)?.buffers)),
    ("free_buffers", "Those that are free", false, |plane| Some(dpdk_device(plane)?.free_buffers)),
];

/// The end of a gauge's name, its meaning, and how it is read from a worker's or mixer's load.
type LoadSample = (&'static str, &'static str, fn(&Load) -> u8);

const LOAD_SAMPLES: [LoadSample; 3] = [
    ("load_percent", "The share of its time that went to calls", |load| load.busy_percent),
    ("full", "Whether it has no time to spare for more routine load", |load| load.is_full.into()),
    ("overloaded", "Whether it keeps shedding voice", |load| load.is_overloaded.into()),
];

/// A counter's name, its meaning, and how it is read from what a call has sent.
type BearerSample = (&'static str, &'static str, fn(&Traffic) -> u64);

const BEARER_SAMPLES: [BearerSample; 5] = [
    ("call_unicast_copies", "Copies that a call with a bearer has sent by unicast", |own| {
        own.unicast_copies
    }),
    ("call_multicast_copies", "Copies that it has sent on its bearer", |own| own.multicast_copies),
    ("call_multicast_deliveries", "For each of those, the clients that were listening", |own| {
        own.multicast_deliveries
    }),
    ("call_saved_copies", "Copies that its bearer has saved", |own| own.saved_copies),
    ("call_saved_bytes", "The length of those copies, as IP packets", |own| own.saved_bytes),
];

/// One scrape.
#[derive(Debug)]
struct Metrics(Readings);

impl Metrics {
    /// One series for each overload that is going on.
    fn encode_overloads(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let meaning = "How many parts are overloaded by this offender";
        let mut family = out.encode_descriptor("overload", meaning, None, MetricType::Gauge)?;
        // One series is there all the time, so that a query can tell calm from absence.
        let mut series = BTreeMap::from([((OverloadKind::Sip.name(), ""), 0)]);
        for Overload { kind, offender, .. } in &self.0.overloads {
            // An ID has its quotes and backslashes percent-encoded, so it is safe as a label.
            *series.entry((kind.name(), offender.as_deref().unwrap_or_default())).or_default() += 1;
        }
        series.into_iter().try_for_each(|((kind, offender), count)| {
            family.encode_family(&[("kind", kind), ("offender", offender)])?.encode_gauge(&count)
        })
    }

    /// One series for each running call that has a bearer, labelled with its address.
    fn encode_bearers(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        if self.0.bearers.is_empty() {
            return Ok(());
        }
        let calls = || {
            self.0
                .bearers
                .iter()
                .map(|(own, sent)| ([("bearer", own.address.to_string())], own, sent))
        };
        for (name, meaning, read) in BEARER_SAMPLES {
            let mut family = out.encode_descriptor(name, meaning, None, MetricType::Counter)?;
            for (label, _, sent) in calls() {
                family
                    .encode_family(&label)?
                    .encode_counter::<NoLabelSet, _, u64>(&read(sent), None)?;
            }
        }
        let meaning = "Legs that hear a call by its bearer";
        let mut family =
            out.encode_descriptor("call_multicast_listeners", meaning, None, MetricType::Gauge)?;
        calls().try_for_each(|(label, own, _)| {
            family.encode_family(&label)?.encode_gauge(&(own.listeners as i64))
        })
    }

    /// Encodes what says whether people get service.
    fn encode_service(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        for (name, meaning, label, counts) in &self.0.families {
            let mut family = out.encode_descriptor(name, meaning, None, MetricType::Counter)?;
            for (value, count) in counts {
                family
                    .encode_family(&[(*label, &**value)])?
                    .encode_counter::<NoLabelSet, _, u64>(count, None)?;
            }
        }
        let meaning = "The time from a call's request until its caller was answered";
        let mut family =
            out.encode_descriptor("call_setup_seconds", meaning, None, MetricType::Histogram)?;
        self.0.setup_times.iter().try_for_each(|(kind, times)| {
            let (sum, buckets) = (times.total().as_secs_f64(), times.buckets());
            let count = buckets.iter().map(|(_, count)| count).sum();
            family
                .encode_family(&[("kind", *kind)])?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
        })
    }

    /// Encodes the gauges of each `thread`, which is "worker" or "mixer".
    fn encode_loads(
        &self,
        thread: &str,
        loads: fn(&PlaneReading) -> &[Load],
        out: &mut DescriptorEncoder,
    ) -> fmt::Result {
        for (name, meaning, read) in LOAD_SAMPLES {
            let name = format!("{thread}_{name}");
            let mut family = out.encode_descriptor(&name, meaning, None, MetricType::Gauge)?;
            for plane in &self.0.planes {
                for (index, load) in loads(plane).iter().enumerate() {
                    let node = plane.node.iter().map(|node| ("node", node.clone()));
                    let labels = Vec::from_iter(node.chain([(thread, index.to_string())]));
                    family.encode_family(&labels)?.encode_gauge(&i64::from(read(load)))?;
                }
            }
        }
        Ok(())
    }

    fn encode_planes(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        for (name, meaning, is_counter, read) in PLANE_SAMPLES {
            let values: Vec<_> = self
                .0
                .planes
                .iter()
                .filter_map(|plane| Some((plane.node.as_deref(), read(plane)?)))
                .collect();
            if values.is_empty() {
                continue;
            }
            let kind = if is_counter { MetricType::Counter } else { MetricType::Gauge };
            let mut family = out.encode_descriptor(name, meaning, None, kind)?;
            for (node, value) in values {
                let encode = |sample: &mut MetricEncoder| match is_counter {
                    true => sample.encode_counter::<NoLabelSet, _, u64>(&value, None),
                    false => sample.encode_gauge(&(value as i64)),
                };
                match node {
                    Some(node) => encode(&mut family.encode_family(&[("node", node)])?)?,
                    None => encode(&mut family)?,
                }
            }
        }
        Ok(())
    }
}

impl Collector for Metrics {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let workers = || {
            self.0.planes.iter().flat_map(|plane| {
                plane.workers.iter().enumerate().map(move |(index, counters)| {
                    let node = plane.node.iter().map(|node| ("node", node.clone()));
                    (Vec::from_iter(node.chain([("worker", index.to_string())])), counters)
                })
            })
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
                    .encode_family(&worker)?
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
            let labels = [worker, vec![("reason", reason.name().into())]].concat();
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
                .encode_family(&worker)?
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
                .encode_family(&worker)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        self.encode_planes(&mut out)?;
        self.encode_overloads(&mut out)?;
        self.encode_service(&mut out)?;
        self.encode_bearers(&mut out)?;
        self.encode_loads("worker", |plane| &plane.loads.workers, &mut out)?;
        self.encode_loads("mixer", |plane| &plane.loads.mixers, &mut out)?;
        for (name, meaning, value) in &self.0.counters {
            out.encode_descriptor(name, meaning, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(value, None)?;
        }
        let is_failing = self.0.store_failure.is_some();
        let store = ("store_failing", "Whether changes cannot be stored", is_failing.into());
        let mut gauges = self.0.gauges.iter().chain(&self.0.sip_gauges).chain([&store]);
        gauges.try_for_each(|&(name, meaning, value)| {
            out.encode_descriptor(name, meaning, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))
        })
    }
}
