//! Every kind of call is recorded.

use super::*;
use talkplane_codec::Format;

fn each_burst_of_a_spread_call_is_kept_once_in_any_codec(setup: Setup) {
    let lab = Lab::start(setup, Site { media: "spread = 2", more: RECORDING, ..Site::default() });
    let formats = [Format::AmrWb, Format::Opus, Format::Pcmu, Format::G722];
    let mut members = Vec::from_iter((0..4).map(|at| {
        Peer::new(USERS[at])
            .using(formats[at])
            .with(Peer::register)
            .with(|peer| _ = peer.call("chat"))
    }));
    members.iter_mut().for_each(|member| {
        member.press();
        member.until("Granted");
        hum(&mut [member], 25);
        member.release();
    });
    let expected = ["alice: alice", "bob: bob", "carol: carol", "dave: dave"];
    assert_eq!(heard(&lab.api(), "group=chat", 4), expected);
    assert_eq!([lab.metric("talkplane_recorded_packets"), lab.metric("unrecorded_")], [100, 0]);
}

everywhere!(each_burst_of_a_spread_call_is_kept_once_in_any_codec);

#[test]
fn talkers_who_are_mixed_are_kept_apart() {
    let site =
        Site { chat: "floor = 'multi-talker'\nmix = true", more: RECORDING, ..Site::default() };
    let (lab, [mut alice, mut bob, carol]) = Lab::chat(Setup::DPDK, site);
    for talker in [&alice, &bob] {
        talker.press();
        talker.until("Granted");
    }
    hum(&mut [&mut alice, &mut bob], 30);
    assert_eq!(carol.voices_heard(), ["alice", "bob"]);
    [&alice, &bob].into_iter().for_each(Peer::release);
    assert_eq!(heard(&lab.api(), "", 2), ["alice: alice", "bob: bob"]);
}

#[test]
fn both_sides_of_a_full_duplex_private_call_are_kept() {
    let users = [("alice", "allow = ['private-call']")];
    let lab =
        Lab::start(Setup::SOCKETS, Site { users: &users, more: RECORDING, ..Site::default() });
    let client = |name: &str, options: &str| {
        wav::write(
            &lab.path(&format!("{name}.wav")),
            &talkplane_codec::signal::tone(pitch(name), 60),
        )
        .unwrap();
        let options = format!("{options} --speak {name}.wav --seconds 3");
        Process::spawn(client_command(&lab, name).args(expand(&options).split(' ')))
    };
    let mut bob = client("bob", "--answer");
    bob.wait_for("registered as");
    let mut alice = client("alice", "--private @bob --full-duplex");
    assert_eq!([alice.finish(), bob.finish()], [Some(0); 2]);
    let (api, mut both) = (lab.api(), heard(&lab.api(), "group=bob", 2));
    both.sort();
    assert_eq!(both, ["alice: alice", "bob: bob"]);
    assert_eq!(api.column("bursts", "private_caller"), ["alice"; 2]);
}

