//! `talkplane bench compare`: our benchmarks and their baselines, in turn, over several rounds.
//!
//! A noisy machine slows neighbours in time alike, so each ratio is the median of the rounds' own.

mod peers;

use crate::machine::{Child, run_bench};
use crate::report::{Output, Plot, progress};
use crate::{calls, seconds, veth};
use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;
use talkplane_dataplane::Reason;

const TESTPMD: &str = "testpmd txonly";
const FANOUT: &str = "100,000 listeners";
const SMALL_CALLS: &str = "100,000, in calls of 8";
const MILLION: &str = "1,000,000 listeners";
const IDLE: &str = "100,000, and 10,000 idle calls";
const PROTECTED: &str = "100,000, protected end to end";
const SRTP: &str = "100,000, each with an SRTP key";
const IPSEC_MB: &str = "libipsec-mb, cipher alone";
const AF_XDP: &str = "talkplane on AF_XDP";
const SOCKETS: &str = "talkplane on sockets";
const RTPENGINE: &str = "rtpengine";
const MIXER: &str = "mixer";
const CODEC: &str = "codec alone";
const REFERENCE: &str = "vo-amrwbenc and opencore-amrwb";
const CALLS: &str = "talkplane";
const SIPP: &str = "SIPp";
const MEMIF: &str = "without loss over memif";
const TESTPMD_MEMIF: &str = "testpmd txonly to rxonly";
const GRANT: &str = "Floor Granted, µs for 99 %";
const SMALL_VOICE: &str = "a small call's voice, µs for 99 %";
const MEMORY: &str = "megabytes for the large site";

/// Each plot's title and bars.
const PLOTS: [(&str, &[&str]); 6] = [
    ("Frames a second over memif", &[TESTPMD_MEMIF, MEMIF]),
    ("Frames a second on net_null", &[TESTPMD, FANOUT, SMALL_CALLS, MILLION, IDLE, PROTECTED]),
    ("Packets a second under 100,000 GCM keys", &[SRTP, IPSEC_MB]),
    ("Copies for each CPU-second, into a veth", &[AF_XDP, SOCKETS, RTPENGINE]),
    ("Three-talker AMR-WB calls a core", &[MIXER, CODEC, REFERENCE]),
    ("Legs set up and released a second", &[CALLS, SIPP]),
];
/// Each measure, and what it is held against. Programs may know the rows by their places, so new ones go last.
const TARGETS: [(&str, Target); 15] = [
    (FANOUT, Target::Times(0.9, TESTPMD)),
    (MILLION, Target::Times(0.7, FANOUT)),
    (IDLE, Target::Times(0.95, FANOUT)),
    (PROTECTED, Target::Times(0.85, FANOUT)),
    (AF_XDP, Target::Times(1.0, RTPENGINE)),
    (SOCKETS, Target::Times(1.0, RTPENGINE)),
    (MIXER, Target::Times(0.9, CODEC)),
    (CALLS, Target::Times(0.7, SIPP)),
    (SMALL_CALLS, Target::Times(0.5, TESTPMD)),
    (SRTP, Target::Times(0.6, IPSEC_MB)),
    (MIXER, Target::Times(4.0, REFERENCE)),
    (GRANT, Target::AtMost(20.0)),
    (SMALL_VOICE, Target::AtMost(100.0)),
    (MEMORY, Target::AtMost(350.0)),
    (MEMIF, Target::Times(0.9, TESTPMD_MEMIF)),
];

/// One round's figures, by name.
type Round = BTreeMap<&'static str, f64>;

#[derive(Clone, Copy)]
enum Target {
    /// At least this many times a baseline.
    Times(f64, &'static str),
    /// A limit, for a measure that has no peer.
    AtMost(f64),
}

impl Target {
    /// The report's row for a measure.
    fn judge(self, measure: &str, rounds: &[Round]) -> Value {
        let (baseline, target) = match self {
            Self::Times(target, baseline) => (baseline, target),
            Self::AtMost(_) => ("its limit", 1.0),
        };
        let theirs = |round: &Round| match self {
            Self::Times(_, baseline) => round[baseline],
            Self::AtMost(limit) => limit,
        };
        let ratio_of = |round: &Round| round[measure] / theirs(round);
        let (ratio, ratios) = (median(rounds, ratio_of), rounds.iter().map(ratio_of));
        let (worst, met) = match self {
            Self::Times(..) => (ratios.reduce(f64::min), ratio >= target),
            Self::AtMost(_) => (ratios.reduce(f64::max), ratio <= target),
        };
        json!({
            "measure": measure,
            "value": median(rounds, |round| round[measure]),
            "yardstick": baseline,
            "its_value": median(rounds, theirs),
            "ratio": ratio,
            "worst_ratio": worst,
            "target": target,
            "met": met,
        })
    }
}

fn median(rounds: &[Round], value: impl Fn(&Round) -> f64) -> f64 {
    crate::percentile(&mut Vec::from_iter(rounds.iter().map(value)), 0.5)
}

/// How often a benchmark is run before its drops count as a fault.
const ATTEMPTS: usize = 3;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times to run everything but set-up and memory
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each run measures
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// How long legs are set up for, once by each side
    #[arg(long, default_value = "120", value_parser = seconds)]
    sustain: Duration,
    /// Divide the size of every site by this, to try the comparison quickly. Its figures then mean nothing
    #[arg(long, hide = true, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=500))]
    shrink: u32,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    veth::enter_for_sockets()?;
    let bar = progress(u64::from(arguments.rounds) + 1, "comparing");
    let rounds = bar.wrap_iter(0..arguments.rounds).map(|_| round(arguments));
    let mut rounds = rounds.collect::<Result<Vec<_>>>()?;
    let once = [
        (CALLS, calls::legs_per_second(arguments.sustain)?),
        (SIPP, peers::sipp(arguments.sustain)?),
        (MEMORY, calls::peak_megabytes(100_000 / arguments.shrink as usize, arguments.seconds)?),
    ];
    rounds.iter_mut().for_each(|round| round.extend(once));
    drop(bar);

