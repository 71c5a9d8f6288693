//! The client's SIP task: its registration, and the requests that it makes.

mod answering;
mod calling;
mod news;
mod servers;
mod session;

use crate::media::Action;
use crate::{Call, CallOptions, Error, Notice, Options, Position, Presence};
use calling::Opening;
use news::Watch;
use session::Session;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Info};
use talkplane_sip::transport::{Delivery, Tls, Transport, local_address_towards};
use talkplane_sip::{
    Dialog, Endpoint, Event, Flow, Incoming, Message, Outgoing, Protocol, Uri, digest, random_token,
};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep_until;

const REGISTRATION_SECONDS: u32 = 600;
/// Registering again this often also keeps a NAT's binding open, and outlasts a server's restart.
const REGISTER_EVERY: Duration = Duration::from_secs(25);

type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// A request to the server that needs only its status.
pub(crate) struct Request {
    pub(crate) method: &'static str,
    pub(crate) headers: Vec<(&'static str, String)>,
    pub(crate) info: Info,
    pub(crate) body: Option<Part>,
}

/// What a call is to: the group in `info`, or else whom it and `list` describe.
pub(crate) struct Target {
    pub(crate) info: Info,
    pub(crate) list: Option<Part>,
    /// The session identity of the very call to rejoin.
    pub(crate) session: Option<String>,
}

impl Target {
    pub(crate) fn group(group: String, session: Option<String>) -> Box<Self> {
        Box::new(Self {
            info: Info::with(|info| info.request_uri = Some(group)),
            list: None,
            session,
        })
    }
}

/// Sessions are named by our tag.
pub(crate) enum Order {
    Register(Reply<()>),
    Unregister(Reply<()>),
    Request(Box<Request>, Reply<()>),
    Locate(Position, Reply<()>),
    /// Of this user, and whether it is watched from now on.
    Presence(String, bool, Reply<Presence>),
    /// Of this group's call with this session identity.
    Participants(String, String, Reply<()>),
    PreEstablish(Reply<()>),
    Call(Box<Target>, CallOptions, Reply<Call>),
    PickUp(bool, Reply<()>),
    /// A re-INVITE, which is answered with those whom it could not add to the call.
    Change(String, Box<Info>, Option<Part>, Reply<Vec<String>>),
    /// Whether a pre-established session has a call.
    Carrying(String, bool),
    /// This session leaves the call with this identity, perhaps with a Reason.
    HangUp(String, String, Option<&'static str>, Reply<()>),
}

enum Purpose {
    /// Only the outcome matters, if even that.
    Plain(Option<Reply<()>>),
    Open(Box<Session>, Opening),
    Change(String, Box<Info>, Reply<Vec<String>>),
    Refer(String),
    Subscribe(String),
}

/// A request, kept in case the server asks for credentials.
struct Pending {
    request: Option<Message>,
    purpose: Purpose,
    /// Whether its success puts our user in an emergency, or ends that.
    emergency: Option<bool>,
}

/// What a request says of its sender's own emergency.
fn emergency_in(request: &Message) -> Option<bool> {
    let info = Info::of(request.referral().as_ref().unwrap_or(request)).ok()?;
    info.emergency.or(info.alert).filter(|_| info.originated_by.is_none())
}

pub(crate) struct Agent {
    options: Options,
    user: Uri,
    /// Its MCPTT client ID, and its `+sip.instance`.
    id: String,
    flow: Flow,
    servers: servers::Servers,
    transport: Transport,
    endpoint: Endpoint<Pending>,
    /// By our tag.
    sessions: HashMap<String, (Dialog, Session)>,
    watches: HashMap<String, Watch>,
    /// Invitations that wait for the user, each with our tag.
    ringing: VecDeque<(Incoming, String)>,
    position: Option<Position>,
    /// Until its user cancels that, every call is an emergency call (TS 23.379 10.6.2.6.1.1, NOTE 3).
    in_emergency: bool,
    /// When the server next wants a location report, and how often.
    reporting: Option<(Instant, Duration)>,
    registration_id: String,
    /// One count serves every request, which keeps each dialog's rising.
    sequence: u32,
    orders: mpsc::Sender<Order>,
    answered: mpsc::Sender<Call>,
    notices: mpsc::Sender<Notice>,
}

pub(crate) fn parse_id(text: &str) -> Result<Uri, Error> {
    Uri::parse(text).map_err(|cause| {
        Error::Invalid(format!("{text:?} is not an ID like sip:name@example.org: {cause}"))
    })
}

impl Agent {
    pub(crate) fn new(
        options: Options,
        id: String,
        orders: mpsc::Sender<Order>,
        answered: mpsc::Sender<Call>,
        notices: mpsc::Sender<Notice>,
    ) -> Result<Self, Error> {
        let host =
            options.local_address.map_or_else(|| local_address_towards(options.server), Ok)?;
        let tls =
            options.tls_authorities.as_deref().map(|pem| Tls::new(None, Some(pem))).transpose()?;
        let protocol = tls
            .as_ref()
            .map_or(if options.tcp { Protocol::Tcp } else { Protocol::Udp }, |_| Protocol::Tls);
        let mut transport = Transport::new(4);
        transport.secure(tls);
        let local = transport.listen(protocol, SocketAddr::new(host, 0))?;
        Ok(Self {
            user: parse_id(&options.user)?,
            id,
            flow: Flow::new(protocol, local, options.server),
            servers: servers::Servers::new(
                [&[options.server], &options.other_servers[..]].concat(),
            ),
            options,
            transport,
            endpoint: Endpoint::new(4096, Instant::now()),
            sessions: HashMap::new(),
            watches: HashMap::new(),
            ringing: VecDeque::new(),
            position: None,
            in_emergency: false,
            reporting: None,
            registration_id: random_token(),
            sequence: 0,
            orders,
            answered,
            notices,
        })
    }

