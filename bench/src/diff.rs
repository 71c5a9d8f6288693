//! `talkplane bench diff`: whether two saved runs differ by more than their own noise.

use crate::report::Output;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Student's t for 95 %, two-sided, by degrees of freedom from 1. Beyond these the last is used, which errs towards noise.
const STUDENT: [f64; 12] =
    [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.20, 2.18];
/// Where a run says under what conditions it was made.
const CONDITIONS: [&str; 19] = [
    "/run/date",
    "/run/command",
    "/limit",
    "/calls",
    "/listeners",
    "/workers",
    "/frame_bytes",
    "/workload",
    "/srtp",
    "/loss_tolerance_percent",
    "/device",
    "/cpu",
    "/dpdk_version",
    "/run/version",
    "/run/kernel",
    "/target/version",
    "/target/cpu",
    "/target/kernel",
    "/target/nics",
];

#[derive(clap::Args)]
pub struct Arguments {
    /// What a benchmark printed with --json. Several runs, one on each line, count as repeats
    before: PathBuf,
    /// The same for the run to compare with it
    after: PathBuf,
    #[command(flatten)]
    output: Output,
}

/// Each measure's values, by its point in a sweep and its key.
type Samples = BTreeMap<(String, String), Vec<f64>>;

fn read(path: &Path) -> Result<Vec<Value>> {
    let text =
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let runs =
        serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<Vec<Value>, _>>();
    let runs = runs.ok().filter(|runs| !runs.is_empty() && runs.iter().all(Value::is_object));
    runs.with_context(|| format!("{} is not what a benchmark prints with --json", path.display()))
}

/// The real numbers of each search of `bench generate`, or else of each run.
fn samples(runs: &[Value]) -> Samples {
    let mut samples = Samples::new();
    let later = runs.iter().flat_map(|run| run["sweep"].as_array().into_iter().flatten());
    for point in runs.iter().chain(later) {
        let searches = point["searches"].as_array();
        let name = searches.map_or(String::new(), |_| {
            format!("{} bytes without FCS, workers: {}", point["frame_bytes"], point["workers"])
        });
        let repeats = searches.map_or(std::slice::from_ref(point), Vec::as_slice);
        for (key, value) in repeats.iter().filter_map(Value::as_object).flatten() {
            if let Some(number) = value.as_f64().filter(|_| value.is_f64() && key != "seconds") {
                samples.entry((name.clone(), key.clone())).or_default().push(number);
            }
        }
    }
    samples
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Half the width of the 95 % confidence interval of a difference of means, by Welch. `None` without repeats.
fn noise(sides: [&[f64]; 2]) -> Option<f64> {
    let (mut variance, mut weight) = (0.0, 0.0);
    for values in sides {
        let (count, mean) = (Some(values.len() as f64).filter(|&count| count > 1.0)?, mean(values));
        let own =
            values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0) / count;
        (variance, weight) = (variance + own, weight + own * own / (count - 1.0));
    }
    let freedom = (variance * variance / weight) as usize;
    Some(STUDENT[freedom.clamp(1, STUDENT.len()) - 1] * variance.sqrt())
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let runs = [read(&arguments.before)?, read(&arguments.after)?];
    let [before, after] = runs.each_ref().map(|own| samples(own));
    // A search cannot tell rates apart that are closer than its resolution.
    let resolution = runs
        .iter()
        .flatten()
        .filter_map(|run| run["resolution_percent"].as_f64())
        .fold(0.0, f64::max);
    let mut rows = Vec::new();
    for (name @ (point, measure), old) in &before {
        let Some(new) = after.get(name) else { continue };
        let (from, to) = (mean(old), mean(new));
        let noise = noise([old, new]).map(|noise| noise.max(from.abs() * resolution / 100.0));
        let percent = |amount: f64| (from != 0.0).then(|| 100.0 * amount / from.abs());
        let verdict = match noise {
            None => "unknown without repeats",
            Some(noise) if (to - from).abs() <= noise => "within the noise",
            Some(_) if to > from => "higher",
            Some(_) => "lower",
        };
        rows.push(json!({
            "point": point,
            "measure": measure,
            "before": from,
            "after": to,
            "change_percent": percent(to - from),
            "noise_percent": noise.and_then(percent),
            "verdict": verdict,
        }));
    }
    ensure!(
        !rows.is_empty(),
        "the two runs have no measure in common; they must be of one benchmark, frame size and number of workers, and have a result"
    );
    let [old, new] = [&before, &after].map(|own| BTreeSet::from_iter(own.keys().map(|key| &key.0)));
    let unmatched = old.symmetric_difference(&new).map(|point| {
        json!({"point_not_compared": point, "only_in": if old.contains(point) { "before" } else { "after" }})
    });
    let differing = CONDITIONS.into_iter().filter_map(|path| {
        let say = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
        let [before, after] = runs.each_ref().map(|own| BTreeSet::from_iter(own.iter().filter_map(|run| run.pointer(path).map(say))));
        let list = |values| Vec::from_iter(values).join(" and ");
        (before != after).then(|| json!({"condition": path[1..].replace('/', " "), "before": list(before), "after": list(after)}))
    });
    let results = json!({"measures": rows, "conditions_that_differ": Vec::from_iter(differing), "unmatched": Vec::from_iter(unmatched)});
    arguments.output.report("talkplane bench diff", &results, &[])
}
