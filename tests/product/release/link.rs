//! The frames between nodes, in both directions.

use super::pin::{self, Documents};
use super::scene::{self, Scene};
use super::store;
use super::tap::Tap;
use crate::lab::*;
use crate::procedures::pre_established::{acknowledge, establish, refer};
use serde_json::json;

const FRAMES: &str = "link.txt";
const LINK_ENDED: &str = "a link ended, as it does when a frame cannot be read";
/// What each media node said first to the owner that took over the records of [`store::ETCD`].
pub const GREETINGS: &str = "link-greetings.json";

/// The tap sees what today's nodes write, and lets them read only what the release wrote.
#[test]
fn every_frame_is_written_and_read_as_the_release_has_it() {
    let cluster = scene::cluster(Setup::DPDK, "10s");
    let released = (!pin::is_to_be_recorded(FRAMES)).then(|| pin::facts(FRAMES));
    let mut tap = Tap::new(&cluster, released);
    let [mut c1, c2] = ["c1", "c2"].map(|name| {
        let [node] = cluster.nodes([name]);
        tap.insert_before(&cluster, name);
        node
    });
    let [_m1] = cluster.nodes(["m1"]);
    refuse_and_drain(&cluster, &c2);
    let mut scene = Scene::through("c2");
    scene.fill(&c2);
    let _others = scene.call(&cluster, &c2);
    let [mut talker, mut waiter] =
        ["carol", "bob"].map(|name| scene.peer(name).with(|peer| _ = peer.call("strict")));
    talker.press();
    talker.until("Granted");

    assert_eq!(links_opened(&tap), 2, "{LINK_ENDED}");

    store::record_etcd(&cluster);
    c1.server.terminate();
    c1.server.finish();
    eventually("the takeover", || {
        let nodes = Reply::try_to(c2.api_port, "GET /api/v1/nodes", "token", b"")?.json();
        nodes["nodes"].as_array()?.iter().all(|node| node["linked"] == true).then_some(())
    });
    let links = links_opened(&tap);
    pin::record(GREETINGS, || pin::to_text(&greetings(&tap)));

    contend_for_the_floor(&scene, &c2, &mut talker, &mut waiter);
    provoke_other_events(&scene, &c2);
    provoke_failures(&tap);
    // The branches of a call become unreachable.
    shell(
        "nft 'add table ip cut; add chain ip cut input { type filter hook input priority 0; }
        add rule ip cut input ip saddr 198.51.100.1 ip daddr 198.51.100.7 ip protocol udp drop'",
    );
    // Which packets a worker drops, and whether it has sent a report yet, is a matter of chance.
    let by_chance = ["not_for_us", "unknown_protocol", "unknown_sender", "no_floor", "reports"];
    let is_certain =
        |fact: &String| !by_chance.iter().any(|name| fact.contains(&format!("workers[].{name}:")));
    pin::keeps_facts(FRAMES, || tap.shape().into_iter().filter(is_certain).collect());
    assert_eq!(links_opened(&tap), links, "{LINK_ENDED}");
}

/// How often `m1` and `c2` have opened a link for media or SIP.
fn links_opened(tap: &Tap) -> usize {
    let hellos = tap.seen().into_iter().filter(|frame| frame.kind == "hello" && frame.node != "m2");
    hellos.filter(|hello| hello.json["purpose"].get("Http").is_none()).count()
}

/// The last hello and the last holdings of each media node.
fn greetings(tap: &Tap) -> Documents {
    let of_media_nodes = tap.seen().into_iter().filter(|frame| frame.node.starts_with('m'));
    of_media_nodes
        .filter(|frame| frame.kind == "hello" || frame.json.get("Holdings").is_some())
        .map(|frame| (format!("{} {}", frame.node, frame.kind), frame.json))
        .collect()
}

