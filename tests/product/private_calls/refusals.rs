//! Requests for private calls that are refused.

use super::*;

#[test]
fn each_refusal_of_a_private_call_has_its_status_and_warning_and_rings_nobody() {
    let users = [
        ("bob", "private_call_from = ['sip:alice@example.org']"),
        ("carol", "deny = ['receive-private']"),
        (
            "dave",
            "allow = ['private-call']\ndeny = ['private-automatic', 'private-manual', 'first-to-answer']",
        ),
        ("erin", "allow = ['private-call']\nprivate_call_to = ['sip:alice@example.org']"),
    ];
    let lab = start_with(Setup::DPDK, &users, "");
    let mut peers = ["alice", "bob", "carol", "dave", "erin"].map(Peer::registered);
    let [alice, bob, _, dave, erin] = [0, 1, 2, 3, 4];
    let urgent = |elements| format!("{PRIVATE}{elements}");
    for (caller, callees, headers, elements, expected) in [
        (bob, "alice", "", PRIVATE, "403 107"),
        (alice, "bob dave", "", PRIVATE, "403 145"),
        (alice, "alice", "", PRIVATE, "403 145"),
        (dave, "alice", "Answer-Mode: Auto", PRIVATE, "403 125"),
        (dave, "alice", "Answer-Mode: Manual", PRIVATE, "403 126"),
        (dave, "alice", "Priv-Answer-Mode: Auto", PRIVATE, "403 143"),
        (erin, "dave", "", PRIVATE, "403 144"),
        (alice, "nobody", "", PRIVATE, "404"),
        (alice, "outsider", "", PRIVATE, "404"),
        (alice, "fire", "", PRIVATE, "404"),
        (alice, "carol", "", PRIVATE, "403 127"),
        (dave, "bob", "", PRIVATE, "403 159"),
        (dave, "alice erin", "", FIRST_TO_ANSWER, "403 156"),
        (erin, "bob dave", "", FIRST_TO_ANSWER, "403 153"),
        (alice, "bob", "", &urgent(EMERGENCY), "403 150"),
        (alice, "bob", "", &urgent(PERIL), "403 150"),
        (dave, "alice", "", &urgent(PRIVATE_EMERGENCY), "403"),
    ] {
        peers[caller].headers = headers.into();
        let verdict = peers[caller].is_refused(callees, elements);
        assert!(verdict.starts_with(expected), "{} to {callees}: {verdict}", peers[caller].name);
    }
    peers[alice].codec = ("G729/8000", "x");
    assert!(peers[alice].is_refused("bob", PRIVATE).starts_with("488"));

    peers.iter_mut().for_each(Peer::is_left_alone);
    lab.has_no(&["calls", "legs"]);
    assert_eq!(lab.api().column("history", "group"), [""; 0]);
}

#[test]
fn a_user_at_its_limit_of_private_calls_is_busy_but_not_for_an_emergency() {
    let users = [("bob", "allow = ['private-call']\nmax_private_calls = 1")];
    let _lab = start_with(Setup::DPDK, &users, "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    bob.calls_privately(&mut carol, "");
    assert_eq!(bob.is_refused("alice", PRIVATE), "486 124");
    assert!(alice.is_refused("bob", PRIVATE).starts_with("486"));
    assert_eq!(alice.calls_privately(&mut bob, PRIVATE_EMERGENCY).says("emergency-ind"), "true");
    carol.is_left_alone();
}

#[test]
fn a_list_of_callers_that_loses_its_last_user_admits_nobody() {
    let (lab, [mut alice, mut bob]) = start();
    let (api, path) = (lab.api(), format!("users/{}", id("bob")));
    api.ok("POST users", serde_json::json!({"id": id("zoe")}));
    run(&mut lab.ctl(&format!("users change {} private_call_from={}", id("bob"), id("zoe"))));
    api.ok(&format!("DELETE users/{}", id("zoe")), "");
    assert_eq!(api.get(&path)["private_call_from"], serde_json::json!([]));
    assert_eq!(alice.is_refused("bob", PRIVATE), "403 159");
    run(&mut lab.ctl(&format!("users change {} private_call_from=", id("bob"))));
    alice.calls_privately(&mut bob, "");
}

#[test]
fn a_site_file_whose_list_names_no_user_is_refused() {
    let (lab, []) = start();
    lab.edit_site("password = 'bob-secret'", "private_call_to = ['sip:fire@example.org']");
    assert_holds(&fails(&mut lab.ctl("reload")), &["private_call_to[0]", "is not a user"]);
}
