//! Requests that come in, and our responses.

use super::{Backoff, Endpoint, Event, LIFETIME, T2, TimerKey};
use crate::mcptt::{XmlKeys, XmlProtection};
use crate::quota::{Charge, Meter};
use crate::{Flow, Message, Protocol, header, overload};
use std::collections::btree_map::Entry;
use std::fmt::Write;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Instant;

/// About what a transaction takes in memory beside its response, with its timers.
const OVERHEAD: usize = 320;

/// The name of a transaction, without its branch so that the ACK for a 2xx finds it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ServerKey(u64);

/// A hash under a secret of the process's, so that no peer can aim at another's. It is kept in place of text whose
/// length the peer chooses.
fn digest(value: impl Hash) -> u64 {
    static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    SECRET.hash_one(value)
}

#[derive(Debug)]
pub(super) struct ServerTransaction<T> {
    branch: u64,
    flow: Flow,
    /// The last response.
    response: KeptResponse,
    charge: Option<Charge>,
    /// The retransmissions of a response to an INVITE, while it waits for its ACK or PRACK.
    backoff: Option<Backoff>,
    token: Option<T>,
    /// When the transaction is forgotten. The final response sets it.
    ends: Option<Instant>,
}

/// A response that may have to be sent again.
#[derive(Debug)]
struct KeptResponse {
    /// The status, if `bytes` leaves out the start that [`echoed_start`] makes again from a repeat of the request.
    elided: Option<u16>,
    bytes: Box<[u8]>,
}

impl KeptResponse {
    /// Keeps a response. One to an INVITE stays whole, since a timer repeats it with no request at hand.
    fn new(request: &Incoming, status: u16, sent: &[u8]) -> Self {
        let start = (request.message.method() != "INVITE").then(|| echoed_start(request, status));
        match start.and_then(|start| sent.strip_prefix(&*start)) {
            Some(rest) => Self { elided: Some(status), bytes: rest.into() },
            None => Self { elided: None, bytes: sent.into() },
        }
    }

    fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The whole response, for a repeat of its request.
    fn for_repeat(&self, request: &Incoming) -> Vec<u8> {
        let start = self.elided.map(|status| echoed_start(request, status));
        [start.as_deref().unwrap_or_default(), &self.bytes].concat()
    }
}

/// A request that is to be answered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incoming {
    /// The request.
    pub message: Message,
    /// The flow that the request came over.
    pub flow: Flow,
    /// The digest of the peer's host, the Call-ID, the From tag and the CSeq's number.
    names: u64,
    /// The digest of the top Via's branch.
    branch: u64,
    /// The request's own size, which counts for as long as a copy of it is kept.
    charge: OnceLock<Arc<Charge>>,
    /// The keys and the protection of the XML in its responses, if they have any.
    protection: Option<(Arc<XmlKeys>, XmlProtection)>,
}

/// What a server that waits for others, and protects XML, needs of a request.
#[doc(hidden)]
impl Incoming {
    /// What tells its transaction from others.
    pub fn transaction_digest(&self) -> u64 {
        self.names ^ self.branch
    }

    pub fn protect_responses(&mut self, keys: Arc<XmlKeys>, how: XmlProtection) {
        self.protection = Some((keys, how));
    }

    /// A response to it, with its XML protected as it must be.
    pub fn protected(&self, response: Message) -> Message {
        match &self.protection {
            Some((keys, how)) => keys.protect(response, *how),
            None => response,
        }
    }
}

impl Incoming {
    /// Notes in the top Via where the request really came from (RFC 3261 18.2.1, RFC 3581).
    pub(super) fn new(mut message: Message, mut flow: Flow) -> Self {
        if let Some(line) = message.header("Via") {
            let (mut vias, mut noted) =
                (header::split(line, ','), String::with_capacity(line.len() + 64));
            if let Some(top) = vias.next() {
                let (host, port) = header::sent_by(top).unwrap_or_default();
                let (direct, symmetric) =
                    (host == Some(flow.remote.ip()), header::parameter(top, "rport").is_some());
                // A port in the Via means nothing if a NAT lies between.
                if direct && flow.protocol != Protocol::Udp {
                    flow.listening_port = port.unwrap_or(flow.protocol.default_port());
                } else if direct && !symmetric {
                    flow.listening_port = port.unwrap_or(flow.listening_port);
                }
                for part in
                    header::split(top, ';').filter(|part| !part.eq_ignore_ascii_case("rport"))
                {
                    noted.extend([if noted.is_empty() { "" } else { ";" }, part]);
                }
                // Writing to a string cannot fail.
                if symmetric {
                    let _ = write!(noted, ";rport={}", flow.remote.port());
                }
                if symmetric || !direct {
                    let _ = write!(noted, ";received={}", flow.remote.ip());
                }
            }
            vias.for_each(|via| noted.extend([", ", via]));
            message.replace_first("Via", &noted);
        }
        let sequence = message.cseq().map(|(number, _)| number);
        let names =
            digest((flow.remote.ip(), message.header("Call-ID"), message.tag("From"), sequence));
        let branch =
            digest(message.list("Via").next().and_then(|via| header::parameter(via, "branch")));
        Self { message, flow, names, branch, charge: OnceLock::new(), protection: None }
    }

