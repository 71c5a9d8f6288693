//! `talkplane bench restart`: what a single server's calls suffer when it is killed, and when it is restarted.

use super::cluster::{STEP_TIMEOUT, USERS, ask, control_tables, eventually, id, words};
use super::ear::{longest_silence, times_heard};
use super::faults::{frames, talk};
use super::load;
use super::network::{CLIENTS, CORE, CROWD, Host, address, isolate, shell};
use super::phone::{self, Phone};
use crate::calls::Core;
use crate::report::{Output, Plot, progress};
use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use serde_json::Value;
use std::ops::Range;
use std::time::{Duration, Instant};
use talkplane_client::{Call, CallOptions, Client, Options};
use talkplane_sip::Protocol;
use tempfile::TempDir;

/// How long a run is left alone before the next fault. One that dies sooner is taken for a crash loop.
const SETTLING: Duration = Duration::from_millis(1500);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many times to kill the server, and to restart it, on each driver
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many silent legs it has beside the call that is listened to
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..=100_000))]
    legs: u32,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Results {
    legs: usize,
    rounds: u8,
    drivers: Vec<Driver>,
}

/// What was measured on one driver. Each time is a listener's longest silence, and the worst of the rounds.
#[derive(Default, Serialize)]
struct Driver {
    driver: &'static str,
    /// The server is started again as soon as it has been killed.
    kill_seconds: f64,
    /// The same for a listener with SRTP, who first takes a new key.
    kill_srtp_seconds: f64,
    kill_baresip_seconds: Option<f64>,
    restart_seconds: f64,
    restart_srtp_seconds: f64,
    restart_baresip_seconds: Option<f64>,
    legs_lost: u64,
    /// How fast legs are set up: the median of the rounds.
    legs_per_second: f64,
    legs_per_second_without_state: f64,
}

struct Server {
    host: Host,
    phone: Option<Host>,
    legs: usize,
    folder: TempDir,
}

impl Server {
    /// Starts a server that has nothing stored, and fills it. Returns its core, and the legs set up in a second.
    async fn fill(&mut self, driver: &str, has_state: bool) -> Result<(Core, f64)> {
        self.host.kill();
        let (own, legs, folder) = (self.host.address, self.legs, self.folder.path());
        let site = format!(
            "domain = 'example.org'\n{}\n{}{}{}",
            if has_state { "state = 'state.db'" } else { "" },
            self.host.media_table(driver, legs + 1000)?,
            control_tables(&self.host),
            load::tables(legs)
        );
        std::fs::write(folder.join("site.toml"), site)?;
        shell(&format!("rm -f '{}'/state.db*", folder.display()))?;
        self.host.start(folder)?;
        self.status().await?;
        let mut core = Core::at(address(CORE), CROWD, Protocol::Tcp, (own, 5060).into())?;
        core.register(0..legs).await?;
        let start = Instant::now();
        core.join_teams(0..legs, load::calls(legs)).await?;
        Ok((core, legs as f64 / start.elapsed().as_secs_f64()))
    }

    async fn status(&self) -> Result<Value> {
        eventually("the server", async || ask(&self.host, "GET", "status", String::new()).await)
            .await
    }

    async fn uptime(&self) -> Result<f64> {
        self.status().await?["uptime_seconds"].as_f64().context("the status has no uptime")
    }

    async fn join(&self, user: usize, srtp: bool) -> Result<(Client, Call)> {
        let mut options =
            Options::new((self.host.address, 5060).into(), &id(USERS[user]), USERS[user]);
        (options.local_address, options.srtp) =
            (Some(address(CLIENTS.start + user as u8).into()), srtp);
        let client = Client::register(options).await?;
        let call = client.call(&id("control"), CallOptions::default()).await?;
        Ok((client, call))
    }

    /// Kills or restarts it. Returns when it did so, and when the next run answered.
    async fn interrupt(&mut self, kills: bool) -> Result<Range<Instant>> {
        tokio::time::sleep(SETTLING).await;
        let (before, start) = (self.uptime().await?, Instant::now());
        if kills {
            self.host.kill();
            self.host.start(self.folder.path())?;
        } else {
            let http = crate::http::Http((self.host.address, 8080).into());
            tokio::task::spawn_blocking(move || http.ask("POST", "/api/v1/restart", "")).await??;
        }
        eventually("the next run", async || {
            let unbroken = before + start.elapsed().as_secs_f64();
            ensure!(self.uptime().await? < unbroken, "the last one goes on");
            Ok(())
        })
        .await?;
        Ok(start..Instant::now())
    }
}

