//! Control nodes that die, pause, drain, or lose etcd.

use super::*;
use crate::procedures::pre_established::{acknowledge, establish, refer};

#[test]
fn a_successor_has_the_calls_dialogs_and_subscriptions_of_an_owner_that_was_killed() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let [mut alice, mut bob, mut carol] =
        [("alice", "c2", true), ("bob", "c2", false), ("carol", "c1", false)]
            .map(|(name, node, tcp)| Cluster::peer(name, node, tcp));
    bob.watch("bob", "Expires: 600");
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    alice.is_heard_by(&[&bob, &carol]);
    let before = call_where(&c2, "fire", |call| call["participants"] == 3);
    let declarations = c2.api().column("declarations", "id");
    until_stored(&cluster, 3);

    // etcd is held still, so that there is certainly no owner.
    c1.server.kill();
    cluster.etcd.signal(Signal::SIGSTOP);
    alice.say("no owner");
    [&bob, &carol].into_iter().for_each(|listener| _ = listener.hears("no owner"));
    alice.release();
    alice.until("Idle");
    carol.is_heard_by(&[&alice, &bob]);
    cluster.etcd.signal(Signal::SIGCONT);

    let after = call_where(&c2, "fire", |call| call["talkers"][0] == id("carol"));
    assert_eq!(
        ["id", "priority", "participants", "caller"].map(|key| &after[key]),
        ["id", "priority", "participants", "caller"].map(|key| &before[key])
    );
    assert_eq!((declarations.len(), c2.api().column("declarations", "id")), (1, declarations));
    carol.say("new owner");
    [&alice, &bob].into_iter().for_each(|listener| _ = listener.hears("new owner"));
    let mut dave = Cluster::peer("dave", "c2", false);
    assert_eq!(dave.affiliate(&["fire"]), "200");
    assert_eq!(dave.answer().says("emergency-ind"), "true");
    dave.until("Taken carol");
    assert_eq!(alice.signals("fire", NO_EMERGENCY).status(), Some(200));
    assert_eq!(bob.answer().says("emergency-ind"), "false");
    assert_eq!(bob.affiliate(&["fire", "chat"]), "200");
    assert_holds(bob.receives("NOTIFY").body(), &[&id("chat")]);
    bob.hang_up();
    call_where(&c2, "fire", |call| call["participants"] == 3);
    assert!(
        Cluster::peer("erin", "c2", false)
            .with(|erin| _ = erin.call("other"))
            .server_audio
            .is_some()
    );
    assert!(c2.call("other").unwrap()["id"].as_u64() > before["id"].as_u64());
}

#[test]
fn an_ad_hoc_call_and_a_pre_established_session_outlast_a_handover() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(|name| Cluster::peer(name, "c2", false));
    let session = establish(&mut dave);
    [(&mut alice, 0), (&mut bob, 100), (&mut carol, 5000)]
        .into_iter()
        .for_each(|(peer, metres)| peer.moves_to(metres));
    alice.invite_ad_hoc(&criteria("near caller 1km"), &[]);
    _ = (bob.answer(), alice.connected());
    until_stored(&cluster, 3);

    c1.server.signal(Signal::SIGUSR1);
    assert_eq!(c1.server.finish(), Some(0));
    call_where(&c2, "adhoc", |call| call["participants"] == 2);
    carol.moves_to(200);
    carol.answer();
    bob.talks_to(&[&alice, &carol]);
    bob.moves_to(9000);
    assert_eq!(bob.is_released(), "the user is no longer one of its members");
    assert_eq!(refer(&mut dave, &session, "chat", ""), "200");
    acknowledge(&dave, 0);
    in_chat("erin", "c2").talks_to(&[&dave]);
}

