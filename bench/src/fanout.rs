//! `talkplane bench fanout`: talkers' frames enter at the port, and the port counts their copies.

use crate::load::{FLAT_OUT, Shared};
use crate::plane::{Driver, Plane, Throughput, check_size};
use crate::report::{Output, Plot, progress};
use crate::site::{HEADERS, SRTP_TAG, Site};
use crate::{machine, seconds};
use anyhow::{Result, ensure};
use clap::value_parser;
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const WARM_UP: Duration = Duration::from_millis(300);
const TITLE: &str = "talkplane bench fanout";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    driver: Driver,
    /// How many calls talk at once. A list such as 100,3125 sweeps over it
    #[arg(long, default_value = "3125", value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
    calls: Vec<u32>,
    /// How many listen in each call, or a list
    #[arg(long, default_value = "32", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=100_000))]
    listeners: Vec<u32>,
    /// How many workers share the calls, or a list
    #[arg(long, default_value = "1", value_delimiter = ',', value_parser = value_parser!(u8).range(1..))]
    workers: Vec<u8>,
    /// Further calls of the same size, in which nobody talks
    #[arg(long, default_value_t = 0)]
    idle_calls: u32,
    /// Protect voice end to end, and give each leg keys for floor control
    #[arg(long)]
    protected: bool,
    /// Give each talker and listener its own AEAD_AES_128_GCM key for voice
    #[arg(long, conflicts_with = "protected")]
    srtp: bool,
    /// Give each call a multicast bearer, and sweep the share of its listeners who are on it
    #[arg(long, conflicts_with_all = ["protected", "srtp"])]
    multicast: bool,
    /// The shares of --multicast, in percent. At 0 a call has no bearer
    #[arg(long, default_value = "0,25,50,75,100", value_delimiter = ',', requires = "multicast", value_parser = value_parser!(u8).range(0..=100))]
    shares: Vec<u8>,
    /// Send no RTCP reports. A server sends each leg one every 5 s
    #[arg(long)]
    no_rtcp: bool,
    /// The length of each frame, without its check sequence. With --protected it is 144, and with --srtp 132
    #[arg(long, default_value_t = 116, default_value_if("protected", "true", "144"), default_value_if("srtp", "true", "132"), value_parser = value_parser!(u16).range(60..=1494))]
    frame_bytes: u16,
    /// How long to measure each run
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Results<'a> {
    drops: BTreeMap<&'static str, u64>,
    wrong_copies: u64,
    checked_copies: u64,
    copies_per_second: f64,
    #[serde(flatten)]
    multicast: Option<Saving>,
    copies_per_cpu_second: f64,
    cycles_per_copy: Option<f64>,
    bytes_per_leg: f64,
    calls: u32,
    idle_calls: u32,
    listeners: u32,
    workers: u8,
    protected: bool,
    srtp: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    cipher_instructions: Option<&'static str>,
    frame_bytes: u16,
    seconds: f64,
    driver: &'a str,
    device: &'a str,
}

/// What a run with `--multicast` has served, and saved.
#[derive(Serialize)]
struct Saving {
    multicast_percent: u8,
    /// How many listeners were given a voice packet each second, either way.
    listeners_served_per_second: f64,
    saved_copies_percent: f64,
    saved_bytes_per_second: f64,
    /// What one talker's packet cost its worker, with all its copies.
    nanoseconds_per_packet: f64,
}

impl Saving {
    const COLUMNS: [&str; 4] = [
        "multicast_percent",
        "listeners_served_per_second",
        "saved_copies_percent",
        "nanoseconds_per_packet",
    ];

    fn of(site: &Site, rate: &Throughput) -> Self {
        let packets = rate.per_second / site.copies_per_packet() as f64;
        let (served, [copies, bytes]) = (packets * site.listeners as f64, rate.saved_per_second);
        Self {
            multicast_percent: site.multicast_percent,
            listeners_served_per_second: served,
            saved_copies_percent: 100.0 * copies / (copies + rate.per_second),
            saved_bytes_per_second: bytes,
            nanoseconds_per_packet: 1e9 * site.ports.workers() as f64 / packets,
        }
    }
}

/// What a sweep varies.
#[derive(Clone, Copy)]
struct Shape {
    calls: u32,
    listeners: u32,
    workers: u8,
    multicast_percent: Option<u8>,
}

impl Shape {
    fn label(self) -> String {
        let Self { calls, listeners, workers, multicast_percent } = self;
        let workers = if workers > 1 { format!(", {workers} workers") } else { String::new() };
        let share = multicast_percent
            .map_or(String::new(), |percent| format!(", {percent} % by multicast"));
        format!("{calls} calls of {listeners}{workers}{share}")
    }

    fn options(self) -> String {
        let Self { calls, listeners, workers, multicast_percent } = self;
        let share = multicast_percent
            .map_or(String::new(), |percent| format!(" --multicast --shares {percent}"));
        format!("--calls {calls} --listeners {listeners} --workers {workers}{share}")
    }
}

impl Arguments {
    fn shapes(&self) -> Vec<Shape> {
        let shares = if self.multicast {
            self.shares.iter().copied().map(Some).collect()
        } else {
            vec![None]
        };
        let mut shapes = Vec::new();
        for &workers in &self.workers {
            for &listeners in &self.listeners {
                for &calls in &self.calls {
                    shapes.extend(shares.iter().map(|&multicast_percent| Shape {
                        calls,
                        listeners,
                        workers,
                        multicast_percent,
                    }));
                }
            }
        }
        shapes
    }

