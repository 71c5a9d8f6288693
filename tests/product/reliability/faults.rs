//! Clients that vanish, and threads that die.

use crate::lab::*;
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

#[test]
fn a_vanished_client_loses_the_floor_and_then_its_leg() {
    let lab = Lab::start(
        Setup::DPDK,
        Site { sip: "keep_alive = '1s'", timers: "c20 = 1, t1 = '1s'", ..Site::default() },
    );
    let mut bob = Peer::new("bob").joined();
    // Over TCP the probe fails at once. Over UDP that takes 32 s, which a test in virtual time covers.
    let alice = Peer::at("alice", [198, 51, 100, 10].into(), true).joined();
    alice.takes_floor(&[&bob]);
    drop(alice);
    bob.until("Idle");
    eventually("the leg to go", || {
        bob.receives("OPTIONS");
        (lab.metric("talkplane_legs ") == 1).then_some(())
    });
    assert_eq!(lab.call("chat").unwrap()["legs"][0]["user"], id("bob"));
}

fn a_dead_thread_ends_the_process(name: &str) {
    let media = format!("mixer_cores = [{}]", talkplane_dataplane::usable_cores()[1]);
    let mut lab = Lab::start(Setup::SOCKETS, Site { media: &media, ..Site::default() });
    let thread = shell(&format!(
        "basename $(dirname $(grep -l ^{name} /proc/{}/task/*/comm))",
        lab.server.id()
    ));
    let thread = Pid::from_raw(thread.trim().parse().unwrap());
    ptrace::seize(thread, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(thread))
        .unwrap();
    let has_ended = || {
        let status = waitpid(thread, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG)).unwrap();
        matches!(status, WaitStatus::Signaled(_, Signal::SIGABRT, _)).then_some(())
    };
    if std::panic::catch_unwind(|| eventually("the process to abort", has_ended)).is_err() {
        // A traced thread would keep its process from being reaped.
        ptrace::detach(thread, None).unwrap();
        panic!("the server went on without its {name}");
    }
    assert_eq!(lab.server.finish(), None);
    assert_holds(&lab.server.output(), &[&format!("a {name} has stalled")]);
}

#[test]
fn a_dead_worker_ends_the_process() {
    a_dead_thread_ends_the_process("worker");
}

#[test]
fn a_dead_mixer_ends_the_process() {
    a_dead_thread_ends_the_process("mixer");
}
