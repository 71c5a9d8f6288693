//! A single server's calls outlast its process.

mod client;
mod crash;
mod records;
mod upkeep;

use crate::lab::*;

const CHIEF: &str = "allow = ['emergency', 'adhoc', 'private-call']";

fn site<'a>() -> Site<'a> {
    Site { users: &[("alice", CHIEF)], ..Site::default() }
}

/// Waits until all that the server has done so far is in its state file, since a command's answer waits for that.
fn until_stored(lab: &Lab) {
    lab.api().ok("DELETE drain", "");
}

/// Waits until the server knows of a group's talker and of how many wait, which its workers tell it in their own time.
fn until_floor_is(lab: &Lab, group: &str, talker: &str, waiting: usize) {
    eventually("the floor", || {
        let call = lab.call(group)?;
        (call["talkers"][0] == id(talker) && call["queue"].as_array()?.len() == waiting)
            .then_some(())
    });
}

/// Kills the server, and starts it again. Floor messages of the first run are thrown away.
fn crash(lab: &mut Lab, peers: &[&Peer]) {
    until_stored(lab);
    lab.server.kill();
    for peer in peers {
        while Packet::read(&peer.floor, nix::sys::socket::MsgFlags::MSG_DONTWAIT).is_some() {}
    }
    lab.restart();
}

/// Runs a statement on the state file of a server that does not run.
fn sql(lab: &Lab, statement: &str) -> String {
    run(std::process::Command::new("sqlite3").arg(lab.path("state.db")).arg(statement))
}
