//! Recordings on several media nodes.

use super::*;

#[test]
fn any_control_node_finds_any_recording_and_says_when_a_node_is_away() {
    let cluster = Cluster::start(Setup::SOCKETS, Site::default());
    let [mut c1, c2, mut m1, mut m2] = cluster.nodes(["c1", "c2", "m1", "m2"]);
    for node in [&mut m1, &mut m2] {
        node.edit_site("[media]", &format!("{RECORDING}[media]"));
        node.server.terminate();
        node.server.finish();
        node.restart();
        node.server.wait_for("the workers take their commands");
    }
    eventually("both nodes", || (c1.metric("talkplane_media_nodes ") == 2).then_some(()));
    let join = |name, group| Cluster::peer(name, "c2", false).with(|peer| _ = peer.call(group));
    let [mut alice, _bob] = ["alice", "bob"].map(|name| join(name, "chat"));
    let [mut carol, _dave] = ["carol", "dave"].map(|name| join(name, "other"));
    assert_ne!(c1.call("chat").unwrap()["node"], c1.call("other").unwrap()["node"]);
    hums(&mut alice);
    hums(&mut carol);
    for node in [&c1, &c2] {
        assert_eq!(heard(&node.api(), "", 2), ["alice: alice", "carol: carol"]);
    }

    c1.server.kill();
    let api = eventually("the new leader", || {
        let page = Reply::try_to(8081, "GET /api/v1/bursts", "token", b"")?.json();
        (page["unreachable"] == json!([])).then(|| c2.api())
    });
    assert_eq!(exported(&c2, "").0["bursts"].as_array().unwrap().len(), 2);

    m2.server.kill();
    eventually("the loss", || (api.get("bursts")["unreachable"] == json!(["m2"])).then_some(()));
    assert_eq!(api.column("bursts", "id"), ["m1-1"]);
    let refusals = ["GET bursts/m2-1/audio", "GET bursts/export", "PUT holds/inquiry"];
    assert_eq!(
        refusals.map(|own| api
            .refusal(own, if own.starts_with("PUT") { r#"{"group": "chat"}"# } else { "" })),
        ["503"; 3]
    );
    assert_eq!(exported(&c2, "--partial").0["unreachable"], json!(["m2"]));

    m2.restart();
    eventually("the return", || (api.column("holds", "missing_on") == [r#"["m2"]"#]).then_some(()));
    api.ok("PUT holds/inquiry", json!({"group": "chat"}));
    assert_eq!(api.column("holds", "missing_on"), ["[]"]);
}
