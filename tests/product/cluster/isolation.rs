//! Control nodes that lose etcd, and each other.

use super::*;
use serde_json::json;

fn until_isolated(node: &mut Lab) {
    node.server.wait_for("is isolated, and serves whoever reaches it");
    node.wait_for_metric("talkplane_isolated ", 1);
}

#[test]
fn without_etcd_everything_but_definitions_goes_on_and_is_stored_afterwards() {
    let cluster = start();
    let [mut both] = cluster.nodes(["c1+m1"]);
    let (mut dave, erin) = (in_chat("dave", "c1"), in_chat("erin", "c1"));
    cluster.cut_etcd_from(&both);
    until_isolated(&mut both);
    dave.talks_to(&[&erin]);

    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Cluster::peer(name, "c1", false));
    alice.info = EMERGENCY;
    alice.gathers("fire", &mut [&mut bob]);
    alice.is_heard_by(&[&bob]);
    Cluster::peer("carol", "c1", false).with(|carol| _ = carol.answer()).hang_up();
    let refusal = both.api().send("POST users", json!({"id": id("zoe")}).to_string());
    assert!(refusal.status == 503 && refusal.text().contains("isolated"), "{}", refusal.text());
    let before = call_where(&both, "fire", |_| true);

    cluster.heal();
    both.server.wait_for("what happened in isolation has been stored");
    until_stored(&cluster, 4);
    let after = call_where(&both, "fire", |call| call["talkers"][0] == id("alice"));
    assert_eq!([&after["id"], &after["priority"]], [&before["id"], &before["priority"]]);
    alice.say("unbroken");
    bob.hears("unbroken");
    [&mut alice, &mut bob, &mut dave].into_iter().for_each(Peer::is_left_alone);
    assert_eq!(both.api().column("audit?group=sip:fire@example.org", "kind"), ["emergency"]);
    both.api().ok("POST users", json!({"id": id("zoe")}));
    assert_eq!(both.metric("talkplane_isolated "), 0);
}

/// Cuts one of two machines off, has each half start a call on one group, and joins them again.
fn two_halves_become_one(names: [&str; 2]) {
    let cluster = start();
    let mut nodes = cluster.nodes(names);
    nodes.sort_by_key(|node| node.api_port);
    let [mut c1, mut c2] = nodes;
    c2.server.wait_for("etcd's records have been copied");
    cluster.cut_etcd_from(&c2);
    cluster.cut_links_of(&c2);
    cluster.cut_links_of(&c1);
    until_isolated(&mut c2);
    c1.server.wait_for("c1 owns the groups");
    for half in [&c1, &c2] {
        eventually("its own media", || (half.metric("talkplane_media_nodes ") == 1).then_some(()));
    }

    let (mut alice, mut bob) = (Cluster::peer("alice", "c2", false), in_chat("bob", "c2"));
    alice.info = EMERGENCY;
    _ = (alice.call("chat"), bob.answer());
    alice.info = "";
    alice.talks_to(&[&bob]);
    let (mut carol, mut dave) = (in_chat("carol", "c1"), in_chat("dave", "c1"));
    carol.talks_to(&[&dave]);
    assert_eq!(call_where(&c1, "chat", |_| true)["priority"], "normal");

    cluster.heal();
    for peer in [&mut alice, &mut bob] {
        assert_eq!(peer.is_released(), "the session did not outlast a failure of the server");
        assert_eq!(peer.answer().says("emergency-ind"), "true");
    }
    assert_eq!(
        [&mut carol, &mut dave].map(|peer| peer.answer().says("emergency-ind")),
        ["true"; 2]
    );
    alice.talks_to(&[&bob, &carol, &dave]);
    dave.talks_to(&[&alice, &bob, &carol]);
    assert_eq!(c2.api().column("emergencies", "declared"), [r#"["alice"]"#]);
    assert_eq!(c2.api().column("calls", "participants"), ["4"]);
    eventually("the half's history", || {
        (c1.api().send("GET history", "").json()["history"][0]["priority"] == "emergency")
            .then_some(())
    });
}

#[test]
fn a_standby_that_is_cut_off_serves_its_half_until_the_halves_become_one() {
    two_halves_become_one(["c1+m1", "c2+m2"]);
}

#[test]
fn so_does_an_owner() {
    two_halves_become_one(["c2+m2", "c1+m1"]);
}
