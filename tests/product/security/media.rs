//! Protected floor control and voice, with libsrtp2 at each client.

use crate::lab::*;
use serde_json::json;
use talkplane_codec::Format;
use talkplane_codec::signal::tone;

const KEY_ID: &str = "2000abcd";
const KEY: &str = "000102030405060708090a0b0c0d0e0f";

everywhere!(
    floor_control_is_protected_both_ways,
    voice_is_protected_per_hop_across_wraps_talkers_and_late_entry
);

/// What a client sends with, and what it receives with.
type Pair = (Libsrtp, Libsrtp);

fn floor_key() -> String {
    format!("floor_key = '{KEY_ID}:{KEY}'")
}

/// Joins the chat, and derives its floor keys as the security page says, with OpenSSL.
fn with_floor_key(mut peer: Peer) -> (Peer, Pair) {
    let ours = format!("{:032x}", fastrand::u128(..));
    peer.attributes[1] = format!("a=floor-nonce:{ours}\r\n");
    let answer = peer.call("chat");
    let theirs = answer.after("a=floor-nonce:", &['\r']).unwrap();
    let context = |sender: &str, receiver: &str| {
        let input = format!("{}{sender}{receiver}", hex::encode("floor")).to_uppercase();
        let digest = shell(&format!(
            "printf {input} | basenc -d --base16 | openssl dgst -sha256 -mac hmac -macopt hexkey:{KEY} -r"
        ));
        Libsrtp::new(GCM, &hex::decode(&digest[..56]).unwrap(), Some(KEY_ID))
    };
    (peer, (context(&ours, theirs), context(theirs, &ours)))
}

fn told((peer, (_, receiving)): &mut (Peer, Pair)) -> String {
    let packet = Packet::next(&peer.floor);
    assert!(!packet.bytes.windows(4).any(|bytes| bytes == b"MCPT"));
    Packet { bytes: receiving.unprotect(&packet.bytes), ..packet }.summary()
}

fn floor_control_is_protected_both_ways(setup: Setup) {
    let lab = Lab::start(setup, Site { users: &[("alice", &floor_key())], ..Site::default() });
    lab.api()
        .ok("PATCH users/sip:bob@example.org", json!({"floor_key": format!("{KEY_ID}:{KEY}")}));
    assert!(!lab.api().get("users").to_string().contains(KEY));
    assert_eq!(
        Peer::registered("alice").refusal("chat").status(),
        Some(488),
        "the key is not optional"
    );
    let mut alice = with_floor_key(Peer::registered("alice"));
    let carol = Peer::new("carol").joined();
    let send = |peer: &Peer, packet: &[u8]| {
        _ = peer.floor.send_to(packet, peer.server_floor.unwrap()).unwrap()
    };
    let [request, release] = [0, 4].map(|subtype| alice.1.0.protect(&floor_message(subtype, "")));
    send(&alice.0, &request);
    assert_eq!([(); 2].map(|()| told(&mut alice)), ["Idle", "Granted"]);
    carol.is_told(&["Taken alice"]);
    let mut bob = with_floor_key(Peer::registered("bob"));
    assert_eq!(told(&mut bob), "Taken alice");
    send(&alice.0, &release);
    assert_eq!([told(&mut alice), told(&mut bob)], ["Idle"; 2]);

    // A replay, a plain request, a changed one, the wrong key's ID, and another session's.
    let fresh = alice.1.0.protect(&floor_message(0, ""));
    let changed = |at: usize| {
        fresh.iter().enumerate().map(|(index, byte)| byte ^ u8::from(index == at)).collect()
    };
    let others = bob.1.0.protect(&floor_message(0, ""));
    for packet in [request, floor_message(0, ""), changed(9), changed(fresh.len() - 1), others] {
        send(&alice.0, &packet);
    }
    lab.wait_for_metric("reason=\"unauthentic\"", 4);
    assert_eq!(lab.metric("reason=\"replayed\""), 1);
    carol.press();
    carol.is_told(&["Idle", "Granted"]);
    send(&alice.0, &fresh);
    assert_eq!(
        [told(&mut bob), told(&mut alice), told(&mut alice)],
        ["Taken carol", "Taken carol", "Queued 1"]
    );
}

fn voice_is_protected_per_hop_across_wraps_talkers_and_late_entry(setup: Setup) {
    let (lab, [mut plain]) = Lab::chat(setup, Site::default());
    let mut members: Vec<_> = [("bob", GCM), ("carol", CM)]
        .map(|(name, suite)| Secured::chatting(Peer::registered(name), suite))
        .into();
    let (mut wraps, mut last) = (0, 0);
    for late in [("dave", CM), ("erin", GCM)] {
        let mut talker = members.remove(0);
        talker.peer.press();
        talker.peer.until("Granted");
        // Steps that read as loss bring both directions round several times.
        for count in 0..70 {
            if count == 30 {
                members.push(Secured::chatting(Peer::registered(late.0), late.1));
                members.last().unwrap().peer.until(&format!("Taken {}", talker.peer.name));
            }
            let words = format!("words {count}");
            let packet = talker.say(2900, words.as_bytes());
            plain.hears(&words);
            let sequences: Vec<_> = members.iter_mut().map(|member| member.hears(&words)).collect();
            wraps += u32::from(std::mem::replace(&mut last, sequences[0]) > sequences[0]);
            if count == 40 {
                for packet in [&packet[..], &packet[..packet.len() - 1]] {
                    talker.peer.audio.send_to(packet, talker.peer.server_audio.unwrap()).unwrap();
                }
                talker.peer.say("plain, and so not heard");
            }
        }
        talker.peer.release();
        members.push(talker);
    }
    assert!(wraps >= 2, "{wraps}");
    plain.press();
    plain.until("Granted");
    plain.say("from a plain leg");
    members.iter_mut().for_each(|member| _ = member.hears("from a plain leg"));
    lab.wait_for_metric("reason=\"unauthentic\"", 4);
    assert_eq!(lab.metric("reason=\"replayed\""), 2);
}

