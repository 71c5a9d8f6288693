//! The service in virtual time: timers, crossing requests, and damaged input.

mod cores;
mod crashes;
mod crowd;
mod delegation;
mod loss;
mod network;
mod private_calls;
mod quotas;

use crate::{Parsing, Prepared, Service, Settings, Transmit};
use serde_json::json;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{Change, PortPlan};
use talkplane_directory::{Definition, Directory, Domain, Kind, Tables};
use talkplane_mcptt::{Capacity, NodeId, System};
use talkplane_sip::mcptt::{Body, Info};
use talkplane_sip::{Flow, Message, Protocol, digest, random_token, sdp};

const NAMES: [&str; 3] = ["a", "b", "c"];

struct Rig {
    service: Service,
    now: Instant,
}

fn settings() -> Settings {
    Settings {
        domain: "x".into(),
        listen: Vec::new(),
        trusted: Vec::new(),
        trusted_names: Vec::new(),
        resolved_cores: Vec::new(),
        tls: None,
        digest: vec![digest::Algorithm::Md5, digest::Algorithm::Sha256],
        issuers: Vec::new(),
        require_token: false,
        require_scope: false,
        services: None,
        media_networks: Some(vec!["10.0.0.0/8".parse().unwrap()]),
        keep_alive: None,
        nat_keep_alive: Some(Duration::from_secs(25)),
        session_expires: Duration::from_secs(1800),
        min_session_expires: Duration::from_secs(90),
        resource_priority: ["mcpttp.0", "mcpttp.14", "mcpttp.15"].map(Into::into),
        location_interval: None,
        private_call: Default::default(),
    }
}

fn flow(client: usize) -> Flow {
    Flow::new(
        Protocol::Udp,
        "192.0.2.1:5060".parse().unwrap(),
        SocketAddr::from(([192, 0, 2, 10 + client as u8], 5060)),
    )
}

fn description(host: &str) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\nm=application 4002 udp MCPTT\r\n"
    )
}

fn request(client: usize, method: &str, to: &str) -> Message {
    let (id, name) = (random_token(), NAMES[client]);
    Message::request(method, &format!("sip:{to}@x"))
        .with("Via", format_args!("SIP/2.0/UDP {};branch=z9hG4bK{id}", flow(client).remote))
        .with("From", format_args!("<sip:{name}@x>;tag=1"))
        .with("To", format_args!("<sip:{to}@x>"))
        .with("Call-ID", id)
        .with("CSeq", format_args!("1 {method}"))
        .with("Contact", format_args!("<sip:{name}@{}>", flow(client).remote))
}

fn invite(client: usize, group: &str) -> Message {
    request(client, "INVITE", group)
        .with_body(sdp::MEDIA_TYPE, description(&flow(client).remote.ip().to_string()))
}

/// A request in the dialog that `success` began.
fn following(first: &Message, success: &Message, method: &str, number: u32) -> Message {
    let copied = ["Via", "From", "Call-ID"]
        .into_iter()
        .fold(Message::request(method, "sip:x"), |request, name| {
            request.with_each(name, first.header(name))
        });
    copied.with_each("To", success.header("To")).with("CSeq", format_args!("{number} {method}"))
}

/// What another node makes of a message.
fn delegate(parsing: &Parsing, message: &[u8]) -> Option<Prepared> {
    let report = Parsing::report(&parsing.order(message)?)?;
    parsing.take_report(message, &report).map(|(prepared, _)| prepared)
}

fn names(messages: &[Message]) -> Vec<String> {
    messages
        .iter()
        .map(|message| {
            message.status().map_or(message.method().into(), |status| status.to_string())
        })
        .collect()
}

