//! Each floor mode and right, as the site file configures it.

use crate::lab::*;
use talkplane_wire::app::floor::Indicator;
use talkplane_wire::floor_field;

everywhere!(
    requests_wait_in_the_queue,
    requests_are_denied_without_a_queue,
    a_request_cuts_in,
    the_floors_timers_run
);

/// A field that holds a user's ID, after the octets `prefix`.
fn naming(id: u8, prefix: &str, name: &str) -> String {
    let uri = format!("sip:{name}@example.org");
    let field = format!("{id:02x}{:02x}{prefix}{}", prefix.len() / 2 + uri.len(), hex::encode(uri));
    format!("{field:0<width$}", width = field.len().next_multiple_of(8))
}

fn requests_wait_in_the_queue(setup: Setup) {
    let (_lab, [alice, mut bob, carol, dave]) =
        Lab::chat(setup, Site { chat: "queue_size = 2", ..Site::default() });
    alice.takes_floor(&[&bob, &carol, &dave]);
    for (peer, answer) in [(&bob, "Queued 1"), (&carol, "Queued 2"), (&dave, "Deny 7")] {
        peer.press();
        peer.is_told(&[answer]);
    }
    carol.signal(8, "");
    carol.is_told(&["Queued 2"]);
    alice.signal(20, "");
    alice.is_told(&["Ack", "Taken bob"]);
    bob.is_told(&["Granted"]);
    carol.is_told(&["Queued 1", "Taken bob"]);
    bob.say("my turn");
    alice.hears("my turn");
}

fn requests_are_denied_without_a_queue(setup: Setup) {
    let site = Site {
        chat: "floor = 'deny'\nreceive_only = ['sip:carol@example.org']",
        ..Site::default()
    };
    let (_lab, [alice, bob, carol]) = Lab::chat(setup, site);
    carol.press();
    carol.is_told(&["Deny 5"]);
    alice.takes_floor(&[&bob, &carol]);
    bob.press();
    bob.is_told(&["Deny 1"]);
}

fn a_request_cuts_in(setup: Setup) {
    let (_lab, [mut alice, mut bob, carol]) =
        Lab::chat(setup, Site { chat: "floor = 'cut-in'", ..Site::default() });
    alice.takes_floor(&[&bob, &carol]);
    bob.takes_floor(&[&carol]);
    alice.is_told(&["Revoke 4", "Taken bob"]);
    alice.say("too late");
    bob.say("cutting in");
    carol.hears("cutting in");
}

fn the_floors_timers_run(setup: Setup) {
    let timers =
        "t1 = '2s', t2 = '100ms', t3 = '300ms', t8 = '50ms', c8 = 2, t20 = '50ms', c20 = 2";
    let (_lab, [mut alice, bob]) = Lab::chat(setup, Site { timers, ..Site::default() });
    alice.takes_floor(&[&bob]);
    bob.press();
    bob.is_told(&["Queued 1"]);
    alice.say("on and on");
    alice.is_told(&["Revoke 2", "Revoke 2", "Taken bob", "Idle"]);
    bob.is_told(&["Granted", "Granted", "Idle"]);
}

#[test]
fn urgency_preempts_priority_and_priority_preempts_from_its_threshold() {
    let users = [
        ("bob", "priority = 4"),
        ("carol", "priority = 9"),
        ("dave", "allow = ['imminent-peril']"),
        ("erin", "allow = ['emergency']"),
    ];
    let site = Site {
        users: &users,
        chat: "preempt_priority = 5",
        media: "dscp = { emergency = 56 }",
        ..Site::default()
    };
    let (_lab, [alice, bob, mut carol, mut dave, mut erin]) = Lab::chat(Setup::DPDK, site);
    alice.takes_floor(&[&bob, &carol, &dave, &erin]);
    bob.press_at(200);
    bob.is_told(&["Queued 1"]);
    carol.press_at(9);
    alice.is_told(&["Revoke 4"]);
    alice.release();
    carol.is_told(&["Queued 1", "Granted"]);
    carol.say("priority");
    assert_eq!(alice.hears("priority").dscp, 34);

    dave.signal(0, "0d020800");
    carol.is_told(&["Revoke 4"]);
    carol.release();
    dave.is_told(&["Taken carol", "Queued 1", "Granted"]);
    dave.say("peril");
    assert_eq!(alice.hears("peril").dscp, 44);

    erin.signal(0, "0d021000");
    dave.is_told(&["Revoke 4"]);
    dave.release();
    let granted = erin.is_told(&["Taken carol", "Taken dave", "Queued 1", "Granted"]);
    erin.say("emergency");
    assert_eq!((granted.dscp, alice.hears("emergency").dscp), (56, 56));
}

#[test]
fn an_emergency_call_is_marked_for_everyone_in_it() {
    for setup in [Setup::SOCKETS, Setup::DPDK] {
        let (lab, [mut alice, mut bob]) = Lab::chat(
            setup,
            Site { users: &[("bob", "allow = ['emergency']")], ..Site::default() },
        );
        alice.takes_floor(&[&bob]);
        (bob.info, bob.floor_options) =
            ("<emergency-ind>true</emergency-ind>", "mc_implicit_request");
        bob.offer("chat");
        bob.connected();
        alice.is_told(&["Revoke 4"]);
        alice.say("last words");
        assert_eq!(bob.hears("last words").dscp, 46);
        assert_eq!(lab.call("chat").unwrap()["priority"], "emergency");
    }
}

