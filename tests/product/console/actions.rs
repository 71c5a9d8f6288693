//! An action hits what the operator saw, or nothing.

use super::operator::Operator;
use super::{chatting, start};
use crate::lab::browser::ESCAPE;
use crate::lab::*;
use serde_json::json;
use std::process::Command;

fn count_of_revokes(api: &Api) -> usize {
    api.column("audit", "detail").iter().filter(|detail| *detail == "the floor was revoked").count()
}

#[test]
fn a_dialog_that_the_call_has_overtaken_does_nothing() {
    let (mut lab, [mut alice, bob, carol]) = chatting();
    let (api, page) = (lab.api(), Operator::signed_in("token"));
    alice.is_heard_by(&[&bob]);
    bob.press();
    page.shows(".chip.wait", "bob");
    page.choose("chat");
    page.shows("button", "Revoke alice");
    page.fits_a_phone("call");

    page.begin("Take the floor from alice in the call on chat?");
    alice.release();
    bob.until("Granted");
    page.shows("button", "Revoke bob");
    page.choose("Take the floor from alice");
    page.shows("dialog .error", "Nothing was done, because that talk burst is over");
    page.fits_a_phone("overtaken");
    page.press(ESCAPE);
    page.has_focus_on("main, section");
    assert_eq!(count_of_revokes(&api), 0);

    carol.press();
    page.shows(".chip.wait", "carol");
    page.double_click("[aria-label^='Take the floor from bob']");
    page.has_focus_on("dialog .safe");
    assert_eq!(page.evaluate("document.querySelectorAll('dialog').length"), 1);
    page.double_click(".destructive");
    bob.until("Revoke 7");
    bob.release();
    carol.until("Granted");
    page.shows("button", "Revoke carol");
    page.shows("td", "floor revoked: by a dispatcher");
    page.press(ESCAPE);
    assert_eq!(count_of_revokes(&api), 1);

    page.begin("End the call on chat?");
    alice.signals("chat", EMERGENCY);
    page.choose("End the call");
    page.shows("dialog .error", "the call has become an emergency call");
    page.press(ESCAPE);

    // The first call after a restart would have had the same number.
    page.begin("End the emergency call on chat?");
    lab.restart_without_calls();
    let mut dave = Peer::registered("dave");
    dave.info = EMERGENCY;
    dave.call("other");
    page.shows("#emergencies", "dave on other");
    page.choose("End the emergency call");
    page.shows("dialog .error", "Nothing was done");
    assert_eq!(api.column("calls", "group"), ["other"]);
}

#[test]
fn the_server_checks_the_talk_burst_the_group_and_the_priority() {
    let (lab, [mut alice, bob, _carol]) = chatting();
    let (api, call) = (lab.api(), lab.call("chat").unwrap()["id"].to_string());
    let burst = |unlike: &str| {
        eventually("a talk burst", || {
            let burst = api.get(&format!("calls/{call}"))["bursts"][0]["id"].as_u64()?;
            Some(burst.to_string()).filter(|burst| burst != unlike)
        })
    };
    alice.is_heard_by(&[&bob]);
    let first = burst("");
    alice.release();
    alice.until("Idle");
    alice.is_heard_by(&[&bob]);
    let second = burst(&first);
    assert_holds(&run(&mut lab.ctl(&format!("calls show {call}"))), &[&format!("id={second}")]);
    assert_holds(
        &fails(&mut lab.ctl(&format!("calls revoke {call} --burst {first}"))),
        &["is over", "409"],
    );

    alice.signals("chat", EMERGENCY);
    for action in ["", "/floor", "/members/sip:bob@example.org"] {
        for seen in ["priority=imminent-peril", "group=sip:fire@example.org"] {
            assert_eq!(api.refusal(&format!("DELETE calls/{call}{action}?{seen}"), ""), "409");
        }
    }
    assert_holds(
        &fails(&mut lab.ctl(&format!("calls end {call} --priority normal"))),
        &["has become an emergency call"],
    );
    assert_eq!(api.get(&format!("calls/{call}"))["participants"], json!(3));
    run(&mut lab.ctl(&format!(
        "calls revoke {call} --burst {second} --group sip:chat@example.org --priority emergency"
    )));
    alice.until("Revoke 7");
}

#[test]
fn no_call_has_an_earlier_calls_number_with_a_state_file_or_without() {
    let mut lab = start("");
    let number = |lab: &Lab| {
        Peer::new("alice").joined();
        lab.call("chat").unwrap()["id"].as_u64().unwrap()
    };
    let mut numbers = vec![number(&lab)];
    lab.restart_without_calls();
    numbers.push(number(&lab));

    // The stored ceiling is far ahead of the clock, as if that had been set back.
    lab.server.terminate();
    lab.server.finish();
    let raise = "UPDATE records SET json = '2000000000000000' WHERE kind = 'counter'";
    run(Command::new("sqlite3").arg(lab.path("state.db")).arg(raise));
    lab.restart();
    assert!((2_000_000_000_000_001..1 << 53).contains(&number(&lab)));

    lab.edit_site("state = 'state.db'", "");
    for _ in 0..2 {
        lab.restart();
        numbers.push(number(&lab));
    }
    assert!(numbers.is_sorted_by(|earlier, later| earlier < later), "{numbers:?}");
}
