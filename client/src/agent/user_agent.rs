//! The client's SIP user agent: its path to the server, its transactions and its registration.

use super::envelope::Envelope;
use super::servers::Servers;
use crate::id::parse_id;
use crate::task::Reply;
use crate::{Error, Options};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};
use talkplane_sip::body::Part;
use talkplane_sip::mcptt::{self, Body, Info, XmlKeys, XmlProtection};
use talkplane_sip::transport::{Delivery, Tls, Transport, local_address_towards};
use talkplane_sip::{
    Dialog, Endpoint, Event, Flow, Incoming, Message, Outgoing, Protocol, Uri, digest, random_token,
};

const REGISTRATION_SECONDS: u32 = 600;
/// How often the client registers again, which also keeps a NAT's binding open and outlasts a server's restart.
const REGISTER_EVERY: Duration = Duration::from_secs(25);
/// How long the client waits before it connects again: a quarter of the outage so far, within these limits.
const RECONNECT_AFTER: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(10);

/// Names a request of ours, and stays the same when that is sent again with credentials.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct RequestId(u64);

/// What is kept of a request until its final response.
#[derive(Default)]
struct Pending {
    id: RequestId,
    /// The request, in case the server asks for credentials. It is sent again only once.
    request: Option<Message>,
    /// Whoever waits for nothing but the request's outcome.
    reply: Option<Reply<()>>,
    /// Whether the request's success puts our user in an emergency, or ends that.
    emergency: Option<bool>,
}

/// An INVITE of ours that has no final response yet.
struct OpenInvite {
    transaction: Outgoing,
    is_cancelled: bool,
}

/// The final response to one of our requests.
pub(super) struct Response {
    pub(super) id: RequestId,
    pub(super) message: Message,
    transaction: Outgoing,
}

impl Response {
    /// The message if it is a success, and otherwise the error that it stands for.
    pub(super) fn outcome(&self) -> Result<&Message, Error> {
        let response = &self.message;
        match (response.status().unwrap_or(0), response.warning()) {
            (200..300, _) => Ok(response),
            (408 | 503, None) => Err(Error::NoAnswer),
            (status, None) => Err(Error::Refused { status, reason: response.reason().into() }),
            (status, Some(warning)) => {
                Err(Error::Refused { status, reason: format!("{} ({warning})", response.reason()) })
            }
        }
    }
}

/// A message from the server that the procedures have to deal with.
pub(super) enum Received {
    Request(Incoming),
    Response(Response),
    /// A provisional response to one of our INVITEs, with its status.
    Progress(RequestId, u16),
}

/// What a request says of its sender's own emergency.
fn emergency_in(request: &Message, sender: &Uri) -> Option<bool> {
    let info = Info::of(request.referral().as_ref().unwrap_or(request)).ok()?;
    let is_own = info.originated_by.as_ref().is_none_or(|user| *user == sender.identity());
    info.emergency.or(info.alert).filter(|_| is_own)
}

pub(super) struct UserAgent {
    user: Uri,
    /// The site's domain. A handset is told it, and any other client takes its user's.
    domain: String,
    password: String,
    /// The MCPTT client ID, which is also our `+sip.instance`.
    client_id: String,
    flow: Flow,
    servers: Servers,
    transport: Transport,
    endpoint: Endpoint<Pending>,
    open_invites: HashMap<RequestId, OpenInvite>,
    /// The Call-ID of every REGISTER.
    registration_id: String,
    register_at: Instant,
    /// Since when there has been no connection, if the last one has ended.
    disconnected_at: Option<Instant>,
    /// The last CSeq number. One count serves every request, which keeps each dialog's rising.
    sequence: u32,
    last_id: RequestId,
    /// Whether the user has declared an emergency or an alert, and not cancelled it.
    in_emergency: bool,
    envelope: Envelope,
    /// What our requests say in User-Agent.
    name: Option<&'static str>,
}

impl UserAgent {
    pub(super) fn new(options: &Options, client_id: String) -> Result<Self, Error> {
        let host =
            options.local_address.map_or_else(|| local_address_towards(options.server), Ok)?;
        let tls =
            options.tls_authorities.as_deref().map(|pem| Tls::new(None, Some(pem))).transpose()?;
        let protocol = match tls {
            Some(_) => Protocol::Tls,
            None if options.tcp => Protocol::Tcp,
            None => Protocol::Udp,
        };
        let mut transport = Transport::new(4);
        transport.secure(tls);
        let local = transport.listen(protocol, SocketAddr::new(host, 0))?;
        let now = Instant::now();
        Ok(Self {
            user: parse_id(&options.user)?,
            domain: parse_id(
                options.keyring.as_ref().map_or(&*options.user, |own| own.account().server()),
            )?
            .host,
            password: options.password.clone(),
            client_id,
            flow: Flow::new(protocol, local, options.server),
            servers: Servers::new([&[options.server], &options.other_servers[..]].concat()),
            transport,
            endpoint: Endpoint::new(4096, now),
            open_invites: HashMap::new(),
            registration_id: random_token(),
            register_at: now + REGISTER_EVERY,
            disconnected_at: None,
            sequence: 0,
            last_id: RequestId::default(),
            in_emergency: false,
            envelope: Envelope::default(),
            name: options.for_gateway.then_some(talkplane_sip::GATEWAY_AGENT),
        })
    }

