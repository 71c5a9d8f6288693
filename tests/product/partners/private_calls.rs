//! Private calls between two systems' users.

use super::*;

fn systems(partnership: &str) -> (Lab, Lab) {
    let caller = "allow = ['private-call', 'emergency', 'cancel-emergency']";
    let more = partner("police", partnership);
    let fire = Lab::start(
        Setup::DPDK,
        Site { users: &[("alice", caller)], more: &more, ..Site::default() },
    );
    let theirs = partner("example.org", partnership)
        + "[[alias]]\nid = 'sip:sergeant@police'\nusers = ['sip:paul@police']";
    let police = fire.beside("police", &[("pat", caller), ("paul", "")], &theirs);
    until_linked(&[&fire, &police]);
    (fire, police)
}

const TRUSTING: &str = "allow = ['private-call', 'emergency', 'cancel-emergency']";

#[test]
fn a_private_call_crosses_to_a_partner_with_ringing_floor_and_emergency() {
    let (fire, police) = systems(TRUSTING);
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    alice.headers = "Answer-Mode: Manual".into();
    alice.invite_users("pat@police", PRIVATE);
    let invite = pat.rings();
    assert_eq!(
        (
            alice.progress(),
            invite.header("Answer-Mode"),
            &*invite.says("session-type mcptt-calling-user-id")
        ),
        (180, "Manual", "private alice")
    );
    pat.picks_up(&invite);
    alice.connected();
    alice.talks_to(&[&pat]);
    pat.talks_to(&[&alice]);

    assert_eq!(pat.changes(PRIVATE_EMERGENCY, &[]).status(), Some(200));
    assert_eq!(alice.answer().says("emergency-ind mcptt-calling-user-id"), "true pat@police");
    assert_eq!(alice.changes(NO_EMERGENCY, &[]).status(), Some(200));
    assert_eq!(pat.answer().says("emergency-ind"), "false");
    pat.hang_up();
    alice.is_released();

    [&mut alice, &mut pat].into_iter().for_each(|peer| peer.has_floor_control = false);
    pat.calls_privately(&mut alice, "");
    alice.say("from fire");
    pat.hears("from fire");
    pat.say("from police");
    alice.hears("from police");
    pat.hang_up();
    alice.is_released();
    are_at_rest(&[&fire, &police]);
}

#[test]
fn a_partners_users_are_called_first_to_answer_by_alias_and_asked_to_call_back() {
    let (fire, police) = systems(TRUSTING);
    let [mut alice, mut bob, mut pat, mut paul] =
        ["alice", "bob", "pat@police", "paul@police"].map(Peer::registered);
    alice.invite_users("bob pat@police paul@police", FIRST_TO_ANSWER);
    let invites = [bob.rings(), pat.rings(), paul.rings()];
    paul.picks_up(&invites[2]);
    bob.stops_ringing(&invites[0]);
    pat.stops_ringing(&invites[1]);
    assert_eq!(alice.connected().says("mcptt-called-party-id"), "paul@police");
    paul.talks_to(&[&alice]);
    alice.hang_up();
    paul.is_released();

    assert_eq!(paul.activate(&["sergeant@police"], ""), "200");
    alice.invite_users("sergeant@police", &format!("{PRIVATE}{TO_ALIAS}"));
    let redirection = alice.sip.final_response();
    assert_eq!(
        (redirection.status(), &*redirection.says("mcptt-request-uri")),
        (Some(300), "paul@police")
    );
    let invite = alice.calls_privately(&mut paul, &called_alias("sergeant@police"));
    assert_eq!(invite.says("called-functional-alias-URI"), "sergeant@police");
    alice.talks_to(&[&paul]);
    alice.hang_up();
    paul.is_released();

    let request =
        info("<anyExt><request-type>private-call-call-back-request</request-type></anyExt>");
    assert_eq!(alice.message(&[request, named("pat@police")[0].clone()]), "200");
    assert_eq!(pat.receives("MESSAGE").says("mcptt-calling-user-id"), "alice");
    assert!(alice.is_refused("nobody@police", PRIVATE).starts_with("404"));
    are_at_rest(&[&fire, &police]);
}

#[test]
fn a_partner_must_be_allowed_to_make_private_calls() {
    let (fire, police) = systems("");
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    assert_eq!(alice.is_refused("pat@police", PRIVATE), "403 107");
    pat.is_left_alone();
    are_at_rest(&[&fire, &police]);
}

#[test]
fn two_systems_users_who_call_each_other_end_up_in_one_call() {
    let (fire, police) = systems(TRUSTING);
    let [mut alice, mut pat] = ["alice", "pat@police"].map(Peer::registered);
    // Each system has its own user's request before it sees the other's.
    police.server.signal(Signal::SIGSTOP);
    pat.invite_users("alice", PRIVATE);
    alice.invite_users("pat@police", PRIVATE);
    alice.sip.receive(|message| message.status() == Some(100));
    police.server.signal(Signal::SIGCONT);
    assert_eq!(pat.sip.final_response().status(), Some(486));
    pat.answer();
    alice.connected();
    alice.talks_to(&[&pat]);
    alice.is_left_alone();
    assert_eq!([&fire, &police].map(|system| system.metric("talkplane_calls ")), [1, 1]);
}
