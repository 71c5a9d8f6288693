//! What an agency's operators can do within their own, and names.

use super::*;
use std::io::{BufRead, BufReader};

#[test]
fn an_agencys_administrator_cannot_give_its_own_a_way_to_anothers() {
    let lab = county("[[alias]]\nid = 'sip:chief@example.org'\nusers = ['sip:dave@example.org']");
    let api = lab.api();
    let fire = Desk::new(&api, "chief", "administrator", Some("Fire"));
    api.ok("PATCH users/sip:erin@example.org", json!({"sip_id": id("e7")}));
    let (alice, tac) = ("PATCH users/sip:alice@example.org", "PATCH groups/sip:tac@example.org");
    for (request, body, field) in [
        (alice, json!({"agency": "police"}), "agency"),
        (alice, json!({"affiliate": [id("patrol")]}), "affiliate"),
        (alice, json!({"allow": ["remote-affiliation"]}), "allow"),
        (alice, json!({"alias": id("chief")}), "alias"),
        (tac, json!({"members": [id("e7")]}), "members"),
        (tac, json!({"broadcast": true, "subgroups": [id("patrol")]}), "subgroups"),
        ("PUT groups/sip:tac@example.org/members/sip:dave@example.org", json!({}), "members"),
        ("PATCH accounts/chief", json!({"agency": null}), "agency"),
    ] {
        let reply = fire.send(request, &body);
        assert_eq!((reply.status, reply.json()["field"].take()), (422, json!(field)), "{body}");
    }
    assert_eq!(fire.ok("POST users", json!({"id": id("zoe")}))["agency"], "Fire");
    assert_eq!(
        fire.ok("POST accounts", json!({"name": "cadet", "role": "viewer"}))["agency"],
        "Fire"
    );

    // What the site has shared stays, though fire's sheet does not list it.
    api.ok("PUT groups/sip:patrol@example.org/members/sip:bob@example.org", "");
    api.ok("PUT groups/sip:tac@example.org/members/sip:dave@example.org", "");
    let report = fire.ok("POST csv/users", "id,groups\nbob,\nyan,tac");
    assert_eq!(
        report["missing"],
        json!([{"id": id("alice"), "name": "Zoë Engine"}, {"id": id("zoe"), "name": null}])
    );
    assert_eq!(
        api.column("groups/sip:patrol@example.org/members", "user"),
        ["bob", "dave", "erin"]
    );
    assert_eq!(api.column("groups/sip:tac@example.org/members", "user"), ["alice", "dave", "yan"]);
    assert_eq!(fire.ok("GET users/sip:bob@example.org/dependents", "")["total"], 0);
    fire.ok("DELETE users/sip:bob@example.org", "");
    let told = fire.ok("GET audit", "").to_string() + &fire.ok("GET events/recent", "").to_string();
    assert!(told.contains("bob@example.org deleted") && !told.contains("patrol"), "{told}");
}

#[test]
fn a_dispatcher_follows_and_calls_only_its_own_and_sees_their_emergencies_anywhere() {
    let lab = county("");
    let api = lab.api();
    let fire = Desk::new(&api, "desk", "dispatcher", Some("fire"));
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", 8080)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /api/v1/events HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n", fire.0)
        .unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    lines.find(|line| line.contains("subscribed"));

    let [mut dave, mut bob] = ["dave", "bob"].map(Peer::registered);
    let first = lines.find(|line| line.starts_with("data:")).unwrap();
    assert_holds(&first, &["signed-in", "sip:bob@", "José Ladder"]);
    let call = fire.ok("POST calls", json!({"criteria": "tag crew"}));
    bob.answer();
    dave.is_left_alone();
    fire.ok(&format!("DELETE calls/{}", call["id"]), "");
    bob.is_released();

    // `chat` belongs to no agency.
    let mut alice = in_call("alice", "chat");
    alice.signals("chat", EMERGENCY);
    let standing = fire.ok("GET declarations", "")["declarations"].take();
    assert_eq!(standing[0]["names"][id("alice")], "Zoë Engine");
    assert_eq!(fire.ok("GET calls", "")["total"], 0);
    dave.calls_privately(&mut bob, "");
    assert_eq!(fire.ok("GET calls", "")["calls"][0]["caller"], id("dave"));

    // The stream ends when its holder is moved, before it shows what happens next.
    api.ok("PATCH accounts/desk", json!({"agency": "ems"}));
    api.ok("PATCH users/sip:bob@example.org", json!({"name": "Afterwards"}));
    assert_eq!(lines.find(|line| line.contains("changed (name)")), None);
}

