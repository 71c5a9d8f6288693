//! `talkplane bench fanout`: talkers' frames enter at the port, and the port counts their copies.

use crate::load::{FLAT_OUT, Shared};
use crate::plane::{Driver, Plane, check_size};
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

impl Arguments {
    fn blocks(&self, (calls, listeners, workers): (u32, u32, u8)) -> Result<[Site; 2]> {
        let shortest = HEADERS + SRTP_TAG + 1;
        ensure!(
            !self.srtp || usize::from(self.frame_bytes) >= shortest,
            "with --srtp, --frame-bytes must be at least {shortest}"
        );
        let active = Site::new(calls as usize, 1, listeners as usize, workers.into())?
            .protected(self.protected)
            .with_srtp(self.srtp)
            .with_reports(!self.no_rtcp);
        let idle = active.then(self.idle_calls as usize, 0, active.legs_per_call());
        check_size(&active).and_then(|()| check_size(&idle)).and_then(|()| idle.settings())?;
        Ok([active, idle])
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { calls, listeners, workers, .. } = arguments;
    let shapes = workers.iter().flat_map(|&workers| {
        listeners
            .iter()
            .flat_map(move |&size| calls.iter().map(move |&calls| (calls, size, workers)))
    });
    match shapes.collect::<Vec<_>>()[..] {
        [shape] => measure(arguments, shape),
        ref shapes => sweep(arguments, shapes),
    }
}

fn measure(
    arguments: &Arguments,
    shape @ (calls, listeners, workers): (u32, u32, u8),
) -> Result<()> {
    let Arguments { driver, idle_calls, frame_bytes, .. } = arguments;
    let (blocks, shared) = (arguments.blocks(shape)?, Arc::new(Shared::new((*frame_bytes).into())));
    let mut plane = Plane::loaded(driver, &blocks, &shared, || ())?;
    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    plane.serve(WARM_UP);
    let rate = plane.measure(arguments.seconds)?;
    let results = Results {
        bytes_per_leg: plane.finish() as f64 / blocks[1].end_leg() as f64,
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
        &[Plot::new("Copies a second", [(label(shape), rate.per_second)])],
    )?;
    ensure!(
        results.wrong_copies == 0 && results.checked_copies > 0,
        "the copies did not pass their check, so the rate means nothing"
    );
    Ok(())
}

fn sweep(arguments: &Arguments, shapes: &[(u32, u32, u8)]) -> Result<()> {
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
    let run = |&(calls, listeners, workers): &(u32, u32, u8)| {
        let run = machine::run_bench(&format!(
            "{common} --calls {calls} --listeners {listeners} --workers {workers}"
        ))?;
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
                .map(|(&shape, run)| (label(shape), run[key].as_f64().unwrap_or(0.0))),
        )
    };
    let plots =
        [plot("Copies a second", "copies_per_second"), plot("Bytes a leg", "bytes_per_leg")];
    arguments.output.report(TITLE, &json!({"runs": runs, "protected": arguments.protected, "srtp": arguments.srtp, "frame_bytes": frame_bytes, "driver": name, "device": driver.device()}), &plots)
}

fn label((calls, listeners, workers): (u32, u32, u8)) -> String {
    format!(
        "{calls} calls of {listeners}{}",
        if workers > 1 { format!(", {workers} workers") } else { String::new() }
    )
}
