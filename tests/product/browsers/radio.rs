//! The radio page.

use super::*;
use crate::lab::browser::{ENTER, TAB};

#[test]
fn a_browser_and_our_client_hear_each_other() {
    let lab = Lab::start(
        Setup::DPDK,
        site(&[("alice", "name = 'Alice <b>'"), ("bob", "name = 'Engine 1'")]),
    );
    let mut page = Page::open("http://127.0.0.1:8080/radio", &[ALLOW]);
    page.tab_to("user");
    page.press(&format!("alice{TAB}guess{ENTER}"));
    page.shows(".error", "The name or the password is wrong.");
    page.evaluate("document.querySelector('[type=password]').select()");
    page.press(&format!("alice-secret{ENTER}"));
    page.is_ready();
    page.shows("h1", "Alice <b>");

    // The user's default group is pre-arranged, so the press starts its call.
    let mut bob = Console::new(&lab, "bob");
    page.point_at("#talk");
    page.shows("#talk.granted", "fire");
    page.plays(&[tones::GRANTED], 1);
    bob.does("accept");
    page.is_heard_by(&lab, &mut bob);
    page.lift_mouse();
    has_talkers(&lab, "fire", &[]);
    page.hears_speech_of(&lab, &mut bob);
    bob.does("press");
    page.shows(".talker", "Engine 1");
    assert!(
        page.complaints().iter().all(|line| line.contains("gateway/sessions")),
        "{:?}",
        page.complaints()
    );
}

#[test]
fn a_browser_is_queued_denied_and_preempted_and_is_not_heard_without_the_floor() {
    let users = [("bob", "priority = 200")];
    let more = format!(
        "[gateway]\n{}",
        group("strict", &["alice", "bob"], "model = 'chat'\nfloor = 'deny'")
    );
    let lab = Lab::start(
        Setup::SOCKETS,
        Site { chat: "preempt_priority = 200", more: &more, ..site(&users) },
    );
    let (mut page, mut carol) = (Page::radio(8080, "alice"), Console::new(&lab, "carol"));
    page.choose("option", "chat");
    page.shows("#talk", "chat");
    carol.does("call @chat").does("press");
    page.hold_space();
    page.shows("#talk.queued", "Queued, no. 1");
    page.plays(&[tones::QUEUED], 2);
    carol.does("release");
    page.shows("#talk.granted", "Talk now");
    page.is_heard_by(&lab, &mut carol);

    let bob = hum_on(&lab, "bob", "chat", HIGH, &["--priority", "200"]);
    page.shows("#talk.revoked", "Someone has cut in.");
    page.plays(&[tones::REVOKED], 2);
    page.plays(&[HIGH], 10);
    // The key is still down, and the microphone still speaks. A newcomer hears Bob alone, and then nobody.
    let dave = Peer::new("dave")
        .using(talkplane_codec::Format::Opus)
        .with(Peer::register)
        .with(|dave| _ = dave.call("chat"));
    let sources = std::collections::HashSet::<_>::from_iter(
        (0..50).map(|_| Packet::next(&dave.audio).rtp().0.ssrc.0),
    );
    assert_eq!(sources.len(), 1);
    bob.terminate();
    has_talkers(&lab, "chat", &[]);
    page.plays_at(&[(HIGH, 0.0..0.02)]);
    assert!(dave.heard().iter().all(|packet| sources.contains(&packet.rtp().0.ssrc.0)));
    page.shows("#talk.revoked", "Revoked");
    page.let_go();

    // A window that loses the focus never sees its key come up.
    page.takes_floor();
    has_talkers(&lab, "chat", &["alice"]);
    page.evaluate("dispatchEvent(new Event('blur'))");
    has_talkers(&lab, "chat", &[]);
    page.let_go();

    page.choose("option", "strict");
    page.shows("#talk", "strict");
    eventually("the page to join", || {
        lab.api().column("calls", "group").contains(&"strict".into()).then_some(())
    });
    let _bob = hum_on(&lab, "bob", "strict", HIGH, &[]);
    page.shows(".talker", "bob");
    page.hold_space();
    page.shows("#talk.denied", "Someone else is talking.");
    page.plays(&[tones::DENIED], 5);
    assert_eq!(page.complaints(), [""; 0]);
}

