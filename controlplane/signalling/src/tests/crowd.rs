//! A large group behind a core: its work is done in small steps, at a pace, with other calls in between.

use super::{description, names, settings};
use crate::{Prepared, Service, Settings};
use serde_json::{Value, json};
use std::collections::{BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use talkplane_dataplane::table::PortPlan;
use talkplane_directory::catalog::{Catalog, Source};
use talkplane_directory::{Directory, Domain, Kind, Tables};
use talkplane_mcptt::{Capacity, NodeId, System};
use talkplane_sip::mcptt::{Body, Conference, Info};
use talkplane_sip::{Flow, Message, Protocol, header, random_token, sdp};

const MEMBERS: usize = 1500;
/// The most messages that one step may send.
const MOST_AT_ONCE: usize = 70;
/// A user who is in no large group.
const OUTSIDER: usize = MEMBERS;

struct Crowd {
    service: Service,
    now: Instant,
}

fn core() -> Flow {
    let address = |host| SocketAddr::from(([192, 0, 2, host], 5060));
    Flow::new(Protocol::Udp, address(1), address(2))
}

fn id(name: impl std::fmt::Display) -> String {
    format!("sip:{name}@x")
}

fn offer(user: usize) -> (&'static str, String) {
    (sdp::MEDIA_TYPE, description(&Ipv4Addr::from_bits((10 << 24) + 1 + user as u32).to_string()))
}

fn request(user: usize, method: &str, to: &str) -> Message {
    Message::request(method, &id(to))
        .with("Via", format_args!("SIP/2.0/UDP {};branch=z9hG4bK{}", core().remote, random_token()))
        .with("From", format_args!("<{}>;tag=1", id(user)))
        .with("To", format_args!("<{}>", id(to)))
        .with("Call-ID", random_token())
        .with("CSeq", format_args!("1 {method}"))
        .with("Contact", "<sip:core@192.0.2.2>")
        .with("P-Asserted-Identity", format_args!("<{}>", id(user)))
}

fn emergency(user: usize, group: &str) -> Message {
    let info = Info::with(|info| info.emergency = Some(true));
    request(user, "INVITE", group).with_parts([offer(user), info.part()])
}

fn alert(is_raised: bool) -> Message {
    request(0, "MESSAGE", "all")
        .with_parts([Info::with(|info| info.alert = Some(is_raised)).part()])
}

/// The user that a request of the server's is to.
fn recipient(request: &Message) -> usize {
    let to = header::address(request.header("To").unwrap());
    to.trim_start_matches("sip:").trim_end_matches("@x").parse().unwrap()
}

fn recipients(messages: &[Message], method: &str) -> Vec<usize> {
    let requests = messages.iter().filter(|own| own.status().is_none() && own.method() == method);
    let mut users = Vec::from_iter(requests.map(recipient));
    users.sort_unstable();
    users
}

impl Crowd {
    /// Everyone has registered for a minute, and is affiliated to a group with these further keys.
    fn new(mut all: Value, legs: usize) -> Self {
        let user = |at| json!({"id": id(at), "allow": ["emergency"], "affiliate": if at < MEMBERS { vec![id("all")] } else { vec![] }});
        all["id"] = id("all").into();
        all["members"] = (0..MEMBERS).map(id).collect();
        let help = json!({"id": id("help"), "model": "chat", "members": [id(OUTSIDER)]});
        let mut tables = Tables::default();
        tables.users = serde_json::from_value((0..=OUTSIDER).map(user).collect()).unwrap();
        tables.groups = serde_json::from_value(json!([all, help])).unwrap();
        let directory = Directory::new(&Domain("x".into()), tables).unwrap();
        let (settings, now) =
            (Settings { trusted: vec![core().remote.ip()], ..settings() }, Instant::now());
        let mut crowd = Self { service: Service::new(settings, directory, None, now), now };
        let (addresses, ports) =
            (vec!["192.0.2.1/24".parse().unwrap()], PortPlan::new(100..=103, 1).unwrap());
        crowd.service.act(|system| {
            system.add_node(
                NodeId::OWN,
                Capacity {
                    name: None,
                    public_addresses: Vec::new(),
                    further_nics: Vec::new(),
                    addresses,
                    ports,
                    calls: 4,
                    legs,
                },
            );
            system.open_node(NodeId::OWN, true);
        });
        for user in 0..=OUTSIDER {
            let expiry = if user == OUTSIDER { 3600 } else { 60 };
            let register = request(user, "REGISTER", &user.to_string()).with("Expires", expiry);
            assert_eq!(names(&crowd.send(&register)), ["200"]);
        }
        crowd
    }

    /// A crowd that is in its group's call.
    fn in_call(all: Value, legs: usize) -> Self {
        let mut crowd = Self::new(all, legs);
        let first = crowd.send(&request(0, "INVITE", "all").with_parts([offer(0)]));
        crowd.answer_all(first);
        assert_eq!(crowd.service.system().view().size(), (1, MEMBERS));
        crowd
    }

    /// What the last step has sent, which must be little.
    fn sent(&mut self) -> Vec<Message> {
        let commands = std::iter::from_fn(|| self.service.poll_command()).count();
        let sent = std::iter::from_fn(|| self.service.poll_transmit());
        let sent = Vec::from_iter(sent.map(|transmit| Message::parse(&transmit.bytes).0));
        let events = self.service.drain_journal(std::time::UNIX_EPOCH).0.count();
        assert!(
            sent.len().max(commands).max(events) <= MOST_AT_ONCE,
            "{} {commands} {events}",
            sent.len()
        );
        sent
    }

    fn send(&mut self, message: &Message) -> Vec<Message> {
        let bytes = message.to_bytes();
        let class = self.service.classify(core(), &bytes).class;
        self.service.receive(Prepared::new(core(), &bytes), class, None);
        self.sent()
    }

    fn step(&mut self) -> Option<Vec<Message>> {
        self.service.step().map(|_| self.sent())
    }

    /// Lets this long pass at once, and takes the steps that are then due.
    fn wait(&mut self, length: Duration) -> Vec<Message> {
        self.now += length;
        self.service.set_time(self.now);
        std::iter::from_fn(|| self.step()).flatten().collect()
    }

    /// Has the members answer at once whatever they are sent, until the server is idle. Returns all that it has sent.
    fn answer_all(&mut self, first: Vec<Message>) -> Vec<Message> {
        let (mut waiting, mut all) = (VecDeque::from(first), Vec::new());
        loop {
            while let Some(message) = waiting.pop_front() {
                let reaction = match (message.status(), message.method()) {
                    (Some(200), "INVITE") => Some(super::following(&message, &message, "ACK", 1)),
                    (Some(_), _) | (_, "ACK") => None,
                    (_, "INVITE") => Some(
                        message
                            .response(200)
                            .with_to_tag("t")
                            .with_parts([offer(recipient(&message))]),
                    ),
                    _ => Some(message.response(200)),
                };
                waiting.extend(reaction.map(|reaction| self.send(&reaction)).unwrap_or_default());
                all.push(message);
            }
            let Some(sent) = self.step() else { return all };
            waiting.extend(sent);
        }
    }

    fn assert_emergency_gets_through(&mut self) -> Vec<Message> {
        let sent = self.send(&emergency(OUTSIDER, "help"));
        assert_eq!(sent.last().and_then(Message::status), Some(200));
        sent
    }

    fn assert_nothing_is_left(&mut self) {
        self.service.act(System::close);
        for _ in 0..10 {
            let sent = self.wait(Duration::from_secs(20));
            self.answer_all(sent);
        }
        assert!(self.service.is_quiet() && self.service.system().view().holds_no_media());
        assert!(self.service.cx.quotas.is_settled() && !self.service.has_backlog());
        assert!(self.service.cx.transactions.is_settled());
    }
}

#[test]
fn a_large_groups_caller_is_answered_before_most_are_invited_and_the_rest_are_paced() {
    let mut crowd = Crowd::new(json!({"required": [id(MEMBERS - 1)]}), 2 * MEMBERS);
    let mut sent = crowd.send(&request(0, "INVITE", "all").with_parts([offer(0)]));
    assert_eq!(recipient(&sent[1]), MEMBERS - 1, "the required member is not the first");
    let answer = sent[1].response(200).with_to_tag("t").with_parts([offer(MEMBERS - 1)]);
    assert_eq!(names(&crowd.send(&answer)), ["ACK", "200"]);
    crowd.assert_emergency_gets_through();

    for _ in 0..MEMBERS / 200 {
        let more = crowd.wait(Duration::from_millis(20));
        assert!(more.len() <= 240, "{} were sent in 20 ms", more.len());
        sent.extend(more);
    }
    assert_eq!(recipients(&sent, "INVITE"), Vec::from_iter(1..MEMBERS));
    crowd.assert_nothing_is_left();
}

#[test]
fn a_large_call_waits_for_members_whose_turn_has_yet_to_come() {
    let mut crowd = Crowd::new(json!({}), 2 * MEMBERS);
    let first = crowd.send(&request(0, "INVITE", "all").with_parts([offer(0)]));
    for invitation in &first[1..] {
        assert_eq!(names(&crowd.send(&invitation.response(486).with_to_tag("t"))), ["ACK"]);
    }
    let later = crowd.answer_all(Vec::new());
    assert_eq!(later.iter().filter(|own| own.status() == Some(200)).count(), 1);
}

#[test]
fn a_large_call_ends_in_slices_and_an_emergency_takes_its_seats_at_once() {
    let mut crowd = Crowd::in_call(json!({}), MEMBERS);
    let first = crowd.assert_emergency_gets_through();
    assert_eq!(crowd.service.system().view().size().0, 1);
    assert_eq!(recipients(&crowd.answer_all(first), "BYE"), Vec::from_iter(0..MEMBERS));
    crowd.assert_nothing_is_left();
}

#[test]
fn a_member_hears_that_a_call_is_over_before_it_is_invited_to_the_next() {
    let mut crowd = Crowd::in_call(json!({}), 2 * MEMBERS);
    let call = crowd.service.system().view().call_ids(|_| true)[0];
    crowd.service.act(|system| system.end_call(call)).unwrap();
    let mut sent = crowd.sent();
    sent.extend(crowd.send(&emergency(MEMBERS - 1, "all")));
    let mut released = BTreeSet::new();
    for message in crowd.answer_all(sent).iter().filter(|own| own.status().is_none()) {
        match message.method() {
            "BYE" => assert!(released.insert(recipient(message))),
            _ => assert!(released.contains(&recipient(message))),
        }
    }
    assert_eq!(crowd.service.system().view().size(), (1, MEMBERS));
}

#[test]
fn registrations_that_expire_together_go_one_by_one() {
    let mut crowd = Crowd::in_call(json!({"min_affiliated": 2}), 2 * MEMBERS);
    crowd.service.set_time(crowd.now + Duration::from_secs(61));
    let first = crowd.step().unwrap();
    crowd.assert_emergency_gets_through();
    assert!(crowd.service.system().view().size().1 > MEMBERS / 2);
    assert_eq!(recipients(&crowd.answer_all(first), "BYE"), Vec::from_iter(0..MEMBERS));
}

#[test]
fn a_large_group_hears_of_an_alert_before_it_hears_of_its_end() {
    let mut crowd = Crowd::new(json!({}), 2 * MEMBERS);
    let sent = [true, false, true].map(|is_raised| crowd.send(&alert(is_raised))).concat();
    let mut heard = vec![Vec::new(); MEMBERS];
    for message in crowd.answer_all(sent).iter().filter(|own| own.status().is_none()) {
        heard[recipient(message)].push(Info::of(message).unwrap().alert.unwrap());
    }
    assert!(heard.iter().all(|alerts| alerts == &[true, false, true]));
}

#[test]
fn the_backlog_that_a_user_leaves_counts_in_its_quota() {
    let mut crowd = Crowd::new(json!({}), 2 * MEMBERS);
    let is_refused = |sent: Vec<Message>| names(&sent).contains(&"503".into());
    let taken = (0..100).position(|turn| is_refused(crowd.send(&alert(turn % 2 == 0))));
    assert!(taken.is_some_and(|taken| taken > 30), "{taken:?}");
    crowd.assert_emergency_gets_through();
}

#[test]
fn repeating_a_request_to_members_who_do_not_answer_holds_little_more() {
    type Round = fn(&mut Crowd, usize) -> Vec<Message>;
    let alerts: Round = |crowd, turn| crowd.send(&alert(turn % 2 == 0));
    let calls: Round = |crowd, _| {
        for call in crowd.service.system().view().call_ids(|_| true) {
            crowd.service.act(|system| system.end_call(call)).unwrap();
            crowd.sent();
            crowd.wait(Duration::ZERO);
        }
        crowd.send(&request(0, "INVITE", "all").with_parts([offer(0)]))
    };
    for (method, round) in [("MESSAGE", alerts), ("INVITE", calls)] {
        let mut crowd = Crowd::new(json!({}), 2 * MEMBERS);
        let before = crowd.service.cx.transactions.len();
        for turn in 0..5 {
            let mut sent = round(&mut crowd, turn);
            (0..9).for_each(|_| sent.extend(crowd.wait(Duration::from_millis(20))));
            let mut reached = recipients(&sent, method);
            reached.dedup();
            assert!(reached.len() >= MEMBERS - 1, "{method} {turn} reached {}", reached.len());
            let held = crowd.service.cx.transactions.len() - before;
            assert!(held < MEMBERS + 800, "{held} transactions after {method} {turn}");
        }
        // The last is still repeated to everyone.
        let repeated = (0..40).flat_map(|_| crowd.wait(Duration::from_millis(20)));
        let reached = BTreeSet::from_iter(recipients(&Vec::from_iter(repeated), method));
        assert!(reached.len() >= MEMBERS - 1);
        crowd.assert_nothing_is_left();
    }
}

#[test]
fn an_upgrade_of_a_large_call_reaches_everyone_in_slices() {
    let mut crowd = Crowd::in_call(json!({}), 2 * MEMBERS);
    let first = crowd.send(&emergency(7, "all"));
    let sent = crowd.answer_all(first);
    assert_eq!(recipients(&sent, "INVITE"), Vec::from_iter((0..MEMBERS).filter(|&user| user != 7)));
}

#[test]
fn many_subscribers_each_learn_of_every_participant_in_turn() {
    let mut crowd = Crowd::in_call(json!({}), 2 * MEMBERS);
    let subscribe = |user| request(user, "SUBSCRIBE", "all").with("Event", "conference");
    let present = |sent: &[Message], user| {
        let own = sent.iter().filter(|own| {
            own.status().is_none() && own.method() == "NOTIFY" && recipient(own) == user
        });
        let attendees =
            own.flat_map(|notify| notify.read::<Conference>().unwrap().unwrap().attendees);
        Vec::from_iter(attendees.map(|attendee| (attendee.user, attendee.present)))
    };
    let first = crowd.send(&subscribe(1));
    let everyone = Vec::from_iter((0..MEMBERS).map(|user| (id(user), true)));
    assert_eq!(present(&crowd.answer_all(first), 1), everyone);

    for user in 2..100 {
        let first = crowd.send(&subscribe(user));
        crowd.answer_all(first);
    }
    let leaver = crowd.service.system().directory().find_user(&id(200)).unwrap();
    crowd.service.unregister(leaver);
    let first = crowd.sent();
    let sent = crowd.answer_all(first);
    assert!((1..100).all(|user| present(&sent, user) == [(id(200), false)]));
    crowd.assert_nothing_is_left();
}

#[test]
fn a_large_group_is_deleted_in_steps() {
    let mut crowd = Crowd::in_call(json!({}), 2 * MEMBERS);
    let mut catalog = Catalog::new(crowd.service.system().directory());
    let plan =
        catalog.plan([((Kind::Group, id("all")), None)].into(), Source::Memory).ok().unwrap();
    let ((edits, ad_hoc), mut sent) = (catalog.adopt(plan), Vec::new());
    crowd.service.forget_changes();
    loop {
        let is_done = crowd.service.reconfigure(&edits, &ad_hoc);
        sent.extend(crowd.sent());
        assert!(
            crowd.service.changed_records(talkplane_mcptt::Clocks::now()).len() <= MOST_AT_ONCE
        );
        if is_done {
            break;
        }
    }
    assert_eq!(recipients(&crowd.answer_all(sent), "BYE"), Vec::from_iter(0..MEMBERS));
    assert_eq!(crowd.service.system().directory().find_group(&id("all")), None);
}

#[test]
fn the_clients_of_a_lost_node_are_rehomed_in_steps() {
    let mut crowd = Crowd::in_call(json!({}), 2 * MEMBERS);
    let successor = SocketAddr::from(([192, 0, 2, 3], 5060));
    crowd.service.rehome(Box::new(move |flow| (flow.local != successor).then_some(successor)));
    assert_eq!(recipients(&crowd.answer_all(Vec::new()), "INVITE"), Vec::from_iter(0..MEMBERS));
}