    pub(super) fn domain(&self) -> &str {
        &self.domain
    }

    pub(super) fn client_id(&self) -> &str {
        &self.client_id
    }

    pub(super) fn local_address(&self) -> IpAddr {
        self.flow.local.ip()
    }

    pub(super) fn is_in_emergency(&self) -> bool {
        self.in_emergency
    }

    /// Protects XML under a new CSK from now on, or under none.
    pub(super) fn use_csk(&mut self, keys: Option<(XmlKeys, XmlProtection)>) {
        self.envelope.replace(keys);
    }

    /// Refuses unsigned XML from now on, if the site has it signed.
    pub(super) fn demand_signatures(&mut self) {
        self.envelope.is_confirmed = true;
    }

    /// When [`UserAgent::advance`] next has something to do.
    pub(super) fn deadline(&self) -> Instant {
        self.endpoint.deadline().map_or(self.register_at, |at| at.min(self.register_at))
    }

    /// Waits for the network. Nothing is lost if the wait is abandoned.
    ///
    /// There is no delivery if a connection has ended. The server can reach us again only once we have registered
    /// over a new one (RFC 5626 4.5).
    pub(super) async fn next_delivery(&mut self) -> Option<Delivery> {
        let closures = self.transport.closures();
        tokio::select! {
            biased;
            delivery = self.transport.receive() => return Some(delivery),
            () = closures.notified() => {}
        }
        let outage = self.disconnected_at.get_or_insert_with(Instant::now).elapsed();
        let wait = (outage / 4).clamp(RECONNECT_AFTER.start, RECONNECT_AFTER.end);
        self.register_by(Instant::now() + wait.mul_f32(rand::random_range(0.5..1.0)));
        None
    }

    /// Has the next REGISTER sent no later than this.
    pub(super) fn register_by(&mut self, time: Instant) {
        self.register_at = self.register_at.min(time);
    }

    /// Runs the timers that are due, and takes in what the network has delivered.
    pub(super) fn advance(&mut self, now: Instant, delivery: Option<Delivery>) {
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
        if now >= self.register_at {
            self.register_at = now + REGISTER_EVERY;
            self.register(None);
        }
    }

    /// The next request or response. Challenges are answered here.
    pub(super) fn poll(&mut self) -> Option<Received> {
        if let Some((pending, _, response)) = self.endpoint.poll_progress() {
            return Some(Received::Progress(pending.id, response.status().unwrap_or(0)));
        }
        loop {
            match self.endpoint.poll_event()? {
                Event::Request(mut request) => match self.envelope.open(&mut request.message) {
                    Ok(()) => return Some(Received::Request(request)),
                    Err(warning) => {
                        let refusal =
                            request.message.response(403).with_warning(&self.domain, warning);
                        self.endpoint.respond(&request, refusal);
                    }
                },
                Event::Response(pending, transaction, mut message) => {
                    if self.envelope.open(&mut message).is_err() {
                        // Nothing in it can be believed, so a call that it accepts is ended.
                        message = message.with_parts([]);
                    }
                    if let Some(response) = self.conclude(pending, transaction, message) {
                        return Some(Received::Response(response));
                    }
                }
                Event::Acknowledged(..) => {}
            }
        }
    }

