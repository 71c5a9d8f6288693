//! Calls from start to end, with voice.

use crate::lab::*;
use talkplane_wire::floor_field;
use talkplane_wire::rtp::Ssrc;

everywhere!(
    a_prearranged_call_carries_the_holders_voice_to_its_members_only,
    a_latecomer_is_told_who_talks_and_hears_the_rest,
    a_call_ends_after_its_hang_time,
    a_client_behind_nat_is_found_by_its_first_packets,
    a_reinvite_moves_a_talker_to_a_new_address,
    junk_is_counted_and_disturbs_nothing,
    sigterm_ends_calls_with_a_bye,
);

fn a_prearranged_call_carries_the_holders_voice_to_its_members_only(setup: Setup) {
    let lab = Lab::start(setup, Site { users: &[("alice", "priority = 3")], ..Site::default() });
    let mut alice = Peer::registered("alice");
    alice.floor_options =
        "mc_queueing;mc_priority=9;mc_granted;mc_implicit_request;mc_floor_ssrc=77";
    let mut bob = Peer::at("bob", [198, 51, 100, 10].into(), true).with(Peer::register);
    let mut carol = Peer::registered("carol").with(|carol| carol.payload_type = 113);

    alice.invite("fire");
    let invite = bob.answer();
    let answer = alice.connected();
    carol.answer();
    for part in [
        ">prearranged<",
        "calling-user-id type=\"Normal\"><mcpttURI>sip:alice@",
        "calling-group-id type=\"Normal\"><mcpttURI>sip:fire@",
        ";isfocus",
    ] {
        assert!(invite.0.contains(part), "{part} is not in {invite:?}");
    }
    assert!(
        answer
            .body()
            .contains("a=fmtp:MCPTT mc_queueing;mc_priority=3;mc_implicit_request;mc_ssrc="),
        "{answer:?}"
    );
    let voice = Ssrc(answer.after("mc_ssrc=", &[';']).unwrap().parse().unwrap());
    assert_eq!(alice.is_told(&["Granted"]).message().ssrc, Ssrc(77));
    for listener in [&bob, &carol] {
        assert_eq!(
            floor_field!(listener.is_told(&["Taken alice"]).message(), AudioSsrc),
            Some(voice)
        );
    }
    assert_eq!(lab.call("fire").unwrap()["worker"], setup.workers - 1);

    let [mut dave, mut erin] = ["dave", "erin"].map(Peer::registered);
    [&mut dave, &mut erin].into_iter().for_each(|peer| _ = peer.call("other"));
    bob.say("out of turn");
    bob.is_told(&["Revoke 3"]);
    bob.release();
    bob.is_told(&["Taken alice"]);
    for words in ["one", "two", "three"] {
        alice.say(words);
        assert_eq!([&bob, &carol].map(|listener| listener.hears(words).rtp().0.ssrc), [voice; 2]);
    }
    alice.release();
    [&alice, &bob, &carol, &dave, &erin].into_iter().for_each(|peer| _ = peer.is_told(&["Idle"]));
    carol.takes_floor(&[&alice, &bob]);
    carol.say("copied");
    alice.hears("copied");
    dave.takes_floor(&[&erin]);
    dave.say("elsewhere");
    erin.hears("elsewhere");

    carol.hang_up();
    alice.is_told(&["Idle"]);
    alice.hang_up();
    bob.receives("BYE");
    assert!(lab.call("fire").is_none());
}

fn a_latecomer_is_told_who_talks_and_hears_the_rest(setup: Setup) {
    let (_lab, [mut alice, mut bob]) = Lab::chat(setup, Site::default());
    alice.takes_floor(&[&bob]);
    alice.say("early");
    bob.hears("early");
    let mut carol = Peer::registered("carol");
    let answer = carol.call("chat");
    assert_eq!(answer.verdict(), "200 123");
    carol.is_told(&["Taken alice"]);

    // Bob leaves, and comes back by the session identity.
    bob.hang_up();
    alice.say("while away");
    carol.hears("while away");
    let identity = answer.after("Contact: <", &['>']).unwrap();
    bob.begin_dialog(identity, identity);
    bob.offer("ignored");
    bob.connected();
    bob.is_told(&["Taken alice"]);
    alice.say("welcome back");
    bob.hears("welcome back");

    [&mut alice, &mut bob, &mut carol].into_iter().for_each(Peer::hang_up);
    bob.begin_dialog(identity, identity);
    bob.offer("chat");
    assert_eq!(bob.sip.final_response().verdict(), "404 137");
}

fn a_call_ends_after_its_hang_time(setup: Setup) {
    let lab = Lab::start(setup, Site { fire: "hang_time = '200ms'", ..Site::default() });
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.floor_options = "mc_implicit_request";
    alice.invite("fire");
    bob.answer();
    alice.connected();
    alice.is_told(&["Granted"]);
    alice.release();
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    lab.server.output().find("its hang time passed").unwrap();
}

