//! `kill -9`, in the middle of each kind of call.

use super::*;
use crate::peers::{baresip, key_in};
use crate::procedures::pre_established::{acknowledge, establish, refer};
use nix::sys::socket::MsgFlags;
use std::time::Duration;
use talkplane_codec::Format;

everywhere!(a_call_goes_on_with_its_emergency_talker_and_queue_and_no_client_is_asked_anything);

fn a_call_goes_on_with_its_emergency_talker_and_queue_and_no_client_is_asked_anything(
    setup: Setup,
) {
    let mut lab = Lab::start(setup, site());
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    bob.watch("bob", "Expires: 600");
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    alice.is_heard_by(&[&bob, &carol]);
    for (peer, place) in [(&carol, "Queued 1"), (&bob, "Queued 2")] {
        peer.press();
        peer.until(place);
    }
    until_floor_is(&lab, "fire", "alice", 2);
    let before = lab.call("fire").unwrap();

    crash(&mut lab, &[&alice, &bob, &carol]);
    alice.is_told(&["Granted"]);
    carol.until_each(&["Taken alice", "Queued 1"]);
    bob.until_each(&["Taken alice", "Queued 2"]);
    alice.say("still here");
    assert_eq!([&bob, &carol].map(|listener| listener.hears("still here").dscp), [46; 2]);
    let after = lab.call("fire").unwrap();
    for key in ["id", "priority", "participants", "caller"] {
        assert_eq!(after[key], before[key], "{key}");
    }
    [&mut alice, &mut bob, &mut carol].into_iter().for_each(Peer::is_left_alone);

    alice.release();
    carol.until("Granted");
    assert_eq!(bob.affiliate(&["fire", "chat"]), "200");
    assert_holds(bob.receives("NOTIFY").body(), &[&id("chat")]);
    bob.hang_up();
    assert_eq!(lab.call("fire").unwrap()["participants"], 2);
}

#[test]
fn a_spread_call_keeps_its_one_floor() {
    let mut lab =
        Lab::start(Setup { workers: 2, ..Setup::DPDK }, Site { media: "spread = 2", ..site() });
    let [mut alice, bob, mut carol, dave] =
        ["alice", "bob", "carol", "dave"].map(|name| Peer::new(name).joined());
    carol.is_heard_by(&[&alice, &bob, &dave]);
    until_floor_is(&lab, "chat", "carol", 0);
    crash(&mut lab, &[&alice, &bob, &carol, &dave]);
    carol.until("Granted");
    [&alice, &bob, &dave].into_iter().for_each(|listener| _ = listener.until("Taken carol"));
    carol.say("from the branch");
    [&alice, &bob, &dave].into_iter().for_each(|listener| _ = listener.hears("from the branch"));
    assert_eq!(lab.call("chat").unwrap()["branches"][0]["legs"], 2);
    carol.release();
    alice.until("Idle");
    alice.talks_to(&[&bob, &carol, &dave]);
}

#[test]
fn a_protected_leg_is_sent_nothing_more_under_its_old_key() {
    let (mut lab, [mut alice, bob]) = Lab::chat(Setup::DPDK, site());
    let mut carol = Peer::registered("carol");
    carol.profile = "RTP/SAVP";
    carol.attributes[0] = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{:040}\r\n", 7);
    let key_in = |message: &Text| message.after("inline:", &['\r']).unwrap().to_string();
    let (old_key, port) = (key_in(&carol.call("chat")), carol.server_audio);
    crash(&mut lab, &[&alice, &bob, &carol]);
    bob.until("Idle");
    alice.talks_to(&[&bob]);

    let new_key = key_in(&carol.answer());
    assert!(new_key != old_key && carol.server_audio == port);
    carol.until("Idle");
    alice.is_heard_by(&[&bob]);
    let key = base64::Engine::decode(&base64::engine::general_purpose::STANDARD, &new_key).unwrap();
    let first = Packet::next(&carol.audio).bytes;
    let plain = Libsrtp::new("AES_CM_128_HMAC_SHA1_80", &key, None).unprotect(&first);
    assert_holds(&String::from_utf8_lossy(&plain), &["words"]);
}

#[test]
fn an_ad_hoc_call_and_a_pre_established_session_go_on() {
    let mut lab = Lab::start(Setup::DPDK, site());
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(Peer::registered);
    let session = establish(&mut dave);
    for (peer, metres) in [(&mut alice, 0), (&mut bob, 100), (&mut carol, 5000)] {
        peer.moves_to(metres);
    }
    alice.invite_ad_hoc(&criteria("near caller 1km"), &[]);
    _ = (bob.answer(), alice.connected());
    crash(&mut lab, &[&alice, &bob]);
    carol.moves_to(200);
    carol.answer();
    bob.talks_to(&[&alice, &carol]);
    assert_eq!(refer(&mut dave, &session, "chat", ""), "200");
    acknowledge(&dave, 0);
    Peer::new("erin").joined().talks_to(&[&dave]);
}

#[test]
fn a_partners_trunk_returns_whichever_side_has_crashed() {
    let more = partner("police", "keep_alive = '1s'")
        + &group("joint", &["alice", "pat@police"], "model = 'chat'");
    let mut fire = Lab::start(Setup::SOCKETS, Site { more: &more, ..Site::default() });
    let mut police =
        fire.beside("police", &[("pat", "")], &partner("example.org", "keep_alive = '1s'"));
    police.edit_site("[sip]", "state = 'state.db'\n[sip]");
    police.restart();
    [&fire, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    _ = (alice.call("joint"), pat.call("joint"));
    pat.talks_to(&[&alice]);
    for system in [&mut fire, &mut police] {
        eventually("silence", || (system.call("joint")?["talkers"][0].is_null()).then_some(()));
        crash(system, &[]);
        // Nobody is told when the trunk is back, so each tries until it is heard.
        is_heard_in_the_end(&mut pat, &alice);
        is_heard_in_the_end(&mut alice, &pat);
    }
}

fn is_heard_in_the_end(talker: &mut Peer, listener: &Peer) {
    let words = format!("words {}", fastrand::u32(..));
    let waiting = |socket| std::iter::from_fn(move || Packet::read(socket, MsgFlags::MSG_DONTWAIT));
    eventually("the voice", || {
        talker.press();
        std::thread::sleep(Duration::from_millis(100));
        talker.say(&words);
        std::thread::sleep(Duration::from_millis(50));
        talker.release();
        waiting(&listener.audio).find(|heard| heard.bytes.ends_with(words.as_bytes()))
    });
}

#[test]
fn baresip_behind_a_nat_stays_in_its_call() {
    let mut lab = Lab::start(Setup::DPDK, site());
    translate("198.51.100.10", "40000-40099");
    let mut phone = baresip(&lab, "PCMU", "");
    let bob = Peer::new("bob").using(Format::Opus).joined();
    key_in("/dial sip:chat@example.org\n");
    phone.wait_for("Call established");
    let legs = |lab: &Lab| lab.call("chat").unwrap()["legs"].to_string();
    eventually("the NAT's address", || legs(&lab).contains("198.51.100.15:").then_some(()));
    crash(&mut lab, &[&bob]);
    bob.until("Idle");
    key_in("*");
    bob.until("Taken dave");
    hum(&mut [], 20);
    assert_eq!(bob.voices_heard(), ["dave"]);
    assert!(legs(&lab).contains("198.51.100.15:") && !phone.output().contains("terminated"));
}
