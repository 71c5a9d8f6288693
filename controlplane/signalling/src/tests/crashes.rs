//! A server that crashes at random points, loses its last writes and finds records damaged, while clients are cut off.

use super::Rig;
use super::network::Network;
use crate::Recovery;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};
use talkplane_mcptt::{Clocks, System};
use talkplane_store::{Record, Table};

struct Simulation {
    network: Network,
    disk: BTreeMap<(Table, String), String>,
    started: (Instant, SystemTime),
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let network = Network::new(seed);
        let started = (network.rig.now, SystemTime::now());
        let mut simulation = Self { network, disk: BTreeMap::new(), started };
        simulation.network.rig.service.cx.settings.keep_alive = Some(Duration::from_secs(20));
        simulation.save();
        simulation
    }

    fn clocks(&self) -> Clocks {
        let now = self.network.rig.now;
        Clocks(now, self.started.1 + (now - self.started.0))
    }

    fn write(&mut self, records: Vec<Record>) {
        for (key, json) in records {
            match json {
                Some(json) => self.disk.insert(key, json),
                None => self.disk.remove(&key),
            };
        }
    }

    fn save(&mut self) {
        let clocks = self.clocks();
        let records = self.network.rig.service.changed_records(clocks);
        self.write(records);
    }

    /// Replaces the server by one that has only what was last saved.
    fn crash(&mut self) {
        let records =
            Vec::from_iter(self.disk.clone().into_iter().map(|(key, json)| (key, Some(json))));
        let (mut rig, clocks) = (Rig::started(9, self.network.rig.now), self.clocks());
        rig.service.cx.settings.keep_alive = Some(Duration::from_secs(20));
        self.write(rig.service.restore(&records, Recovery::Whole, clocks));
        rig.service.reopen();
        self.network.rig = rig;
    }

    /// Changes one character of a call's or a session's record.
    fn damage(&mut self) {
        let rng = &mut self.network.rng;
        let own = self
            .disk
            .iter_mut()
            .filter(|((table, _), _)| matches!(table, Table::Calls | Table::Sessions));
        if let Some((_, json)) = rng.choice(Vec::from_iter(own)) {
            let at = rng.usize(..json.len());
            json.replace_range(at..=at, rng.choice(["9", "0", "x", "\"", "-"]).unwrap());
        }
    }

    /// The Call-IDs of the sessions, by the clients' account and by the server's.
    fn accounts(&self) -> [BTreeSet<String>; 2] {
        let sessions = &self.network.rig.service.cx.sessions;
        let theirs = self.network.clients.iter().filter_map(|client| client.dialog.as_ref());
        let ours = sessions.ids().filter_map(|id| sessions.dialog(id));
        [
            theirs.map(|own| own.call_id().into()).collect(),
            ours.map(|own| own.call_id().into()).collect(),
        ]
    }

    fn act_at_random(&mut self) {
        let network = &mut self.network;
        let client = network.rng.usize(..3);
        match network.rng.u8(..10) {
            0..4 if network.clients[client].dialog.is_some() => network.hang_up(client),
            0..5 => {
                let group = network.rng.choice(["chat", "fire"]).unwrap();
                network.call(client, group);
            }
            5 => {
                let length = Duration::from_secs(network.rng.u64(..40));
                network.clients[client].cut_off_until = network.rig.now + length;
            }
            6 => {
                self.damage();
                self.crash();
            }
            _ => self.crash(),
        }
    }
}

#[test]
fn after_any_crashes_the_server_and_its_clients_agree_and_one_more_changes_nothing() {
    let mut survivors = 0;
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed);
        for _ in 0..30 {
            simulation.act_at_random();
            let steps = simulation.network.rng.usize(..60);
            simulation.network.run(steps);
            // Otherwise a crash loses what these steps have changed.
            if simulation.network.rng.u8(..4) > 0 {
                simulation.save();
            }
        }
        for _ in 0..4 {
            (0..3).for_each(|client| simulation.network.probe(client));
            simulation.network.settle();
            simulation.save();
        }
        let [theirs, ours] = simulation.accounts();
        assert_eq!(theirs, ours, "seed {seed}");
        assert_eq!(
            simulation.network.rig.service.system().view().size().1,
            ours.len(),
            "seed {seed}"
        );

        simulation.crash();
        assert_eq!(simulation.accounts(), [theirs, ours.clone()], "seed {seed}");
        survivors += ours.len();
        simulation.network.rig.service.act(System::close);
        simulation.network.rig.assert_nothing_is_left();
        simulation.save();
        let is_left = |(table, _): &&(Table, _)| matches!(table, Table::Calls | Table::Sessions);
        assert_eq!(simulation.disk.keys().find(is_left), None, "seed {seed}");
    }
    assert!(survivors > 50, "too few sessions were left to show anything: {survivors}");
}
