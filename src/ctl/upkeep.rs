//! The commands that wait for the server: a restart, and a drain.

use super::http::Http;
use super::{POLL, show};
use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

/// How long a server may take to answer again.
const RESTART_TIMEOUT: Duration = Duration::from_secs(60);
/// How many of the calls that a drain waits for are shown, and how often at most.
const SHOWN_CALLS: usize = 20;
const SHOW_EVERY: Duration = Duration::from_secs(2);

/// Has the server restart, and says what runs once it has.
pub fn restart(http: &Http) -> Result<Value> {
    let routes = &http.get("/openapi.json")?["paths"];
    ensure!(
        routes.get("/api/v1/restart").is_some(),
        "the release that runs cannot restart itself; drain it, and then restart its service"
    );
    let uptime = |status: &Value| status["uptime_seconds"].as_f64().unwrap_or_default();
    let (before, start) = (uptime(&http.get("status")?), Instant::now());
    http.exchange("POST", "restart", &[])?;
    loop {
        std::thread::sleep(POLL);
        let unbroken = before + (start.elapsed() - POLL / 2).as_secs_f64();
        match http.get("status") {
            Ok(now) if uptime(&now) < unbroken => {
                return Ok(json!({"version": now["version"], "calls": now["gauges"]["calls"]}));
            }
            _ if start.elapsed() < RESTART_TIMEOUT => {}
            Ok(_) => bail!("the server has not restarted; see its log"),
            Err(error) => return Err(error.context("the server has not come back; see its log")),
        }
    }
}

/// Waits until no call is left, and shows those that are whenever they change.
pub fn await_drained(http: &Http, timeout: Option<Duration>) -> Result<()> {
    let (start, mut shown) = (Instant::now(), None::<(u64, Instant)>);
    while let Some(left @ 1..) = http.get("status")?["gauges"]["calls"].as_u64() {
        let is_news = shown.is_none_or(|(then, at)| then != left && at.elapsed() > SHOW_EVERY);
        if is_news {
            let calls = http.list("calls?legs=0", Some(SHOWN_CALLS))?;
            let columns = ["id", "group", "priority", "seconds", "participants", "talkers"];
            eprintln!("Waiting for {}:\n{}", count(left), show::text(&calls, &columns));
            shown = Some((left, Instant::now()));
        }
        if let Some(timeout) = timeout.filter(|timeout| start.elapsed() >= *timeout) {
            bail!(
                "{} still going on after {}; the server goes on draining until `drain --cancel`",
                count(left),
                humantime::format_duration(timeout)
            );
        }
        std::thread::sleep(POLL);
    }
    Ok(())
}

fn count(calls: u64) -> String {
    format!("{calls} call{}", if calls == 1 { "" } else { "s" })
}
