//! What proxies and SIP cores do to a call's signalling.

use crate::lab::*;
use std::net::{Ipv4Addr, TcpListener};

#[test]
fn only_a_members_own_refusal_keeps_it_from_late_entry() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    let failures = [
        ("480 Temporarily Unavailable", true),
        ("404 Not Found", true),
        ("477 Send Failed", true),
        ("302 Moved Temporarily", true),
        ("480 Temporarily Unavailable\nWarning: 399 x \"110 declined\"", false),
        ("486 Busy Here", false),
        ("603 Decline", false),
    ];
    for (failure, is_invited_again) in failures {
        alice.gathers("fire", &mut [&mut bob]);
        let invite = carol.sip.request("INVITE");
        carol.respond(&invite, failure, "");
        carol.sip.request("ACK");
        carol.register();
        if is_invited_again {
            carol.answer();
            carol.hang_up();
        }
        carol.is_left_alone();
        alice.hang_up();
        bob.is_released();
    }
}

#[test]
fn options_in_a_dialog_that_has_ended_gets_481() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.send("OPTIONS", "", "");
    assert_eq!(alice.sip.final_response().status(), Some(200));
    alice.hang_up();
    alice.send("OPTIONS", "", "");
    assert_eq!(alice.sip.final_response().status(), Some(481));
}

#[test]
fn a_second_fork_that_answers_gets_an_ack_and_a_bye_of_its_own() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let first = alice.gathers("fire", &mut [&mut bob]).remove(0);
    let fork = Text(first.0.replace(";tag=t\r", ";tag=fork\r"));
    for _ in 0..2 {
        bob.respond(&fork, "200 OK", &bob.sdp());
        assert_holds(bob.sip.request("ACK").header("To"), &[";tag=fork"]);
    }
    assert_holds(&bob.receives("BYE").0, &[";tag=fork", "Reason: SIP;cause=200"]);
    bob.is_left_alone();
    alice.talks_to(&[&bob]);
}

#[test]
fn requests_in_a_dialog_follow_its_route_set_but_not_to_a_strangers_host() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    for (host, is_followed) in [(bob.sdp_host, true), (Peer::new("erin").sdp_host, false)] {
        let mut proxy = Peer::at("bob", host, false);
        let route = format!("<sip:{};lr>", proxy.sip.address);
        alice.invite("fire");
        let invite = bob.sip.request("INVITE");
        bob.respond(&invite, &format!("200 OK\nRecord-Route: {route}"), &bob.sdp());
        alice.connected();
        alice.hang_up();
        let (reached, spared) =
            if is_followed { (&mut proxy, &mut bob) } else { (&mut bob, &mut proxy) };
        assert_eq!(
            [reached.sip.request("ACK"), reached.receives("BYE")]
                .map(|own| own.header("Route") == route),
            [true; 2]
        );
        spared.is_left_alone();
    }
}

const CORE: [u8; 4] = [198, 51, 100, 16];
const TRUSTED: &str = "trusted = ['198.51.100.16']";

/// Sends a third-party REGISTER for Bob, whose Via names `sent_by`.
fn register_through(core: &mut Connection, sent_by: &str) {
    let via = format!("SIP/2.0/{} {sent_by};branch=z9hG4bK{}", core.protocol, fastrand::u32(..));
    let head = format!(
        "REGISTER sip:example.org SIP/2.0\nVia: {via}\nFrom: <sip:core>;tag=1\nTo: <sip:bob@example.org>\nCall-ID: {}\n\
         CSeq: 1 REGISTER\nContact: <sip:core>",
        fastrand::u32(..)
    );
    core.send(&head, "");
    assert_eq!(core.final_response().status(), Some(200));
}

#[test]
fn a_core_whose_tcp_connection_has_closed_is_connected_to() {
    for (sent_by, port) in [("198.51.100.16", 5060), ("core.example.org:5070", 5070)] {
        let lab = Lab::start(Setup::SOCKETS, Site { sip: TRUSTED, ..Site::default() });
        let listener = TcpListener::bind((Ipv4Addr::from(CORE), port)).unwrap();
        register_through(&mut Connection::open(CORE.into(), true, SIP.parse().unwrap()), sent_by);
        lab.has_no(&["sip_connections"]);
        Peer::registered("alice").invite("fire");
        assert_holds(Connection::accept(&listener).request("INVITE").first_line(), &["sip:bob@"]);
    }
}

#[test]
fn a_cores_new_tls_connection_serves_those_who_registered_over_its_last() {
    let authority = Authority::new();
    let more = authority.table("example.org");
    let lab = Lab::start(Setup::SOCKETS, Site { sip: TRUSTED, more: &more, ..Site::default() });
    let options = format!("-CAfile {}", authority.path("root.pem"));
    let connect = || Connection::through_openssl(CORE.into(), SIPS, &options);
    register_through(&mut connect(), "198.51.100.16");
    lab.has_no(&["sip_connections"]);
    let mut core = Peer::new("outsider").with(|core| core.sip = connect());
    core.is_left_alone();
    Peer::registered("alice").invite("fire");
    assert_holds(core.sip.request("INVITE").first_line(), &["sip:bob@"]);
}

#[test]
fn a_large_request_to_a_core_goes_over_tcp_unless_that_is_refused_or_unanswered() {
    for (listens, answers) in [(true, true), (true, false), (false, false)] {
        let _lab = Lab::start(Setup::SOCKETS, Site { sip: TRUSTED, ..Site::default() });
        let mut core = Peer::new("outsider");
        let address = core.sip.address;
        let listener = listens.then(|| TcpListener::bind(address).unwrap());
        register_through(&mut core.sip, &address.to_string());
        let mut alice = Peer::registered("alice");
        alice.invite("fire");
        if let Some(listener) = listener.as_ref().filter(|_| answers) {
            core.sip = Connection::accept(listener);
        }
        let invite = core.sip.request("INVITE");
        assert!(invite.0.len() > 1300);
        assert_holds(invite.header("Via"), &[if answers { "SIP/2.0/TCP" } else { "SIP/2.0/UDP" }]);
        core.respond(&invite, "200 OK", &core.sdp());
        alice.connected();
    }
}
