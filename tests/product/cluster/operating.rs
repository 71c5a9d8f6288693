//! A cluster as its operator meets it: moving in, watching it, and upgrading it.

use super::*;
use crate::lab::browser::Browser;
use serde_json::json;
use std::process::Command;
use talkplane_client::wav;
use talkplane_codec::signal::tone;

#[test]
fn any_control_node_shows_the_whole_cluster_and_calls_are_placed_by_load() {
    let cluster = start();
    let [c1, c2, _m1, mut m2] = cluster.nodes(["c1", "c2", "m1", "m2"]);
    let (mut alice, bob) = (in_chat("alice", "c1"), in_chat("bob", "c2"));
    let [mut carol, dave] = ["carol", "dave"]
        .map(|name| Cluster::peer(name, "c2", true).with(|peer| _ = peer.call("other")));
    alice.talks_to(&[&bob]);
    carol.is_heard_by(&[&dave]);
    let api = c2.api();
    let mut places = api.column("calls", "node");
    places.sort();
    assert_eq!(places, ["m1", "m2"]);
    assert_eq!(
        [api.column("nodes", "owner"), api.column("nodes", "legs")],
        [["true", "false", "false", "false"], ["0", "0", "2", "2"]]
    );
    assert_holds(&run(&mut c2.ctl("nodes list")), &["c1", "m2"]);
    assert_holds(&run(&mut c2.ctl("top --seconds 1")), &["m1", "m2"]);
    ["m1", "m2"]
        .iter()
        .for_each(|node| c2.wait_for_metric(&format!("floor_grants_total{{node=\"{node}\""), 1));
    c2.wait_for_metric("talkplane_sip_connections ", 2);
    assert_eq!([&c1, &c2].map(|node| node.metric("talkplane_control_nodes ")), [2, 2]);
    std::fs::write(c2.path("metrics"), c2.http("/metrics", "").body()).unwrap();
    shell(&format!("promtool check metrics < {}", c2.path("metrics").display()));

    let path = format!(
        "POST /api/v1/calls/{}/capture?packets=2&seconds=20",
        c2.call("other").unwrap()["id"]
    );
    let capture = std::thread::spawn(move || Reply::to(8081, &path, "token", b""));
    eventually("the capture", || (carol.say("captured"), capture.is_finished()).1.then_some(()));
    assert_holds(&capture.join().unwrap().text(), &["captured"]);

    let page = Browser::open("http://127.0.0.1:8081/#token=token");
    page.shows("nav", "Workers");
    page.press("2");
    page.shows("tr[data-key=c1]", "owner");
    page.shows("main", "Worker 0 of m2");
    assert_eq!(api.send("PUT nodes/m3/drain", "").status, 404);
    api.ok("PUT nodes/c2/drain", "");
    api.has_driven(&["cluster"]);
    m2.server.kill();
    eventually("the audit trail", || {
        c1.api().get("audit").to_string().contains("the media node m2 is lost").then_some(())
    });
}

