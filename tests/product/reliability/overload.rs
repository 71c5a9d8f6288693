//! One sender, reader or file that asks too much: it is named, and holds nobody else up.

use crate::lab::browser::{Browser, ENTER};
use crate::lab::*;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

#[test]
fn a_client_over_its_quota_is_refused_and_named_once_and_can_still_call_in_an_emergency() {
    let site = Site { users: &[("alice", "allow = ['emergency']")], ..Site::default() };
    let lab = Lab::start(Setup::SOCKETS, site);
    let page = Browser::open("http://127.0.0.1:8080/");
    page.shows(".login", "Sign in");
    page.press(&format!("token{ENTER}"));
    page.shows("#gauges", "calls");
    let (mut alice, before) = (Peer::registered("alice"), lab.status("VmRSS"));
    // Each answer repeats this, and is kept for retransmissions.
    let target = format!("{SERVER};x={}", "x".repeat(30_000));
    let headers = format!("Subject: emergency-ind true\nEvent: presence\n{FOREVER}");
    let presence =
        [("application/pidf+xml", "<presence entity='sip:alice@example.org'/>".to_string())];
    let mut ask = || alice.ask("PUBLISH", &target, &headers, &presence);
    let statuses = Vec::from_iter((0..200).map(|_| ask().status()));
    let taken = statuses.iter().take_while(|&&status| status == Some(200)).count();
    assert!(
        (130..150).contains(&taken) && statuses[taken..].iter().all(|&own| own == Some(503)),
        "{statuses:?}"
    );
    assert!(lab.status("VmHWM") < before + 16_000);

    let overloads = lab.api().get("status")["overloads"].clone();
    assert_eq!(
        (&overloads[0]["kind"], &overloads[0]["offender"]),
        (&"quota".into(), &id("alice").into())
    );
    assert_eq!(lab.metric("overload{kind=\"quota\",offender=\"sip:alice@example.org\"}"), 1);
    assert_eq!(
        lab.server.output().matches("overload: sip:alice@example.org is over its quota").count(),
        1
    );
    page.shows("#trouble", "Overload: sip:alice@example.org is over its quota");

    Peer::registered("bob").call("other");
    alice.info = EMERGENCY;
    alice.call("chat");
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_call() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    lab.server.kill();
    let mut server = Lab::command(&lab.folder).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(server.stderr.take().unwrap()).lines().map_while(Result::ok);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        log.find(|line| line.contains("ready sip=")).unwrap();
        // Each refusal is a line, and together they are more than a pipe holds.
        let mut stranger = Peer::new("outsider");
        (0..1000)
            .for_each(|_| assert_eq!(stranger.ask("MESSAGE", SERVER, "", &[]).status(), Some(404)));
        Peer::registered("alice").call("chat");
        let lines = log.by_ref().take_while(|line| !line.contains("a call started"));
        assert!(lines.filter(|line| line.contains("a request was refused")).count() >= 1000);
    }));
    server.kill().and_then(|()| server.wait()).unwrap();
    outcome.unwrap();
}

#[test]
fn a_tls_handshake_needs_nothing_of_the_sip_thread() {
    let authority = Authority::new();
    let lab = Lab::start(
        Setup::SOCKETS,
        Site { more: &authority.table("example.org"), ..Site::default() },
    );
    // It answers once its threads have started.
    let (_alice, root) = (Peer::registered("alice"), authority.path("root.pem"));
    let sip_thread = Pid::from_raw(lab.server.id() as i32);
    ptrace::seize(sip_thread, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(sip_thread))
        .unwrap();
    waitpid(sip_thread, Some(WaitPidFlag::__WALL)).unwrap();
    let handshake = std::panic::catch_unwind(|| {
        shell(&format!(
            "timeout 20 openssl s_client -brief -verify_return_error -connect {SIPS} -CAfile {root} 2>&1 </dev/null"
        ))
    });
    // A traced thread would keep its process from being reaped.
    ptrace::detach(sip_thread, None).unwrap();
    assert!(handshake.unwrap().contains("CONNECTION ESTABLISHED"));
}

#[test]
fn a_file_that_is_wrong_in_every_row_takes_less_memory_than_a_good_one() {
    const BYTES: usize = 400_000;
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut check = |sheet: &str, file: String| {
        lab.restart();
        let (api, before) = (lab.api(), lab.status("VmHWM"));
        let reply = api.send(&format!("POST csv/{sheet}?dry_run=true"), file);
        (reply.text(), lab.status("VmHWM") - before)
    };
    let rows: String = (0..BYTES / 20).map(|user| format!("sip:u{user:06}@x.org\n")).collect();
    let (report, good_kb) = check("users", format!("id\n{rows}"));
    assert!(report.contains("\"created\":20000"), "{report}");

    let strangers: String = (0..BYTES / 16).map(|user| format!("sip:u{user:06}@x ")).collect();
    for (sheet, file, counted) in [
        ("users", format!("id\n{}", "?\n".repeat(BYTES / 2)), "and 199980 more"),
        ("groups", format!("id,members\nsip:g@x,{strangers}"), "and 24980 more"),
        ("users", format!("id\n{}", "x".repeat(BYTES)), "row 2"),
        ("users", format!("id{}", ",".repeat(BYTES)), "more than 16384 columns"),
    ] {
        let (report, bad_kb) = check(sheet, file);
        assert!(report.contains(counted) && report.len() < 5000, "{report:.5000}");
        assert!(bad_kb <= good_kb, "{counted}: {bad_kb} kB, and {good_kb} kB for a good file");
    }
}

#[test]
fn the_sip_thread_outweighs_the_others_unless_it_shares_a_core_with_a_worker() {
    for (workers, favoured) in [(1, "talkplane\n"), (2, "")] {
        let run = move || {
            let cores = talkplane_dataplane::usable_cores();
            let mut two = CpuSet::new();
            cores[..2].iter().for_each(|&core| two.set(core).unwrap());
            sched_setaffinity(Pid::from_raw(0), &two).unwrap();
            let lab = Lab::start(Setup { workers, ..Setup::SOCKETS }, Site::default());
            Peer::registered("alice");
            let threads = format!("/proc/{}/task/*/stat", lab.server.id());
            shell(&format!("awk '$19 < 0 {{ print $2 }}' {threads} | tr -d '()'"))
        };
        assert_eq!(std::thread::spawn(run).join().unwrap(), favoured);
    }
}
