//! Affiliation, the conference event package, and changing another user's selected group.

use super::start;
use crate::lab::*;

#[test]
fn affiliation_is_published_and_notified_for_each_client() {
    let _lab = start(&[], "", &group("police", &["erin"], ""));
    let [mut alice, mut radio, mut console] = ["alice", "dave", "dave"].map(Peer::registered);
    assert_eq!(radio.watch("dave", FOREVER).tags("affiliation group="), [""; 0]);
    assert_eq!(radio.affiliate(&["fire", "police", "unknown"]), "200");
    let notify = radio.receives("NOTIFY");
    assert_eq!(notify.tags("affiliation group="), ["fire status=affiliated"]);
    assert_eq!(
        (notify.tags("<tuple id=")[0].clone(), notify.says("mcpttPI10:p-id")),
        (radio.client_id(), "7d41".into())
    );
    assert!(notify.header("Subscription-State").starts_with("active;expires=42949"));

    console.affiliate(&["chat"]);
    assert_eq!(
        radio.receives("NOTIFY").tags("affiliation group="),
        ["fire status=affiliated", "chat status=affiliated"]
    );
    assert_eq!(console.refusal("fire").verdict(), "403 120");
    alice.gathers("fire", &mut [&mut radio]);
    alice.talks_to(&[&radio]);
    console.is_left_alone();

    // Joining a chat affiliates, and leaving it does not undo that.
    console.call("other");
    console.hang_up();
    assert_eq!(radio.receives("NOTIFY").tags("affiliation group=").len(), 3);
    assert_eq!(
        console
            .ask("PUBLISH", SERVER, "Event: presence\nExpires: 0", &[about("dave", "")])
            .status(),
        Some(200)
    );
    assert_eq!(radio.receives("NOTIFY").tags("affiliation group="), ["fire status=affiliated"]);
    console.register_with("dave-secret", 0);
    assert_eq!(radio.receives("NOTIFY").tags("<tuple id=").len(), 1);
}

#[test]
fn a_faulty_or_forbidden_affiliation_changes_nothing() {
    let _lab = start(&[("erin", "allow = ['remote-affiliation']")], "", "");
    let [mut alice, mut bob, mut erin] = ["alice", "bob", "erin"].map(Peer::registered);
    let (empty, event) = (pidf("", "alice", "a", "", ""), format!("Event: presence\n{FOREVER}"));
    let brief = alice.ask(
        "PUBLISH",
        SERVER,
        "Event: presence\nExpires: 3600",
        std::slice::from_ref(&empty),
    );
    assert_eq!((brief.status(), brief.header("Min-Expires")), (Some(423), "4294967295"));
    for (headers, part, status) in [
        (format!("{event}\nSIP-If-Match: stale"), empty.clone(), 412),
        (event.clone(), pidf("", "alice", "a", "<m:affiliation/>", ""), 400),
        (event.clone(), (empty.0, format!("<!DOCTYPE presence []>{}", empty.1)), 400),
        (event.clone(), pidf("", "bob", "a", "", ""), 403),
        (event, about("alice", ""), 400),
    ] {
        assert_eq!(alice.ask("PUBLISH", SERVER, &headers, &[part]).status(), Some(status));
    }
    assert_eq!(bob.affiliate_user("alice", &[]), "403 100");
    assert_eq!(
        bob.ask("SUBSCRIBE", SERVER, "Event: presence", &[about("alice", "")]).verdict(),
        "403 100"
    );
    assert_eq!(alice.groups(), ["fire"]);

    assert_eq!(erin.affiliate_user("alice", &["chat"]), "200");
    assert_eq!(
        erin.watch("alice", "Expires: 0").tags("affiliation group="),
        ["chat status=affiliated"]
    );
    assert_eq!(erin.affiliate_user("dave", &["chat"]), "480 146");
}

