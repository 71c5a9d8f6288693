//! The whole SIP service, driven by a fuzzer that is any of three registered clients.

use serde_json::{from_value, json};
use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};
use talkplane_dataplane::table::PortPlan;
use talkplane_directory::{Directory, Domain, Tables};
use talkplane_mcptt::{Capacity, Clocks, NodeId, System};
use talkplane_signalling::{Prepared, Service, Settings};
use talkplane_sip::{Flow, Message, Protocol, digest};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// What parts the steps of an input.
const SEPARATOR: &str = "\n#";
const MAX_STEPS: usize = 32;

/// The service, and the last request and response that each client has been sent.
struct Scene {
    service: Service,
    now: Instant,
    requests: [Option<Message>; 3],
    responses: [Option<Message>; 3],
    successes: usize,
}

fn flow(client: usize) -> Flow {
    let address = |host: usize| SocketAddr::from(([192, 0, 2, host as u8], 5060));
    Flow::new(Protocol::Udp, address(1), address(10 + client))
}

fn directory() -> Option<Directory> {
    let ids = NAMES.map(|name| format!("sip:{name}@x"));
    let allow = [
        "emergency",
        "imminent-peril",
        "cancel-emergency",
        "broadcast",
        "regroup",
        "adhoc",
        "private-call",
        "remote-selection",
        "remote-affiliation",
    ];
    let user = |id| json!({"id": id, "password": "p", "allow": allow, "affiliate": ["sip:fire@x"]});
    let mut tables = Tables::default();
    tables.users = from_value(ids.iter().map(user).collect()).ok()?;
    tables.groups = from_value(json!([
        {"id": "sip:fire@x", "members": ids},
        {"id": "sip:chat@x", "model": "chat", "members": ids},
        {"id": "sip:pattern@x", "template": true},
    ]))
    .ok()?;
    tables.aliases = from_value(json!([{"id": "sip:chief@x", "users": ids}])).ok()?;
    Directory::new(&Domain("x".into()), tables).ok()
}

impl Scene {
    fn new() -> Option<Self> {
        let settings = Settings {
            domain: "x".into(),
            listen: Vec::new(),
            trusted: Vec::new(),
            trusted_names: Vec::new(),
            resolved_cores: Vec::new(),
            tls: None,
            digest: vec![digest::Algorithm::Md5],
            issuers: Vec::new(),
            require_token: false,
            require_scope: false,
            services: None,
            media_networks: None,
            keep_alive: Some(Duration::from_secs(60)),
            nat_keep_alive: Some(Duration::from_secs(25)),
            session_expires: Duration::from_secs(1800),
            min_session_expires: Duration::from_secs(90),
            resource_priority: ["mcpttp.0", "mcpttp.14", "mcpttp.15"].map(Into::into),
            location_interval: None,
            private_call: Default::default(),
        };
        let (now, (requests, responses)) = (Instant::now(), Default::default());
        let service = Service::new(settings, directory()?, None, now);
        let mut scene = Self { service, now, requests, responses, successes: 0 };
        let (addresses, ports) = (vec!["192.0.2.1/24".parse().ok()?], PortPlan::new(100..=107, 1)?);
        scene.service.act(|system| {
            system.add_node(
                NodeId::OWN,
                Capacity {
                    name: None,
                    public_addresses: Vec::new(),
                    further_nics: Vec::new(),
                    addresses,
                    ports,
                    calls: 3,
                    legs: 7,
                },
            );
            system.open_node(NodeId::OWN, true);
        });
        for (client, name) in NAMES.into_iter().enumerate() {
            let register = format!(
                "REGISTER sip:x SIP/2.0\nVia: SIP/2.0/UDP x\nFrom: <sip:{name}@x>;tag=1\nTo: <sip:{name}@x>\n\
                 Call-ID: {name}\nCSeq: 1 REGISTER\nContact: <sip:{name}@x>\n\n"
            );
            scene.send(client, register.as_bytes());
        }
        (std::mem::take(&mut scene.successes) == NAMES.len()).then_some(scene)
    }

    /// Sends a message, and again with the client's password if that is asked for.
    fn send(&mut self, client: usize, bytes: &[u8]) {
        self.deliver(client, bytes);
        if let Some(challenge) = self.responses[client].take_if(|own| own.status() == Some(401))
            && let Some(again) =
                digest::authorize(Message::parse(bytes).0, &challenge, NAMES[client], "p")
        {
            self.deliver(client, &again.to_bytes());
        }
    }

    fn deliver(&mut self, client: usize, bytes: &[u8]) {
        let class = self.service.classify(flow(client), bytes).class;
        self.service.receive(Prepared::new(flow(client), bytes), class, None);
        self.wait(0);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.service.advance(self.now);
        while self.service.poll_command().is_some() {}
        self.service.changed_records(Clocks(self.now, UNIX_EPOCH));
        self.service.drain_journal(UNIX_EPOCH);
        while let Some(transmit) = self.service.poll_transmit() {
            let client = (0..NAMES.len()).find(|&client| flow(client) == transmit.flow);
            let client = client.expect("the server sends only to its clients");
            let message = Message::parse(&transmit.bytes).0;
            self.successes += usize::from(message.status() == Some(200));
            match message.status() {
                Some(_) => self.responses[client] = Some(message),
                None if message.method() != "ACK" => self.requests[client] = Some(message),
                None => {}
            }
        }
    }

    /// Plays one step: a digit for the client, a digit for the wait before it, and a message.
    ///
    /// In the message, `$TO` is the To header of the client's last response, and `$ECHO` the headers that answer its
    /// last request. So a fuzzer need not guess tags and branches.
    fn play(&mut self, step: &str) {
        let mut characters = step.chars();
        let mut digit = || characters.next().map_or(0, |digit| digit as usize % 16);
        let (client, wait) = (digit() % NAMES.len(), digit());
        self.wait((1 << wait) / 2);
        let to = self.responses[client].as_ref().and_then(|response| response.header("To"));
        let echo = self.requests[client].iter().flat_map(|request| {
            let line = |name| format!("{name}: {}", request.header(name).unwrap_or_default());
            ["Via", "From", "Call-ID", "CSeq", "To"].map(line)
        });
        let text = characters.as_str().replacen("$TO", to.unwrap_or_default(), 1);
        self.send(client, text.replacen("$ECHO", &Vec::from_iter(echo).join("\n"), 1).as_bytes());
    }
}

/// Plays an input against a new service. Returns how many requests succeeded.
///
/// # Panics
///
/// If anything is left once the server has closed and every timer has run.
pub fn service(input: &[u8]) -> usize {
    let mut scene = Scene::new().expect("the site is valid, and its clients can register");
    String::from_utf8_lossy(input)
        .split(SEPARATOR)
        .take(MAX_STEPS)
        .for_each(|step| scene.play(step));
    let successes = scene.successes;
    scene.service.act(System::close);
    // A registration may last a week, and a cancelled invitation some minutes.
    [700_000, 200, 200, 200].into_iter().for_each(|seconds| scene.wait(seconds));
    let (service, view) = (&scene.service, scene.service.system().view());
    assert!(service.is_quiet() && view.holds_no_media() && !service.has_backlog());
    let [(.., transactions), (.., subscriptions), _] = service.gauges();
    assert_eq!((view.size(), transactions, subscriptions), ((0, 0), 0, 0));
    successes
}
