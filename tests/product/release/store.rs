//! Both stored formats: what today's binary writes, and what it makes of the release's records.

use super::link::GREETINGS;
use super::pin::{self, Documents, Facts, Shape};
use super::scene::{self, Scene};
use super::tap;
use crate::lab::*;
use base64::Engine;
use serde_json::{Value, json};
use std::process::Command;
use std::sync::{Arc, Mutex};

/// A cluster's keys during the whole [`Scene`], in which nothing expires before 2100.
pub const ETCD: &str = "etcd.json";
/// A single server's records during that scene, as SQL.
const SQLITE: &str = "sqlite.sql";
const PREFIX: &str = "/talkplane/example.org/";
const DEFINITIONS: [&str; 4] = ["user", "group", "alias", "partner"];

/// Each key under the site's prefix, with its value.
fn etcd_texts(cluster: &Cluster, options: &str) -> Vec<(String, String)> {
    let answer = cluster.etcdctl(&format!("get --prefix {PREFIX} -w json {options}"));
    let answer: Value = serde_json::from_str(&answer).unwrap();
    let pairs = answer["kvs"].as_array().unwrap().iter();
    pairs
        .map(|pair| (decode(&pair["key"]).replacen(PREFIX, "", 1), decode(&pair["value"])))
        .collect()
}

fn decode(text: &Value) -> String {
    let bytes = base64::engine::general_purpose::STANDARD.decode(text.as_str().unwrap_or_default());
    String::from_utf8(bytes.unwrap()).unwrap()
}

/// Each key under the site's prefix, with its value as JSON. An empty value is null.
fn etcd_keys(cluster: &Cluster) -> Documents {
    let parse = |text: &str| serde_json::from_str(text).unwrap_or_default();
    etcd_texts(cluster, "").into_iter().map(|(key, text)| (key, parse(&text))).collect()
}

fn put(cluster: &Cluster, pairs: &[(String, String)]) {
    let line = |(key, value): &(String, String)| {
        format!("put {} {}\n", json!(format!("{PREFIX}{key}")), json!(value))
    };
    for pairs in pairs.chunks(100) {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("\n{}\n\n", String::from_iter(pairs.iter().map(line))))
            .unwrap();
        cluster.etcdctl(&format!("txn < {}", file.path().display()));
    }
}

/// Moves what expires to 2100, and each time to the middle of its second.
fn make_lasting(record: &mut Value) {
    pin::retain(record, &|key, value| {
        match (key, value.as_str()) {
            ("expires" | "ends", Some(_)) => *value = json!("2100-01-01T00:00:00.500Z"),
            ("expires", None) => *value = json!(68_374_080),
            ("since" | "started", Some(time)) => *value = json!(format!("{}.500Z", &time[..19])),
            _ => {}
        }
        true
    });
}

pub fn record_etcd(cluster: &Cluster) {
    pin::record(ETCD, || {
        let mut keys = etcd_keys(cluster);
        keys.retain(|key, _| !key.starts_with("node/"));
        keys.values_mut().for_each(make_lasting);
        pin::to_text(&keys)
    });
}

/// The layout of the keys, and the shape of each table's and each book's values.
fn shape(keys: &Documents) -> Facts {
    let kind = |key: &str| {
        let depth = if key.starts_with("data/") { 3 } else { 1 };
        Vec::from_iter(key.split('/').take(depth)).join("/")
    };
    let kinds = Vec::from_iter(keys.keys().map(|key| kind(key)));
    let mut facts = Shape::of(kinds.iter().map(|kind| &**kind).zip(keys.values()));
    for (key, kind) in keys.keys().zip(&kinds) {
        let part = |part: &str| match part {
            _ if kind.contains("/record/") && part.parse::<u64>().is_ok() => "a number".into(),
            _ if part.parse::<u64>().is_ok() => format!("{}… in {} digits", &part[..1], part.len()),
            _ if part.starts_with("sip:") => "a URI".into(),
            _ => format!("{part:?}"),
        };
        let name = Vec::from_iter(key[kind.len()..].trim_start_matches('/').split('\0').map(part));
        facts.insert(format!("{kind}: is keyed by {}", name.join(", a NUL and ")));
    }
    facts.extend(keys.get("format").map(|format| format!("format: is {format}")));
    facts
}

