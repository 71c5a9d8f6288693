//! Metrics, health and logs.

use super::{ROOT, chatting, start};
use crate::lab::*;
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

#[test]
fn promtool_accepts_the_metrics_the_alerts_and_the_dashboards_queries() {
    let (lab, [mut alice, bob, _carol]) = chatting();
    alice.talks_to(&[&bob]);
    lab.wait_for_metric("grant_seconds_count", 1);
    let metrics = lab.http("/metrics", "").body().to_string();
    assert!(!metrics.contains("sip:"), "labels must be bounded");
    let read = |name| std::fs::read_to_string(format!("{ROOT}/monitoring/{name}")).unwrap();
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
    let queries = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries
        .enumerate()
        .map(|(index, query)| json!({"record": format!("panel{index}"), "expr": query["expr"]}))
        .collect();
    let rules = json!({"groups": [{"name": "dashboard", "rules": rules}]})
        .to_string()
        .replace("$__rate_interval", "1m");
    for name in (read("alerts.yml") + &rules)
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        // Only a cluster counts its nodes, or is isolated.
        .filter(|word| word.starts_with("talkplane_") && !word.ends_with("_nodes"))
        .filter(|word| *word != "talkplane_isolated")
    {
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
            "there is no metric {name}"
        );
    }
    std::fs::write(lab.path("metrics"), metrics)
        .and(std::fs::write(lab.path("panels.yml"), rules))
        .unwrap();
    shell(&format!(
        "cd {}; promtool check metrics < metrics; promtool check rules panels.yml; cd {ROOT}/monitoring; promtool test rules alerts.test.yml",
        lab.folder.path().display()
    ));
}

#[test]
fn healthz_fails_while_a_worker_is_stalled() {
    let lab = start();
    let has_status = |status| {
        eventually("the health", || {
            (lab.http("/healthz", "").status() == Some(status)).then_some(())
        })
    };
    let thread = shell(&format!(
        "basename $(dirname $(grep -l ^worker /proc/{}/task/*/comm))",
        lab.server.id()
    ));
    let worker = Pid::from_raw(thread.trim().parse().unwrap());
    has_status(200);
    ptrace::seize(worker, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(worker))
        .unwrap();
    waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();
    let stalled = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| has_status(503)));
    // A traced thread would keep its process from being reaped.
    ptrace::detach(worker, None).unwrap();
    stalled.unwrap();
    has_status(200);
}

#[test]
fn the_log_is_one_object_a_line_and_holds_no_secret() {
    let mut lab =
        Lab::start(Setup::SOCKETS, Site { more: &partner("police", ""), ..Site::default() });
    let api = lab.api();
    lab.server.kill();
    lab.edit_site("'reader'", "'reader-secret'");
    lab.server = Process::spawn(
        Lab::command(&lab.folder).args(["--log-format", "json"]).env("TALKPLANE_LOG", "trace"),
    );
    lab.server.wait_for("\"ready\"");
    let [mut alice, bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    alice.talks_to(&[&bob]);
    Peer::new("carol").register_with("wrong-secret", 600);
    lab.http("/api/v1/users", "wrong-secret");
    lab.http("/api/v1/users", "reader-secret");
    api.ok("POST users", json!({"id": id("zoe"), "password": "zoe-secret"}));
    api.ok("PATCH users/sip:zoe@example.org", json!({"password": "new-secret"}));
    lab.edit_site("'bob-secret'", "bob-secret");
    lab.server.signal(Signal::SIGHUP);
    lab.server.wait_for("was not reloaded");

    let log = lab.server.output();
    assert!(log.lines().all(|line| {
        serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string())
    }));
    assert_holds(&log, &["user sip:zoe@example.org changed (password)"]);
    let told = log + &api.get("audit").to_string();
    assert!(
        !["-secret", "shared", "response=", "Bearer"].iter().any(|secret| told.contains(secret)),
        "{told}"
    );
}
