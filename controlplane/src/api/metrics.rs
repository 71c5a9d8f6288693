//! The counters in Prometheus's format. Their only labels are the worker and the drop reason.

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_dataplane::{Count, Monitor, Reason};

type Labelled = Family<Vec<(&'static str, String)>, Counter>;

pub(super) fn render(
    monitor: &Monitor,
    census: &[(&str, &str, usize)],
    malformed_sip: u64,
) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("talkplane");
    let workers: Vec<_> = monitor
        .workers()
        .enumerate()
        .map(|(index, counters)| (("worker", index.to_string()), counters))
        .collect();
    for &count in Count::ALL {
        let family = Labelled::default();
        workers.iter().for_each(|(worker, counters)| {
            _ = family.get_or_create(&vec![worker.clone()]).inc_by(counters.count(count))
        });
        registry.register(count.name(), count.meaning().trim_end_matches('.'), family);
    }
    let drops = Labelled::default();
    for ((worker, counters), &reason) in
        workers.iter().flat_map(|worker| Reason::ALL.iter().map(move |reason| (worker, reason)))
    {
        drops
            .get_or_create(&vec![worker.clone(), ("reason", reason.name().into())])
            .inc_by(counters.dropped(reason));
    }
    registry.register("drops", "Packets dropped, by reason", drops);

    let (mixing, device) = (monitor.mixing(), monitor.device());
    let counters = [
        (
            "mixer_frames",
            "Frames of 20 ms that were mixed or transcoded",
            Some(mixing.frames.load(Relaxed)),
        ),
        (
            "mixer_concealed_frames",
            "Frames that a mixer made up for missing or corrupt ones",
            Some(mixing.concealed.load(Relaxed)),
        ),
        (
            "mixer_shed",
            "Frames and packets that an overloaded mixer skipped",
            Some(mixing.shed.load(Relaxed)),
        ),
        (
            "sip_malformed_messages",
            "SIP messages that could not be understood",
            Some(malformed_sip),
        ),
        (
            "device_receive_drops",
            "Frames that the NIC lost before a worker saw them",
            device.map(|device| device.receive_drops),
        ),
    ];
    for (name, help, value) in
        counters.into_iter().filter_map(|(name, help, value)| Some((name, help, value?)))
    {
        registry.register(name, help, ConstCounter::new(value));
    }
    for &(name, help, value) in census {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let gauges = [
        ("link_up", "Whether the media link is up", Some(monitor.link_is_up().into())),
        ("buffers", "Packet buffers in DPDK's pool", device.map(|device| device.buffers)),
        ("free_buffers", "Those that are free", device.map(|device| device.free_buffers)),
    ];
    for (name, help, value) in
        gauges.into_iter().filter_map(|(name, help, value)| Some((name, help, value?)))
    {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}