    /// Sends all that is waiting, to whichever node is in use.
    pub(super) fn flush(&mut self, now: Instant) {
        while let Some((flow, message)) = self.endpoint.poll_transmit() {
            self.put_on_wire(flow, message);
        }
        // The server must learn where to reach us now.
        if self.flow.remote != self.servers.current() {
            self.flow = Flow::new(self.flow.protocol, self.flow.local, self.servers.current());
            self.register_at = now;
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
        self.transport.send_to(flow, Some(&self.domain), message);
    }

    pub(super) fn register(&mut self, reply: Option<Reply<()>>) {
        self.send_for(self.registration(), reply);
    }

    pub(super) fn unregister(&mut self, reply: Reply<()>) {
        self.send_for(self.registration().without("Expires").with("Expires", 0), Some(reply));
    }

    /// A REGISTER.
    pub(super) fn registration(&self) -> Message {
        let request = self.new_request(
            "REGISTER",
            &format!("sip:{}", self.domain),
            &self.user.identity(),
            &random_token(),
        );
        let contact = format!("{};+sip.instance=\"<{}>\"", self.contact(), self.client_id);
        request
            .without("Call-ID")
            .with("Call-ID", &self.registration_id)
            .with("Contact", contact)
            .with("Expires", REGISTRATION_SECONDS)
    }

    /// A request to one of the server's identities, by default the participating function's.
    pub(super) fn request(&self, method: &str, identity: Option<&str>, tag: &str) -> Message {
        let server =
            identity.map_or_else(|| format!("sip:{}@{}", mcptt::FUNCTION, self.domain), Into::into);
        self.new_request(method, &server, &server, tag)
            .with_mcptt_routing()
            .with("P-Preferred-Service", mcptt::SERVICE)
    }

    fn new_request(&self, method: &str, uri: &str, to: &str, tag: &str) -> Message {
        Message::request(method, uri)
            .with("From", format_args!("<{}>;tag={tag}", self.user.identity()))
            .with("To", format_args!("<{to}>"))
            .with("Call-ID", random_token())
            .with_each("User-Agent", self.name)
    }

    pub(super) fn contact(&self) -> String {
        format!("<{}>{}", self.flow.contact_uri("client"), mcptt::FEATURE_TAGS)
    }

    /// Writes an info with our client ID in it.
    pub(super) fn info_part(&self, mut info: Info) -> Part {
        info.client_id = Some(self.client_id.clone());
        info.part()
    }

    /// Sends the participating function a MESSAGE.
    pub(super) fn send_message(
        &mut self,
        parts: impl IntoIterator<Item = Part>,
        reply: Option<Reply<()>>,
    ) {
        self.send_for(self.request("MESSAGE", None, &random_token()).with_parts(parts), reply);
    }

    /// Sends a request, whose [`Response`] has the ID that is returned.
    pub(super) fn send(&mut self, request: Message) -> RequestId {
        self.send_for(request, None);
        self.last_id
    }

    /// Sends a request of which only the outcome matters, if even that.
    pub(super) fn send_for(&mut self, request: Message, reply: Option<Reply<()>>) {
        self.last_id.0 += 1;
        let emergency = emergency_in(&request, &self.user);
        let request = self.envelope.protect(request);
        let pending =
            Pending { id: self.last_id, request: Some(request.clone()), reply, emergency };
        self.transmit(request, pending);
    }

    /// Withdraws an INVITE. Its response follows all the same, and may still be a 2xx.
    pub(super) fn cancel(&mut self, request: RequestId) {
        if let Some(invite) = self.open_invites.get_mut(&request) {
            invite.is_cancelled = true;
            self.endpoint.cancel(invite.transaction);
        }
    }

    /// The dialog that a 2xx opens.
    pub(super) fn dialog_of(&self, success: &Message) -> Dialog {
        Dialog::calling(success, self.flow)
    }

    /// Acknowledges the 2xx of an INVITE that opens a dialog, and returns that dialog.
    pub(super) fn confirm(&mut self, success: &Response) -> Dialog {
        let dialog = self.dialog_of(&success.message);
        self.acknowledge(&dialog, success);
        dialog
    }

    /// Acknowledges the 2xx of an INVITE in a dialog.
    pub(super) fn acknowledge(&mut self, dialog: &Dialog, success: &Response) {
        self.endpoint.acknowledge(success.transaction, self.flow, dialog.ack(&success.message));
    }

    /// Answers a request. One that could not be carried out gets 488, with the reason.
    pub(super) fn respond(&mut self, request: &Incoming, response: Result<Message, Error>) {
        let response = response.unwrap_or_else(|error| {
            request.message.response(488).with_warning(&self.domain, &error.to_string())
        });
        if (request.message.method(), response.status()) == ("INVITE", Some(200)) {
            self.endpoint.accept(request, response, Pending::default());
        } else {
            self.endpoint.respond(request, response);
        }
    }

    fn transmit(&mut self, request: Message, pending: Pending) {
        self.sequence += 1;
        let cseq = format!("{} {}", self.sequence, request.method());
        let (id, is_invite) = (pending.id, request.method() == "INVITE");
        let transaction =
            self.endpoint.send(self.flow, request.without("CSeq").with("CSeq", cseq), pending);
        if is_invite {
            self.endpoint.watch_progress(transaction);
            self.open_invites.insert(id, OpenInvite { transaction, is_cancelled: false });
        }
    }

    /// Handles a final response. `None` if it was a challenge, and the request has been sent again.
    fn conclude(
        &mut self,
        mut pending: Pending,
        transaction: Outgoing,
        message: Message,
    ) -> Option<Response> {
        let is_cancelled =
            self.open_invites.remove(&pending.id).is_some_and(|invite| invite.is_cancelled);
        let authorize =
            |request| digest::authorize(request, &message, &self.user.user, &self.password);
        if let Some(retry) = pending.request.take().filter(|_| !is_cancelled).and_then(authorize) {
            self.transmit(retry, pending);
            return None;
        }
        let response = Response { id: pending.id, message, transaction };
        let outcome = response.outcome().map(drop);
        self.disconnected_at.take_if(|_| outcome.is_ok());
        if let (Ok(()), Some(in_emergency)) = (&outcome, pending.emergency) {
            self.in_emergency = in_emergency;
        }
        if let Some(reply) = pending.reply {
            let _ = reply.send(outcome);
        }
        Some(response)
    }
}