#[test]
fn a_client_of_a_node_that_has_gone_is_told_another_and_keeps_its_call() {
    let cluster = start();
    let [c1, mut c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let (mut alice, mut bob) = (in_chat("alice", "c1"), in_chat("bob", "c2"));
    // Its ACK must have passed the node.
    bob.is_left_alone();
    // It takes requests from any of the site's nodes, as a client that is not behind NAT does.
    bob.sip.redirect((Cluster::host("c1"), 5060).into());
    c2.server.kill();
    assert_holds(bob.answer().header("Contact"), &[SIP]);
    alice.talks_to(&[&bob]);
    bob.hang_up();
    call_where(&c1, "chat", |call| call["participants"] == 1);
}

#[test]
fn an_owner_that_was_paused_past_its_lease_does_not_act_on_what_it_knew() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let (mut alice, mut bob) =
        (Cluster::peer("alice", "c1", false), Cluster::peer("bob", "c2", false));
    c1.server.signal(Signal::SIGSTOP);
    // The old owner finds this waiting, and knows of no call on the group.
    alice.invite("chat");
    eventually("a new owner", || c2.server.output().contains("c2 owns the groups").then_some(()));
    bob.call("chat");
    c1.server.signal(Signal::SIGCONT);
    c1.server.wait_for("it owns no group");
    // The node now relays for its successor, which finds her in bob's call.
    let mut alice = in_chat("alice", "c1");
    assert!(!c1.server.output().contains("a call started"));
    alice.talks_to(&[&bob]);
    assert_eq!(c1.api().column("calls", "participants"), ["2"]);
}

#[test]
fn a_drain_outlasts_its_owner() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let _alice = in_chat("alice", "c2");
    run(&mut c2.ctl("drain"));
    c1.server.terminate();
    c1.server.finish();
    call_where(&c2, "chat", |_| true);
    let mut bob = Cluster::peer("bob", "c2", false);
    assert_eq!(bob.refusal("other").status(), Some(503));
    run(&mut c2.ctl("drain --cancel"));
    bob.call("other");
}

#[test]
fn with_a_full_etcd_a_standby_takes_over_and_a_restarted_node_serves() {
    let site = Site { users: &[("alice", CHIEF)], ..Site::default() };
    let cluster = Cluster::with_quota(Setup::DPDK, site, 2 << 20);
    let [mut c1, mut c2, mut m1] = cluster.nodes(["c1", "c2", "m1"]);
    let (mut alice, mut bob) = (in_chat("alice", "c2"), in_chat("bob", "c2"));
    cluster.fill_etcd();
    c1.server.terminate();
    c1.server.finish();
    c2.server.wait_for("c2 owns the groups");
    alice.talks_to(&[&bob]);
    assert_eq!(c2.api().refusal("POST users", serde_json::json!({"id": id("zoe")})), "507");

    m1.restart();
    _ = (alice.answer(), bob.answer());
    m1.server.wait_for("serves without a lease");
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    alice.talks_to(&[&bob]);
}

#[test]
fn a_partner_that_has_both_addresses_turns_to_the_node_that_is_left() {
    let more = partner("police", "keep_alive = '1s'")
        + &group("joint", &["alice", "pat@police"], "model = 'chat'");
    let cluster = Cluster::start(Setup::DPDK, Site { more: &more, ..Site::default() });
    let [c2, mut c1, _m1] = cluster.nodes(["c2", "c1", "m1"]);
    let both = "keep_alive = '1s'\nother_addresses = ['udp:198.51.100.6:5060']";
    c1.server.kill();
    let police = c2.beside("police", &[("pat", "")], &partner("example.org", both));
    [&c2, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    let (alice, mut pat) = (Cluster::peer("alice", "c2", false), Peer::registered("pat@police"));
    let alice = alice.with(|alice| _ = alice.call("joint"));
    pat.call("joint");
    call_where(&c2, "joint", |call| call["participants"] == 2);
    pat.talks_to(&[&alice]);
}

#[test]
fn a_partner_reaches_the_cluster_by_a_node_that_is_not_the_owner() {
    let more = partner("police", "keep_alive = '1s'")
        + &group("joint", &["alice", "pat@police"], "model = 'chat'");
    let cluster = Cluster::start(Setup::DPDK, Site { more: &more, ..Site::default() });
    let [c2, _c1, _m1] = cluster.nodes(["c2", "c1", "m1"]);
    let police = c2.beside("police", &[("pat", "")], &partner("example.org", "keep_alive = '1s'"));
    [&c2, &police].into_iter().for_each(|system| system.has_no(&["partners_down"]));
    let (mut alice, mut pat) =
        (Cluster::peer("alice", "c2", false), Peer::registered("pat@police"));
    _ = (alice.call("joint"), pat.call("joint"));
    call_where(&c2, "joint", |call| call["participants"] == 2);
    pat.talks_to(&[&alice]);
    alice.talks_to(&[&pat]);
}
