//! `talkplane bench cluster`: real calls on a real cluster, while its nodes are killed, paused and cut off.

mod cluster;
mod faults;
mod load;
mod network;

use crate::report::{Output, Plot, progress};
use anyhow::{Context, Result, bail, ensure};
use cluster::Cluster;
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

const FAULTS: u64 = 7;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times to inject each fault
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The nodes' lease, in seconds
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(2..=10))]
    lease: u64,
    /// How many legs the last takeover and the last move are measured with
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..=100_000))]
    legs: u32,
    #[command(flatten)]
    output: Output,
}

/// What the drill measured. Each time is the worst of the rounds, and each count their sum.
#[derive(Default, Serialize)]
struct Results {
    /// The seconds from a media node's death until a listener hears the talker again.
    failover_seconds: f64,
    /// The seconds from the leader's death until another node has its calls.
    takeover_seconds: f64,
    voice_packets_lost_on_control_kill: usize,
    voice_packets_lost_without_etcd: usize,
    double_grants: usize,
    /// How many packets the listener heard while it could have heard two talkers.
    voice_packets_checked: usize,
    changes_of_talker_checked: usize,
    acknowledged_changes: usize,
    acknowledged_changes_lost: usize,
    rounds: u8,
    lease_seconds: u64,
    loaded: [load::Load; 1],
}

impl Results {
    fn check(&mut self, heard: &[talkplane_client::Arrival]) {
        let ssrcs: Vec<_> = heard.iter().map(|packet| packet.ssrc).collect();
        self.double_grants += faults::overlaps(&ssrcs);
        self.voice_packets_checked += ssrcs.len();
        self.changes_of_talker_checked +=
            ssrcs.windows(2).filter(|pair| pair[0] != pair[1]).count();
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let legs = arguments.legs as usize;
    let mut cluster = Cluster::start(arguments.lease, legs, &load::tables(legs))?;
    let outcome = crate::block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        tokio::select! {
            results = drill(&mut cluster, arguments) => results,
            _ = interrupt.recv() => bail!("the drill was interrupted"),
            _ = terminate.recv() => bail!("the drill was stopped"),
        }
    });
    let results = outcome.inspect_err(|_| eprintln!("{}", cluster.logs()))?;
    let times = [
        ("media node killed", results.failover_seconds),
        ("owner killed", results.takeover_seconds),
    ];
    arguments.output.report(
        "talkplane bench cluster",
        &results,
        &[Plot::new("Seconds until the service is whole", times)],
    )?;
    let harm = [
        results.voice_packets_lost_on_control_kill,
        results.voice_packets_lost_without_etcd,
        results.double_grants,
        results.acknowledged_changes_lost,
    ];
    ensure!(harm == [0; 4], "a fault did harm that it must not\n{}", cluster.logs());
    Ok(())
}

async fn drill(
    cluster: &mut Cluster,
    &Arguments { rounds, lease, legs, .. }: &Arguments,
) -> Result<Results> {
    let mut results = Results { rounds, lease_seconds: lease, ..Results::default() };
    let bar = progress(FAULTS * u64::from(rounds) + 1, "starting");
    let begin = |fault: &'static str| {
        bar.set_message(fault);
        bar.inc(1);
        fault
    };
    for round in 0..rounds {
        let fault = begin("killing the owner");
        let (lost, seconds) = faults::kill_control(cluster).await.context(fault)?;
        results.voice_packets_lost_on_control_kill += lost;
        results.takeover_seconds = results.takeover_seconds.max(seconds);
        let fault = begin("killing a media node");
        results.failover_seconds =
            results.failover_seconds.max(faults::kill_media(cluster).await.context(fault)?);
        let fault = begin("cutting a media node off");
        results.check(&faults::partition_media(cluster).await.context(fault)?);
        for (fault, pauses) in [("pausing the owner", true), ("cutting the owner off", false)] {
            let fault = begin(fault);
            results.check(&faults::depose_leader(cluster, pauses).await.context(fault)?);
        }
        let fault = begin("killing etcd's leader");
        let (acknowledged, lost) = faults::kill_etcd_member(cluster, round).await.context(fault)?;
        results.acknowledged_changes += acknowledged;
        results.acknowledged_changes_lost += lost;
        let fault = begin("cutting etcd off");
        results.voice_packets_lost_without_etcd +=
            faults::lose_etcd(cluster).await.context(fault)?;
    }
    let stage = begin("loading the cluster");
    results.loaded = [load::measure(cluster, legs as usize).await.context(stage)?];
    Ok(results)
}
