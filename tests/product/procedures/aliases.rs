//! Functional aliases.

use super::start;
use crate::lab::*;
use talkplane_wire::floor_field;

const ALIASES: &str = "[[alias]]\nid = 'sip:chief@example.org'\nusers = ['sip:alice@example.org', 'sip:bob@example.org', 'sip:carol@example.org']
    [[alias]]\nid = 'sip:medic@example.org'\nusers = ['sip:alice@example.org', 'sip:bob@example.org']\nmax_holders = 2";
const AS_CHIEF: &str = "<anyExt><functional-alias-URI><mcpttURI>sip:chief@example.org</mcpttURI></functional-alias-URI></anyExt>";

fn held(peer: &mut Peer) -> Vec<String> {
    peer.watch(peer.name, "Expires: 0").tags("functionalAliasID=")
}

fn bind(peer: &mut Peer, elements: &str, groups: &[&str]) -> String {
    peer.message(&[
        info(&format!(
            "<anyExt><request-type>fa-group-binding-req</request-type>{elements}</anyExt>"
        )),
        list(groups.iter().map(|name| id(name))),
    ])
}

#[test]
fn an_alias_is_activated_shared_and_taken_over() {
    let _lab = start(&[("bob", "allow = ['take-over-alias']")], "", ALIASES);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.watch("alice", FOREVER);
    assert_eq!(alice.activate(&["chief", "medic"], "<m:p-id-fa>1</m:p-id-fa>"), "200");
    let notify = alice.receives("NOTIFY");
    assert_eq!(
        notify.tags("functionalAliasID="),
        ["chief status=activated", "medic status=activated"]
    );
    assert_eq!(
        (notify.says("mcpttPIFA10:p-id-fa"), notify.tags("affiliation group=").len()),
        ("1".into(), 1)
    );

    let take_over = "<m:take-over>true</m:take-over>";
    assert_eq!(
        [
            carol.activate(&["medic"], ""),
            carol.activate(&["chief"], take_over),
            carol.activate(&["chief"], "")
        ],
        ["403 201", "403 201", "200"]
    );
    assert_eq!(held(&mut carol), [""; 0]);
    bob.activate(&["chief", "medic"], "");
    assert_eq!(held(&mut bob), ["chief status=take-over-possible", "medic status=activated"]);
    bob.activate(&["chief"], take_over);
    assert_eq!(held(&mut bob), ["chief status=activated"]);
    assert_eq!(alice.receives("NOTIFY").tags("functionalAliasID="), ["medic status=activated"]);

    // An empty set is known by its namespace, and leaves the affiliations alone.
    alice.activate(&[], "");
    let notify = alice.receives("NOTIFY");
    assert_eq!(
        (notify.tags("functionalAliasID=").len(), notify.tags("affiliation group=").len()),
        (0, 1)
    );
    bob.register_with("bob-secret", 0);
    carol.activate(&["chief"], "");
    assert_eq!(held(&mut carol), ["chief status=activated"]);
}

#[test]
fn a_call_carries_the_alias_that_is_named_or_bound() {
    let _lab = start(&[("carol", "deny = ['bind-alias']")], "", ALIASES);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    let [chief, medic] = ["chief", "medic"].map(|alias| {
        format!("<binding-ind>true</binding-ind><binding-fa-uri>{}</binding-fa-uri>", id(alias))
    });
    let verdicts = [
        bind(&mut carol, &chief, &["fire"]),
        bind(&mut bob, &medic, &[]),
        bind(&mut bob, &medic, &["fire"]),
        bind(&mut bob, &chief, &["chat", "fire"]),
    ];
    assert_eq!(verdicts, ["403 176", "403 177", "200", "403 178"]);
    alice.info = AS_CHIEF;
    assert_eq!(alice.refusal("fire").verdict(), "403 201");

    alice.activate(&["chief"], "");
    bob.activate(&["medic"], "");
    assert_eq!(
        alice.gathers("fire", &mut [&mut bob, &mut carol])[0].says("functional-alias-URI"),
        "chief"
    );
    // The alias stays the same for the whole call.
    alice.activate(&[], "");
    assert_eq!(
        floor_field!(alice.talks_to(&[&carol, &bob]).message(), Alias),
        Some("sip:chief@example.org")
    );
    assert_eq!(
        floor_field!(bob.talks_to(&[&carol, &alice]).message(), Alias),
        Some("sip:medic@example.org")
    );

    assert_eq!(
        bind(
            &mut bob,
            "<binding-ind>false</binding-ind><unbinding-fa-uri>sip:medic@example.org</unbinding-fa-uri>",
            &["fire"]
        ),
        "200"
    );
    bob.hang_up();
    bob.call("fire");
    assert_eq!(floor_field!(bob.talks_to(&[&carol, &alice]).message(), Alias), None);
}

#[test]
fn an_alias_in_a_members_answer_counts_only_if_it_is_active() {
    let lab = start(&[], "", ALIASES);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    bob.activate(&["chief"], "");
    [&mut bob, &mut carol].into_iter().for_each(|member| member.info = AS_CHIEF);
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    let legs = lab.call("fire").unwrap()["legs"].clone();
    assert_eq!(
        [0, 1, 2].map(|at| legs[at]["alias"].as_str()),
        [None, Some("sip:chief@example.org"), None]
    );
}
