//! Each person's emergency is shown, stays in sight, and is ended alone.

use super::operator::{DESK, Operator, PHONE};
use super::{ALERT, chatting, standing, start};
use crate::lab::browser::{ENTER, ESCAPE};
use crate::lab::*;
use serde_json::json;

#[test]
fn each_person_is_shown_with_a_current_position_and_ended_alone() {
    let (lab, [mut alice, mut bob, _carol]) = chatting();
    let (api, page) = (lab.api(), Operator::signed_in("token"));
    page.evaluate("addEventListener('emergencies', event => window.told = event.detail)");
    alice.moves_to(1000);
    alice.signals("chat", EMERGENCY);
    bob.answer();
    page.sees(".banner", "at 0.0090, 0.0000");
    page.shows(".banner .age", "s ago");
    alice.moves_to(2000);
    page.sees(".banner", "at 0.0180, 0.0000");

    // Enter, twice, ends nothing.
    let question = "End alice's emergency on chat?";
    page.begin(question);
    page.has_focus_on("dialog .safe");
    page.press(ENTER);
    page.shows_no("dialog");
    page.has_focus_on(".banner button");
    assert_eq!(standing(&api), ["alice emergency"]);

    page.begin(question);
    bob.signals("chat", EMERGENCY);
    page.sees(".banner", "bob on chat");
    page.sees(".banner", "alice on chat");
    page.fits_a_phone("ending-an-emergency");
    page.choose("End alice's emergency");
    page.shows_no("dialog");
    assert_eq!(standing(&api), ["bob emergency"]);
    assert_eq!(lab.call("chat").unwrap()["priority"], "emergency");
    page.finds(
        "told.length == 1 && told[0].user == 'sip:bob@example.org' && told[0].kind == 'emergency'",
    );
    page.shows("td", "a user's emergency was cancelled");

    // What Bob declares after the dialog has opened is not what it asked about.
    page.begin("End bob's emergency on chat?");
    assert_eq!(bob.message(&[about("chat", ALERT)]), "200");
    page.choose("End bob's emergency");
    page.shows("dialog .error", "Nothing was done");
    page.has_focus_on("dialog .safe");
    assert_eq!((standing(&api), page.complaints()), (vec!["bob emergency".into()], vec![]));
}

#[test]
fn the_most_serious_and_the_newest_stay_in_sight_above_many_alerts_and_a_form() {
    let names = Vec::from_iter((1..=9).map(|number| format!("crew{number}")));
    let lab = start(&String::from_iter(names.iter().map(|name| group(name, &["dave"], ""))));
    let (mut alice, mut dave) = (Peer::new("alice").joined(), Peer::registered("dave"));
    let mut alert = |group: &str| {
        assert_eq!(dave.message(&[about(group, ALERT), metres_north(500)]), "200");
        dave.receives("MESSAGE");
    };
    names[..4].iter().for_each(|name| alert(name));
    alice.signals("chat", EMERGENCY);
    names[4..8].iter().for_each(|name| alert(name));
    let page = Operator::signed_in("token");
    page.sees(".count", "1 emergency, 8 alerts");
    page.fits_a_phone("eight-alerts");
    page.choose("Show all 9");
    page.shows("td", "crew1");
    page.fits_a_phone("all-emergencies");

    page.press("3");
    page.choose("Edit bob");
    page.shows("dialog", "Edit bob");
    alert("crew9");
    for size in [PHONE, DESK] {
        page.resize(size);
        page.sees(".banner:first-child", "alice on chat");
        page.sees(".banner", "dave on crew9");
        page.sees(".count", "1 emergency, 9 alerts");
    }
    page.fits_a_phone("form-below-alerts");

    // An alert is ended from the form, which keeps what was typed in it.
    page.fill("name", "Robert");
    page.begin("End dave's alert on crew9?");
    page.choose("End dave's alert");
    page.sees(".count", "1 emergency, 8 alerts");
    page.finds("document.querySelector('.cover:not([inert]) [name=name]')?.value == 'Robert'");
    page.press(ESCAPE);
    page.choose("Open the call of alice on chat");
    page.sees("button", "End call");
    assert_eq!(
        page.evaluate("location.hash"),
        format!("#calls/{}", lab.call("chat").unwrap()["id"])
    );
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn declarations_keep_their_numbers_through_a_restart_and_are_cancelled_one_by_one() {
    let (mut lab, [mut alice, mut bob, mut carol]) = chatting();
    let api = lab.api();
    assert_eq!(carol.message(&[about("other", ALERT), metres_north(1000)]), "200");
    alice.signals("chat", EMERGENCY);
    bob.answer();
    bob.signals("chat", EMERGENCY);
    assert_eq!(standing(&api), ["bob emergency", "alice emergency", "carol alert"]);
    let next = api.get("declarations?limit=2")["next"].take();
    assert_eq!(
        api.column(&format!("declarations?after={}", next.as_str().unwrap()), "user"),
        ["carol"]
    );
    eventually("the position to age", || {
        let client = api.get("registrations/sip:carol@example.org")["clients"][0].take();
        (client["position_seconds"].as_u64() > Some(0)).then_some(())
    });

    // A command is answered once it and all before it are stored.
    api.ok("DELETE drain", "");
    let numbers = api.column("declarations", "id");
    lab.restart();
    assert_eq!(api.column("declarations", "id"), numbers);
    assert!(api.get("declarations")["declarations"][2]["position_seconds"].as_u64() > Some(0));
    assert_holds(&run(&mut lab.ctl("declarations list")), &[&numbers[2], "sip:carol@", "0.009"]);

    run(&mut lab.ctl(&format!("declarations cancel {}", numbers[1])));
    let chat = api.get("emergencies?search=chat")["emergencies"][0].take();
    assert_eq!(
        (&chat["priority"], &chat["cause"]["user"]),
        (&json!("emergency"), &json!(id("bob")))
    );
    assert_eq!(api.refusal(&format!("DELETE declarations/{}", numbers[1]), ""), "409");
    api.ok(&format!("DELETE declarations/{}", numbers[0]), "");
    assert_eq!(api.column("emergencies", "group"), ["other"]);
    api.ok(&format!("DELETE declarations/{}", numbers[2]), "");
    assert_eq!(api.get("emergencies")["total"], 0);
}

#[test]
fn an_emergency_in_a_private_call_is_listed_and_cancelled() {
    let lab = start("");
    let (api, [mut alice, mut bob]) = (lab.api(), ["alice", "bob"].map(Peer::registered));
    alice.calls_privately(&mut bob, PRIVATE_EMERGENCY);
    let declaration = api.get("declarations")["declarations"][0].take();
    assert_eq!(
        (&declaration["user"], &declaration["other_party"]),
        (&json!(id("alice")), &json!(id("bob")))
    );
    api.ok(&format!("DELETE declarations/{}", declaration["id"]), "");
    assert_eq!(
        [&mut alice, &mut bob].map(|peer| peer.answer().says("emergency-ind")),
        ["false"; 2]
    );
    assert_eq!((standing(&api), api.column("calls", "priority")), (vec![], vec!["normal".into()]));
}
