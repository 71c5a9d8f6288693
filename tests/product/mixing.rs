//! Mixing, transcoding and quality reports, with real codecs in real time.

use crate::lab::*;
use talkplane_codec::Format;

fn chat_in(setup: Setup, site: Site) -> (Lab, [Peer; 5]) {
    (
        Lab::start(setup, site),
        std::array::from_fn(|index| Peer::new(USERS[index]).using(Format::ALL[index]).joined()),
    )
}

#[test]
fn each_hears_the_mix_without_its_own_voice() {
    for setup in [Setup::SOCKETS, Setup::DPDK] {
        let (_lab, [mut alice, bob, mut carol, dave, erin]) =
            chat_in(setup, Site { chat: "floor = 'multi-talker'\nmix = true", ..Site::default() });
        alice.takes_floor(&[&carol]);
        carol.takes_floor(&[&alice]);
        hum(&mut [&mut alice, &mut carol], 60);
        assert_eq!((alice.voices_heard(), carol.voices_heard()), (vec!["carol"], vec!["alice"]));
        assert_eq!(
            [bob, dave, erin].map(|listener| listener.voices_heard()),
            [["alice", "carol"]; 3]
        );
    }
}

#[test]
fn members_with_different_codecs_hear_each_other_through_a_pinned_mixer() {
    let core = talkplane_dataplane::usable_cores()[1];
    let (lab, mut peers) =
        chat_in(Setup::DPDK, Site { media: &format!("mixer_cores = [{core}]"), ..Site::default() });
    let status = shell(&format!(
        "cat $(dirname $(grep -l '^mixer' /proc/{}/task/*/comm))/status",
        lab.server.id()
    ));
    assert!(status.contains(&format!("Cpus_allowed_list:\t{core}\n")));
    for _ in 0..peers.len() {
        let [talker, listeners @ ..] = &mut peers;
        talker.takes_floor(&listeners.each_ref());
        hum(&mut [talker], 40);
        assert_eq!(listeners.each_ref().map(Peer::voices_heard), [[talker.name]; 4]);
        talker.release();
        peers.iter().for_each(|peer| _ = peer.is_told(&["Idle"]));
        peers.rotate_left(1);
    }
}

#[test]
fn silence_frames_several_frames_and_damage_pass_through_repacking_and_transcoding() {
    let (lab, [alice, mut bob, _carol, dave, _erin]) = chat_in(Setup::DPDK, Site::default());
    bob.takes_floor(&[&alice]);
    // Octet-aligned: a SID frame and two without data, then a table of contents that lies.
    bob.say_after(960, &[0xf0, 0xcc, 0xfc, 0x7c, 1, 2, 3, 4, 5]);
    assert_eq!(hex::encode(Packet::next(&alice.audio).rtp().1), "fcff7c04080c1014");
    bob.say_after(960, &[0xf0, 0x44, 1, 2, 3]);
    lab.wait_for_metric("corrupt_voice", 1);
    lab.wait_for_metric("mixer_concealed_frames", 1);
    // That made-up comfort noise is loud, so it is let pass before the tone.
    hum(&mut [&mut bob], 10);
    drop((alice.heard(), dave.heard()));
    hum(&mut [&mut bob], 40);
    assert_eq!([alice.voices_heard(), dave.voices_heard()], [["bob"]; 2]);
}

#[test]
fn reports_and_keep_alives_give_loss_jitter_and_liveness() {
    let (lab, [mut alice, bob, carol, _dave]) = Lab::chat(Setup::DPDK, Site::default());
    alice.takes_floor(&[&bob]);
    let (real, nowhere) = (alice.server_audio, Some(([127, 0, 0, 1], 9).into()));
    for to in [real, nowhere, nowhere, real] {
        alice.server_audio = to;
        alice.say("some of this is lost");
    }
    (0..2).for_each(|_| _ = bob.hears("some of this is lost"));
    alice.release();
    let report =
        hex::decode(format!("81c90007{:08x}{:08x}1000000700000000000001400000000000000000", 1, 2))
            .unwrap();
    Packet::socket(([198, 51, 100, 11], 0)).send_to(&report, bob.server_floor.unwrap()).unwrap();
    carol.audio.send_to(&[], carol.server_audio.unwrap()).unwrap();

    let expected = serde_json::json!([2, 2, 7, 20_000, true, false]);
    eventually("the reports", || {
        let legs = &lab.call("chat")?["legs"];
        let (up, down, alive) = (&legs[0]["uplink"], &legs[1]["downlink"], |leg: usize| {
            legs[leg]["silent_seconds"].is_u64()
        });
        (serde_json::json!([
            up["received"],
            up["lost"],
            down["lost"],
            down["jitter_us"],
            alive(2),
            alive(3)
        ]) == expected)
            .then_some(())
    });
}