#[test]
fn a_group_that_demands_protection_offers_keys_and_refuses_plain_voice() {
    let lab = Lab::start(Setup::DPDK, Site { fire: "protection = 'hop'", ..Site::default() });
    let [mut alice, bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    assert_holds(alice.refusal("fire").header("Warning"), &["must be SRTP"]);
    let mut listener = None;
    let mut alice = Secured::new(alice, CM, |alice| {
        alice.invite("fire");
        listener = Some(Secured::new(bob, GCM, Peer::answer));
        alice.connected()
    });
    carol.answer();
    carol.receives("BYE");
    alice.peer.press();
    alice.peer.until("Granted");
    alice.say(1, b"for members only");
    listener.unwrap().hears("for members only");
    assert!(carol.heard().is_empty());
    assert_eq!(lab.call("fire").unwrap()["legs"][0]["protection"], "hop");
}

#[test]
fn protected_talkers_are_mixed_for_a_protected_listener() {
    let _lab = Lab::start(
        Setup::DPDK,
        Site { chat: "floor = 'multi-talker'\nmix = true\nprotection = 'hop'", ..Site::default() },
    );
    let [mut alice, mut bob, mut carol] = [("alice", GCM), ("bob", CM), ("carol", GCM)]
        .map(|(name, suite)| Secured::chatting(Peer::registered(name), suite));
    Secured::hum([&mut alice, &mut bob]);
    assert_eq!(carol.voices_heard(), ["alice", "bob"]);
}

#[test]
fn voice_that_is_protected_end_to_end_arrives_untouched() {
    for setup in [Setup::SOCKETS, Setup::DPDK] {
        let _lab = Lab::start(setup, Site { chat: "protection = 'end-to-end'", ..Site::default() });
        let context = || Libsrtp::new(GCM, &[9; 28], Some(KEY_ID));
        let sealed = |name| Peer::new(name).with(|peer| peer.profile = "RTP/SAVP");
        let mut members: Vec<_> =
            ["alice", "bob"].map(|name| (sealed(name).joined(), context())).into();
        for mut misfit in [Peer::new("carol"), sealed("carol").using(Format::AmrWbAligned)]
            .map(|peer| peer.with(Peer::register))
        {
            assert_holds(misfit.refusal("chat").header("Warning"), &["end to end"]);
        }
        for (ssrc, late) in [(1, "carol"), (2, "dave")] {
            let ((talker, receiving), mut sending) = (members.remove(0), context());
            talker.press();
            talker.until("Granted");
            for sequence in (65_530..=u16::MAX).chain(0..5) {
                // SRTP itself lets a latecomer in only before the first wrap.
                if sequence == 65_533 {
                    members.push((
                        sealed(late).with(Peer::register).with(|peer| _ = peer.call("chat")),
                        context(),
                    ));
                    members.last().unwrap().0.until(&format!("Taken {}", talker.name));
                }
                // It has a header extension, which the tag covers too.
                let plain = [
                    &[0x90, 97][..],
                    &sequence.to_be_bytes(),
                    &[0; 7],
                    &[ssrc, 0xbe, 0xde, 0, 1, 0x10, 5, 0, 0],
                    b"secret",
                ]
                .concat();
                let packet = sending.protect(&plain);
                talker.audio.send_to(&packet, talker.server_audio.unwrap()).unwrap();
                for (listener, receiving) in &mut members {
                    let copy = Packet::next(&listener.audio).bytes;
                    assert_eq!((&copy, receiving.unprotect(&copy)), (&packet, plain.clone()));
                }
            }
            talker.release();
            members.push((talker, receiving));
        }
    }
}

#[test]
fn our_client_speaks_with_both_protections() {
    let lab = Lab::start(Setup::DPDK, Site { users: &[("bob", &floor_key())], ..Site::default() });
    let alice = Peer::new("alice").joined();
    talkplane_client::wav::write(&lab.path("tone.wav"), &tone(pitch("bob"), 40)).unwrap();
    let arguments = format!(
        "client --server {SIP} --local-address 198.51.100.11 --user sip:bob@example.org --password bob-secret \
         --floor-key {KEY_ID}:{KEY} --srtp --call sip:chat@example.org --speak tone.wav"
    );
    run(std::process::Command::new(BINARY)
        .args(arguments.split_whitespace())
        .current_dir(&lab.folder));
    assert_eq!(alice.voices_heard(), ["bob"]);
}