impl Rig {
    /// A server at which nobody has registered.
    fn started(legs: usize, now: Instant) -> Self {
        let ids = NAMES.map(|name| format!("sip:{name}@x"));
        let users = ids
            .each_ref()
            .map(|id| json!({"id": id, "password": "p", "allow": ["emergency", "private-call"], "affiliate": ["sip:fire@x"]}));
        let groups = json!([{"id": "sip:fire@x", "members": ids}, {"id": "sip:chat@x", "model": "chat", "members": ids}]);
        let mut tables = Tables::default();
        tables.users = serde_json::from_value(json!(users)).unwrap();
        tables.groups = serde_json::from_value(groups).unwrap();
        let directory = Directory::new(&Domain("x".into()), tables).unwrap();
        let capacity = Capacity {
            name: None,
            public_addresses: Vec::new(),
            further_nics: Vec::new(),
            addresses: vec!["192.0.2.1/24".parse().unwrap()],
            ports: PortPlan::new(100..=103, 1).unwrap(),
            calls: 4,
            legs,
        };
        let mut rig = Self { service: Service::new(settings(), directory, None, now), now };
        rig.service.act(|system| system.add_node(NodeId::OWN, capacity));
        rig.service.act(|system| system.open_node(NodeId::OWN, true));
        rig
    }

    fn new(legs: usize) -> Self {
        let mut rig = Self::started(legs, Instant::now());
        for client in 0..NAMES.len() {
            let register = rig.authorized_register(client);
            assert_eq!(names(&rig.send(client, &register)), ["200"]);
        }
        rig
    }

    fn authorized_register(&mut self, client: usize) -> Message {
        let register = request(client, "REGISTER", NAMES[client]);
        let challenge = self.send(client, &register).remove(0);
        digest::authorize(register, &challenge, NAMES[client], "p").unwrap()
    }

    fn sent(&mut self) -> Vec<Message> {
        std::iter::from_fn(|| self.service.poll_transmit())
            .map(|transmit| Message::parse(&transmit.bytes).0)
            .collect()
    }

    fn send(&mut self, client: usize, message: &Message) -> Vec<Message> {
        self.deliver(client, &message.to_bytes());
        self.sent()
    }

    fn deliver(&mut self, client: usize, bytes: &[u8]) {
        let sender = self.service.classify(flow(client), bytes);
        // The second client's messages are read ahead, as they are where there are cores to spare, and the third's
        // by another node.
        let parsing = self.service.parsing(flow(client), bytes, sender);
        let prepared = match client {
            1 => Some(parsing.run(bytes)),
            2 => delegate(&parsing, bytes),
            _ => None,
        };
        let prepared = prepared.unwrap_or_else(|| Prepared::new(flow(client), bytes));
        self.service.receive(prepared, sender.class, None);
    }

    /// What is sent meanwhile, without retransmissions.
    fn wait(&mut self, seconds: u32) -> Vec<Message> {
        let mut sent = Vec::new();
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            self.service.advance(self.now);
            for message in self.sent() {
                sent.extend((!sent.contains(&message)).then_some(message));
            }
        }
        sent
    }

    /// Joins the chat, and returns the 200.
    fn join(&mut self, client: usize, invite: &Message) -> Message {
        let success = self.send(client, invite).pop().unwrap();
        self.send(client, &following(invite, &success, "ACK", 1));
        success
    }

    fn accept(&mut self, client: usize, invite: &Message, host: &str) -> Vec<Message> {
        self.send(
            client,
            &invite.response(200).with_to_tag("t").with_body(sdp::MEDIA_TYPE, description(host)),
        )
    }

    fn assert_nothing_is_left(&mut self) {
        self.wait(300);
        assert_eq!(
            (self.service.system().view().size(), self.service.cx.transactions.len()),
            ((0, 0), 0)
        );
        assert!(self.service.is_quiet() && self.service.system().view().holds_no_media());
        assert!(self.service.cx.subscriptions.is_empty() && self.service.cx.quotas.is_settled());
        assert!(self.service.cx.transactions.is_settled());
    }
}

#[test]
fn a_session_lives_while_it_is_refreshed() {
    let mut rig = Rig::new(9);
    let invite = invite(0, "chat").with("Supported", "timer");
    let success = rig.join(0, &invite);
    assert_eq!(names(&rig.wait(1700)), [""; 0]);
    assert_eq!(
        names(&rig.send(0, &following(&invite, &success, "UPDATE", 2).with("Supported", "timer"))),
        ["200"]
    );
    assert_eq!(names(&rig.send(0, &following(&invite, &success, "BYE", 1))), ["500"]);
    assert_eq!((names(&rig.wait(1767)), names(&rig.wait(1))), (vec![], vec!["BYE".into()]));
    rig.assert_nothing_is_left();
}

