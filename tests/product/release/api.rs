//! Routes with their parameters, bodies and answers, the stream of events, and the metrics.

use super::pin::{self, Facts, Shape};
use crate::lab::*;
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};

/// Turns an OpenAPI document into facts. A schema is known by where it is used, and not by its name.
struct Reader<'a> {
    document: &'a Value,
    facts: Facts,
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

impl Reader<'_> {
    fn note(&mut self, subject: &str, fact: impl std::fmt::Display) {
        self.facts.insert(format!("{subject}: {fact}"));
    }

    fn route(&mut self, name: &str, route: &Value) {
        self.note(name, "exists");
        for parameter in items(&route["parameters"]) {
            let own = format!("{} {}", text(&parameter["in"]), text(&parameter["name"]));
            self.schema(&format!("{name} {own}"), &parameter["schema"], true);
            if parameter["required"] == true {
                self.note(name, format!("requires {own}"));
            }
        }
        if route["requestBody"]["required"] == true {
            self.note(name, "requires a body");
        }
        self.content(&format!("{name} body"), &route["requestBody"], true);
        for (status, response) in fields(&route["responses"]) {
            self.note(name, format!("answers {status}"));
            self.content(&format!("{name} {status}"), response, false);
        }
    }

    fn content(&mut self, path: &str, message: &Value, is_request: bool) {
        for (media_type, content) in fields(&message["content"]) {
            self.note(path, format!("may be {media_type}"));
            self.schema(path, &content["schema"], is_request);
        }
    }

    fn schema(&mut self, path: &str, schema: &Value, is_request: bool) {
        if let Some(pointer) = text(&schema["$ref"]).strip_prefix('#') {
            self.schema(path, self.document.pointer(pointer).expect(pointer), is_request);
        }
        for part in ["oneOf", "anyOf", "allOf"].iter().flat_map(|key| items(&schema[key])) {
            self.schema(path, part, is_request);
        }
        for kind in items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str) {
            match kind {
                // An answer that comes to be null makes a demand on whoever reads it.
                "null" if !is_request => self.note(path, "requires a check for null"),
                _ => self.note(path, format!("may be of type {kind}")),
            }
        }
        items(&schema["enum"]).for_each(|value| self.note(path, format!("may be {value}")));
        for name in items(&schema["required"]).map(text) {
            self.note(
                path,
                format!("{} {name}", if is_request { "requires" } else { "always has" }),
            );
        }
        for (name, property) in fields(&schema["properties"]) {
            self.schema(&format!("{path}.{name}"), property, is_request);
        }
        for (key, step) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[key].is_object() {
                self.schema(&format!("{path}{step}"), &schema[key], is_request);
            }
        }
    }
}

/// The lab checks every answer in every test against this document.
#[test]
fn every_route_of_the_release_is_described_with_its_parameters_and_fields() {
    pin::choose_binary();
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let document = Reply::to(lab.api_port, "GET /openapi.json", "", b"").json();
    let mut reader = Reader { document: &document, facts: Facts::new() };
    lab.api().routes().for_each(|(name, route)| reader.route(&name, route));
    pin::keeps_facts("routes.txt", || reader.facts.clone());
}

#[test]
fn events_are_streamed_as_the_release_streamed_them() {
    pin::choose_binary();
    let (lab, [mut alice, mut bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.is_heard_by(&[&bob]);
    eventually("the talk", || (lab.call("chat")?["talkers"][0] == id("alice")).then_some(()));
    alice.release();
    eventually("the pause", || (lab.call("chat")?["talkers"][0].is_null()).then_some(()));
    [&mut alice, &mut bob].into_iter().for_each(Peer::hang_up);
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", lab.api_port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /api/v1/events?recent=100 HTTP/1.0\r\nAuthorization: Bearer token\r\n\r\n")
        .unwrap();
    let mut events = Vec::<Value>::new();
    let mut lines = BufReader::new(stream).lines().take(1000).map(Result::unwrap);
    while events.last().is_none_or(|event| event["kind"] != "call-ended") {
        let line = lines.next().expect("the call's end");
        events.extend(line.strip_prefix("data: ").map(|json| serde_json::from_str(json).unwrap()));
    }
    pin::keeps_facts("events.txt", || {
        Shape::of(events.iter().map(|event| (text(&event["kind"]), event)))
    });
}

/// Each family's type, each sample's labels, and the values of the labels that queries name.
fn metrics(lab: &Lab) -> Facts {
    let mut facts = Facts::new();
    for line in lab.http("/metrics", "").body().lines() {
        if let Some((name, kind)) =
            line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' '))
        {
            facts.insert(format!("{name}: is a {kind}"));
        } else if let Some((sample, _)) = line.rsplit_once(' ').filter(|_| !line.starts_with('#')) {
            let (name, labels) =
                sample.trim_end_matches('}').split_once('{').unwrap_or((sample, ""));
            facts.insert(format!("{name}: has samples"));
            for label in labels.split_terminator(',') {
                let key = label.split('=').next().unwrap();
                let pinned = if ["reason", "le"].contains(&key) { label } else { key };
                facts.insert(format!("{name}: has the label {pinned}"));
            }
        }
    }
    facts
}

#[test]
fn a_single_server_has_every_metric_of_the_release() {
    pin::choose_binary();
    let lab = Lab::start(Setup::DPDK, Site::default());
    pin::keeps_facts("metrics.txt", || metrics(&lab));
}

#[test]
fn a_cluster_has_every_metric_of_the_release() {
    pin::choose_binary();
    let cluster = Cluster::start(Setup::DPDK, Site::default());
    let [node] = cluster.nodes(["c1+m1"]);
    pin::keeps_facts("cluster-metrics.txt", || metrics(&node));
}
