//! Private calls (TS 24.379 11.1), over SIP.

mod client;
mod emergency;
mod first_to_answer;
mod refusals;
mod set_up;

use crate::lab::*;

/// Alice may do everything with private calls, and Bob may make ordinary ones.
const USERS_WHO_CALL: [(&str, &str); 2] = [
    ("alice", "allow = ['private-call', 'force-answer', 'emergency', 'cancel-emergency']"),
    ("bob", MAY_CALL),
];
const MEDIC: &str = "[[alias]]\nid = 'sip:medic@example.org'\nusers = ['sip:bob@example.org', 'sip:carol@example.org']\nmax_holders = 2";

fn start_with(setup: Setup, users: &[(&str, &str)], more: &str) -> Lab {
    let users = [users, &USERS_WHO_CALL].concat();
    Lab::start(setup, Site { users: &users, more: &format!("{MEDIC}\n{more}"), ..Site::default() })
}

/// Starts a server, and registers the first `N` users.
fn start<const N: usize>() -> (Lab, [Peer; N]) {
    (start_with(Setup::DPDK, &[], ""), std::array::from_fn(|user| Peer::registered(USERS[user])))
}
