//! Group documents: who reads what of them, and who makes, changes and deletes them.

use super::*;

const DOCUMENT: &str = "Content-Type: application/vnd.oma.poc.groups+xml";
const MANAGERS: [(&str, &str); 2] = [
    ("alice", "allow = ['manage-groups']\npriority = 5\nagency = 'fire'"),
    ("bob", "allow = ['manage-groups']"),
];

pub(super) fn in_tree(user: &str, name: &str) -> String {
    format!("org.openmobilealliance.groups/users/{}/{name}.xml", id(user))
}

/// A group's document, in which the prefix `g` stands for 3GPP's extensions.
pub(super) fn document(name: &str, members: &[&str], more: &str) -> String {
    let entries =
        String::from_iter(members.iter().map(|name| format!("<entry uri='{}'/>", id(name))));
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service' xmlns:g='urn:3gpp:ns:mcpttGroupInfo:1.0'>\
         <list-service uri='{}'><list>{entries}</list>{more}</list-service></group>",
        id(name)
    )
}

#[test]
fn only_a_member_reads_a_group_and_sees_only_whom_it_may() {
    let site = Site {
        users: &[("carol", "private = true")],
        chat: "deny = ['see-participants']",
        ..Site::default()
    };
    let Served { lab: _lab, web } = Served::start(site, "");
    let (alice, outsider, fire) = (web.log_in("alice"), web.log_in("outsider"), group_path("fire"));
    let whole = alice.get(&fire).is(200);
    assert_eq!(whole.tags("<entry uri="), ["alice", "bob", "dave", "erin", "parked"]);
    assert_eq!(alice.get(&group_path("chat")).tags("<entry uri="), ["alice"]);
    alice
        .get(&format!("{fire}/~~/group/list-service/list/entry%5B@uri=%22{}%22%5D", id("carol")))
        .is(404);

    let short = alice.gmop(&fire, "<get-excluding-memberlist/>").is(200);
    assert_eq!(
        (short.header("etag"), &*short.says("mcpttgi:on-network-invite-members list")),
        (whole.header("etag"), "true -")
    );
    outsider.get(&fire).is(403);
    outsider.gmop(&fire, "<get-excluding-memberlist/>").is(403);
    connect("outsider").subscribe(&outsider, &[&fire]).is(403);
    alice.get(&group_path("nothing")).is(404);
    alice.gmop(&fire, "<group-regroup-check/>").is(403);
    alice.gmop(&fire, "<dance/>").is(409);
}

#[test]
fn the_mcop_sdks_path_gives_a_group_without_the_durations_that_it_cannot_read() {
    let Served { lab: _lab, web } = Served::plain();
    let (alice, fire) = (web.log_in("alice"), group_path("fire"));
    let names =
        "mcpttgi:on-network-hang-timer mcpttgi:on-network-maximum-duration mcpttgi:protect-media";
    assert_eq!(alice.get(&fire).says(names), "PT30S PT31536000S false");
    assert_eq!(alice.get(&fire.replace("byGroupID", "byGroup")).says(names), "- - false");
}

