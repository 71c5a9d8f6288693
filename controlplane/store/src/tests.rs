//! One suite for both stores, and then what only etcd's has to get right.

use super::*;
use serde_json::json;
use std::collections::BTreeMap;
use std::process::{Child, Command, Stdio};
use std::time::SystemTime;
use talkplane_directory::{Id, Kind};
use talkplane_mcptt::journal::timestamp;

/// A member of etcd on loopback.
struct Server {
    process: Child,
    url: String,
    _folder: tempfile::TempDir,
}

impl Server {
    fn start() -> Self {
        // Each has an address of its own, so that tests side by side do not race for a port.
        let host = format!("http://127.{}.{}.2", fastrand::u8(1..), fastrand::u8(..));
        let (url, peer, folder) =
            (format!("{host}:23790"), format!("{host}:23800"), tempfile::tempdir().unwrap());
        let arguments = format!(
            "--listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --initial-cluster default={peer}"
        );
        let mut command = Command::new("etcd");
        command
            .args(arguments.split(' '))
            .current_dir(&folder)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Self { process: command.spawn().expect("scripts/test installs etcd"), url, _folder: folder }
    }

    /// Runs `etcdctl`.
    fn control(&self, arguments: &[&str]) -> String {
        let output = Command::new("etcdctl")
            .env("ETCDCTL_API", "3")
            .args(["--endpoints", &self.url])
            .args(arguments)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Puts a node's key, as a node does when it joins.
    fn elect(&self) -> Elected {
        let is_up = || {
            Command::new("etcdctl")
                .env("ETCDCTL_API", "3")
                .args(["--endpoints", &self.url, "endpoint", "health"])
                .output()
                .unwrap()
                .status
                .success()
        };
        assert!((0..10).any(|_| is_up()), "etcd has not started");
        let answer = self.control(&["put", NODE_KEY, "", "--write-out", "json"]);
        let answer: serde_json::Value = serde_json::from_str(&answer).unwrap();
        let etcd = EtcdSettings::new(vec![self.url.clone()], "/site/".into());
        Elected { etcd, term: answer["header"]["revision"].as_i64().unwrap() }
    }
}

const NODE_KEY: &str = "/site/node/node";

/// A leader that never doubts it, like one that is paused between asking and acting.
#[derive(Clone)]
struct Elected {
    etcd: EtcdSettings,
    term: i64,
}

impl Leadership for Elected {
    fn holds(&self) -> bool {
        true
    }

    fn claim(&self) -> (String, i64) {
        (NODE_KEY.into(), self.term)
    }

