//! Ad hoc calls and alerts within one system (TS 23.379 10.19).

use crate::lab::*;

const CHIEF: &str = "allow = ['adhoc', 'emergency', 'imminent-peril', 'cancel-emergency', 'broadcast']\npriority = 5";
const ALIAS: &str = "[[alias]]\nid = 'sip:pump@example.org'\nusers = ['sip:carol@example.org', 'sip:dave@example.org']\n";
const REMOVED: &str = "the user is no longer one of its members";

fn start<const N: usize>(users: &[(&str, &str)], policy: &str) -> (Lab, [Peer; N]) {
    let more = format!("{ALIAS}{}[adhoc]\n{policy}", group("pattern", &[], "template = true"));
    let lab = super::start(&[users, &[("alice", CHIEF)]].concat(), "", &more);
    (lab, std::array::from_fn(|index| Peer::registered(USERS[index])))
}

fn refusal(peer: &mut Peer, elements: &str, parts: &[Part]) -> Text {
    peer.invite_ad_hoc(elements, parts);
    peer.sip.final_response()
}

fn takes_pump(peer: &mut Peer, takes: bool) {
    let status =
        if takes { "<m:functionalAlias functionalAliasID=\"sip:pump@example.org\"/>" } else { "" };
    let parts = [
        about(peer.name, ""),
        pidf("FA", peer.name, &peer.client_id(), status, "<m:p-id-fa>1</m:p-id-fa>"),
    ];
    assert_eq!(
        peer.ask("PUBLISH", SERVER, &format!("Event: presence\n{FOREVER}"), &parts).status(),
        Some(200)
    );
}

#[test]
fn an_ad_hoc_call_gathers_listed_users_and_aliases_under_a_made_up_id() {
    let (lab, [mut alice, mut bob, mut carol, mut dave, mut erin]) =
        start(&[("erin", "deny = ['adhoc']")], "");
    takes_pump(&mut carol, true);
    alice.invite_ad_hoc(
        "<anyExt><end-to-end-security>true</end-to-end-security></anyExt>",
        &named("bob pump erin nobody"),
    );
    let (invite, _, success) = (bob.answer(), carol.answer(), alice.connected());
    let group = success.says("mcptt-calling-group-id");
    assert_eq!(
        invite.says(
            "session-type mcptt-calling-user-id mcptt-calling-group-id preconfigured-group-id"
        ),
        format!("adhoc alice {group} pattern")
    );
    assert!(
        group
            .strip_prefix("adhoc-")
            .is_some_and(|token| token.len() >= 16 && token.chars().all(char::is_alphanumeric)),
        "{group}"
    );
    bob.talks_to(&[&alice, &carol]);
    [&mut dave, &mut erin].into_iter().for_each(Peer::is_left_alone);
    assert_eq!(dave.refusal(&group).verdict(), "403 116");

    // Anyone else's release is only a leave, and it can come back.
    bob.send("BYE", "Reason: SIP;cause=200;text=\"User requested release\"", "");
    bob.sip.final_response();
    bob.call(&group);
    bob.talks_to(&[&alice, &carol]);
    alice.send("BYE", "Reason: SIP;cause=200;text=\"User requested release\"", "");
    assert_eq!([bob.is_released(), carol.is_released()], ["a user released it"; 2]);
    lab.has_no(&["ad_hoc_groups", "calls", "legs"]);
    assert_eq!(
        refusal(&mut bob, &format!("<mcptt-request-uri>{}</mcptt-request-uri>", id(&group)), &[])
            .verdict(),
        "403 195"
    );
}

#[test]
fn an_ad_hoc_call_waits_for_required_users_and_says_who_did_not_answer() {
    let (_lab, [mut alice, mut bob, mut carol]) = start(&[], "");
    alice.invite_ad_hoc("", &named("bob carol;required"));
    bob.answer();
    let invite = carol.sip.request("INVITE");
    assert_eq!(invite.says("required"), "true");
    carol.respond(&invite, "480 Busy", "");
    assert_eq!(alice.connected().verdict(), "200 111");
    assert_eq!(alice.receives("INFO").says("non-acknowledged-user"), "carol");
    alice.talks_to(&[&bob]);
}