/// The release refuses a definition with a key that it does not know, and then cannot take over.
/// So a later key may be stored only where it is used.
#[track_caller]
fn definitions_have_only_released_keys(fixture: &str, today: &Facts) {
    let (released, today) = (pin::subjects(&pin::facts(fixture)), pin::subjects(today));
    let is_in_definition = |path: &&String| {
        let prefixes = DEFINITIONS
            .map(|kind| ["file", "value"].map(|side| format!("data/record/{kind}.{side}.")));
        prefixes.as_flattened().iter().any(|prefix| path.starts_with(prefix))
    };
    let added = Vec::from_iter(today.difference(&released).filter(is_in_definition));
    assert!(
        added.is_empty(),
        "the release cannot read {added:?}; leave a key out while it has its default"
    );
}

#[test]
fn etcd_is_written_with_every_field_of_the_release() {
    let cluster = scene::cluster(Setup::SOCKETS, "10s");
    let [c1, _m1] = cluster.nodes(["c1", "m1"]);
    let mut scene = Scene::through("c1");
    scene.fill(&c1);
    let _others = scene.call(&cluster, &c1);
    pin::keeps_facts("etcd.txt", || shape(&etcd_keys(&cluster)));
    definitions_have_only_released_keys("etcd.txt", &shape(&etcd_keys(&cluster)));
}

/// Everything that the API shows of what is stored, but for what counts down and what is new in the books.
fn views(api: &Api, lists: &[&str], audit_entries: usize) -> Documents {
    let mut views = Documents::new();
    let audit = format!("audit?after={}", audit_entries + 1);
    let always = [
        "users",
        "groups",
        "aliases",
        "partners",
        "registrations",
        "regroups",
        "emergencies",
        "history",
    ];
    for list in always.iter().chain(lists).chain([&&*audit]) {
        let name = list.split('?').next().unwrap();
        let mut items = api.get(list)[name].take();
        pin::retain(&mut items, &|key, _| name == "history" || !key.ends_with("seconds"));
        let items = items.as_array().unwrap().iter().enumerate();
        views.extend(items.map(|(at, item)| (format!("{name} {at:02}"), item.clone())));
    }
    views
}

/// Has each user's registration written again, by adding a client with the password that is stored.
fn register_again(released: &Documents, node: &str) -> Vec<Peer> {
    let is_stored =
        |name: &&str| released.contains_key(&format!("data/record/presence/{}", id(name)));
    scene::REGISTERED
        .into_iter()
        .filter(is_stored)
        .map(|name| Cluster::peer(name, node, false))
        .collect()
}

/// Where the stored registrations differ from the release's, apart from the client of [`register_again`].
fn changed_registrations(released: &Documents, mut today: Documents) -> Vec<String> {
    let mut released = released.clone();
    released.retain(|key, _| key.contains("/presence/"));
    for record in today.values_mut() {
        record.get_mut("clients").and_then(Value::as_array_mut).and_then(Vec::pop);
    }
    pin::changes(&released, &today)
}

/// Where the stored records differ from the release's, apart from what every new owner changes.
fn changed_records(released: &Documents, today: &Documents) -> Vec<String> {
    let mut released = released.clone();
    // A trunk to a partner is set up anew, and IDs begin beyond the next block.
    let is_trunk = |record: &Value| record["media"]["client"][0] == id("mcptt@police");
    released.retain(|key, record| key != "data/record/counter/ids" && !is_trunk(record));
    // It counts the burst of whoever is talking, and numbers its messages further ahead.
    for (name, record) in &mut released {
        let numbers = if name.contains("/subscription/") { "version" } else { "talk_bursts" };
        pin::retain(record, &|key, _| key != numbers && key != "local_sequence");
    }
    pin::changes(&released, today)
}

/// Links to the owner as a media node of the release did, and notes its last command about each call and leg.
async fn replay(
    tls: talkplane_sip::transport::Tls,
    greeting: [Value; 2],
    commands: Arc<Mutex<Documents>>,
) {
    let [hello, holdings] = greeting.map(|json| (Some(json), Vec::new()));
    let stream = tokio::net::TcpStream::connect((Cluster::host("c2"), 7400)).await.unwrap();
    let mut link = tls.connect(stream, tap::NODES_NAME.into()).await.unwrap();
    tap::write(&mut link, &hello).await.unwrap();
    assert!(tap::read(&mut link).await.unwrap().0.unwrap()["Owner"].is_i64());
    tap::write(&mut link, &holdings).await.unwrap();
    while let Ok((json, _)) = tap::read(&mut link).await {
        let frame = json.unwrap_or_default();
        for command in frame["Commands"]["commands"].as_array().into_iter().flatten() {
            let change = &command["change"];
            let leg =
                change.pointer("/Join/id").or(change.get("Leave")).or(change.pointer("/Tell/0"));
            let name = format!("call {} leg {}", command["call"], leg.unwrap_or(&Value::Null));
            // The SSRC of the call that holds idle pre-established sessions is not stored.
            let mut change = change.clone();
            change
                .get_mut("Open")
                .and_then(Value::as_object_mut)
                .and_then(|open| open.remove("ssrc"));
            commands.lock().unwrap().insert(name, change);
        }
    }
}

