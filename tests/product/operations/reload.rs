//! A changed site file, and draining.

use super::{chatting, start};
use crate::lab::*;
use serde_json::json;

#[test]
fn sighup_changes_the_site_and_leaves_a_talker_alone() {
    let (mut lab, [mut alice, bob, _carol]) = chatting();
    alice.is_heard_by(&[&bob]);
    lab.edit_site(
        "[[user]]",
        "[[user]]\nid = 'sip:zoe@example.org'\npassword = 'zoe-secret'\n[[user]]",
    );
    lab.edit_site(
        "[[group]]",
        "[[group]]\nid = 'sip:bad@example.org'\nmembers = ['sip:nobody@example.org']\n[[group]]",
    );
    lab.server.signal(Signal::SIGHUP);
    lab.server.wait_for("was not reloaded");
    assert_holds(
        &lab.server.output(),
        &["site.toml, line ", "sip:nobody@example.org is not a user"],
    );
    assert_eq!(Peer::new("zoe").register_with("zoe-secret", 600).status(), Some(403));

    lab.edit_site("nobody", "zoe");
    lab.edit_site("max_legs = 1000", "max_legs = 999");
    lab.server.signal(Signal::SIGHUP);
    lab.server.wait_for("the site file was reloaded");
    lab.server.wait_for("media has changed, which takes effect only after a restart");
    Peer::affiliated("zoe", &["bad"]);
    alice.say("unbroken");
    bob.hears("unbroken");

    lab.edit_site("domain = 'example.org'", "domain = 'example.net'");
    assert_eq!(lab.api().refusal("POST reload", ""), "422 domain");
}

#[test]
fn whichever_of_the_file_and_the_api_changed_an_entry_last_wins() {
    let mut lab = start();
    let api = lab.api();
    let priorities = || api.column("users?limit=3", "priority").join(" ");
    for name in ["alice", "bob", "carol"] {
        api.ok(&format!("PATCH users/{}", id(name)), json!({"priority": 5}));
    }
    api.ok("DELETE users/sip:dave@example.org", "");
    lab.edit_site("'bob-secret'", "'bob-secret'\npriority = 1");
    api.ok("POST reload", "");
    assert_eq!(priorities(), "5 1 5");
    lab.edit_site("'carol-secret'", "'carol-secret'\npriority = 2");
    lab.restart();
    assert_eq!(
        (priorities(), api.refusal("GET users/sip:dave@example.org", "")),
        ("5 1 2".into(), "404".into())
    );

    // The change that lost is gone, and does not come back with the file's old text.
    lab.edit_site("\npriority = 2", "");
    lab.restart();
    assert_eq!(priorities(), "5 1 0");
}

#[test]
fn a_draining_server_takes_only_emergency_calls_and_stops_after_the_last() {
    let lab = start();
    let [mut alice, mut bob] = ["alice", "bob"].map(Peer::registered);
    let (api, mut lab) = (lab.api(), lab);
    api.ok("PUT drain", "");
    assert_eq!(bob.refusal("chat").status(), Some(503));
    api.ok("DELETE drain", "");
    bob.call("chat");

    lab.server.signal(Signal::SIGUSR1);
    lab.wait_for_metric("draining", 1);
    let mut dave = Peer::registered("dave");
    assert_eq!(dave.refusal("other").status(), Some(503));
    dave.call("chat");
    dave.talks_to(&[&bob]);
    alice.info = EMERGENCY;
    alice.call("other");
    [&mut bob, &mut dave].into_iter().for_each(Peer::hang_up);
    assert_eq!(api.column("calls", "group"), ["other"]);
    alice.hang_up();
    assert_eq!(lab.server.finish(), Some(0));
}
