//! Location reports, and the talker's location.

use crate::lab::*;
use talkplane_wire::floor_field;

fn place_in(taken: &Packet) -> Option<String> {
    floor_field!(taken.message(), Location).map(|location| hex::encode(location.as_bytes()))
}

#[test]
fn listeners_learn_where_the_talker_is_if_its_privacy_allows() {
    let users = [("bob", "deny = ['share-location']")];
    let _lab = Lab::start(
        Setup::DPDK,
        Site { users: &users, sip: "location_interval = '1m'", ..Site::default() },
    );
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    assert_eq!(alice.receives("MESSAGE").says("PeriodicReport"), "60");
    assert_eq!(alice.message(&[location(1 << 24, 0)]), "400 the");

    alice.parts = vec![location(0x010203, 0x040506)];
    assert_eq!(
        alice.gathers("fire", &mut [&mut bob, &mut carol])[0].says("latitude longitude"),
        "66051 263430"
    );
    assert_eq!(place_in(&alice.talks_to(&[&carol, &bob])).unwrap(), "06010203040506");
    assert_eq!(alice.message(&[location(0x0a0b0c, 0x0d0e0f)]), "200");
    assert_eq!(place_in(&alice.talks_to(&[&carol, &bob])).unwrap(), "060a0b0c0d0e0f");

    // What a Floor Request says is newer than any report.
    let stated = "130706111111222222000000";
    alice.signal(0, stated);
    assert_eq!(place_in(&carol.until("Taken alice")).unwrap(), "06111111222222");
    alice.release();
    carol.until("Idle");
    bob.message(&[location(1, 2)]);
    bob.signal(0, stated);
    assert_eq!(place_in(&carol.until("Taken bob")), None);

    [&mut alice, &mut bob].into_iter().for_each(Peer::hang_up);
    carol.receives("BYE");
    bob.parts = vec![location(1, 2)];
    assert_eq!(bob.gathers("fire", &mut [&mut alice])[0].says("latitude"), "-");
}
