//! The web console in Chromium, by keyboard alone.

use super::chatting;
use crate::lab::browser::{Browser, ENTER, ESCAPE};
use crate::lab::*;
use serde_json::json;

#[test]
fn a_dispatcher_follows_a_call_and_ends_an_emergency() {
    let (mut lab, [mut alice, mut bob, mut carol]) = chatting();
    let page = Browser::open("http://127.0.0.1:8080/");
    page.shows(".login", "Sign in");
    page.press(&format!("wrong{ENTER}"));
    page.shows(".error", "does not accept that token");
    page.press(&format!("token{ENTER}"));
    alice.is_heard_by(&[&bob, &carol]);
    bob.press();
    page.shows(".chip.talk", "alice");
    page.shows(".chip.wait", "bob");
    page.shows("svg:has(rect.floor-granted):has(rect.floor-queued)", "alice");

    page.tab_to("chat");
    page.press(ENTER);
    page.shows("td", "198.51.100.12:");
    page.tab_to("Remove carol from chat?");
    page.press(&[ENTER, ENTER].concat());
    carol.is_released();
    page.shows_no("dialog[open]");

    page.press("2");
    page.shows(".plots > div:has(polyline[points*=','])", "Packets a second");
    alice.signals("chat", EMERGENCY);
    bob.answer();
    page.shows("#emergencies", "on chat, from alice");
    page.shows("title", "1 calling for help");
    page.tab_to("Cancel the call for help on chat?");
    page.press(&[ENTER, ENTER].concat());
    assert_eq!(bob.answer().says("emergency-ind"), "false");
    page.shows_no("#emergencies");
    page.press("6");
    page.shows("td", "a member was removed from a call");
    lab.api().ok(&format!("DELETE {}", super::call_path(&lab, "chat")), "");
    page.press("5");
    page.shows("td", "chat emergency");

    let outside = "performance.getEntriesByType('resource').filter(one => !one.name.startsWith(location.origin))";
    assert_eq!((page.evaluate(outside), page.complaints()), (json!([]), vec![]));
    lab.server.kill();
    page.shows("#trouble", "out of date");
}

#[test]
fn a_private_call_shows_with_both_its_parties() {
    let _lab = Lab::start(Setup::DPDK, Site { users: &[("alice", MAY_CALL)], ..Site::default() });
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.calls_privately(&mut bob, "");
    let page = Browser::open("http://127.0.0.1:8080/#token=token");
    page.shows("td", "alice → bob private");
    page.tab_to("alice → bob");
    page.press(ENTER);
    page.tab_to("End the private call from alice to bob?");
    page.press(&[ENTER, ENTER].concat());
    _ = (alice.is_released(), bob.is_released());
    page.shows_no("dialog[open]");
    page.press("5");
    page.shows("td", "bob private");
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn users_and_groups_are_edited_a_page_at_a_time_and_their_text_stays_text() {
    let (lab, _peers) = chatting();
    let api = lab.api();
    let rows: String = (0..20_000).map(|user| id(&format!("radio{user:05}")) + "\n").collect();
    api.ok("POST csv/users", format!("id\n{rows}"));
    let page = Browser::open("http://127.0.0.1:8080/#token=token");
    page.shows("nav", "Users");
    assert_eq!(page.evaluate("location.hash"), "#calls");
    page.press("3");
    page.shows(".bar", "20,007 in all");
    assert_eq!(page.evaluate("document.querySelectorAll('tbody tr').length"), 50);
    page.tab_to("Next");
    page.press(ENTER);
    page.shows("td", "radio00092");
    page.press("/o19999");
    page.shows(".bar", "1 in all");
    page.tab_to("Delete radio19999?");
    page.press(&[ENTER, ENTER].concat());
    page.shows(".bar", "0 in all");

    page.press(&format!("{ESCAPE}nsip:zoe@example.org"));
    page.tab_to("password");
    page.press("zoe-secret");
    page.tab_to("priority");
    page.press(&format!("<img src=x>{ENTER}"));
    page.shows("dialog:has([name=priority][aria-invalid]:focus) .error", "\"<img src=x>\"");
    page.press(&format!("{}7{ENTER}", "\u{e003}".repeat(11)));
    page.shows_no("dialog[open]");
    assert_eq!(api.get("users/sip:zoe@example.org")["priority"], 7);

    page.press("4");
    page.tab_to("Edit other");
    page.press(ENTER);
    page.tab_to("members");
    page.press(&format!("sip:zoe@example.org{ENTER}"));
    page.tab_to("Save");
    page.press(ENTER);
    page.shows_no("dialog[open]");
    Peer::registered("zoe").call("other");
    assert_eq!((page.evaluate("document.images.length"), page.complaints()), (json!(1), vec![]));

    page.evaluate("(sessionStorage.token = 'reader', location.reload())");
    page.shows("td", "other");
    page.shows_no("#add, tbody button");
}
