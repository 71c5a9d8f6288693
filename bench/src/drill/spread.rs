//! A call that is spread over both media nodes, with a phone on its branch, while each of its nodes is killed.

use super::cluster::{Cluster, STEP_TIMEOUT, ask, eventually, id, list};
use super::ear::{longest_silence, times_heard};
use super::faults::{frames, talk};
use super::phone::{self, Phone};
use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use serde_json::Value;
use std::time::Instant;
use talkplane_client::{Call, CallOptions, Client};

const GROUP: &str = "spread";
/// How many legs a call may have on one worker. The load's calls have fewer.
pub(super) const LEGS_ON_A_WORKER: usize = 12;
const CREW: usize = LEGS_ON_A_WORKER + 2;

/// Whose death a call is to outlast.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Victim {
    FloorNode,
    BranchNode,
    Leader,
}

/// The longest silences after one node's death, in seconds.
#[derive(Serialize)]
pub(super) struct Silences {
    killed: Victim,
    /// That of the worst served of our own clients.
    seconds: f64,
    baresip_seconds: Option<f64>,
}

impl Silences {
    pub(super) fn none(killed: Victim) -> Self {
        Self { killed, seconds: 0.0, baresip_seconds: None }
    }
}

fn member(number: usize) -> String {
    format!("crew{number}")
}

/// The site file's tables for the crew and its group.
pub(super) fn tables() -> String {
    let user = |name: String| format!("[[user]]\nid = '{}'\npassword = '{name}'\n", id(&name));
    let members =
        Vec::from_iter((0..CREW).map(member).chain([phone::USER.into()]).map(|name| id(&name)));
    format!(
        "{}[[group]]\nid = '{}'\nmodel = 'chat'\nmembers = {members:?}\ntimers = {{ t2 = '10m' }}\n",
        String::from_iter((0..CREW).map(member).map(user)),
        id(GROUP)
    )
}

/// The API's account of the call, once it has this many members and passes a test.
async fn status(
    cluster: &Cluster,
    through: usize,
    members: usize,
    is_fit: impl Fn(&Value) -> bool,
) -> Result<Value> {
    eventually("the spread call", async || {
        let calls = list(&cluster.controls[through], "calls").await?;
        let call =
            calls.into_iter().find(|call| call["group"] == id(GROUP)).context("there is none")?;
        ensure!(call["participants"] == members && is_fit(&call), "it is {call}");
        Ok(call)
    })
    .await
}

/// Kills a node while the first of the crew talks, and raises `worst` to what the listeners have suffered.
pub(super) async fn kill(cluster: &mut Cluster, worst: &mut Silences) -> Result<()> {
    let ([leader, other], mut crew) = (cluster.whole().await?, Vec::<(Client, Call)>::new());
    for number in 0..CREW {
        let client = cluster.client_named(&member(number), number % 3, other).await?;
        let call = client.call(&id(GROUP), CallOptions::default()).await?;
        crew.push((client, call));
    }
    let server = cluster.controls[other].address;
    let phone = Phone::dial(&mut cluster.phone, server, GROUP).await?;
    let members = CREW + usize::from(phone.is_some());
    let has_branch = |call: &Value| {
        call["branches"][0]["node"].is_string() && call["branches"][0]["node"] != call["node"]
    };
    let call = status(cluster, other, members, has_branch).await?;
    let name = match worst.killed {
        Victim::FloorNode => call["node"].clone(),
        Victim::BranchNode => call["branches"][0]["node"].clone(),
        Victim::Leader => cluster.controls[leader].name.clone().into(),
    };

    let silences = async |start, back| {
        let mut ours = 0.0;
        for (_, call) in &crew[1..] {
            ours = longest_silence(|| times_heard(call), start, back).await?.max(ours);
        }
        let Some(phone) = &phone else { return Ok((ours, None)) };
        anyhow::Ok((
            ours,
            Some(longest_silence(|| phone.heard(), start, back).await.context("baresip")?),
        ))
    };
    let fault = async {
        silences(Instant::now(), Instant::now()).await?;
        let killed = Instant::now();
        cluster.node_named(&name)?.0.kill();
        let has_left = |call: &Value| call["node"] != name && call["branches"][0]["node"] != name;
        status(cluster, other, members, has_left).await?;
        silences(killed, Instant::now()).await
    };
    let (ours, phones) = tokio::select! {
        silences = fault => silences?,
        spoken = talk(&crew[0].1, frames(3 * STEP_TIMEOUT)) => spoken.and(Err(anyhow!("it took too long")))?,
    };
    worst.seconds = worst.seconds.max(ours);
    worst.baresip_seconds = phones.map(|own| own.max(worst.baresip_seconds.unwrap_or(0.0)));

    let (node, folder) = cluster.node_named(&name)?;
    node.start(folder)?;
    let number = status(cluster, other, members, |_| true).await?["id"].take();
    ask(&cluster.controls[other], "DELETE", &format!("calls/{number}"), String::new()).await?;
    if let Some(host) = &mut cluster.phone {
        host.kill();
        let path = format!("registrations/{}", id(phone::USER));
        ask(&cluster.controls[other], "DELETE", &path, String::new()).await?;
    }
    for (client, _) in crew {
        let _ = client.close().await;
    }
    Ok(())
}