pub(crate) fn run(&Arguments { rounds, legs, ref output }: &Arguments) -> Result<()> {
    isolate()?;
    let mut server = Server {
        host: Host::new("server", 11)?,
        phone: phone::host()?,
        legs: legs as usize,
        folder: tempfile::tempdir()?,
    };
    server.host.program = vec![std::env::current_exe()?.display().to_string()];
    server.host.program.extend(words("serve --config site.toml"));
    let names = &["socket", "dpdk"][..1 + usize::from(cfg!(feature = "dpdk"))];
    let outcome = super::until_stopped(async {
        let (bar, mut drivers) = (progress(names.len() as u64, "starting"), Vec::new());
        for name in names {
            bar.set_message(*name);
            drivers.push(drill(&mut server, name, rounds).await.context(*name)?);
            bar.inc(1);
        }
        Ok(drivers)
    });
    let log = || shell(&format!("tail -n 25 '{}'/server.log", server.folder.path().display()));
    let drivers = outcome.inspect_err(|_| eprintln!("{}", log().unwrap_or_default()))?;
    let silences = drivers.iter().flat_map(|own| {
        [("kill", own.kill_seconds), ("restart", own.restart_seconds)]
            .map(|(fault, seconds)| (format!("{fault} on {}", own.driver), seconds))
    });
    let plot = Plot::new("Seconds of silence", silences);
    let results = Results { legs: server.legs, rounds, drivers };
    output.report("talkplane bench restart", &results, &[plot])?;
    ensure!(results.drivers.iter().all(|own| own.legs_lost == 0), "legs were lost\n{}", log()?);
    Ok(())
}

async fn drill(server: &mut Server, driver: &'static str, rounds: u8) -> Result<Driver> {
    let (mut rates, mut core) = ([Vec::new(), Vec::new()], None);
    for has_state in [false, true].repeat(rounds.into()) {
        let (own, rate) = server.fill(driver, has_state).await?;
        rates[usize::from(has_state)].push(rate);
        core = Some(own);
    }
    let [legs_per_second_without_state, legs_per_second] =
        rates.map(|mut own| crate::percentile(&mut own, 0.5));
    let mut results =
        Driver { driver, legs_per_second, legs_per_second_without_state, ..Driver::default() };

    // This call is the newest, and so is the last to be taken up.
    let [alice, bob, carol] =
        [server.join(0, false).await?, server.join(1, false).await?, server.join(2, true).await?];
    let address = server.host.address;
    let phone = Phone::dial(&mut server.phone, address, "control").await?;
    let members = USERS.len() + usize::from(phone.is_some());
    let faults = async {
        for kills in [true, false].repeat(rounds.into()) {
            let Range { start, end } = server.interrupt(kills).await?;
            let (plain, srtp, phones) = match kills {
                true => (
                    &mut results.kill_seconds,
                    &mut results.kill_srtp_seconds,
                    &mut results.kill_baresip_seconds,
                ),
                false => (
                    &mut results.restart_seconds,
                    &mut results.restart_srtp_seconds,
                    &mut results.restart_baresip_seconds,
                ),
            };
            for (worst, call) in [(plain, &bob.1), (srtp, &carol.1)] {
                *worst = longest_silence(|| times_heard(call), start, end).await?.max(*worst);
            }
            if let Some(phone) = &phone {
                let silence =
                    longest_silence(|| phone.heard(), start, end).await.context("baresip")?;
                *phones = Some(silence.max(phones.unwrap_or(0.0)));
            }
        }
        let left =
            server.status().await?["gauges"]["legs"].as_u64().context("the status has no legs")?;
        anyhow::Ok(((server.legs + members) as u64).saturating_sub(left))
    };
    let lost = tokio::select! {
        lost = faults => lost?,
        spoken = talk(&alice.1, frames(10 * STEP_TIMEOUT)) => {
            return spoken.and(Err(anyhow!("it took too long"))).context("the talker was cut short");
        }
    };
    drop(core);
    Ok(Driver { legs_lost: lost, ..results })
}
