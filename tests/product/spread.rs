//! A call that is spread over a single server's workers.

use crate::lab::*;
use serde_json::json;

fn a_call_goes_on_to_another_worker_with_one_floor(setup: Setup) {
    let site = Site { media: "spread = 2", users: &[("dave", "priority = 9")], ..Site::default() };
    let lab = Lab::start(setup, site);
    let [mut alice, bob, mut carol, mut dave] = ["alice", "bob", "carol", "dave"]
        .map(|name| Peer::registered(name).with(|peer| _ = peer.call("chat")));
    let branch = &lab.call("chat").unwrap()["branches"][0];
    assert_eq!([&branch["worker"], &branch["legs"]], [&json!(0), &json!(2)]);
    alice.talks_to(&[&bob, &carol, &dave]);
    // The floor's worker makes one copy for its other member, and one for the branch.
    for worker in 0..2 {
        let name = format!("voice_copies_total{{worker=\"{worker}\"}}");
        lab.wait_for_metric(&name, 2);
        assert_eq!(lab.metric(&name), 2);
    }

    carol.is_heard_by(&[&alice, &bob, &dave]);
    dave.press_at(9);
    carol.until("Revoke 4");
    carol.release();
    dave.until("Granted");
    alice.until("Taken dave");
    dave.say("one floor");
    [&alice, &bob, &carol].into_iter().for_each(|listener| _ = listener.hears("one floor"));
}

#[test]
fn on_sockets() {
    a_call_goes_on_to_another_worker_with_one_floor(Setup { workers: 2, ..Setup::SOCKETS });
}

#[cfg(feature = "dpdk")]
#[test]
fn on_dpdk() {
    a_call_goes_on_to_another_worker_with_one_floor(Setup { workers: 2, ..Setup::DPDK });
}