#[test]
fn the_page_says_why_it_cannot_talk_or_hear_and_still_raises_an_emergency() {
    let users = [("alice", "allow = ['emergency']")];
    let groups = [
        ("sealed", "protection = 'end-to-end'"),
        ("hop", "protection = 'hop'"),
        ("amr", "codecs = ['amr-wb']"),
    ];
    let groups = groups
        .map(|(name, keys)| group(name, &["alice", "bob"], &format!("model = 'chat'\n{keys}")));
    let lab = Lab::start(
        Setup::SOCKETS,
        Site { more: &format!("[gateway]\n{}", groups.concat()), ..site(&users) },
    );
    let link = "8080/radio#user=alice&password=alice-secret";
    let mut page = Page::open(
        &format!("http://127.0.0.1:{link}"),
        &[REFUSE, "--host-resolver-rules=MAP radio.example 127.0.0.1"],
    );
    page.shows(".troubles", "The microphone was refused.");
    page.hold_space();
    page.shows("#talk.denied", "The microphone was refused.");
    page.let_go();

    page.post("/url", json!({"url": format!("http://radio.example:{link}")}));
    page.shows(".troubles", "The microphone needs HTTPS.");
    page.choose("option", "amr");
    page.shows(".problem", "leave out Opus");
    // It can still listen, also where voice must be SRTP, once it has been touched.
    page.choose("option", "hop");
    eventually("the page to join", || {
        lab.api().column("calls", "group").contains(&"hop".into()).then_some(())
    });
    let _bob = hum_on(&lab, "bob", "hop", LOW, &["--srtp"]);
    page.press(TAB);
    page.plays(&[LOW], 10);

    page.choose("option", "sealed");
    page.shows(".problem", "protected from end to end, so it cannot be heard");
    page.choose("#emergency", "Emergency");
    page.shows(".troubles .grave", "An alert was sent, but no emergency call.");
    assert_eq!(lab.api().get("emergencies")["emergencies"][0]["alerts"][0]["user"], id("alice"));
}

#[test]
fn an_emergency_takes_one_press_and_its_end_two_and_an_operator_s_acts_reach_the_page() {
    let lab = Lab::start(
        Setup::SOCKETS,
        site(&[
            ("alice", "allow = ['emergency', 'cancel-emergency']"),
            ("bob", "allow = ['private-call']"),
        ]),
    );
    let (mut page, mut bob) = (Page::radio(8080, "alice"), Console::new(&lab, "bob"));
    let standing = || lab.api().column("emergencies", "priority");
    page.choose("#emergency", "Emergency");
    page.shows(".urgent", "Emergency: alice");
    bob.shows("emergency raised on @fire, by @alice");
    page.choose("#emergency", "Cancel my emergency");
    page.shows("#emergency", "Press again");
    assert_eq!(standing(), ["emergency"]);
    eventually("the emergency to end", || {
        page.evaluate("document.querySelector('#emergency.cancel')?.click()");
        standing().is_empty().then_some(())
    });
    page.shows_no(".urgent");

    // A private call takes the talk button while it lasts.
    bob.does("private @alice");
    page.shows(".direct", "Private call with bob");
    page.hears_speech_of(&lab, &mut bob);
    page.choose("button", "Hang up");
    page.shows("#talk", "fire");

    page.choose("option", "other");
    let call = eventually("the page to join", || {
        let calls = lab.api().get("calls");
        calls["calls"]
            .as_array()?
            .iter()
            .find(|call| call["group"] == id("other"))
            .map(|call| call["id"].clone())
    });
    lab.api().ok(&format!("DELETE calls/{call}/members/{}", id("alice")), "");
    page.shows(".problem", "A dispatcher has taken you out of the call.");
    lab.api().ok(&format!("PATCH groups/{}", id("other")), json!({"name": "Renamed"}));
    page.shows("option", "Renamed");
    lab.api().ok(&format!("PATCH users/{}", id("alice")), json!({"password": "another-secret"}));
    page.shows(".error", "Your password has changed");
    eventually("Alice to be signed out", || {
        (lab.metric("talkplane_browsers") == 0 && lab.api().get("calls")["total"] == 0)
            .then_some(())
    });
}

#[test]
fn a_browser_that_started_a_call_hears_it_again_after_a_crash_and_leaves_no_ghost() {
    let mut lab = Lab::start(Setup::SOCKETS, site(&[]));
    let (mut page, mut bob) = (Page::radio(8080, "alice"), Console::new(&lab, "bob"));
    page.takes_floor();
    bob.shows("floor taken by @alice");
    page.let_go();
    lab.restart();
    page.shows(".troubles", "Reconnecting");
    eventually("the page to be back in the call", || {
        (lab.metric("talkplane_browsers") == 1 && lab.call("fire")?["participants"] == 2)
            .then_some(())
    });
    page.is_ready();
    page.hears_speech_of(&lab, &mut bob);
    assert_eq!((lab.metric("talkplane_clients"), lab.metric("talkplane_legs")), (2, 2));
}

#[test]
fn cancelling_ones_own_emergency_leaves_anothers_standing() {
    let users =
        [("alice", "allow = ['emergency', 'cancel-emergency']"), ("bob", "allow = ['emergency']")];
    let lab = Lab::start(Setup::SOCKETS, site(&users));
    let (page, mut bob) = (Page::radio(8080, "alice"), Console::new(&lab, "bob"));
    let shown =
        || page.evaluate("[...document.querySelectorAll('.urgent')].map((own) => own.textContent)");
    page.choose("#emergency", "Emergency");
    page.shows(".urgent", "Emergency: alice");
    assert_eq!(shown(), json!(["Emergency: alice"]));
    bob.shows("in a call").does("upgrade emergency alert");
    page.shows(".display", "Emergency: bob");
    eventually("Alice's emergency to end", || {
        page.evaluate("document.querySelector('#emergency.cancel')?.click()");
        (lab.api().column("declarations", "user") == ["bob"]).then_some(())
    });
    eventually("the page to follow", || (shown() == json!(["Emergency: bob"])).then_some(()));
    assert_eq!(lab.call("fire").unwrap()["priority"], "emergency");
}
