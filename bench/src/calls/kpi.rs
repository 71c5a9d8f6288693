//! The times of TS 22.179 6.15, between real clients with real speech. There is no radio in them.

use super::site::{PASSWORD, id};
use crate::percentile;
use anyhow::{Context, Result};
use serde::Serialize;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_client::{Call, CallOptions, Client, Options};
use talkplane_codec::signal::tone;
use tokio::time::{sleep, timeout};

/// The delay of framing: speech is gathered for one frame before any of it can be sent.
const FRAMING_MS: f64 = 20.0;
/// Each time's name, and its limit in milliseconds.
const KPIS: [(&str, u32); 4] =
    [("access", 300), ("end_to_end_access", 1000), ("mouth_to_ear", 300), ("late_entry", 150)];

#[derive(Serialize)]
pub(super) struct Time {
    pub(super) kpi: &'static str,
    samples: usize,
    p50_ms: f64,
    pub(super) p95_ms: f64,
    limit_ms: u32,
}

fn millis_since(start: Instant) -> f64 {
    1000.0 * start.elapsed().as_secs_f64()
}

async fn first_voice(call: &Call) {
    while call.recording().is_empty() {
        sleep(Duration::from_millis(1)).await;
    }
}

pub(super) async fn measure(server: SocketAddr, length: Duration) -> Result<Vec<Time>> {
    let register = |name, answer| {
        let mut options = Options::new(server, &id(name), PASSWORD);
        options.answer = answer;
        Client::register(options)
    };
    let (talker, listener, latecomer) = (
        register("talker", false).await?,
        register("listener", true).await?,
        register("latecomer", false).await?,
    );
    let (start, mut samples) = (Instant::now(), KPIS.map(|_| Vec::new()));
    while start.elapsed() < length || samples[0].is_empty() {
        let round = timeout(Duration::from_secs(30), round(&talker, &listener, &latecomer))
            .await
            .context("a call did not finish")??;
        samples.iter_mut().zip(round).for_each(|(samples, time)| samples.push(time));
    }
    let time = |((kpi, limit_ms), mut samples): (_, Vec<f64>)| Time {
        kpi,
        samples: samples.len(),
        p50_ms: percentile(&mut samples, 0.5),
        p95_ms: percentile(&mut samples, 0.95),
        limit_ms,
    };
    Ok(KPIS.into_iter().zip(samples).map(time).collect())
}

/// Makes one call, and measures each of [`KPIS`] once.
async fn round(talker: &Client, listener: &Client, latecomer: &Client) -> Result<[f64; 4]> {
    let (group, mut implicit) = (id("crew"), CallOptions::default());
    implicit.implicit_request = true;
    let start = Instant::now();
    let talking = talker.call(&group, implicit).await?;
    talking.take_floor().await?;
    let (end_to_end_access, listening) = (millis_since(start), listener.answer().await?);

    let (speech, start) = (tone(500, 500), Instant::now());
    let listen = async {
        first_voice(&listening).await;
        let mouth_to_ear = FRAMING_MS + millis_since(start);
        // A latecomer arrives at any point within a frame.
        sleep(Duration::from_millis(fastrand::u64(..20))).await;
        let start = Instant::now();
        let late = latecomer.call(&group, CallOptions::default()).await?;
        first_voice(&late).await;
        anyhow::Ok((mouth_to_ear, millis_since(start), late))
    };
    let (mouth_to_ear, late_entry, late) = tokio::select! {
        heard = listen => heard?,
        spoken = talking.speak(speech) => spoken.map_err(anyhow::Error::from).and(Err(anyhow::anyhow!("nobody heard the talker")))?,
    };
    talking.release().await;
    while listening.next_event().await.context("the call ended")? != talkplane_client::Event::Idle {
    }

    let start = Instant::now();
    listening.take_floor().await?;
    let access = millis_since(start);
    for call in [late, talking, listening] {
        call.hang_up().await;
    }
    Ok([access, end_to_end_access, mouth_to_ear, late_entry])
}
