//! Retransmissions, cancellation and limits, in virtual time.

#![cfg(test)]

use std::time::{Duration, Instant};
use talkplane_sip::{Dialog, Endpoint, Event, Flow, Incoming, Message, Protocol};

struct Side {
    endpoint: Endpoint<&'static str>,
    flow: Flow,
    start: Instant,
}

fn pair(protocol: Protocol) -> [Side; 2] {
    let (a, b, start) =
        ("192.0.2.1:5060".parse().unwrap(), "192.0.2.2:5060".parse().unwrap(), Instant::now());
    [(a, b), (b, a)].map(|(local, remote)| Side {
        endpoint: Endpoint::new(2, start),
        flow: Flow::new(protocol, local, remote),
        start,
    })
}

fn request(method: &str, call: &str) -> Message {
    let headers = [
        ("From", "<sip:a@x>;tag=1"),
        ("To", "<sip:b@x>"),
        ("Call-ID", call),
        ("CSeq", &format!("1 {method}")),
    ];
    headers.into_iter().fold(Message::request(method, "sip:b@x"), |request, (name, value)| {
        request.with(name, value)
    })
}

impl Side {
    /// Delivers everything that is waiting, and returns each message's status or method.
    fn pass_to(&mut self, other: &mut Self) -> Vec<String> {
        let messages = std::iter::from_fn(|| self.endpoint.poll_transmit())
            .inspect(|(_, bytes)| _ = other.endpoint.receive(other.flow, bytes));
        messages
            .map(|(_, bytes)| Message::parse(&bytes).0)
            .map(|m| m.status().map_or(m.method().into(), |status| status.to_string()))
            .collect()
    }

    /// The times, in half seconds, at which this side sends something when nothing comes back.
    fn sends_into_silence(&mut self) -> Vec<u64> {
        let sends = |&step: &u64| {
            self.endpoint.advance(self.start + Duration::from_millis(500 * step));
            self.endpoint.poll_transmit().is_some()
        };
        (0..100).filter(sends).collect()
    }

    fn incoming(&mut self) -> Incoming {
        let Some(Event::Request(request)) = self.endpoint.poll_event() else {
            panic!("no request")
        };
        request
    }

    fn status(&mut self) -> Option<u16> {
        let Some(Event::Response(.., response)) = self.endpoint.poll_event() else { return None };
        response.status()
    }
}

#[test]
fn requests_follow_timers_a_b_e_and_f() {
    for (protocol, method, expected) in [
        (Protocol::Udp, "INVITE", &[0, 1, 3, 7, 15, 31, 63][..]),
        (Protocol::Udp, "BYE", &[0, 1, 3, 7, 15, 23, 31, 39, 47, 55, 63]),
        (Protocol::Tcp, "INVITE", &[0]),
    ] {
        let [mut a, _] = pair(protocol);
        a.endpoint.send(a.flow, request(method, "c"), "");
        assert_eq!(
            (&a.sends_into_silence()[..], a.status(), a.endpoint.transactions()),
            (expected, Some(408), 0)
        );
    }
}

#[test]
fn a_2xx_is_repeated_until_its_ack_and_each_copy_is_acknowledged() {
    let [mut a, mut b] = pair(Protocol::Udp);
    a.endpoint.send(a.flow, request("INVITE", "c"), "");
    a.endpoint.advance(a.start + Duration::from_millis(500));
    a.pass_to(&mut b);
    let invite = b.incoming();
    b.endpoint.poll_event();
    b.endpoint.accept(&invite, invite.message.response(200), "accepted");
    b.pass_to(&mut a);
    let Some(Event::Response(_, sent, success)) = a.endpoint.poll_event() else { panic!() };
    a.endpoint.acknowledge(sent, a.flow, Dialog::calling(&success, a.flow).ack(&success));
    a.endpoint.poll_transmit();

    b.endpoint.advance(b.start + Duration::from_millis(500));
    assert_eq!(
        (b.pass_to(&mut a), a.pass_to(&mut b), a.status()),
        (vec!["200".into()], vec!["ACK".into()], None)
    );
    assert!(matches!(b.endpoint.poll_event(), Some(Event::Acknowledged("accepted", Some(_)))));
    assert_eq!((b.sends_into_silence(), b.endpoint.transactions()), (vec![], 0));
}

