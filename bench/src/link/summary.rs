//! The results of `bench generate`, as a reader wants them: the rate first, then curves, then the detail.

use super::results::{Bucket, End, FCS, Point, Results, Step};
use super::trial::Limit;
use crate::report::{Chart, Section, Series, Summary, figure};

const MILLIONS: &str = "Million copies a second";

pub(super) fn summary(results: &Results) -> Summary {
    let first = &results.first;
    let loss = match results.loss_tolerance_percent {
        0.0 => "without loss".into(),
        tolerance => format!("with at most {tolerance} % loss"),
    };
    let headline = match first.limit {
        Some(_) => format!("{} copies a second {loss}", figure(first.copies_per_second)),
        None => format!("No rate passed {loss}"),
    };
    let Results { calls, listeners, workload, .. } = results;
    let conditions = format!(
        "{calls} calls of {listeners} listeners; {workload}; {}. {}",
        label(first),
        explain(first.limit)
    );
    let share = first.percent_of_line_rate.zip(results.line_rate_gigabits);
    let figures = [
        (
            format!("{} Gbit/s", figure(first.gigabits_per_second)),
            share.map_or("on the wire".into(), |(share, line)| {
                format!("on the wire, {} % of {line} Gbit/s", figure(share))
            }),
        ),
        spread(first),
        (
            micros(first.latency_p50_us),
            format!("median latency; 99 % within {}", micros(first.latency_p99_us)),
        ),
        (
            micros(first.jitter_p50_us),
            format!("median jitter; 99 % within {}", micros(first.jitter_p99_us)),
        ),
    ];
    let mut sections = vec![
        Section::open("Results", results_table(results)),
        Section::open("This run", ends_table(results)),
        Section::open(
            "",
            [&results.target, &results.generator].map(|end| vec![end.run.command.clone()]).into(),
        ),
    ];
    sections.extend(
        results.points().map(|point| {
            Section::folded(&format!("Trials: {}", label(point)), trials_table(point))
        }),
    );
    let charts = sweeps(results)
        .into_iter()
        .chain(curves(first))
        .filter(|chart| !chart.is_empty())
        .collect();
    let scope = (!results.sweep.is_empty()).then(|| {
        "The main figures, and the plots of trials and times, are of that first point.".into()
    });
    let notes =
        [conditions].into_iter().chain(scope).chain(results.notes.iter().cloned()).collect();
    Summary { headline, notes, figures: figures.into(), charts, plots: Vec::new(), sections }
}

/// How far the searches' rates lie apart, and what that figure is.
fn spread(point: &Point) -> (String, String) {
    let [lowest, highest] = [point.lowest_per_second, point.highest_per_second].map(figure);
    match point.trials.iter().filter_map(|step| step.search).max() {
        Some(count @ 2..) => (
            format!("{} %", figure(point.spread_percent)),
            format!("spread of {count} searches, from {lowest} to {highest}"),
        ),
        _ => ("-".into(), "spread, which takes --repeats 2 or more".into()),
    }
}

fn label(point: &Point) -> String {
    let plural = if point.workers == 1 { "" } else { "s" };
    format!("{}-byte frames with FCS, {} worker{plural}", point.frame_bytes + FCS, point.workers)
}

fn explain(limit: Option<Limit>) -> &'static str {
    match limit {
        Some(Limit::Generator) => "The generator was the limit, so the target may carry more.",
        Some(Limit::MaxRate) => "--max-rate was the limit, so the target may carry more.",
        Some(Limit::Link) => "The link was the limit: it lost frames, or was full.",
        Some(Limit::Nic) => "The target's NIC was the limit.",
        Some(Limit::Worker) => "The target's workers were the limit.",
        None => "",
    }
}

fn name_of(limit: Limit) -> String {
    serde_json::json!(limit).as_str().unwrap_or_default().into()
}

fn micros(time: Option<f64>) -> String {
    match time {
        Some(time @ 1000.0..) => format!("{} ms", figure(time / 1e3)),
        Some(time) => format!("{} µs", figure(time)),
        None => "-".into(),
    }
}

fn optional(number: Option<f64>) -> String {
    number.map_or("-".into(), figure)
}

fn table(heading: &str, rows: impl Iterator<Item = Vec<String>>) -> Vec<Vec<String>> {
    [heading.split('|').map(String::from).collect()].into_iter().chain(rows).collect()
}

fn results_table(results: &Results) -> Vec<Vec<String>> {
    let row = |point: &Point| {
        let counts = [point.frame_bytes + FCS, point.workers].map(|count| count.to_string());
        let rates =
            [point.copies_per_second, point.spread_percent, point.gigabits_per_second].map(figure);
        let times = [
            point.percent_of_line_rate,
            point.latency_p50_us,
            point.latency_p99_us,
            point.latency_p999_us,
            point.latency_max_us,
        ];
        let faults = [point.reordered, point.duplicates].map(|count| count.to_string());
        let end = [
            format!("{} of {}", point.wrong_copies, point.checked_copies),
            point.limit.map_or("-".into(), name_of),
        ];
        [&counts[..], &rates, &times.map(optional), &faults, &end].concat()
    };
    let heading = "Frame|Workers|Copies/s|Spread %|Gbit/s|% of line|p50 µs|p99 µs|p99.9 µs|Most µs|Reordered|Duplicates|Wrong|Limit";
    table(heading, results.points().map(row))
}

