//! `talkplane bench live`: the delay from one live client's microphone to another's speaker, on loopback.

use super::beeps::{CHUNK, CHUNKS_PER_BEEP, beep, delays};
use super::server::Server;
use super::site::{PASSWORD, Tables, id};
use crate::machine::Child;
use crate::report::{Output, Plot};
use crate::rig::SoundCard;
use crate::{percentile, seconds};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How often the speaker is looked at.
const GLANCE: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// How long to talk
    #[arg(long, default_value = "20", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

/// Starts a live client on a card, and returns once it has carried out the commands.
fn client(server: &Server, user: &str, card: &SoundCard, commands: &[&str]) -> Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([
        "client",
        "--live",
        "--interactive",
        "--password",
        PASSWORD,
        "--user",
        &id(user),
    ]);
    command.arg(format!("--server={}", server.sip)).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut client = Child(card.connect(&mut command).spawn()?);
    let (keys, screen) =
        client.0.stdin.as_mut().zip(client.0.stdout.as_mut()).context("the client has no pipes")?;
    let mut lines = BufReader::new(screen).lines().map_while(Result::ok);
    for command in commands {
        writeln!(keys, "{command}")?;
        let verdict = lines.find(|line| line == "ok" || line.starts_with("error"));
        ensure!(
            verdict.as_deref() == Some("ok"),
            "the client failed to {command}: {}",
            verdict.unwrap_or_default()
        );
    }
    Ok(client)
}

/// What a card plays for a while, in pieces, each with the time at which it is begun.
fn listen(card: &SoundCard, length: Duration) -> Vec<(Instant, Vec<i16>)> {
    let (start, mut sound) = (Instant::now(), Vec::new());
    card.take_played();
    while start.elapsed() < length {
        std::thread::sleep(GLANCE);
        sound.push((Instant::now(), card.take_played()));
    }
    sound
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let mut tables = Tables(String::new());
    ["mouth", "ear"].into_iter().for_each(|user| tables.user(user, &[]));
    tables.group("desk", ["mouth", "ear"], "model = 'chat'\ntimers = { t2 = '18h' }");
    let (server, call) = (Server::start(&tables)?, format!("call {}", id("desk")));
    let (mouth, ear) = (SoundCard::start()?, SoundCard::start()?);
    let (is_over, microphone) = (AtomicBool::new(false), mouth.microphone()?);
    let (sound, spoken) = std::thread::scope(|scope| {
        let beeping = scope.spawn(|| beep(microphone, &is_over));
        let heard = || {
            let _clients = [
                client(&server, "ear", &ear, &[&call])?,
                client(&server, "mouth", &mouth, &[&call, "press"])?,
            ];
            anyhow::Ok(listen(&ear, arguments.seconds.max(4 * CHUNKS_PER_BEEP * CHUNK)))
        };
        let sound = heard();
        is_over.store(true, Relaxed);
        anyhow::Ok((sound?, beeping.join().ok().context("the microphone's thread failed")??))
    })?;
    let mut delays = delays(&spoken, sound.into_iter());
    ensure!(!delays.is_empty(), "no beep came out of the speaker");
    let [median, most] = [percentile(&mut delays, 0.5), delays[delays.len() - 1]];
    let results = json!({"mouth_to_ear_p50_ms": median, "mouth_to_ear_max_ms": most, "beeps": delays.len(), "driver": "socket"});
    let plot = Plot::new("From mouth to ear, in ms", [("median", median), ("slowest", most)]);
    arguments.output.report("talkplane bench live", &results, &[plot])
}
