//! `talkplane bench target` and `bench generate`: a server and its load at the two ends of a link.

mod generator;

use crate::plane::{Plane, check_size};
use crate::report::{Output, Plot, progress};
use crate::seconds;
use crate::site::Site;
use anyhow::{Result, ensure};
use clap::value_parser;
use generator::Generator;
use serde_json::json;
use std::time::Duration;
use talkplane_dataplane::port::dpdk;

/// The load on a link. Both ends must be given the same.
#[derive(clap::Args)]
struct Shape {
    /// How many calls talk at once; the same at both ends
    #[arg(long, default_value_t = 3125, value_parser = value_parser!(u32).range(1..))]
    calls: u32,
    /// How many listen in each call; the same at both ends
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(1..=100_000))]
    listeners: u32,
    /// How many workers the target has; the same at both ends
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    workers: u8,
    /// DPDK's arguments, which must leave it one device
    #[arg(last = true, value_name = "EAL")]
    eal: Vec<String>,
}

impl Shape {
    fn site(&self) -> Result<Site> {
        let site = Site::new(self.calls as usize, 1, self.listeners as usize, self.workers.into())?;
        check_size(&site).map(|()| site)
    }
}

#[derive(clap::Args)]
pub struct TargetArguments {
    /// How long to serve
    #[arg(long, default_value = "600", value_parser = seconds)]
    seconds: Duration,
    /// Have the NIC compute the copies' checksums, as media.checksum_offload does
    #[arg(long)]
    checksum_offload: bool,
    #[command(flatten)]
    shape: Shape,
}

#[derive(clap::Args)]
pub struct GenerateArguments {
    /// The first rate to try, in copies a second
    #[arg(long, default_value_t = 32_000_000, value_parser = value_parser!(u64).range(1..))]
    max_rate: u64,
    /// How many trials the search makes. Each halves the range that is left
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u8).range(1..=30))]
    trials: u8,
    /// The length of each trial
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// The length of each frame, without its check sequence
    #[arg(long, default_value_t = 116, value_parser = value_parser!(u16).range(60..=1494))]
    frame_bytes: u16,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    shape: Shape,
}

pub(crate) fn serve(arguments: &TargetArguments) -> Result<()> {
    let site = arguments.shape.site()?;
    let mut settings = site.settings()?;
    (settings.busy_poll, settings.checksum_offload) = (true, arguments.checksum_offload);
    let (device, ports) = dpdk::open(&settings, &arguments.shape.eal)?;
    let mut plane = Plane::start(&settings, ports, Some(device), &[site])?;
    println!("serving {} calls of {} listeners", site.calls, site.listeners);
    plane.serve(arguments.seconds);
    plane.finish();
    Ok(())
}

/// Runs the throughput test of RFC 2544 section 26.1, with copies as the frames that must arrive.
pub(crate) fn generate(arguments: &GenerateArguments) -> Result<()> {
    let site = arguments.shape.site()?;
    let settings = Site::new(1, 1, 1, 1)?.settings()?;
    let (_device, mut ports) = dpdk::open(&settings, &arguments.shape.eal)?;
    let mut generator = Generator::connect(
        ports.remove(0),
        site,
        arguments.frame_bytes.into(),
        settings.dscp.normal,
    )?;

    let (mut passed, mut failed, mut trials) = (0.0, None, Vec::new());
    for _ in progress(arguments.trials.into(), "searching").wrap_iter(0..arguments.trials) {
        let rate = failed.map_or(arguments.max_rate as f64, |failed| f64::midpoint(passed, failed));
        let trial = generator.trial(rate, arguments.seconds);
        trials.push(trial);
        if trial.lost == 0 && trial.kept_up {
            passed = rate
        } else {
            failed = Some(rate)
        }
        if failed.is_none() {
            break;
        }
    }
    let results = json!({
        "wrong_copies": generator.wrong,
        "checked_copies": generator.checked,
        "copies_per_second": passed,
        "trials": trials,
        "calls": site.calls,
        "listeners": site.listeners,
        "frame_bytes": arguments.frame_bytes,
        "driver": "dpdk",
        "device": arguments.shape.eal.join(" "),
    });
    let bars = trials.iter().map(|trial| {
        (
            format!("{:.0} a second", trial.copies_per_second),
            100.0 * trial.lost as f64 / trial.expected.max(1) as f64,
        )
    });
    arguments.output.report(
        "talkplane bench generate",
        &results,
        &[Plot::new("Copies lost in each trial, in per cent", bars)],
    )?;
    ensure!(
        generator.wrong == 0 && generator.checked > 0,
        "the copies did not pass their check; do both ends have the same shape?"
    );
    Ok(())
}
