//! What a cluster's legs cost to set up, to store, to take over and to move. They are silent.

use super::cluster::{Cluster, ask, eventually, list};
use super::network::{CORE, CROWD, address};
use crate::calls::{Core, Tables};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use std::time::Instant;
use talkplane_sip::Protocol;

const LEGS_IN_A_CALL: usize = 10;

#[derive(Default, Serialize)]
pub(super) struct Load {
    legs: usize,
    /// The rate of registrations through the control node that is not the leader, until etcd has
    /// the last.
    registrations_per_second: f64,
    legs_per_second: f64,
    /// The length of a registration's keys and values in etcd.
    bytes_per_registration: usize,
    bytes_per_call: usize,
    bytes_per_leg: usize,
    takeover_seconds: f64,
    /// How many legs a killed media node had. `move_seconds` lasts until the last has answered its
    /// offer.
    legs_moved: usize,
    move_seconds: f64,
}

pub(super) fn calls(legs: usize) -> usize {
    legs / LEGS_IN_A_CALL
}

pub(super) fn tables(legs: usize) -> String {
    Tables::for_fleet(legs, calls(legs)).0
}

/// Measures the cluster under a load of `legs`. It leaves the cluster with one node of each kind.
pub(super) async fn measure(cluster: &mut Cluster, legs: usize) -> Result<Load> {
    let [leader, other] = cluster.whole().await?;
    let sip = (cluster.controls[other].address, 5060).into();
    let mut core = Core::at(address(CORE), CROWD, Protocol::Tcp, sip)?;
    let rate_until_stored = async |table, start: Instant| {
        eventually("the records", async || {
            let records = cluster.count(table)?;
            ensure!(records == legs, "etcd has {records} of {legs}");
            Ok(legs as f64 / start.elapsed().as_secs_f64())
        })
        .await
    };
    let start = Instant::now();
    core.register(0..legs).await?;
    let registrations_per_second = rate_until_stored("presence", start).await?;
    let start = Instant::now();
    core.join_teams(0..legs, calls(legs)).await?;
    let legs_per_second = rate_until_stored("session", start).await?;
    let (bytes_per_registration, bytes_per_call, bytes_per_leg) = (
        cluster.bytes("presence")? / legs,
        cluster.bytes("call")? / calls(legs),
        cluster.bytes("session")? / legs,
    );

    cluster.controls[leader].kill();
    let (killed, successor) = (Instant::now(), &cluster.controls[other]);
    let running = eventually("a new owner", async || {
        ask(successor, "GET", "calls?limit=1", String::new()).await
    })
    .await?;
    let takeover_seconds = killed.elapsed().as_secs_f64();
    ensure!(running["total"] == calls(legs), "{} calls were taken over", running["total"]);

    let nodes = list(successor, "nodes").await?;
    let node = nodes.iter().find(|node| node["name"] == *cluster.media[0].name);
    let legs_moved =
        node.and_then(|node| node["legs"].as_u64()).context("a media node has gone")? as usize;
    cluster.media[0].kill();
    let killed = Instant::now();
    core.follow_moves(legs_moved).await?;
    Ok(Load {
        legs,
        registrations_per_second,
        legs_per_second,
        bytes_per_registration,
        bytes_per_call,
        bytes_per_leg,
        takeover_seconds,
        legs_moved,
        move_seconds: killed.elapsed().as_secs_f64(),
    })
}