fn trials_table(point: &Point) -> Vec<Vec<String>> {
    let row = |Step { purpose, search, passed, trial }: &Step| {
        let (losses, name) = (
            &trial.losses,
            search.map_or(purpose.to_string(), |number| format!("{purpose} {number}")),
        );
        let lost = [
            trial.lost,
            losses.lost_at_generator,
            losses.lost_on_link,
            losses.lost_at_nic,
            losses.lost_at_worker,
        ];
        let shares = [
            trial.latency_p99_us,
            Some(trial.generator_busy_percent),
            Some(trial.target_busy_percent),
        ];
        let verdict = match (passed, trial.held_target_up) {
            (true, _) => "passed".into(),
            (false, true) => format!("failed: {} held the worker up", name_of(trial.limit)),
            (false, false) => format!("failed: {}", name_of(trial.limit)),
        };
        let rates = [trial.copies_per_second, trial.sent_per_second].map(figure);
        [
            &[name][..],
            &rates,
            &lost.map(|count| count.to_string()),
            &shares.map(optional),
            &[verdict],
        ]
        .concat()
    };
    let heading = "Trial|Asked/s|Sent/s|Lost|At generator|On link|At NIC|At worker|p99 µs|Generator busy %|Target busy %|Verdict";
    table(heading, point.trials.iter().map(row))
}

fn ends_table(results: &Results) -> Vec<Vec<String>> {
    let facts = |End { run, cores, nics }: &End| {
        let each = |say: fn(&talkplane_dataplane::port::dpdk::Description) -> String| {
            Vec::from_iter(nics.iter().map(say)).join("; ")
        };
        let own = [
            ("on cores", Vec::from_iter(cores.iter().map(ToString::to_string)).join(", ")),
            (
                "NIC",
                each(|nic| {
                    nic.numa_node
                        .map_or(nic.device.clone(), |node| format!("{} on node {node}", nic.device))
                }),
            ),
            ("driver", each(|nic| format!("{}; queue pairs: {}", nic.driver, nic.queues))),
            (
                "offloads",
                each(
                    |nic| {
                        if nic.offloads.is_empty() {
                            "none".into()
                        } else {
                            nic.offloads.join(", ")
                        }
                    },
                ),
            ),
        ];
        Vec::from_iter(own.into_iter().chain(run.facts()))
    };
    let rows = facts(&results.target).into_iter().zip(facts(&results.generator));
    // Commands are too long to stand side by side.
    let rows = rows.filter(|((name, _), _)| *name != "command");
    table(
        "|Target|Generator",
        rows.map(|((name, target), (_, generator))| vec![name.into(), target, generator]),
    )
}

/// The rate by frame size and by workers, where there is more than one of those.
fn sweeps(results: &Results) -> Vec<Chart> {
    let by =
        |title, axes, x: fn(&Point) -> usize, y: fn(&Point) -> f64, name: fn(&Point) -> String| {
            let mut series: Vec<Series> = Vec::new();
            for point in results.points() {
                let place = (x(point) as f64, y(point));
                match series.iter_mut().find(|own| own.name == name(point)) {
                    Some(own) => own.points.push(place),
                    None => series.push(Series::line(&name(point), [place])),
                }
            }
            series.iter().any(|own| own.points.len() > 1).then(|| Chart::new(title, axes, series))
        };
    let (size, bytes) = (|point: &Point| point.frame_bytes + FCS, "Bytes in a frame, with FCS");
    let (rate, workers) = (
        |point: &Point| point.copies_per_second / 1e6,
        |point: &Point| format!("workers: {}", point.workers),
    );
    let charts = [
        by("Rate by frame size", [bytes, MILLIONS], size, rate, workers),
        by(
            "Throughput by frame size",
            [bytes, "Gbit/s on the wire"],
            size,
            |point| point.gigabits_per_second,
            workers,
        ),
        by(
            "Rate by workers",
            ["Workers", MILLIONS],
            |point| point.workers,
            rate,
            |point| format!("{} bytes", point.frame_bytes + FCS),
        ),
    ];
    charts.into_iter().flatten().collect()
}

fn curves(point: &Point) -> [Chart; 4] {
    // A first trial may ask for many times the result, which would squeeze the others into a corner.
    let is_near = |step: &&Step| {
        point.limit.is_none() || step.trial.copies_per_second <= 3.0 * point.highest_per_second
    };
    let trials = |passed: bool| {
        let own = point.trials.iter().filter(is_near).filter(move |step| step.passed == passed);
        own.map(|step| (step.trial.copies_per_second / 1e6, step.trial.received_per_second / 1e6))
    };
    let latency = |at_load: fn(&Step) -> Option<f64>, at_result: Option<f64>| {
        let loads = point.trials.iter().filter(|step| step.purpose == "load");
        let loads = loads
            .filter_map(move |step| Some((step.trial.copies_per_second / 1e6, at_load(step)?)));
        loads.chain(at_result.map(|time| (point.copies_per_second / 1e6, time)))
    };
    let histogram = |title, buckets: &[Bucket]| {
        let all: u64 = buckets.iter().map(|bucket| bucket.copies).sum();
        let shares = buckets
            .iter()
            .map(|bucket| (bucket.up_to_us, 100.0 * bucket.copies as f64 / all.max(1) as f64));
        Chart::new(title, ["Up to µs", "% of timed copies"], vec![Series::bars(shares)])
    };
    let delivered =
        vec![Series::dots("passed", trials(true)), Series::dots("failed", trials(false))];
    let latencies = vec![
        Series::line("median", latency(|step| step.trial.latency_p50_us, point.latency_p50_us)),
        Series::line("99 %", latency(|step| step.trial.latency_p99_us, point.latency_p99_us)),
    ];
    [
        Chart::new(
            "Trials near the result",
            ["Million copies a second asked for", "Million received"],
            delivered,
        ),
        Chart::new("Latency by load", [MILLIONS, "µs"], latencies).logarithmic(),
        histogram("Latency at the result", &point.latency_histogram),
        histogram("Jitter at the result", &point.jitter_histogram),
    ]
}