#[test]
fn participants_follow_who_is_in_the_call() {
    let users = [
        ("bob", "alias = 'sip:chief@example.org'"),
        ("carol", "private = true"),
        ("dave", "deny = ['see-participants']"),
    ];
    let _lab = start(&users, "", "");
    let [mut alice, mut bob, mut carol, mut dave, mut erin] =
        ["alice", "bob", "carol", "dave", "erin"].map(Peer::registered);
    let session = alice.call("chat").after("Contact: <", &['>']).unwrap().to_string();
    let subscribe = |peer: &mut Peer| {
        peer.ask(
            "SUBSCRIBE",
            &session,
            &format!("Event: conference\n{FOREVER}"),
            &[about("chat", "")],
        )
        .verdict()
    };
    dave.call("chat");
    assert_eq!([&mut erin, &mut dave, &mut alice].map(subscribe), ["403 138", "403 138", "200 "]);
    let first = alice.receives("NOTIFY");
    assert_eq!(first.tags("<user entity="), ["alice", "dave"]);
    assert_eq!(first.says("mcptt-calling-group-id mcptt-request-uri"), "chat alice");
    assert!(first.body().contains("entity=\"sip:chat@example.org\" state=\"full\" version=\"1\""));

    carol.call("chat");
    bob.call("chat");
    let joined = alice.receives("NOTIFY");
    assert_eq!(
        (joined.tags("<user entity="), joined.says("mcpttConf:functional-alias")),
        (vec!["bob".into()], "chief".into())
    );
    bob.talks_to(&[&alice, &carol]);
    [&mut carol, &mut dave].into_iter().for_each(Peer::hang_up);
    assert_eq!(alice.receives("NOTIFY").tags("<user entity="), ["dave state=deleted"]);
    alice.hang_up();
    assert_eq!(
        alice.receives("NOTIFY").header("Subscription-State"),
        "terminated;reason=noresource"
    );
    bob.hang_up();
    assert_eq!(subscribe(&mut alice), "404 137");
}

fn select(by: &mut Peer, target: &str, group: &str) -> String {
    by.message(&[
        about(
            group,
            "<anyExt><request-type>group-selection-change-request</request-type></anyExt>",
        ),
        list([id(target)]),
    ])
}

fn report(target: &mut Peer, outcome: &str) -> String {
    let elements = format!(
        "<anyExt><response-type>group-selection-change-response</response-type><selected-group-change-outcome>{outcome}</selected-group-change-outcome></anyExt>"
    );
    target.message(&[about("fire", &elements), list([id("erin")])])
}

#[test]
fn an_authorised_user_selects_anothers_group_and_affiliates_it() {
    let limited = "allow = ['remote-selection']\nremote_selection_of = ['sip:carol@example.org']";
    let _lab = start(&[("erin", "allow = ['remote-selection']"), ("bob", limited)], "", "");
    let [mut alice, mut bob, mut dave, mut erin] =
        ["alice", "bob", "dave", "erin"].map(Peer::registered);
    assert_eq!(
        ["dave", "carol"].map(|target| select(&mut bob, target, "fire")),
        ["403 155", "480 146"]
    );
    let refused = [
        select(&mut alice, "dave", "fire"),
        select(&mut erin, "outsider", "fire"),
        select(&mut erin, "carol", "fire"),
        select(&mut erin, "dave", "unknown"),
    ];
    assert_eq!(refused, ["403 155", "403 116", "480 146", "404 113"]);
    assert_eq!(report(&mut dave, "success"), "403 100");

    let what = "request-type mcptt-request-uri mcptt-calling-user-id mcptt-calling-group-id affiliation-required";
    for (outcome, groups) in [("fail", &[][..]), ("success", &["fire"])] {
        assert_eq!(select(&mut erin, "dave", "fire"), "200");
        assert_eq!(
            dave.receives("MESSAGE").says(what),
            "group-selection-change-request dave erin fire true"
        );
        assert_eq!(report(&mut dave, outcome), "200");
        let answer = erin
            .receives("MESSAGE")
            .says("response-type mcptt-calling-user-id selected-group-change-outcome");
        assert_eq!(answer, format!("group-selection-change-response dave {outcome}"));
        assert_eq!(dave.groups(), groups);
    }
    select(&mut erin, "bob", "fire");
    assert_eq!(bob.receives("MESSAGE").says("affiliation-required"), "-");
    dave.gathers("fire", &mut [&mut alice, &mut bob]);
    dave.talks_to(&[&alice, &bob]);
}