#[test]
fn each_of_two_partners_keeps_both_systems_talkers() {
    let ours =
        [partner("police", ""), group("joint", &["alice", "pat@police"], ""), RECORDING.into()];
    let fire = Lab::start(Setup::SOCKETS, Site { more: &ours.concat(), ..Site::default() });
    let police = fire.beside("police", &[("pat", "")], &(partner("example.org", "") + RECORDING));
    [&fire, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    let [mut alice, mut pat] =
        ["alice", "pat@police"].map(|name| Peer::affiliated(name, &["joint"]));
    eventually("the affiliation", || (pat.groups() == ["joint"]).then_some(()));
    alice.gathers("joint", &mut [&mut pat]);
    eventually("the trunk", || (fire.call("joint")?["legs"].as_array()?.len() == 2).then_some(()));
    hums(&mut alice);
    pat.until("Idle");
    pat.press();
    pat.until("Granted");
    // Its own name has no tone.
    pat.name = "bob";
    hum(&mut [&mut pat], 25);
    pat.release();
    for system in [&fire, &police] {
        assert_eq!(
            heard(&system.api(), &format!("group={}", id("joint")), 2),
            ["alice: alice", "pat@police: bob"]
        );
    }
}

#[test]
fn voice_that_is_protected_from_end_to_end_is_kept_as_ciphertext_that_its_key_opens() {
    let site = Site { chat: "protection = 'end-to-end'", more: RECORDING, ..Site::default() };
    let lab = Lab::start(Setup::SOCKETS, site);
    let [alice, bob] = ["alice", "bob"]
        .map(|name| Peer::new(name).with(|peer| peer.profile = "RTP/SAVP").joined());
    let context = || Libsrtp::new("AEAD_AES_128_GCM", &[9; 28], None);
    let (mut sending, mut receiving) = (context(), context());
    alice.press();
    alice.until("Granted");
    let plain = Vec::from_iter(
        (0..5).map(|at| [&[0x80, 97, 0, at][..], &[0; 7], &[1], b"secret"].concat()),
    );
    for packet in &plain {
        alice.audio.send_to(&sending.protect(packet), alice.server_audio.unwrap()).unwrap();
        Packet::next(&bob.audio);
    }
    alice.release();
    let (api, burst) = (lab.api(), ended(&lab.api(), "", 1).remove(0));
    assert_eq!(
        [&burst["voice"], &json!(api.refusal("GET bursts/1/audio", ""))],
        ["ciphertext", "409"]
    );

    let (manifest, folder) = exported(&lab, "");
    let file = std::fs::read(folder.join(manifest["bursts"][0]["file"].as_str().unwrap())).unwrap();
    let mut rest = &file[..];
    let packets = std::iter::from_fn(|| {
        let len = u16::from_be_bytes(*rest.split_off(..2)?.first_chunk()?);
        Some(receiving.unprotect(rest.split_off(..len.into())?))
    });
    assert_eq!(Vec::from_iter(packets), plain);
}

#[test]
fn who_spoke_when_is_stored_though_no_voice_is_and_outlasts_a_kill() {
    let users = [("alice", "allow = ['emergency']\nname = 'Engine 1'")];
    let mut lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Peer::new(name).joined());
    hums(&mut bob);
    alice.moves_to(1000);
    alice.signals("chat", EMERGENCY);
    bob.answer();
    hums(&mut alice);
    ended(&lab.api(), "", 2);
    lab.restart();

    let (api, [first, second]) =
        (lab.api(), ended(&lab.api(), "group=&user=&since=&until=", 2).try_into().unwrap());
    assert_eq!(
        [&second["voice"], &second["priority"], &second["names"][id("alice")]],
        ["none", "emergency", "Engine 1"]
    );
    assert!(
        second["position"][0].is_f64()
            && first["position"].is_null()
            && first["seconds"].as_f64() > Some(0.5)
    );
    assert_eq!(api.refusal("GET bursts/1/audio", ""), "404");
    let time = second["started"].as_str().unwrap();
    for (query, users) in [
        ("emergency=true".into(), &["alice"][..]),
        ("user=bob&group=chat".into(), &["bob"]),
        ("user=ENGINE%201".into(), &["alice"]),
        ("group=fire".into(), &[]),
        (format!("until={time}"), &["bob"]),
        (format!("since={time}&call={}", second["call"]), &["alice"]),
        (
            format!("limit=1&after={}", api.get("bursts?limit=1")["next"].as_str().unwrap()),
            &["bob"],
        ),
    ] {
        assert_eq!(api.column(&format!("bursts?{query}"), "user"), users, "{query}");
    }
    for (query, field) in [
        ("since=noon", "since"),
        ("call=x", "call"),
        ("talker=bob", "talker"),
        ("after=1", "after"),
        ("since=2031-01-02&until=2031-01-01", "until"),
    ] {
        assert_eq!(api.refusal(&format!("GET bursts?{query}"), ""), format!("422 {field}"));
    }
    assert_holds(&run(&mut lab.ctl("bursts list --emergency")), &["(Engine 1)", "emergency"]);
}

#[test]
fn a_group_s_record_key_takes_effect_in_its_running_call() {
    let site = Site { chat: "record = false", more: RECORDING, ..Site::default() };
    let (lab, [mut alice, _bob]) = Lab::chat(Setup::SOCKETS, site);
    let api = lab.api();
    hums(&mut alice);
    api.ok(&format!("PATCH groups/{}", id("chat")), json!({"record": true}));
    hums(&mut alice);
    let [first, second] = ended(&api, "", 2).try_into().unwrap();
    assert_eq!(
        (&first["voice"], voices_in(&audio(&api, &second))),
        (&json!("none"), vec!["alice"])
    );
}