#[test]
fn an_owner_makes_a_group_calls_it_changes_it_and_deletes_it() {
    let Served { mut lab, web } = Served::start(Site { users: &MANAGERS, ..Site::default() }, "");
    let (alice, path) = (web.log_in("alice"), in_tree("alice", "mine"));
    let more = "<display-name>Z &amp; Z</display-name><g:on-network-invite-members>false</g:on-network-invite-members>";
    let made =
        alice.xcap("PUT", &path, DOCUMENT, &document("zone", &["alice", "bob"], more)).is(201);
    let defined = lab.api().get("groups/sip:zone@example.org");
    assert_eq!(
        ["name", "model", "owner", "agency"].map(|key| &defined[key]),
        ["Z & Z", "chat", &id("alice"), "fire"]
    );
    lab.restart();
    connect("bob").with(|bob| _ = bob.call("zone")).hang_up();
    let read = alice.get(&path).is(200);
    assert_eq!(
        (read.header("etag"), read.body()),
        (made.header("etag"), alice.get(&group_path("zone")).body())
    );

    let if_first = format!("{DOCUMENT}\nIf-Match: {}", made.header("etag"));
    let same = alice.xcap("PUT", &path, &if_first, read.body()).is(200);
    assert_eq!(
        (same.header("etag"), lab.api().get("groups/sip:zone@example.org")),
        (made.header("etag"), defined)
    );
    alice.xcap("PUT", &path, &if_first, &read.body().replace("Z &amp; Z", "Zone")).is(200);
    alice.xcap("PUT", &path, &if_first, read.body()).is(412);
    alice.xcap("PUT", &path, &format!("{DOCUMENT}\nIf-None-Match: *"), read.body()).is(412);
    alice.xcap("DELETE", &path, &if_first, "").is(412);

    let entry =
        |user| format!("{path}/~~/group/list-service/list/entry%5B@uri=%22{}%22%5D", id(user));
    alice
        .xcap(
            "PUT",
            &entry("carol"),
            "Content-Type: application/xcap-el+xml",
            "<entry uri=\"sip:carol@example.org\"/>",
        )
        .is(201);
    alice.xcap("DELETE", &entry("bob"), "", "").is(200);
    assert_eq!(
        lab.api().get("groups/sip:zone@example.org")["members"],
        json!([id("alice"), id("carol")])
    );
    assert_eq!(connect("bob").refusal("zone").status(), Some(403));

    alice.xcap("DELETE", &path, "", "").is(200);
    alice.get(&group_path("zone")).is(404);
    assert_eq!(lab.api().refusal("GET groups/sip:zone@example.org", ""), "404");
    assert_holds(&lab.api().get("audit").to_string(), &[&id("alice")]);
}

#[test]
fn nobody_else_changes_a_group_and_a_bad_document_is_refused_with_its_condition() {
    let Served { lab, web } = Served::start(Site { users: &MANAGERS, ..Site::default() }, "");
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| web.log_in(name));
    let (path, zone) = (in_tree("alice", "zone"), document("zone", &["alice", "bob", "carol"], ""));
    carol.xcap("PUT", &in_tree("carol", "zone"), DOCUMENT, &zone).is(403);
    bob.xcap("PUT", &path, DOCUMENT, &zone).is(403);
    alice.xcap("PUT", &path, "Content-Type: text/plain", &zone).is(415);
    for (body, condition) in [
        ("<group".into(), "not-well-formed"),
        (format!("<!DOCTYPE group [<!ENTITY a 'b'>]>{zone}"), "not-well-formed"),
        ("<group/>".into(), "schema-validation-error"),
        (document("fire", &[], ""), "alt-value"),
        (document("bob", &[], ""), "uniqueness-failure"),
        (document("zone@elsewhere.example", &[], ""), "uniqueness-failure"),
        (document("zone", &["nobody"], ""), "constraint-failure"),
        (
            document("zone", &[], "<g:on-network-group-priority>6</g:on-network-group-priority>"),
            "constraint-failure",
        ),
        (document("zone", &[], "<g:on-network-temporary/>"), "constraint-failure"),
    ] {
        let refusal = alice.xcap("PUT", &path, DOCUMENT, &body).is(409);
        assert_holds(&refusal.0, &["application/xcap-error+xml", condition]);
    }
    assert_eq!(lab.api().column("groups", "id").len(), 4);

    alice.xcap("PUT", &path, DOCUMENT, &zone).is(201);
    alice.xcap("PUT", &path, DOCUMENT, &document("renamed", &[], "")).is(409);
    for (user, path) in [
        (&bob, path),
        (&bob, group_path("zone")),
        (&carol, group_path("zone")),
        (&alice, group_path("fire")),
    ] {
        user.xcap("PUT", &path, DOCUMENT, &zone).is(403);
        user.xcap("DELETE", &path, "", "").is(403);
    }
}
