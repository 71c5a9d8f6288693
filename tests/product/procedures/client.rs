//! `talkplane client` on both sides of each procedure.

use crate::lab::*;
use std::io::Write;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

const CHIEF: &str = "allow = ['emergency', 'imminent-peril', 'cancel-emergency', 'broadcast', 'regroup', 'adhoc', 'remote-selection', 'remote-affiliation', 'take-over-alias']";

fn start<const N: usize>(fire: &str) -> (Lab, [Console; N]) {
    let more = [group("pattern", &[], "template = true"), "[[alias]]\nid = 'sip:chief@example.org'\nusers = ['sip:alice@example.org', 'sip:bob@example.org']".into()];
    let lab = super::start(&[("alice", CHIEF)], fire, &more.concat());
    wav::write(&lab.path("tone.wav"), &tone(pitch("alice"), 40)).unwrap();
    let consoles = std::array::from_fn(|index| Console::new(&lab, USERS[index]));
    (lab, consoles)
}

#[track_caller]
fn heard_alice(lab: &Lab, listener: &mut Console) {
    listener.does("save heard.wav");
    assert_eq!(voices_in(&wav::read(&lab.path("heard.wav")).unwrap()), ["alice"]);
}

#[test]
fn the_client_affiliates_takes_aliases_and_answers_by_hand() {
    let (lab, [mut alice, mut bob, mut carol]) = start("required = ['sip:carol@example.org']");
    bob.does("presence --watch").does("aliases @chief").shows("aliases @chief");
    alice.does("aliases @chief").shows("could take over @chief").does("aliases @chief --take-over");
    bob.shows("aliases none");
    alice
        .does("affiliate @fire @chat --user @bob")
        .does("bind @chief @fire")
        .does("locate -33.8568 151.2153");
    bob.shows("@bob has groups @fire @chat;").does("answer-mode manual");
    carol.does("answer-mode manual");

    writeln!(alice.keys, "call sip:fire@example.org").unwrap();
    bob.shows("ringing: a call on @fire, by @alice")
        .does("accept")
        .shows("in a call with @fire, called by @alice as @chief");
    carol.shows("ringing").does("decline");
    alice
        .shows("no answer from @carol")
        .does("participants")
        .shows("in the call on @fire: @alice as @chief, @bob")
        .does("speak tone.wav");
    bob.shows("the talker acts as @chief")
        .shows("the talker is at -33.8568, 151.2153")
        .shows("floor idle");
    heard_alice(&lab, &mut bob);

    carol
        .does("call @fire")
        .does("hang-up")
        .does("rejoin")
        .shows("in a call with")
        .shows("in a call with");
    bob.does("log-off")
        .shows("the call with @fire has ended")
        .does("call @chat")
        .shows("404 Not Found (141 ");
    alice.does("select @carol @other").shows("@carol has selected the group");
    carol.shows("@other is selected, by @alice").does("presence").shows("has groups @fire @other;");
    carol
        .does("locate 91 0")
        .shows("a latitude is at most 90")
        .does("upgrad")
        .shows("unrecognized subcommand 'upgrad'");
}

#[test]
fn the_client_declares_emergencies_and_is_told_of_them() {
    let (lab, [mut alice, mut bob]) = start("");
    alice
        .does("locate 51.5 -0.12")
        .does("alert @fire")
        .shows("the server confirms our request on @fire");
    bob.shows("alert raised on @fire, by @alice, at 51.5000, -0.1200");
    alice.does("cancel @fire alert").does("call @fire --imminent-peril");
    bob.shows("alert cancelled on @fire").shows("imminent peril raised on @fire");
    alice.does("upgrade emergency alert").does("speak tone.wav");
    bob.shows("emergency raised on @fire, by @alice").shows("alert raised").shows("floor idle");
    heard_alice(&lab, &mut bob);
    bob.does("downgrade emergency").shows("403 Forbidden (100 ");
    eventually("the talk to end", || {
        (lab.call("fire").unwrap()["legs"][0]["talking"] == false).then_some(())
    });
    alice.does("downgrade emergency alert").does("hang-up");
    bob.shows("emergency cancelled on @fire").shows("alert cancelled").shows("has ended");
    alice
        .does("call @fire --emergency")
        .does("hang-up")
        .does("call @chat")
        .shows("emergency raised on @chat");
    alice.does("cancel @fire emergency").does("call @other");
    assert_eq!(lab.call("other").unwrap()["priority"], "normal");
    bob.shows("emergency raised").shows("emergency cancelled");
}

#[test]
fn the_client_regroups_and_broadcasts_over_pre_established_sessions() {
    let (lab, [mut alice, mut bob]) = start("");
    [&mut alice, &mut bob].into_iter().for_each(|console| _ = console.does("pre-establish"));
    bob.does("call @pattern").shows("403 Forbidden (116 ");
    for (form, kind) in [
        ("regroup @joint @pattern @fire @chat", ""),
        ("regroup @joint @pattern --users @alice @bob", ""),
        ("create-group @joint @bob --broadcast", "--broadcast"),
    ] {
        alice.does(form).does(&format!("call @joint --press {kind}")).does("speak tone.wav");
        bob.shows("regrouped into @joint");
        bob.shows("floor taken by @alice").shows("floor idle");
        heard_alice(&lab, &mut bob);
        alice.does(if kind.is_empty() { "hang-up" } else { "wait 0s" });
        bob.shows("the call with @joint has ended");
        alice.shows("the call with @joint has ended").does("cancel-regroup @joint");
        bob.shows("the regroup @joint is cancelled");
    }
    assert!(!alice.process.output().contains("error"));

    let script = |lines: &[&str]| {
        Process::spawn(
            client_command(&lab, "dave")
                .args(lines.iter().flat_map(|line| ["--do".into(), expand(line)])),
        )
    };
    let mut good = script(&["affiliate @fire", "call @fire", "wait 10ms"]);
    assert!(
        good.finish() == Some(0) && good.output().contains("in a call with sip:fire@example.org")
    );
    let mut refused = script(&["call @fire", "call @chat"]);
    assert!(
        refused.finish() == Some(1)
            && refused.output().contains("(120 ")
            && !refused.output().contains("in a call")
    );
    assert_eq!(script(&["call"]).finish(), Some(2));
}

#[test]
fn the_client_makes_and_changes_ad_hoc_calls_and_alerts() {
    let (lab, [mut alice, mut bob, mut carol, mut dave]) = start("");
    alice.does("ad-hoc --required @dave").shows("in a call with sip:adhoc-");
    alice.does("add @carol @nobody").shows("all were added but @nobody").does("remove @dave");
    dave.shows("has ended: the user is no longer one of its members");
    carol.shows("called by @alice");
    bob.does("locate 48.2 16.37");
    alice.does("criteria 'near 48.2 16.37'").shows("(187 ").does("criteria 'near 48.2 16.37 1km'");
    bob.shows("in a call with");
    alice.does("speak tone.wav").does("end");
    bob.shows("has ended: a user released it");
    heard_alice(&lab, &mut bob);

    alice
        .does("pre-establish")
        .does("ad-hoc --criteria 'near 48.2 16.37 1km' --press")
        .shows("floor granted")
        .does("end");
    bob.shows("has ended: a user released it");
    alice.does("call @fire").does("regroup @joint @pattern @fire --merge").does("speak tone.wav");
    carol.shows("regrouped into @joint").shows("floor taken by @alice");
    alice.does("alert-ad-hoc @carol").shows("the server confirms our request on sip:adhoc-");
    carol.shows("alert raised on sip:adhoc-");
}
