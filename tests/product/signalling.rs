//! Who gets in, what the others are told, and session timers.

use crate::lab::*;

#[test]
fn callers_who_may_not_call_get_the_standards_status_and_warning() {
    let _lab = Lab::start(
        Setup::SOCKETS,
        Site {
            fire: "template = false",
            chat: "max_participants = 2\ncodecs = ['amr-wb']",
            ..Site::default()
        },
    );
    assert_eq!(Peer::new("alice").refusal("chat").verdict(), "404 141");
    assert_eq!(Peer::new("nobody").refusal("chat").verdict(), "404 141");
    assert_eq!(Peer::new("alice").register_with("wrong", 600).verdict(), "403 101");
    assert_eq!(Peer::new("nobody").register_with("nobody-secret", 600).verdict(), "403 101");
    assert_eq!(Peer::registered("outsider").refusal("chat").verdict(), "403 116");
    assert_eq!(Peer::registered("dave").refusal("fire").verdict(), "403 120");

    let mut alice = Peer::registered("alice");
    assert_eq!(
        Peer::new("alice").refusal("chat").status(),
        Some(401),
        "her name is not enough from another socket"
    );
    assert_eq!(alice.refusal("unknown").verdict(), "404 113");
    assert_eq!(alice.refusal("fire@elsewhere.example").verdict(), "404 142");
    assert_eq!(alice.refusal("fire").status(), Some(480), "nobody else is registered");
    for (info, group, verdict) in [
        ("<session-type>chat</session-type>", "fire", "404 117"),
        ("<session-type>prearranged</session-type>", "chat", "404 118"),
        ("<emergency-ind>true</emergency-ind>", "chat", "403 100"),
        ("<broadcast-ind>true</broadcast-ind>", "chat", "403 100"),
    ] {
        alice.info = info;
        assert_eq!(alice.refusal(group).verdict(), verdict, "{info}");
    }
    alice.info = "<session-type>prearranged</session-type>";
    alice.begin_dialog("sip:other@example.org", "sip:other@example.org");
    alice.offer("other");
    alice.connected();
    alice.hang_up();
    alice.info = "";
    for codec in ["G729/8000", "opus/48000/2"] {
        alice.codec.0 = codec;
        assert_eq!(alice.refusal("chat").status(), Some(488));
    }

    let _full = ["bob", "carol"].map(|name| Peer::new(name).joined());
    let mut erin = Peer::registered("erin");
    assert_eq!(erin.refusal("chat").verdict(), "486 122");
    erin.register_with("erin-secret", 0);
    assert_eq!(erin.refusal("other").verdict(), "404 141");
}

#[test]
fn a_template_group_cannot_be_called() {
    let _lab = Lab::start(Setup::SOCKETS, Site { chat: "template = true", ..Site::default() });
    assert_eq!(Peer::registered("alice").refusal("chat").verdict(), "403 167");
}

#[test]
fn malformed_requests_are_told_the_cause_and_the_server_goes_on() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    for tcp in [false, true] {
        let mut alice = Peer::at("alice", [198, 51, 100, 10].into(), tcp).with(Peer::register);
        alice.sip.send_raw(b"\xff\x00 not SIP at all\r\n\r\n");
        let sdp = alice.sdp();
        for (headers, body, status, cause) in [
            ("CSeq: 1 BYE", "", 400, "CSeq header is repeated"),
            ("", "v=0", 400, "no Content-Type"),
            ("Content-Type: application/sdp", "nonsense", 400, "SDP is invalid"),
            (
                "Content-Type: multipart/mixed;boundary=b",
                "--b\r\n\r\nunfinished",
                400,
                "closing boundary",
            ),
            (
                "Content-Type: application/vnd.3gpp.mcptt-info+xml",
                "<!DOCTYPE x [<!ENTITY e 'e'>]><x/>",
                400,
                "DTD",
            ),
            ("Content-Type: application/sdp\nSession-Expires: soon", &sdp, 400, "Session-Expires"),
            (
                "Content-Type: application/sdp\nSession-Expires: 5\nSupported: timer",
                &sdp,
                422,
                "too short",
            ),
            ("Require: nonesuch", "", 420, "extension"),
            // On TCP nothing can follow this one.
            ("Content-Length: many", "", 400, "Content-Length"),
        ] {
            alice.begin_dialog("sip:chat@example.org", "sip:chat@example.org");
            alice.send("INVITE", headers, body);
            let response = alice.sip.final_response();
            assert!(
                response.status() == Some(status) && response.header("Warning").contains(cause),
                "{response:?}"
            );
        }
    }
    Peer::new("alice").joined();
    assert_eq!(lab.metric("sip_malformed_messages"), 6);
    assert_eq!(lab.http("/api/v1/calls", "wrong").status(), Some(401));
}

#[test]
fn a_caller_that_gives_up_cancels_the_invitations() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.invite("fire");
    let invites = [&mut bob, &mut carol].map(|member| member.sip.request("INVITE"));
    bob.respond(&invites[0], "180 Ringing", "");
    carol.respond(&invites[1], "480 Temporarily Unavailable", "");
    carol.sip.request("ACK");
    alice.send("CANCEL", "", "");
    assert_eq!([(); 2].map(|()| alice.sip.final_response().status()), [Some(200), Some(487)]);

    // Bob's answer crosses the CANCEL.
    bob.receives("CANCEL");
    bob.respond(&invites[0], "200 OK", &bob.sdp());
    bob.sip.request("ACK");
    bob.receives("BYE");
    assert_eq!(lab.metric("talkplane_legs"), 0);
}

#[test]
fn sessions_are_refreshed_and_one_that_is_not_is_ended() {
    let lab = Lab::start(
        Setup::SOCKETS,
        Site { sip: "session_expires = '2s'\nmin_session_expires = '1s'", ..Site::default() },
    );
    let mut alice = Peer::registered("alice")
        .with(|alice| alice.headers = "Supported: timer\nSession-Expires: 1800".into());
    let mut bob = Peer::registered("bob");
    let answer = alice.call("chat");
    assert_eq!(
        (answer.header("Session-Expires"), answer.header("Require")),
        ("2;refresher=uac", "timer")
    );
    assert_eq!(bob.call("chat").header("Session-Expires"), "2;refresher=uas");
    (0..2).for_each(|_| _ = bob.answer());
    alice.receives("BYE");
    assert_eq!(lab.call("chat").unwrap()["legs"][0]["user"], "sip:bob@example.org");
}

#[test]
fn only_a_trusted_core_speaks_for_its_users() {
    let _lab =
        Lab::start(Setup::SOCKETS, Site { sip: "trusted = ['198.51.100.16']", ..Site::default() });
    let mut core = Peer::new("outsider");
    core.begin_dialog("sip:example.org", "sip:alice@example.org");
    core.send("REGISTER", "", "");
    assert_eq!(core.sip.final_response().status(), Some(200));
    core.headers = "P-Asserted-Identity: <sip:alice@example.org>".into();
    core.call("chat");
    let mut impostor =
        Peer::new("erin").with(|impostor| impostor.headers.clone_from(&core.headers));
    assert_eq!(impostor.refusal("chat").verdict(), "404 141");
}
