//! Each fault, injected into a running call, and what the call's clients saw of it.

use super::cluster::{Cluster, STEP_TIMEOUT, ask, eventually, id, list, multicast_of};
use super::ear::{Ear, Sound};
use super::network::{CLIENTS, CONTROLS, SERVERS, address};
use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use talkplane_client::{Arrival, Call, CallOptions, Client, Urgency};
use talkplane_codec::signal::tone;
use tokio::time::{sleep, timeout};

/// How long the last packets are given to arrive.
const TAIL: Duration = Duration::from_millis(300);
const TURN: usize = 10;

/// Alice, Bob and Carol in one call. Carol only listens.
struct Scene {
    group: String,
    clients: [Client; 3],
    calls: [Call; 3],
    /// What reaches Carol's own sockets, and those of the group's multicast.
    ears: [Ear; 2],
}

/// What Carol's client has played, and what has reached her unicast and multicast sockets.
pub(super) struct Heard {
    pub(super) played: Vec<Arrival>,
    pub(super) at_sockets: [Vec<Sound>; 2],
}

pub(super) fn frames(length: Duration) -> usize {
    length.as_millis() as usize / 20
}

/// Takes the floor, says this many frames, and releases it.
pub(super) async fn talk(call: &Call, frames: usize) -> Result<()> {
    timeout(STEP_TIMEOUT, call.take_floor()).await.context("the floor never came")??;
    call.speak(tone(500, frames)).await?;
    call.release().await;
    Ok(())
}

/// Takes one short turn after another, for ever.
async fn contend(call: &Call) -> std::convert::Infallible {
    loop {
        let _ = talk(call, TURN).await;
        sleep(Duration::from_millis(20)).await;
    }
}

/// How often a talker's stream went on after a piece of another's, too short to be a turn, had come in between.
pub(super) fn overlaps(ssrcs: &[u32]) -> usize {
    let runs: Vec<_> = ssrcs.chunk_by(|one, next| one == next).collect();
    runs.windows(3).filter(|runs| runs[0][0] == runs[2][0] && runs[1].len() < TURN / 2).count()
}

impl Scene {
    /// Puts the three in a group's call. Each registers through the control node at its index.
    async fn new(
        cluster: &Cluster,
        group: &str,
        through: [usize; 3],
        options: &CallOptions,
    ) -> Result<Self> {
        let carol = address(CLIENTS.start + 2);
        let ears = [Ear::at(carol, carol)?, Ear::at(multicast_of(group), carol)?];
        let (group, mut clients, mut calls) = (id(group), Vec::new(), Vec::new());
        for (user, through) in through.into_iter().enumerate() {
            let client = cluster.client(user, through).await?;
            calls.push(
                client
                    .call(&group, if user == 0 { options.clone() } else { CallOptions::default() })
                    .await?,
            );
            clients.push(client);
        }
        let (Ok(clients), Ok(calls)) = (clients.try_into(), calls.try_into()) else {
            bail!("there are not three")
        };
        Ok(Self { group, clients, calls, ears })
    }

    fn heard(&self) -> Vec<Arrival> {
        self.calls[2].arrivals()
    }

    fn all_heard(&self) -> Result<Heard> {
        let at_sockets = self.ears.each_ref().map(Ear::heard);
        ensure!(
            at_sockets.iter().all(|heard| !heard.is_empty()),
            "a socket of Carol's has had no voice"
        );
        Ok(Heard { played: self.heard(), at_sockets })
    }

    async fn lost_of(&self, sent: usize) -> usize {
        sleep(TAIL).await;
        sent.saturating_sub(
            BTreeSet::from_iter(self.heard().iter().map(|packet| (packet.ssrc, packet.sequence)))
                .len(),
        )
    }

    /// The API's account of the call, with all three still in it.
    async fn status(&self, cluster: &Cluster, through: usize) -> Result<Value> {
        eventually("the call", async || {
            let calls = list(&cluster.controls[through], "calls").await?;
            calls
                .into_iter()
                .find(|call| call["group"] == *self.group && call["participants"] == 3)
                .context("it has lost a member")
        })
        .await
    }

    async fn media_node(&self, cluster: &Cluster) -> Result<usize> {
        let status = self.status(cluster, 0).await?;
        cluster
            .media
            .iter()
            .position(|host| status["node"] == *host.name)
            .context("the call is on no node")
    }

    /// When Carol first hears a packet that passes a test.
    async fn first(&self, is_wanted: impl Fn(&Arrival) -> bool) -> Result<Instant> {
        eventually("voice", async || {
            self.heard()
                .iter()
                .find(|packet| is_wanted(packet))
                .map(|packet| packet.time)
                .context("none came")
        })
        .await
    }

