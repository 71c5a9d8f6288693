//! Who changed what, from what to what, and searching the two logs.

use super::*;

#[test]
fn two_operators_opposite_changes_differ_and_no_secret_is_told() {
    let mut lab = county("");
    let api = lab.api();
    let [day, night] = ["day", "night"].map(|name| Desk::new(&api, name, "administrator", None));
    let (alice, key) =
        ("PATCH users/sip:alice@example.org", "20000001:3f9c0a71d24e8b65c7013e9ad58f42b6");
    day.ok(
        alice,
        json!({"priority": 9, "allow": ["emergency"], "password": "hidden-1", "floor_key": key}),
    );
    night.ok(alice, json!({"priority": 0, "allow": ["emergency", "adhoc"]}));
    night.ok("PATCH accounts/day", json!({"role": "viewer", "password": PASSWORD}));
    let _bob = Peer::registered("bob");
    night.ok("PUT registrations/sip:bob@example.org/affiliations", json!({"groups": [id("tac")]}));
    lab.restart();

    let trail = api.get("audit?limit=4")["audit"].take();
    let told =
        Value::from_iter((0..4).map(|at| json!([trail[at]["operator"], trail[at]["changes"]])));
    assert_eq!(
        told,
        json!([
            ["night", [{"key": "affiliations", "added": [id("tac")], "removed": [id("fire")]}]],
            ["night", [{"key": "role", "from": "administrator", "to": "viewer"}, {"key": "password", "secret": true}]],
            ["night", [{"key": "priority", "from": 9, "to": 0}, {"key": "allow", "added": ["adhoc"]}]],
            ["day", [{"key": "password", "secret": true}, {"key": "floor_key", "secret": true}, {"key": "priority", "from": 0, "to": 9}, {"key": "allow", "removed": ["private-call"]}]],
        ])
    );
    let all = api.get("audit").to_string() + &api.get("accounts").to_string();
    for secret in ["hidden-1", &key[9..], PASSWORD, "argon2", &day.0] {
        assert!(!all.contains(secret), "{secret}");
    }
    let printed = run(&mut lab.ctl("audit --operator day --user alice"));
    assert_holds(&printed, &["priority: 0 → 9", "allow: -private-call", "password: (secret)"]);
    assert_eq!(printed.lines().count(), 2);
}

#[test]
fn deleting_a_user_names_each_of_its_50_groups() {
    let lab = county(&String::from_iter(
        (0..50).map(|at| group(&format!("g{at}"), &["outsider", "bob"], "")),
    ));
    let api = lab.api();
    api.ok("DELETE users/sip:outsider@example.org", "");
    let about = api.get("audit?user=sip:outsider@example.org")["audit"].take();
    let entries = about.as_array().unwrap();
    let removal = json!([{"key": "members", "removed": [id("outsider")]}]);
    assert_eq!(entries.iter().filter(|own| own["changes"] == removal).count(), 50);
    assert_holds(&entries[50].to_string(), &["outsider@example.org deleted", "api.token"]);

    // A reload that overrules nothing is told in as much detail.
    let site = std::fs::read_to_string(lab.path("site.toml")).unwrap();
    let more = String::from_iter((0..60).map(|at| group(&format!("h{at}"), &["bob"], "")));
    std::fs::write(lab.path("site.toml"), site + &more).unwrap();
    api.ok("POST reload", "");
    assert_eq!(api.column("audit?search=created+reload", "group").len(), 60);
}

#[test]
fn the_history_is_searched_by_participant_name_time_and_priority() {
    let lab = county("");
    let api = lab.api();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| in_call(name, "tac"));
    [&mut bob, &mut alice].into_iter().for_each(Peer::hang_up);
    let mut dave = in_call("dave", "patrol");
    dave.signals("patrol", EMERGENCY);
    dave.hang_up();
    eventually("both calls", || (api.column("history", "group").len() == 2).then_some(()));
    for (query, groups) in [
        ("user=sip:bob@example.org", &["tac"][..]),
        ("search=jose+ladder", &["tac"]),
        ("search=night", &["patrol"]),
        ("priority=emergency", &["patrol"]),
        ("since=2020-01-01&until=2999-01-01T00:00:00%2B02:00", &["patrol", "tac"]),
        ("since=2999-01-01", &[]),
        ("until=2020-01-01", &[]),
    ] {
        assert_eq!(api.column(&format!("history?{query}"), "group"), groups, "{query}");
    }
    assert_eq!(api.refusal("GET history?since=yesterday", ""), "422 since");
    let printed = run(&mut lab.ctl("history --user bob --participants"));
    assert_holds(
        &printed,
        &["sip:alice@example.org (Zoë Engine) sip:bob@example.org (José Ladder)"],
    );
}

#[test]
fn a_search_goes_on_through_a_log_that_one_request_does_not_read() {
    let mut lab = county("");
    lab.api().ok("POST users", json!({"id": id("needle")}));
    lab.server.terminate();
    lab.server.finish();
    let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 21000)
        INSERT INTO audit (time, json) SELECT time, json_object('time', time, 'kind', 'action') FROM n, audit WHERE entry = 1";
    run(Command::new("sqlite3").arg(lab.path("state.db")).arg(fill));
    lab.restart();
    let page = lab.api().get("audit?search=needle");
    assert_eq!((&page["audit"], page["next"].is_string()), (&json!([]), true));
    assert_holds(&run(&mut lab.ctl("audit needle")), &["sip:needle@example.org created"]);
}