#[test]
fn whoever_drives_into_the_area_is_invited_and_whoever_drives_out_is_removed() {
    let (_lab, [mut alice, mut bob, mut carol, mut dave]) = start(&[], "");
    [(&mut bob, 900), (&mut carol, 1050), (&mut dave, 5000)]
        .into_iter()
        .for_each(|(peer, metres)| peer.moves_to(metres));
    alice.invite_ad_hoc(&criteria("near caller 1km"), &[metres_north(0)]);
    assert_eq!(bob.answer().says("call-participants-criterias"), "near caller 1km");
    alice.connected();
    carol.is_left_alone();
    carol.moves_to(990);
    carol.answer();
    // At the edge nobody flaps.
    for metres in [1020, 980, 1090] {
        carol.moves_to(metres);
    }
    alice.talks_to(&[&bob, &carol]);
    carol.is_left_alone();
    carol.moves_to(1120);
    assert_eq!(carol.is_released(), REMOVED);

    alice.moves_to(4500);
    dave.answer();
    assert_eq!(bob.is_released(), REMOVED);
    alice.talks_to(&[&dave]);
}

#[test]
fn criteria_follow_areas_tags_aliases_and_affiliations() {
    let medic = "tags = ['medic']";
    let (_lab, [mut alice, mut bob, mut carol, mut dave]) =
        start(&[("bob", medic), ("erin", medic)], "");
    let text = "tag medic or alias sip:pump@example.org or (inside -1 -1 -1 1 1 1 1 -1 and group sip:chat@example.org)";
    alice.invite_ad_hoc(&criteria(text), &[]);
    bob.answer();
    alice.connected();
    let mut erin = Peer::registered("erin");
    erin.answer();
    takes_pump(&mut carol, true);
    carol.answer();
    dave.moves_to(100);
    dave.is_left_alone();
    dave.affiliate(&["chat"]);
    dave.answer();
    alice.talks_to(&[&bob, &carol, &dave, &erin]);
    takes_pump(&mut carol, false);
    dave.affiliate(&[]);
    assert_eq!([carol.is_released(), dave.is_released()], [REMOVED; 2]);

    assert_eq!(
        alice.changes(&criteria("group sip:fire@example.org and not tag medic"), &[]).status(),
        Some(200)
    );
    carol.answer();
    assert_eq!([bob.is_released(), erin.is_released()], [REMOVED; 2]);
    alice.talks_to(&[&carol]);
}

#[test]
fn participants_are_changed_by_the_initiator_or_a_manager_with_partial_success() {
    let users = [("carol", "allow = ['manage-adhoc']"), ("parked", "deny = ['adhoc']")];
    let (_lab, [mut alice, mut bob, mut carol, mut dave, mut erin]) =
        start(&users, "max_participants = 4\nshow_participants = false");
    alice.invite_ad_hoc("", &named("bob carol"));
    let identity = bob.answer().after("Contact: <", &['>']).unwrap().to_string();
    carol.answer();
    alice.connected();
    let follows = |peer: &mut Peer| {
        peer.ask("SUBSCRIBE", &identity, "Event: conference\nExpires: 0", &[]).verdict()
    };
    assert_eq!([follows(&mut bob), follows(&mut carol)], ["403 138", "200 "]);

    assert_eq!(bob.changes("", &named("dave;method=INVITE")).verdict(), "403 190");
    let answer = alice.changes(
        "",
        &named("dave;method=INVITE erin;method=INVITE nobody;method=INVITE parked;method=INVITE"),
    );
    assert_eq!(
        (answer.status(), answer.tags("entry uri=")),
        (Some(200), ["erin", "nobody", "parked"].map(String::from).into())
    );
    dave.answer();
    assert!(
        carol
            .changes("", &named("bob;method=BYE erin;method=INVITE"))
            .tags("entry uri=")
            .is_empty()
    );
    assert_eq!(bob.is_released(), REMOVED);
    erin.answer();
    alice.talks_to(&[&carol, &dave, &erin]);
}