#[test]
fn members_who_were_out_of_reach_are_invited_as_soon_as_the_halves_meet() {
    // First our invitations have only backed off, and then they have timed out.
    for apart in [17, 40] {
        let mut rig = Rig::new(9);
        let call = invite(0, "fire");
        let invitations = rig.send(0, &call);
        let to_b = invitations.iter().find(|own| own.uri().starts_with("sip:b@")).unwrap();
        let success =
            rig.accept(1, to_b, "192.0.2.11").into_iter().find(|own| own.status() == Some(200));
        rig.send(0, &following(&call, &success.unwrap(), "ACK", 1));
        rig.wait(apart);

        rig.service.merge(&[], &[], talkplane_mcptt::Clocks(rig.now, std::time::SystemTime::now()));
        let sent = rig.wait(1);
        assert_eq!(names(&sent), ["INVITE"], "{apart}");
        rig.accept(2, &sent[0], "192.0.2.12");
        assert_eq!(rig.service.system().view().size(), (1, 3));
    }
}

#[test]
fn our_refresh_survives_glare_and_finds_a_vanished_client() {
    let mut rig = Rig::new(9);
    let invite = invite(0, "chat");
    let success = rig.join(0, &invite);
    let refresh = rig.wait(900).remove(0);
    assert_eq!(refresh.body(), success.body());
    assert_eq!(refresh.header("P-Asserted-Identity"), Some("<sip:mcptt@x>"));
    let crossing =
        following(&invite, &success, "INVITE", 2).with_body(sdp::MEDIA_TYPE, invite.body());
    assert_eq!(names(&rig.send(0, &crossing)), ["491"]);
    assert_eq!(names(&rig.send(0, &refresh.response(491))), ["ACK"]);
    assert_eq!(names(&rig.wait(40)), ["INVITE", "BYE"]);
    rig.assert_nothing_is_left();
}

#[test]
fn an_upgrade_that_crosses_a_members_reinvite_reaches_it_right_afterwards() {
    let mut rig = Rig::new(9);
    let invites = [0, 1].map(|client| invite(client, "chat"));
    let successes = [0, 1].map(|client| rig.join(client, &invites[client]));
    let again = |client: usize, method, number| {
        following(&invites[client], &successes[client], method, number)
    };
    let offer = |client: usize| {
        (sdp::MEDIA_TYPE, String::from_utf8_lossy(invites[client].body()).to_string())
    };
    let emergency = Info::with(|info| info.emergency = Some(true));
    let upgrade =
        rig.send(0, &again(0, "INVITE", 2).with_parts([offer(0), emergency.part()])).remove(1);
    rig.send(0, &again(0, "ACK", 2));
    assert_eq!(names(&rig.send(1, &again(1, "INVITE", 2).with_parts([offer(1)]))), ["491"]);
    assert_eq!(names(&rig.send(1, &upgrade.response(491))), ["ACK"]);
    assert_eq!(names(&rig.send(1, &again(1, "INVITE", 3).with_parts([offer(1)]))), ["200"]);
    let repeated = rig.send(1, &again(1, "ACK", 3)).remove(0);
    assert_eq!(Info::of(&repeated).unwrap().emergency, Some(true));
    assert_eq!(names(&rig.accept(1, &repeated, "192.0.2.11")), ["ACK"]);
    assert_eq!(names(&rig.wait(60)), [""; 0]);
}

#[test]
fn a_subscription_ends_when_it_expires_or_its_subscriber_is_gone() {
    let mut rig = Rig::new(9);
    let subscribe = |client| {
        request(client, "SUBSCRIBE", "mcptt").with("Event", "presence").with("Expires", 60)
    };
    let notify = rig.send(0, &subscribe(0)).remove(1);
    rig.send(0, &notify.response(200));
    assert_eq!(names(&rig.send(1, &subscribe(1))), ["200", "NOTIFY"]);
    rig.wait(59);
    let last = rig.wait(1);
    assert_eq!(
        (last.len(), last[0].header("Subscription-State")),
        (1, Some("terminated;reason=timeout"))
    );
    rig.assert_nothing_is_left();
}