    pub(crate) async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut register_at = Instant::now() + REGISTER_EVERY;
        loop {
            let wake = [self.endpoint.deadline(), self.reporting.map(|(at, _)| at)]
                .into_iter()
                .flatten()
                .fold(register_at, Instant::min);
            let (delivery, order) = tokio::select! {
                delivery = self.transport.receive() => (Some(delivery), None),
                order = orders.recv() => (None, order),
                () = sleep_until(wake.into()) => (None, None),
            };
            let now = Instant::now();
            self.endpoint.advance(now);
            match delivery {
                // Only our own server may invite us.
                Some(Delivery::Received(flow, bytes)) if self.servers.hear(flow.remote) => {
                    _ = self.endpoint.receive(flow, &bytes)
                }
                Some(Delivery::Undeliverable(bytes)) if self.servers.fail() => {
                    self.put_on_wire(self.flow, bytes)
                }
                Some(Delivery::Undeliverable(bytes)) => self.endpoint.undeliverable(&bytes),
                _ => {}
            }
            if let Some(order) = order {
                self.obey(order);
            }
            if now >= register_at {
                register_at = now + REGISTER_EVERY;
                self.register(REGISTRATION_SECONDS, None);
            }
            if let Some((_, interval)) = self.reporting.filter(|(at, _)| now >= *at) {
                self.reporting = Some((now + interval, interval));
                self.report(None, None);
            }
            while let Some(event) = self.endpoint.poll_event() {
                match event {
                    Event::Request(request) => self.serve(&request),
                    Event::Response(pending, sent, response) => {
                        self.conclude(pending, sent, &response)
                    }
                    Event::Acknowledged(..) => {}
                }
            }
            while let Some((flow, message)) = self.endpoint.poll_transmit() {
                self.put_on_wire(flow, message);
            }
            // The server must learn where to reach us now.
            if self.flow.remote != self.servers.current() {
                self.flow = Flow::new(self.flow.protocol, self.flow.local, self.servers.current());
                register_at = now;
            }
        }
    }

