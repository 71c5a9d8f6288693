//! Requests that come in, and our responses.

use super::{Backoff, Endpoint, Event, LIFETIME, MAX_HELD_BYTES, T2, TimerKey};
use crate::{Flow, Message, Protocol, header, overload};
use std::fmt::Write;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

/// Names a transaction without its branch, so that the ACK for a 2xx finds it too.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ServerKey {
    peer: IpAddr,
    sequence: u32,
    /// The method, the Call-ID and any From tag, a line each. Timers share it.
    names: Arc<str>,
}

#[derive(Debug)]
pub(super) struct ServerTransaction<T> {
    branch: Option<String>,
    flow: Flow,
    response: Vec<u8>,
    /// The retransmissions of a final response to an INVITE, while it waits for its ACK.
    backoff: Option<Backoff>,
    token: Option<T>,
    /// When the transaction is forgotten. The final response sets it.
    ends: Option<Instant>,
}

/// A request that is to be answered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incoming {
    /// The request.
    pub message: Message,
    /// The flow that the request came over.
    pub flow: Flow,
}

impl Incoming {
    /// Notes in the top Via where the request really came from (RFC 3261 18.2.1, RFC 3581).
    pub(super) fn new(mut message: Message, mut flow: Flow) -> Self {
        if let Some(line) = message.first_mut("Via") {
            let (mut vias, mut noted) =
                (header::split(line, ','), String::with_capacity(line.len() + 64));
            if let Some(top) = vias.next() {
                let (host, port) = header::sent_by(top).unwrap_or_default();
                let (direct, symmetric) =
                    (host == Some(flow.remote.ip()), header::parameter(top, "rport").is_some());
                // A port in the Via means nothing if a NAT lies between.
                if let Some(port) =
                    port.filter(|_| direct && (flow.protocol != Protocol::Udp || !symmetric))
                {
                    flow.listening_port = port;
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
            *line = noted;
        }
        Self { message, flow }
    }

    /// Whether this is the CANCEL for `invite`.
    pub fn cancels(&self, invite: &Self) -> bool {
        self.key_as("INVITE") == invite.key() && self.branch() == invite.branch()
    }

    fn key(&self) -> ServerKey {
        self.key_as(if self.message.method() == "ACK" { "INVITE" } else { self.message.method() })
    }

    fn key_as(&self, method: &str) -> ServerKey {
        let (call_id, tag) = (self.message.header("Call-ID"), self.message.tag("From"));
        let tag = tag.as_deref().map_or(["", ""], |tag| ["\n", tag]);
        ServerKey {
            peer: self.flow.remote.ip(),
            sequence: self.message.cseq().map_or(0, |(number, _)| number),
            names: [method, "\n", call_id.unwrap_or_default(), tag[0], tag[1]].concat().into(),
        }
    }

    fn branch(&self) -> Option<String> {
        header::parameter(self.message.list("Via").next()?, "branch")
    }
}

impl<T> Endpoint<T> {
    /// Answers and remembers nothing (RFC 3261 8.2.7), so that unauthenticated peers cannot use up memory.
    pub fn refuse(&mut self, request: &Incoming, response: Message) {
        let response = self.tagged(request, response);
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
        self.servers.contains_key(&cancel.key_as("INVITE"))
    }

    fn respond_with(&mut self, request: &Incoming, response: Message, token: Option<T>) {
        let (key, flow, status) = (request.key(), request.flow, response.status().unwrap_or(500));
        let response =
            if status == 100 { response } else { self.tagged(request, response) }.to_bytes();
        self.transmits.push_back((flow, response.clone()));
        // A 2xx is repeated on any transport, since a later hop may be unreliable (13.3.1.4).
        let may_be_lost = match status {
            200..300 => true,
            300.. => flow.protocol == Protocol::Udp,
            _ => false,
        };
        let repeats = request.message.method() == "INVITE" && may_be_lost;
        let backoff = repeats.then(|| Backoff::start(self.now));
        let ends = (status >= 200).then(|| self.now + LIFETIME);
        for at in backoff.map(|backoff| backoff.at).into_iter().chain(ends) {
            self.wake(at, TimerKey::Server(key.clone()));
        }
        self.held_bytes += response.len();
        let transaction =
            ServerTransaction { branch: request.branch(), flow, response, backoff, token, ends };
        self.held_bytes -=
            self.servers.insert(key, transaction).map_or(0, |earlier| earlier.response.len());
    }

    fn tagged(&self, request: &Incoming, response: Message) -> Message {
        if response.tag("To").is_some() {
            return response;
        }
        response.with_to_tag(&format!("{:x}", self.tag_secret.hash_one(request.key_as(""))))
    }

    pub(super) fn receive_request(&mut self, request: Incoming) {
        let is_past = |eighths: usize| {
            self.transactions().saturating_mul(8) >= self.max_transactions.saturating_mul(eighths)
                || self.held_bytes >= MAX_HELD_BYTES / 8 * eighths
        };
        // Emergencies have an eighth more than the limit. A request is searched for one only in that reserve.
        let may_use_reserve =
            || !is_past(9) && overload::claims_emergency(&request.message.to_bytes());
        let is_full = is_past(8) && !may_use_reserve();
        match self.servers.get_mut(&request.key()) {
            Some(known) if request.message.method() == "ACK" => {
                known.backoff = None;
                self.events.extend(
                    known
                        .token
                        .take()
                        .map(|token| Event::Acknowledged(token, Some(request.message))),
                );
            }
            None if request.message.method() == "ACK" => {}
            // An INVITE that is still in progress and comes by another path is the same one.
            Some(known)
                if known.branch == request.branch()
                    || known.ends.is_none()
                    || known.token.is_some() =>
            {
                self.transmits.push_back((known.flow, known.response.clone()));
            }
            // Requests that end something are let through, since they make room.
            _ if is_full && !["BYE", "CANCEL"].contains(&request.message.method()) => {
                self.refuse(&request, request.message.response(503).with("Retry-After", 10));
            }
            _ => self.events.push_back(Event::Request(request)),
        }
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
            self.transmits.push_back((transaction.flow, transaction.response.clone()));
            self.wake(next, TimerKey::Server(key));
        }
    }
}
