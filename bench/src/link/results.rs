//! `talkplane bench generate`: the searches at each point of a sweep, and their results.

use super::GenerateArguments;
use super::control::Target;
use super::generator::Generator;
use super::search::{Outcome, RESOLUTION, search};
use super::summary::summary;
use super::trial::{Heard, Limit, Trial, micros};
use super::workload::Workload;
use crate::machine::Run;
use crate::report::{figure, progress};
use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use indicatif::ProgressBar;
use serde::Serialize;
use std::time::Duration;
use talkplane_dataplane::port::dpdk::Description;

/// The length of a frame's check sequence.
pub(super) const FCS: usize = 4;
/// What a frame takes on the wire beside that: its preamble, and the gap after it.
const PREAMBLE_AND_GAP: usize = 20;
/// The shares of the result at which latency is measured too.
const LOADS: [f64; 3] = [0.1, 0.5, 0.9];
/// How often every talker speaks before a search, until nothing is lost. A neighbour is asked for once a second.
const WARM_UPS: usize = 8;
const WARM_UP: Duration = Duration::from_millis(100);
const WARM_UP_RATE: f64 = 200_000.0;
/// A trial that sends this many times its rate has too few packets to hold one.
const COARSE: f64 = 1.1;

/// A trial, and what it was for.
#[derive(Serialize)]
pub(super) struct Step {
    /// `search`, `confirm` or `load`.
    pub(super) purpose: &'static str,
    /// The number of its search, from 1.
    pub(super) search: Option<u8>,
    pub(super) passed: bool,
    #[serde(flatten)]
    pub(super) trial: Trial,
}

