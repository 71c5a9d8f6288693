//! Handsets' keys as members come and go, and as servers die.

use super::*;
use serde_json::json;

/// The GMK-IDs in the voice packets that were sent to a host, each once.
fn keys_towards(lab: &Lab, host: &str) -> Vec<String> {
    let packets = lab.dissect(&format!("ip.dst == {host} && rtp.p_type >= 96"), &["udp.payload"]);
    let mut keys = Vec::from_iter(packets.iter().map(|hex| hex[hex.len() - 24..][..8].to_string()));
    keys.dedup();
    keys
}

#[test]
fn a_members_removal_changes_the_key_in_the_middle_of_a_call() {
    let lab = Lab::start(Setup::SOCKETS, site());
    let _capture = lab.capture("any");
    let squad = |names: &[&str]| json!({"model": "chat", "protection": "end-to-end", "members": Vec::from_iter(names.iter().map(|name| id(name)))});
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        // The group is made after they have signed in.
        lab.api().ok("PUT groups/sip:squad@example.org", squad(&["alice", "bob", "carol"]));
        let carol = sign_in("carol").await;
        lab.wait_for_metric("group_key_messages", 3 * 3);
        let calls =
            [join(&alice, "squad").await, join(&bob, "squad").await, join(&carol, "squad").await];
        is_heard("alice", &calls[0], &[&calls[1], &calls[2]]).await;

        lab.api().ok("PUT groups/sip:squad@example.org", squad(&["alice", "bob"]));
        while calls[2].next_event().await.is_some() {}
        while keys_towards(&lab, "198.51.100.11").len() < 2 {
            is_heard("alice", &calls[0], &[&calls[1]]).await;
        }
        is_heard("alice", &calls[0], &[&calls[1]]).await;
        let sequences = Vec::from_iter(calls[1].arrivals().iter().map(|own| own.sequence));
        assert!(
            sequences.windows(2).all(|pair| pair[1] == pair[0].wrapping_add(1)),
            "{sequences:?}"
        );
    });
    // Only those who stay were sent the new key.
    assert_eq!(lab.metric("group_key_messages"), 3 * 3 + 2);
}

#[test]
fn handsets_go_on_after_a_crash_with_or_without_the_state_file() {
    let mut lab = Lab::start(Setup::SOCKETS, site());
    play(async {
        let over_udp = |options: &mut Options| options.tcp = false;
        let (alice, bob) =
            (sign_in_with("alice", over_udp).await, sign_in_with("bob", over_udp).await);
        lab.server.terminate();
        lab.server.finish();
        for loses_state in [false, true] {
            if loses_state {
                lab.server.kill();
                shell(&format!("rm {}*", lab.path("state.db").display()));
            }
            lab.restart();
            if loses_state {
                // Each finds out with its next REGISTER, shares a new CSK, and subscribes again.
                lab.wait_for_metric("group_key_messages", 2 * 2);
            }
            let calls = [join(&alice, "chat").await, join(&bob, "chat").await];
            is_heard("alice", &calls[0], &[&calls[1]]).await;
        }
    });
}

#[test]
fn a_protected_call_outlives_one_restart_after_another() {
    let lab = Lab::start(Setup::SOCKETS, site());
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        let calls = [join(&alice, "chat").await, join(&bob, "chat").await];
        // Each run's floor messages are a new stream under the same CSK, and a receiver keeps eight.
        for _ in 0..9 {
            run(&mut lab.ctl("restart"));
            // Until the listener has followed too, nobody else is in the call.
            while calls[0].take_floor().await.is_err() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            is_heard("alice", &calls[0], &[&calls[1]]).await;
        }
    });
}

#[test]
fn a_protected_call_outlives_its_media_node_and_its_control_node() {
    let cluster = Cluster::start(Setup::SOCKETS, Site { more: "", ..site() });
    let launch = |name: &str, port: u16| {
        let mut lab = cluster.launch(name);
        lab.edit_site(
            "[[user]]",
            &format!("{}[[user]]", SERVICES.replace("8443", &port.to_string())),
        );
        lab.restart();
        lab
    };
    let (mut first, second) = (launch("c1", 8443), launch("c2", 8444));
    let [mut media] = cluster.nodes(["m1"]);
    play(async {
        let both = |options: &mut Options| {
            (options.tcp, options.server) = (false, (Cluster::host("c1"), 5060).into());
            options.other_servers = vec![(Cluster::host("c2"), 5060).into()];
        };
        let (alice, bob) = (sign_in_with("alice", both).await, sign_in_with("bob", both).await);
        let calls = [join(&alice, "chat").await, join(&bob, "chat").await];
        is_heard("alice", &calls[0], &[&calls[1]]).await;

        let _spare = cluster.nodes(["m2"]);
        media.server.kill();
        eventually("the call to move", || first.call("chat").filter(|call| call["node"] == "m2"));
        is_heard("bob", &calls[1], &[&calls[0]]).await;

        first.server.kill();
        eventually("a new owner", || {
            Reply::try_to(second.api_port, "GET /api/v1/calls", "token", b"")
                .filter(|own| own.text().contains("sip:chat@"))
        });
        let calls = [join(&alice, "fire").await, bob.answer().await.unwrap()];
        is_heard("alice", &calls[0], &[&calls[1]]).await;
    });
}

#[test]
fn a_change_of_protection_ends_an_ordinary_call_and_leaves_an_emergency_audible() {
    let lab =
        Lab::start(Setup::SOCKETS, Site { users: &[("alice", "allow = ['emergency']")], ..site() });
    let protect =
        |how: &str| lab.api().ok("PATCH groups/sip:chat@example.org", json!({"protection": how}));
    play(async {
        let (alice, bob) = (sign_in("alice").await, sign_in("bob").await);
        for how in ["none", "end-to-end"] {
            // A handset that has yet to hear of the last change is refused.
            let call = loop {
                if let Ok(call) = alice.call(&id("chat"), CallOptions::default()).await {
                    break call;
                }
            };
            assert_eq!(call.is_end_to_end(), how == "none");
            protect(how);
            while call.next_event().await.is_some() {}
            assert_eq!(call.ending(), Some("its group's protection was changed"));
        }

        lab.wait_for_metric("group_key_messages", 2 * 3);
        let calls = [join(&alice, "chat").await, join(&bob, "chat").await];
        calls[0].upgrade(&[talkplane_client::Urgency::Emergency]).await.unwrap();
        protect("none");
        for _ in 0..2 {
            is_heard("alice", &calls[0], &[&calls[1]]).await;
        }
    });
}
