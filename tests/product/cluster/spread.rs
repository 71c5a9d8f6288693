//! Calls that are spread over several workers and media nodes.

use super::*;
use serde_json::json;

/// Two members of a call fit on `m1`, and the next two go to `m2`.
fn spreading(site: Site) -> Cluster {
    let mut cluster = Cluster::start(Setup::DPDK, site);
    cluster.keys += "spread = 2";
    cluster
}

/// Returns `c1`, `m1` and `m2`, and then Alice, Bob and Carol.
fn with_carol_on_a_branch(cluster: &Cluster) -> ([Lab; 3], [Peer; 3]) {
    let [c1, m1] = cluster.nodes(["c1", "m1"]);
    let [alice, bob] = ["alice", "bob"].map(|name| in_chat(name, "c1"));
    let m2 = then_another(cluster);
    let carol = in_chat("carol", "c1");
    assert_eq!(node_of(&carol), "m2");
    ([c1, m1, m2], [alice, bob, carol])
}

#[test]
fn a_large_call_is_spread_over_workers_and_nodes_with_one_floor() {
    let site = Site { users: &[("erin", "priority = 9")], ..Site::default() };
    let mut cluster = Cluster::start(Setup { workers: 2, ..Setup::DPDK }, site);
    cluster.keys += "spread = 2";
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let [mut alice, mut bob, mut carol, dave] =
        ["alice", "bob", "carol", "dave"].map(|name| in_chat(name, "c2"));
    let mut m2 = then_another(&cluster);
    let (mut erin, mut parked) = (in_chat("erin", "c2"), in_chat("parked", "c2"));
    let call = c2.call("chat").unwrap();
    assert_eq!(
        call["branches"],
        json!([{"node": "m1", "worker": 1, "legs": 2}, {"node": "m2", "worker": 0, "legs": 2}])
    );
    alice.talks_to(&[&bob, &carol, &dave, &erin, &parked]);
    // The floor's worker makes one copy for its other member, and one for each branch.
    for (worker, copies) in [("m1\",worker=\"0", 3), ("m1\",worker=\"1", 2), ("m2\",worker=\"0", 2)]
    {
        let name = format!("voice_copies_total{{node=\"{worker}\"}}");
        c2.wait_for_metric(&name, copies);
        assert_eq!(c2.metric(&name), copies);
    }

    carol.is_heard_by(&[&alice, &bob, &dave, &erin, &parked]);
    parked.press();
    parked.until("Queued 1");
    until_stored(&cluster, 6);
    c1.server.kill();
    call_where(&c2, "chat", |now| {
        now["branches"] == call["branches"] && now["talkers"][0] == id("carol")
    });
    erin.press_at(9);
    carol.until("Revoke 4");
    carol.release();
    erin.until("Granted");
    carol.until("Taken erin");
    erin.say("one floor");
    [&alice, &bob, &carol, &dave, &parked]
        .into_iter()
        .for_each(|listener| _ = listener.hears("one floor"));
    parked.release();
    erin.release();
    bob.until_each(&["Taken erin", "Idle"]);

    // Only the members of the branch that is lost have to move.
    m2.server.kill();
    _ = (erin.answer(), parked.answer());
    bob.talks_to(&[&alice, &dave, &erin, &parked]);
    [&mut alice, &mut carol].into_iter().for_each(Peer::is_left_alone);
    [alice, bob, carol, dave, erin, parked].iter_mut().for_each(Peer::hang_up);
    c2.has_no(&["calls", "media_ports"]);
}

#[test]
fn members_behind_a_cut_between_media_nodes_are_brought_back_to_the_floor() {
    let mut cluster = Cluster::start(Setup::SOCKETS, Site::default());
    cluster.keys += "spread = 2";
    let ([c1, _m1, _m2], [mut alice, mut bob, mut carol]) = with_carol_on_a_branch(&cluster);
    alice.is_heard_by(&[&bob, &carol]);

    // Only one direction is cut, and both nodes still reach the owner.
    shell(
        "nft 'add table ip cut; add chain ip cut input { type filter hook input priority 0; }
        add rule ip cut input ip saddr 198.51.100.1 ip daddr 198.51.100.7 ip protocol udp drop'",
    );
    alice.release();
    bob.until("Idle");
    carol.answer();
    let dave = in_chat("dave", "c1");
    assert_eq!([&carol, &dave].map(node_of), ["m1"; 2]);
    carol.talks_to(&[&alice, &bob, &dave]);
    bob.talks_to(&[&alice, &carol, &dave]);
    [&mut alice, &mut bob].into_iter().for_each(Peer::is_left_alone);
    eventually("the audit log", || {
        let log = Reply::try_to(c1.api_port, "GET /api/v1/audit", "token", b"")?.json();
        log.to_string().contains("the media node m1 cannot reach its branches on m2").then_some(())
    });
}

