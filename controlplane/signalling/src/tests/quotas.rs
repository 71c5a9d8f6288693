//! What one client can make the service hold or parse, and who gets the reserves.

use super::*;
use crate::state::Transactions;
use crate::{Account, Class};
use talkplane_sip::mcptt::{Location, Position, Presence};

/// The most that one user's requests may add to the heap.
const FEW_MEGABYTES: u64 = 8 << 20;

fn long(length: usize) -> String {
    "x".repeat(length) + &random_token()
}

fn replacing(message: Message, name: &str, value: String) -> Message {
    message.without(name).with(name, value)
}

fn report(client: usize) -> Message {
    let position = Position::from_degrees(1.0, 1.0).unwrap();
    request(client, "MESSAGE", "mcptt").with_parts([Location::report(position, false).part()])
}

fn declaring(client: usize, info: impl FnOnce(&mut Info)) -> Message {
    let offer = (sdp::MEDIA_TYPE, description(&flow(client).remote.ip().to_string()));
    request(client, "INVITE", "chat").with_parts([offer, Info::with(info).part()])
}

fn emergency(client: usize) -> Message {
    declaring(client, |info| info.emergency = Some(true))
}

fn status(sent: &[Message]) -> Option<u16> {
    sent.iter().filter_map(Message::status).next_back()
}

/// One round of a way to make the server hold much. It returns what its last message has led to.
type Abuse = fn(&mut Rig) -> Vec<Message>;

const ABUSES: [(&str, Abuse); 9] = [
    ("a long Call-ID, and a claim in a header", |rig| {
        let message = replacing(report(0), "Call-ID", long(60_000));
        rig.send(0, &message.with("Subject", "emergency-ind true"))
    }),
    ("small requests", |rig| rig.send(0, &report(0))),
    ("subscriptions with long routes", |rig| {
        let subscribe = request(0, "SUBSCRIBE", "mcptt").with("Event", "presence");
        rig.send(0, &subscribe.with("Record-Route", long(60_000)))
    }),
    ("fetches whose NOTIFYs are long", |rig| {
        let fetch = request(0, "SUBSCRIBE", "mcptt").with("Event", "presence").with("Expires", 0);
        rig.send(0, &replacing(fetch, "Contact", format!("<sip:{}@x>", long(60_000))))
    }),
    ("many subscriptions that are echoed a long ID", |rig| {
        for _ in 0..500 {
            let sent = rig.send(0, &request(0, "SUBSCRIBE", "mcptt").with("Event", "presence"));
            sent.get(1).map(|notify| rig.send(0, &notify.response(200)));
        }
        let mut presence = Presence::new("sip:a@x".into(), Vec::new());
        presence.publication = Some(long(60_000));
        let publish = request(0, "PUBLISH", "mcptt").with("Event", "presence");
        let sent =
            rig.send(0, &publish.with("Expires", Presence::FOREVER).with_parts([presence.part()]));
        while rig.service.step().is_some() {
            rig.sent();
        }
        sent
    }),
    ("calls whose BYEs are long", |rig| {
        let invite = invite(0, "chat");
        let sent = rig.send(0, &invite);
        if let Some(success) = sent.last().filter(|own| own.status() == Some(200)) {
            rig.send(0, &following(&invite, success, "ACK", 1));
            let via = format!("SIP/2.0/UDP x;branch={}", long(60_000));
            let bye = replacing(following(&invite, success, "BYE", 2), "Via", via);
            assert_eq!(status(&rig.send(0, &bye)), Some(200));
        }
        sent
    }),
    ("calls whose CANCELs are long", |rig| {
        let invite = invite(0, "chat");
        let sent = rig.send(0, &invite);
        let cancel = following(&invite, &invite, "CANCEL", 1);
        rig.send(0, &replacing(cancel, "Via", format!("SIP/2.0/UDP x;branch={}", long(60_000))));
        sent
    }),
    ("calls that replace each other, with long contacts", |rig| {
        let invite = replacing(invite(0, "chat"), "Contact", format!("<sip:{}@x>", long(60_000)));
        let sent = rig.send(0, &invite);
        sent.last().map(|success| rig.send(0, &following(&invite, success, "ACK", 1)));
        sent
    }),
    ("late entries that are declined at length", |rig| {
        if rig.service.system().view().size().0 == 0 {
            let invitations = rig.send(1, &invite(1, "fire"));
            rig.accept(2, &invitations[2], "192.0.2.12");
            rig.send(0, &invitations[1].response(503).with_to_tag("t"));
        }
        let register = rig.authorized_register(0);
        let sent = rig.send(0, &register);
        sent.get(1)
            .map(|invitation| rig.send(0, &invitation.response(503).with_to_tag(&long(60_000))));
        sent
    }),
];