    let ratios = TARGETS.map(|(measure, target)| target.judge(measure, &rounds));
    let plots = PLOTS.map(|(title, bars)| {
        Plot::new(title, bars.iter().map(|name| (name, median(&rounds, |round| round[name]))))
    });
    arguments.output.report(
        "talkplane bench compare",
        &json!({"ratios": ratios, "rounds": arguments.rounds, "frame_bytes": 116}),
        &plots,
    )
}

/// The results of the first run of a benchmark that drops no packet.
///
/// A host that stalls the worker makes it drop some, and that should not cost the whole comparison.
fn without_drops(arguments: &str, mut run: impl FnMut() -> Result<Value>) -> Result<Value> {
    // Statistics for which the ring of events had no room are not packets.
    let is_packet = |reason: &String| reason != Reason::EventsFull.name();
    for _ in 0..ATTEMPTS {
        let results = run()?;
        if results["drops"].as_object().is_none_or(|drops| !drops.keys().any(is_packet)) {
            return Ok(results);
        }
        eprintln!("A run of `bench {arguments}` is left out. It dropped {}", results["drops"]);
    }
    bail!("`bench {arguments}` dropped packets in each of {ATTEMPTS} runs")
}

/// The rate that one search of `bench generate` finds for a `bench target` at the far end of a memif.
fn over_memif(calls: u32, trial: Duration) -> Result<f64> {
    let (program, [server, client]) = (std::env::current_exe()?, peers::memif_ends());
    let mut command = Command::new(program);
    command.args(format!("bench target --calls {calls} -- {server}").split_whitespace());
    let mut target = Child(command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?);
    // Its first line says that it serves, and it must be able to write more.
    let mut said = BufReader::new(target.0.stdout.take().context("the target has no output")?);
    said.read_line(&mut String::new())?;
    let seconds = trial.as_secs_f64().max(0.01);
    let search = format!(
        "generate --max-rate 200000000 --trials 12 --repeats 1 --seconds {seconds} --json -- {client}"
    );
    run_bench(&search)?["copies_per_second"].as_f64().context("the search gave no rate")
}

fn round(&Arguments { seconds: length, shrink, .. }: &Arguments) -> Result<Round> {
    let ours = |arguments: &str| {
        let arguments = format!("{arguments} --seconds {}", length.as_secs_f64());
        let results = without_drops(&arguments, || run_bench(&arguments))?;
        anyhow::Ok(move |key: &str| results[key].as_f64().unwrap_or(f64::NAN))
    };
    let [calls, big, protected] = [3125, 10_000, 1000].map(|size| size / shrink);
    // A short try measures the peak too roughly for half of it to be safe.
    let load = if shrink > 1 { "--load 5" } else { "" };
    let floor = ours(&format!(
        "floor --calls {calls} --big-call {big} --protected-call {protected} {load}"
    ))?;
    let mix = ours("mix")?;
    let fanout = |calls: u32, more: &str| {
        anyhow::Ok(ours(&format!("fanout --calls {} {more}", calls / shrink))?("copies_per_second"))
    };
    Ok(BTreeMap::from([
        (MIXER, mix("mixes_per_core")),
        (CODEC, mix("codec_only_per_core")),
        (REFERENCE, mix("reference_per_core")),
        (GRANT, floor("p99_us")),
        (SMALL_VOICE, floor("voice_p99_us")),
        (TESTPMD, peers::testpmd(length)?),
        (FANOUT, fanout(3125, "")?),
        (SMALL_CALLS, fanout(12_500, "--listeners 8")?),
        (IDLE, fanout(3125, &format!("--idle-calls {}", 10_000 / shrink))?),
        (PROTECTED, fanout(3125, "--protected")?),
        (MILLION, fanout(31_250, "")?),
        (SRTP, fanout(3125, "--srtp")?),
        (IPSEC_MB, peers::ipsec_mb(length)?),
        (AF_XDP, ours("outside --driver net_af_xdp")?("copies_per_cpu_second")),
        (RTPENGINE, peers::rtpengine(length)?),
        (SOCKETS, ours("outside")?("copies_per_cpu_second")),
        (TESTPMD_MEMIF, peers::testpmd_over_memif(length)?),
        (MEMIF, over_memif(calls, length / 4)?),
    ]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_drops_packets_is_repeated_but_not_for_ever() {
        let after = |bad_runs: usize| {
            let mut runs = (0..).map(|run| {
                let reason = if run < bad_runs { Reason::Overload } else { Reason::EventsFull };
                json!({"run": run, "drops": {reason.name(): 1}})
            });
            without_drops("floor", || Ok(runs.next().unwrap())).ok().map(|own| own["run"].clone())
        };
        assert_eq!([0, 2, 3].map(after), [Some(json!(0)), Some(json!(2)), None]);
    }
}