#[test]
fn a_protected_call_is_mixed_on_each_node_and_is_unreadable_between_them() {
    let chat = "floor = 'multi-talker'\nmix = true\nprotection = 'hop'";
    let cluster = spreading(Site { chat, ..Site::default() });
    let [c1, _m1] = cluster.nodes(["c1", "m1"]);
    let join = |(name, suite)| Secured::chatting(Cluster::peer(name, "c1", false), suite);
    let [mut alice, mut bob] = [("alice", GCM), ("bob", CM)].map(join);
    let _m2 = then_another(&cluster);
    let [mut carol, mut dave] = [("carol", CM), ("dave", GCM)].map(join);
    assert_eq!(
        [&alice, &bob, &carol, &dave].map(|own| node_of(&own.peer)),
        ["m1", "m1", "m2", "m2"]
    );

    let _capture = c1.capture("tp1");
    alice.peer.press();
    alice.peer.until("Granted");
    alice.say(1, b"for members only");
    [&mut bob, &mut carol, &mut dave].into_iter().for_each(|own| _ = own.hears("for members only"));
    let between = "ip.src == 198.51.100.1 && ip.dst == 198.51.100.7 && !(udp.dstport & 1) && udp";
    let crossed = eventually("the capture", || c1.dissect(between, &["udp.payload"]).pop());
    assert!(crossed.len() > 2 * 16 && !crossed.contains(&hex::encode("members")), "{crossed}");

    alice.peer.release();
    carol.peer.until("Idle");
    Secured::hum([&mut alice, &mut carol]);
    assert_eq!((alice.voices_heard(), carol.voices_heard()), (vec!["carol"], vec!["alice"]));
    assert_eq!([bob.voices_heard(), dave.voices_heard()], [["alice", "carol"]; 2]);
}

#[test]
fn voice_that_is_protected_end_to_end_crosses_nodes_untouched() {
    let cluster = spreading(Site { chat: "protection = 'end-to-end'", ..Site::default() });
    let [_c1, _m1] = cluster.nodes(["c1", "m1"]);
    let join = |name| {
        let mut peer = Cluster::peer(name, "c1", false);
        peer.profile = "RTP/SAVP";
        peer.with(|peer| _ = peer.call("chat"))
    };
    let [alice, bob] = ["alice", "bob"].map(join);
    let _m2 = then_another(&cluster);
    let [carol, dave] = ["carol", "dave"].map(join);
    assert_eq!(node_of(&carol), "m2");
    for (talker, listeners) in [(&alice, [&bob, &carol, &dave]), (&carol, [&alice, &bob, &dave])] {
        talker.press();
        talker.until("Granted");
        listeners.into_iter().for_each(|own| _ = own.until(&format!("Taken {}", talker.name)));
        let plain = [&[0x80, 97][..], &[1; 10], talker.name.as_bytes()].concat();
        let sealed = Libsrtp::new(GCM, &[9; 28], None).protect(&plain);
        talker.audio.send_to(&sealed, talker.server_audio.unwrap()).unwrap();
        listeners.into_iter().for_each(|own| assert_eq!(Packet::next(&own.audio).bytes, sealed));
        talker.release();
    }
}

#[test]
fn members_on_a_branch_keep_their_own_rights_and_show_in_the_queue() {
    let chat =
        format!("floor = 'multi-talker'\nmulti_talkers = {:?}", ["alice", "bob", "dave"].map(id));
    let cluster = spreading(Site { chat: &chat, ..Site::default() });
    let [c1, _m1] = cluster.nodes(["c1", "m1"]);
    let [mut alice, bob] = ["alice", "bob"].map(|name| in_chat(name, "c1"));
    let _m2 = then_another(&cluster);
    let [mut carol, mut dave] = ["carol", "dave"].map(|name| in_chat(name, "c1"));
    assert_eq!([&carol, &dave].map(node_of), ["m2"; 2]);

    alice.is_heard_by(&[&bob, &carol, &dave]);
    dave.is_heard_by(&[&alice, &bob, &carol]);
    dave.release();
    bob.until("ReleaseMultiTalker dave");
    for (waiter, place) in [(&carol, "Queued 1"), (&bob, "Queued 2"), (&dave, "Queued 3")] {
        waiter.press();
        waiter.until(place);
    }
    call_where(&c1, "chat", |call| call["queue"] == json!(["carol", "bob", "dave"].map(id)));
    alice.release();
    carol.until("Granted");
    carol.say("my turn");
    bob.hears("my turn");
}

#[test]
fn a_talker_on_a_branch_who_declares_an_emergency_is_not_pre_empted() {
    let users = &[("bob", "priority = 9"), ("carol", CHIEF)];
    let cluster = spreading(Site { users, ..Site::default() });
    let ([_c1, _m1, _m2], [mut alice, mut bob, mut carol]) = with_carol_on_a_branch(&cluster);

    carol.is_heard_by(&[&alice, &bob]);
    carol.info = EMERGENCY;
    carol.offer("chat");
    _ = (carol.connected(), alice.answer(), bob.answer());
    carol.say("mayday");
    bob.hears("mayday");
    bob.press_at(9);
    bob.until("Queued 1");
    carol.release();
    // Floor messages come in order, so a Floor Revoke would have come before this.
    let told = std::iter::repeat_with(|| Packet::next(&carol.floor).summary());
    let told: Vec<_> = told.take_while(|told| told != "Taken bob").collect();
    assert!(told.iter().all(|told| !told.starts_with("Revoke")), "{told:?}");
}
