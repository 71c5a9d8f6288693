//! Requests that we send, and their responses.

use super::{Backoff, Endpoint, Event, LIFETIME, T1, T2, TimerKey};
use crate::quota::Charge;
use crate::{Dialog, Flow, Message, Protocol, header};
use std::cmp::Reverse;
use std::time::{Duration, Instant};

/// Timer C: how long an INVITE may ring.
const RINGING: Duration = Duration::from_secs(180);
/// About what a transaction takes in memory beside its request, with its timers.
const OVERHEAD: usize = 512;
/// The most forks of one INVITE that are sent BYE. Nobody is charged for that, so their size is limited too.
const MAX_FORKS: usize = 8;
const MAX_FORK_TAG: usize = 256;
const MAX_FORK_ANSWER: usize = 8192;
const BRANCH_PREFIX: &str = "z9hG4bK";

/// Names a request that we sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Outgoing {
    branch: u128,
    /// Whether the request is a CANCEL, which shares its INVITE's branch.
    is_cancel: bool,
}

/// How far a transaction is. A request is kept as it was sent, which takes half the memory of a [`Message`].
#[derive(Debug)]
pub(super) enum State {
    /// No response has come back yet. A CANCEL has to wait until something does (RFC 3261 9.1).
    Calling {
        request: Box<[u8]>,
        cancelled: bool,
    },
    Proceeding {
        request: Box<[u8]>,
        cancelled: bool,
    },
    /// An INVITE has its final response, and each copy of that gets this ACK.
    Answered {
        ack: Option<Vec<u8>>,
        /// The To tags of the other forks that have answered, and have been sent BYE.
        forks: Vec<String>,
    },
}

#[derive(Debug)]
pub(super) struct ClientTransaction<T> {
    pub(super) state: State,
    is_invite: bool,
    pub(super) flow: Flow,
    token: Option<T>,
    pub(super) backoff: Option<Backoff>,
    ends: Instant,
    /// The status of the last provisional response, if those are to be reported.
    progress: Option<u16>,
    /// Whether the request has gone over TCP only for its size, and its peer has yet to show that it takes that.
    pub(super) may_fall_back: bool,
    pub(super) charges: Vec<Charge>,
}

pub(super) fn stamp(request: &mut Message, flow: Flow) -> Outgoing {
    let (branch, protocol) =
        (rand::random::<u128>() >> 32, flow.protocol.to_string().to_uppercase());
    request.push_via(format!(
        "SIP/2.0/{protocol} {};branch={BRANCH_PREFIX}{branch:x};rport",
        flow.local
    ));
    Outgoing { branch, is_cancel: false }
}

/// The CANCEL, or the ACK for a failure, that belongs to an INVITE's own transaction.
///
/// An ACK takes its To header from the `response`.
fn companion(invite: &[u8], method: &str, response: Option<&Message>) -> Message {
    let (invite, _) = Message::parse(invite);
    let copied = ["Via", "Max-Forwards", "Route", "From", "Call-ID"].into_iter();
    copied
        .fold(Message::request(method, invite.uri()), |request, name| {
            request.with_each(name, invite.headers(name))
        })
        .with_each("To", response.unwrap_or(&invite).header("To"))
        .with("CSeq", format_args!("{} {method}", invite.cseq().map_or(0, |(number, _)| number)))
}

impl<T> Endpoint<T> {
    /// Sends a request, adding Via and Max-Forwards. Exactly one [`Event::Response`] follows.
    pub fn send(&mut self, flow: Flow, request: Message, token: T) -> Outgoing {
        let mut request = request.with("Max-Forwards", 70);
        let key = stamp(&mut request, flow);
        self.begin(key, flow, request, Some(token));
        key
    }

    /// Has [`Endpoint::poll_progress`] report the provisional responses to a request, such as 180 Ringing.
    ///
    /// A 100, and a repeat of the last status, are left out. Whoever asks for this must also poll.
    pub fn watch_progress(&mut self, request: Outgoing) {
        if let Some(transaction) = self.clients.get_mut(&request) {
            transaction.progress.get_or_insert(100);
        }
    }

    /// The next provisional response to a watched request that has no final response yet.
    pub fn poll_progress(&mut self) -> Option<(&T, Outgoing, Message)> {
        while let Some((key, response)) = self.progress.pop_front() {
            if let Some(token) = self.clients.get(&key).and_then(|known| known.token.as_ref()) {
                return Some((token, key, response));
            }
        }
        None
    }

