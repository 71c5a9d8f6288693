//! `talkplane bench operations`: what an import, a watching operator and a slow subscriber cost.

use crate::http::{Http, TOKEN};
use crate::load::{FLAT_OUT, Shared};
use crate::plane::{Driver, Plane};
use crate::report::{Output, Plot, progress};
use crate::site::Site;
use crate::{machine, percentile, seconds};
use anyhow::{Context, Result};
use serde_json::json;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use talkplane_controlplane::directory::{Directory, Domain, Tables};
use talkplane_controlplane::{ApiSettings, Server, Settings};
use talkplane_dataplane::port::memory;
use talkplane_dataplane::{Monitor, Parts};

/// The length of one turn, with or without the operator. It is short, so that the machine's noise
/// falls on both alike.
const TURN: Duration = Duration::from_millis(50);
/// The paths of a scrape, and of all that the console polls. It does that twice a second, and not
/// twenty times.
const POLLED: [&str; 4] =
    ["/metrics", "/api/v1/status", "/api/v1/emergencies", "/api/v1/calls?legs=0"];
const MOST_EVENTS: u32 = 500_000;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    driver: Driver,
    /// How many users to import, in groups of ten
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(10..=1_000_000))]
    users: u32,
    /// How many calls of 32 talk while the operator watches
    #[arg(long, default_value_t = 3125, value_parser = clap::value_parser!(u32).range(1..))]
    calls: u32,
    /// How long to compare fan-out with and without the operator
    #[arg(long, default_value = "20", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

/// Runs a control plane with a state file, whose metrics are those of the loaded workers.
fn serve(monitor: Monitor, folder: &Path) -> Result<Http> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let mut settings = Settings::new("example.org".into(), Vec::new());
    settings.api =
        Some(ApiSettings::new(address, TOKEN.to_string().try_into().map_err(anyhow::Error::msg)?));
    settings.state = Some(folder.join("state.db"));
    let directory = Directory::new(&Domain(settings.domain.clone()), Tables::default())
        .ok()
        .context("the empty site is refused")?;
    let media = Site::new(1, 1, 1, 1)?.settings()?;
    let idle = Parts::new(&media, memory::link(1, 1).1).controller;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let server = runtime.block_on(Server::bind(settings, directory, &media, || {
        Err("there is no site file".into())
    }))?;
    std::thread::spawn(move || runtime.block_on(server.run(idle, monitor, std::future::pending())));
    Ok(Http(address))
}

/// The median ratio of a watched turn's rate to that of the turn beside it.
fn watched_share(plane: &mut Plane, api: &Http, length: Duration) -> Result<f64> {
    let _events = api.send("GET", "/api/v1/events", "")?;
    let pairs = (length.as_millis() / TURN.as_millis() / 2).max(1) as u64;
    let mut ratios = Vec::new();
    for pair in progress(pairs, "watching").wrap_iter(0..pairs) {
        let mut rates = [0.0; 2];
        for is_watched in [pair % 2 == 0, pair % 2 == 1] {
            rates[usize::from(is_watched)] = std::thread::scope(|scope| {
                let operator = scope.spawn(|| {
                    POLLED
                        .iter()
                        .filter(|_| is_watched)
                        .try_for_each(|path| api.ask("GET", path, "").map(drop))
                });
                let rate = plane.measure(TURN)?.per_second;
                operator.join().ok().context("the operator's thread failed")?.map(|()| rate)
            })?;
        }
        ratios.push(rates[1] / rates[0].max(1.0));
    }
    Ok(percentile(&mut ratios, 0.5))
}

/// Makes events for a subscriber that reads none, and returns how many it took until it was dropped.
fn events_until_dropped(api: &Http) -> Result<u32> {
    let _unread = api.send("GET", "/api/v1/events", "")?;
    for round in 1..MOST_EVENTS / 40 {
        // Each changed definition is one event.
        let rows: String =
            (0..40).map(|user| format!("sip:spare{user}@example.org,{}\n", round % 2)).collect();
        api.ask("POST", "/api/v1/csv/users", &format!("id,priority\n{rows}"))?;
        if api.ask("GET", "/metrics", "")?.contains("talkplane_dropped_subscribers_total 1") {
            return Ok(40 * round);
        }
    }
    anyhow::bail!("a subscriber that read nothing was not dropped")
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (site, shared) =
        (Site::new(arguments.calls as usize, 1, 32, 1)?, Arc::new(Shared::new(116)));
    let (mut plane, folder) =
        (Plane::loaded(&arguments.driver, &[site], &shared, || ())?, tempfile::tempdir()?);
    let (api, users) = (serve(plane.monitor(), folder.path())?, arguments.users);

    let group = |user: u32| format!("sip:team{}@example.org", user / 10);
    let groups: String = (0..users).step_by(10).map(|user| group(user) + "\n").collect();
    let rows: String = (0..users)
        .map(|user| format!("sip:radio{user}@example.org,secret-{user},{0},{0}\n", group(user)))
        .collect();
    api.ask("POST", "/api/v1/csv/groups", &format!("id\n{groups}"))?;
    let import_ms = api.milliseconds(
        "POST",
        "/api/v1/csv/users",
        &format!("id,password,groups,affiliate\n{rows}"),
    )?;
    let change_ms =
        api.milliseconds("PATCH", "/api/v1/users/sip:radio7@example.org", r#"{"priority": 3}"#)?;
    let search_ms = api.milliseconds("GET", "/api/v1/users?search=radio99&limit=50", "")?;

    shared.copies_per_second.store(FLAT_OUT, Relaxed);
    let share = watched_share(&mut plane, &api, arguments.seconds)?;
    shared.copies_per_second.store(0, Relaxed);
    let results = json!({
        "users": users,
        "import_seconds": import_ms / 1000.0,
        "change_one_user_ms": change_ms,
        "search_users_ms": search_ms,
        "fanout_slowed_percent": 100.0 * (1.0 - share),
        "events_until_slow_subscriber_dropped": events_until_dropped(&api)?,
        "peak_megabytes": machine::peak_megabytes(std::process::id()),
        "driver": arguments.driver.name,
        "device": arguments.driver.device(),
    });
    let plot = Plot::new(
        "Fan-out, in % of its rate alone",
        [("alone", 100.0), ("scraped and watched", 100.0 * share)],
    );
    arguments.output.report("talkplane bench operations", &results, &[plot])
}
