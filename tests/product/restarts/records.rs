//! Stored calls that cannot be taken up. None stops the start, and nobody is left in a dead call.

use super::*;

const LOST: &str = "the session did not outlast a failure of the server";
const CUT_OFF: &str = "it was cut off by a failure of the server";

/// A server that has been killed during Alice's emergency call with Bob.
fn killed_in_a_call() -> (Lab, [Peer; 2]) {
    let mut lab = Lab::start(Setup::SOCKETS, site());
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    alice.info = "";
    until_stored(&lab);
    lab.server.kill();
    (lab, [alice, bob])
}

fn assert_written_off(lab: &Lab, peers: &mut [Peer; 2]) {
    assert_eq!(peers.each_mut().map(Peer::is_released), [LOST; 2]);
    let past = eventually("the history", || lab.api().get("history")["history"].get(0).cloned());
    assert_eq!(
        [&past["group"], &past["priority"], &past["ending"]],
        [&id("fire"), "emergency", CUT_OFF]
    );
    assert_eq!(past["most_participants"], 2);
    assert_eq!(lab.api().column("emergencies", "group"), ["fire"]);
    assert_holds(&lab.server.output(), &[CUT_OFF]);
}

#[test]
fn a_member_whose_session_is_damaged_is_told_and_invited_again() {
    let (mut lab, [mut alice, mut bob]) = killed_in_a_call();
    sql(
        &lab,
        "UPDATE records SET json = json_set(json, '$.sdp', 7) WHERE kind = 'session' AND json LIKE '%sip:bob@198%'",
    );
    lab.restart();
    assert_eq!(bob.is_released(), LOST);
    assert_eq!(bob.answer().says("emergency-ind"), "true");
    alice.talks_to(&[&bob]);
    assert_holds(&lab.server.output(), &["a stored session could not be taken up"]);
}

#[test]
fn a_damaged_call_is_ended_and_is_in_the_history() {
    let (mut lab, mut peers) = killed_in_a_call();
    sql(&lab, "UPDATE records SET json = json_set(json, '$.worker', 'none') WHERE kind = 'call'");
    lab.restart();
    assert_written_off(&lab, &mut peers);
    crash(&mut lab, &[]);
    assert_eq!(lab.api().column("history", "group"), ["fire"]);
}

#[test]
fn a_byte_that_is_no_text_costs_only_its_call() {
    let (mut lab, mut peers) = killed_in_a_call();
    sql(
        &lab,
        "UPDATE records SET json = replace(json, 'fire', CAST(x'66ed' AS TEXT)) WHERE kind = 'call'",
    );
    lab.restart();
    assert_eq!(peers.each_mut().map(Peer::is_released), [LOST; 2]);
    assert_eq!(lab.api().column("emergencies", "group"), ["fire"]);
    assert_holds(&lab.server.output(), &["is not text"]);
}

#[test]
fn a_call_that_is_stale_is_ended_and_is_in_the_history() {
    let (mut lab, mut peers) = killed_in_a_call();
    sql(
        &lab,
        "UPDATE records SET json = json_set(json, '$.time', json_extract(json, '$.time') - 600) WHERE kind = 'run'",
    );
    lab.restart();
    assert_written_off(&lab, &mut peers);
}

#[test]
fn calls_that_several_runs_have_died_of_are_set_up_anew() {
    let (mut lab, mut peers) = killed_in_a_call();
    sql(&lab, "UPDATE records SET json = json_set(json, '$.attempts', 3) WHERE kind = 'run'");
    lab.restart();
    assert_eq!(peers.each_mut().map(Peer::is_released), [LOST; 2]);
    let [mut alice, mut bob] = peers;
    _ = (alice.answer(), bob.answer());
    alice.talks_to(&[&bob]);
}

#[test]
fn a_member_who_is_no_longer_one_is_not_taken_up() {
    let (mut lab, [mut alice, mut bob, carol]) = Lab::chat(Setup::SOCKETS, site());
    lab.edit_site(
        "model = 'chat'\nmembers = [\"sip:alice@example.org\", \"sip:bob@example.org\",",
        "model = 'chat'\nmembers = [\"sip:alice@example.org\",",
    );
    crash(&mut lab, &[&alice, &carol]);
    assert_eq!(bob.is_released(), LOST);
    alice.talks_to(&[&carol]);
    assert_eq!(lab.call("chat").unwrap()["participants"], 2);
}

#[test]
fn legs_whose_ports_are_gone_are_offered_others() {
    let (mut lab, [mut alice, mut bob]) = Lab::chat(Setup::SOCKETS, site());
    lab.edit_site("20000-20039", "21000-21039");
    crash(&mut lab, &[&alice, &bob]);
    _ = (alice.answer(), bob.answer());
    assert!(bob.server_audio.unwrap().port() >= 21000);
    alice.until("Idle");
    alice.talks_to(&[&bob]);
}
