//! The web console in Chromium, by keyboard alone.

use super::chatting;
use crate::lab::browser::{Browser, ENTER, ESCAPE};
use crate::lab::*;
use serde_json::json;

/// Presses the button that has the focus, and then the one in its dialog that says `verb`.
fn confirm(page: &Browser, verb: &str) {
    page.press(ENTER);
    page.shows("dialog", verb);
    page.tab_to(verb);
    page.press(ENTER);
}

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
    page.tab_to("Remove carol from the call on chat?");
    confirm(&page, "Remove carol");
    carol.is_released();
    page.shows_no("dialog[open]");

    page.press("2");
    page.shows(".plots > div:has(polyline[points*=','])", "Packets a second");
    alice.signals("chat", EMERGENCY);
    bob.answer();
    page.shows("#emergencies", "alice on chat");
    page.shows("title", "1 emergency");
    page.tab_to("End alice's emergency on chat?");
    confirm(&page, "End alice's emergency");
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
    page.shows("#outage", "out of date");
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
    confirm(&page, "End the call");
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
    page.shows(".bar", "1 found");
    page.tab_to("Delete radio19999?");
    confirm(&page, "Delete radio19999");
    page.shows(".bar", "0 found");

    page.press(&format!("{ESCAPE}n"));
    page.shows("dialog", "New user");
    page.press("sip:zoe@example.org");
    page.tab_to("password");
    page.press("zoe-secret");
    page.tab_to("priority");
    page.press(&format!("<img src=x>{ENTER}"));
    page.shows("dialog:has([name=priority][aria-invalid]:focus) .error", "\"<img src=x>\"");
    page.press(&format!("{}7{ENTER}", "\u{e003}".repeat(11)));
    page.shows_no("dialog[open]");
    assert_eq!(api.get("users/sip:zoe@example.org")["priority"], 7);

    page.press("4");
    page.tab_to("Members of other");
    page.press(ENTER);
    page.shows("h2", "Members of other");
    page.press(&format!("nsip:zoe@example.org{ENTER}"));
    page.shows("td", "zoe");
    page.shows_no("dialog[open]");
    Peer::registered("zoe").call("other");
    assert_eq!((page.evaluate("document.images.length"), page.complaints()), (json!(1), vec![]));

    page.evaluate("(sessionStorage.token = 'reader', location.reload())");
    page.shows("#gauges", "read-only");
    page.shows("td", "zoe");
    page.shows_no("#add, tbody button");
}