    /// The request's flow, for a sender that is behind no NAT. A new connection to it goes to the port of its Via,
    /// whatever host that names (RFC 3261 18.2.2).
    #[doc(hidden)]
    pub fn flow_without_nat(&self) -> Flow {
        let (flow, via) = (self.flow, self.message.list("Via").next());
        let port = via.and_then(|via| header::sent_by(via).ok()?.1);
        match flow.protocol {
            Protocol::Udp => flow,
            protocol => Flow { listening_port: port.unwrap_or(protocol.default_port()), ..flow },
        }
    }

    /// Has the request, and the response that is kept for it, count on a meter.
    #[doc(hidden)]
    pub fn charge_to(&self, meter: &Meter) {
        self.charge.get_or_init(|| Arc::new(meter.charge(self.message.size())));
    }

    /// Whether this is the CANCEL for `invite`.
    pub fn cancels(&self, invite: &Self) -> bool {
        self.key_as("INVITE") == invite.key() && self.branch == invite.branch
    }

    fn key(&self) -> ServerKey {
        self.key_as(if self.message.method() == "ACK" { "INVITE" } else { self.message.method() })
    }

    fn key_as(&self, method: &str) -> ServerKey {
        ServerKey(digest((self.names, method)))
    }
}

impl<T> Endpoint<T> {
    /// Answers and remembers nothing (RFC 3261 8.2.7), so that unauthenticated peers cannot use up memory.
    pub fn refuse(&mut self, request: &Incoming, response: Message) {
        let response = tagged(request, response);
        self.transmits.push_back((request.flow, response.to_bytes()));
    }

    /// Answers, and gives the same answer to retransmissions.
    pub fn respond(&mut self, request: &Incoming, response: Message) {
        self.respond_with(request, response, None);
    }

    /// Answers an INVITE with a 2xx. [`Event::Acknowledged`] follows.
    pub fn accept(&mut self, invite: &Incoming, success: Message, token: T) {
        self.respond_with(invite, success, Some(token));
    }

    /// Whether we still hold the INVITE that a CANCEL is for.
    pub fn knows_cancelled(&self, cancel: &Incoming) -> bool {
        let key = cancel.key_as("INVITE");
        self.servers.contains_key(&key) || self.finished.has_key(key)
    }

    /// Stops repeating a provisional response that has an RSeq, once it has had its PRACK (RFC 3262 section 3).
    #[doc(hidden)]
    pub fn stop_repeating(&mut self, invite: &Incoming) {
        if let Some(transaction) =
            self.servers.get_mut(&invite.key()).filter(|own| own.ends.is_none())
        {
            transaction.backoff = None;
        }
    }

    fn respond_with(&mut self, request: &Incoming, response: Message, token: Option<T>) {
        let (key, flow, status) = (request.key(), request.flow, response.status().unwrap_or(500));
        let is_plain_end = request.message.method() == "BYE" && response == plain_success(request);
        let is_reliable = status < 200 && response.header("RSeq").is_some();
        let sent = if status == 100 { response } else { tagged(request, response) }.to_bytes();
        if is_plain_end && !self.servers.contains_key(&key) {
            self.transmits.push_back((flow, sent));
            let charge = request.charge.get().map(|own| own.meter().charge(OVERHEAD));
            return self.finished.insert((key, request.branch), self.now + LIFETIME, charge);
        }
        let response = KeptResponse::new(request, status, &sent);
        let charge = request.charge.get().map(|own| own.meter().charge(sent.len() + OVERHEAD));
        self.transmits.push_back((flow, sent));
        // A 2xx is repeated on any transport, since a later hop may be unreliable (13.3.1.4).
        let may_be_lost = match status {
            200..300 => true,
            300.. => flow.protocol == Protocol::Udp,
            _ => is_reliable,
        };
        let repeats = request.message.method() == "INVITE" && may_be_lost;
        let backoff = repeats.then(|| Backoff::start(self.now));
        let ends = (status >= 200).then(|| self.now + LIFETIME);
        // One that is repeated gets the timer of its end with its last repeat, if it comes to that.
        if let Some(at) = backoff.map(|backoff| backoff.at).or(ends) {
            self.wake(at, TimerKey::Server(key));
        }
        self.held_bytes += response.len();
        let branch = request.branch;
        let transaction =
            ServerTransaction { branch, flow, response, charge, backoff, token, ends };
        let earlier = self.servers.insert(key, Box::new(transaction));
        self.held_bytes -= earlier.map_or(0, |earlier| earlier.response.len());
    }

