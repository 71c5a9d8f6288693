//! What proxies and SIP cores do to a call's signalling.

use crate::lab::*;

#[test]
fn only_a_members_own_refusal_keeps_it_from_late_entry() {
    let _lab = Lab::start(Setup::SOCKETS, Site::default());
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    let failures = [
        ("480 Temporarily Unavailable", true),
        ("404 Not Found", true),
        ("477 Send Failed", true),
        ("302 Moved Temporarily", true),
        ("480 Temporarily Unavailable\nWarning: 399 x \"110 declined\"", false),
        ("486 Busy Here", false),
        ("603 Decline", false),
    ];
    for (failure, is_invited_again) in failures {
        alice.gathers("fire", &mut [&mut bob]);
        let invite = carol.sip.request("INVITE");
        carol.respond(&invite, failure, "");
        carol.sip.request("ACK");
        carol.register();
        if is_invited_again {
            carol.answer();
            carol.hang_up();
        }
        carol.is_left_alone();
        alice.hang_up();
        bob.is_released();
    }
}

#[test]
fn options_in_a_dialog_that_has_ended_gets_481() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.send("OPTIONS", "", "");
    assert_eq!(alice.sip.final_response().status(), Some(200));
    alice.hang_up();
    alice.send("OPTIONS", "", "");
    assert_eq!(alice.sip.final_response().status(), Some(481));
}
