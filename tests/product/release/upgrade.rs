//! A rolling upgrade during a call. `scripts/check-release` runs it from the released binary.

use super::scene;
use crate::lab::*;
use serde_json::{Value, json};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use talkplane_client::{Call, CallOptions, Client, Options};
use talkplane_codec::signal::tone;
use tokio::time::{sleep, timeout};

const NODES: [&str; 4] = ["c1", "c2", "m1", "m2"];
const MEMBERS: [&str; 3] = ["alice", "bob", "carol"];
const FRAMES_IN_A_TURN: usize = 5;
/// A draining node looks for a pause between talk bursts every 100 ms.
const PAUSE: Duration = Duration::from_millis(150);
/// A turn that has not been heard after this long is lost.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
enum Version {
    Released,
    Today,
}

impl Version {
    /// Without `TALKPLANE_RELEASED`, today's binary stands in for the released one.
    fn binary(self) -> PathBuf {
        match (self, std::env::var_os("TALKPLANE_RELEASED")) {
            (Self::Released, Some(path)) => path.into(),
            _ => BINARY.into(),
        }
    }
}

/// The members talk in turn until nobody reads `turns`, which is told whether all heard every frame.
async fn converse(turns: mpsc::Sender<bool>) {
    let (mut clients, mut calls) = (Vec::new(), Vec::new());
    for (index, name) in MEMBERS.into_iter().enumerate() {
        let server = |node: usize| (Cluster::host(NODES[node % 2]), 5060).into();
        let mut options = Options::new(server(index), &id(name), &format!("{name}-secret"));
        options.other_servers.push(server(index + 1));
        options.local_address = Some([198, 51, 100, 10 + index as u8].into());
        (options.srtp, options.record) = (name == "bob", true);
        let client = Client::register(options).await.unwrap();
        calls.push(client.call(&id("chat"), CallOptions::default()).await.unwrap());
        clients.push(client);
    }
    for talker in (0..calls.len()).cycle() {
        let is_heard = timeout(TURN_TIMEOUT, take_a_turn(&calls, talker)).await == Ok(true);
        calls[talker].release().await;
        if turns.send(is_heard).is_err() {
            return;
        }
        sleep(PAUSE).await;
    }
}

async fn take_a_turn(calls: &[Call], talker: usize) -> bool {
    let start = Instant::now();
    let heard = |call: &Call| call.arrivals().iter().filter(|packet| packet.time > start).count();
    if calls[talker].take_floor().await.is_err()
        || calls[talker].speak(tone(500, FRAMES_IN_A_TURN)).await.is_err()
    {
        return false;
    }
    while (0..calls.len()).any(|at| at != talker && heard(&calls[at]) < FRAMES_IN_A_TURN) {
        sleep(Duration::from_millis(10)).await;
    }
    true
}

struct Rollout {
    cluster: Cluster,
    /// In the order of [`NODES`].
    nodes: [Lab; 4],
    turns: mpsc::Receiver<bool>,
    /// A client of each user that was added along the way.
    added: Vec<Peer>,
}

