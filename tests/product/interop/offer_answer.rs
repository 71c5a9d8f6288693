//! Whatever an offer and its answer have agreed is what the server accepts and sends.

use crate::lab::*;

#[test]
fn a_reinvite_without_an_offer_can_end_a_hold() {
    let (_lab, [mut alice, mut bob]) = Lab::chat(Setup::SOCKETS, Site::default());
    for hold in ["a=inactive\r\n", "a=sendonly\r\n"] {
        bob.attributes[0] = hold.into();
        bob.signals("chat", "");
        bob.attributes[0].clear();
        bob.send("INVITE", "", "");
        let offer = bob.sip.final_response();
        assert!(
            !offer.body().contains("a=inactive") && !offer.body().contains("only"),
            "{offer:?}"
        );
        bob.send("ACK", "Content-Type: application/sdp", &bob.sdp());
        bob.is_left_alone();
        alice.talks_to(&[&bob]);
    }
}

#[test]
fn a_client_that_gives_a_name_in_place_of_its_address_gets_media_where_its_sip_came_from() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = Peer::registered("bob");
    bob.begin_dialog(&id("chat"), &id("chat"));
    let sdp = bob.sdp().replace(&bob.sdp_host.to_string(), "bob.example.org");
    bob.send("INVITE", "Content-Type: application/sdp", &sdp);
    bob.connected();
    alice.talks_to(&[&bob]);
    bob.talks_to(&[&alice]);
}