#[test]
fn only_the_originator_of_a_broadcast_talks() {
    let _lab = Lab::start(
        Setup::DPDK,
        Site { users: &[("alice", "allow = ['broadcast']")], ..Site::default() },
    );
    let alice = Peer::new("alice")
        .with(|alice| alice.info = "<broadcast-ind>true</broadcast-ind>")
        .joined();
    let bob = Peer::new("bob").joined();
    bob.press();
    bob.is_told(&["Deny 5"]);
    alice.press();
    assert_eq!(
        floor_field!(bob.is_told(&["Taken alice"]).message(), PermissionToRequest),
        Some(false)
    );
}

#[test]
fn on_a_dual_floor_both_talkers_are_heard() {
    let site =
        Site { users: &[("bob", "priority = 5")], chat: "dual_floor = true", ..Site::default() };
    let (_lab, [mut alice, mut bob, carol]) = Lab::chat(Setup::DPDK, site);
    alice.takes_floor(&[&bob, &carol]);
    bob.press_at(5);
    assert!(
        floor_field!(carol.is_told(&["Taken bob"]).message(), Indicator)
            .unwrap()
            .has(Indicator::DUAL_FLOOR)
    );
    alice.say("first");
    bob.say("over the first");
    assert_ne!(carol.hears("first").rtp().0.ssrc, carol.hears("over the first").rtp().0.ssrc);
    bob.release();
    carol.is_told(&["Idle"]);
    alice.say("still on");
    carol.hears("still on");
}

#[test]
fn several_talk_at_once_and_each_stream_is_forwarded() {
    let chat = "floor = 'multi-talker'\ntalkers = 2\nmulti_talkers = ['sip:bob@example.org', 'sip:carol@example.org']";
    let (_lab, [mut alice, mut bob, carol, dave]) =
        Lab::chat(Setup::DPDK, Site { chat, ..Site::default() });
    alice.takes_floor(&[&bob, &carol, &dave]);
    bob.takes_floor(&[&alice, &carol, &dave]);
    alice.say("one");
    bob.say("two");
    ["one", "two"].into_iter().for_each(|words| _ = dave.hears(words));
    carol.press();
    carol.is_told(&["Queued 1"]);
    dave.press();
    dave.is_told(&["Queued 2"]);
    alice.release();
    bob.is_told(&["ReleaseMultiTalker alice", "Taken carol"]);
    bob.release();
    dave.is_told(&[
        "Queued 1",
        "ReleaseMultiTalker alice",
        "Taken carol",
        "ReleaseMultiTalker bob",
    ]);
    carol.release();
    dave.is_told(&["Granted"]);
}

#[test]
fn a_supervisor_clears_the_queue_and_stops_a_talker() {
    let (_lab, [alice, bob, carol]) = Lab::chat(
        Setup::DPDK,
        Site { users: &[("carol", "allow = ['supervise-floor']")], ..Site::default() },
    );
    alice.takes_floor(&[&bob, &carol]);
    bob.press();
    bob.is_told(&["Queued 1"]);
    bob.signal(14, "15020000");
    bob.is_told(&["QueuedRequests 1"]);
    carol.signal(14, &format!("15020000{}", naming(22, "0113", "bob")));
    carol.is_told(&["QueuedRequests 0"]);
    bob.is_told(&["QueuedRequests"]);
    carol.signal(7, &naming(25, "", "alice"));
    alice.is_told(&["Revoke 7"]);
}

#[test]
fn a_listener_stops_and_resumes_its_copy() {
    let (_lab, [mut alice, bob, carol]) = Lab::chat(Setup::DPDK, Site::default());
    alice.takes_floor(&[&bob, &carol]);
    for (flow, words) in [("18020000", "paused"), ("18028000", "resumed")] {
        bob.signal(27, flow);
        bob.is_told(&["Ack"]);
        alice.say(words);
        carol.hears(words);
    }
    bob.hears("resumed");
}

#[test]
fn alias_and_location_reach_listeners_but_not_old_clients_nor_against_privacy() {
    let users = [
        ("alice", "alias = 'sip:chief@example.org'"),
        ("carol", "profile = 'legacy'\nprivate = true"),
    ];
    let (_lab, [alice, bob, carol]) =
        Lab::chat(Setup::DPDK, Site { users: &users, ..Site::default() });
    let dave = Peer::new("dave").with(|dave| dave.headers = "Privacy: id".into()).joined();
    let location = "130706457c2501ac34000000";
    alice.signal(0, location);
    let taken = bob.is_told(&["Taken alice"]);
    assert_eq!(floor_field!(taken.message(), Alias), Some("sip:chief@example.org"));
    assert_eq!(
        hex::encode(floor_field!(taken.message(), Location).unwrap().as_bytes()),
        "06457c2501ac34"
    );
    assert!(carol.is_told(&["Taken alice"]).message().raw_fields().all(|(id, _)| id <= 14));
    for (last, next) in [(&alice, &carol), (&carol, &dave)] {
        last.release();
        bob.is_told(&["Idle"]);
        next.signal(0, location);
        assert_eq!(floor_field!(bob.is_told(&["Taken"]).message(), Location), None);
    }
}