#[test]
fn names_are_shown_and_found_with_their_accents_composed_or_not() {
    let lab = county("");
    let api = lab.api();
    api.ok("PATCH users/sip:bob@example.org", json!({"name": "Jose\u{301} Ladder"}));
    let _peers = ["alice", "bob"].map(|name| in_call(name, "tac"));
    let tac = "groups/sip:tac@example.org";
    for (list, key) in [
        ("users", "id"),
        ("registrations", "user"),
        (&*format!("{tac}/members"), "user"),
        (&*format!("{tac}/affiliations"), "user"),
    ] {
        for (search, found) in [
            ("ZO%C3%8B", "alice"),
            ("zoe%CC%88", "alice"),
            ("engine+zoe", "alice"),
            ("jos%C3%A9", "bob"),
        ] {
            assert_eq!(
                api.column(&format!("{list}?search={search}"), key),
                [found],
                "{list} {search}"
            );
        }
        assert_eq!(api.column(list, "name")[0], "Zoë Engine");
    }
    assert_eq!(api.column("users?search=police", "id"), ["dave", "erin"]);
    assert_eq!(api.column("groups?search=night", "id"), ["patrol"]);
    assert_eq!(
        ["tactical", "night"]
            .map(|word| api.column(&format!("calls?search={word}"), "group").len()),
        [1, 0]
    );

    let ctl = |arguments: &str| run(&mut lab.ctl(arguments));
    assert_holds(&ctl("users list zoë"), &["NAME", "AGENCY", "Zoë Engine"]);
    assert_holds(
        &ctl("calls list"),
        &["sip:tac@example.org (Tactical Un)", "sip:alice@example.org (Zoë Engine)"],
    );
    ctl("users change alice name=Bell\u{7}\u{1b}[2J");
    assert_holds(&ctl("calls list"), &["(Bell\\u{7}\\u{1b}[2J)"]);
}

#[test]
fn each_agency_of_a_patch_sees_its_call_and_recordings_and_cannot_end_it() {
    let lab = county("[recording]\nfolder = 'recordings'");
    let api = lab.api();
    let [fire, police, ems] =
        ["fire", "police", "ems"].map(|own| Desk::new(&api, own, "dispatcher", Some(own)));
    api.ok(
        "POST regroups",
        json!({"id": id("joint"), "groups": [id("tac"), id("patrol")], "template": id("tac")}),
    );
    let [mut alice, dave] = ["alice", "dave"].map(|name| in_call(name, "joint"));
    alice.talks_to(&[&dave]);
    eventually("the burst", || {
        (api.column("bursts?group=patrol", "group") == ["joint"]).then_some(())
    });
    let call = api.column("calls", "id").remove(0);
    for (desk, count) in [(&fire, 1), (&police, 1), (&ems, 0)] {
        let found =
            [("calls", ""), ("bursts", ""), ("bursts", "?group=tac")].map(|(list, query)| {
                desk.ok(&format!("GET {list}{query}"), "")[list].as_array().unwrap().len()
            });
        assert_eq!(found, [count; 3]);
        assert!(desk.send(&format!("DELETE calls/{call}"), "").status >= 400);
    }
    let hold = fire.send("PUT holds/x", json!({"user": "erin"}));
    assert!(hold.status == 422 && !fire.send("GET audit", "").text().contains("Constable"));
}
