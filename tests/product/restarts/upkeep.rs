//! Restarting, draining and stopping on purpose, and a bug in one request.

use super::*;

/// A server that runs from a link, as from a package's file, which an upgrade replaces.
fn installed(setup: Setup) -> (Lab, [Peer; 2], tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(BINARY, folder.path().join("talkplane")).unwrap();
    PROGRAM.set(folder.path().join("talkplane"));
    let (lab, peers) = Lab::chat(setup, site());
    PROGRAM.set(BINARY.into());
    (lab, peers, folder)
}

/// Puts a script in the program's place.
fn install(folder: &tempfile::TempDir, script: &str) {
    shell(&format!(
        "cd {}; cat >new <<'END'\n#!/bin/sh\n{script}\nEND\nchmod +x new; mv new talkplane",
        folder.path().display()
    ));
}

everywhere!(ctl_restart_runs_the_program_that_is_installed_and_keeps_the_call);

fn ctl_restart_runs_the_program_that_is_installed_and_keeps_the_call(setup: Setup) {
    let (mut lab, [mut alice, mut bob], folder) = installed(setup);
    alice.is_heard_by(&[&bob]);
    let before = (lab.call("chat").unwrap()["id"].clone(), lab.descriptors());
    install(&folder, &format!("echo \"the new one runs $1\" >&2; exec {BINARY} \"$@\""));
    assert_holds(&run(&mut lab.ctl("restart")), &["version", "calls"]);
    lab.server.wait_for("the new one runs serve");
    alice.until("Granted");
    bob.until("Taken alice");
    alice.say("upgraded");
    bob.hears("upgraded");
    assert_eq!(lab.call("chat").unwrap()["id"], before.0);
    eventually("no file to be inherited", || (lab.descriptors() <= before.1).then_some(()));
    [&mut alice, &mut bob].into_iter().for_each(Peer::is_left_alone);
    assert!(lab.api().column("audit", "detail").contains(&"a restart was asked for".into()));
}

#[test]
fn a_restart_that_would_fail_or_end_the_calls_is_refused() {
    let (mut lab, [mut alice, bob], folder) = installed(Setup::SOCKETS);
    lab.edit_site("[sip]", "[sip]\nmistake = 1");
    assert_holds(
        &fails(&mut lab.ctl("restart --token token")),
        &["nothing has changed", "mistake"],
    );
    lab.edit_site("mistake = 1", "");
    let _taken = std::net::UdpSocket::bind("127.0.0.1:5999").unwrap();
    for (before, after, cause) in [
        ("'state.db'", "'other.db'", "`state` has changed"),
        ("listen = [", "listen = ['udp:127.0.0.1:5999', ", "Address already in use"),
        ("listen = [", "listen = ['udp:203.0.113.9:5999', ", "does not have 203.0.113.9"),
    ] {
        lab.edit_site(before, after);
        assert_holds(&fails(&mut lab.ctl("restart")), &["nothing has changed", cause]);
        lab.edit_site(after, before);
    }
    install(&folder, "echo a library is missing >&2; exit 127");
    assert_holds(&fails(&mut lab.ctl("restart")), &["a library is missing"]);
    alice.talks_to(&[&bob]);

    install(&folder, &format!("exec {BINARY} \"$@\""));
    let api = lab.api();
    api.ok("POST restart", "");
    api.has_driven(&["restart"]);
    lab.edit_site("state = 'state.db'", "");
    lab.restart();
    assert_holds(&fails(&mut lab.ctl("restart")), &["has no `state`"]);
}

#[test]
fn a_drain_shows_what_it_waits_for_and_gives_up_at_its_deadline() {
    let (lab, [mut alice]) = Lab::chat(Setup::SOCKETS, site());
    let output = fails(&mut lab.ctl("drain --wait --timeout 200ms"));
    assert_holds(&output, &["Waiting for 1 call", "chat", "still going on after 200ms"]);
    assert_eq!(Peer::registered("bob").refusal("other").status(), Some(503));
    let mut waiting = Process::spawn(&mut lab.ctl("drain --wait --timeout 10m"));
    waiting.wait_for("Waiting for 1 call");
    alice.hang_up();
    assert_eq!(waiting.finish(), Some(0));
}

#[test]
fn a_stopped_server_has_ended_its_calls_and_leaves_one_whole_file() {
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR1] {
        let (mut lab, [mut alice]) = Lab::chat(Setup::SOCKETS, site());
        lab.api().ok("POST users", serde_json::json!({"id": id("zoe")}));
        // A follower of events keeps the API's thread busy to the end.
        let mut follower = Process::spawn(&mut lab.ctl("events --recent 1"));
        follower.wait_for("zoe");
        lab.server.signal(signal);
        if signal == Signal::SIGUSR1 {
            alice.hang_up()
        } else {
            _ = alice.is_released()
        }
        assert_eq!(lab.server.finish(), Some(0));
        assert_eq!(
            shell(&format!("cd {}; echo state.db*", lab.folder.path().display())),
            "state.db\n"
        );
        let kinds = sql(&lab, "SELECT kind FROM records WHERE kind IN ('user', 'call', 'session')");
        assert_eq!(kinds + &sql(&lab, "SELECT count(*) FROM calls"), "user\n1\n");
    }
}

/// Only a debug build can be made to panic.
#[cfg(debug_assertions)]
#[test]
fn a_panic_in_one_request_costs_that_request_alone() {
    let mut lab = Lab::start(Setup::DPDK, site());
    lab.server.kill();
    lab.server = Process::spawn(Lab::command(&lab.folder).env("TALKPLANE_PANIC_ON", "X-Bug"));
    lab.server.wait_for("ready sip=");
    let [mut alice, bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    alice.is_heard_by(&[&bob]);
    let mut carol = Peer::registered("carol").with(|carol| carol.headers = "X-Bug: 1".into());
    assert_eq!(carol.refusal("chat").status(), Some(503));
    alice.say("unbroken");
    bob.hears("unbroken");
    carol.headers.clear();
    carol.call("chat");
    carol.until("Taken alice");
    assert_eq!(lab.metric("control_panics"), 1);
    assert_holds(&lab.server.output(), &["a SIP message failed for a bug"]);
}