#[test]
fn a_2xx_that_is_never_acknowledged_is_reported() {
    let [mut a, mut b] = pair(Protocol::Tcp);
    a.endpoint.send(a.flow, request("INVITE", "c"), "");
    a.pass_to(&mut b);
    let invite = b.incoming();
    b.endpoint.accept(&invite, invite.message.response(200), "accepted");
    assert_eq!(b.sends_into_silence().len(), 11);
    assert!(matches!(b.endpoint.poll_event(), Some(Event::Acknowledged("accepted", None))));
}

#[test]
fn a_cancel_waits_for_a_provisional_response_and_the_failure_is_acknowledged() {
    let [mut a, mut b] = pair(Protocol::Udp);
    let sent = a.endpoint.send(a.flow, request("INVITE", "c"), "");
    a.endpoint.cancel(sent);
    assert_eq!(a.pass_to(&mut b), ["INVITE"]);
    let invite = b.incoming();
    b.endpoint.respond(&invite, invite.message.response(180));
    b.pass_to(&mut a);
    assert_eq!(a.pass_to(&mut b), ["CANCEL"]);
    assert!(b.incoming().cancels(&invite));
    b.endpoint.respond(&invite, invite.message.response(487));
    b.pass_to(&mut a);
    assert_eq!(
        (a.pass_to(&mut b), a.status(), b.sends_into_silence()),
        (vec!["ACK".into()], Some(487), vec![])
    );
}

#[test]
fn a_repeated_request_gets_the_same_answer_and_a_full_table_refuses_new_ones() {
    let [mut a, mut b] = pair(Protocol::Udp);
    for call in ["1", "2", "3"] {
        a.endpoint.send(a.flow, request("MESSAGE", call), "");
        a.pass_to(&mut b);
        if let Some(Event::Request(request)) = b.endpoint.poll_event() {
            b.endpoint.respond(&request, request.message.response(200));
        }
    }
    a.endpoint.advance(a.start + Duration::from_millis(500));
    a.pass_to(&mut b);
    let mut statuses = b.pass_to(&mut a);
    statuses.sort();
    assert_eq!(statuses, ["200", "200", "200", "200", "503", "503"]);
    assert!(b.endpoint.poll_event().is_none());
}

#[test]
fn the_answer_to_a_repeat_is_the_first_one_byte_for_byte() {
    let answers: [fn(&Message) -> Message; 3] = [
        |request| request.response(202),
        |request| request.response(200).with("Expires", 60).with_body("text/plain", "words"),
        |request| request.response(200).with_to_tag("own"),
    ];
    for answer in answers {
        let [mut a, mut b] = pair(Protocol::Udp);
        a.endpoint.send(a.flow, request("MESSAGE", "c"), "");
        let (_, bytes) = a.endpoint.poll_transmit().unwrap();
        _ = b.endpoint.receive(b.flow, &bytes);
        let Some(Event::Request(request)) = b.endpoint.poll_event() else { panic!("no request") };
        b.endpoint.respond(&request, answer(&request.message));
        let first = b.endpoint.poll_transmit().unwrap().1;
        _ = b.endpoint.receive(b.flow, &bytes);
        assert_eq!(b.endpoint.poll_transmit().unwrap().1, first);
    }
}

#[test]
fn a_message_that_the_transport_gives_back_fails_at_once() {
    let [mut a, _] = pair(Protocol::Tcp);
    a.endpoint.send(a.flow, request("INVITE", "c"), "");
    let (_, bytes) = a.endpoint.poll_transmit().unwrap();
    a.endpoint.undeliverable(&bytes);
    assert_eq!(a.status(), Some(503));
}

#[test]
fn ringing_is_reported_once_and_only_for_a_watched_invite_that_is_still_open() {
    for (is_watched, statuses, expected) in [
        (true, &[100, 180, 180, 183][..], &[180, 183][..]),
        (false, &[180], &[]),
        (true, &[180, 486], &[]),
    ] {
        let [mut a, mut b] = pair(Protocol::Udp);
        let sent = a.endpoint.send(a.flow, request("INVITE", "c"), "note");
        if is_watched {
            a.endpoint.watch_progress(sent);
        }
        a.pass_to(&mut b);
        let invite = b.incoming();
        for &status in statuses {
            b.endpoint.respond(&invite, invite.message.response(status));
        }
        b.pass_to(&mut a);
        let reported = std::iter::from_fn(|| {
            let (&note, request, response) = a.endpoint.poll_progress()?;
            assert_eq!((note, request), ("note", sent));
            response.status()
        });
        assert_eq!(reported.collect::<Vec<_>>(), expected);
    }
}
