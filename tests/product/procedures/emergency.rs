//! Emergency, imminent peril and alerts (TS 23.379 10.6.2.6).

use super::start;
use crate::lab::*;

const MAY_CALL: &str = "allow = ['emergency', 'imminent-peril']";
const MAY_CANCEL: &str = "allow = ['cancel-emergency']";
const WITH_ALERT: &str = "<alert-ind>true</alert-ind><emergency-ind>true</emergency-ind>";
const NO_PERIL: &str = "<imminentperil-ind>false</imminentperil-ind>";
const STATE: &str = "emergency-ind imminentperil-ind alert-ind mcptt-calling-user-id";

/// The DSCP of a talker's voice.
fn marking(talker: &mut Peer, listener: &Peer) -> u8 {
    talker.is_heard_by(&[listener]);
    talker.say("marked");
    let dscp = listener.hears("marked").dscp;
    talker.release();
    talker.until("Idle");
    dscp
}

#[test]
fn an_emergency_call_affiliates_its_caller_and_its_state_outlives_it() {
    let lab = start(&[("dave", MAY_CALL), ("alice", "priority = 9")], "", "");
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    (dave.info, dave.parts, dave.headers) =
        (WITH_ALERT, vec![location(7, 8)], "Resource-Priority: mcpttp.15".into());
    let invite = dave.gathers("fire", &mut [&mut alice, &mut bob]).remove(0);
    assert_eq!(
        (&*invite.says(STATE), &*invite.says("latitude"), invite.header("Resource-Priority")),
        ("true - true dave", "7", "mcpttp.15")
    );
    assert_eq!(dave.groups(), ["fire"]);

    // Whoever is in the emergency overrides any priority, and everyone's voice is marked.
    assert_eq!(marking(&mut bob, &alice), 46);
    alice.press_at(9);
    alice.until("Granted");
    dave.press();
    alice.until("Revoke 4");
    [&mut alice, &mut dave].into_iter().for_each(Peer::hang_up);
    bob.receives("BYE");

    let mut carol = Peer::registered("carol");
    assert_eq!(
        [(); 2].map(|()| carol.receives("MESSAGE").says(STATE)),
        ["true - - dave", "- - true dave"]
    );
    bob.invite("fire");
    assert_eq!(alice.answer().says("emergency-ind"), "true");
    assert_eq!(bob.connected().says("emergency-ind"), "true");
    assert_eq!(lab.call("fire").unwrap()["priority"], "emergency");
    let mut erin = Peer::affiliated("erin", &["fire"]);
    assert_eq!(erin.answer().says("emergency-ind"), "true");
    erin.hang_up();
    assert_eq!(erin.call("fire").says("emergency-ind"), "true", "a rejoin is told too");
}

#[test]
fn an_emergency_call_that_is_refused_changes_nothing() {
    let lab = start(&[("dave", MAY_CALL)], "", &group("calm", &["dave"], "deny = ['emergency']"));
    let [mut alice, mut dave, mut erin] = ["alice", "dave", "erin"].map(Peer::registered);
    for (caller, group, elements, verdict) in [
        (0, "fire", EMERGENCY, "403 100 false"),
        (0, "fire", PERIL, "403 100 false"),
        (1, "calm", EMERGENCY, "403 100 false"),
        (
            1,
            "fire",
            "<emergency-ind>true</emergency-ind><imminentperil-ind>true</imminentperil-ind>",
            "403 150 -",
        ),
        (1, "fire", "<alert-ind>true</alert-ind>", "403 150 -"),
    ] {
        let caller = [&mut erin, &mut dave].into_iter().nth(caller).unwrap();
        caller.info = elements;
        let refusal = caller.refusal(group);
        assert_eq!(format!("{} {}", refusal.verdict(), refusal.says("emergency-ind")), verdict);
        assert_eq!(caller.groups(), [""; 0]);
    }
    alice.is_left_alone();
    alice.headers = "Resource-Priority: mcpttp.15".into();
    assert_eq!(alice.refusal("chat").verdict(), "403 100");
    alice.headers = "Resource-Priority: mcptt.0\nResource-Priority: mcptt.0".into();
    alice.info = "<alert-ind>false</alert-ind><alert-ind>false</alert-ind><emergency-ind>false</emergency-ind>";
    alice.call("chat");
    assert_eq!(alice.signals("chat", EMERGENCY).verdict(), "403 100");
    assert_eq!(lab.call("chat").unwrap()["priority"], "normal");
}

