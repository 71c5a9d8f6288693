//! The client's SIP task: its registration, and the requests that it makes.

mod answering;
mod session;

use crate::{Call, CallOptions, Error, Options};
use session::Session;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_sip::mcptt::{self, Info};
use talkplane_sip::sdp;
use talkplane_sip::transport::{Delivery, Transport, local_address_towards};
use talkplane_sip::{
    Dialog, Endpoint, Event, Flow, Message, Outgoing, Protocol, Uri, digest, random_token,
};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep_until;

const REGISTRATION_SECONDS: u32 = 600;
/// Registering again this often also keeps a NAT's binding open, and outlasts a server's restart.
const REGISTER_EVERY: Duration = Duration::from_secs(25);

type Reply<T> = oneshot::Sender<Result<T, Error>>;

pub(crate) enum Order {
    Register(Reply<()>),
    Unregister(Reply<()>),
    Call(String, CallOptions, Reply<Call>),
    HangUp(String, Reply<()>),
}

enum Purpose {
    /// Only the outcome matters, if even that.
    Plain(Option<Reply<()>>),
    Call(Box<Session>, Reply<Call>),
}

/// A request, kept in case the server asks for credentials.
struct Pending {
    request: Option<Message>,
    purpose: Purpose,
}

pub(crate) struct Agent {
    options: Options,
    user: Uri,
    instance: String,
    flow: Flow,
    transport: Transport,
    endpoint: Endpoint<Pending>,
    /// By our tag.
    sessions: HashMap<String, (Dialog, Session)>,
    registration_id: String,
    /// One count serves every request, which keeps each dialog's rising.
    sequence: u32,
    orders: mpsc::Sender<Order>,
    answered: mpsc::Sender<Call>,
}

fn parse_id(text: &str) -> Result<Uri, Error> {
    Uri::parse(text).map_err(|cause| {
        Error::Invalid(format!("{text:?} is not an ID like sip:name@example.org: {cause}"))
    })
}

impl Agent {
    pub(crate) fn new(
        options: Options,
        orders: mpsc::Sender<Order>,
        answered: mpsc::Sender<Call>,
    ) -> Result<Self, Error> {
        let host =
            options.local_address.map_or_else(|| local_address_towards(options.server), Ok)?;
        let protocol = if options.tcp { Protocol::Tcp } else { Protocol::Udp };
        let mut transport = Transport::new(4);
        let local = transport.listen(protocol, SocketAddr::new(host, 0))?;
        Ok(Self {
            user: parse_id(&options.user)?,
            instance: uuid::Uuid::new_v4().urn().to_string(),
            flow: Flow::new(protocol, local, options.server),
            options,
            transport,
            endpoint: Endpoint::new(4096, Instant::now()),
            sessions: HashMap::new(),
            registration_id: random_token(),
            sequence: 0,
            orders,
            answered,
        })
    }

    pub(crate) async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut register_at = Instant::now() + REGISTER_EVERY;
        loop {
            let wake =
                self.endpoint.deadline().map_or(register_at, |deadline| deadline.min(register_at));
            let (delivery, order) = tokio::select! {
                delivery = self.transport.receive() => (Some(delivery), None),
                order = orders.recv() => (None, order),
                () = sleep_until(wake.into()) => (None, None),
            };
            let now = Instant::now();
            self.endpoint.advance(now);
            match delivery {
                // Only our own server may invite us.
                Some(Delivery::Received(flow, bytes))
                    if flow.remote.ip() == self.flow.remote.ip() =>
                {
                    _ = self.endpoint.receive(flow, &bytes)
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
                self.transport.send(flow, message);
            }
        }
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
                    .for_each(|tag| self.hang_up(&tag, None));
                self.register(0, Some(reply));
            }
            Order::HangUp(tag, reply) => self.hang_up(&tag, Some(reply)),
            Order::Call(group, options, reply) => match self.invitation(&group, options) {
                Ok((request, session)) => {
                    self.send(request, Purpose::Call(Box::new(session), reply))
                }
                Err(error) => _ = reply.send(Err(error)),
            },
        }
    }

    fn register(&mut self, seconds: u32, reply: Option<Reply<()>>) {
        let request = self.request(
            "REGISTER",
            &format!("sip:{}", self.user.host),
            &self.user.identity(),
            &random_token(),
        );
        let contact = format!("{};+sip.instance=\"<{}>\"", self.contact(), self.instance);
        let request = request
            .without("Call-ID")
            .with("Call-ID", &self.registration_id)
            .with("Contact", contact);
        self.send(request.with("Expires", seconds), Purpose::Plain(reply));
    }

    /// TS 24.379 10.1.1.2. The server knows the group's kind, so no session type is given.
    fn invitation(&self, group: &str, options: CallOptions) -> Result<(Message, Session), Error> {
        let group = parse_id(group)?.identity();
        let (session, offer) =
            Session::offering(&self.options, self.flow.local.ip(), group.clone(), options)?;
        let mut info = Info::default();
        (info.request_uri, info.client_id) = (Some(group), Some(self.instance.clone()));
        info.emergency = options.emergency.then_some(true);
        let request = self.to_server("INVITE", &session.tag).with("Contact", self.contact());
        Ok((
            request.with_parts(&[(sdp::MEDIA_TYPE, &offer), (Info::MEDIA_TYPE, &info.to_xml())]),
            session,
        ))
    }

    fn hang_up(&mut self, tag: &str, reply: Option<Reply<()>>) {
        if let Some((mut dialog, _)) = self.sessions.remove(tag) {
            self.send(dialog.request("BYE"), Purpose::Plain(reply));
        }
    }

    fn to_server(&self, method: &str, tag: &str) -> Message {
        let server = format!("sip:mcptt@{}", self.user.host);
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
        self.transmit(request.clone(), Pending { request: Some(request), purpose });
    }

    fn transmit(&mut self, request: Message, pending: Pending) {
        self.sequence += 1;
        let cseq = format!("{} {}", self.sequence, request.method());
        self.endpoint.send(self.flow, request.without("CSeq").with("CSeq", cseq), pending);
    }

    fn conclude(
        &mut self,
        Pending { request, purpose }: Pending,
        sent: Outgoing,
        response: &Message,
    ) {
        if let Some(retry) = request.and_then(|request| {
            digest::authorize(request, response, &self.user.user, &self.options.password)
        }) {
            return self.transmit(retry, Pending { request: None, purpose });
        }
        let outcome = match (response.status().unwrap_or(0), response.warning()) {
            (200..300, _) => Ok(()),
            (408 | 503, None) => Err(Error::NoAnswer),
            (status, None) => Err(Error::Refused { status, reason: response.reason().into() }),
            (status, Some(warning)) => {
                Err(Error::Refused { status, reason: format!("{} ({warning})", response.reason()) })
            }
        };
        match purpose {
            Purpose::Plain(reply) => _ = reply.map(|reply| reply.send(outcome)),
            Purpose::Call(session, reply) => {
                let tag = session.tag.clone();
                let call = outcome.and_then(|()| {
                    let dialog = Dialog::calling(response, self.flow);
                    self.endpoint.acknowledge(sent, self.flow, dialog.ack(response));
                    let (_, session) =
                        self.sessions.entry(tag.clone()).or_insert((dialog, *session));
                    session.start(
                        &session::description_in(response)?,
                        &self.options,
                        self.orders.clone(),
                    )
                });
                if call.is_err() | reply.send(call).is_err() {
                    self.hang_up(&tag, None);
                }
            }
        }
    }
}
