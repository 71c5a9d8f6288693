//! Ad hoc calls across systems (TS 23.379 10.19.2.15 to 10.19.2.21a).

use super::*;

#[test]
fn a_partner_finds_its_own_users_for_an_ad_hoc_call_and_keeps_the_list_current() {
    let (fire, police) = two_systems("trusted = true", "");
    let [mut alice, mut pat, mut paul, mut petra] =
        ["alice", POLICE[0], POLICE[1], "petra@police"].map(Peer::registered);
    [(&mut pat, 500), (&mut paul, 2000), (&mut petra, 9000)]
        .into_iter()
        .for_each(|(peer, metres)| peer.moves_to(metres));
    alice.invite_ad_hoc(&criteria("near caller 1km"), &[metres_north(0)]);
    assert_eq!(pat.answer().says("session-type mcptt-calling-user-id"), "adhoc alice");
    let group = alice.connected().says("mcptt-calling-group-id");
    let has_members = |names: &[&str]| {
        let wanted = serde_json::json!(names.iter().map(|name| id(name)).collect::<Vec<_>>());
        eventually("the partner's list", || {
            until_legs(&fire, &group, 2).iter().any(|leg| leg["members"] == wanted).then_some(())
        });
    };
    has_members(&POLICE[..1]);
    pat.talks_to(&[&alice]);

    paul.moves_to(800);
    paul.answer();
    has_members(&POLICE);
    pat.moves_to(3000);
    pat.is_released();
    has_members(&POLICE[1..]);
    alice.talks_to(&[&paul]);

    assert_eq!(alice.changes(&criteria("near caller 5km"), &[]).status(), Some(200));
    pat.answer();
    assert_eq!(
        alice.changes("", &named("petra@police;method=INVITE paul@police;method=BYE")).status(),
        Some(200)
    );
    petra.answer();
    paul.is_released();
    petra.talks_to(&[&alice, &pat]);

    alice.send("BYE", "Reason: SIP;text=\"User requested release\"", "");
    [&mut pat, &mut petra].into_iter().for_each(|peer| _ = peer.is_released());
    are_at_rest(&[&fire, &police]);
}

#[test]
fn an_untrusted_partner_takes_part_in_an_ad_hoc_call_without_naming_anyone() {
    let (fire, police) = two_systems("", "");
    let [mut alice, mut bob, mut pat] = ["alice", "bob", POLICE[0]].map(Peer::registered);
    pat.invite_ad_hoc(EMERGENCY, &named("alice bob;required"));
    assert_eq!(alice.answer().says("adhoc-emergency-ind mcptt-calling-user-id"), "true pat@police");
    bob.answer();
    pat.connected();
    bob.talks_to(&[&alice, &pat]);
    pat.send("BYE", "Reason: SIP;text=\"User requested release\"", "");
    are_at_rest(&[&fire, &police]);

    alice.is_released();
    alice.invite_ad_hoc(&criteria("tag diver"), &[]);
    assert_eq!(alice.sip.final_response().status(), Some(480));
    assert_eq!(
        alice.message(&[
            info("<anyExt><adhoc-alert-ind>true</adhoc-alert-ind></anyExt>"),
            list([id(POLICE[0])])
        ]),
        "200"
    );
    assert_eq!(pat.receives("MESSAGE").says("adhoc-alert-ind mcptt-calling-user-id"), "true alice");
}