#[test]
fn a_silent_client_is_asked_and_one_that_does_not_answer_is_let_go() {
    let mut rig = Rig::new(9);
    rig.service.cx.settings.keep_alive = Some(Duration::from_secs(60));
    rig.join(0, &invite(0, "chat"));
    let probe = rig.wait(76).remove(0);
    rig.send(0, &probe.response(405));
    assert_eq!(
        (probe.method(), names(&rig.wait(40)).len(), rig.service.system().view().size().1),
        ("OPTIONS", 0, 1)
    );
    assert_eq!(names(&rig.wait(55)), ["OPTIONS", "BYE"]);
    rig.assert_nothing_is_left();
}

#[test]
fn a_200_without_an_ack_ends_in_a_bye() {
    let mut rig = Rig::new(9);
    rig.send(0, &invite(0, "chat"));
    let sent = rig.wait(32);
    assert_eq!(names(&sent), ["200", "BYE"]);
    assert_eq!(sent[1].header("Reason"), Some("SIP;cause=408;text=\"no ACK came\""));
    rig.assert_nothing_is_left();
}

#[test]
fn a_call_that_nobody_answers_fails_after_the_ringing_time() {
    let mut rig = Rig::new(9);
    let sent = rig.send(0, &invite(0, "fire"));
    assert_eq!(names(&sent), ["100", "INVITE", "INVITE"]);
    rig.send(1, &sent[1].response(180));
    let retry = rig.send(2, &sent[2].response(422).with("Min-SE", 3600));
    assert_eq!(retry[1].header("Session-Expires"), Some("3600"));
    assert_eq!(
        (names(&rig.wait(29)), names(&rig.wait(1))),
        (vec!["INVITE".into()], vec!["CANCEL".into(), "480".into()])
    );
    rig.assert_nothing_is_left();
}

#[test]
fn two_callers_at_once_end_up_in_one_call() {
    let mut rig = Rig::new(9);
    let invitations = rig.send(0, &invite(0, "fire"));
    rig.send(1, &invitations[1].response(180));
    assert_eq!(names(&rig.send(1, &invite(1, "fire"))), ["CANCEL", "200", "200"]);
    assert_eq!(names(&rig.accept(1, &invitations[1], "192.0.2.11")), ["ACK", "BYE"]);
    assert_eq!(rig.service.system().view().size(), (1, 3));
    rig.assert_nothing_is_left();
}

#[test]
fn a_member_whose_address_is_taken_is_moved_to_another_port() {
    let mut rig = Rig::new(9);
    let invitations = rig.send(0, &invite(0, "fire"));
    rig.accept(1, &invitations[1], "10.0.0.7");
    let sent = rig.accept(2, &invitations[2], "10.0.0.7");
    assert_eq!(names(&sent), ["ACK", "INVITE"]);
    let joins =
        std::iter::from_fn(|| rig.service.poll_command()).filter_map(|(_, command)| match command
            .change
        {
            Change::Join(leg) => Some(leg.local_port),
            _ => None,
        });
    assert_eq!(joins.collect::<Vec<_>>(), [102, 102, 100]);
    assert!(String::from_utf8_lossy(sent[1].body()).contains("m=audio 100 "));
}

#[test]
fn a_full_server_says_when_to_retry_and_a_stopping_one_refuses() {
    let mut rig = Rig::new(1);
    rig.join(0, &invite(0, "chat"));
    for group in ["chat", "fire"] {
        let refusal = rig.send(1, &invite(1, group)).remove(0);
        assert_eq!((refusal.status(), refusal.header("Retry-After")), (Some(503), Some("10")));
    }
    rig.service.act(System::close);
    assert_eq!(names(&rig.send(1, &invite(1, "chat"))), ["BYE", "503"]);
    rig.assert_nothing_is_left();
}

#[test]
fn credentials_work_once_from_one_host_for_a_while() {
    let mut rig = Rig::new(9);
    let afresh =
        |register: &Message| register.clone().without("Call-ID").with("Call-ID", random_token());
    let register = rig.authorized_register(0);
    let statuses = [
        (1, afresh(&register)),
        (0, register.clone()),
        (0, register.clone()),
        (0, afresh(&register)),
    ];
    assert_eq!(
        statuses.map(|(client, register)| rig.send(client, &register)[0].status().unwrap()),
        [401, 200, 200, 401]
    );

    let late = rig.authorized_register(0);
    let theft = rig.authorized_register(1).without("To").with("To", "<sip:a@x>");
    assert_eq!(names(&rig.send(1, &theft)), ["403"]);
    rig.wait(302);
    assert!(rig.send(0, &late)[0].header("WWW-Authenticate").unwrap().contains("stale=true"));
    rig.wait(3600);
    assert_eq!(names(&rig.send(0, &invite(0, "chat"))), ["404"], "the registration has expired");
}

