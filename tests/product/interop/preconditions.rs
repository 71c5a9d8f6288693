//! Callers that reserve resources before their call may start, as those in an IMS do (RFC 3312).

use crate::lab::*;

/// The status lines of a caller whose own side has these directions reserved.
fn status(local: &str) -> String {
    format!(
        "a=curr:qos local {local}\r\na=curr:qos remote none\r\n\
         a=des:qos mandatory local sendrecv\r\na=des:qos optional remote sendrecv\r\n"
    )
}

fn caller(local: &str) -> Peer {
    Peer::registered("bob").with(|bob| {
        bob.headers = "Require: precondition\nSupported: 100rel".into();
        bob.attributes[0] = status(local);
    })
}

#[test]
fn a_caller_is_answered_once_it_says_that_it_is_ready() {
    let (_lab, [mut alice]) = Lab::chat(Setup::SOCKETS, Site::default());
    let mut bob = caller("none");
    bob.invite("chat");
    let progress = bob.sip.receive(|message| message.status() == Some(183));
    assert_eq!(progress.header("Require"), "100rel, precondition");
    let asked =
        ["a=curr:qos local sendrecv", "a=curr:qos remote none", "a=conf:qos remote sendrecv"];
    assert_holds(progress.body(), &asked);

    let invite = bob.cseq;
    bob.enter(&progress, "From", "To");
    bob.send("PRACK", &format!("RAck: {} {invite} INVITE", progress.header("RSeq")), "");
    assert_holds(bob.sip.final_response().header("CSeq"), &["PRACK"]);
    bob.attributes[0] = status("sendrecv");
    bob.send("UPDATE", "Content-Type: application/sdp", &bob.sdp());
    let ready = bob.sip.final_response();
    assert_holds(&ready.0, &["200 OK", "UPDATE", "a=curr:qos remote sendrecv"]);
    assert!(!ready.body().contains("a=conf"));
    bob.connected();
    bob.talks_to(&[&alice]);
    alice.talks_to(&[&bob]);
}

#[test]
fn a_caller_that_is_ready_or_has_an_emergency_does_not_wait() {
    let users = [("bob", "allow = ['emergency']")];
    let _lab = Lab::start(Setup::SOCKETS, Site { users: &users, ..Site::default() });
    assert_holds(caller("sendrecv").call("chat").body(), &["a=curr:qos remote sendrecv"]);
    caller("none").with(|bob| bob.info = EMERGENCY).call("other");
}

#[test]
fn a_bye_in_the_early_dialog_ends_the_invite() {
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let mut bob = caller("none");
    bob.invite("chat");
    let progress = bob.sip.receive(|message| message.status() == Some(183));
    bob.enter(&progress, "From", "To");
    bob.hang_up();
    assert_eq!(bob.sip.final_response().status(), Some(487));
    lab.has_no(&["calls"]);
}
