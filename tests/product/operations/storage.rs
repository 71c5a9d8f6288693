//! What survives a crash, and what a failing store costs.

use super::{CHIEF, ROOT, chatting, start};
use crate::lab::*;
use nix::sched::{CloneFlags, unshare};
use serde_json::json;
use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;

#[test]
fn whatever_was_acknowledged_survives_a_kill_in_the_middle_of_writes() {
    let mut lab = start();
    let acknowledged = Mutex::new(Vec::new());
    // An import of 30 users is stored whole or not at all.
    let import = |batch: String| {
        let rows: String = (0..30).map(|user| id(&format!("{batch}{user}")) + "\n").collect();
        let reply = Reply::try_to(
            8080,
            "POST /api/v1/csv/users",
            "token",
            format!("id\n{rows}").as_bytes(),
        )?;
        assert_eq!(reply.status, 200);
        acknowledged.lock().unwrap().push(batch);
        Some(())
    };
    for round in 1..=4 {
        std::thread::scope(|scope| {
            for writer in 0..3 {
                scope.spawn(move || {
                    (0..1000)
                        .map_while(|batch| import(format!("r{round}w{writer}b{batch}u")))
                        .count()
                });
            }
            let enough = acknowledged.lock().unwrap().len() + 5 * round;
            eventually("some writes", || {
                (acknowledged.lock().unwrap().len() >= enough).then_some(())
            });
            lab.server.kill();
        });
        lab.restart();
        let users = lab.api().send("GET csv/users", "").text();
        assert!(
            acknowledged.lock().unwrap().iter().all(|batch| users.matches(batch).count() == 30)
        );
        assert_eq!(users.matches("\nsip:r").count() % 30, 0);
    }
}

/// Leaves one of everything that is stored.
fn make_history(lab: &Lab) -> [Peer; 3] {
    let api = lab.api();
    api.ok("POST users", json!({"id": id("zoe"), "password": "zoe-secret", "priority": 4}));
    api.ok("POST groups", json!({"id": id("zone"), "members": [id("zoe"), id("dave")]}));
    api.ok("POST aliases", json!({"id": id("zulu"), "users": [id("zoe")]}));
    api.ok(
        "POST partners",
        json!({"domain": "ems", "address": "udp:198.51.100.2:5070", "password": "shared"}),
    );
    api.ok("DELETE users/sip:outsider@example.org", "");
    api.ok("POST regroups", json!({"id": id("joint"), "groups": [id("other"), id("parking")]}));
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    assert_eq!(bob.activate(&["chief"], ""), "200");
    alice.info = EMERGENCY;
    alice.call("chat");
    alice.info = "";
    alice.hang_up();
    eventually("the history", || api.column("history", "group").pop());
    [alice, bob, Peer::affiliated("dave", &["fire", "zone"])]
}

