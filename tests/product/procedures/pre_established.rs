//! Pre-established sessions, with REFER and Connect.

use crate::lab::*;

everywhere!(
    calls_come_and_go_on_pre_established_sessions,
    a_session_behind_nat_joins_a_running_call
);

const SESSIONS: &str = "sip:mcptt-session@example.org";

/// Returns the headers that aim a REFER at the session.
pub fn establish(peer: &mut Peer) -> String {
    peer.begin_dialog(SESSIONS, SESSIONS);
    peer.send("INVITE", "Content-Type: application/sdp", &peer.sdp());
    let success = peer.connected();
    let tag = |name| success.header(name).split("tag=").nth(1).unwrap();
    format!(
        "Target-Dialog: {};local-tag={};remote-tag={}\nRefer-Sub: false\nRequire: tdialog",
        success.header("Call-ID"),
        tag("From"),
        tag("To")
    )
}

pub fn refer(peer: &mut Peer, session: &str, group: &str, elements: &str) -> String {
    let body: String = info(elements).1.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let entry = format!(
        "{}?Content-Type=application%2Fvnd.3gpp.mcptt-info%2Bxml&amp;body={body}",
        id(group)
    );
    peer.ask("REFER", SERVER, &format!("{session}\nRefer-To: <cid:1@client>"), &[list([entry])])
        .verdict()
        .trim()
        .into()
}

/// Waits for a Connect or Disconnect, and answers with a Reason Code. Returns its subtype and fields.
pub fn acknowledge(peer: &Peer, code: u8) -> (u8, Vec<(u8, String)>) {
    let packet = std::iter::repeat_with(|| Packet::next(&peer.floor))
        .find(|packet| &packet.bytes[8..12] == b"MCPC")
        .unwrap();
    peer.floor
        .send_to(
            &hex::decode(format!("82cc0003111111114d435043060200{code:02x}")).unwrap(),
            peer.server_floor.unwrap(),
        )
        .unwrap();
    (
        packet.bytes[0] & 0x1f,
        packet
            .message()
            .raw_fields()
            .map(|(id, value)| (id, String::from_utf8_lossy(value).into()))
            .collect(),
    )
}

fn wait_for_log(lab: &Lab, words: &str, times: usize) {
    eventually(words, || (lab.server.output().matches(words).count() >= times).then_some(()));
}

fn calls_come_and_go_on_pre_established_sessions(setup: Setup) {
    let lab = Lab::start(setup, Site::default());
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.floor_options = "mc_queueing;mc_implicit_request";
    let (session, _) = (establish(&mut alice), establish(&mut bob));
    for round in 1..=2 {
        assert_eq!(
            refer(&mut alice, &session, "fire", "<session-type>prearranged</session-type>"),
            "200"
        );
        let (subtype, fields) = acknowledge(&bob, 0);
        assert_eq!(
            (subtype, &fields[1..]),
            (
                16,
                &[(3, id("fire")), (0, "\x01\x02".into()), (4, "\0\x01".into()), (5, id("alice"))]
                    [..]
            )
        );
        let identity = acknowledge(&alice, 0).1[0].1.strip_prefix('\x03').unwrap().to_string();
        alice.until("Granted");
        bob.until("Taken alice");
        carol.answer();
        carol.until("Taken alice");
        alice.say("no INVITE");
        [&bob, &carol].into_iter().for_each(|listener| _ = listener.hears("no INVITE"));
        assert_eq!(refer(&mut alice, &session, "chat", ""), "486 100");

        assert_eq!(
            alice
                .ask("REFER", SERVER, &format!("{session}\nRefer-To: <{identity};method=BYE>"), &[])
                .status(),
            Some(200)
        );
        assert_eq!(acknowledge(&alice, 0).0, 17);
        bob.talks_to(&[&carol]);
        carol.hang_up();
        let (subtype, fields) = acknowledge(&bob, 0);
        assert_eq!((subtype, &fields[1]), (17, &(7, "\0\x05".into())));
        bob.press();
        bob.until("Deny 5");
        wait_for_log(&lab, "idle=true", 2 * round);
    }
    [&mut alice, &mut bob].into_iter().for_each(Peer::is_left_alone);
    alice.hang_up();
    assert_eq!(refer(&mut alice, &session, "fire", ""), "481 there");
}

fn a_session_behind_nat_joins_a_running_call(setup: Setup) {
    let (lab, [mut alice]) = Lab::chat(setup, Site::default());
    // With two workers, one of these is not where the call is.
    for (round, (name, groups)) in
        (1..).zip([("bob", "fire"), ("carol", "chat"), ("dave", "other"), ("erin", "parking")])
    {
        let mut peer = Peer::affiliated(name, &[groups]);
        let host = std::mem::replace(&mut peer.sdp_host, [10, 9, 9, 9].into());
        let (session, stated) = (establish(&mut peer), peer.sdp());
        (peer.audio, peer.floor) = (Packet::socket((host, 0)), Packet::socket((host, 0)));
        peer.audio.send_to(&[], peer.server_audio.unwrap()).unwrap();
        peer.floor.send_to(&[], peer.server_floor.unwrap()).unwrap();
        wait_for_log(&lab, "found behind NAT", 2 * round);

        assert_eq!(refer(&mut peer, &session, "chat", ""), "200");
        peer.ask("OPTIONS", SERVER, "", &[]);
        if peer.sip.backlog.iter().any(|text| text.0.starts_with("INVITE")) {
            peer.answer_with(&stated);
        }
        assert_eq!(acknowledge(&peer, 0).1.last().unwrap().1, "123 MCPTT session already exists");
        alice.talks_to(&[&peer]);
        peer.hang_up();
    }
}

#[test]
fn a_refer_is_refused_like_an_invite_and_a_connect_can_be_declined() {
    let lab = super::start(&[("alice", "allow = ['emergency']")], "", "");
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    let [session, _, daves] = [&mut alice, &mut bob, &mut dave].map(establish);
    let verdicts = [
        refer(&mut dave, &daves, "fire", ""),
        refer(&mut dave, &daves, "chat", EMERGENCY),
        refer(&mut dave, &daves, "unknown", ""),
        refer(&mut dave, &session, "chat", ""),
    ];
    assert_eq!(verdicts, ["403 120", "403 100", "404 113", "481 there"]);
    assert_eq!(
        dave.ask("REFER", SERVER, &format!("{daves}\nRefer-To: <cid:1@client>"), &[]).status(),
        Some(400)
    );

    refer(&mut alice, &session, "fire", "");
    acknowledge(&bob, 2);
    assert_eq!([&bob, &alice].map(|peer| acknowledge(peer, 0).0), [17; 2]);

    // Connect cannot say that it is an emergency, so a re-INVITE does.
    wait_for_log(&lab, "idle=true", 2);
    refer(&mut alice, &session, "fire", EMERGENCY);
    assert_eq!([&bob, &alice].map(|peer| acknowledge(peer, 0).0), [16; 2]);
    assert_eq!(bob.answer().says("emergency-ind mcptt-calling-group-id"), "true fire");
    alice.talks_to(&[&bob]);
}
