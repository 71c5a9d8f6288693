//! Tokens, and requests that must change nothing.

use super::start;
use crate::lab::*;
use serde_json::json;
use std::collections::BTreeSet;

#[test]
fn monitoring_wants_no_token_and_no_other_spelling_reaches_the_backup() {
    let lab = start();
    let api = lab.api();
    let mut tags = BTreeSet::new();
    for (name, route) in api.routes() {
        tags.insert(route["tags"][0].as_str().unwrap());
        if !name.contains("/api/") {
            assert_eq!(Reply::to(8080, &name, "", b"").status, 200, "{name}");
        }
    }
    // Each tag's routes are all driven by one other test.
    let driven = "accounts aliases calls cluster emergencies events groups monitoring multicast partners recordings registrations regroups restart upkeep users";
    assert_eq!(Vec::from_iter(tags).join(" "), driven);
    for path in ["/api/v1/backup/", "/api/v1//backup", "/api/v1/%62ackup"] {
        assert_eq!(lab.http(path, "reader").status(), Some(404));
    }
}

#[test]
fn an_invalid_request_names_its_field_and_changes_nothing() {
    let lab = start();
    let api = lab.api();
    let everything = || {
        ["users", "groups", "aliases", "partners", "regroups", "calls", "audit"]
            .map(|list| api.get(list))
    };
    let (before, new, alice) = (everything(), id("new"), id("alice"));
    for (request, body, verdict) in [
        ("POST users", json!({}), "422 id"),
        ("POST users", json!([new]), "422"),
        ("POST users", json!({"id": "new"}), "422 id"),
        ("POST users", json!({"id": alice}), "409 id"),
        ("POST users", json!({"id": id("fire")}), "422 id"),
        ("POST users", json!({"id": new, "priority": 256}), "422 priority"),
        ("POST users", json!({"id": new, "password": 1234}), "422 password"),
        ("POST users", json!({"id": new, "pasword": "x"}), "422 pasword"),
        ("POST users", json!({"id": new, "allow": ["emergency", "all"]}), "422 allow[1]"),
        ("POST groups", json!({"id": new, "members": [alice, id("nobody")]}), "422 members[1]"),
        ("POST groups", json!({"id": new, "timers": {"t1": "soon"}}), "422 timers.t1"),
        ("POST aliases", json!({"id": new, "users": [id("fire")]}), "422 users[0]"),
        (
            "POST partners",
            json!({"domain": "ems", "address": "udp:198.51.100.4:5060"}),
            "422 password",
        ),
        ("PUT users/sip:alice@example.org", json!({"id": new}), "422 id"),
        ("PATCH users/sip:new@example.org", json!({}), "404"),
        ("PATCH groups/sip:fire@example.org", json!({"floor": "loud"}), "422 floor"),
        ("POST calls", json!({}), "422 users"),
        ("POST calls", json!({"criteria": "near home"}), "422 criteria"),
        ("POST regroups", json!({"id": new}), "422 groups"),
        (
            "PUT registrations/sip:outsider@example.org/affiliations",
            json!({"groups": [id("fire")]}),
            "422 groups",
        ),
        (
            "PUT registrations/sip:bob@example.org/selected-group",
            json!({"group": new}),
            "422 group",
        ),
        ("DELETE calls/7", json!({}), "404"),
        ("DELETE calls/seven", json!({}), "400"),
        ("DELETE emergencies/sip:fire@example.org", json!({}), "404"),
        ("GET users?limit=0", json!({}), "422 limit"),
        ("PUT backup", json!({}), "422"),
    ] {
        assert_eq!(api.refusal(request, &body), verdict, "{request} {body}");
    }
    assert_eq!(api.refusal("POST users", "{\"id\": "), "400");
    assert_eq!(everything(), before);
}