fn a_client_behind_nat_is_found_by_its_first_packets(setup: Setup) {
    let (lab, [mut alice]) = Lab::chat(setup, Site::default());
    let mut bob = Peer::registered("bob").with(|bob| bob.sdp_host = [10, 9, 9, 9].into());
    bob.call("chat");
    // A NAT gives it other ports than its SDP names.
    (bob.audio, bob.floor) =
        (Packet::socket(([198, 51, 100, 11], 0)), Packet::socket(([198, 51, 100, 11], 0)));
    let stranger = Peer::new("outsider").with(|stranger| stranger.server_floor = bob.server_floor);
    stranger.press();
    lab.wait_for_metric("unknown_sender", 1);

    bob.press();
    bob.is_told(&["Idle", "Granted"]);
    alice.is_told(&["Taken bob"]);
    bob.say("from behind");
    alice.hears("from behind");
    let neighbour = Peer::new("bob").with(|neighbour| neighbour.server_floor = bob.server_floor);
    neighbour.release();
    lab.wait_for_metric("wrong_source", 1);
    bob.release();
    [&alice, &bob].into_iter().for_each(|peer| _ = peer.is_told(&["Idle"]));
    alice.takes_floor(&[&bob]);
    alice.say("to behind");
    bob.hears("to behind");
}

fn a_reinvite_moves_a_talker_to_a_new_address(setup: Setup) {
    let (_lab, [mut alice, bob]) = Lab::chat(setup, Site::default());
    alice.takes_floor(&[&bob]);
    let mut old = Peer::at("alice", [198, 51, 100, 15].into(), false);
    std::mem::swap(&mut alice.sip, &mut old.sip);
    std::mem::swap(&mut alice.audio, &mut old.audio);
    std::mem::swap(&mut alice.floor, &mut old.floor);
    (alice.sdp_host, old.server_audio) = (old.sdp_host, alice.server_audio);

    alice.offer("chat");
    let challenge = alice.sip.final_response();
    alice.headers = alice.credentials(&challenge, "INVITE", "alice-secret");
    alice.offer("chat");
    alice.connected();
    alice.is_told(&["Granted"]);
    old.say("from the old place");
    alice.say("from the new place");
    bob.hears("from the new place");
    alice.hang_up();
}

fn junk_is_counted_and_disturbs_nothing(setup: Setup) {
    let (lab, [mut alice, bob]) = Lab::chat(setup, Site::default());
    alice.takes_floor(&[&bob]);
    let (audio, floor) = (alice.server_audio.unwrap(), alice.server_floor.unwrap());
    for (reason, socket, to, datagram) in [
        ("malformed_rtp", &alice.audio, audio, &b"junk"[..]),
        ("unknown_payload_type", &alice.audio, audio, b"\x80\x05ssttttccccvoice"),
        ("malformed_rtcp", &alice.floor, floor, &floor_message(4, "0d090000")),
        ("unexpected_message", &alice.floor, floor, &floor_message(1, "")),
        ("malformed_frame", &alice.audio, audio, &[0x80; 4000]),
    ] {
        socket.send_to(datagram, to).unwrap();
        lab.wait_for_metric(reason, 1);
    }
    let mut rng = fastrand::Rng::with_seed(13);
    for _ in 0..20 {
        for _ in 0..50 {
            let junk: Vec<u8> = (0..rng.usize(..100)).map(|_| rng.u8(..)).collect();
            bob.audio.send_to(&junk, bob.server_audio.unwrap()).unwrap();
            bob.floor.send_to(&junk, bob.server_floor.unwrap()).unwrap();
        }
        alice.say("still here");
        bob.hears("still here");
    }
    assert_eq!(lab.http("/healthz", "").status(), Some(200));
    if setup.vdev.is_some() {
        eventually("a full pool", || {
            (lab.metric("talkplane_free_buffers") == lab.metric("talkplane_buffers")).then_some(())
        });
    }
}

fn sigterm_ends_calls_with_a_bye(setup: Setup) {
    let (mut lab, [mut alice, mut bob]) = Lab::chat(setup, Site::default());
    let affinities = shell(&format!(
        "cd /proc/{}/task; grep -l '^worker' */comm | cut -d/ -f1 | xargs -I@ grep Cpus_allowed_list @/status",
        lab.server.id()
    ));
    let mut cores: Vec<usize> =
        affinities.lines().map(|line| line.split('\t').nth(1).unwrap().parse().unwrap()).collect();
    cores.sort_unstable();
    assert_eq!(
        cores,
        talkplane_dataplane::usable_cores()[..setup.workers],
        "each worker is pinned to its own core"
    );

    lab.server.terminate();
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    assert_eq!(lab.server.finish(), Some(0));
}
