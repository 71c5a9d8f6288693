//! Fixtures, and the two ways to compare with one: by a document's shape, and by its values.

use crate::lab::{PATIENCE, PROGRAM};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Statements about a binary, each of one line that begins with what it is about.
pub type Facts = BTreeSet<String>;
/// JSON documents by name.
pub type Documents = BTreeMap<String, Value>;

/// How long a binary is given to finish what it does before a fixture is recorded from it.
const SETTLING: Duration = Duration::from_secs(8);

/// Has this thread run the binary that `TALKPLANE_PIN` names, if there is one.
pub fn choose_binary() {
    if let Some(binary) = std::env::var_os("TALKPLANE_PIN") {
        PROGRAM.set(binary.into());
    }
}

pub fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/product/release/fixtures").join(name)
}

pub fn is_to_be_recorded(name: &str) -> bool {
    std::env::var_os("TALKPLANE_PIN").is_some() && !path(name).exists()
}

pub fn read(name: &str) -> String {
    std::fs::read_to_string(path(name)).expect(name)
}

/// Writes a fixture that is to be recorded, and leaves any other as it is.
pub fn record(name: &str, text: impl FnOnce() -> String) {
    if is_to_be_recorded(name) {
        std::thread::sleep(SETTLING);
        std::fs::write(path(name), text()).unwrap();
    }
}

/// A JSON object with one document on each line.
pub fn to_text(documents: &Documents) -> String {
    let line = |(name, value): (&String, &Value)| format!("{}: {value}", Value::from(&**name));
    format!("{{\n{}\n}}\n", Vec::from_iter(documents.iter().map(line)).join(",\n"))
}

pub fn documents(name: &str) -> Documents {
    serde_json::from_str(&read(name)).expect(name)
}

/// The lines of a fixture that this build can be held to. Only DPDK has a device and buffers.
pub fn facts(name: &str) -> Facts {
    let needs_dpdk = ["device", "buffers", "bench target", "bench generate"];
    let applies =
        |line: &&str| cfg!(feature = "dpdk") || !needs_dpdk.iter().any(|word| line.contains(word));
    read(name).lines().filter(applies).map(Into::into).collect()
}

/// What each fact is about.
pub fn subjects(facts: &Facts) -> BTreeSet<String> {
    facts.iter().filter_map(|fact| Some(fact.split_once(": ")?.0.into())).collect()
}

