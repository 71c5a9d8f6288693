//! Our own client, when its server dies.

use super::*;
use std::process::Command;

/// Bob's client, once it is in the chat.
fn bob_in_chat(role: &[&str]) -> Process {
    let options = format!(
        "client --server {SIP} --local-address 198.51.100.11 --user {} --password bob-secret",
        id("bob")
    );
    let mut bob = Process::spawn(Command::new(BINARY).args(options.split(' ')).args(role));
    bob.wait_for("in a call with");
    bob
}

#[test]
fn it_says_that_the_server_is_silent_and_then_that_the_call_goes_on() {
    let mut lab = Lab::start(Setup::SOCKETS, site());
    let mut bob = bob_in_chat(&["--call", &id("chat"), "--tcp", "--srtp"]);
    let alice = Peer::new("alice").joined();
    until_stored(&lab);
    lab.server.kill();
    bob.wait_for("the server does not answer");
    lab.restart();
    bob.wait_for("the server is back");
    eventually("bob to hear of alice", || {
        alice.press();
        bob.output().contains("floor taken by sip:alice").then_some(())
    });
    assert!(!bob.output().contains("has ended"));
}

#[test]
fn it_goes_back_into_a_call_that_the_server_has_lost() {
    let chat = id("chat");
    let (call, script) = (format!("call {chat}"), "wait 10m");
    let mut lab = Lab::start(Setup::SOCKETS, site());
    for role in [&["--call", &chat][..], &["--do", &call, "--do", script]] {
        let mut bob = bob_in_chat(role);
        lab.server.kill();
        shell(&format!("rm {}*", lab.path("state.db").display()));
        lab.restart();
        bob.wait_for("has ended: the session did not outlast a failure of the server");
        eventually("the next call", || {
            (bob.output().matches("in a call").count() == 2).then_some(())
        });
        let mut alice = Peer::new("alice").joined();
        alice.press();
        bob.wait_for("floor taken by sip:alice");
        alice.hang_up();
    }
}
