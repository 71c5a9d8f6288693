//! `talkplane bench fanout`: talkers' frames enter at the port, and the port counts their copies.

mod load;

use crate::report;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use load::{Load, Shared};
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};
use talkplane_dataplane::port::dpdk;
use talkplane_dataplane::{Count, DataPlane, Monitor, Reason};

/// Ethernet, IPv4, UDP and RTP.
const HEADERS: usize = 54;
const MOST_LEGS: usize = 10_000_000;
const WARM_UP: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub struct Arguments {
    /// The packet driver
    #[arg(long, default_value = "dpdk", value_parser = ["dpdk"])]
    driver: String,
    /// The DPDK virtual device that takes the copies
    #[arg(long, default_value = "net_null0")]
    vdev: String,
    /// How many calls talk at once
    #[arg(long, default_value_t = 3125, value_parser = clap::value_parser!(u32).range(1..))]
    calls: u32,
    /// How many listen in each call
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    listeners: u32,
    /// How many workers share the calls
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    workers: u8,
    /// The length of each frame, without its check sequence
    #[arg(long, default_value_t = 116, value_parser = clap::value_parser!(u16).range(60..=1494))]
    frame_bytes: u16,
    /// How long to measure
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    drops: BTreeMap<&'static str, u64>,
    wrong_copies: u64,
    checked_copies: u64,
    copies_per_second: f64,
    nanoseconds_per_copy: f64,
    calls: u32,
    listeners: u32,
    workers: u8,
    frame_bytes: u16,
    seconds: f64,
    driver: &'a str,
    vdev: &'a str,
    dpdk_version: String,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { calls, listeners, workers, frame_bytes, .. } = *arguments;
    let length = Duration::try_from_secs_f64(arguments.seconds)
        .ok()
        .filter(|length| !length.is_zero())
        .context("--seconds must be above 0")?;
    let site = Site::new(calls as usize, 1, listeners as usize, workers.into())?;
    let most_calls = MOST_LEGS / site.legs_per_call();
    ensure!(site.calls <= most_calls, "at most {most_calls} calls of {listeners} listeners fit");
    let mut settings = site.settings()?;
    settings.busy_poll = true;

    let memory = (64 + 16 * usize::from(workers)).to_string();
    let eal = [
        "--no-huge",
        "-m",
        &memory,
        "--no-pci",
        "--no-shconf",
        "--no-telemetry",
        "--vdev",
        &arguments.vdev,
    ];
    let (device, ports) = dpdk::open(&settings, &eal.map(String::from))?;
    let shared = Arc::new(Shared::default());
    let payload_len = usize::from(frame_bytes) - HEADERS;
    let ports = ports.into_iter().enumerate().map(|(worker, port)| {
        Load::new(port, site, worker, payload_len, settings.dscp.normal, shared.clone())
    });
    let (plane, mut controller) =
        DataPlane::start(&settings, ports.collect(), Some(device.clone()))?;
    plane.step_aside()?;
    let monitor = plane.monitor();
    for call in 0..site.calls {
        site.open(call, false, &mut controller)?;
        controller.events().for_each(drop);
    }
    while monitor.workers().map(|counters| counters.count(Count::Grants)).sum::<u64>()
        < calls.into()
    {
        ensure!(monitor.longest_silence() < Duration::from_secs(5), "a worker has stalled");
        sleep(Duration::from_millis(10));
    }

    // The control plane's share of the work is to keep the event rings empty.
    let mut serve_for = |length| {
        let end = Instant::now() + length;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            controller.events().for_each(drop);
            sleep(left.min(Duration::from_millis(5)));
        }
        (Instant::now(), device.status().transmitted, drops(&monitor))
    };
    shared.talking.store(true, Relaxed);
    let ((start, sent_before, drops_before), (end, sent, drops)) =
        (serve_for(WARM_UP), serve_for(length));
    drop(plane);

    let seconds = (end - start).as_secs_f64();
    let copies_per_second = (sent - sent_before) as f64 / seconds;
    let drops = Reason::ALL
        .iter()
        .zip(drops.iter().zip(drops_before))
        .map(|(reason, (after, before))| (reason.name(), after - before));
    let results = Results {
        drops: drops.filter(|(_, count)| *count > 0).collect(),
        wrong_copies: shared.wrong.load(Relaxed),
        checked_copies: shared.checked.load(Relaxed),
        copies_per_second,
        nanoseconds_per_copy: 1e9 * f64::from(workers) / copies_per_second,
        calls,
        listeners,
        workers,
        frame_bytes,
        seconds,
        driver: &arguments.driver,
        vdev: &arguments.vdev,
        dpdk_version: dpdk::version(),
    };
    report::print(&results, arguments.json)?;
    ensure!(
        results.wrong_copies == 0 && results.checked_copies > 0,
        "the copies did not pass their check, so the rate means nothing"
    );
    Ok(())
}

fn drops(monitor: &Monitor) -> Vec<u64> {
    Reason::ALL
        .iter()
        .map(|&reason| monitor.workers().map(|counters| counters.dropped(reason)).sum())
        .collect()
}