#[test]
fn a_call_is_upgraded_to_an_emergency_and_an_authorised_user_cancels_it() {
    let lab = start(&[("alice", MAY_CALL), ("bob", MAY_CANCEL)], "", "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    carol.hang_up();
    assert_eq!(marking(&mut alice, &bob), 34);
    alice.floor_options = "mc_queueing;mc_implicit_request";
    assert_eq!(alice.signals("fire", EMERGENCY).verdict(), "200 ");
    let upgrade = bob.answer();
    assert_eq!(
        (&*upgrade.says(STATE), upgrade.header("Resource-Priority")),
        ("true - false alice", "mcpttp.15")
    );
    assert_eq!(carol.receives("MESSAGE").says(STATE), "true - false alice");
    alice.until("Granted");
    alice.say("mayday");
    assert_eq!(bob.hears("mayday").dscp, 46);

    // Not by just anyone, and not while someone who is in the emergency talks.
    eventually("the server to learn who talks", || {
        (lab.call("fire").unwrap()["legs"][0]["talking"] == true).then_some(())
    });
    for refusal in [alice.signals("fire", NO_EMERGENCY), bob.signals("fire", NO_EMERGENCY)] {
        assert_eq!(
            (refusal.verdict(), refusal.says("emergency-ind")),
            ("403 100".into(), "true".into())
        );
    }
    alice.release();
    eventually("the talk to end", || {
        (lab.call("fire").unwrap()["legs"][0]["talking"] == false).then_some(())
    });
    assert_eq!(bob.signals("fire", NO_EMERGENCY).verdict(), "200 ");
    let downgrade = alice.answer();
    assert_eq!(
        (&*downgrade.says(STATE), downgrade.header("Resource-Priority")),
        ("false - - bob", "mcpttp.0")
    );
    assert_eq!(carol.receives("MESSAGE").says(STATE), "false - - bob");
    assert_eq!(marking(&mut alice, &bob), 34);
}

#[test]
fn an_emergency_is_cancelled_without_a_call_or_by_its_time_limit() {
    let more = group("timed", &["alice", "bob"], "max_emergency_duration = '1s'");
    let _lab = start(&[("alice", MAY_CALL), ("bob", MAY_CANCEL)], "", &more);
    let mut alice = Peer::registered("alice").with(|alice| alice.info = WITH_ALERT);
    // Nobody else is there, and yet the emergency call stands.
    alice.call("fire");
    alice.hang_up();
    let mut bob = Peer::registered("bob");
    (0..2).for_each(|_| _ = bob.receives("MESSAGE"));
    assert_eq!(alice.message(&[about("fire", NO_EMERGENCY)]), "403 100");
    let both = format!(
        "{NO_EMERGENCY}<alert-ind>false</alert-ind><originated-by>sip:alice@example.org</originated-by>"
    );
    assert_eq!(bob.message(&[about("fire", &both)]), "200");
    assert_eq!(
        alice.receives("MESSAGE").says(&format!("{STATE} originated-by")),
        "false - false bob alice"
    );
    assert_eq!(
        bob.receives("MESSAGE").says("emergency-ind emergency-ind-rcvd alert-ind-rcvd"),
        "false true true"
    );
    Peer::registered("carol").is_left_alone();

    bob.affiliate(&["timed"]);
    alice.gathers("timed", &mut [&mut bob]);
    for member in [&mut alice, &mut bob] {
        assert_eq!(member.answer().says("emergency-ind"), "false");
    }
    assert_eq!(marking(&mut alice, &bob), 34);
}

#[test]
fn imminent_peril_is_started_upgraded_to_and_cancelled_by_whoever_declared_it() {
    let _lab = start(&[("alice", MAY_CALL), ("dave", MAY_CALL)], "", "");
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    dave.info = PERIL;
    let invite = dave.gathers("fire", &mut [&mut alice, &mut bob]).remove(0);
    assert_eq!(
        (&*invite.says(STATE), invite.header("Resource-Priority")),
        ("- true - dave", "mcpttp.14")
    );
    assert_eq!(marking(&mut bob, &alice), 44);
    assert_eq!(bob.signals("fire", NO_PERIL).verdict(), "403 100");
    for (elements, state) in [(NO_PERIL, "- false - dave"), (PERIL, "- true - dave")] {
        assert_eq!(dave.signals("fire", elements).verdict(), "200 ");
        assert_eq!([&mut alice, &mut bob].map(|member| member.answer().says(STATE)), [state; 2]);
    }

    // It outlives its call too, and is then cancelled by MESSAGE.
    [&mut alice, &mut dave].into_iter().for_each(Peer::hang_up);
    bob.receives("BYE");
    assert_eq!(
        bob.gathers("fire", &mut [&mut alice, &mut dave])[0].says("imminentperil-ind"),
        "true"
    );
    [&mut alice, &mut dave].into_iter().for_each(Peer::hang_up);
    assert_eq!(dave.message(&[about("fire", NO_PERIL)]), "200");
    assert_eq!(bob.receives("MESSAGE").says(STATE), "- false - dave");
}

#[test]
fn a_request_that_is_granted_in_part_is_told_the_true_state() {
    let _lab = start(&[("alice", MAY_CALL), ("bob", MAY_CALL)], "deny = ['alert']", "");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.info = WITH_ALERT;
    alice.invite("fire");
    assert_eq!(bob.answer().says(STATE), "true - false alice");
    assert_eq!(alice.connected().verdict(), "200 149");
    assert_eq!(alice.receives("INFO").says(STATE), "true - false -");
    assert_eq!(bob.signals("fire", PERIL).verdict(), "200 149");
    assert_eq!(bob.receives("INFO").says(STATE), "true false - -");
    alice.is_left_alone();
    assert_eq!(marking(&mut bob, &alice), 46);
}

#[test]
fn an_emergency_in_a_chat_invites_those_who_have_not_joined() {
    let _lab = start(&[("alice", MAY_CALL)], "", "");
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    let mut carol = Peer::affiliated("carol", &["chat"]).with(Peer::is_left_alone);
    alice.signals("chat", EMERGENCY);
    bob.answer();
    assert_eq!(carol.answer().says("session-type emergency-ind"), "chat true");
    alice.talks_to(&[&bob, &carol]);
}

#[test]
fn an_alert_reaches_members_and_later_affiliators_until_it_is_cancelled() {
    let _lab = start(
        &[("dave", "allow = ['emergency']\ndeny = ['share-location']"), ("bob", MAY_CANCEL)],
        "",
        "",
    );
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    let alert = [about("fire", "<alert-ind>true</alert-ind>"), location(7, 8)];
    assert_eq!(
        [alice.message(&alert), Peer::registered("outsider").message(&alert)],
        ["403 100", "403 116"]
    );
    let ends = [about(
        "fire",
        "<alert-ind>false</alert-ind><originated-by><mcpttURI>sip:dave@example.org</mcpttURI></originated-by>",
    )];
    for by_itself in [true, false] {
        assert_eq!(dave.message(&alert), "200");
        assert_eq!(dave.receives("MESSAGE").says("alert-ind alert-ind-rcvd"), "true true");
        let mut erin = Peer::affiliated("erin", &["fire"]);
        for member in [&mut alice, &mut bob, &mut erin] {
            assert_eq!(
                member
                    .receives("MESSAGE")
                    .says(&format!("{STATE} mcptt-calling-group-id latitude")),
                "- - true dave fire 7"
            );
        }
        assert_eq!(alice.message(&ends), "403 100");
        let verdict = if by_itself {
            dave.message(&[about("fire", "<alert-ind>false</alert-ind>")])
        } else {
            bob.message(&ends)
        };
        assert_eq!(verdict, "200");
        for member in [&mut alice, &mut bob, &mut dave, &mut erin] {
            assert_eq!(member.receives("MESSAGE").says("alert-ind"), "false");
        }
    }
    assert_eq!(dave.groups(), ["fire"]);
    Peer::registered("carol").is_left_alone();
}

#[test]
fn a_full_server_ends_its_least_important_call_for_an_emergency() {
    let users = [("alice", MAY_CALL), ("erin", "priority = 3")];
    let lab =
        Lab::start(Setup::DPDK, Site { users: &users, media: "max_calls = 2", ..Site::default() });
    let [mut alice, mut bob, mut dave, mut erin] =
        ["alice", "bob", "dave", "erin"].map(Peer::registered);
    dave.call("chat");
    erin.info = "<anyExt><user-requested-priority>3</user-requested-priority></anyExt>";
    erin.call("other");
    for elements in ["", PERIL] {
        alice.info = elements;
        assert_eq!(alice.refusal("fire").status(), Some(503));
    }
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    dave.receives("BYE");
    assert!(lab.call("other").is_some());
    alice.talks_to(&[&bob]);
}