    fn blocks(
        &self,
        Shape { calls, listeners, workers, multicast_percent }: Shape,
    ) -> Result<[Site; 2]> {
        let shortest = HEADERS + SRTP_TAG + 1;
        ensure!(
            !self.srtp || usize::from(self.frame_bytes) >= shortest,
            "with --srtp, --frame-bytes must be at least {shortest}"
        );
        let mut active = Site::new(calls as usize, 1, listeners as usize, workers.into())?
            .protected(self.protected)
            .with_srtp(self.srtp)
            .with_reports(!self.no_rtcp);
        active.multicast_percent = multicast_percent.unwrap_or(0);
        let idle = active.then(self.idle_calls as usize, 0, active.legs_per_call());
        check_size(&active).and_then(|()| check_size(&idle)).and_then(|()| idle.settings())?;
        Ok([active, idle])
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    match arguments.shapes()[..] {
        [shape] => measure(arguments, shape),
        ref shapes => sweep(arguments, shapes),
    }
}

fn measure(
    arguments: &Arguments,
    shape @ Shape { calls, listeners, workers, .. }: Shape,
) -> Result<()> {
    let Arguments { driver, idle_calls, frame_bytes, .. } = arguments;
    let (blocks, shared) = (arguments.blocks(shape)?, Arc::new(Shared::new((*frame_bytes).into())));
    let mut plane = Plane::loaded(driver, &blocks, &shared, || ())?;
    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    plane.serve(WARM_UP);
    let rate = plane.measure(arguments.seconds)?;
    let results = Results {
        bytes_per_leg: plane.finish() as f64 / blocks[1].end_leg() as f64,
        multicast: arguments.multicast.then(|| Saving::of(&blocks[0], &rate)),
        drops: rate.drops,
        wrong_copies: shared.wrong.load(Relaxed),
        checked_copies: shared.checked.load(Relaxed),
        copies_per_second: rate.per_second,
        copies_per_cpu_second: rate.per_cpu_second,
        cycles_per_copy: machine::hertz().map(|hertz| hertz * f64::from(workers) / rate.per_second),
        calls,
        idle_calls: *idle_calls,
        listeners,
        workers,
        protected: arguments.protected,
        srtp: arguments.srtp,
        cipher_instructions: arguments.srtp.then(talkplane_srtp::instructions),
        frame_bytes: *frame_bytes,
        seconds: rate.seconds,
        driver: &driver.name,
        device: driver.device(),
    };
    arguments.output.report(
        TITLE,
        &results,
        &[Plot::new("Copies a second", [(shape.label(), rate.per_second)])],
    )?;
    ensure!(
        results.wrong_copies == 0 && results.checked_copies > 0,
        "the copies did not pass their check, so the rate means nothing"
    );
    Ok(())
}

fn sweep(arguments: &Arguments, shapes: &[Shape]) -> Result<()> {
    let Arguments {
        driver: driver @ Driver { name, vdev }, idle_calls, frame_bytes, seconds, ..
    } = arguments;
    shapes.iter().try_for_each(|&shape| arguments.blocks(shape).map(drop))?;
    let common = format!(
        "fanout --driver {name} --vdev {vdev} --idle-calls {idle_calls} --frame-bytes {frame_bytes} --seconds {}{}{}{}",
        seconds.as_secs_f64(),
        if arguments.protected { " --protected" } else { "" },
        if arguments.srtp { " --srtp" } else { "" },
        if arguments.no_rtcp { " --no-rtcp" } else { "" }
    );
    let run = |shape: &Shape| {
        let run = machine::run_bench(&format!("{common} {}", shape.options()))?;
        let columns = [
            "drops",
            "wrong_copies",
            "checked_copies",
            "calls",
            "listeners",
            "workers",
            "copies_per_second",
            "cycles_per_copy",
            "bytes_per_leg",
        ];
        let columns =
            columns.into_iter().chain(Saving::COLUMNS.into_iter().filter(|_| arguments.multicast));
        Ok(Value::from_iter(columns.map(|column| (column, run[column].clone()))))
    };
    let runs = progress(shapes.len() as u64, "sweeping")
        .wrap_iter(shapes.iter())
        .map(run)
        .collect::<Result<Vec<_>>>()?;
    let plot = |title, key: &str| {
        Plot::new(
            title,
            shapes
                .iter()
                .zip(&runs)
                .map(|(&shape, run)| (shape.label(), run[key].as_f64().unwrap_or(0.0))),
        )
    };
    let mut plots =
        vec![plot("Copies a second", "copies_per_second"), plot("Bytes a leg", "bytes_per_leg")];
    let mut results = json!({"runs": runs, "protected": arguments.protected, "srtp": arguments.srtp, "frame_bytes": frame_bytes, "driver": name, "device": driver.device()});
    if let Some(last) = runs.last().filter(|_| arguments.multicast) {
        for key in ["copies_per_second", "listeners_served_per_second"] {
            results[key] = last[key].clone();
        }
        plots = vec![
            plot("Copies saved, in percent", "saved_copies_percent"),
            plot("Listeners served a second", "listeners_served_per_second"),
            plot("What a voice packet costs, in ns", "nanoseconds_per_packet"),
        ];
    }
    arguments.output.report(TITLE, &results, &plots)
}
