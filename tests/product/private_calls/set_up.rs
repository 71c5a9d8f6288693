//! Calls to one user: commencement, floor and media, aliases, call-back and release.

use super::*;
use crate::procedures::pre_established::{acknowledge, establish, refer};
use serde_json::json;
use talkplane_codec::Format;

everywhere!(
    a_private_call_has_a_floor_and_ends_when_either_party_leaves,
    both_parties_of_a_full_duplex_call_talk_at_once
);

fn a_private_call_has_a_floor_and_ends_when_either_party_leaves(setup: Setup) {
    let _lab = start_with(setup, &[], "");
    let [mut alice, mut dave, mut carol] = ["alice", "dave", "carol"].map(Peer::registered);
    for callee_leaves in [false, true] {
        let invite = alice.calls_privately(&mut dave, "");
        assert_eq!(
            invite.says(
                "session-type mcptt-request-uri mcptt-calling-user-id mcptt-calling-group-id"
            ),
            "private dave alice -"
        );
        assert_holds(invite.header("Contact"), &["isfocus"]);
        alice.talks_to(&[&dave]);
        dave.talks_to(&[&alice]);
        let [leaver, other] =
            if callee_leaves { [&mut dave, &mut alice] } else { [&mut alice, &mut dave] };
        leaver.hang_up();
        assert_eq!(other.is_released(), "a party hung up");
    }
    carol.is_left_alone();
}

fn both_parties_of_a_full_duplex_call_talk_at_once(setup: Setup) {
    let _lab = start_with(setup, &[], "");
    let [mut alice, mut bob] =
        [Peer::registered("alice"), Peer::registered("bob").using(Format::Pcmu)]
            .map(|peer| peer.with(|peer| peer.has_floor_control = false));
    let invite = alice.calls_privately(&mut bob, "");
    assert!(!invite.body().contains("m=application"), "{invite:?}");
    hum(&mut [&mut alice, &mut bob], 50);
    assert_eq!([alice.voices_heard(), bob.voices_heard()], [["bob"], ["alice"]]);
}

#[test]
fn a_callee_answers_automatically_by_hand_or_by_force() {
    let (lab, [mut alice, mut bob]) = start();
    let mode = |invite: &Text| {
        ["Answer-Mode", "Priv-Answer-Mode"].map(|name| invite.header(name).to_string())
    };
    for (header, expected) in [
        ("", ["Auto", ""]),
        ("Priv-Answer-Mode: Manual", ["Auto", ""]),
        ("Priv-Answer-Mode: Auto", ["Auto", "Auto"]),
    ] {
        alice.headers = header.into();
        assert_eq!(mode(&alice.calls_privately(&mut bob, "")), expected, "{header}");
        alice.hang_up();
        bob.is_released();
    }

    alice.headers = "Answer-Mode: Manual".into();
    alice.invite_users("bob", PRIVATE);
    let invite = bob.rings();
    assert_eq!((alice.progress(), mode(&invite)), (180, ["Manual", ""].map(String::from)));
    bob.picks_up(&invite);
    alice.connected();
    alice.talks_to(&[&bob]);
    alice.hang_up();
    bob.is_released();

    alice.invite_users("bob", PRIVATE);
    let invite = bob.rings();
    assert_eq!(alice.progress(), 180);
    alice.send("CANCEL", "", "");
    bob.stops_ringing(&invite);
    alice.sip.receive(|message| message.status() == Some(487));
    lab.has_no(&["calls", "legs"]);
    let missed = "the caller gave up before it was answered".to_string();
    eventually("the history", || {
        lab.api().column("history", "ending").contains(&missed).then_some(())
    });
}

#[test]
fn a_party_that_has_restarted_calls_again_in_place_of_its_dead_call() {
    let (lab, [mut alice, mut bob]) = start();
    alice.calls_privately(&mut bob, PRIVATE_EMERGENCY);
    let mut alice = Peer::registered("alice");
    alice.invite_users("bob", &format!("{PRIVATE}{PRIVATE_EMERGENCY}"));
    bob.is_released();
    bob.answer();
    alice.connected();
    alice.talks_to(&[&bob]);
    assert_eq!(lab.metric("talkplane_calls "), 1);
}

#[test]
fn a_callees_refusal_reaches_the_caller_with_its_warning() {
    let (lab, [mut alice, mut bob]) = start();
    for (answer, expected) in [
        ("480 Temporarily Unavailable\nWarning: 399 bob \"110 user declined\"", "480 110"),
        ("486 Busy Here", "486"),
        ("503 Service Unavailable", "480"),
    ] {
        alice.invite_users("bob", PRIVATE);
        let invite = bob.rings();
        bob.respond(&invite, answer, "");
        let verdict = alice.sip.final_response().verdict();
        assert!(verdict.starts_with(expected), "{answer}: {verdict}");
    }
    lab.has_no(&["calls", "legs"]);
}

#[test]
fn all_of_a_callees_clients_ring_and_one_gets_the_call() {
    let (_lab, [mut alice, mut radio]) = start::<2>();
    let mut desk = Peer::at("bob", [198, 51, 100, 14].into(), false).with(Peer::register);
    alice.invite_users("bob", PRIVATE);
    let invites = [radio.rings(), desk.rings()];
    desk.picks_up(&invites[1]);
    radio.stops_ringing(&invites[0]);
    alice.connected();
    desk.talks_to(&[&alice]);
}