/// Waits until `breaches` finds none, since a server stores and reports in its own time.
#[track_caller]
pub fn keeps(name: &str, mut breaches: impl FnMut() -> Vec<String>) {
    let start = Instant::now();
    loop {
        let found = breaches();
        if found.is_empty() {
            return;
        }
        assert!(
            start.elapsed() < PATIENCE,
            "this breaks the release's {name}:\n{}",
            found.join("\n")
        );
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// Checks that every fact of a fixture is still true.
#[track_caller]
pub fn keeps_facts(name: &str, mut observe: impl FnMut() -> Facts) {
    record(name, || observe().iter().map(|fact| format!("{fact}\n")).collect());
    let released = facts(name);
    assert!(!released.is_empty(), "{name} is empty");
    keeps(name, || breaches(&released, &observe()));
}

/// The released facts that no longer hold, and what a released subject newly requires of its user.
fn breaches(released: &Facts, today: &Facts) -> Vec<String> {
    let (known, is_demand) = (subjects(released), |fact: &&String| fact.contains(": requires "));
    let is_known =
        |fact: &&String| fact.split_once(": ").is_some_and(|(own, _)| known.contains(own));
    let lost = released.difference(today).filter(|fact| !is_demand(fact));
    let demanded = today.difference(released).filter(is_demand).filter(is_known);
    lost.map(|fact| format!("lost: {fact}"))
        .chain(demanded.map(|fact| format!("new: {fact}")))
        .collect()
}

/// Checks that every document of a fixture is still there, with every value that it had.
#[track_caller]
pub fn keeps_values(name: &str, mut observe: impl FnMut() -> Documents) {
    record(name, || to_text(&observe()));
    let released = documents(name);
    assert!(!released.is_empty(), "{name} is empty");
    keeps(name, || changes(&released, &observe()));
}

/// Where today's documents differ from the released ones, except by further keys.
pub fn changes(released: &Documents, today: &Documents) -> Vec<String> {
    let each = released.iter().map(|(name, old)| changes_at(name, old, today.get(name)));
    each.flatten().collect()
}

fn changes_at(path: &str, released: &Value, today: Option<&Value>) -> Vec<String> {
    match (released, today) {
        (Value::Object(old), Some(Value::Object(new))) => old
            .iter()
            .flat_map(|(key, old)| changes_at(&format!("{path}.{key}"), old, new.get(key)))
            .collect(),
        (Value::Array(old), Some(Value::Array(new))) if old.len() == new.len() => (0..old.len())
            .flat_map(|at| changes_at(&format!("{path}[{at}]"), &old[at], new.get(at)))
            .collect(),
        // A time is converted between two clocks, so its fraction of a second may change.
        (Value::String(old), Some(Value::String(new)))
            if is_time(old) && old.get(..19) == new.get(..19) =>
        {
            Vec::new()
        }
        (old, Some(new)) if old == new => Vec::new(),
        (old, Some(new)) => vec![format!("{path} was {old}, and is {new}")],
        (_, None) => vec![format!("{path} is missing")],
    }
}

/// Calls `edit` with each key of each object in a document, and removes those for which it is false.
pub fn retain(value: &mut Value, edit: &impl Fn(&str, &mut Value) -> bool) {
    match value {
        Value::Object(fields) => fields.retain(|key, value| {
            retain(value, edit);
            edit(key, value)
        }),
        Value::Array(items) => items.iter_mut().for_each(|item| retain(item, edit)),
        _ => {}
    }
}

pub fn is_time(text: &str) -> bool {
    humantime::parse_rfc3339(text).is_ok()
}

/// Whether a text can be the name of an enum's variant, and is no random token.
fn is_word(text: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphabetic() || letter == '-';
    let is_camel_case = text.starts_with(char::is_uppercase)
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    (1..=24).contains(&text.len()) && (is_camel_case || text.chars().all(is_plain))
}

/// A value's type, as finely as a reader that parses it would tell types apart.
fn type_of(value: &Value) -> &'static str {
    let is_address = |text: &str| text.parse::<SocketAddr>().is_ok();
    match value {
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(number) if number.is_f64() => "a real number",
        Value::Number(_) => "an integer",
        Value::Array(_) => "an array",
        Value::Object(_) => "an object",
        Value::String(text) if is_word(text) => "a word",
        Value::String(text) if is_time(text) => "a time",
        Value::String(text) if is_address(text) => "a socket address",
        Value::String(text)
            if text.get(4..).is_some_and(is_address) && !text.starts_with("sip:") =>
        {
            "a transport address"
        }
        Value::String(text) if text.parse::<IpAddr>().is_ok() => "an IP address",
        Value::String(text) if text.parse::<ipnet::IpNet>().is_ok() => "a network",
        Value::String(text) if text.starts_with("sip:") => "a URI",
        Value::String(_) => "a text",
    }
}

/// A tuple's items differ in type or are null, and each has its place. A list's are all alike.
fn is_tuple(items: &[Value]) -> bool {
    items.iter().any(|item| item.is_null() || type_of(item) != type_of(&items[0]))
}

/// The path of an object's field. Keys that are or end in a number, as a map's do, share one.
pub fn field_path(path: &str, key: &str) -> String {
    let stem = key.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let is_numbered = stem != key && (stem.is_empty() || stem.ends_with('_'));
    if is_numbered { format!("{path}.{stem}N") } else { format!("{path}.{key}") }
}

/// The path of each item of an array.
pub fn item_paths(path: &str, items: &[Value]) -> Vec<String> {
    let is_tuple = is_tuple(items);
    let place = |at| if is_tuple { format!("{path}[{at}]") } else { format!("{path}[]") };
    (0..items.len()).map(place).collect()
}

/// The fields, types and enum values that some JSON documents have.
#[derive(Default)]
pub struct Shape {
    facts: Facts,
    /// The fields that every object at a path has had. A reader may insist on them.
    constant: BTreeMap<String, BTreeSet<String>>,
}

impl Shape {
    pub fn of<'a>(documents: impl IntoIterator<Item = (&'a str, &'a Value)>) -> Facts {
        let mut shape = Self::default();
        documents.into_iter().for_each(|(name, value)| shape.add(name, value));
        let constant = shape.constant.into_values().flatten();
        constant.map(|path| format!("{path}: is always there")).chain(shape.facts).collect()
    }

    fn add(&mut self, path: &str, value: &Value) {
        let fact = match value {
            Value::Null => return,
            Value::String(word) if is_word(word) => format!("may be {value}"),
            Value::Array(items) => {
                item_paths(path, items).iter().zip(items).for_each(|(at, item)| self.add(at, item));
                let has_fixed_length =
                    is_tuple(items) || items.first().is_some_and(Value::is_number);
                if has_fixed_length {
                    format!("has {} items", items.len())
                } else {
                    "is a list".into()
                }
            }
            Value::Object(fields) => {
                fields.iter().for_each(|(key, value)| self.add(&field_path(path, key), value));
                // A key in capitals names a variant, and more of those may come.
                let keys = fields.keys().filter(|key| key.starts_with(char::is_lowercase));
                let own = BTreeSet::from_iter(keys.map(|key| field_path(path, key)));
                let shared = self.constant.entry(path.into()).or_insert(own.clone());
                shared.retain(|field| own.contains(field));
                "is an object".into()
            }
            _ => format!("is {}", type_of(value)),
        };
        self.facts.insert(format!("{path}: {fact}"));
    }
}

#[test]
fn a_pin_passes_additions_and_fails_on_removals_renames_and_other_types() {
    let released =
        r#"{"id": 1, "tier": "Normal", "owner": ["sip:a@b", 2], "alias": null, "legs": []}"#;
    let parse = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    let verdicts = |old: &str, new: &str| {
        let [released, today] = [parse(released), parse(&released.replacen(old, new, 1))];
        let shapes = [&released, &today].map(|call| Shape::of([("call", call)]));
        let values = changes_at("call", &released, Some(&today));
        [breaches(&shapes[0], &shapes[1]).is_empty(), values.is_empty()]
    };
    assert_eq!(verdicts("{", r#"{"added": {"Variant": 1}, "#), [true; 2]);
    for (old, new) in [
        (r#""id": 1, "#, ""),
        (r#", "legs": []"#, ""),
        ("alias", "functional_alias"),
        ("1", r#""1""#),
        ("1", "1.0"),
        ("Normal", "normal"),
        (r#""sip:a@b", 2"#, r#"2, "sip:a@b""#),
        ("2]", "2, 3]"),
    ] {
        assert_eq!(verdicts(old, new), [false; 2], "{old} to {new}");
    }
    let facts = |lines: &[&str]| Facts::from_iter(lines.iter().map(|line| line.to_string()));
    let released = facts(&["serve: exists", "serve: requires --config"]);
    assert!(breaches(&released, &facts(&["serve: exists", "new: requires --flag"])).is_empty());
    assert_eq!(
        breaches(&released, &facts(&["serve: exists", "serve: requires --flag"])),
        ["new: serve: requires --flag"]
    );
}