    /// Sends the ACK for a 2xx response to `invite`, and again if the response is repeated.
    pub fn acknowledge(&mut self, invite: Outgoing, flow: Flow, ack: Message) {
        let mut ack = ack.with("Max-Forwards", 70);
        stamp(&mut ack, flow);
        let ack = ack.to_bytes();
        if let Some(transaction) = self.clients.get_mut(&invite) {
            transaction.state = State::Answered { ack: Some(ack.clone()), forks: Vec::new() };
            transaction.flow = flow;
        }
        self.transmits.push_back((flow, ack));
    }

    /// Withdraws an INVITE. Its response follows all the same, and may still be a 2xx.
    pub fn cancel(&mut self, invite: Outgoing) {
        let Some(transaction) = self.clients.get_mut(&invite) else { return };
        match &mut transaction.state {
            State::Calling { cancelled, .. } => *cancelled = true,
            State::Proceeding { request, cancelled: cancelled @ false } => {
                *cancelled = true;
                let (flow, cancel) = (transaction.flow, companion(request, "CANCEL", None));
                transaction.ends = self.now + LIFETIME;
                self.wake(self.now + LIFETIME, TimerKey::Client(invite));
                self.begin(Outgoing { is_cancel: true, ..invite }, flow, cancel, None);
            }
            _ => {}
        }
    }

    /// Fails a request that the transport gave back (RFC 3261 8.1.3.1).
    pub fn undeliverable(&mut self, bytes: &[u8]) {
        let (request, _) = Message::parse(bytes);
        if let Some(key) =
            key_of(&request).filter(|_| request.status().is_none() && request.method() != "ACK")
        {
            match self.clients.get(&key) {
                Some(known) if known.may_fall_back => self.fall_back(key),
                // It has gone over UDP meanwhile.
                Some(known)
                    if known.flow.protocol == Protocol::Udp && !is_sent_over_udp(&request) => {}
                _ => self.give_up(key, 503),
            }
        }
    }

    pub(super) fn begin(&mut self, key: Outgoing, flow: Flow, request: Message, token: Option<T>) {
        let (is_invite, bytes) = (request.method() == "INVITE", request.to_bytes());
        let request = bytes.as_slice().into();
        self.transmits.push_back((flow, bytes));
        let (backoff, ends) = (
            (flow.protocol == Protocol::Udp).then(|| Backoff::start(self.now)),
            self.now + LIFETIME,
        );
        for at in backoff.map(|backoff| backoff.at).into_iter().chain([ends]) {
            self.wake(at, TimerKey::Client(key));
        }
        self.clients.insert(
            key,
            Box::new(ClientTransaction {
                state: State::Calling { request, cancelled: false },
                is_invite,
                flow,
                token,
                backoff,
                ends,
                progress: None,
                may_fall_back: false,
                charges: Vec::new(),
            }),
        );
    }

    pub(super) fn receive_response(&mut self, response: Message) {
        let Some((key, transaction)) =
            key_of(&response).and_then(|key| Some((key, self.clients.get_mut(&key)?)))
        else {
            return;
        };
        let (status, flow) = (response.status().unwrap_or(0), transaction.flow);
        if std::mem::take(&mut transaction.may_fall_back) {
            transaction.backoff = None;
        }
        let (request, cancelled) = match &transaction.state {
            State::Calling { request, cancelled } | State::Proceeding { request, cancelled } => {
                (request, *cancelled)
            }
            State::Answered { .. } if status < 200 => return,
            State::Answered { .. } => return self.receive_later_answer(key, &response),
        };
        let is_invite = transaction.is_invite;
        if status < 200 {
            let last = transaction.progress.as_mut().filter(|_| status > 100);
            let is_progress = last.is_some_and(|last| std::mem::replace(last, status) != status);
            if is_invite && matches!(transaction.state, State::Calling { .. }) {
                transaction.state =
                    State::Proceeding { request: request.clone(), cancelled: false };
                (transaction.backoff, transaction.ends) = (None, self.now + RINGING);
                self.wake(self.now + RINGING, TimerKey::Client(key));
                if cancelled {
                    self.cancel(key);
                }
            }
            if is_progress {
                self.progress.push_back((key, response));
            }
            return;
        }
        let ack = (is_invite && status >= 300)
            .then(|| companion(request, "ACK", Some(&response)).to_bytes());
        self.transmits.extend(ack.clone().map(|ack| (flow, ack)));
        self.events
            .extend(transaction.token.take().map(|token| Event::Response(token, key, response)));
        if is_invite {
            // The request is forgotten, and only the ACK is kept.
            transaction.charges.clear();
            (transaction.state, transaction.backoff, transaction.ends) =
                (State::Answered { ack, forks: Vec::new() }, None, self.now + LIFETIME);
            self.wake(self.now + LIFETIME, TimerKey::Client(key));
        } else {
            self.clients.remove(&key);
        }
    }