/// What one search found, and the latency of the trial that confirmed it.
#[derive(Serialize)]
pub(super) struct Found {
    pub(super) copies_per_second: f64,
    pub(super) limit: Limit,
    latency_p50_us: Option<f64>,
    latency_p99_us: Option<f64>,
    jitter_p99_us: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct Bucket {
    pub(super) up_to_us: f64,
    pub(super) copies: u64,
}

/// The results for one frame length and one number of workers.
#[derive(Serialize)]
pub(super) struct Point {
    pub(super) frame_bytes: usize,
    pub(super) workers: usize,
    /// The median of the searches, in which one that found nothing counts as zero.
    pub(super) copies_per_second: f64,
    pub(super) lowest_per_second: f64,
    pub(super) highest_per_second: f64,
    /// The difference of those two, as a share of the median.
    pub(super) spread_percent: f64,
    pub(super) limit: Option<Limit>,
    /// The copies' rate on the wire, with check sequences, preambles and gaps.
    pub(super) gigabits_per_second: f64,
    pub(super) percent_of_line_rate: Option<f64>,
    listeners_served_per_second: f64,
    pub(super) latency_p50_us: Option<f64>,
    pub(super) latency_p99_us: Option<f64>,
    pub(super) latency_p999_us: Option<f64>,
    pub(super) latency_max_us: Option<f64>,
    pub(super) jitter_p50_us: Option<f64>,
    pub(super) jitter_p99_us: Option<f64>,
    pub(super) reordered: u64,
    pub(super) duplicates: u64,
    pub(super) wrong_copies: u64,
    pub(super) checked_copies: u64,
    pub(super) searches: Vec<Found>,
    pub(super) latency_histogram: Vec<Bucket>,
    pub(super) jitter_histogram: Vec<Bucket>,
    pub(super) trials: Vec<Step>,
}

/// One end of the link.
#[derive(Serialize)]
pub(super) struct End {
    #[serde(flatten)]
    pub(super) run: Run,
    pub(super) cores: Vec<usize>,
    pub(super) nics: Vec<Description>,
}

#[derive(Serialize)]
pub(super) struct Results {
    #[serde(flatten)]
    pub(super) first: Point,
    /// The later points of a sweep.
    pub(super) sweep: Vec<Point>,
    pub(super) calls: u32,
    pub(super) listeners: u32,
    pub(super) workload: String,
    pub(super) loss_tolerance_percent: f64,
    resolution_percent: f64,
    pub(super) line_rate_gigabits: Option<f64>,
    pub(super) notes: Vec<String>,
    pub(super) generator: End,
    pub(super) target: End,
    driver: &'static str,
    device: String,
}

impl Results {
    pub(super) fn points(&self) -> impl Iterator<Item = &Point> + Clone {
        [&self.first].into_iter().chain(&self.sweep)
    }
}

pub(crate) fn generate(arguments: &GenerateArguments) -> Result<()> {
    let (shape, run, mut notes) = (&arguments.shape, Run::this(), Vec::new());
    let mut generator = Generator::open(shape, &mut notes)?;
    let bar = progress(0, "waiting for the target");
    let target = generator.connect()?;
    let workload = shape.workload(Some(target.workload));
    let lengths = frame_lengths(arguments, &workload, &mut notes)?;
    let counts = worker_counts(arguments, &target, &mut notes);
    let generator_end = End { run, cores: generator.cores(), nics: generator.nics() };
    let target = End { run: target.run, cores: target.cores, nics: target.nics };
    let line_rate = arguments.line_rate.or_else(|| line_rate(&generator_end, &target, &mut notes));
    notes.extend(sharing(&generator_end, &target));

    let plan = Vec::from_iter(
        counts.iter().flat_map(|&workers| lengths.iter().map(move |&length| (workers, length))),
    );
    bar.set_length(plan.len() as u64);
    let (mut sweep, mut cut_short) = (Vec::new(), None);
    for (workers, length) in bar.wrap_iter(plan.into_iter()) {
        let workload = Workload { workers, ..workload };
        match measure(arguments, &mut generator, workload, length, line_rate, &bar) {
            Ok(point) => sweep.push(point),
            Err(error) if sweep.is_empty() => return Err(error),
            Err(error) => {
                notes.push(format!("The sweep was cut short: {error:#}"));
                cut_short = Some(error);
                break;
            }
        }
    }
    drop(bar);
    notes.extend(doubts(&sweep));
    let results = Results {
        first: sweep.remove(0),
        sweep,
        calls: workload.calls,
        listeners: workload.listeners,
        workload: workload.name(),
        loss_tolerance_percent: arguments.loss_tolerance,
        resolution_percent: 100.0 * RESOLUTION,
        line_rate_gigabits: line_rate,
        notes,
        generator: generator_end,
        target,
        driver: "dpdk",
        device: shape.flags.eal.join(" "),
    };
    arguments.output.present("talkplane bench generate", &results, &summary(&results))?;
    for point in results.points() {
        ensure!(
            point.wrong_copies == 0,
            "{} copies did not pass their check, so the rate means nothing",
            point.wrong_copies
        );
        let failed = point.trials.iter().map(|step| &step.trial).next_back();
        let why = failed.map_or(String::new(), |last| {
            let (rate, sent, lost) = (last.copies_per_second, last.sent_per_second, last.lost_percent());
            format!(": the last trial asked for {rate:.0} copies a second, sent {sent:.0} and lost {lost:.3} %")
        });
        ensure!(
            point.copies_per_second > 0.0 && point.checked_copies > 0,
            "nothing was measured, since no rate passed{why}; lower --max-rate, or raise --trials or --loss-tolerance"
        );
    }
    cut_short.map_or(Ok(()), Err)
}

/// Remarks on results that cannot be taken as they stand.
fn doubts(points: &[Point]) -> impl Iterator<Item = String> + use<> {
    let is_coarse =
        points.iter().flat_map(|point| &point.trials).any(|Step { purpose, trial, .. }| {
            *purpose == "confirm" && trial.sent_per_second > COARSE * trial.copies_per_second
        });
    let exceeds_line = points.iter().any(|point| point.percent_of_line_rate > Some(101.0));
    [
        (is_coarse, "One talker's packet makes more copies than a trial's rate allows for; raise --seconds."),
        (exceeds_line, "A rate is above the line rate, so that is not this link's."),
    ]
    .into_iter()
    .filter(|(holds, _)| *holds)
    .map(|(_, remark)| remark.into())
}

fn frame_lengths(
    arguments: &GenerateArguments,
    workload: &Workload,
    notes: &mut Vec<String>,
) -> Result<Vec<usize>> {
    let (least, most) = workload.frame_lengths().into_inner();
    let mut lengths =
        Vec::from_iter(arguments.frame_sizes.iter().map(|&size| usize::from(size) - FCS));
    if lengths.is_empty() {
        lengths.extend(arguments.frame_bytes.iter().map(|&length| usize::from(length)));
    }
    for length in &mut lengths {
        let name = workload.name();
        ensure!(
            *length >= least,
            "a frame with {name} needs at least {least} bytes, or {} with its check sequence",
            least + FCS
        );
        if *length > most {
            notes.push(format!("The longest frame has {most} bytes, or {} with its check sequence, so that is used.", most + FCS));
            *length = most;
        }
    }
    Ok(lengths)
}

/// The numbers of workers that were asked for, as nearly as the target can run them.
fn worker_counts(
    arguments: &GenerateArguments,
    target: &Target,
    notes: &mut Vec<String>,
) -> Vec<usize> {
    let Workload { workers: most, nics, .. } = target.workload;
    if !arguments.shape.has_workers {
        return vec![most];
    }
    let mut counts = Vec::new();
    for asked in arguments.shape.flags.workers.iter().map(|&asked| usize::from(asked)) {
        let count = asked.next_multiple_of(nics.max(1)).min(most);
        notes.extend((count != asked).then(|| {
            format!("--workers {asked} became {count}. The target was started with {most}, and needs the same number on each of its NICs.")
        }));
        counts.extend((!counts.contains(&count)).then_some(count));
    }
    counts
}

/// The rate at which copies could leave the target and reach the generator, in Gbit/s.
fn line_rate(generator: &End, target: &End, notes: &mut Vec<String>) -> Option<f64> {
    if generator.nics.iter().chain(&target.nics).any(|nic| !nic.device.contains(':')) {
        notes.push("A device is virtual, so its line rate is only nominal, and the result is no NIC's throughput.".into());
    }
    let sum = |end: &End| {
        end.nics.iter().map(|nic| nic.megabits_per_second.map(f64::from)).sum::<Option<f64>>()
    };
    Some(sum(generator)?.min(sum(target)?) / 1e3)
}

/// Remarks on threads that share a core or a queue.
fn sharing(generator: &End, target: &End) -> impl Iterator<Item = String> + use<> {
    let shared = generator.cores.iter().find(|core| target.cores.contains(core));
    let core = shared.filter(|_| generator.run.boot_id == target.run.boot_id);
    let queues: usize = target.nics.iter().map(|nic| usize::from(nic.queues)).sum();
    let workers = target.cores.len();
    let core = core.map(|core| {
        format!("Both ends run on core {core} of one machine, so each holds the other up.")
    });
    let queue = (queues < workers).then(|| {
        format!("The target has fewer queues than workers ({queues} for {workers}), so they share.")
    });
    core.into_iter().chain(queue)
}

/// Has every talker speak, so that the target has found its neighbours and touched its tables. It fails if no copy comes.
fn warm_up(arguments: &GenerateArguments, generator: &mut Generator) -> Result<()> {
    let (rate, mut copies) = (WARM_UP_RATE.min(arguments.max_rate as f64), 0);
    let round = Duration::from_secs_f64(generator.copies_per_round() as f64 / rate);
    for attempt in 1..=WARM_UPS {
        let trial = generator.trial(rate, round.clamp(WARM_UP, 10 * WARM_UP))?;
        copies += trial.heard.copies;
        if trial.lost == 0 && copies > 0 {
            break;
        }
        ensure!(
            copies > 0 || attempt < WARM_UPS,
            "nothing was measured, since no copy came back. The target counted {:?}. A NIC that filters VLANs needs --vlan at its own end",
            trial.target.workers
        );
    }
    Ok(())
}

fn measure(
    arguments: &GenerateArguments,
    generator: &mut Generator,
    workload: Workload,
    frame_bytes: usize,
    line_rate: Option<f64>,
    bar: &ProgressBar,
) -> Result<Point> {
    generator.start(workload, frame_bytes)?;
    warm_up(arguments, generator)?;
    let mut trials = Vec::new();
    let mut run = |trials: &mut Vec<Step>, rate, purpose, search| {
        let length = arguments.confirm_seconds.filter(|_| purpose == "confirm");
        bar.set_message(format!("{purpose} at {}", figure(rate)));
        let trial = generator.trial(rate, length.unwrap_or(arguments.seconds))?;
        let passed = trial.kept_up && trial.lost_percent() <= arguments.loss_tolerance;
        let outcome = Outcome {
            delivered: trial.received_per_second,
            failure: (!passed).then_some(trial.limit),
        };
        trials.push(Step { purpose, search, passed, trial });
        anyhow::Ok(outcome)
    };
    let (mut searches, mut confirmed, mut rates) = (Vec::new(), Heard::default(), Vec::new());
    for number in 1..=arguments.repeats {
        let trial = |rate, confirms| {
            run(&mut trials, rate, if confirms { "confirm" } else { "search" }, Some(number))
        };
        let found = search(arguments.max_rate as f64, arguments.trials, trial)?;
        rates.push(found.map_or(0.0, |(rate, _)| rate));
        if let (Some((copies_per_second, limit)), Some(Step { trial, .. })) = (found, trials.last())
        {
            confirmed.add(&trial.heard);
            let Trial { latency_p50_us, latency_p99_us, .. } = *trial;
            let jitter_p99_us = micros(&trial.heard.jitter, 0.99);
            searches.push(Found {
                copies_per_second,
                limit,
                latency_p50_us,
                latency_p99_us,
                jitter_p99_us,
            });
        }
    }
    rates.sort_by(f64::total_cmp);
    let (rate, lowest, highest) = (rates[(rates.len() - 1) / 2], rates[0], rates[rates.len() - 1]);
    for share in LOADS.into_iter().filter(|_| rate > 0.0) {
        run(&mut trials, share * rate, "load", None)?;
    }

    let gigabits = rate * 8.0 * (frame_bytes + FCS + PREAMBLE_AND_GAP) as f64 / 1e9;
    let listeners: usize =
        workload.blocks()?.iter().map(|block| block.calls * block.listeners).sum();
    let total = |of: fn(&Heard) -> u64| trials.iter().map(|step| of(&step.trial.heard)).sum();
    Ok(Point {
        frame_bytes,
        workers: workload.workers,
        copies_per_second: rate,
        lowest_per_second: lowest,
        highest_per_second: highest,
        spread_percent: if rate > 0.0 { 100.0 * (highest - lowest) / rate } else { 0.0 },
        limit: searches
            .iter()
            .find(|found| found.copies_per_second == rate)
            .map(|found| found.limit),
        gigabits_per_second: gigabits,
        percent_of_line_rate: line_rate.map(|line| 100.0 * gigabits / line),
        listeners_served_per_second: rate * listeners as f64 / generator.copies_per_round() as f64,
        latency_p50_us: micros(&confirmed.latency, 0.5),
        latency_p99_us: micros(&confirmed.latency, 0.99),
        latency_p999_us: micros(&confirmed.latency, 0.999),
        latency_max_us: micros(&confirmed.latency, 1.0),
        jitter_p50_us: micros(&confirmed.jitter, 0.5),
        jitter_p99_us: micros(&confirmed.jitter, 0.99),
        reordered: total(|heard| heard.reordered),
        duplicates: total(|heard| heard.duplicates),
        wrong_copies: total(|heard| heard.wrong),
        checked_copies: total(|heard| heard.checked),
        searches,
        latency_histogram: buckets(&confirmed.latency),
        jitter_histogram: buckets(&confirmed.jitter),
        trials,
    })
}

/// Counts times in buckets that end at 1, 2, 5, 10, 20 µs and so on.
fn buckets(times: &Histogram<u64>) -> Vec<Bucket> {
    let (mut buckets, mut counted) = (Vec::new(), 0);
    for end in (3..12).flat_map(|power| [1, 2, 5].map(|step| step * 10_u64.pow(power))) {
        let up_to = times.count_between(0, end);
        if up_to > 0 && counted < times.len() {
            buckets.push(Bucket { up_to_us: end as f64 / 1e3, copies: up_to - counted });
        }
        counted = up_to;
    }
    buckets
}
