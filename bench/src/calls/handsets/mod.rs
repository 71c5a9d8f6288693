//! `talkplane bench handsets`: a change of shift and a change of key, beside emergency calls.

mod mikey;

use super::cluster::free_address;
use super::core::{Core, host_of};
use super::server::{ON_LOOPBACK, Server};
use super::site::{PASSWORD, Tables, id};
use crate::http::{Http, TOKEN};
use crate::report::{Output, Plot, progress};
use crate::{NEW_CERTIFICATE, block_on, machine, percentile};
use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use serde_json::json;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use talkplane_client::{Client, Login, Options};
use talkplane_sip::Protocol;
use tokio::task::JoinSet;

const BETWEEN_EMERGENCIES: Duration = Duration::from_millis(100);
/// How long a change of key may take before it counts as failed.
const LONGEST_CHANGE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many handsets sign in together
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u16).range(2..=8000))]
    handsets: u16,
    /// How many of them are in the protected group whose key changes [default: half]
    #[arg(long, value_parser = clap::value_parser!(u16).range(2..))]
    members: Option<u16>,
    /// How many MIKEY messages are timed in each of five turns
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    messages: u32,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Outcome {
    load: &'static str,
    handsets: usize,
    seconds: f64,
    handsets_per_second: f64,
    /// The server's processor time for each handset, with that of the emergency calls.
    server_ms_each: f64,
    emergency_calls: usize,
    emergency_calls_failed: usize,
    emergency_p50_ms: f64,
    emergency_max_ms: f64,
}

/// Makes a certificate for loopback, and returns it in PEM with the table that names it.
fn certify(folder: &Path) -> Result<(Vec<u8>, String)> {
    let request = format!(
        "{NEW_CERTIFICATE} -subj /CN=bench -keyout own.key -out own.pem \
         -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:example.org,IP:127.0.0.1"
    );
    let status = Command::new("sh")
        .args(["-c", &request])
        .current_dir(folder)
        .stderr(Stdio::null())
        .status();
    ensure!(
        status.is_ok_and(|status| status.success()),
        "cannot make a certificate; try `apt-get install openssl`"
    );
    let [certificate, key] = ["own.pem", "own.key"].map(|name| folder.join(name));
    Ok((
        std::fs::read(&certificate)?,
        format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}\n"),
    ))
}

/// Signs every handset in at once. Each has its keys by the time this returns.
async fn sign_in(login: Login, handsets: usize) -> Result<Vec<Client>> {
    let mut attempts = JoinSet::new();
    for user in 0..handsets {
        let mut login = login.clone();
        login.name = user.to_string();
        attempts.spawn(async move {
            let mut options = Options::log_in(login).await?;
            options.local_address = Some(host_of(user));
            Client::register(options).await
        });
    }
    attempts
        .join_all()
        .await
        .into_iter()
        .collect::<Result<_, _>>()
        .context("a handset could not sign in")
}

/// Removes the last member, and waits until a new key has been sent to each of the others.
fn change_key(api: Http, members: usize) -> Result<()> {
    let sent = || {
        let metrics = api.ask("GET", "/metrics", "")?;
        let line = metrics
            .lines()
            .find(|line| line.starts_with("talkplane_") && line.contains("group_key_messages"));
        line.and_then(|line| line.rsplit(' ').next()?.parse::<usize>().ok())
            .context("the server counts no keys")
    };
    let (before, start) = (sent()?, Instant::now());
    ensure!(before >= members, "only {before} of {members} members were sent the first key");
    let rest = json!({"members": Vec::from_iter((0..members - 1).map(id))});
    api.ask("PATCH", &format!("/api/v1/groups/{}", id("shift")), &rest.to_string())?;
    while sent()? < before + members - 1 {
        ensure!(start.elapsed() < LONGEST_CHANGE, "the new key did not reach everyone");
        std::thread::sleep(BETWEEN_EMERGENCIES);
    }
    Ok(())
}

/// Has the user `caller` make emergency calls while `work` is done for some `handsets`.
fn beside_emergencies<T: Send>(
    server: &Server,
    caller: usize,
    (load, handsets): (&'static str, usize),
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<(T, Outcome)> {
    std::thread::scope(|scope| {
        block_on(async {
            let mut core = Core::new(Protocol::Udp, server.sip)?;
            core.register(caller..caller + 1).await?;
            let (start, busy) = (Instant::now(), machine::cpu_seconds(server.id())?);
            let (working, mut calls) = (
                scope.spawn(move || work().map(|made| (made, start.elapsed().as_secs_f64()))),
                Vec::new(),
            );
            while calls.is_empty() || !working.is_finished() {
                tokio::time::sleep(BETWEEN_EMERGENCIES).await;
                calls.push(core.timed_call(caller, "help", true).await?);
            }
            let (made, seconds) =
                working.join().map_err(|_| anyhow!("a thread of the benchmark failed"))??;
            let mut times = Vec::from_iter(calls.iter().flatten().copied());
            let outcome = Outcome {
                load,
                handsets,
                seconds,
                handsets_per_second: handsets as f64 / seconds,
                server_ms_each: 1000.0 * (machine::cpu_seconds(server.id())? - busy)
                    / handsets as f64,
                emergency_calls: calls.len(),
                emergency_calls_failed: calls.len() - times.len(),
                emergency_p50_ms: percentile(&mut times, 0.5),
                emergency_max_ms: times.last().copied().unwrap_or(0.0),
            };
            Ok((made, outcome))
        })
    })
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    machine::allow_many_files()?;
    let handsets = usize::from(arguments.handsets);
    let members = arguments.members.map_or((handsets / 2).max(2), Into::into);
    ensure!(members <= handsets, "--members cannot be more than --handsets");
    let bar = progress(3, "signing in");
    let messages = mikey::measure(arguments.messages)?;
    bar.inc(1);

    let (folder, services, api) = (tempfile::tempdir()?, free_address()?, free_address()?);
    let ((certificate, tls), mut tables) =
        (certify(folder.path())?, Tables::for_handsets(handsets, members));
    tables.0 += &format!(
        "{tls}[services]\nlisten = '{services}'\n[api]\nlisten = '{api}'\ntoken = '{TOKEN}'\n"
    );
    let server = Server::start_with("state = 'state.db'", ON_LOOPBACK, &tables)?;
    let mut login = Login::new(&format!("https://{services}"), "", PASSWORD);
    login.authorities = Some(certificate);
    // Real handsets have processors of their own, so these take only what the server leaves.
    let radios = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(handsets)
        .on_thread_start(talkplane_dataplane::defer_to_others)
        .enable_all()
        .build()?;
    let (_clients, shift) = beside_emergencies(&server, handsets, ("sign-in", handsets), || {
        radios.block_on(sign_in(login, handsets))
    })?;
    bar.inc(1);
    let ((), change) = beside_emergencies(&server, handsets, ("key change", members), || {
        change_key(Http(api), members)
    })?;
    drop(bar);

    let plot = Plot::new(
        "The slowest emergency call beside each load, in ms",
        [&shift, &change].map(|own| (own.load, own.emergency_max_ms)),
    );
    let results = json!({"mikey": messages, "loads": [shift, change], "peak_megabytes": server.peak_megabytes()?, "driver": "socket"});
    arguments.output.report("talkplane bench handsets", &results, &[plot])
}