#[test]
fn a_private_call_runs_beside_a_group_call_and_shows_in_the_api_and_the_history() {
    let (lab, [mut alice, mut bob]) = start();
    let [mut carol, second] = ["carol", "bob"].map(|name| Peer::new(name).joined());
    alice.invite_users("bob", PRIVATE);
    bob.answer();
    alice.connected();
    carol.talks_to(&[&second]);
    alice.is_heard_by(&[&bob]);
    eventually("the talk", || (lab.call("bob")?["talkers"][0] == id("alice")).then_some(()));
    assert!(carol.heard().is_empty() && second.heard().is_empty());

    let private = json!({"callee": id("bob"), "first_to_answer": false, "full_duplex": false});
    let calls = lab.api().get("calls")["calls"].take();
    let call = calls.as_array().unwrap().iter().find(|call| call["model"] == "private").unwrap();
    assert_eq!((&call["caller"], &call["private"]), (&json!(id("alice")), &private));
    assert_holds(&run(&mut lab.ctl("calls list")), &["private", "sip:alice@example.org"]);
    assert_eq!(lab.api().column("groups", "id"), ["chat", "fire", "other", "parking"]);

    lab.api().ok(&format!("DELETE calls/{}", call["id"]), "");
    alice.is_released();
    bob.is_released();
    let past = eventually("the history", || lab.api().get("history")["history"].get(0).cloned());
    assert_eq!((&past["private"], &past["talk_bursts"]), (&private, &json!(1)));
}

#[test]
fn a_private_call_ends_after_its_hang_time() {
    let _lab = start_with(Setup::DPDK, &[], "[private_call]\nhang_time = '300ms'");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.calls_privately(&mut bob, "");
    assert_eq!([alice.is_released(), bob.is_released()], ["its hang time passed"; 2]);
}

#[test]
fn a_private_calls_key_and_protected_voice_pass_untouched() {
    const KEY: &str = "a=key-mgmt:mikey AQIDBAUGBwg=\r\n";
    let (_lab, peers) = start();
    let [mut alice, mut bob] = peers.map(|peer: Peer| peer.with(|peer| peer.profile = "RTP/SAVP"));
    alice.attributes[0] = KEY.into();
    assert_holds(alice.calls_privately(&mut bob, "").body(), &["RTP/SAVP", KEY]);
    alice.press();
    alice.until("Granted");
    bob.until("Taken alice");
    let context = || Libsrtp::new(GCM, &[9; 28], Some("1000abcd"));
    let packet = context()
        .protect(&[&[0x80, 97, 0, 1, 0, 0, 0, 1, 0, 0, 0, 7][..], b"for bob alone"].concat());
    alice.audio.send_to(&packet, alice.server_audio.unwrap()).unwrap();
    assert_eq!(Packet::next(&bob.audio).bytes, packet);
}

#[test]
fn a_call_to_a_functional_alias_is_redirected_to_its_holder() {
    let (_lab, [mut alice, mut bob]) = start();
    let to_alias = format!("{PRIVATE}{TO_ALIAS}");
    assert_eq!(alice.is_refused("medic", &to_alias), "403 145");
    assert_eq!(bob.activate(&["medic"], ""), "200");
    alice.invite_users("medic", &to_alias);
    let redirection = alice.sip.final_response();
    assert_eq!((redirection.status(), &*redirection.says("mcptt-request-uri")), (Some(300), "bob"));
    assert_eq!(
        alice.calls_privately(&mut bob, &called_alias("medic")).says("called-functional-alias-URI"),
        "medic"
    );
    alice.talks_to(&[&bob]);
}

#[test]
fn a_call_back_request_and_its_response_are_passed_on() {
    let users = [("dave", "allow = ['private-call']\ndeny = ['cancel-call-back']")];
    let _lab = start_with(Setup::DPDK, &users, "");
    let [mut carol, mut dave] = ["carol", "dave"].map(Peer::registered);
    let send = |from: &mut Peer, to: &str, elements: &str| {
        from.message(&[info(&format!("<anyExt>{elements}</anyExt>")), named(to)[0].clone()])
    };
    let request = "<request-type>private-call-call-back-request</request-type>\
                   <urgency-ind>high</urgency-ind><time-of-request>2030-01-31T12:00:00</time-of-request>";
    assert_eq!(send(&mut dave, "carol", request), "200");
    assert_eq!(
        carol
            .receives("MESSAGE")
            .says("mcptt-calling-user-id request-type urgency-ind time-of-request"),
        "dave private-call-call-back-request high 2030-01-31T12:00:00"
    );
    let response = "<response-type>private-call-call-back-response</response-type>";
    assert_eq!(send(&mut carol, "dave", response), "200");
    assert_eq!(
        dave.receives("MESSAGE").says("mcptt-calling-user-id response-type"),
        "carol private-call-call-back-response"
    );

    let cancel = "<request-type>private-call-call-back-cancel-request</request-type>";
    assert_eq!(send(&mut carol, "dave", request), "403 151");
    assert_eq!(send(&mut dave, "carol", cancel), "403 152");
    assert_eq!(send(&mut dave, "carol alice", request), "403 145");
    assert!(send(&mut dave, "erin", request).starts_with("404"));
    [carol, dave].iter_mut().for_each(Peer::is_left_alone);
}

#[test]
fn a_private_call_is_made_and_taken_on_pre_established_sessions() {
    let (_lab, [mut alice, mut bob]) = start();
    let (session, _) = (establish(&mut alice), establish(&mut bob));
    assert_eq!(refer(&mut alice, &session, "bob", PRIVATE), "200");
    let (subtype, fields) = acknowledge(&bob, 0);
    assert_eq!((subtype, fields[0].1.as_bytes()[0]), (16, 1), "a Connect for a private session");
    assert!(fields.contains(&(5, id("alice"))) && fields.iter().all(|(field, _)| *field != 3));
    acknowledge(&alice, 0);
    alice.talks_to(&[&bob]);
    bob.talks_to(&[&alice]);
    bob.hang_up();
    assert_eq!(acknowledge(&alice, 0).0, 17, "a Disconnect");
    alice.is_left_alone();
}
