//! Starting, entering late and ending (TS 23.379 10.6.2.3).

use super::start;
use crate::lab::*;

const CAROL_IS_REQUIRED: &str = "required = ['sip:carol@example.org']";

#[test]
fn a_call_starts_only_when_its_criteria_are_met() {
    let _lab = start(
        &[],
        "min_affiliated = 3\nmust_be_affiliated = ['sip:dave@example.org']\nmin_to_start = 2",
        "",
    );
    let (mut alice, mut dave) = (Peer::registered("alice"), Peer::affiliated("dave", &["fire"]));
    assert_eq!(alice.refusal("fire").verdict(), "480 112");
    let [mut bob, mut carol] = ["bob", "carol"].map(Peer::registered);
    dave.affiliate(&[]);
    assert_eq!(alice.refusal("fire").verdict(), "480 112");
    bob.is_left_alone();

    dave.affiliate(&["fire"]);
    alice.invite("fire");
    bob.answer();
    alice.is_left_alone();
    assert!(
        alice.sip.backlog.iter().all(|text| text.status() != Some(200)),
        "one answer is not enough"
    );
    [&mut carol, &mut dave].into_iter().for_each(|member| _ = member.answer());
    alice.connected();
    alice.talks_to(&[&bob, &carol, &dave]);

    // The same criteria keep it going.
    carol.affiliate(&[]);
    carol.receives("BYE");
    alice.talks_to(&[&bob, &dave]);
    bob.affiliate(&[]);
    [&mut alice, &mut bob, &mut dave].into_iter().for_each(|peer| _ = peer.receives("BYE"));
}

#[test]
fn a_call_waits_for_its_required_members() {
    let _lab = start(&[], &format!("{CAROL_IS_REQUIRED}\nrequired_timeout = '30s'"), "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.invite("fire");
    assert_eq!(bob.answer().says("required"), "-");
    alice.is_left_alone();
    assert!(alice.sip.backlog.iter().all(|text| text.status() != Some(200)));
    assert_eq!(carol.answer().says("required"), "true");
    assert_eq!(alice.connected().verdict(), "200 ");
    alice.talks_to(&[&bob, &carol]);
}

#[test]
fn a_call_proceeds_without_a_required_member_and_says_who_is_missing() {
    let _lab = start(&[], &format!("{CAROL_IS_REQUIRED}\nrequired_timeout = '300ms'"), "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.invite("fire");
    bob.answer();
    assert_eq!(alice.connected().verdict(), "200 111");
    let notice = alice.receives("INFO");
    assert_eq!(
        (notice.header("Info-Package"), &*notice.says("non-acknowledged-user")),
        ("g.3gpp.mcptt-info", "carol")
    );
    carol.answer();
    alice.talks_to(&[&bob, &carol]);
}

#[test]
fn a_call_is_abandoned_without_a_required_member() {
    for (timeout, declines) in [("300ms", false), ("30s", true)] {
        let lab = start(
            &[],
            &format!(
                "{CAROL_IS_REQUIRED}\nrequired_timeout = '{timeout}'\non_required_timeout = 'abandon'"
            ),
            "",
        );
        let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
        alice.invite("fire");
        bob.answer();
        let invite = carol.sip.request("INVITE");
        carol.respond(
            &invite,
            if declines { "480 Declined\nWarning: 399 x \"110 declined\"" } else { "180 Ringing" },
            "",
        );
        assert_eq!(alice.sip.final_response().verdict(), "480 112");
        bob.receives("BYE");
        carol.sip.request(if declines { "ACK" } else { "CANCEL" });
        assert!(lab.call("fire").is_none());
    }
}

#[test]
fn a_call_ends_with_its_initiator_or_at_its_maximum_duration() {
    let more = group("brief", &["alice", "bob"], "model = 'chat'\nmax_duration = '2s'");
    let lab = start(&[], "ends_with_initiator = true", &more);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    alice.talks_to(&[&bob, &carol]);
    alice.hang_up();
    [&mut bob, &mut carol].into_iter().for_each(|peer| _ = peer.receives("BYE"));

    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.call("brief"));
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.receives("BYE"));
    assert!(lab.server.output().contains("it reached its maximum duration"));
    assert_eq!(bob.groups(), ["fire", "brief"], "the end of a chat leaves its affiliations");
}

#[test]
fn a_member_who_affiliates_or_registers_late_is_invited_and_one_who_deaffiliates_leaves() {
    let _lab = start(&[], "", "");
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    alice.gathers("fire", &mut [&mut bob]);
    alice.is_heard_by(&[&bob]);
    let mut carol = Peer::registered("carol");
    for _ in 0..2 {
        dave.affiliate(&["fire"]);
        assert_eq!(
            dave.answer().says("mcptt-calling-user-id mcptt-calling-group-id"),
            "alice fire"
        );
        dave.is_told(&["Taken alice"]);
        alice.say("late");
        dave.hears("late");
        dave.affiliate(&["chat"]);
        dave.receives("BYE");
        alice.say("not for dave");
    }
    carol.answer();
    carol.is_told(&["Taken alice"]);
}

#[test]
fn a_member_back_in_coverage_is_invited_but_not_one_who_left_or_declined() {
    let _lab = start(&[], "", "");
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(Peer::registered);
    let [mut dave, mut erin] = ["dave", "erin"].map(|name| Peer::affiliated(name, &["fire"]));
    alice.gathers("fire", &mut [&mut bob, &mut carol]);
    for (member, status) in [
        (&mut dave, "480 Declined\nWarning: 399 x \"110 declined\""),
        (&mut erin, "408 Out of coverage"),
    ] {
        let invite = member.sip.request("INVITE");
        member.respond(&invite, status, "");
    }
    carol.hang_up();
    for member in [&mut carol, &mut dave] {
        member.register();
        member.affiliate(&[]);
        member.affiliate(&["fire"]);
        member.is_left_alone();
    }
    erin.register();
    erin.answer();
    dave.call("fire");
    alice.talks_to(&[&bob, &dave, &erin]);
}

#[test]
fn a_client_that_returns_at_a_new_address_gets_its_call_back() {
    let _lab = start(&[], "", "");
    let instance = |peer: &mut Peer| peer.contact_tags = ";+sip.instance=\"<urn:uuid:1>\"";
    let (mut alice, mut bob) =
        (Peer::registered("alice"), Peer::new("bob").with(instance).with(Peer::register));
    alice.call("chat");
    bob.call("chat");
    alice.is_heard_by(&[&bob]);
    let mut bob =
        Peer::at("bob", [198, 51, 100, 15].into(), false).with(instance).with(Peer::register);
    bob.answer();
    bob.is_told(&["Taken alice"]);
    alice.say("found you");
    bob.hears("found you");

    // This time it has restarted, and knows nothing of its calls.
    alice.gathers("fire", &mut [&mut bob]);
    let mut bob = Peer::new("bob").with(instance).with(Peer::register);
    for probe in [(); 2].map(|()| bob.sip.request("INVITE")) {
        bob.respond(&probe, "481 Gone", "");
        bob.sip.request("ACK");
    }
    assert_eq!(bob.answer().says("mcptt-calling-group-id"), "fire");
    alice.talks_to(&[&bob]);
}
