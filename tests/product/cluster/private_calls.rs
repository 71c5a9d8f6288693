//! Private calls that outlast a node.

use super::*;

fn start() -> Cluster {
    let users = [
        ("alice", "allow = ['private-call', 'emergency', 'cancel-emergency']"),
        ("carol", MAY_CALL),
    ];
    Cluster::start(Setup::DPDK, Site { users: &users, ..Site::default() })
}

/// An emergency call with a floor, and a full-duplex call.
fn two_calls() -> [Peer; 4] {
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(|name| Cluster::peer(name, "c2", false));
    alice.calls_privately(&mut bob, PRIVATE_EMERGENCY);
    (carol.has_floor_control, dave.has_floor_control) = (false, false);
    carol.calls_privately(&mut dave, "");
    [alice, bob, carol, dave]
}

#[test]
fn private_calls_outlast_the_leader() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let [mut alice, mut bob, mut carol, mut dave] = two_calls();
    until_stored(&cluster, 4);
    c1.server.kill();

    call_where(&c2, "dave", |call| {
        call["private"]["full_duplex"] == true && call["participants"] == 2
    });
    call_where(&c2, "bob", |call| call["model"] == "private" && call["priority"] == "emergency");
    bob.talks_to(&[&alice]);
    dave.say("new leader");
    carol.hears("new leader");
    assert_eq!(alice.changes(NO_EMERGENCY, &[]).status(), Some(200));
    assert_eq!(bob.answer().says("emergency-ind"), "false");
    dave.hang_up();
    carol.is_released();
    let past = eventually("the history", || c2.api().get("history")["history"].get(0).cloned());
    assert_eq!(
        (&past["caller"], &past["private"]["callee"]),
        (&id("carol").into(), &id("dave").into())
    );
}

#[test]
fn private_calls_move_when_their_media_node_dies() {
    let cluster = start();
    let [c2, mut m1] = cluster.nodes(["c2", "m1"]);
    let mut peers = two_calls();
    let _m2 = then_another(&cluster);
    m1.server.kill();
    for peer in &mut peers {
        peer.answer();
        assert_eq!(node_of(peer), "m2");
    }
    let [mut alice, bob, mut carol, dave] = peers;
    eventually("both calls to have moved", || {
        (c2.api().column("nodes", "legs").contains(&"4".into())).then_some(())
    });
    alice.talks_to(&[&bob]);
    carol.say("moved");
    dave.hears("moved");
}
