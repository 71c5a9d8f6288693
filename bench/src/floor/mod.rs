//! `talkplane bench floor`: how long requests and voice spend in a worker, idle and under load.

mod probes;

use crate::load::{FLAT_OUT, Shared};
use crate::plane::{Driver, Plane};
use crate::report::{Output, Plot};
use crate::seconds;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use probes::{PROTECTED, Probes, REQUESTS, SERIES, Stopwatch, VOICE};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const GROUP: usize = 32;
const ASKING_CALLS: usize = 64;
const SETTLE: Duration = Duration::from_millis(200);
const PERCENTILES: [(&str, f64); 4] =
    [("p50_us", 0.5), ("p99_us", 0.99), ("p999_us", 0.999), ("max_us", 1.0)];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    driver: Driver,
    /// How many calls of 32 make up the load
    #[arg(long, default_value_t = 3125, value_parser = clap::value_parser!(u32).range(1..))]
    calls: u32,
    /// The load, in per cent of the peak rate, which is measured first
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u8).range(1..=95))]
    load: u8,
    /// The listeners of one more call that talks on the same worker
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    big_call: u32,
    /// The listeners of a call with protected floor control, whose Floor Taken is timed afterwards
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    protected_call: u32,
    /// How long to measure, idle and then loaded
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    /// Also write the histograms, in nanoseconds, in HdrHistogram's log format
    #[arg(long, value_name = "FILE")]
    hdr_log: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let background = Site::new(arguments.calls as usize, 1, GROUP, 1)?;
    let asking = background.then(ASKING_CALLS, 0, GROUP);
    let small = asking.then(1, 1, GROUP);
    let big = small.then(1, 1, arguments.big_call as usize);
    let protected = big.then(1, 0, arguments.protected_call as usize + 1).protected(true);
    let (shared, stopwatch) = (Arc::new(Shared::new(116)), Arc::new(Stopwatch::new()?));
    let mut plane = Plane::loaded(
        &arguments.driver,
        &[background, asking, small, big, protected],
        &shared,
        || Probes::new(asking, [small, big], protected, stopwatch.clone()),
    )?;

    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    plane.serve(SETTLE);
    let peak = plane.measure(arguments.seconds / 3)?.per_second;
    let mut phase = |copies_per_second: f64, kinds| {
        shared.copies_per_second.store(copies_per_second as u64, Relaxed);
        plane.serve(SETTLE);
        stopwatch.start(kinds);
        let rate = plane.measure(arguments.seconds);
        stopwatch.stop();
        plane.serve(SETTLE);
        rate.map(|rate| (rate, stopwatch.take()))
    };
    let load = peak * f64::from(arguments.load) / 100.0;
    let (_, (idle, _)) = phase(0.0, REQUESTS)?;
    let (rate, (mut loaded, _)) = phase(load, REQUESTS | VOICE)?;
    let (_, ([.., taken], unanswered)) = phase(load, PROTECTED)?;
    loaded[SERIES.len() - 1] = taken.clone();
    plane.finish();

    let series: Vec<_> =
        [("idle_grant", &idle[0])].into_iter().chain(SERIES.into_iter().zip(&loaded)).collect();
    let micros = |histogram: &Histogram<u64>, quantile| {
        histogram.value_at_quantile(quantile) as f64 / 1000.0
    };
    let row = |&(name, histogram): &(&str, &Histogram<u64>)| {
        let percentiles =
            PERCENTILES.map(|(key, quantile)| (key, json!(micros(histogram, quantile))));
        Value::from_iter(
            [("series", json!(name)), ("samples", json!(histogram.len()))]
                .into_iter()
                .chain(percentiles),
        )
    };
    let results = json!({
        "drops": rate.drops,
        "unanswered": unanswered,
        "p50_us": micros(&loaded[0], 0.5),
        "p99_us": micros(&loaded[0], 0.99),
        "voice_p99_us": micros(&loaded[2], 0.99),
        "idle_p50_us": micros(&idle[0], 0.5),
        "idle_p99_us": micros(&idle[0], 0.99),
        "protected_taken_p50_us": micros(&taken, 0.5),
        "protected_taken_p99_us": micros(&taken, 0.99),
        "latencies": Vec::from_iter(series.iter().map(row)),
        "copies_per_second": rate.per_second,
        "peak_copies_per_second": peak,
        "big_call": arguments.big_call,
        "protected_call": arguments.protected_call,
        "frame_bytes": 116,
        "driver": arguments.driver.name,
        "device": arguments.driver.device(),
    });
    let plot = |(title, quantile)| {
        Plot::new(
            title,
            series
                .iter()
                .map(|(name, histogram)| (name.replace('_', " "), micros(histogram, quantile))),
        )
    };
    arguments.output.report(
        "talkplane bench floor",
        &results,
        &[("Median, in µs", 0.5), ("99th percentile, in µs", 0.99)].map(plot),
    )?;
    if let Some(path) = &arguments.hdr_log {
        write_log(path, &series, arguments.seconds)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(
        unanswered == 0 && shared.wrong.load(Relaxed) == 0,
        "some probes were lost or some copies wrong, so the times mean nothing"
    );
    Ok(())
}

fn write_log(path: &Path, series: &[(&str, &Histogram<u64>)], length: Duration) -> Result<()> {
    let (mut file, mut serializer) = (std::fs::File::create(path)?, V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .with_start_time(std::time::SystemTime::now())
        .begin_log_with(&mut file, &mut serializer)?;
    series.iter().try_for_each(|(name, histogram)| {
        Ok(log.write_histogram(histogram, Duration::ZERO, length, Tag::new(name))?)
    })
}
