//! What a dispatcher sees and does.

use super::{call_path, chatting, start};
use crate::lab::*;
use serde_json::json;

#[test]
fn a_call_is_watched_captured_and_steered() {
    let (lab, [mut alice, bob, mut carol]) = chatting();
    let (api, call) = (lab.api(), call_path(&lab, "chat"));
    let [mut dave, mut erin] = ["dave", "erin"].map(Peer::registered);
    let started =
        api.ok("POST calls", json!({"users": [id("dave"), id("erin")], "priority": "emergency"}));
    assert_eq!(
        [&mut dave, &mut erin].map(|peer| peer.answer().says("adhoc-emergency-ind")),
        ["true"; 2]
    );
    dave.is_heard_by(&[&erin]);
    alice.is_heard_by(&[&bob, &carol]);
    bob.press();
    eventually("the queue", || {
        (api.column("calls?search=chat", "queue") == [r#"["bob"]"#]).then_some(())
    });
    assert_eq!(api.get(&call)["talkers"], json!([id("alice")]));

    // Another call talks meanwhile, and stays out of the capture.
    let mut capture = Process::spawn(
        &mut lab.ctl(&format!("{} capture --packets 30", call.replace('/', " capture "))),
    );
    eventually("the capture", || {
        alice.say("wanted");
        dave.say("private");
        [&bob, &carol].iter().for_each(|listener| _ = listener.hears("wanted"));
        lab.path("capture").exists().then_some(())
    });
    assert_eq!(capture.finish(), Some(0));
    let packets = lab.dissect("rtp", &["ip.dst", "udp.payload"]);
    assert!(
        packets.len() == 30
            && packets.iter().all(|packet| packet.ends_with(&hex::encode("wanted"))),
        "{packets:?}"
    );
    assert_holds(&packets.concat(), &["198.51.100.1 ", "198.51.100.11 ", "198.51.100.12 "]);
    assert_eq!(api.send(&format!("POST {call}/capture?packets=0"), "").body.len(), 24);

    assert_eq!(api.refusal(&format!("DELETE {call}/floor?user=sip:bob@example.org"), ""), "409");
    api.ok(&format!("DELETE {call}/floor"), "");
    alice.until("Revoke 7");
    alice.release();
    bob.until("Granted");
    api.ok(&format!("DELETE {call}/members/sip:carol@example.org"), "");
    carol.is_released();
    api.ok(&format!("DELETE {call}"), "");
    alice.is_released();
    assert_eq!(api.column("calls", "id"), [started["id"].to_string()]);
    api.has_driven(&["calls"]);

    let past = api.get("history?group=sip:chat@example.org")["history"][0].take();
    assert_eq!((&past["caller"], &past["most_participants"]), (&json!(id("alice")), &json!(3)));
}

#[test]
fn clients_are_affiliated_moved_and_signed_out() {
    let lab = start();
    let (api, mut bob) = (lab.api(), Peer::registered("bob"));
    let path = "registrations/sip:bob@example.org";
    assert_eq!(api.column("registrations", "user"), ["bob"]);
    assert_eq!(api.get(path)["clients"][0]["address"], format!("udp:{}", bob.sip.address));

    api.ok(&format!("PUT {path}/affiliations"), json!({"groups": [id("other")]}));
    assert_eq!(bob.groups(), ["other"]);
    assert_eq!(api.column("groups/sip:other@example.org/affiliations", "user"), ["bob"]);
    api.ok(&format!("PUT {path}/selected-group"), json!({"group": id("chat")}));
    assert_holds(
        &bob.receives("MESSAGE").0,
        &["group-selection-change-request", "sip:chat@example.org"],
    );

    bob.call("chat");
    api.ok(&format!("DELETE {path}"), "");
    bob.is_released();
    assert_eq!(api.get("registrations")["total"], 0);
    api.has_driven(&["registrations"]);
}

#[test]
fn groups_are_joined_and_an_emergency_is_cancelled() {
    let lab = start();
    let (api, mut alice, mut dave) =
        (lab.api(), Peer::registered("alice"), Peer::affiliated("dave", &["other"]));
    api.ok("POST regroups", json!({"id": id("joint"), "groups": [id("fire"), id("other")]}));
    assert_eq!(api.column("regroups", "groups"), [r#"["fire","other"]"#]);
    [&mut alice, &mut dave]
        .into_iter()
        .for_each(|peer| assert_holds(&peer.receives("MESSAGE").0, &["sip:joint@"]));
    alice.gathers("joint", &mut [&mut dave]);
    alice.talks_to(&[&dave]);
    api.ok("DELETE regroups/sip:joint@example.org", "");
    for peer in [&mut alice, &mut dave] {
        peer.is_released();
        peer.receives("MESSAGE");
    }

    let mut bob = Peer::registered("bob");
    assert_eq!(
        alice.message(&[about("fire", "<alert-ind>true</alert-ind>"), metres_north(1000)]),
        "200"
    );
    assert_eq!(bob.receives("MESSAGE").says("alert-ind"), "true");
    let plea = api.get("emergencies")["emergencies"][0]["alerts"][0].take();
    assert!(
        plea["user"] == id("alice")
            && (0.008..0.01).contains(&plea["position"][0].as_f64().unwrap())
    );
    api.ok("DELETE emergencies/sip:fire@example.org", "");
    assert_eq!(bob.receives("MESSAGE").says("alert-ind"), "false");
    assert_eq!(api.get("emergencies")["total"], 0);
    let kinds = api.column("audit?group=sip:fire@example.org", "kind");
    assert_eq!(kinds, ["action", "alert-cancelled", "alert"]);

    assert_eq!(alice.message(&[about("fire", "<alert-ind>true</alert-ind>")]), "200");
    bob.receives("MESSAGE");
    api.ok(&format!("DELETE declarations/{}", api.column("declarations", "id")[0]), "");
    assert_eq!(bob.receives("MESSAGE").says("alert-ind"), "false");
    api.has_driven(&["regroups", "emergencies"]);
}

#[test]
fn events_are_streamed_until_their_token_is_withdrawn() {
    let (lab, [mut alice, bob, _carol]) = chatting();
    let mut events = Process::spawn(
        &mut lab.ctl("--json --token reader events --recent 100 --group sip:chat@example.org"),
    );
    events.wait_for("carol");
    alice.is_heard_by(&[&bob]);
    bob.press();
    events.wait_for("floor-queued");
    alice.release();
    eventually("the next talker", || {
        (events.output().matches("floor-granted").count() == 2).then_some(())
    });
    let summary = |line: &str| {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        format!("{} {}", event["kind"], event["user"])
            .replace(['"'], "")
            .replace("sip:", "")
            .replace("@example.org", "")
    };
    assert_eq!(
        events.output().lines().map(summary).collect::<Vec<_>>().join(", "),
        "call-started alice, joined alice, joined bob, joined carol, floor-granted alice, floor-queued bob, floor-released alice, floor-granted bob"
    );
    lab.edit_site("'reader'", "'new'");
    lab.api().ok("POST reload", "");
    bob.release();
    assert_eq!(events.finish(), Some(1));
}
