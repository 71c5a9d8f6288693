//! Several nodes as one system, seen by scripted clients. `bench cluster` does the rest with real speech.

mod admission;
mod control;
mod isolation;
mod media;
mod operating;
mod overload;
mod private_calls;
mod spread;

use crate::lab::*;
use serde_json::Value;

const CHIEF: &str = "allow = ['emergency', 'cancel-emergency', 'adhoc']";

fn start() -> Cluster {
    Cluster::start(Setup::DPDK, Site { users: &[("alice", CHIEF)], ..Site::default() })
}

fn in_chat(name: &'static str, node: &str) -> Peer {
    Cluster::peer(name, node, false).with(|peer| _ = peer.call("chat"))
}

fn node_of(peer: &Peer) -> &'static str {
    if peer.server_audio.unwrap().ip() == Cluster::host("m1") { "m1" } else { "m2" }
}

/// Starts `m2` only once the call is on `m1`.
fn then_another(cluster: &Cluster) -> Lab {
    let [m2] = cluster.nodes(["m2"]);
    m2
}

/// The API's account of a call, once an owner answers with one that passes a test.
fn call_where(node: &Lab, group: &str, passes: impl Fn(&Value) -> bool) -> Value {
    eventually("the call", || {
        let calls = Reply::try_to(node.api_port, "GET /api/v1/calls", "token", b"")?.json();
        calls["calls"]
            .as_array()?
            .iter()
            .find(|call| call["group"].as_str().unwrap().contains(group) && passes(call))
            .cloned()
    })
}

/// Waits until etcd has this many sessions, since an invited member's is stored only after its ACK.
fn until_stored(cluster: &Cluster, sessions: usize) {
    let keys =
        || cluster.etcdctl("get --prefix --keys-only /talkplane/example.org/data/record/session/");
    eventually("the sessions to be stored", || {
        (keys().matches("session/").count() == sessions).then_some(())
    });
}