#[test]
fn one_user_can_hold_only_a_few_megabytes_and_keeps_nobody_out() {
    for (abuse, round) in ABUSES {
        let (mut rig, mut refused) = (Rig::new(9), 0);
        let heap = allocation_counter::measure(|| {
            for _ in 0..20_000 {
                let sent = round(&mut rig);
                refused += usize::from(sent.iter().any(|own| own.status() == Some(503)));
                while rig.service.poll_command().is_some() {}
                rig.service.drain_journal(std::time::UNIX_EPOCH);
                if refused == 20 {
                    break;
                }
            }
        });
        assert_eq!(refused, 20, "{abuse} were never refused");
        assert!(heap.bytes_max < FEW_MEGABYTES, "{abuse} took {} bytes", heap.bytes_max);

        assert_eq!(status(&rig.send(1, &report(1))), Some(200), "beside {abuse}");
        assert_eq!(
            status(&rig.send(0, &emergency(0))),
            Some(200),
            "its own emergency, after {abuse}"
        );
        rig.wait(100);
        assert_eq!(status(&rig.send(0, &report(0))), Some(200), "long after {abuse}");
        rig.service.act(System::close);
        rig.wait(3600);
        rig.assert_nothing_is_left();
    }
}

#[test]
fn a_user_who_has_used_up_its_reserve_can_still_make_an_emergency_call() {
    for call_id in [0, 30_000] {
        let mut rig = Rig::new(9);
        let mut flood = || {
            let invite = replacing(emergency(0), "Call-ID", long(call_id));
            status(&rig.send(0, &invite)) == Some(503)
        };
        assert!((0..20_000).any(|_| flood()), "the flood was never refused");
        rig.wait(1);
        assert_eq!(status(&rig.send(0, &emergency(0))), Some(200), "after {call_id}");
    }
}

#[test]
fn a_contact_that_would_crowd_the_answers_to_later_registrations_is_refused() {
    let mut rig = Rig::new(9);
    let contact = format!("<sip:a@x;p={}>", long(25_000));
    let register = replacing(rig.authorized_register(0), "Contact", contact);
    assert_eq!(names(&rig.send(0, &register)), ["400"]);
}

#[test]
fn only_a_parsed_and_authorised_emergency_gets_a_full_servers_reserve() {
    let mut rig = Rig::new(9);
    rig.service.cx.transactions = Transactions::with_limit(80, rig.now);
    (0..80).for_each(|_| assert_eq!(status(&rig.send(0, &report(0))), Some(200)));
    let in_comment = String::from_utf8(declaring(1, |_| ()).body().into()).unwrap();
    let in_comment = in_comment.replace("</mcpttinfo>", "<!-- emergency-ind true --></mcpttinfo>");
    let content_type = format!("multipart/mixed;boundary={}", &in_comment[2..26]);
    for claim in [
        invite(1, "chat").with("Subject", "emergency-ind true"),
        request(1, "INVITE", "chat").with_body(&content_type, in_comment),
        declaring(1, |info| info.imminent_peril = Some(true)),
        request(1, "SUBSCRIBE", "mcptt")
            .with_parts([Info::with(|info| info.emergency = Some(true)).part()]),
    ] {
        assert_eq!(names(&rig.send(1, &claim)), ["503"]);
    }
    assert_eq!(rig.service.cx.transactions.len(), 80);
    assert_eq!(status(&rig.send(1, &emergency(1))), Some(200));
}

