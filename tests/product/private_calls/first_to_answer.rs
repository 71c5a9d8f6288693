//! Calls for the first of several users who answers.

use super::*;

#[test]
fn the_first_to_answer_gets_the_call_and_the_others_stop_ringing() {
    let (lab, [mut alice, mut bob, mut carol, mut dave]) = start();
    alice.invite_users("bob carol dave erin", FIRST_TO_ANSWER);
    let invites = [bob.rings(), carol.rings(), dave.rings()];
    assert_eq!(alice.progress(), 183);
    assert_eq!(
        (invites[0].header("Priv-Answer-Mode"), &*invites[0].says("session-type")),
        ("Manual", "first-to-answer")
    );
    bob.respond(&invites[0], "486 Busy Here", "");
    carol.picks_up(&invites[1]);
    dave.stops_ringing(&invites[2]);
    assert_eq!(alice.connected().says("mcptt-called-party-id"), "carol");
    carol.talks_to(&[&alice]);
    let call = lab.call("carol").unwrap();
    assert!(call["private"]["first_to_answer"] == true && call["participants"] == 2, "{call}");
}

#[test]
fn a_first_to_answer_call_rings_every_holder_of_an_alias_and_fails_if_all_refuse() {
    let (lab, [mut alice, mut bob, mut carol]) = start();
    assert_eq!([bob.activate(&["medic"], ""), carol.activate(&["medic"], "")], ["200"; 2]);
    alice.invite_users("medic", &format!("{FIRST_TO_ANSWER}{TO_ALIAS}"));
    for holder in [&mut bob, &mut carol] {
        let invite = holder.rings();
        assert_eq!(invite.says("called-functional-alias-URI"), "medic");
        holder.respond(&invite, "486 Busy Here", "");
    }
    assert_eq!(alice.sip.final_response().status(), Some(480));
    lab.has_no(&["calls", "legs"]);
}

#[test]
fn the_key_of_a_first_to_answer_call_comes_from_whoever_answers() {
    const KEY: &str = "a=key-mgmt:mikey AQIDBAUGBwg=\r\n";
    let (_lab, peers) = start();
    let [mut alice, mut bob, mut carol] =
        peers.map(|peer: Peer| peer.with(|peer| peer.profile = "RTP/SAVP"));
    alice.invite_users("bob carol", FIRST_TO_ANSWER);
    let invites = [bob.rings(), carol.rings()];
    bob.attributes[0] = KEY.into();
    bob.picks_up(&invites[0]);
    assert_holds(alice.connected().body(), &["RTP/SAVP", KEY]);
}
