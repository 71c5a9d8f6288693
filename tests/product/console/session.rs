//! Signing in and out, looking without the right to act, and the keyboard on a phone's screen.

use super::operator::{Operator, PHONE};
use super::{chatting, start};
use crate::lab::browser::{ENTER, ESCAPE, TAB};
use crate::lab::*;
use serde_json::json;

#[test]
fn a_reader_signs_in_with_a_pasted_token_sees_everything_and_signs_out() {
    let mut lab = start("");
    lab.api().ok("PATCH groups/sip:fire@example.org", json!({"hang_time": "7s"}));
    let page = Operator::signed_out();
    page.press(&format!("“wrong”{ENTER}"));
    page.shows(".error", "does not accept that token");
    page.fits_a_phone("sign-in");
    page.press(&format!("“reader” {ENTER}"));
    page.shows("#gauges", "read-only");

    page.press("4");
    page.choose("Settings of fire");
    page.finds("document.querySelector('[name=hang_time]:read-only')?.value == '7s'");
    page.shows_no("[data-acts]");
    page.fits_a_phone("read-only");
    page.press(&format!("{ESCAPE}6"));
    page.shows("td", "changed (hang_time) by the API");
    page.fits_a_phone("audit");
    page.press("2");
    page.sees("main .chip", "All is well");
    page.fits_a_phone("workers");
    lab.api().ok("PUT drain", "");
    page.sees("main .warning", "The server is draining");
    page.shows_no("main .chip");
    lab.restart();
    page.sees("main .chip", "All is well");
    lab.server.kill();
    page.sees("main p", "It is not known how the server is now");
    assert_eq!(
        page.evaluate("document.querySelector('main').innerText.includes('All is well')"),
        false
    );

    page.evaluate("addEventListener('signout', () => window.hasSignedOut = true)");
    page.choose("Sign out");
    page.has_focus_on("#token");
    page.shows_no("nav a, #gauges *, #outage p, section");
    assert_eq!(page.evaluate("[hasSignedOut, sessionStorage.length]"), json!([true, 0]));
}

#[test]
fn on_a_phone_the_focus_is_always_in_sight() {
    let (_lab, [mut alice, mut bob, _carol]) = chatting();
    alice.signals("chat", EMERGENCY);
    bob.answer();
    bob.signals("chat", EMERGENCY);
    let page = Operator::signed_in("token");
    page.resize(PHONE);
    let walk = |steps: usize| {
        // Shift and Tab.
        let back = json!([{"type": "keyDown", "value": "\u{e008}"}, {"type": "keyDown", "value": TAB}, {"type": "keyUp", "value": TAB}, {"type": "keyUp", "value": "\u{e008}"}]);
        for step in 0..2 * steps {
            if step < steps {
                page.press(TAB);
            } else {
                page.post(
                    "/actions",
                    json!({"actions": [{"type": "key", "id": "keyboard", "actions": back}]}),
                );
            }
            eventually(&format!("the focus after {step} steps"), || {
                page.is_focus_in_sight().then_some(())
            });
        }
    };
    page.choose("chat");
    page.shows("button", "End call");
    walk(6);
    page.press("3");
    page.shows("td", "alice");
    walk(16);
    page.choose("Edit alice");
    page.shows("dialog", "Edit alice");
    walk(20);
    page.press(ESCAPE);
    page.has_focus_on("[aria-label='Edit alice']");
    eventually("the focus after the form", || page.is_focus_in_sight().then_some(()));
}