#[test]
fn the_last_of_a_servers_room_is_for_those_who_hold_little() {
    let mut rig = Rig::new(9);
    rig.service.cx.transactions = Transactions::with_limit(1600, rig.now);
    let taken = (0..1600).take_while(|_| status(&rig.send(0, &report(0))) == Some(200)).count();
    assert_eq!((taken, status(&rig.send(1, &report(1)))), (1400, Some(200)));
}

#[test]
fn no_body_is_read_before_its_sender_is_known() {
    let mut rig = Rig::new(9);
    for method in ["INVITE", "MESSAGE", "PUBLISH", "SUBSCRIBE", "REFER", "REGISTER"] {
        let faulty = |client| request(client, method, "a").with_body(Info::MEDIA_TYPE, "<a><");
        // This names a user, and comes from another's address.
        assert_eq!(names(&rig.send(1, &faulty(0))), ["401"], "{method}");
        let unknown = replacing(faulty(0), "From", "<sip:nobody@x>;tag=1".into());
        assert_ne!(names(&rig.send(1, &unknown)), ["400"], "{method}");
    }
    assert_eq!(names(&rig.send(0, &report(0).with_body(Info::MEDIA_TYPE, "<a><"))), ["400"]);
}

#[test]
fn a_message_is_classed_by_who_sends_it_and_what_waits_for_it() {
    let mut rig = Rig::new(9);
    let user = |name: &str| {
        Account::User(rig.service.system().directory().find_user_by_name(name).unwrap())
    };
    let (a, b) = (user("a"), user("b"));
    let (mut elsewhere, mut beside, core) = (flow(9), flow(0), flow(8));
    elsewhere.remote.set_port(7);
    beside.remote.set_port(7);
    rig.service.cx.settings.trusted = vec![core.remote.ip()];
    let routine = rig.send(0, &invite(0, "fire")).remove(1).response(200);
    let class = |rig: &Rig, flow, message: &Message| {
        let sender = rig.service.classify(flow, &message.to_bytes());
        (sender.account, sender.class)
    };
    let asserted = emergency(0).with("P-Asserted-Identity", "<sip:b@x>");
    for (flow, message, expected) in [
        (flow(0), &report(1), (a, Class::New)),
        (flow(0), &emergency(0), (a, Class::Emergency)),
        (flow(1), &routine, (b, Class::Continuing)),
        (core, &asserted, (b, Class::Emergency)),
        (core, &routine, (b, Class::Continuing)),
        (beside, &emergency(0), (Account::of_host(beside), Class::Emergency)),
        (beside, &report(0), (Account::of_host(beside), Class::Unauthenticated)),
        (elsewhere, &emergency(0), (Account::of_host(elsewhere), Class::Unauthenticated)),
    ] {
        assert_eq!(class(&rig, flow, message), expected, "{message:?}");
    }

    let mut rig = Rig::new(9);
    let mut urgent = emergency(0).to_bytes();
    urgent.splice(.."INVITE sip:chat".len(), *b"INVITE sip:fire");
    let answer = rig.send(0, &Message::parse(&urgent).0).remove(1).response(200);
    assert_eq!(class(&rig, flow(1), &answer), (b, Class::Emergency));
}

#[test]
fn a_finished_call_takes_little_room_and_its_repeated_requests_change_nothing() {
    let mut rig = Rig::new(9);
    rig.service.cx.transactions = Transactions::with_limit(80, rig.now);
    for _ in 0..100 {
        let invite = invite(0, "chat");
        let success = rig.join(0, &invite);
        let bye = following(&invite, &success, "BYE", 2);
        let answer = rig.send(0, &bye);
        assert_eq!((status(&answer), rig.send(0, &bye)), (Some(200), answer));
        assert_eq!(names(&rig.send(0, &invite)), [""; 0]);
        assert_eq!(names(&rig.send(0, &following(&invite, &invite, "CANCEL", 1))), ["200"]);
    }
    rig.assert_nothing_is_left();
}