    fn etcd(&self) -> &EtcdSettings {
        &self.etcd
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

type Open<'a> = &'a mut dyn FnMut() -> Box<dyn Store>;

fn opened(mut store: impl Store + 'static) -> Box<dyn Store> {
    store.records().unwrap();
    Box::new(store)
}

macro_rules! on_both {
    ($($test:ident),*) => {$(
        mod $test {
            use super::*;

            #[test]
            fn sqlite() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(&mut || opened(Sqlite::open(Some(&folder.path().join("db"))).unwrap()));
            }

            #[test]
            fn etcd() {
                let server = Server::start();
                let leadership = server.elect();
                super::$test(&mut || opened(EtcdStore::open(leadership.clone()).unwrap()));
            }
        }
    )*};
}

on_both!(records_of_any_size_and_number_are_read_back, logs_are_paged_pruned_and_backed_up);

fn record(id: impl ToString, json: Option<&str>) -> Record {
    ((Table::Defined(Kind::Group), id.to_string()), json.map(Into::into))
}

fn sorted(store: &mut dyn Store) -> Vec<Record> {
    Vec::from_iter(BTreeMap::from_iter(store.records().unwrap()))
}

fn records_of_any_size_and_number_are_read_back(open: Open) {
    let (mut rng, mut expected) = (fastrand::Rng::with_seed(9), BTreeMap::new());
    // One batch has more operations than etcd takes at once, and one value more bytes.
    let sizes = [0, 1, 7, 87_382, 700_000];
    for count in [6000, 4, 4, 4, 4, 4] {
        let mut batch: Vec<_> = (0..count)
            .map(|number| record(format!("sip:{number}@x"), rng.bool().then_some("{}")))
            .collect();
        for id in ["a", "a/b", "a b", "é"] {
            batch.push(record(
                id,
                (rng.u8(..5) > 0).then(|| "€".repeat(sizes[rng.usize(..5)])).as_deref(),
            ));
        }
        let mut store = open();
        store.write(batch.clone()).unwrap();
        expected.extend(batch);
        expected.retain(|_, json| json.is_some());
        assert!(sorted(&mut *store) == Vec::from_iter(expected.clone()));
    }
}

fn logs_are_paged_pruned_and_backed_up(open: Open) {
    let (now, group) =
        (timestamp(SystemTime::now()), |number: u64| format!("sip:g{}@x", number % 2));
    let line = |number: u64| {
        let time = if number <= 10 { "2001-01-01T00:00:00.000Z" } else { &now };
        Line::read(
            Log::Audit,
            json!({"time": time, "group": group(number), "number": number}).to_string(),
        )
    };
    let numbers = |store: &mut dyn Store, group: Option<&str>, before, most| {
        let group = group.map(|group| Id::try_from(group.to_string()).unwrap());
        let lines = store.lines(Log::Audit, group.as_ref(), before, most).unwrap();
        let number = |(_, json): (u64, String)| {
            serde_json::from_str::<serde_json::Value>(&json).unwrap()["number"].as_u64().unwrap()
        };
        lines.into_iter().map(number).collect::<Vec<_>>()
    };
    let prune = |store: &mut dyn Store, max_entries| {
        store
            .commit(&Batch {
                retention: Some(Retention { days: 1, max_entries }),
                ..Batch::default()
            })
            .unwrap()
    };
    open().commit(&Batch { lines: (1..=2400).map(line).collect(), ..Batch::default() }).unwrap();
    let store = &mut *open();
    store.commit(&Batch { lines: (2401..=2500).map(line).collect(), ..Batch::default() }).unwrap();
    assert_eq!(numbers(store, None, u64::MAX, 3), [2500, 2499, 2498]);
    assert_eq!((numbers(store, None, 3, 9), numbers(store, None, 1, 9)), (vec![2, 1], vec![]));
    assert_eq!(
        numbers(store, Some("sip:g1@x"), 2401, 200),
        Vec::from_iter((2000..2400).rev().step_by(2))
    );
    assert_eq!(
        (numbers(store, Some("sip:g@x"), u64::MAX, 9), store.lines(Log::Calls, None, u64::MAX, 9)),
        (vec![], Ok(vec![]))
    );

    prune(store, 9999);
    assert_eq!(numbers(store, None, 13, 9), [12, 11]);
    store.write(vec![record("kept", Some("1"))]).unwrap();
    let backup = &mut Sqlite::from_backup(store.backup().unwrap()).unwrap();
    assert_eq!(
        (numbers(backup, None, u64::MAX, 9999), sorted(backup)),
        (Vec::from_iter((11..=2500).rev()), sorted(store))
    );
    prune(store, 3);
    assert_eq!(
        (numbers(store, None, u64::MAX, 9), numbers(store, Some("sip:g0@x"), u64::MAX, 9)),
        (vec![2500, 2499, 2498], vec![2500, 2498])
    );
}

#[test]
fn a_write_after_its_nodes_key_has_gone_changes_nothing_whatever_the_node_believes() {
    let server = Server::start();
    let keys = || server.control(&["get", "--prefix", "/site/data/"]);
    let mut store = EtcdStore::open(server.elect()).unwrap();
    store.write(vec![record("before", Some("1"))]).unwrap();
    let before = keys();
    // The node joins again at once, under a later revision.
    server.control(&["del", NODE_KEY]);
    server.elect();
    assert_eq!(store.write(vec![record("after", Some("2"))]), Err(StoreError::Deposed));
    assert_eq!((before.contains("before"), keys()), (true, before));
}

#[test]
fn a_large_batch_that_was_cut_short_counts_wholly_or_not_at_all() {
    let server = Server::start();
    let leadership = server.elect();
    let open = || EtcdStore::open(leadership.clone());
    open().unwrap();
    for (is_whole, count) in [(false, 0), (true, 2)] {
        server.control(&[
            "put",
            "/site/journal/000000",
            r#"[{"Put":["data/record/group/a","1"]},"#,
        ]);
        server.control(&["put", "/site/journal/000001", r#"{"Put":["data/record/group/b","2"]}]"#]);
        is_whole.then(|| server.control(&["put", "/site/journal/whole", ""]));
        assert_eq!(open().unwrap().records().unwrap().len(), count);
        assert_eq!(server.control(&["get", "--prefix", "/site/journal/"]), "");
    }
    server.control(&["put", "/site/format", "2"]);
    assert_eq!(open().err(), Some(StoreError::TooNew(2)));
    server.control(&["del", "/site/format"]);
    assert!(open().err().unwrap().to_string().contains("a migration did not finish"));
}
