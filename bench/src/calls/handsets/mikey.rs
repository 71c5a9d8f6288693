//! How long one MIKEY-SAKKE message takes to make and to open, here and in wolfSSL.

use crate::percentile;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Instant, SystemTime};
use talkplane_mikey::{IMessage, Key, Kms, Purpose};

/// How often the two take turns.
const TURNS: usize = 5;

/// The milliseconds to make a message for a new receiver, and to open it without the tables that a server keeps.
fn ours(kms: &Kms, rounds: u32) -> Result<[f64; 2]> {
    let now = SystemTime::now();
    let issue = |user: &str| kms.issue(user, kms.certificate().period_at(now));
    let (sender, mut spent) = (issue("sip:sender@example.org"), [0.0; 2]);
    for round in 0..rounds {
        let (receiver, key) =
            (issue(&format!("sip:{round}@example.org")), Key::random(Purpose::PrivateCall));
        let start = Instant::now();
        let message =
            sender.seal(&key, receiver.user(), None, now).context("no message was made")?;
        let made = Instant::now();
        ensure!(
            IMessage::parse(&message)?.open(&receiver, sender.user())?.key == key,
            "another key came out"
        );
        spent = [spent[0] + (made - start).as_secs_f64(), spent[1] + made.elapsed().as_secs_f64()];
    }
    Ok(spent.map(|seconds| 1000.0 * seconds / f64::from(rounds)))
}

fn theirs(program: &Path, rounds: u32) -> Result<[f64; 2]> {
    let output = Command::new(program).arg(rounds.to_string()).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let (making, opening) = text.trim().split_once(' ').context("the wolfSSL loop failed")?;
    Ok([making.parse()?, opening.parse()?])
}

/// One row for making and one for opening, each the median of the turns. Without wolfSSL they say so.
pub(super) fn measure(rounds: u32) -> Result<Vec<Value>> {
    let folder = tempfile::tempdir()?;
    let (source, program) = (folder.path().join("wolfssl.c"), folder.path().join("wolfssl"));
    std::fs::write(&source, include_str!("wolfssl.c"))?;
    let built = Command::new("cc")
        .args(["-O2", "-o"])
        .args([&program, &source])
        .arg("-lwolfssl")
        .stderr(Stdio::null())
        .status();
    let has_peer = built.is_ok_and(|status| status.success());
    let (kms, mut turns) = (Kms::from_seed("kms.example.org", &[7; 32]), Vec::new());
    for _ in 0..TURNS {
        turns.push([
            ours(&kms, rounds)?,
            if has_peer { theirs(&program, rounds)? } else { [0.0; 2] },
        ]);
    }
    let row = |(step, work): (usize, &str)| {
        let [ours, theirs] = [0, 1].map(|who| {
            percentile(&mut Vec::from_iter(turns.iter().map(|turn| turn[who][step])), 0.5)
        });
        if has_peer {
            json!({"work": work, "ms": ours, "wolfssl_ms": theirs, "times_wolfssl": ours / theirs})
        } else {
            json!({"work": work, "ms": ours, "wolfssl_ms": "needs cc and libwolfssl-dev"})
        }
    };
    Ok(["make", "open"].into_iter().enumerate().map(row).collect())
}