#[test]
fn a_single_servers_data_moves_to_etcd_and_a_large_import_survives_its_owner() {
    // The call is silent for as long as the import takes.
    let site = || Site { users: &[("alice", CHIEF)], chat: "hang_time = '5m'", ..Site::default() };
    let cluster = Cluster::start(Setup::SOCKETS, site());
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.toml"), site().text(Setup::SOCKETS)).unwrap();
    std::fs::write(folder.path().join("c1.toml"), cluster.site("c1")).unwrap();
    let migrate = |from| {
        let mut command = Command::new(BINARY);
        command.args(["migrate", "--config", "c1.toml", "--from", from]).current_dir(&folder);
        command
    };
    let mut single = Process::spawn(&mut Lab::command(&folder));
    single.wait_for("ready sip=");
    assert_eq!(
        Reply::to(
            8080,
            "POST /api/v1/users",
            "token",
            json!({"id": id("zoe")}).to_string().as_bytes()
        )
        .status,
        201
    );
    let mut alice = Peer::registered("alice").with(|alice| alice.info = EMERGENCY);
    alice.call("chat");
    alice.hang_up();
    assert_holds(&fails(&mut migrate("state.db")), &["another process has it open"]);
    single.terminate();
    single.finish();
    assert_holds(&fails(&mut migrate("none.db")), &["cannot read none.db"]);
    assert_holds(&run(&mut migrate("state.db")), &["3 records"]);
    assert_holds(&fails(&mut migrate("state.db")), &["it holds a site already"]);

    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    assert_holds(&fails(&mut migrate("state.db")), &["the control node c1 is running"]);
    let api = c2.api();
    for (path, key, expected) in [
        ("users?search=zoe", "id", "zoe"),
        ("emergencies", "group", "chat"),
        ("history", "group", "chat"),
    ] {
        assert_holds(&api.column(path, key).concat(), &[expected]);
    }
    alice.call("chat");

    // Both are more than etcd takes at once, and the history that the watch began at is gone.
    let radios: Vec<_> =
        (0..9000).map(|number| id(&format!("{}{number}", "radio".repeat(40)))).collect();
    api.ok("POST csv/users", format!("id\n{}", radios.join("\n")));
    api.ok("POST groups", json!({"id": id("all"), "members": radios}));
    let status: Value = serde_json::from_str(&cluster.etcdctl("endpoint status -w json")).unwrap();
    cluster.etcdctl(&format!("compact {}", status[0]["Status"]["header"]["revision"]));
    c1.server.kill();
    call_where(&c2, "chat", |_| true);
    assert_eq!(api.get(&format!("groups/{}", id("all")))["members"], json!(radios));
    run(&mut c2.ctl("backup copy.db"));
    let count = shell(&format!(
        "sqlite3 {} \"SELECT count(*) FROM records WHERE kind IN ('user', 'session')\"",
        c2.path("copy.db").display()
    ));
    assert_eq!(count.trim(), "9001");
}

#[test]
fn a_protected_call_of_our_client_outlasts_a_rolling_upgrade_of_every_node() {
    const KEY: &str = "20000001:3f9c0a71d24e8b65c7013e9ad58f42b6";
    let cluster = Cluster::start(
        Setup::DPDK,
        Site { users: &[("bob", &format!("floor_key = '{KEY}'"))], ..Site::default() },
    );
    let mut nodes = cluster.nodes(["c1+m1", "c2+m2"]);
    let client = |name: &str, host: u8, more: &str| {
        let arguments = format!(
            "client --server {SIP} --server 198.51.100.6:5060 --local-address 198.51.100.{host} --user {} \
             --password {name}-secret --interactive {more}",
            id(name)
        );
        Process::interactive(Command::new(BINARY).args(arguments.split_whitespace()))
    };
    let folder = tempfile::tempdir().unwrap();
    wav::write(&folder.path().join("speech.wav"), &tone(500, 25)).unwrap();
    let [(mut alice, mut to_alice), (mut bob, mut to_bob)] =
        [client("alice", 10, "--tcp"), client("bob", 11, &format!("--srtp --floor-key {KEY}"))];
    let tell = |input: &mut std::process::ChildStdin, line: &str| {
        std::io::Write::write_all(input, format!("{line}\n").as_bytes()).unwrap()
    };
    [&mut to_alice, &mut to_bob]
        .into_iter()
        .for_each(|input| tell(input, &format!("call {}", id("chat"))));
    let before = call_where(&nodes[1], "chat", |call| call["participants"] == 2);
    until_stored(&cluster, 2);

    for (at, name) in ["c1+m1", "c2+m2"].into_iter().enumerate() {
        nodes[at].server.signal(Signal::SIGUSR1);
        assert_eq!(nodes[at].server.finish(), Some(0));
        let [upgraded] = cluster.nodes([name]);
        nodes[at] = upgraded;
    }
    tell(&mut to_bob, &format!("speak {}", folder.path().join("speech.wav").display()));
    alice.wait_for("floor taken by sip:bob@example.org");
    call_where(&nodes[0], "chat", |call| {
        call["id"] == before["id"] && call["legs"][1]["uplink"]["received"] == 25
    });
    drop((to_alice, to_bob));
    assert_eq!([alice.finish(), bob.finish()], [Some(0); 2]);
    nodes[0].has_no(&["calls"]);
}

