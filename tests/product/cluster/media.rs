//! Calls that are placed on media nodes, and moved between them.

use super::*;
use crate::procedures::pre_established::{acknowledge, establish, refer};

#[test]
fn a_dead_nodes_call_moves_with_its_emergency_its_talker_and_new_keys() {
    let cluster = start();
    let [c1, mut m1] = cluster.nodes(["c1", "m1"]);
    let (mut alice, mut bob) =
        (Cluster::peer("alice", "c1", false), Cluster::peer("bob", "c1", true));
    let (mut carol, mut dave) =
        (Cluster::peer("carol", "c1", false), Cluster::peer("dave", "c1", false));
    carol.profile = "RTP/SAVP";
    carol.attributes[0] = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{:040}\r\n", 7);
    let key_in = |message: &Text| message.after("inline:", &['\r']).unwrap().to_string();
    let (_, old_key, session) =
        (bob.call("chat"), key_in(&carol.call("chat")), establish(&mut dave));
    alice.info = EMERGENCY;
    _ = (alice.call("chat"), bob.answer(), carol.answer());
    alice.is_heard_by(&[&bob]);
    call_where(&c1, "chat", |call| call["talkers"][0] == id("alice"));
    let _m2 = then_another(&cluster);

    m1.server.kill();
    alice.info = "";
    let new_key = key_in(&carol.answer());
    _ = (alice.answer(), bob.answer(), dave.answer());
    assert_eq!([&alice, &bob, &carol, &dave].map(node_of), ["m2"; 4]);
    alice.until("Granted");
    bob.until("Taken alice");
    alice.say("moved");
    assert_eq!(bob.hears("moved").dscp, 46);
    let key = base64::Engine::decode(&base64::engine::general_purpose::STANDARD, &new_key).unwrap();
    let protected = std::iter::repeat_with(|| Packet::next(&carol.audio).bytes).nth(1).unwrap();
    assert!(
        Libsrtp::new("AES_CM_128_HMAC_SHA1_80", &key, None)
            .unprotect(&protected)
            .ends_with(b"moved")
            && new_key != old_key
    );
    assert_eq!(refer(&mut dave, &session, "other", ""), "200");
    acknowledge(&dave, 0);
    assert_eq!(call_where(&c1, "chat", |_| true)["priority"], "emergency");
    eventually("the dead node to go", || {
        (c1.api().column("nodes", "name") == ["c1", "m2"]).then_some(())
    });
}

#[test]
fn an_emergencys_talker_and_queue_outlast_a_leader_that_is_their_media_node_too() {
    let cluster = start();
    let [mut both, c2] = cluster.nodes(["c1+m1", "c2"]);
    let [mut alice, mut bob] = [Cluster::peer("alice", "c2", false), in_chat("bob", "c2")];
    alice.info = EMERGENCY;
    _ = (alice.call("chat"), bob.answer());
    alice.info = "";
    alice.is_heard_by(&[&bob]);
    bob.press();
    bob.until("Queued 1");
    call_where(&both, "chat", |call| call["queue"][0] == id("bob"));
    let _m2 = then_another(&cluster);
    // This is answered once it is stored, and so is all before it.
    both.api().ok("POST users", serde_json::json!({"id": id("zoe")}));

    both.server.kill();
    for peer in [&mut alice, &mut bob] {
        let (offer, answer) = (peer.sip.request("INVITE"), peer.sdp());
        let offer = peer.respond(&offer, "200 OK", &answer);
        peer.enter(&offer, "To", "From");
    }
    alice.until("Granted");
    bob.until("Queued 1");
    alice.say("still mine");
    bob.hears("still mine");
    assert_eq!(call_where(&c2, "chat", |_| true)["node"], "m2");
}

#[test]
fn the_only_media_node_restarts_and_its_calls_come_back() {
    let cluster = start();
    let [c1, mut m1] = cluster.nodes(["c1", "m1"]);
    let (mut alice, mut bob) = (in_chat("alice", "c1"), in_chat("bob", "c1"));
    m1.server.kill();
    eventually("the node to be missed", || {
        (c1.http("/healthz", "").status() == Some(503)).then_some(())
    });
    assert_eq!(Cluster::peer("carol", "c1", false).refusal("other").status(), Some(503));
    m1.restart();
    _ = (alice.answer(), bob.answer());
    call_where(&c1, "chat", |_| true);
    eventually("the new node", || (c1.metric("talkplane_link_up") == 1).then_some(()));
    bob.talks_to(&[&alice]);
}

#[test]
fn a_draining_node_lets_the_talker_finish_then_hands_over_and_stops() {
    let cluster = start();
    let [c1, mut m1] = cluster.nodes(["c1", "m1"]);
    let (mut alice, mut bob) = (in_chat("alice", "c1"), in_chat("bob", "c1"));
    let _m2 = then_another(&cluster);
    alice.is_heard_by(&[&bob]);
    call_where(&c1, "chat", |call| call["talkers"][0] == id("alice"));
    run(&mut c1.ctl("nodes drain m1"));
    eventually("the drain", || (c1.metric("talkplane_media_nodes ") == 1).then_some(()));
    let others = ["carol", "dave", "erin"]
        .map(|name| Cluster::peer(name, "c1", false).with(|peer| _ = peer.call("other")));
    assert_eq!(others.each_ref().map(node_of), ["m2"; 3]);
    alice.say("still here");
    bob.hears("still here");
    bob.is_left_alone();

    alice.release();
    _ = (alice.answer(), bob.answer());
    assert_eq!((m1.server.finish(), node_of(&bob)), (Some(0), "m2"));
    bob.talks_to(&[&alice]);
}

#[test]
fn the_queue_outlasts_its_media_node() {
    let cluster = start();
    let [c1, mut m1] = cluster.nodes(["c1", "m1"]);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(|name| in_chat(name, "c1"));
    alice.is_heard_by(&[&bob, &carol]);
    for (peer, place) in [(&carol, "Queued 1"), (&bob, "Queued 2")] {
        peer.press();
        peer.until(place);
    }
    call_where(&c1, "chat", |call| call["queue"][1] == id("bob"));
    let _m2 = then_another(&cluster);
    m1.server.kill();
    // The queue waits only so long for its members, so none of them waits for an ACK.
    for peer in [&mut alice, &mut carol, &mut bob] {
        let (offer, answer) = (peer.sip.request("INVITE"), peer.sdp());
        let offer = peer.respond(&offer, "200 OK", &answer);
        peer.enter(&offer, "To", "From");
    }
    alice.until("Granted");
    bob.until("Queued 2");
    alice.release();
    carol.until("Granted");
}

#[test]
fn a_node_that_learns_from_etcd_that_it_has_been_replaced_falls_silent() {
    let cluster = start();
    let [c1, mut m2] = cluster.nodes(["c1", "m2"]);
    let (mut alice, mut bob) = (in_chat("alice", "c1"), in_chat("bob", "c1"));
    alice.is_heard_by(&[&bob]);
    call_where(&c1, "chat", |call| call["talkers"][0] == id("alice"));
    let (old, _m1) = (alice.server_audio, cluster.nodes(["m1"]));
    cluster.cut_links_of(&m2);
    _ = (alice.answer(), bob.answer());
    m2.server.wait_for("the owner has replaced this node");

    // Bob's socket takes voice from anywhere, as a multicast listener's does.
    alice.until("Granted");
    let new = std::mem::replace(&mut alice.server_audio, old);
    alice.say("by the old node");
    alice.server_audio = new;
    alice.say("by the new node");
    bob.hears("by the new node");
}
