//! `talkplane ctl top`: each worker's rates over the last second.

use super::http::Http;
use super::show;
use anyhow::Result;
use serde_json::{Value, json};
use std::io::{IsTerminal, Write};
use std::time::Duration;

const COLUMNS: [&str; 11] = [
    "node",
    "worker",
    "load_percent",
    "received",
    "transmitted",
    "copies",
    "drops",
    "grants",
    "grant_us",
    "?multicast",
    "?saved",
];
const CLEAR: &str = "\x1b[H\x1b[2J";

fn rates(before: &Value, now: &Value) -> Vec<Value> {
    let rise = |before: &Value, now: &Value, pointer: &str| {
        let [now, before] = [now, before].map(|status| match status.pointer(pointer) {
            Some(Value::Object(counts)) => counts.values().filter_map(Value::as_f64).sum(),
            value => value.and_then(Value::as_f64).unwrap_or(0.0),
        });
        (now - before).max(0.0)
    };
    let seconds = rise(before, now, "/uptime_seconds").max(0.001);
    let workers = |status: &Value| status["workers"].as_array().cloned().unwrap_or_default();
    let worker = |now: Value| {
        // A cluster's nodes come and go.
        let is_same =
            |other: &Value| (&other["node"], &other["index"]) == (&now["node"], &now["index"]);
        let before = workers(before).into_iter().find(is_same).unwrap_or(now.clone());
        let rise = |key: &str| rise(&before, &now, &format!("/{key}"));
        let (rate, grants) =
            (|key: &str| (rise(key) / seconds).round() as u64, rise("counts/floor_grants"));
        json!({
            "node": now["node"],
            "worker": now["index"],
            "load_percent": (1000.0 * rise("busy_seconds") / seconds).round() / 10.0,
            "received": rate("counts/received_frames"),
            "transmitted": rate("counts/transmitted_frames"),
            "copies": rate("counts/voice_copies"),
            "multicast": rate("counts/multicast_copies"),
            "saved": rate("counts/saved_copies"),
            "drops": rate("drops"),
            "grants": rate("counts/floor_grants"),
            "grant_us": (grants > 0.0).then(|| (1e6 * rise("grant_seconds") / grants).round() as u64),
        })
    };
    workers(now).into_iter().map(worker).collect()
}

pub fn run(http: &Http, seconds: Option<u32>, as_json: bool) -> Result<()> {
    let (mut before, mut out) = (http.get("status")?, std::io::stdout());
    for _ in 0..seconds.unwrap_or(u32::MAX) {
        std::thread::sleep(Duration::from_secs(1));
        let now = http.get("status")?;
        let (workers, gauges) = (rates(&before, &now), &now["gauges"]);
        if as_json {
            writeln!(out, "{}", json!({"gauges": gauges, "workers": workers}))?;
        } else {
            let summary = ["calls", "legs", "clients", "emergency_groups"]
                .map(|name| format!("{} {}", gauges[name], name.replace('_', " ")));
            let clear = if out.is_terminal() { CLEAR } else { "" };
            writeln!(
                out,
                "{clear}{}. Packets and grants are for each second.\n\n{}\n",
                summary.join(", "),
                show::rows(&workers, &COLUMNS[usize::from(gauges["media_nodes"].is_null())..])
            )?;
        }
        before = now;
    }
    Ok(())
}