/// The sample is a cluster's keys during two calls, in which nothing expires before 2100. It must never be rewritten.
#[test]
fn etcds_keys_of_the_first_format_open_whole() {
    let site =
        Site { users: &[("alice", CHIEF)], more: "[history]\ndays = 36500", ..Site::default() };
    let cluster = Cluster::start(Setup::SOCKETS, site);
    let puts = format!("\n{}\n\n", include_str!("format-1.etcd"));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, puts).unwrap();
    cluster.etcdctl(&format!("txn < {}", file.path().display()));
    let bob = std::net::UdpSocket::bind("198.51.100.11:52048").unwrap();
    bob.set_read_timeout(Some(PATIENCE)).unwrap();

    let [c1, _m1] = cluster.nodes(["c1", "m1"]);
    let api = c1.api();
    for (path, key, expected) in [
        ("users?search=zoe", "id", "zoe"),
        ("emergencies", "group", "chat"),
        ("history", "group", "other"),
        ("audit?group=sip:chat@example.org", "kind", "emergency"),
    ] {
        assert_holds(&api.column(path, key).concat(), &[expected]);
    }
    assert_eq!(api.column("calls", "participants"), ["2", "2"]);
    let gauges = ["clients", "ad_hoc_groups", "pre_established_sessions", "sip_subscriptions"];
    assert_eq!(gauges.map(|name| c1.metric(&format!("talkplane_{name} "))), [5, 1, 1, 1]);
    // The sample's media node is long gone, so each dialog is offered the new one.
    let offer = String::from_utf8_lossy(&Packet::next(&bob).bytes).to_string();
    assert_holds(&offer, &["INVITE sip:bob@", "Call-ID: 15939394779707142370", "a=crypto:1"]);
}

#[test]
fn a_standby_starts_without_its_floating_address_and_serves_it_once_it_has_it() {
    let cluster = start();
    let _others = cluster.nodes(["c1", "m1"]);
    let [mut standby] = cluster.nodes(["c2"]);
    standby.edit_site(":5060']", ":5060', 'udp:198.51.100.9:5060', 'tcp:198.51.100.9:5060']");
    standby.server.terminate();
    standby.server.finish();
    standby.restart();
    assert_holds(&standby.server.output(), &["taken for a floating one"]);

    shell("ip address add 198.51.100.9/24 dev tp1");
    for (name, tcp) in [("alice", false), ("bob", true)] {
        let mut peer = Peer::new(name);
        peer.sip = Connection::open(peer.sdp_host, tcp, "198.51.100.9:5060".parse().unwrap());
        peer.register();
    }
}

#[test]
fn accounts_and_sessions_outlast_their_leader() {
    let cluster = start();
    let [mut c1, c2, _m1] = cluster.nodes(["c1", "c2", "m1"]);
    let proof = serde_json::json!({"name": "desk", "password": "a long enough phrase"});
    let mut account = proof.clone();
    account["role"] = "dispatcher".into();
    c2.api().ok("POST accounts", account);
    let token = c2.api().ok("POST sign-in", proof)["token"].as_str().unwrap().to_string();
    c1.server.kill();
    let status = eventually("the next leader", || {
        let reply = Reply::try_to(c2.api_port, "GET /api/v1/status", &token, b"")?;
        (reply.status != 503).then(|| reply.json())
    });
    assert_eq!(status["operator"]["name"], "desk");
}
