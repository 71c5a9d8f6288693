//! The dispatcher's position in Chromium, measured at its sound card.

use super::super::beeps::{CHUNK, CHUNKS_PER_BEEP, beep, delays};
use super::super::cluster::free_address;
use super::super::site::PASSWORD;
use super::{LEVEL, PROBE, pitch};
use crate::http::TOKEN;
use crate::machine::Child;
use crate::percentile;
use crate::rig::{SoundCard, post};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::{Value, json};
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use talkplane_client::{Call, Format};
use talkplane_codec::signal::tone_level;
use talkplane_codec::{Decoder, FRAME};

const ARGUMENTS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,900 --use-fake-ui-for-media-stream";
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The functions that the scripts below may use.
const PRELUDE: &str = "
    const until = (test) => new Promise((resume, fail) => {
        setTimeout(() => fail(new Error(`the page stays so: ${document.body.innerText}`)), 25000);
        const look = () => test() && resume(observer.disconnect());
        const observer = new MutationObserver(look);
        observer.observe(document.body, { subtree: true, childList: true, attributes: true });
        look();
    });
    const count = (selector) => document.querySelectorAll(selector).length;
    const key = (kind) => dispatchEvent(new KeyboardEvent(kind, { code: 'Space' }));";
const PRESS: &str = "
    await new Promise((resume) => setTimeout(resume, 200));
    const start = performance.now();
    key('keydown');
    await until(() => count('#talk.granted'));
    return performance.now() - start;";

#[derive(Serialize)]
pub(super) struct Outcome {
    talking_groups: usize,
    /// The share of the time for which the worst heard group's tone came out of the speaker.
    worst_group_heard_percent: f64,
    press_to_grant_p50_ms: f64,
    pub(super) press_to_grant_max_ms: f64,
    mouth_to_ear_p50_ms: f64,
    pub(super) mouth_to_ear_max_ms: f64,
}

struct Chromium {
    session: String,
    _driver: Child,
}

impl Chromium {
    fn open(url: &str, card: &SoundCard) -> Result<Self> {
        let (address, mut command) = (free_address()?, Command::new("chromedriver"));
        card.connect(&mut command).arg(format!("--port={}", address.port())).stdout(Stdio::null());
        let driver = Child(
            command
                .spawn()
                .context("cannot run chromedriver; try `apt-get install chromium-driver`")?,
        );
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(started.elapsed() < START_TIMEOUT, "chromedriver did not start");
            std::thread::sleep(CHUNK);
        }
        // Chromium does not start as root with its sandbox.
        let arguments = ARGUMENTS
            .split_whitespace()
            .chain(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({"goog:chromeOptions": {"args": Vec::from_iter(arguments)}});
        let mut chromium = Self { session: format!("http://{address}/session"), _driver: driver };
        let session = chromium.ask("", json!({"capabilities": {"alwaysMatch": options}}))?;
        chromium.session += &format!("/{}", session["sessionId"].as_str().unwrap_or_default());
        chromium.ask("/url", json!({"url": url})).and(Ok(chromium))
    }

    fn ask(&self, path: &str, body: Value) -> Result<Value> {
        let (status, mut answer) = post(&format!("{}{path}", self.session), &body)?;
        ensure!(status == 200, "Chromium says: {}", answer["value"]["message"]);
        Ok(answer["value"].take())
    }

    /// Runs the body of an async function in the page.
    fn run(&self, script: &str) -> Result<Value> {
        let script = format!("{PRELUDE} return (async () => {{ {script} }})();");
        self.ask("/execute/sync", json!({"script": script, "args": []}))
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        // The browser is the driver's child, and outlives it unless it is closed.
        let _ = self.ask("/goog/cdp/execute", json!({"cmd": "Browser.close", "params": {}}));
    }
}

/// The sound of each frame, with the time at which it would begin if it were played as it came.
fn decoded(
    frames: impl Iterator<Item = (Instant, std::sync::Arc<[u8]>)>,
) -> impl Iterator<Item = (Instant, Vec<i16>)> {
    let mut decoder = Decoder::new(Format::AmrWb);
    frames.map(move |(arrived, payload)| {
        let mut samples = Vec::new();
        let _ = decoder.decode(&payload, &mut samples);
        (arrived, samples)
    })
}

/// Listens to the groups, and then presses and talks while they go on. Returns the worst group's share, and the presses' times.
fn drive(
    chromium: &Chromium,
    card: &SoundCard,
    groups: usize,
    length: Duration,
) -> Result<(f64, Vec<f64>)> {
    chromium.run(&format!(
        "await until(() => count('.tile.busy') === {groups} && !count('.troubles p'));"
    ))?;
    std::thread::sleep(Duration::from_secs(1));
    card.take_played();
    std::thread::sleep(length);
    let played = card.take_played();
    let share = |group| {
        let heard = played
            .chunks_exact(FRAME)
            .filter(|frame| tone_level(frame, pitch(group)) > LEVEL / 4.0);
        heard.count() as f64 / (played.len() / FRAME).max(1) as f64
    };
    let worst = (0..groups).map(share).fold(1.0, f64::min);

    // With no echo to learn from, the echo canceller would take the beeps for one. Muted groups are still decoded.
    chromium.run("for (const mute of document.querySelectorAll('.controls [aria-pressed]')) await mute.click();")?;
    let (start, mut presses) = (Instant::now(), Vec::new());
    while presses.is_empty() || start.elapsed() < length {
        chromium.run("key('keyup');")?;
        presses.push(chromium.run(PRESS)?.as_f64().context("the page gave no time")?);
    }
    // The last press is held.
    std::thread::sleep(length.max(3 * CHUNKS_PER_BEEP * CHUNK));
    Ok((worst, presses))
}

/// `ear` is a radio's call on the group that the page talks on.
pub(super) async fn measure(
    api: SocketAddr,
    groups: usize,
    ear: &Call,
    length: Duration,
) -> Result<Outcome> {
    let (frames, heard) = mpsc::channel();
    ear.tap(move |packet| _ = frames.send((Instant::now(), packet.payload))).await;
    let measuring = tokio::task::spawn_blocking(move || {
        let (card, is_over) = (SoundCard::start()?, AtomicBool::new(false));
        let (microphone, url) = (
            card.microphone()?,
            format!("http://{api}/#token={TOKEN}&user={PROBE}&password={PASSWORD}"),
        );
        std::thread::scope(|scope| {
            let beeping = scope.spawn(|| beep(microphone, &is_over));
            let driven = Chromium::open(&url, &card)
                .and_then(|chromium| drive(&chromium, &card, groups, length));
            is_over.store(true, Relaxed);
            anyhow::Ok((driven?, beeping.join().ok().context("the microphone's thread failed")??))
        })
    });
    let ((worst, mut presses), spoken) = measuring.await??;
    // Only the held press carries whole beeps.
    let frames = Vec::from_iter(heard.try_iter());
    let held = frames
        .windows(2)
        .rposition(|pair| pair[1].0 - pair[0].0 > 15 * CHUNK)
        .map_or(0, |at| at + 1);
    let mut delays = delays(&spoken, decoded(frames.into_iter().skip(held)));
    ensure!(!delays.is_empty(), "the radio heard no beep");
    Ok(Outcome {
        talking_groups: groups,
        worst_group_heard_percent: 100.0 * worst,
        press_to_grant_p50_ms: percentile(&mut presses, 0.5),
        press_to_grant_max_ms: presses.last().copied().unwrap_or(0.0),
        mouth_to_ear_p50_ms: percentile(&mut delays, 0.5),
        mouth_to_ear_max_ms: delays.last().copied().unwrap_or(0.0),
    })
}
