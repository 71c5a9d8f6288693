//! The recordings in the console, judged by what its sound card plays.

use super::*;
use crate::lab::voice::{ALLOW, Page};

#[test]
fn a_burst_a_stretch_and_the_last_transmission_are_played() {
    let users = [("alice", "name = 'Engine 1'")];
    let site = Site { users: &users, more: RECORDING, ..Site::default() };
    let (lab, [mut alice, mut bob, mut carol]) = Lab::chat(Setup::SOCKETS, site);
    [&mut carol, &mut alice, &mut bob].into_iter().for_each(hums);
    let [of_alice, of_bob, of_carol] = ["alice", "bob", "carol"].map(pitch);
    ended(&lab.api(), "", 3);
    let mut page = Page::open("http://127.0.0.1:8080/#token=token", &[ALLOW]);

    // The key works in any view.
    page.shows("main", "chat");
    page.press("r");
    page.plays(&[of_bob], 10);
    page.press("8");
    page.shows("tbody", "Engine 1 (alice)");
    page.choose("button", "Play: Engine 1");
    page.plays(&[of_alice], 10);
    page.shows_no("#player p");
    page.choose("button", "Play all");
    page.shows("#player", "of 3");
    page.plays(&[of_carol], 10);
    page.plays(&[of_bob], 10);

    page.evaluate("document.querySelector('[name=user]').focus()");
    page.press("carol\u{e007}");
    page.shows_no("tbody tr:nth-child(2)");
    page.choose("button", "Hold…");
    page.press("Mill Road\u{e007}");
    page.shows(".recordings section + section", "All bursts of carol");
    page.choose("button", "Release the hold");
    page.choose("dialog button", "Release the hold");
    page.shows_no(".recordings section + section");
    assert_eq!(page.complaints(), [""; 0]);
}
