//! SIP that is legal, however unusual.

use crate::lab::*;

/// Compact and folded headers, odd case and spacing, escapes, and a binary part before the ones that matter.
fn odd_invite(peer: &Peer, serial: u32) -> Vec<u8> {
    let Connection { protocol, address, .. } = &peer.sip;
    let parts = format!(
        "\r\n--a b  \r\ncontent-TYPE :  Application/SDP\r\n\r\n{}\r\n--a b\r\nContent-Type:\r\n {}\r\n\r\n{}\r\n--a b--\r\nepilogue",
        peer.sdp(),
        info("").0,
        about("ch%61t", "").1
    );
    let binary = b"preamble\r\n--a b\r\nContent-Type: application/octet-stream\r\n\r\n\xff\0\r\n\r\n--a\xfe\r";
    let body = [binary, parts.as_bytes()].concat();
    let head = format!(
        "INVITE SIP:%6dcptt@EXAMPLE.org;unknown=%3B SIP/2.0\r\nv  : SIP / 2.0 / {} {address}\r\n\t; BRANCH = z9hG4bK{serial} ; rport\r\n\
         F:\"Al \\\"<ice>\\\", ;\"  <sip:%61lice@Example.ORG> ;\r\n  tag = {serial}\r\nt: sip:mcptt@example.org\r\ni:odd{serial}\r\n\
         cseq:  0001\r\n INVITE\r\nMAX-FORWARDS: 070\r\nm:<sip:alice@{address}>\r\nX-Empty:\r\nk: timer ,\r\n path\r\n\
         c: Multipart/Mixed ; Boundary=\"a b\"\r\nL:   {}\r\n\r\n",
        protocol.to_lowercase(),
        body.len()
    );
    [head.as_bytes(), &body].concat()
}

#[test]
fn an_oddly_written_invite_is_understood_however_it_is_cut() {
    let (_lab, [_, bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    for (serial, (tcp, size)) in
        (0..).zip([(false, usize::MAX), (true, usize::MAX), (true, 1), (true, 333)])
    {
        let mut alice = Peer::at("alice", [198, 51, 100, 10].into(), tcp).with(Peer::register);
        odd_invite(&alice, serial).chunks(size).for_each(|piece| alice.sip.send_raw(piece));
        alice.cseq = 1;
        alice.connected();
        alice.talks_to(&[&bob]);
        alice.hang_up();
    }
}

#[test]
fn messages_and_keep_alives_may_share_a_segment_and_answers_follow_rport() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let options = |protocol: &str, number: u32| {
        format!(
            "OPTIONS sip:example.org SIP/2.0\r\nVia: SIP/2.0/{protocol} 10.0.0.9:9;branch=z9hG4bK{number};rport\r\nFrom: <sip:a@b>;tag=1\r\n\
             To: <sip:example.org>\r\nCall-ID: c\r\nCSeq: {number} OPTIONS\r\nContent-Length: 0\r\n\r\n"
        )
    };
    let [mut udp, mut tcp] =
        [false, true].map(|tcp| Peer::at("alice", [198, 51, 100, 10].into(), tcp).sip);
    tcp.send_raw(b"\r\n\r\n");
    assert_eq!(tcp.read_raw(), b"\r\n");
    tcp.send_raw(
        (1..=3).map(|number| options("TCP", number)).collect::<Vec<_>>().join("\r\n").as_bytes(),
    );
    assert_eq!(
        [(); 3].map(|()| tcp.final_response().header("CSeq").to_string()),
        ["1 OPTIONS", "2 OPTIONS", "3 OPTIONS"]
    );

    udp.send_raw(b"\r\n\r\n");
    udp.send_raw(options("UDP", 1).as_bytes());
    let rport = format!("rport={}", udp.address.port());
    assert_holds(udp.final_response().header("Via"), &[&rport, "received=198.51.100.10"]);
}

#[test]
fn an_invite_without_an_offer_is_answered_in_the_ack() {
    let (lab, [mut alice]) = Lab::chat(Setup::DPDK, Site::default());
    let mut bob = Peer::registered("bob");
    bob.begin_dialog(&id("chat"), &id("chat"));
    // The second is a re-INVITE, whose answer moves the voice.
    for _ in 0..2 {
        bob.audio = Packet::socket((bob.sdp_host, 0));
        bob.send("INVITE", "", "");
        let offer = bob.sip.final_response();
        bob.enter(&offer, "From", "To");
        bob.send("ACK", "Content-Type: application/sdp", &bob.sdp());
        bob.is_left_alone();
        alice.talks_to(&[&bob]);
    }
    bob.begin_dialog(&id("other"), &id("other"));
    bob.send("INVITE", "", "");
    bob.connected();
    bob.receives("BYE");
    assert_eq!(lab.metric("talkplane_legs "), 2, "an ACK without an answer ends its session");
}

#[test]
fn a_control_character_may_stand_in_a_quoted_pair_and_nowhere_else() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut alice = Peer::new("alice");
    for (name, status) in
        [("\"\\\x07 \\\0 \\\x7f\"", 200), ("\"\x07\"", 400), ("\\\x07", 400), ("\"\\\rX: y\"", 400)]
    {
        alice.begin_dialog(SERVER, SERVER);
        alice.dialog.1 = alice.dialog.1.replace("To: ", &format!("To: {name} "));
        alice.send("OPTIONS", "", "");
        assert_eq!(alice.sip.final_response().status(), Some(status), "{name:?}");
    }
}