    /// Whether a new request is refused. An emergency has an eighth more than the limit.
    fn is_too_full_for(&self, request: &Message) -> bool {
        // Requests that end something are let through, since they make room.
        if !self.refuses || ["BYE", "CANCEL"].contains(&request.method()) {
            return false;
        }
        match self.eighths_full() {
            ..8 => false,
            8 => !overload::claims_emergency(&request.to_bytes()),
            9.. => true,
        }
    }

    pub(super) fn receive_request(&mut self, request: Incoming) {
        let key = request.key();
        if request.message.method() == "ACK" {
            return self.receive_ack(key, request.message);
        }
        match self.servers.get(&key) {
            // An INVITE that is still in progress and comes by another path is the same one.
            Some(known)
                if known.branch == request.branch
                    || known.ends.is_none()
                    || known.token.is_some() =>
            {
                self.transmits.push_back((known.flow, known.response.for_repeat(&request)));
            }
            _ if self.finished.contains((key, request.branch)) => {
                if request.message.method() == "BYE" {
                    self.refuse(&request, plain_success(&request));
                }
            }
            _ if self.is_too_full_for(&request.message) => {
                self.refuse(&request, request.message.response(503).with("Retry-After", 10));
            }
            _ => self.events.push_back(Event::Request(request)),
        }
    }

    /// Takes the ACK for a final response. From then on its transaction only absorbs (17.2.1).
    fn receive_ack(&mut self, key: ServerKey, ack: Message) {
        let Entry::Occupied(known) = self.servers.entry(key) else { return };
        if known.get().ends.is_none() {
            return;
        }
        let ServerTransaction { branch, response, mut charge, token, .. } = *known.remove();
        self.held_bytes -= response.len();
        charge.iter_mut().for_each(|charge| charge.set(OVERHEAD));
        self.finished.insert((key, branch), self.now + LIFETIME, charge);
        self.events.extend(token.map(|token| Event::Acknowledged(token, Some(ack))));
    }

    pub(super) fn expire_server(&mut self, key: ServerKey) {
        let now = self.now;
        let Some(transaction) = self.servers.get_mut(&key) else { return };
        if transaction.ends.is_some_and(|ends| ends <= now) {
            self.events
                .extend(transaction.token.take().map(|token| Event::Acknowledged(token, None)));
            self.held_bytes -= transaction.response.len();
            self.servers.remove(&key);
        } else if let Some(backoff) =
            transaction.backoff.as_mut().filter(|backoff| backoff.at <= now)
        {
            let next = backoff.double(now, T2);
            self.transmits.push_back((transaction.flow, transaction.response.bytes.to_vec()));
            let at = transaction.ends.map_or(next, |ends| ends.min(next));
            self.wake(at, TimerKey::Server(key));
        }
    }
}

/// The 200 that adds nothing to its request's headers, and so can be made again from a repeat of that.
fn plain_success(request: &Incoming) -> Message {
    request.message.response(200)
}

/// The bytes that most responses begin with: the status line, and the headers that echo the request.
fn echoed_start(request: &Incoming, status: u16) -> Vec<u8> {
    let mut bytes = tagged(request, request.message.response(status)).to_bytes();
    bytes.truncate(bytes.len() - "Content-Length: 0\r\n\r\n".len());
    bytes
}

/// Gives a response a To tag, which is the same for a retransmission and for the CANCEL.
fn tagged(request: &Incoming, response: Message) -> Message {
    if response.tag("To").is_some() {
        return response;
    }
    response.with_to_tag(&format!("{:x}", request.key_as("").0))
}