    /// Hangs everyone up, which only a leader that has their dialogs can take note of.
    async fn end(self, cluster: &Cluster) -> Result<()> {
        for (call, client) in self.calls.iter().zip(self.clients) {
            call.hang_up().await;
            let _ = client.close().await;
        }
        eventually("the call's end", async || {
            let calls = list(&cluster.controls[0], "calls").await?;
            ensure!(calls.iter().all(|call| call["group"] != *self.group), "it goes on");
            Ok(())
        })
        .await
    }
}

/// Kills the leader while Alice talks, and gives Bob the floor before there is another. Returns the
/// packets lost, and the seconds until the API answered again.
pub(super) async fn kill_control(cluster: &mut Cluster) -> Result<(usize, f64)> {
    let [leader, other] = cluster.whole().await?;
    let scene =
        Scene::new(cluster, "control", [leader, other, leader], &CallOptions::default()).await?;
    let (before, long) =
        (scene.status(cluster, other).await?, frames(cluster.lease + Duration::from_secs(2)));
    let speech = async { talk(&scene.calls[0], 50).await.and(talk(&scene.calls[1], long).await) };
    let fault = async {
        scene.first(|_| true).await?;
        cluster.controls[leader].kill();
        let killed = Instant::now();
        let after = scene.status(cluster, other).await?;
        ensure!(after["id"] == before["id"], "the call was not taken over");
        Ok(killed.elapsed().as_secs_f64())
    };
    let ((), seconds) = tokio::try_join!(speech, fault)?;
    let lost = scene.lost_of(50 + long).await;
    cluster.controls[leader].start(cluster.folder.path())?;
    cluster.whole().await?;
    scene.end(cluster).await.map(|()| (lost, seconds))
}

/// Kills the node of an emergency call while Alice talks. Returns the seconds until Carol heard her
/// again.
pub(super) async fn kill_media(cluster: &mut Cluster) -> Result<f64> {
    let ([leader, other], mut emergency) = (cluster.whole().await?, CallOptions::default());
    emergency.emergency = true;
    let scene = Scene::new(cluster, "media", [other, leader, other], &emergency).await?;
    let node = scene.media_node(cluster).await?;
    let fault = async {
        scene.first(|_| true).await?;
        cluster.media[node].kill();
        let killed = Instant::now();
        anyhow::Ok(scene.first(|packet| packet.time > killed + TAIL).await? - killed)
    };
    let silence = tokio::select! {
        silence = fault => silence?,
        spoken = talk(&scene.calls[0], frames(2 * STEP_TIMEOUT)) => spoken.and(Err(anyhow::anyhow!("nobody heard her")))?,
    };
    scene.calls[0].release().await;
    talk(&scene.calls[1], TURN).await?;
    eventually("Alice to hear Bob", async || {
        scene.calls[0].arrivals().pop().context("nothing came")
    })
    .await?;
    ensure!(
        scene.status(cluster, leader).await?["priority"] == "emergency",
        "the emergency was lost"
    );
    scene.calls[0].downgrade(&[Urgency::Emergency]).await?;
    cluster.media[node].start(cluster.folder.path())?;
    scene.end(cluster).await.map(|()| silence.as_secs_f64())
}

/// Cuts a media node off from the cluster. The worst partition: Alice and her media node can reach
/// each other and no server, so she goes on holding the old floor while Bob is given the new one.
/// With `keeps_etcd`, the node can find out that it has been replaced.
pub(super) async fn partition_media(cluster: &Cluster, keeps_etcd: bool) -> Result<Heard> {
    let [leader, _] = cluster.whole().await?;
    let scene = Scene::new(cluster, "partition", [leader; 3], &CallOptions::default()).await?;
    let (node, alice) =
        (&cluster.media[scene.media_node(cluster).await?], address(CLIENTS.start).to_string());
    let fault = async {
        scene.first(|_| true).await?;
        node.cut_off(if keeps_etcd { CONTROLS } else { SERVERS })?;
        cluster.controls.iter().try_for_each(|control| control.cut_off(&alice))?;
        let hers = scene.heard()[0].ssrc;
        tokio::select! {
            never = contend(&scene.calls[1]) => match never {},
            heard = async { scene.first(|packet| packet.ssrc != hers).await.map(|_| sleep(Duration::from_secs(2)))?.await; anyhow::Ok(()) } => heard,
        }
    };
    tokio::select! {
        outcome = fault => outcome?,
        spoken = talk(&scene.calls[0], frames(2 * STEP_TIMEOUT)) => spoken.and(Err(anyhow::anyhow!("Bob was never heard")))?,
    }
    let heard = scene.all_heard()?;
    cluster.controls.iter().chain([node]).try_for_each(|host| host.heal())?;
    cluster.whole().await?;
    scene.end(cluster).await.map(|()| heard)
}

