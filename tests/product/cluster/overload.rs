//! A client that floods one of a cluster's nodes.

use super::*;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[test]
fn a_flood_is_parsed_by_the_node_that_receives_it_and_holds_up_no_emergency_call() {
    let cluster = start();
    let [leader, edge, _media] = cluster.nodes(["c1", "c2", "m2"]);
    // A node has cores of its own. On a shared one, the leader's thread would get to every message first.
    edge.server.favour();
    let (mut alice, mut bob) =
        (Cluster::peer("alice", "c2", false), Cluster::peer("bob", "c2", true));
    let (content_type, body) = multipart(&[info(&"<anyExt/>".repeat(2000))]);
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..2000).take_while(|_| !is_over.load(Relaxed)) {
                for _ in 0..20 {
                    bob.begin_dialog(SERVER, SERVER);
                    bob.send("MESSAGE", &content_type, &body);
                }
                (0..20).for_each(|_| _ = bob.sip.final_response());
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            leader.wait_for_metric("sip_delegated_messages", 20);
            eventually("Bob to be named", || {
                let status = leader.api().get("status");
                let mut overloads = status["overloads"].as_array()?.iter();
                overloads.any(|own| own["offender"] == id("bob")).then_some(())
            });
            alice.info = EMERGENCY;
            alice.call("chat");
        }));
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}
