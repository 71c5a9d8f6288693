//! Simulated browsers that all hear a talker at once, and one more that presses meanwhile.

use super::super::server::Server;
use super::super::site::{PASSWORD, id};
use super::{DESK, PROBE, group_id};
use crate::percentile;
use crate::rig::protocol::{ChannelState, Command, Floor, Report};
use crate::rig::{Arrival, SimulatedBrowser};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

const BETWEEN_PRESSES: Duration = Duration::from_millis(113);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize)]
pub(super) struct Outcome {
    browsers: usize,
    /// The share of one core that the gateway's thread took, with its clients.
    gateway_core_percent: f64,
    browsers_per_core: f64,
    delivered_percent: f64,
    press_to_grant_p50_ms: f64,
    pub(super) press_to_grant_p99_ms: f64,
}

/// Signs a user in, and waits until it is in a group's call.
async fn join(api: SocketAddr, user: &str, group: String) -> Result<SimulatedBrowser> {
    let joining = async {
        let mut browser = SimulatedBrowser::sign_in(api, user, PASSWORD).await?;
        browser.send(&Command::Listen { groups: vec![group.into()] })?;
        let is_in_call = |report: &Report| matches!(report, Report::Channel(view) if view.state == ChannelState::InCall);
        browser.until(|report| is_in_call(report).then_some(())).await.and(Ok(browser))
    };
    timeout(ANSWER_TIMEOUT, joining).await.context("a browser did not get into its call")?
}

/// The seconds that the server's gateway thread has run.
fn gateway_seconds(server: &Server) -> Result<f64> {
    for thread in std::fs::read_dir(format!("/proc/{}/task", server.id()))? {
        let read = |file| std::fs::read_to_string(thread.as_ref().ok()?.path().join(file)).ok();
        if read("comm").is_some_and(|name| name.trim() == "gateway") {
            let nanoseconds =
                read("schedstat").and_then(|line| line.split(' ').next()?.parse::<f64>().ok());
            return Ok(
                nanoseconds.context("the kernel does not say how long a thread has run")? / 1e9
            );
        }
    }
    anyhow::bail!("the server has no gateway thread")
}

/// Presses and releases until `end`, and returns how long each grant took, in milliseconds.
async fn press(probe: &mut SimulatedBrowser, end: Instant) -> Result<Vec<f64>> {
    let mut times = Vec::new();
    while times.is_empty() || Instant::now() < end {
        let start = Instant::now();
        probe.send(&Command::Press {
            channel: id(DESK).into(),
            number: times.len() as u32,
            broadcast: false,
        })?;
        let verdict = probe.until(|report| {
            if let Report::Floor { floor, .. } = report { Some(floor.clone()) } else { None }
        });
        let floor = timeout(ANSWER_TIMEOUT, verdict).await.context("a press got no answer")??;
        ensure!(matches!(floor, Floor::Granted { .. }), "a press got {floor:?}");
        times.push(1000.0 * start.elapsed().as_secs_f64());
        probe.send(&Command::Release)?;
        timeout(BETWEEN_PRESSES, probe.until(|_| None::<()>)).await.ok().transpose()?;
    }
    Ok(times)
}

/// `frames` counts what each group's radio has sent.
pub(super) async fn measure(
    server: &Server,
    api: SocketAddr,
    (browsers, groups): (usize, usize),
    frames: &AtomicU64,
    length: Duration,
) -> Result<Outcome> {
    let (heard, stop, mut crowd) =
        (Arc::new(AtomicU64::new(0)), watch::Sender::new(()), JoinSet::new());
    for user in 0..browsers {
        let mut browser = join(api, &user.to_string(), group_id(user % groups)).await?;
        let (heard, mut stopped) = (heard.clone(), stop.subscribe());
        crowd.spawn(async move {
            loop {
                tokio::select! {
                    arrival = browser.next() => heard.fetch_add(matches!(arrival?, Arrival::Voice(_)).into(), Relaxed),
                    _ = stopped.changed() => return browser.send(&Command::SignOut),
                };
            }
        });
    }
    let mut probe = join(api, PROBE, id(DESK)).await?;
    let read = || {
        anyhow::Ok([
            gateway_seconds(server)?,
            frames.load(Relaxed) as f64,
            heard.load(Relaxed) as f64,
        ])
    };
    let (start, before) = (Instant::now(), read()?);
    let mut times = press(&mut probe, start + length).await?;
    let (seconds, after) = (start.elapsed().as_secs_f64(), read()?);
    let [busy, sent, heard] = std::array::from_fn(|at| after[at] - before[at]);
    drop(stop);
    probe.send(&Command::SignOut)?;
    crowd
        .join_all()
        .await
        .into_iter()
        .collect::<Result<()>>()
        .context("a browser lost its connection")?;
    ensure!(heard > 0.0, "no browser heard anything");
    Ok(Outcome {
        browsers,
        gateway_core_percent: 100.0 * busy / seconds,
        browsers_per_core: browsers as f64 * seconds / busy,
        delivered_percent: 100.0 * heard / (sent * browsers as f64),
        press_to_grant_p50_ms: percentile(&mut times, 0.5),
        press_to_grant_p99_ms: percentile(&mut times, 0.99),
    })
}