/// Pauses the leader, or cuts it off, until another has taken over, and then brings it back. Alice
/// and Bob take turns throughout. Returns what Carol heard.
pub(super) async fn depose_leader(cluster: &Cluster, pauses: bool) -> Result<Heard> {
    let [leader, other] = cluster.whole().await?;
    let (scene, node) = (
        Scene::new(cluster, "pause", [leader, other, other], &CallOptions::default()).await?,
        &cluster.controls[leader],
    );
    let fault = async {
        scene.first(|_| true).await?;
        if pauses { node.signal("STOP") } else { node.cut_off(SERVERS) }?;
        eventually("a new owner", async || {
            let nodes = list(&cluster.controls[other], "nodes").await?;
            nodes
                .iter()
                .find(|node| node["owner"] == true && node["name"] == *cluster.controls[other].name)
                .context("there is none")
                .map(drop)
        })
        .await?;
        if pauses { node.signal("CONT") } else { node.heal() }?;
        ensure!(cluster.whole().await?[0] == other, "the old owner has the groups again");
        let healed = Instant::now();
        scene.first(|packet| packet.time > healed + Duration::from_secs(1)).await
    };
    tokio::select! {
        outcome = fault => drop(outcome?),
        never = contend(&scene.calls[0]) => match never {},
        never = contend(&scene.calls[1]) => match never {},
    }
    let heard = scene.all_heard()?;
    scene.status(cluster, leader).await?;
    scene.end(cluster).await.map(|()| heard)
}

/// Kills etcd's leader while users are being created, and then the leading control node, so that
/// they are read back from etcd. Returns how many were acknowledged, and how many of those are
/// missing.
pub(super) async fn kill_etcd_member(cluster: &mut Cluster, round: u8) -> Result<(usize, usize)> {
    let ([_, other], member) = (cluster.whole().await?, cluster.etcd_leader().await?);
    let (start, mut acknowledged) = (Instant::now(), Vec::new());
    for number in 0.. {
        let user = id(&format!("new-{round}-{number}"));
        if number == 20 {
            cluster.etcd[member].kill();
        } else if acknowledged.len() == 60 {
            break;
        }
        ensure!(start.elapsed() < STEP_TIMEOUT, "no change was taken after a member of etcd died");
        let created =
            ask(&cluster.controls[other], "POST", "users", json!({"id": user}).to_string()).await;
        acknowledged.extend(created.ok().map(|_| user));
    }
    let [leader, other] = cluster.whole().await?;
    cluster.controls[leader].kill();
    let path = format!("users?limit=1000&search=new-{round}-");
    let users = eventually("the users", async || {
        ask(&cluster.controls[other], "GET", &path, String::new()).await
    })
    .await?;
    let is_missing = |id: &&String| {
        users["users"].as_array().into_iter().flatten().all(|user| user["id"] != **id)
    };
    cluster.etcd[member].start(cluster.folder.path())?;
    cluster.controls[leader].start(cluster.folder.path())?;
    cluster.etcd_leader().await.context("the member has not come back")?;
    Ok((acknowledged.len(), acknowledged.iter().filter(is_missing).count()))
}

/// Cuts every node off from etcd for two leases, while Alice and then Bob talk. Returns the packets
/// lost, and the seconds that an emergency call took which Carol made as the lease ended.
pub(super) async fn lose_etcd(cluster: &Cluster) -> Result<(usize, f64)> {
    let [leader, other] = cluster.whole().await?;
    let scene =
        Scene::new(cluster, "outage", [leader, other, other], &CallOptions::default()).await?;
    let (before, turn) = (scene.status(cluster, leader).await?, frames(2 * cluster.lease));
    cluster.etcd.iter().try_for_each(|member| member.cut_off(SERVERS))?;
    let emergency = async {
        let mut options = CallOptions::default();
        options.emergency = true;
        sleep(cluster.lease).await;
        let start = Instant::now();
        let call = scene.clients[2].call(&id("media"), options).await?;
        let seconds = start.elapsed().as_secs_f64();
        call.downgrade(&[Urgency::Emergency]).await?;
        call.hang_up().await;
        Ok(seconds)
    };
    let ((), seconds) = tokio::try_join!(talk(&scene.calls[0], turn), emergency)?;
    let heal = async {
        sleep(Duration::from_millis(500)).await;
        cluster.etcd.iter().try_for_each(|member| member.heal())?;
        cluster.whole().await
    };
    tokio::try_join!(talk(&scene.calls[1], turn), heal)?;
    ensure!(
        scene.status(cluster, other).await?["id"] == before["id"],
        "the call did not outlast the outage"
    );
    let lost = scene.lost_of(2 * turn).await;
    scene.end(cluster).await.map(|()| (lost, seconds))
}

#[test]
fn interleaved_streams_overlap_and_turns_do_not() {
    assert_eq!(overlaps(&[[1; TURN], [2; TURN], [1; TURN]].concat()), 0);
    assert_eq!(overlaps(&[1, 1, 2, 1, 2, 2]), 2);
}
