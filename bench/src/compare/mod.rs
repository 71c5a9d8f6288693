//! `talkplane bench compare`: our benchmarks and their baselines, in turn, over several rounds.
//!
//! A noisy machine slows neighbours in time alike, so each ratio is the median of the rounds' own.

mod peers;

use crate::machine::run_bench;
use crate::report::{Output, Plot, progress};
use crate::{seconds, veth};
use anyhow::{Result, ensure};
use serde_json::json;
use std::collections::BTreeMap;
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
const CALLS: &str = "talkplane";
const SIPP: &str = "SIPp";

/// Each plot's title and bars.
const PLOTS: [(&str, &[&str]); 5] = [
    ("Frames a second on net_null", &[TESTPMD, FANOUT, SMALL_CALLS, MILLION, IDLE, PROTECTED]),
    ("Packets a second under 100,000 GCM keys", &[SRTP, IPSEC_MB]),
    ("Copies for each CPU-second, into a veth", &[AF_XDP, SOCKETS, RTPENGINE]),
    ("Three-talker AMR-WB calls a core", &[MIXER, CODEC]),
    ("Legs set up and released a second", &[CALLS, SIPP]),
];
/// Each measure, its baseline, and the least that their ratio should be.
const TARGETS: [(&str, &str, f64); 10] = [
    (FANOUT, TESTPMD, 0.9),
    (SMALL_CALLS, TESTPMD, 0.5),
    (MILLION, FANOUT, 0.7),
    (IDLE, FANOUT, 0.95),
    (PROTECTED, FANOUT, 0.85),
    (SRTP, IPSEC_MB, 0.6),
    (AF_XDP, RTPENGINE, 4.0),
    (SOCKETS, RTPENGINE, 1.4),
    (MIXER, CODEC, 0.9),
    (CALLS, SIPP, 0.5),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times to run everything
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each run measures
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    veth::enter_for_sockets()?;
    let rounds = progress(arguments.rounds.into(), "comparing")
        .wrap_iter(0..arguments.rounds)
        .map(|_| round(arguments.seconds));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let median = |value: &dyn Fn(&BTreeMap<&str, f64>) -> f64| {
        crate::percentile(&mut Vec::from_iter(rounds.iter().map(value)), 0.5)
    };

    let ratios = TARGETS.map(|(measure, baseline, target)| {
        let ratio = median(&|round| round[measure] / round[baseline]);
        let [value, theirs] = [measure, baseline].map(|name| median(&|round| round[name]));
        json!({"measure": measure, "value": value, "yardstick": baseline, "its_value": theirs, "ratio": ratio, "target": target, "met": ratio >= target})
    });
    let plots = PLOTS.map(|(title, bars)| {
        Plot::new(title, bars.iter().map(|name| (name, median(&|round| round[name]))))
    });
    arguments.output.report(
        "talkplane bench compare",
        &json!({"ratios": ratios, "rounds": arguments.rounds, "frame_bytes": 116}),
        &plots,
    )
}

fn round(length: Duration) -> Result<BTreeMap<&'static str, f64>> {
    let ours = |arguments: &str| {
        let results = run_bench(&format!("{arguments} --seconds {}", length.as_secs_f64()))?;
        // Statistics for which the ring of events had no room are not packets.
        let is_packet = |reason: &String| reason != Reason::EventsFull.name();
        ensure!(
            results["drops"].as_object().is_none_or(|drops| !drops.keys().any(is_packet)),
            "`bench {arguments}` dropped packets: {}",
            results["drops"]
        );
        Ok(move |key: &str| results[key].as_f64().unwrap_or(f64::NAN))
    };
    let mix = ours("mix")?;
    Ok(BTreeMap::from([
        (MIXER, mix("mixes_per_core")),
        (CODEC, mix("codec_only_per_core")),
        (TESTPMD, peers::testpmd(length)?),
        (FANOUT, ours("fanout")?("copies_per_second")),
        (SMALL_CALLS, ours("fanout --calls 12500 --listeners 8")?("copies_per_second")),
        (IDLE, ours("fanout --idle-calls 10000")?("copies_per_second")),
        (PROTECTED, ours("fanout --protected")?("copies_per_second")),
        (MILLION, ours("fanout --calls 31250")?("copies_per_second")),
        (SRTP, ours("fanout --srtp")?("copies_per_second")),
        (IPSEC_MB, peers::ipsec_mb(length)?),
        (AF_XDP, ours("outside --driver net_af_xdp")?("copies_per_cpu_second")),
        (RTPENGINE, peers::rtpengine(length)?),
        (SOCKETS, ours("outside")?("copies_per_cpu_second")),
        (CALLS, ours("calls --members 20 --users 1 --groups 1")?("legs_per_second")),
        (SIPP, peers::sipp(length)?),
    ]))
}