    fn put_on_wire(&mut self, mut flow: Flow, message: Vec<u8>) {
        if !message.starts_with(b"SIP/") {
            if !message.starts_with(b"ACK ") {
                self.servers.ask(Instant::now());
            }
            if flow.remote.ip() != self.servers.current().ip() || flow == self.flow {
                flow = Flow::new(self.flow.protocol, self.flow.local, self.servers.current());
            }
        }
        self.transport.send_to(flow, Some(&self.user.host), message);
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Register(reply) => self.register(REGISTRATION_SECONDS, Some(reply)),
            Order::Unregister(reply) => {
                self.sessions
                    .keys()
                    .cloned()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|tag| self.end_session(&tag, None, None));
                self.register(0, Some(reply));
            }
            Order::Request(request, reply) => {
                let Request { method, headers, info, body } = *request;
                let request = headers
                    .into_iter()
                    .fold(self.to(method, None, &random_token()), |request, (name, value)| {
                        request.with(name, value)
                    });
                self.send(
                    request.with_parts(self.signed(info, false).chain(body)),
                    Purpose::Plain(Some(reply)),
                );
            }
            Order::Locate(position, reply) => {
                self.position = Some(position);
                self.report(None, Some(reply));
            }
            Order::Presence(user, lasts, reply) => {
                self.subscribe(user, None, lasts, Watch::Presence(Some(reply)))
            }
            Order::Participants(group, identity, reply) => self.subscribe(
                group,
                Some(&identity),
                true,
                Watch::Participants(Default::default(), Some(reply)),
            ),
            Order::PreEstablish(reply) => self.pre_establish(reply),
            Order::Call(target, options, reply) => self.call(*target, options, reply),
            Order::PickUp(accept, reply) => _ = reply.send(self.pick_up(accept)),
            Order::Change(tag, info, list, reply) => self.change(tag, info, list, reply),
            Order::Carrying(tag, is_busy) => {
                _ = self.sessions.entry(tag).and_modify(|(_, session)| session.is_busy = is_busy)
            }
            Order::HangUp(tag, identity, reason, reply) => {
                self.hang_up(&tag, &identity, reason, reply)
            }
        }
    }

    fn register(&mut self, seconds: u32, reply: Option<Reply<()>>) {
        let request = self.request(
            "REGISTER",
            &format!("sip:{}", self.user.host),
            &self.user.identity(),
            &random_token(),
        );
        let contact = format!("{};+sip.instance=\"<{}>\"", self.contact(), self.id);
        let request = request
            .without("Call-ID")
            .with("Call-ID", &self.registration_id)
            .with("Contact", contact);
        self.send(request.with("Expires", seconds), Purpose::Plain(reply));
    }

    /// A request to one of the server's identities, by default the participating function's.
    fn to(&self, method: &str, identity: Option<&str>, tag: &str) -> Message {
        let server = identity
            .map_or_else(|| format!("sip:{}@{}", mcptt::FUNCTION, self.user.host), Into::into);
        self.request(method, &server, &server, tag)
            .with_mcptt_routing()
            .with("P-Preferred-Service", mcptt::SERVICE)
    }

    fn request(&self, method: &str, uri: &str, to: &str, tag: &str) -> Message {
        Message::request(method, uri)
            .with("From", format_args!("<{}>;tag={tag}", self.user.identity()))
            .with("To", format_args!("<{to}>"))
            .with("Call-ID", random_token())
    }

    fn contact(&self) -> String {
        format!("<{}>{}", self.flow.contact_uri("client"), mcptt::FEATURE_TAGS)
    }

    fn send(&mut self, request: Message, purpose: Purpose) {
        let emergency = emergency_in(&request);
        self.transmit(request.clone(), Pending { request: Some(request), purpose, emergency });
    }

    fn transmit(&mut self, request: Message, pending: Pending) {
        self.sequence += 1;
        let cseq = format!("{} {}", self.sequence, request.method());
        self.endpoint.send(self.flow, request.without("CSeq").with("CSeq", cseq), pending);
    }

    fn conclude(
        &mut self,
        Pending { request, purpose, emergency }: Pending,
        sent: Outgoing,
        response: &Message,
    ) {
        if let Some(retry) = request.and_then(|request| {
            digest::authorize(request, response, &self.user.user, &self.options.password)
        }) {
            return self.transmit(retry, Pending { request: None, purpose, emergency });
        }
        let outcome = match (response.status().unwrap_or(0), response.warning()) {
            (200..300, _) => Ok(response),
            (408 | 503, None) => Err(Error::NoAnswer),
            (status, None) => Err(Error::Refused { status, reason: response.reason().into() }),
            (status, Some(warning)) => {
                Err(Error::Refused { status, reason: format!("{} ({warning})", response.reason()) })
            }
        };
        self.in_emergency = emergency.filter(|_| outcome.is_ok()).unwrap_or(self.in_emergency);
        match (purpose, outcome) {
            (Purpose::Plain(reply), outcome) => {
                _ = reply.map(|reply| reply.send(outcome.map(drop)))
            }
            (Purpose::Open(session, opening), outcome) => {
                self.opened(*session, opening, sent, outcome)
            }
            (Purpose::Change(tag, info, reply), outcome) => {
                _ = reply.send(outcome.map(|success| self.changed(&tag, &info, sent, success)))
            }
            (Purpose::Refer(tag), Err(error)) => {
                _ = self.sessions.get(&tag).map(|(_, session)| session.tell(Action::GiveUp(error)))
            }
            (Purpose::Subscribe(tag), Err(error)) => {
                _ = self.watches.remove(&tag).map(|watch| watch.fail(error))
            }
            (Purpose::Refer(_) | Purpose::Subscribe(_), Ok(_)) => {}
        }
    }
}
