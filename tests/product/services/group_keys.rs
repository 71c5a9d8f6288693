//! Group keys, which come by subscription and which wolfSSL opens.

use super::*;

#[test]
fn wolfssl_verifies_and_opens_a_group_key_that_is_the_same_for_each_member() {
    let Served { lab: _lab, web } = Served::start(Site { fire: END_TO_END, ..Site::default() }, "");
    assert_holds(web.get(INITIAL).body(), &[&format!("<GMS-URI>{GMS}<")]);
    let [alice, bob] = ["alice", "bob"].map(|name| Identity::fetch(&web.log_in(name), name));
    let notify = connect("alice").follow(&web.log_in("alice"), &[&keys_path("fire")]);
    let [message] = &messages_in(&notify)[..] else { panic!("{notify:?}") };
    let (key, parameters) = alice.open(message, GMS).unwrap();
    assert_eq!((key.id >> 28, notify.tags("<GKTP id=")), (0, vec![format!("{:08x}", key.id)]));
    assert!(parameters.ends_with(id("fire").as_bytes()), "{parameters:02x?}");
    assert_holds(&alice.open(message, SERVER).unwrap_err(), &["is_valid"]);
    assert_holds(&bob.open(message, GMS).unwrap_err(), &["wc_DeriveSakkeSSV"]);

    let of_all_groups = connect("bob").follow(&web.log_in("bob"), &["org.3gpp.MCPTT-GKTP/"]);
    assert_eq!((messages_in(&of_all_groups).len(), key_in(&of_all_groups, &bob)), (1, key));
}

#[test]
fn only_members_get_a_key_and_it_is_replaced_when_one_is_removed() {
    let Served { lab, web } = Served::plain();
    let members = |names: &[&str]| Vec::from_iter(names.iter().map(|name| id(name)));
    lab.api().ok("POST groups", json!({"id": id("zone"), "members": members(&["alice", "bob"]), "protection": "end-to-end"}));
    let (path, change) = (keys_path("zone"), "PATCH groups/sip:zone@example.org");
    let [(mut alice, alices), (mut bob, _), (mut carol, carols)] = ["alice", "bob", "carol"]
        .map(|name| (connect(name), Identity::fetch(&web.log_in(name), name)));
    let first = key_in(&alice.follow(&web, &[&path]), &alices);
    bob.follow(&web, &[&path]);
    carol.subscribe(&web, &[&path]).is(403);
    assert!(messages_in(&carol.follow(&web, &[&path, SERVICE])).is_empty());
    web.log_in("alice").get(&path).is(403);

    lab.api().ok(change, json!({"members": members(&["alice", "bob", "carol"])}));
    assert_eq!(key_in(&carol.receives("NOTIFY"), &carols), first);
    lab.api().ok(change, json!({"members": members(&["alice", "carol"])}));
    let notify = alice.receives("NOTIFY");
    let second = key_in(&notify, &alices);
    assert!(second.id != first.id && second.secret != first.secret);
    assert_holds(notify.body(), &["activationtime="]);
    assert_eq!(key_in(&carol.receives("NOTIFY"), &carols), second);
    let last = bob.receives("NOTIFY");
    assert!(last.body().contains("exists=\"false\"") && messages_in(&last).is_empty(), "{last:?}");
}

#[test]
fn a_key_is_replaced_however_a_member_goes_and_an_old_backup_does_not_bring_it_back() {
    let more = group("zone", &["alice", "dave", "erin"], END_TO_END);
    let Served { mut lab, web } = Served::start(Site { more: &more, ..Site::default() }, "");
    lab.api().ok("POST users", json!({"id": id("zoe")}));
    lab.api().ok("POST groups", json!({"id": id("own"), "members": [id("alice"), id("bob"), id("zoe")], "protection": "end-to-end"}));
    let newest =
        |group| connect("alice").follow(&web, &[&keys_path(group)]).tags("<GKTP id=").remove(0);
    let (mut seen, backup) =
        (vec![newest("zone"), newest("own")], lab.api().send("GET backup", "").body);
    let mut is_new = |group, cause| {
        let key = newest(group);
        assert!(!seen.contains(&key), "{cause}");
        seen.push(key);
    };

    lab.edit_site(
        ", \"sip:dave@example.org\", \"sip:erin@example.org\"]",
        ", \"sip:dave@example.org\"]",
    );
    lab.api().ok("POST reload", "");
    is_new("zone", "a reload");
    lab.edit_site(
        "[\"sip:alice@example.org\", \"sip:dave@example.org\"]",
        "[\"sip:alice@example.org\"]",
    );
    lab.restart();
    is_new("zone", "a change while the server was down");
    lab.api().ok(
        "PATCH groups/sip:own@example.org",
        json!({"members": [id("alice"), id("bob"), id("zoe"), id("carol")]}),
    );
    assert_eq!(lab.api().send("PUT backup", backup).status, 200);
    is_new("own", "a restored backup that lacks Carol");
    lab.api().ok("DELETE users/sip:zoe@example.org", "");
    is_new("own", "a deleted user");
    lab.api().ok("DELETE groups/sip:own@example.org", "");
    lab.api().ok(
        "POST groups",
        json!({"id": id("own"), "members": [id("alice"), id("bob")], "protection": "end-to-end"}),
    );
    is_new("own", "a new group of the same ID");
}
