//! `talkplane ctl`.

use super::chatting;
use crate::lab::*;
use std::io::Write;
use std::process::Command;

#[test]
fn ctl_edits_the_directory() {
    let (lab, _peers) = chatting();
    let ctl = |arguments: &str| run(&mut lab.ctl(arguments));
    let (mut create, mut input) = Process::interactive(
        &mut lab
            .ctl("users create sip:zoe@example.org password=- priority=3 allow=emergency,adhoc"),
    );
    input.write_all(b"0123\n").unwrap();
    assert_eq!(create.finish(), Some(0));
    assert_eq!(Peer::new("zoe").register_with("0123", 600).status(), Some(200));
    ctl("users change sip:zoe@example.org allow-=adhoc allow+=regroup priority=");
    assert_eq!(
        ctl("users list zoe"),
        "ID                   PRIORITY  ALLOW              AFFILIATE  TAGS\nsip:zoe@example.org  0         emergency regroup\n"
    );
    ctl("groups create sip:zone@example.org members=sip:zoe@example.org mix=true");
    assert_holds(
        &ctl("--json groups show sip:zone@example.org"),
        &["\"mix\":true", "\"members\":[\"sip:zoe@"],
    );
    ctl("partners create ems address=udp:198.51.100.2:5070 password=1");
    assert_holds(
        &(ctl("partners list") + &ctl("aliases list")),
        &["udp:198.51.100.2:5070", "sip:chief@"],
    );

    ctl("backup copy.db");
    let rows: String = (0..2500).map(|user| id(&format!("u{user}")) + "\n").collect();
    std::fs::write(lab.path("fleet.csv"), format!("id\n{rows}")).unwrap();
    assert_holds(&ctl("--json users import fleet.csv --dry-run"), &["\"created\":2500"]);
    ctl("users import fleet.csv");
    assert_eq!(
        ["", " --limit 1001"].map(|limit| ctl(&format!("users list{limit}")).lines().count()),
        [2509, 1002]
    );
    ctl("users delete sip:zoe@example.org");
    ctl("restore copy.db");
    assert_eq!(ctl("users list").lines().count(), 9);
    assert_holds(
        &(ctl("audit definitions") + &ctl("audit --user zoe")),
        &["2500 definitions changed by an import", "changed (allow, priority)", "127.0.0.1"],
    );

    for (arguments, message) in [
        ("backup copy.db", "copy.db exists already"),
        ("users change sip:bob@example.org priority=high", "priority: invalid type"),
        ("users import site.toml", "cannot import site.toml: "),
        ("--token wrong status", "401 Unauthorized"),
        ("--url 127.0.0.1:1 status", "cannot reach the server"),
    ] {
        assert_holds(&fails(&mut lab.ctl(arguments)), &[message]);
    }
}

#[test]
fn ctl_watches_and_steers_calls() {
    let (mut lab, [mut alice, mut bob, mut carol]) = chatting();
    let call = lab.call("chat").unwrap()["id"].to_string();
    let ctl = |arguments: &str| {
        run(&mut lab.ctl(&arguments.replace('#', &call).replace('@', "@example.org")))
    };
    assert_eq!(alice.signals("chat", EMERGENCY).status(), Some(200));
    for peer in [&mut bob, &mut carol] {
        peer.answer();
    }
    alice.is_heard_by(&[&bob, &carol]);
    eventually("the talker", || ctl("calls list").contains("sip:alice@").then_some(()));
    for (arguments, expected) in [
        ("calls show #", "198.51.100.11:"),
        ("status", "COUNTS FLOOR GRANTS"),
        ("top --seconds 1", "1 calls, 3 legs, 3 clients, 1 emergency groups"),
        ("emergencies list", "sip:alice@"),
        ("affiliations sip:chat@", "sip:carol@example.org  true"),
        ("registrations list bob", "udp:198.51.100.11:"),
        ("registrations show sip:bob@", "sip:fire@"),
        ("regroups form sip:joint@ sip:other@ sip:parking@", "sip:joint@"),
        ("regroups list", "sip:other@example.org sip:parking@"),
    ] {
        assert_holds(&ctl(arguments), &[expected]);
    }
    let mut dave = Peer::registered("dave");
    ctl("calls start sip:dave@");
    dave.answer();
    let actions = [
        "calls revoke # sip:alice@",
        "calls remove # sip:carol@",
        "calls end #",
        "emergencies cancel sip:chat@",
        "regroups cancel sip:joint@",
        "registrations affiliate sip:bob@ sip:other@",
        "registrations select sip:bob@ sip:chat@",
        "registrations end sip:dave@",
        "drain --wait",
        "drain --cancel",
    ];
    actions.iter().for_each(|action| _ = ctl(action));
    assert_eq!(ctl("audit").matches(" action ").count(), actions.len() + 2);
    assert_holds(&ctl("history"), &["sip:chat@", "emergency"]);
    ctl("reload");
    ctl("drain --stop");
    assert_eq!(lab.server.finish(), Some(0));
}

#[test]
fn bash_completes_its_commands() {
    let script = "source <($0 completions bash); COMP_WORDS=(talkplane ctl reg); COMP_CWORD=2; _talkplane talkplane reg ctl; echo ${COMPREPLY[@]}";
    assert_eq!(run(Command::new("bash").args(["-c", script, BINARY])), "registrations regroups\n");
}