#[test]
fn a_digest_that_was_computed_ahead_counts_only_if_it_fits_the_present_password() {
    let cases = [("p", "p", "200"), ("q", "p", "403"), ("p", "q", "403"), ("q", "q", "200")];
    for ((given, changed_to, status), is_delegated) in
        cases.into_iter().flat_map(|case| [(case, false), (case, true)])
    {
        let (mut rig, register) = (Rig::new(9), request(0, "REGISTER", "a"));
        let challenge = rig.send(0, &register).remove(0);
        let bytes = digest::authorize(register, &challenge, "a", given).unwrap().to_bytes();
        let sender = rig.service.classify(flow(0), &bytes);
        let parsing = rig.service.parsing(flow(0), &bytes, sender);
        let prepared =
            if is_delegated { delegate(&parsing, &bytes).unwrap() } else { parsing.run(&bytes) };
        assert!(prepared.proof.is_some());

        let user = json!({"id": "sip:a@x", "password": changed_to});
        let user = Definition::from_json(Kind::User, &user, &Domain("x".into())).unwrap();
        rig.service.reconfigure(&[(user.name(), Some(user))], &Default::default());
        rig.service.receive(prepared, sender.class, None);
        assert_eq!(names(&rig.sent()), [status], "{given} for {changed_to}");
    }
}

#[test]
fn damaged_and_disorderly_traffic_leaves_nothing_behind() {
    let mut rng = fastrand::Rng::with_seed(14);
    let mut rig = Rig::new(5);
    let (mut pool, mut accepted) = (Vec::<(usize, Message)>::new(), 0);
    for _ in 0..20_000 {
        let client = rng.usize(..NAMES.len());
        let (client, message) = match rng.u8(..4) {
            0 if rng.u8(..3) == 0 => {
                let callees = [(client + 1) % NAMES.len(), rng.usize(..NAMES.len())];
                (client, private_calls::private(client, &callees[..rng.usize(1..=2)]))
            }
            0 => (client, invite(client, rng.choice(["chat", "fire"]).unwrap())),
            _ if pool.is_empty() => continue,
            _ => pool.swap_remove(rng.usize(..pool.len())),
        };
        let mut bytes = message.to_bytes();
        if rng.u8(..5) == 0 {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.choice(*b" :;<\"\n09\xff").unwrap();
        }
        rig.deliver(client, &bytes);
        rig.now += Duration::from_millis(rng.u64(..300));
        rig.service.advance(rig.now);
        while let Some(Transmit { flow: to, bytes, .. }) = rig.service.poll_transmit() {
            let (sent, client) = (
                Message::parse(&bytes).0,
                (0..NAMES.len()).position(|client| flow(client) == to).unwrap(),
            );
            let offer = description(rng.choice(["192.0.2.10", "10.0.0.7"]).unwrap());
            let (method, number) = rng
                .choice([
                    ("ACK", 1),
                    ("ACK", 1),
                    ("CANCEL", 1),
                    ("BYE", 9),
                    ("INVITE", 2),
                    ("UPDATE", 3),
                ])
                .unwrap();
            assert!(
                sent.status().is_some()
                    || sent.method() != "BYE"
                    || sent.header("Reason").is_some()
            );
            accepted += usize::from(sent.status() == Some(200));
            let reaction = match sent.status() {
                None => sent
                    .response(rng.choice([180, 200, 200, 200, 481, 486, 491]).unwrap())
                    .with_to_tag("t"),
                Some(_) => following(&sent, &sent, method, number),
            };
            pool.extend(
                (pool.len() < 12).then(|| (client, reaction.with_body(sdp::MEDIA_TYPE, offer))),
            );
        }
        while rig.service.poll_command().is_some() {}
    }
    assert!(accepted > 200, "too little got through to show anything: {accepted}");
    rig.service.act(System::close);
    rig.assert_nothing_is_left();
}