impl Rollout {
    fn start() -> Self {
        PROGRAM.set(Version::Released.binary());
        let mut cluster = Cluster::start(Setup::SOCKETS, scene::site(""));
        cluster.keys += "spread = 2\n";
        let nodes = cluster.nodes(NODES);
        scene::define(&nodes[0].api());
        let (sender, turns) = mpsc::channel();
        std::thread::spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(converse(sender));
        });
        let rollout = Self { cluster, nodes, turns, added: Vec::new() };
        rollout.until_each_member_is_heard();
        rollout
    }

    /// Returns how many turns were lost since the last time.
    fn until_each_member_is_heard(&self) -> usize {
        let (mut lost, mut in_a_row) =
            (self.turns.try_iter().filter(|is_heard| !is_heard).count(), 0);
        while in_a_row < MEMBERS.len() {
            assert!(lost < 2 * MEMBERS.len(), "the members no longer hear each other");
            if self.turns.recv_timeout(PATIENCE).expect("the conversation") {
                in_a_row += 1;
            } else {
                (lost, in_a_row) = (lost + 1, 0);
            }
        }
        lost
    }

    /// Has the present owner store each kind of definition and a registration, for the next one to read.
    fn add_a_user(&mut self) {
        let (name, api) = (format!("user{}", self.added.len()).leak(), self.nodes[0].api());
        api.ok("POST users", json!({"id": id(name), "password": format!("{name}-secret")}));
        api.ok("POST groups", json!({"id": id(&format!("{name}-group")), "members": [id(name)]}));
        api.ok("POST aliases", json!({"id": id(&format!("{name}-alias")), "users": [id(name)]}));
        api.ok("PATCH partners/ems", json!({"priority": self.added.len()}));
        let mut peer = Cluster::peer(name, "c1", false);
        assert_eq!(peer.affiliate(&[&format!("{name}-group")]), "200");
        self.added.push(peer);
    }

    /// What must survive each step, in keys that the release has.
    fn state(&self) -> Vec<Vec<String>> {
        let api = self.nodes[0].api();
        let columns = [
            ("users", "id priority allow deny tags"),
            ("groups", "id members floor timers"),
            ("aliases", "id users"),
            ("partners", "domain priority"),
            ("registrations", "user"),
            ("calls", "id group participants"),
        ];
        let lists = columns
            .iter()
            .flat_map(|(list, keys)| keys.split(' ').map(|key| api.column(list, key)));
        let affiliated = |peer: &Peer| {
            api.column(
                &format!("groups/{}/affiliations", id(&format!("{}-group", peer.name))),
                "user",
            )
        };
        lists.chain(self.added.iter().map(affiliated)).collect()
    }

    /// The owner's name, once every node is linked to it.
    fn owner(&self) -> Option<Value> {
        let nodes =
            Reply::try_to(self.nodes[0].api_port, "GET /api/v1/nodes", "token", b"")?.json();
        let nodes = nodes["nodes"].as_array().filter(|nodes| nodes.len() == NODES.len())?;
        let owner = nodes.iter().find(|node| node["owner"] == true)?;
        nodes.iter().all(|node| node["linked"] == true).then(|| owner["name"].clone())
    }

    /// Stops a node with a signal, starts it again as a version, and checks what has survived.
    fn replace(&mut self, name: &str, signal: Signal, version: Version, owner: &str) {
        self.add_a_user();
        let (before, at) = (self.state(), NODES.iter().position(|node| *node == name).unwrap());
        self.nodes[at].server.signal(signal);
        assert_eq!(self.nodes[at].server.finish(), (signal != Signal::SIGKILL).then_some(0));
        PROGRAM.set(version.binary());
        self.nodes[at] = self.cluster.launch(name);
        assert_eq!(eventually("every node to be linked", || self.owner()), owner);
        let lost = self.until_each_member_is_heard();
        // A turn that begins while its call is being moved may be cut short. Control nodes carry no voice.
        assert!(lost <= usize::from(name.starts_with('m')), "{lost} turns were lost with {name}");
        assert_eq!(self.state(), before, "after {name} was replaced");
        println!(
            "{name} got {signal} and is back as {version:?}; {owner} owns the groups; {lost} turns lost"
        );
    }
}

#[test]
fn a_call_registrations_and_definitions_survive_each_step_of_a_rolling_upgrade() {
    let mut rollout = Rollout::start();
    // Today's media node and control node serve the release's owner.
    rollout.replace("m1", Signal::SIGUSR1, Version::Today, "c1");
    rollout.replace("c2", Signal::SIGUSR1, Version::Today, "c1");
    // Today's owner takes over, and moves the whole call to the release's media node.
    rollout.replace("c1", Signal::SIGUSR1, Version::Released, "c2");
    rollout.replace("m1", Signal::SIGUSR1, Version::Today, "c2");
    // It crashes, and the release takes over what it has stored.
    rollout.replace("c2", Signal::SIGKILL, Version::Today, "c1");
    rollout.replace("m2", Signal::SIGUSR1, Version::Today, "c1");
    rollout.replace("c1", Signal::SIGUSR1, Version::Today, "c2");
}