fn assert_remembered(lab: &Lab) {
    let api = lab.api();
    assert_eq!(api.column("users?after=sip:erin@example.org", "id"), ["parked", "zoe"]);
    for (list, key, expected) in [
        ("users?search=zoe", "priority", "4"),
        ("groups?search=zone", "members", r#"["zoe","dave"]"#),
        ("aliases", "id", "chief zulu"),
        ("partners", "address", "udp:198.51.100.2:5070"),
        ("regroups", "groups", r#"["other","parking"]"#),
        ("emergencies", "declared", r#"["alice"]"#),
        ("history", "priority", "emergency"),
        ("audit?group=sip:chat@example.org", "kind", "emergency"),
        ("registrations", "aliases", r#"[] ["chief"] []"#),
        ("groups/sip:zone@example.org/affiliations", "user", "dave"),
    ] {
        assert_eq!(api.column(list, key).join(" "), expected, "{list}");
    }
    Peer::registered("zoe");
}

#[test]
fn clients_and_groups_go_on_after_a_kill_without_signing_in_again() {
    let mut lab = start();
    let [mut alice, mut bob, mut dave] = make_history(&lab);
    lab.restart();
    assert_remembered(&lab);
    assert_eq!(
        std::fs::metadata(lab.path("state.db")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    alice.gathers("fire", &mut [&mut bob, &mut dave]);
    alice.talks_to(&[&bob, &dave]);
    assert_eq!(bob.call("chat").says("emergency-ind"), "true");
}

/// The sample is a backup taken after `make_history`, in which nothing expires before 2100. It must never be rewritten.
#[test]
fn a_database_of_the_first_format_opens_whole() {
    let more = format!("{CHIEF}\n[history]\ndays = 36500");
    let mut lab = Lab::start(Setup::SOCKETS, Site { more: &more, ..Site::default() });
    lab.server.terminate();
    lab.server.finish();
    shell(&format!(
        "cd {}; rm state.db*; cp {ROOT}/tests/product/operations/format-1.db state.db",
        lab.folder.path().display()
    ));
    lab.restart();
    assert_remembered(&lab);
}

#[test]
fn a_backup_is_made_and_restored_during_a_call() {
    let (lab, [mut alice, bob, _carol]) = chatting();
    let api = lab.api();
    alice.is_heard_by(&[&bob]);
    api.ok("POST csv/users", "id,password\nsip:zoe@example.org,zoe-secret");
    let (users, backup) = (api.send("GET csv/users", "").text(), api.send("GET backup", "").body);
    std::fs::write(lab.path("backup.db"), &backup).unwrap();
    let dump = shell(&format!(
        "sqlite3 {} 'pragma integrity_check' .dump",
        lab.path("backup.db").display()
    ));
    assert!(dump.starts_with("ok\n") && dump.contains("sip:zoe@") && !dump.contains("zoe-secret"));

    api.ok("DELETE users/sip:zoe@example.org", "");
    api.ok("POST users", json!({"id": id("late")}));
    assert_eq!(api.send("PUT backup", &backup[..backup.len() / 2]).status, 422);
    assert_eq!(api.send("PUT backup", &backup).json(), json!({"changed": 2}));
    assert_eq!(api.send("GET csv/users", "").text(), users);
    Peer::registered("zoe");
    alice.say("unbroken");
    bob.hears("unbroken");

    ["POST reload", "PUT drain", "DELETE drain", "GET status"]
        .iter()
        .for_each(|request| _ = api.ok(request, ""));
    api.has_driven(&["upkeep"]);
}

#[test]
fn history_is_kept_within_its_limits() {
    let mut lab =
        Lab::start(Setup::SOCKETS, Site { more: "[history]\nmax_entries = 3", ..Site::default() });
    let (api, mut bob) = (lab.api(), Peer::registered("bob"));
    for group in ["chat", "chat", "other", "parking", "chat"] {
        bob.call(group);
        bob.hang_up();
    }
    let holds = |groups: &[&str]| {
        eventually("the history", || (api.column("history", "group") == groups).then_some(()))
    };
    holds(&["chat", "parking", "other"]);
    let next = api.get("history?limit=2")["next"].take();
    assert_eq!(
        api.column(&format!("history?after={}", next.as_str().unwrap()), "group"),
        ["other"]
    );
    lab.server.kill();
    shell(&format!(
        "sqlite3 {} \"update calls set time = '2020-01-01' where entry < 5\"",
        lab.path("state.db").display()
    ));
    lab.restart();
    holds(&["chat"]);
}

#[test]
fn a_full_disk_refuses_changes_and_stops_no_call() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let mut lab = start();
    let in_folder =
        |lab: &Lab, script: &str| shell(&format!("cd {}; {script}", lab.folder.path().display()));
    in_folder(&lab, "mount --make-rprivate /; mkdir disk; mount -t tmpfs -o size=1m small disk");
    lab.edit_site("state.db", "disk/state.db");
    lab.restart();
    let (api, [mut alice, bob]) =
        (lab.api(), ["alice", "bob"].map(|name| Peer::new(name).joined()));
    in_folder(&lab, "head -c 2M /dev/zero > disk/filler || true");

    let refusal = api.send("POST users", json!({"id": id("zoe")}).to_string());
    assert!(
        refusal.status == 507 && refusal.text().contains("the disk is full"),
        "{}",
        refusal.text()
    );
    assert_eq!(api.refusal("GET users/sip:zoe@example.org", ""), "404");
    let carol = Peer::new("carol").joined();
    alice.talks_to(&[&bob, &carol]);
    lab.wait_for_metric("store_failing", 1);
    assert_holds(&api.get("status").to_string(), &["the disk is full"]);

    in_folder(&lab, "rm disk/filler");
    lab.has_no(&["store_failing"]);
    lab.restart();
    assert_eq!(api.column("registrations", "user"), ["alice", "bob", "carol"]);
    in_folder(&lab, "umount -l disk");
}

#[test]
fn a_database_that_is_damaged_while_it_is_open_stops_no_call() {
    // On a busy machine the imports can outlast the default hang time.
    let site = Site { chat: "hang_time = '0s'", ..Site::default() };
    let (lab, [mut alice, bob]) = Lab::chat(Setup::DPDK, site);
    let api = lab.api();
    // It outgrows SQLite's cache, so the damage is read back.
    let rows: String = (0..15_000).map(|user| id(&format!("u{user}")) + ",secret\n").collect();
    api.ok("POST csv/users", format!("id,password\n{rows}"));
    shell(&format!(
        "cd {}; for file in state.db state.db-wal; do shred -xn1 $file; done",
        lab.folder.path().display()
    ));
    for (request, body) in [
        ("POST csv/users", format!("id,priority\n{}", rows.replace("secret", "1"))),
        ("GET backup", String::new()),
    ] {
        let refusal = api.send(request, body);
        assert!(
            refusal.status == 500 && refusal.text().contains("damaged"),
            "{request}: {}",
            refusal.status
        );
    }
    alice.talks_to(&[&bob, &Peer::new("dave").joined()]);
}

#[test]
fn a_file_that_cannot_be_used_stops_the_start_and_is_left_as_it_is() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    lab.edit_site("8080", "8081");
    (0..3).for_each(|_| lab.edit_site(":5060", ":5061"));
    assert_holds(
        &fails(&mut Lab::command(&lab.folder)),
        &["state.db: another process has it open"],
    );
    lab.server.kill();
    for (damage, message) in [
        ("dd if=/dev/zero of=state.db bs=4096 seek=1 count=2 conv=notrunc", "is damaged"),
        ("truncate -s 9000 state.db", "is damaged"),
        ("sqlite3 state.db 'pragma user_version = 99'", "a later talkplane wrote it, in format 99"),
        ("rm state.db; sqlite3 state.db 'create table notes (text)'", "not a talkplane database"),
        ("cp site.toml state.db", "not a talkplane database"),
    ] {
        shell(&format!(
            "cd {}; rm state.db*; cp {ROOT}/tests/product/operations/format-1.db state.db; {damage}",
            lab.folder.path().display()
        ));
        let before = std::fs::read(lab.path("state.db")).unwrap();
        assert_holds(&fails(&mut Lab::command(&lab.folder)), &[message]);
        assert!(std::fs::read(lab.path("state.db")).unwrap() == before, "{damage}");
    }
}