fn refuse_and_drain(cluster: &Cluster, control: &Lab) {
    let folder = tempfile::tempdir().unwrap();
    shell("ip address add 2001:db8::7/64 dev tp1 nodad");
    let site = cluster.site("m2").replace("198.51.100.7/24", "2001:db8::7");
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    assert_holds(&fails(&mut Lab::command(&folder)), &["the owner refuses this node"]);

    let [mut m2] = cluster.nodes(["m2"]);
    control.api().ok("PUT nodes/m2/drain", "");
    assert_eq!(m2.server.finish(), Some(0));

    // The first hello is of a later version, and the second goes to a node that is not the owner.
    let own = cluster.authority.path("cluster.example.org");
    let options =
        format!("-CAfile {} -cert {own}.pem -key {own}.key", cluster.authority.path("root.pem"));
    let member = json!({"name": "m3", "run": 1, "version": "0.1.0", "control": false, "listen": null, "media": false});
    for (protocol, node, welcome) in
        [(u32::MAX, "c1", r#"{"Refused":""#), (1, "c2", r#""NotOwner""#)]
    {
        let hello = json!({"protocol": protocol, "domain": "example.org", "member": member, "purpose": {"Sip": []}});
        let (hello, address) = (hello.to_string(), format!("{}:7400", Cluster::host(node)));
        let mut link = Connection::through_openssl(Cluster::host("m2"), &address, &options);
        link.send_raw(
            &[&(hello.len() as u32).to_be_bytes()[..], &[0; 4], hello.as_bytes()].concat(),
        );
        assert_holds(&String::from_utf8_lossy(&link.read_raw()), &[welcome]);
    }
}

/// One request is queued and one denied. The talker is captured, revoked, and talks on until it is removed.
fn contend_for_the_floor(scene: &Scene, control: &Lab, talker: &mut Peer, waiter: &mut Peer) {
    waiter.until("Taken carol");
    waiter.press();
    waiter.until("Queued 1");
    let listener = scene.peer("erin").with(|erin| _ = erin.call("strict"));
    listener.until("Taken carol");
    listener.press();
    listener.until("Deny 5");
    let path = format!("/api/v1/calls/{}", control.call("strict").unwrap()["id"]);
    let (port, request) = (control.api_port, format!("POST {path}/capture?packets=1&seconds=20"));
    let capture = std::thread::spawn(move || Reply::to(port, &request, "token", b""));
    eventually("the capture", || (talker.say("captured"), capture.is_finished()).1.then_some(()));
    assert_holds(&capture.join().unwrap().text(), &["captured"]);

    assert!(Reply::to(port, &format!("DELETE {path}/floor"), "token", b"").status < 300);
    waiter.until("Granted");
    eventually("the talker's removal", || {
        // It must be heard between two Floor Revokes, which are closer than two answers of the API.
        for _ in 0..40 {
            talker.say("regardless");
            std::thread::sleep(std::time::Duration::from_millis(8));
        }
        (control.call("strict")?["participants"] == 2).then_some(())
    });
    waiter.hang_up();
}

fn provoke_other_events(scene: &Scene, control: &Lab) {
    // This client is behind NAT, and its call ends for want of talk.
    let mut erin = scene.peer("erin");
    let host = std::mem::replace(&mut erin.sdp_host, [10, 9, 9, 9].into());
    let session = establish(&mut erin);
    (erin.audio, erin.floor) = (Packet::socket((host, 0)), Packet::socket((host, 0)));
    eventually("the client to be found", || {
        erin.audio.send_to(&[], erin.server_audio.unwrap()).unwrap();
        erin.floor.send_to(&[], erin.server_floor.unwrap()).unwrap();
        (control.server.output().matches("found behind NAT").count() >= 2).then_some(())
    });
    assert_eq!(refer(&mut erin, &session, "brief", ""), "200");
    while acknowledge(&erin, 0).0 != 17 {}

    // A broadcast ends when its floor comes free.
    let (mut alice, mut bob) = (Cluster::peer("alice", "c2", true), scene.peer("bob"));
    establish(&mut bob);
    alice.info = BROADCAST;
    alice.invite("fire");
    acknowledge(&bob, 0);
    alice.connected();
    alice.press();
    alice.until("Granted");
    alice.release();
    alice.is_released();
}

/// Gives the nodes orders that they must report they cannot carry out.
fn provoke_failures(tap: &Tap) {
    let seen = tap.seen();
    let mut open = seen
        .iter()
        .find_map(|frame| frame.json.pointer("/Commands/commands/0/change/Open"))
        .unwrap()
        .clone();
    open["worker"] = json!(99);
    // A command that is refused uses up no generation.
    let command = json!({"generation": u32::MAX, "call": u32::MAX, "change": {"Open": open}});
    tap.send_down("Media", json!({"Commands": {"commands": [command], "goes_on": false}}), b"");
    tap.send_down("Media", json!({"Capture": u32::MAX}), b"");
    let closed = json!({"protocol": "Tcp", "local": "198.51.100.6:5060", "remote": "198.51.100.16:9", "listening_port": 9});
    tap.send_down("Sip", json!({"Sip": [closed, null]}), b"OPTIONS sip:nobody SIP/2.0\r\n\r\n");
}
