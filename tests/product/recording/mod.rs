//! The recordings, judged by the voice that comes back out of them.

mod calls;
mod cluster;
mod console;
mod evidence;
mod faults;

use crate::lab::*;
use serde_json::{Value, json};
use std::path::Path;
use talkplane_client::wav;

const RECORDING: &str = "[recording]\nfolder = 'recordings'\n";

/// Waits until a search finds this many bursts, all of which have ended. The oldest comes first.
#[track_caller]
fn ended(api: &Api, query: &str, count: usize) -> Vec<Value> {
    eventually(&format!("{count} bursts for {query:?}"), || {
        let mut bursts = api.get(&format!("bursts?{query}"))["bursts"].as_array()?.clone();
        bursts.reverse();
        (bursts.len() == count && bursts.iter().all(|own| own["state"] != "running"))
            .then_some(bursts)
    })
}

/// A burst's audio, as sox reads it.
#[track_caller]
fn audio(api: &Api, burst: &Value) -> Vec<i16> {
    let reply = api.send(&format!("GET bursts/{}/audio", burst["id"].as_str().unwrap()), "");
    assert_eq!(reply.status, 200, "{}", reply.text());
    let file = tempfile::NamedTempFile::with_suffix(".wav").unwrap();
    std::fs::write(&file, reply.body).unwrap();
    let about =
        shell(&format!("for what in r c D; do soxi -$what {}; done", file.path().display()));
    let about = Vec::from_iter(about.lines().map(|line| line.parse::<f64>().unwrap()));
    assert_eq!(about, [16_000.0, 1.0, burst["seconds"].as_f64().unwrap()]);
    wav::read(file.path()).unwrap()
}

/// Each burst's talker, and whose tones are in its audio.
#[track_caller]
fn heard(api: &Api, query: &str, count: usize) -> Vec<String> {
    let describe = |burst: &Value| {
        let talker =
            burst["user"].as_str().unwrap().replace("sip:", "").replace("@example.org", "");
        format!("{talker}: {}", voices_in(&audio(api, burst)).join(" "))
    };
    ended(api, query, count).iter().map(describe).collect()
}

/// Has a member take the floor, say its tone, and release.
fn hums(talker: &mut Peer) {
    talker.press();
    talker.until("Granted");
    hum(&mut [talker], 25);
    talker.release();
    talker.until("Idle");
}

fn in_folder(folder: &Path, script: &str) -> String {
    shell(&format!("cd {}; {script}", folder.display()))
}

/// Has tar unpack an export, and sha256sum check its files. Returns its manifest, with the folder that that is in.
#[track_caller]
fn exported(lab: &Lab, terms: &str) -> (Value, std::path::PathBuf) {
    let name = format!("export-{}", fastrand::u32(..));
    run(&mut lab.ctl(format!("bursts export {name}.tar {terms}").trim()));
    let inner = in_folder(
        lab.folder.path(),
        &format!("mkdir {name}; tar -xf {name}.tar -C {name}; ls {name}"),
    );
    let folder = lab.path(&name).join(inner.trim());
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    for burst in manifest["bursts"].as_array().unwrap().iter().filter(|own| own["file"].is_string())
    {
        assert_holds(
            &in_folder(&folder, &format!("sha256sum {}", burst["file"])),
            &[burst["sha256"].as_str().unwrap()],
        );
    }
    (manifest, folder)
}