    /// Takes a final response to an INVITE that has had one: a repeat, or another fork's (RFC 3261 13.2.2.4).
    fn receive_later_answer(&mut self, invite: Outgoing, response: &Message) {
        let Some(ClientTransaction {
            state: State::Answered { ack: Some(ack), forks }, flow, ..
        }) = self.clients.get_mut(&invite).map(Box::as_mut)
        else {
            return;
        };
        let (flow, tag) = (*flow, response.tag("To"));
        if tag == Message::parse(ack).0.tag("To") {
            return self.transmits.push_back((flow, ack.clone()));
        }
        let is_kept = |tag: &String| response.status() < Some(300) && tag.len() <= MAX_FORK_TAG;
        let Some(tag) = tag.filter(is_kept) else { return };
        let is_new = !forks.contains(&tag);
        if is_new && forks.len() == MAX_FORKS {
            return;
        }
        forks.extend(is_new.then_some(tag));
        let mut dialog = Dialog::calling(response, flow);
        self.send_statelessly(flow, dialog.ack(response));
        if is_new && response.size() <= MAX_FORK_ANSWER {
            let reason = "SIP;cause=200;text=\"another client answered first\"";
            let mut bye = dialog.request("BYE").with("Reason", reason).with("Max-Forwards", 70);
            let key = stamp(&mut bye, flow);
            self.begin(key, flow, bye, None);
        }
    }

    pub(super) fn expire_client(&mut self, key: Outgoing) {
        let now = self.now;
        let Some(transaction) = self.clients.get_mut(&key) else { return };
        if transaction.ends <= now {
            self.give_up(key, 408);
        } else if let (Some(backoff), State::Calling { request, .. }) =
            (&mut transaction.backoff, &transaction.state)
            && backoff.at <= now
        {
            if transaction.may_fall_back {
                return self.fall_back(key);
            }
            let next = backoff.double(now, if transaction.is_invite { LIFETIME } else { T2 });
            self.transmits.push_back((transaction.flow, request.to_vec()));
            self.wake(next, TimerKey::Client(key));
        }
    }

    fn give_up(&mut self, key: Outgoing, status: u16) {
        if let Some(ClientTransaction {
            state: State::Calling { request, .. } | State::Proceeding { request, .. },
            token: Some(token),
            ..
        }) = self.clients.remove(&key).map(|transaction| *transaction)
        {
            let response = Message::parse(&request).0.response(status);
            self.events.push_back(Event::Response(token, key, response));
        }
    }
}

/// For a server that limits what it holds for peers who do not answer.
#[doc(hidden)]
impl<T> Endpoint<T> {
    /// Sends a request once, and remembers nothing of it. Any response is dropped.
    pub fn send_statelessly(&mut self, flow: Flow, request: Message) {
        let mut request = request.with("Max-Forwards", 70);
        stamp(&mut request, flow);
        self.transmits.push_back((flow, request.to_bytes()));
    }

    /// About how much memory a request takes while it has had no response at all.
    pub fn unanswered_size(&self, request: Outgoing) -> Option<usize> {
        match &self.clients.get(&request)?.state {
            State::Calling { request, .. } => Some(request.len() + OVERHEAD),
            _ => None,
        }
    }

    /// Whether an INVITE waits for a first response only in order to be cancelled.
    pub fn is_withdrawn(&self, invite: Outgoing) -> bool {
        let state = self.clients.get(&invite).map(|transaction| &transaction.state);
        matches!(state, Some(State::Calling { cancelled: true, .. }))
    }

    /// Repeats each request that has had no response at once, and backs off anew. It is for a network that has healed.
    pub fn repeat_unanswered(&mut self) {
        for (&key, transaction) in &mut self.clients {
            let is_wanted = matches!(transaction.state, State::Calling { cancelled: false, .. });
            if let Some(backoff) = &mut transaction.backoff
                && is_wanted
                && backoff.interval > T1
            {
                *backoff = Backoff { at: self.now, interval: T1 / 2 };
                self.timers.push(Reverse((self.now, TimerKey::Client(key))));
            }
        }
    }

    /// Times a request out now, so that it is not sent again.
    pub fn abandon(&mut self, request: Outgoing) {
        self.give_up(request, 408);
    }
}

fn is_sent_over_udp(request: &Message) -> bool {
    request.header("Via").is_some_and(|via| via.starts_with("SIP/2.0/UDP"))
}

fn key_of(message: &Message) -> Option<Outgoing> {
    let branch = header::parameter(message.list("Via").next()?, "branch")?;
    let branch = u128::from_str_radix(branch.strip_prefix(BRANCH_PREFIX)?, 16).ok()?;
    Some(Outgoing { branch, is_cancel: message.method() == "CANCEL" })
}
