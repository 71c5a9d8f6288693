//! What an operator does with a server: the API, `ctl`, the console, storage and packages.

mod access;
mod console;
mod ctl;
mod definitions;
mod dispatch;
mod fleet;
mod monitoring;
mod packages;
mod reload;
mod storage;

use crate::lab::{Lab, Peer, Setup, Site};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const CHIEF: &str = "[[alias]]\nid = 'sip:chief@example.org'\nusers = ['sip:alice@example.org', 'sip:bob@example.org']";

/// Alice may make emergency calls, and Alice and Bob may be the chief.
fn start() -> Lab {
    Lab::start(
        Setup::DPDK,
        Site { users: &[("alice", "allow = ['emergency']")], more: CHIEF, ..Site::default() },
    )
}

/// Alice, Bob and Carol are in the chat group's call.
fn chatting() -> (Lab, [Peer; 3]) {
    (start(), ["alice", "bob", "carol"].map(|name| Peer::new(name).joined()))
}

fn call_path(lab: &Lab, group: &str) -> String {
    format!("calls/{}", lab.call(group).unwrap()["id"])
}
