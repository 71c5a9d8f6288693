//! Emergency private calls.

use super::*;

/// Sends a re-INVITE with these elements, and returns the final response.
fn signals(peer: &mut Peer, elements: &str) -> Text {
    peer.changes(&format!("{PRIVATE}{elements}"), &[])
}

#[test]
fn a_private_call_starts_as_an_emergency_and_goes_on_after_it_is_cancelled() {
    let (lab, [mut alice, mut bob]) = start();
    let invite = alice.calls_privately(
        &mut bob,
        "<emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>",
    );
    assert_eq!(
        (&*invite.says("emergency-ind alert-ind"), invite.header("Resource-Priority")),
        ("true true", "mcpttp.15")
    );
    assert_eq!(lab.call("bob").unwrap()["priority"], "emergency");
    alice.talks_to(&[&bob]);

    let refusal = signals(&mut bob, NO_EMERGENCY);
    assert_eq!((refusal.status(), &*refusal.says("emergency-ind")), (Some(403), "true"));
    let cancel = "<emergency-ind>false</emergency-ind><alert-ind>false</alert-ind>";
    assert_eq!(signals(&mut alice, cancel).status(), Some(200));
    assert_eq!(bob.answer().says("emergency-ind alert-ind"), "false false");
    assert_eq!(lab.call("bob").unwrap()["priority"], "normal");
    bob.talks_to(&[&alice]);
}

#[test]
fn an_upgrade_takes_the_floor_of_a_private_call_and_is_audited() {
    let (lab, [mut alice, mut bob]) = start();
    alice.calls_privately(&mut bob, "");
    bob.is_heard_by(&[&alice]);
    let refusal = signals(&mut bob, PRIVATE_EMERGENCY);
    assert_eq!(
        (refusal.status(), &*refusal.says("emergency-ind alert-ind")),
        (Some(403), "false false")
    );

    alice.floor_options = "mc_queueing;mc_implicit_request";
    assert_eq!(signals(&mut alice, PRIVATE_EMERGENCY).status(), Some(200));
    assert_eq!(bob.answer().says("emergency-ind mcptt-calling-user-id"), "true alice");
    bob.until("Revoke 4");
    bob.release();
    alice.until("Granted");
    eventually("the audit trail", || {
        lab.api()
            .column("audit", "detail")
            .contains(&"a private call from alice to bob".into())
            .then_some(())
    });
}

#[test]
fn an_emergency_private_call_goes_through_without_an_alert_that_is_not_allowed() {
    let users = [("alice", "allow = ['private-call', 'emergency']\ndeny = ['private-alert']")];
    let _lab = start_with(Setup::DPDK, &users, "");
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    alice.invite_users(
        "bob",
        &format!("{PRIVATE}<emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>"),
    );
    assert_eq!(bob.answer().says("emergency-ind alert-ind"), "true false");
    assert_eq!(alice.connected().verdict(), "200 149");
    assert_eq!(alice.receives("INFO").says("emergency-ind alert-ind"), "true false");
}
