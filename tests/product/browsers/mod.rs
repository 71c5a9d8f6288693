//! Voice in the browser: the radio page and the dispatcher's position in Chromium, and the gateway behind them.

mod dispatch;
mod misbehaving;
mod networks;
mod radio;

use crate::lab::voice::*;
use crate::lab::*;
use serde_json::json;

/// The lab's site with a gateway, whose talkers may go on for as long as a slow machine needs.
fn site<'a>(users: &'a [(&'a str, &'a str)]) -> Site<'a> {
    Site { users, timers: "c20 = 1, t2 = '10m'", more: "[gateway]", ..Site::default() }
}

/// Waits until these users, and no others, have the floor on a group.
#[track_caller]
fn has_talkers(lab: &Lab, group: &str, names: &[&str]) {
    let wanted = json!(Vec::from_iter(names.iter().map(|name| id(name))));
    eventually(&format!("{names:?} to talk on {group}"), || {
        let calls = lab.api().get("calls");
        calls["calls"]
            .as_array()?
            .iter()
            .any(|call| call["group"] == id(group) && call["talkers"] == wanted)
            .then_some(())
    });
}

/// The pitch that each of the page's tones is known by.
mod tones {
    pub const GRANTED: u32 = 1800;
    pub const QUEUED: u32 = 700;
    pub const DENIED: u32 = 300;
    pub const REVOKED: u32 = 600;
    pub const ALARM: u32 = 2400;
}
/// Pitches for talkers, which no tone of the page's is near.
const LOW: u32 = 1500;
const HIGH: u32 = 2800;
