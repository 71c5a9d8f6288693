//! The console is safe to act on: it shows what is so, and an action hits what was shown or nothing.

mod actions;
mod editing;
mod emergencies;
mod freshness;
mod operator;
mod operators;
mod session;

use crate::lab::*;

const ALERT: &str = "<alert-ind>true</alert-ind>";
const MAY_DECLARE: &str = "allow = ['emergency', 'imminent-peril', 'private-call']";

/// A site on which the first five users may declare anything, with further tables.
fn start(more: &str) -> Lab {
    let users = Vec::from_iter(USERS[..5].iter().map(|name| (*name, MAY_DECLARE)));
    // Working by keyboard can take longer than a call's hang time.
    let chat = "hang_time = '0s'";
    Lab::start(Setup::SOCKETS, Site { users: &users, chat, more, ..Site::default() })
}

/// Alice, Bob and Carol are in the chat group's call.
fn chatting() -> (Lab, [Peer; 3]) {
    (start(""), ["alice", "bob", "carol"].map(|name| Peer::new(name).joined()))
}

/// Each standing declaration's user and kind, the most serious first.
fn standing(api: &Api) -> Vec<String> {
    let [users, kinds] = ["user", "kind"].map(|key| api.column("declarations", key));
    users.iter().zip(kinds).map(|(user, kind)| format!("{user} {kind}")).collect()
}
