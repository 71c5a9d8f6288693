//! Users, groups, aliases and partners that change while the server runs.

use super::{chatting, start};
use crate::lab::*;
use serde_json::json;

#[test]
fn each_kind_is_listed_created_changed_and_deleted() {
    let lab = start();
    let api = lab.api();
    for (kind, name, keys, (key, value)) in [
        ("users", id("zoe"), json!({"id": id("zoe"), "password": "p"}), ("priority", json!(7))),
        (
            "groups",
            id("zone"),
            json!({"id": id("zone"), "members": [id("bob")]}),
            ("floor", json!("deny")),
        ),
        (
            "aliases",
            id("zulu"),
            json!({"id": id("zulu"), "users": [id("bob")]}),
            ("max_holders", json!(2)),
        ),
        (
            "partners",
            "ems".into(),
            json!({"domain": "ems", "address": "udp:198.51.100.2:5070", "password": "p"}),
            ("trusted", json!(true)),
        ),
    ] {
        let (path, before) = (format!("{kind}/{name}"), api.get(kind));
        let created = api.ok(&format!("POST {kind}"), &keys);
        assert!(!created.to_string().contains("password") && created[key] != value);
        assert_eq!(api.get(kind)[kind].as_array().unwrap().last(), Some(&created));
        api.ok(&format!("PATCH {path}"), json!({key: value}));
        assert_eq!(api.get(&path)[key], value);
        assert_eq!(api.ok(&format!("PUT {path}"), &created), created);
        assert_eq!(api.get(&format!("{path}/dependents"))["total"], 0);
        api.ok(&format!("DELETE {path}"), "");
        assert_eq!(
            (api.refusal(&format!("GET {path}"), ""), api.get(kind)),
            ("404".into(), before)
        );
    }
    let members = "groups/sip:other@example.org/members";
    api.ok(&format!("PUT {members}/{}", id("outsider")), "");
    api.ok(&format!("DELETE {members}/{}", id("parked")), "");
    assert_eq!(api.column(&format!("{members}?search=d"), "user"), ["dave", "outsider"]);
    api.has_driven(&["users", "groups", "aliases", "partners"]);

    let first = api.get("users?limit=4");
    assert_eq!((&first["total"], &first["next"]), (&json!(7), &json!(id("dave"))));
    assert_eq!(
        api.column("users?limit=4&after=sip:dave@example.org", "id"),
        ["erin", "outsider", "parked"]
    );
    assert_eq!(api.column("users?search=AR", "id"), ["carol", "parked"]);
}

#[test]
fn a_new_user_and_group_can_talk_at_once() {
    let lab = start();
    let (api, mut bob) = (lab.api(), Peer::registered("bob"));
    let early = api.send(
        "POST users",
        json!({"id": id("zoe"), "password": "zoe-secret", "affiliate": [id("zone")]}).to_string(),
    );
    assert_holds(early.head.header("warning"), &["sip:zone@example.org is not a group"]);
    let mut zoe = Peer::registered("zoe");
    api.ok("POST groups", json!({"id": id("zone"), "members": [id("zoe"), id("bob")]}));
    assert_eq!(bob.affiliate(&["zone"]), "200");
    bob.gathers("zone", &mut [&mut zoe]);
    zoe.talks_to(&[&bob]);

    // A replacement that gives no password keeps the old one.
    api.ok("PUT users/sip:zoe@example.org", json!({"priority": 1}));
    zoe.register();
    api.ok("PATCH users/sip:zoe@example.org", json!({"password": "other"}));
    assert_eq!(
        ["zoe-secret", "other"].map(|password| zoe.register_with(password, 600).status()),
        [Some(403), Some(200)]
    );
}

#[test]
fn a_call_goes_on_without_those_who_may_no_longer_be_in_it() {
    let (lab, [mut alice, bob, mut carol]) = chatting();
    let (api, mut dave) = (lab.api(), Peer::new("dave").joined());
    alice.is_heard_by(&[&bob, &carol, &dave]);
    api.ok("DELETE users/sip:carol@example.org", "");
    carol.is_released();
    assert!(!api.get("groups/sip:fire@example.org").to_string().contains("carol"));
    api.ok(
        "PATCH groups/sip:chat@example.org",
        json!({"members": [id("alice"), id("bob")], "receive_only": [id("bob")]}),
    );
    dave.is_released();
    assert_eq!(dave.refusal("chat").verdict(), "403 116");

    alice.say("still here");
    bob.hears("still here");
    bob.press();
    bob.until("Deny 5");
    api.ok("DELETE groups/sip:chat@example.org", "");
    alice.is_released();
    lab.has_no(&["calls", "legs"]);
}

#[test]
fn a_partner_is_added_and_removed_while_both_systems_run() {
    let lab = start();
    let site = partner("example.org", "")
        + &group("patrol@police", &["car@police", "bob"], "model = 'chat'");
    let (_police, api) = (lab.beside("police", &[("car", "")], &site), lab.api());
    api.ok(
        "POST partners",
        json!({"domain": "police", "address": "udp:198.51.100.3:5060", "password": "shared"}),
    );
    lab.has_no(&["partners_down"]);
    let [mut car, mut bob] = ["car@police", "bob"].map(Peer::registered);
    car.call("patrol@police");
    bob.call("patrol@police");
    bob.talks_to(&[&car]);
    api.ok("DELETE partners/police", "");
    bob.is_released();
    assert_eq!(bob.refusal("patrol@police").status(), Some(404));
}
