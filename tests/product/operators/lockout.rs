//! Cutting a stolen radio off.

use super::*;

/// Alice talks to Bob until some keys of hers are changed.
fn cut_off_in_mid_sentence(keys: &str) -> (Lab, Peer) {
    let (lab, [mut alice, bob, mut carol]) = Lab::chat(Setup::SOCKETS, Site::default());
    alice.is_heard_by(&[&bob]);
    run(&mut lab.ctl(&format!("users change alice {keys}")));
    alice.is_released();
    [&bob, &carol].into_iter().for_each(|listener| _ = listener.until("Idle"));
    alice.say("still here");
    // The next thing that Bob hears is not that.
    carol.is_heard_by(&[&bob]);
    assert_eq!(alice.refusal("chat").verdict(), "404 141");
    assert_eq!(lab.api().column("registrations", "user"), ["bob", "carol"]);
    (lab, alice)
}

#[test]
fn a_disabled_user_loses_the_floor_is_logged_and_counted_and_can_be_let_back() {
    let (mut lab, mut alice) = cut_off_in_mid_sentence("disabled=true");
    let refusal = alice.register_with("alice-secret", 600);
    assert_holds(&refusal.0, &["403", "the user is disabled"]);
    lab.server.wait_for("a request was refused: its user is disabled");
    assert!(lab.metric("talkplane_disabled_user_attempts_total") >= 2);
    assert_eq!(lab.metric("registrations_failed_total{cause=\"user_disabled\"}"), 1);
    assert_eq!(lab.server.output().matches("refused: its user is disabled").count(), 1);

    lab.restart();
    assert_eq!(alice.register_with("alice-secret", 600).status(), Some(403));
    run(&mut lab.ctl("users change alice disabled="));
    Peer::registered("alice").call("other");
}

#[test]
fn a_new_password_ends_the_old_sign_ins_and_another_change_does_not() {
    let (mut lab, mut alice) = cut_off_in_mid_sentence("password=another");
    assert_eq!(alice.register_with("alice-secret", 600).status(), Some(403));
    lab.server.wait_for("a request was refused: its password is wrong");
    assert_eq!(lab.metric("registrations_failed_total{cause=\"wrong_password\"}"), 1);
    assert_eq!(alice.register_with("another", 600).status(), Some(200));
    run(&mut lab.ctl("users change alice password=another name=Engine"));
    assert_eq!(lab.api().column("registrations", "user"), ["alice", "bob", "carol"]);
}

#[test]
fn the_site_file_cuts_users_off_at_a_reload_and_while_the_server_is_stopped() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    let _peers = ["alice", "bob", "carol", "dave"].map(Peer::registered);
    lab.edit_site("'alice-secret'", "'another'");
    lab.api().ok("POST reload", "");
    assert_eq!(lab.api().column("registrations", "user"), ["bob", "carol", "dave"]);
    lab.edit_site("'bob-secret'", "'another'");
    lab.edit_site("'carol-secret'", "'carol-secret'\ndisabled = true");
    lab.restart();
    assert_eq!(lab.api().column("registrations", "user"), ["dave"]);
}

#[test]
fn a_trusted_cores_word_does_not_let_a_disabled_user_in() {
    let users = [("alice", "disabled = true")];
    let site = Site { sip: "trusted = ['198.51.100.10']", users: &users, ..Site::default() };
    let _lab = Lab::start(Setup::SOCKETS, site);
    let mut core = Peer::new("alice");
    core.begin_dialog("sip:example.org", &id("alice"));
    core.send("REGISTER", "Expires: 600", "");
    assert_holds(&core.sip.final_response().0, &["403", "the user is disabled"]);
}