/// The new owner must show, command and store again exactly what the release did with these records.
#[test]
fn the_releases_keys_in_etcd_are_taken_over_whole() {
    // The replayed media nodes send no heartbeats.
    let (cluster, released) = (scene::cluster(Setup::SOCKETS, "10m"), pin::documents(ETCD));
    // A later version's field must do no harm. It also makes each record differ from what is written again.
    let text = |(key, value): (&String, &Value)| {
        let text = if value.is_null() { String::new() } else { value.to_string() };
        let is_record = key.starts_with("data/record/");
        (key.clone(), if is_record { text.replacen('{', r#"{"added":1,"#, 1) } else { text })
    };
    put(&cluster, &Vec::from_iter(released.iter().map(text)));
    // The recorded clients reached this node, so none has to be told another.
    let [c2] = cluster.nodes(["c2"]);
    let (greetings, commands) = (pin::documents(GREETINGS), Arc::<Mutex<Documents>>::default());
    let _links = ["m1", "m2"].map(|node| {
        let greeting = ["hello", "up"].map(|kind| greetings[&format!("{node} {kind}")].clone());
        tap::in_background(replay(tap::credentials(&cluster.authority), greeting, commands.clone()))
    });
    pin::keeps_values("etcd-commands.json", || commands.lock().unwrap().clone());
    let (api, entries) =
        (c2.api(), released.keys().filter(|key| key.contains("book/audit")).count());
    pin::keeps_values("etcd-views.json", || views(&api, &["calls"], entries));
    assert_eq!(api.column("history?group=sip:other@example.org", "group"), ["other"]);

    let call_is_stored = |keys: &Documents| {
        keys.iter().any(|(key, record)| key.contains("/call/") && record.get("added").is_none())
    };
    let stored = eventually("a call to be stored again", || {
        Some(etcd_keys(&cluster)).filter(call_is_stored)
    });
    assert_eq!(changed_records(&released, &stored), [""; 0]);
    let _clients = register_again(&released, "c2");
    pin::keeps(ETCD, || changed_registrations(&released, etcd_keys(&cluster)));
    let ceiling = |keys: &Documents| keys["data/record/counter/ids"].as_u64().unwrap();
    assert!(ceiling(&etcd_keys(&cluster)) > ceiling(&released));
}

#[test]
fn long_records_and_the_journal_in_etcd_are_read_and_written_as_the_release_has_them() {
    let cluster = scene::cluster(Setup::SOCKETS, "10s");
    let record = |name| json!({"file": null, "value": {"id": id(name)}}).to_string();
    let (key, whole) = (|name| format!("data/record/user/{}", id(name)), record("long"));
    let journal = json!([{"Put": [key("put"), record("put")]}, {"Delete": [key("gone"), key("gone") + "\0"]}]);
    let journal = journal.to_string();
    put(
        &cluster,
        &[
            ("format".into(), "1".into()),
            (key("gone"), record("gone")),
            (key("long"), whole[..20].into()),
            (key("long") + "\0" + "000001", whole[20..].into()),
            ("journal/000000".into(), journal[..20].into()),
            ("journal/000001".into(), journal[20..].into()),
            ("journal/whole".into(), String::new()),
        ],
    );
    let [c1] = cluster.nodes(["c1"]);
    let api = c1.api();
    let status = |name| api.send(&format!("GET users/{}", id(name)), "").status;
    assert_eq!(["long", "put", "gone"].map(status), [200, 200, 404]);

    // The import is more than one transaction takes, and the group more than one value.
    let revision = || {
        let answer: Value = serde_json::from_str(&cluster.etcdctl("get head -w json")).unwrap();
        answer["header"]["revision"].as_u64().unwrap()
    };
    let members =
        Vec::from_iter((0..1200).map(|number| id(&format!("{}{number}", "radio".repeat(44)))));
    let before = revision();
    api.ok("POST csv/users", format!("id\n{}", members.join("\n")));
    let mut revisions =
        (before..=revision()).map(|at| etcd_texts(&cluster, &format!("--rev {at}")));
    let has_journal = |keys: &Vec<(String, _)>| keys.iter().any(|(key, _)| key == "journal/whole");
    let joined = |keys: &[(String, String)], first: &str, second: &str| {
        assert!(keys.iter().any(|(key, _)| key == second), "there is no {second:?}");
        let pieces = keys.iter().filter(|(key, _)| key.starts_with(first));
        serde_json::from_str::<Value>(&String::from_iter(pieces.map(|(_, piece)| &**piece)))
            .unwrap()
    };
    let journal =
        joined(&revisions.find(has_journal).expect("a journal"), "journal/", "journal/000001");
    assert_eq!(journal[0]["Put"][0], format!("data/record/user/{}", members[0]));
    api.ok("POST groups", json!({"id": id("all"), "members": members}));
    let key = format!("data/record/group/{}", id("all"));
    let group = joined(&etcd_texts(&cluster, ""), &key, &format!("{key}\0{:06}", 1));
    assert_eq!(group["value"]["members"], json!(members));
}

fn single_server() -> Lab {
    pin::choose_binary();
    Lab::start(Setup::SOCKETS, scene::site(scene::LONG_HISTORY))
}

fn stop(lab: &mut Lab) {
    lab.server.terminate();
    assert_eq!(lab.server.finish(), Some(0));
}

fn sqlite(lab: &Lab, arguments: &[&str]) -> String {
    run(Command::new("sqlite3").arg(lab.path("state.db")).args(arguments))
}

/// The records and entries of a stopped server, named like etcd's.
fn sqlite_rows(lab: &Lab) -> Documents {
    let rows = sqlite(
        lab,
        &["SELECT 'data/record/' || kind || '/' || id, json FROM records
           UNION ALL SELECT printf('data/book/calls/%03d', entry), json FROM calls
           UNION ALL SELECT printf('data/book/audit/%03d', entry), json FROM audit"],
    );
    let rows = rows.lines().map(|row| row.split_once('|').unwrap());
    rows.map(|(key, json)| (key.into(), serde_json::from_str(json).unwrap())).collect()
}

#[test]
fn sqlite_is_written_with_every_column_and_field_of_the_release() {
    let mut lab = single_server();
    let mut scene = Scene::through("c1");
    scene.fill(&lab);
    stop(&mut lab);
    let schema = "SELECT own.name || ': has the column ' || field.name || ' ' || field.type
                  FROM sqlite_schema AS own, pragma_table_info(own.name) AS field WHERE own.type = 'table';
                  SELECT 'application_id: is ' || application_id FROM pragma_application_id;
                  SELECT 'user_version: is ' || user_version FROM pragma_user_version";
    let mut facts = shape(&sqlite_rows(&lab));
    facts.extend(sqlite(&lab, &[schema]).lines().map(Into::into));
    pin::keeps_facts("sqlite.txt", || facts.clone());
    definitions_have_only_released_keys("sqlite.txt", &facts);

    pin::record(SQLITE, || {
        for (key, mut record) in
            sqlite_rows(&lab).into_iter().filter(|(key, _)| key.contains("/record/"))
        {
            make_lasting(&mut record);
            let update = format!(
                "UPDATE records SET json = '{record}' WHERE 'data/record/' || kind || '/' || id = '{key}'"
            );
            sqlite(&lab, &[&update]);
        }
        let pragma = |name| {
            format!("PRAGMA {name} = {};\n", sqlite(&lab, &[&format!("PRAGMA {name}")]).trim())
        };
        pragma("application_id") + &pragma("user_version") + &sqlite(&lab, &[".dump"])
    });
}

#[test]
fn the_releases_database_is_read_whole() {
    let mut lab = single_server();
    stop(&mut lab);
    shell(&format!(
        "cd '{}'; rm state.db*; sqlite3 state.db < '{}'",
        lab.folder.path().display(),
        pin::path(SQLITE).display()
    ));
    let released = sqlite_rows(&lab);
    lab.restart();
    let (api, entries) =
        (lab.api(), released.keys().filter(|key| key.contains("book/audit")).count());
    pin::keeps_values("sqlite-views.json", || views(&api, &[], entries));
    let _clients = register_again(&released, "c1");
    let _with_stored_password =
        Peer::new("zoe").with(|zoe| zoe.uses_sha256 = true).with(Peer::register);
    stop(&mut lab);
    let mut stored = sqlite_rows(&lab);
    assert_eq!(changed_registrations(&released, stored.clone()), [""; 0]);
    stored.extend(released.clone().into_iter().filter(|(key, _)| key.contains("/presence/")));
    assert_eq!(changed_records(&released, &stored), [""; 0]);
}
