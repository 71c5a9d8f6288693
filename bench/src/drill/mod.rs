//! `talkplane bench cluster`: real calls on a real cluster, while its nodes are killed, paused and cut off.

mod cluster;
mod ear;
mod faults;
mod load;
mod network;
mod phone;
pub(crate) mod single;
mod spread;

use crate::report::{Output, Plot, progress};
use anyhow::{Context, Result, bail, ensure};
use cluster::Cluster;
use serde::Serialize;
use spread::{Silences, Victim};
use tokio::signal::unix::{SignalKind, signal};

const FAULTS: u64 = 11;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times to inject each fault
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The media nodes' packet driver. DPDK runs on af_packet
    #[arg(long, default_value = "socket", value_parser = ["dpdk", "socket"], overrides_with = "driver")]
    driver: String,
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
    /// How long an emergency call took that was made as the lease ended for want of etcd.
    emergency_without_etcd_seconds: f64,
    /// It is counted at the listener's unicast and multicast sockets while the leader changes, and in what our client
    /// plays while a media node is cut off.
    double_grants: usize,
    /// How long those sockets had voice from a replaced media node too, if that could reach etcd.
    two_nodes_seconds: f64,
    /// The same if it could reach nothing. The drill ends that after 2 s.
    two_nodes_seconds_without_etcd: f64,
    /// How many packets the listener heard while it could have heard two talkers.
    voice_packets_checked: usize,
    changes_of_talker_checked: usize,
    acknowledged_changes: usize,
    acknowledged_changes_lost: usize,
    rounds: u8,
    lease_seconds: u64,
    driver: String,
    spread_call: Vec<Silences>,
    loaded: [load::Load; 1],
}

impl Results {
    fn check(&mut self, ssrcs: impl Iterator<Item = u32>) {
        let ssrcs = Vec::from_iter(ssrcs);
        self.double_grants += faults::overlaps(&ssrcs);
        self.voice_packets_checked += ssrcs.len();
        self.changes_of_talker_checked +=
            ssrcs.windows(2).filter(|pair| pair[0] != pair[1]).count();
    }
}

/// Runs a drill, unless a signal stops it. Either way its hosts are then cleared away.
fn until_stopped<T>(drill: impl Future<Output = Result<T>>) -> Result<T> {
    crate::block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        tokio::select! {
            results = drill => results,
            _ = interrupt.recv() => bail!("the drill was interrupted"),
            _ = terminate.recv() => bail!("the drill was stopped"),
        }
    })
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let legs = arguments.legs as usize;
    let mut cluster =
        Cluster::start(arguments.lease, &arguments.driver, legs, &load::tables(legs))?;
    let outcome = until_stopped(drill(&mut cluster, arguments));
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
    &Arguments { rounds, lease, legs, ref driver, .. }: &Arguments,
) -> Result<Results> {
    let mut results =
        Results { rounds, lease_seconds: lease, driver: driver.clone(), ..Results::default() };
    results.spread_call =
        [Victim::FloorNode, Victim::BranchNode, Victim::Leader].map(Silences::none).into();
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
        for (fault, keeps_etcd) in
            [("cutting a media node off", false), ("cutting its links", true)]
        {
            let fault = begin(fault);
            let heard = faults::partition_media(cluster, keeps_etcd).await.context(fault)?;
            results.check(heard.played.iter().map(|packet| packet.ssrc));
            let worst = if keeps_etcd {
                &mut results.two_nodes_seconds
            } else {
                &mut results.two_nodes_seconds_without_etcd
            };
            *worst = heard
                .at_sockets
                .iter()
                .map(|own| ear::seconds_of_two_nodes(own))
                .fold(*worst, f64::max);
        }
        for (fault, pauses) in [("pausing the owner", true), ("cutting the owner off", false)] {
            let fault = begin(fault);
            for heard in faults::depose_leader(cluster, pauses).await.context(fault)?.at_sockets {
                results.check(heard.iter().map(|sound| sound.ssrc));
            }
        }
        for worst in &mut results.spread_call {
            let fault = begin("killing a node of a spread call");
            spread::kill(cluster, worst).await.context(fault)?;
        }
        let fault = begin("killing etcd's leader");
        let (acknowledged, lost) = faults::kill_etcd_member(cluster, round).await.context(fault)?;
        results.acknowledged_changes += acknowledged;
        results.acknowledged_changes_lost += lost;
        let fault = begin("cutting etcd off");
        let (lost, seconds) = faults::lose_etcd(cluster).await.context(fault)?;
        results.voice_packets_lost_without_etcd += lost;
        results.emergency_without_etcd_seconds =
            results.emergency_without_etcd_seconds.max(seconds);
    }
    let stage = begin("loading the cluster");
    results.loaded = [load::measure(cluster, legs as usize).await.context(stage)?];
    Ok(results)
}
