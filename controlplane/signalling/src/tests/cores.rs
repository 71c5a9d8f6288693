//! The timers of working behind proxies and cores.

use super::*;

fn subscribe(rig: &mut Rig) -> Message {
    rig.send(0, &request(0, "SUBSCRIBE", "mcptt").with("Event", "presence")).remove(1)
}

#[test]
fn a_notify_that_a_busy_core_refuses_is_sent_again() {
    let mut rig = Rig::new(9);
    let first = subscribe(&mut rig);
    rig.send(0, &first.response(503).with("Retry-After", "20 (busy)"));
    assert_eq!(names(&rig.wait(19)), [""; 0]);
    let again = rig.wait(1).remove(0);
    assert_eq!((again.method(), again.body()), ("NOTIFY", first.body()));

    rig.send(0, &again.response(481));
    assert!(rig.service.cx.subscriptions.is_empty());
}

#[test]
fn a_subscription_whose_every_notify_fails_ends() {
    let mut rig = Rig::new(9);
    let mut notify = subscribe(&mut rig);
    for seconds in [1, 2, 4, 8, 16, 32, 64] {
        rig.send(0, &notify.response(500));
        assert_eq!(names(&rig.wait(seconds - 1)), [""; 0]);
        notify = rig.wait(1).remove(0);
    }
    rig.send(0, &notify.response(500));
    rig.assert_nothing_is_left();
}

#[test]
fn ringing_is_repeated_until_its_prack_for_a_caller_that_requires_that() {
    let mut rig = Rig::new(9);
    let invite = private_calls::private(0, &[1]).with("Require", "100rel");
    let invitation = rig.send(0, &invite).pop().unwrap();
    let ringing = rig.send(1, &invitation.response(180)).remove(0);
    assert_eq!((ringing.status(), ringing.header("Require")), (Some(180), Some("100rel")));
    assert_eq!(names(&rig.wait(2)), ["180"]);

    let rseq: u32 = ringing.header("RSeq").unwrap().parse().unwrap();
    let prack = |rseq| {
        following(&invite, &ringing, "PRACK", 2).with("RAck", format_args!("{rseq} 1 INVITE"))
    };
    assert_eq!(names(&rig.send(0, &prack(rseq + 1))), ["481"]);
    assert_eq!(names(&rig.send(0, &prack(rseq))), ["200"]);
    assert_eq!(names(&rig.wait(20)), [""; 0]);
    assert_eq!(names(&rig.accept(1, &invitation, "192.0.2.11")), ["ACK", "200"]);
}

#[test]
fn a_client_behind_nat_is_sent_keep_alives_for_as_long_as_it_is_registered() {
    let mut rig = Rig::new(9);
    let hidden = request(0, "REGISTER", "a")
        .without("Contact")
        .with("Contact", "<sip:a@10.0.0.7>;expires=260");
    let challenge = rig.send(0, &hidden).remove(0);
    assert_eq!(
        names(&rig.send(0, &digest::authorize(hidden, &challenge, "a", "p").unwrap())),
        ["200"]
    );
    for _ in 0..10 {
        let sent = rig.wait(25);
        assert_eq!((names(&sent), sent[0].uri()), (vec!["OPTIONS".into()], "sip:a@10.0.0.7"));
    }
    rig.wait(10);
    assert_eq!(names(&rig.wait(100)), [""; 0]);
}