#[test]
fn a_bad_ad_hoc_request_gets_its_warning_with_the_cause() {
    let (lab, [mut alice, mut bob, _carol, mut dave]) = start(
        &[("dave", "allow = ['adhoc', 'emergency']\ndeny = ['adhoc-emergency']")],
        "max_participants = 2",
    );
    for (text, parts, verdict, cause) in [
        ("near 91 0 1km", &[][..], "403 187", "latitude"),
        ("near caller", &[], "403 187", "distance"),
        ("colour red", &[], "403 187", "colour"),
        ("tag medic", &named("bob"), "403 187", "both a list and criteria"),
        ("near caller 1km", &[], "403 187", "location"),
        ("tag medic", &[], "403 187", "nobody"),
        ("group sip:fire@example.org", &[], "403 189", "participants"),
    ] {
        let response = refusal(&mut alice, &criteria(text), parts);
        assert!(
            response.verdict() == verdict && response.header("Warning").contains(cause),
            "{text}: {response:?}"
        );
    }
    assert_eq!(refusal(&mut alice, "", &named("bob carol")).verdict(), "403 189");
    assert_eq!(refusal(&mut bob, "", &named("alice")).verdict(), "403 185");
    assert_eq!(refusal(&mut dave, EMERGENCY, &named("alice")).verdict(), "403 185");
    bob.is_left_alone();
    lab.has_no(&["ad_hoc_groups", "legs"]);

    let (_lab, [mut alice]) = start(&[], "enabled = false");
    assert_eq!(refusal(&mut alice, "", &named("bob")).verdict(), "403 186");
}

#[test]
fn ad_hoc_calls_can_be_urgent_or_broadcast_and_their_state_ends_with_them() {
    // A sole participant stays until the hang time has passed.
    let (lab, [mut alice, mut bob]) = start(&[], "hang_time = '8s'");
    let emergency = "<anyExt><adhoc-emergency-ind>true</adhoc-emergency-ind></anyExt>";
    for (elements, says, priority) in [
        (emergency, "true - -", "emergency"),
        (PERIL, "- true -", "imminent-peril"),
        (BROADCAST, "- - true", "normal"),
    ] {
        alice.invite_ad_hoc(elements, &named("bob"));
        assert_eq!(bob.answer().says("adhoc-emergency-ind imminentperil-ind broadcast-ind"), says);
        let call = lab.call(&alice.connected().says("mcptt-calling-group-id")).unwrap();
        assert_eq!(call["priority"], priority);
        if elements == BROADCAST {
            bob.press();
            bob.until("Deny 5");
        }
        alice.is_heard_by(&[&bob]);
        alice.hang_up();
        bob.is_released();
        lab.has_no(&["ad_hoc_groups", "emergency_groups"]);
    }
}

#[test]
fn ad_hoc_calls_keep_to_their_codecs_hang_time_and_longest_duration() {
    for (policy, reason) in [
        ("hang_time = '300ms'", "its hang time passed"),
        ("max_duration = '1s'", "it reached its maximum duration"),
    ] {
        let (_lab, [mut alice, mut bob]) = start(&[], &format!("codecs = ['pcma']\n{policy}"));
        assert_eq!(refusal(&mut alice, "", &named("bob")).status(), Some(488));
        [&mut alice, &mut bob]
            .into_iter()
            .for_each(|peer| (peer.payload_type, peer.codec) = (8, ("PCMA/8000", "")));
        alice.invite_ad_hoc("", &named("bob"));
        assert!(!bob.answer().body().contains("AMR-WB"));
        alice.connected();
        assert_eq!([alice.is_released(), bob.is_released()], [reason; 2]);
    }
}

#[test]
fn an_ad_hoc_alert_reaches_an_alias_or_an_area_until_it_is_cancelled() {
    let (lab, [mut alice, mut bob, mut carol]) = start(&[], "");
    let alert =
        |is_on: bool| format!("<anyExt><adhoc-alert-ind>{is_on}</adhoc-alert-ind></anyExt>");
    let told =
        |peer: &mut Peer| peer.receives("MESSAGE").says("adhoc-alert-ind mcptt-calling-user-id");
    takes_pump(&mut carol, true);
    assert_eq!(bob.message(&[info(&alert(true)), list([id("pump")])]), "403 185");
    assert_eq!(alice.message(&[info(&alert(true)), list([id("pump")])]), "200");
    let group = alice.receives("MESSAGE").says("mcptt-calling-group-id");
    assert_eq!(told(&mut carol), "true alice");
    // Those who were alerted can call the group, which outlives that call.
    carol.gathers(&group, &mut [&mut alice]);
    carol.talks_to(&[&alice]);
    carol.hang_up();
    alice.is_released();
    assert_eq!(alice.message(&[about(&group, &alert(false))]), "200");
    assert_eq!(told(&mut carol), "false alice");
    lab.has_no(&["ad_hoc_groups"]);

    carol.moves_to(0);
    assert_eq!(alice.message(&[info(&(alert(true) + &criteria("near 0 0 500m")))]), "200");
    bob.moves_to(400);
    assert_eq!([told(&mut carol), told(&mut bob)], ["true alice"; 2]);
    bob.moves_to(600);
    assert_eq!(told(&mut bob), "false -");
}
