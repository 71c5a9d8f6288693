//! What is out of date does not look live.

use super::operator::Operator;
use super::{chatting, start};
use crate::lab::*;
use serde_json::json;

const TALKER_IS_GREEN: &str =
    "getComputedStyle(document.querySelector('.chip.talk')).backgroundColor == 'rgb(61, 220, 151)'";

#[test]
fn a_silent_cut_is_shown_and_nothing_can_be_done_until_it_is_over() {
    let (lab, [mut alice, bob, carol]) = chatting();
    let page = Operator::signed_in("token");
    alice.is_heard_by(&[&bob]);
    bob.press();
    page.finds("document.querySelector('rect.floor-queued.open') != null");
    bob.release();
    page.shows("td", "no longer waiting");
    page.finds("document.querySelector('rect.floor-queued:not(.open)') != null");
    assert_holds(&run(&mut lab.ctl("events --no-follow")), &["floor-withdrawn"]);

    page.choose("chat");
    page.tab_to("End the call on chat?");
    page.finds(TALKER_IS_GREEN);
    shell(
        "nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; }; add rule ip cut in tcp dport 8080 drop'",
    );
    page.sees("#outage", "This page is out of date");
    page.shows("title", "Out of date");
    page.finds(&format!("!({TALKER_IS_GREEN})"));
    page.shows_no("main button:enabled");
    page.shows("main button:disabled", "End call");
    page.has_focus_on("section");
    page.fits_a_phone("outage");

    alice.release();
    alice.until("Idle");
    carol.press();
    carol.until("Granted");
    shell("nft delete table ip cut");
    page.shows_no("#outage");
    page.has_focus_on("[aria-label='End the call on chat?']:enabled");
    page.shows("svg", "carol");
    page.finds("document.querySelectorAll('rect.floor-granted.open').length == 1");
}

#[test]
fn seven_tabs_all_stay_current() {
    let _lab = start("");
    let page = Operator::signed_in("token");
    let tabs = [(); 6].map(|()| page.open_tab());
    let mut alice = Peer::new("alice").joined();
    alice.signals("chat", EMERGENCY);
    for tab in [&tabs[5], &tabs[0]] {
        page.switch_to(tab);
        page.shows("#emergencies", "alice on chat");
        page.shows("td", "call started");
        page.shows_no("#outage");
    }
}

#[test]
fn an_emptied_page_or_search_does_not_say_that_no_call_runs() {
    let names = Vec::from_iter((0..51).map(|number| format!("crew{number:02}")));
    let groups =
        names.iter().map(|name| group(name, &["alice"], "model = 'chat'\nhang_time = '0s'"));
    let mut lab = start(&String::from_iter(groups));
    lab.edit_site("20000-20039", "20000-20399");
    lab.restart();
    let (api, mut alice) = (lab.api(), Peer::registered("alice"));
    names.iter().for_each(|name| _ = alice.call(name));
    let page = Operator::signed_in("token");
    page.choose("Next");
    page.shows("main a", "crew50");
    page.has_focus_on("[data-key=Next]");
    api.ok(&format!("DELETE calls/{}", lab.call("crew50").unwrap()["id"]), "");
    page.shows("main a", "crew00");
    page.has_focus_on("section");
    page.press("/police");
    page.shows("section", "Nothing matches “police”. Calls that are running: 50.");
    assert_eq!(page.evaluate("document.body.textContent.includes('No call is running')"), false);
}

#[test]
fn a_cursor_says_whether_events_were_missed() {
    let mut lab = start("");
    let api = lab.api();
    let after = |answer: &serde_json::Value| {
        api.get(&format!("events/recent?after={}", answer["cursor"].as_str().unwrap()))
    };
    Peer::registered("alice");
    let first = eventually("the event", || {
        Some(api.get("events/recent")).filter(|own| own["events"][0].is_object())
    });
    Peer::registered("bob");
    let second =
        eventually("the next", || Some(after(&first)).filter(|own| own["events"][0].is_object()));
    assert_eq!(
        (&second["events"][0]["user"], &second["continuous"]),
        (&json!(id("bob")), &json!(true))
    );
    assert_eq!(after(&second)["events"], json!([]));
    lab.restart();
    Peer::registered("carol");
    assert_eq!(after(&first)["continuous"], false);
}
