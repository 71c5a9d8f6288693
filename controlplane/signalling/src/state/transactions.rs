//! The transaction layer, with what each transaction is for and what each message waits for.

use super::subscriptions::SubscriptionId;
use super::unanswered::{Latest, Parties, Unanswered};
use crate::settings::{Settings, serves};
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;
use talkplane_dataplane::table::{LegId, Tier};
use talkplane_directory::{ClientKey, PartnerKey, UserKey};
use talkplane_sip::quota::{Charge, Meter};
use talkplane_sip::{Endpoint, Event, Flow, Incoming, Message, Outgoing, Parsed, Protocol};

/// The most transactions. Each is held for 32 s, and a finished call's two count for half of one. So this
/// carries over 20,000 new legs a second.
const MAX_TRANSACTIONS: usize = 400_000;

/// What a user is charged for each request that it has us send to another, and for each step that it leaves in the
/// backlog. It is less than they take, since a call to a large group is honest.
pub(crate) const STEP_BYTES: usize = 64;

/// What a transaction is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    /// An INVITE or re-INVITE of a session, in either direction.
    Invite(LegId),
    Bye,
    /// An OPTIONS that asks whether a session's client is still there.
    SessionProbe(LegId),
    Notify(SubscriptionId),
    /// A MESSAGE with the MuSiK of a session's call.
    BearerKey(LegId),
    /// An OPTIONS that asks whether a partner is still there.
    PartnerProbe(PartnerKey),
    /// A request to a partner, by its number on the link.
    PartnerRequest(u64),
    /// A PUBLISH of one affiliation to a partner without a trunk.
    Publication(PartnerKey),
    /// A request from whose outcome nothing follows.
    Unheeded,
}

/// What is noted with each transaction: its purpose, and its parties if one user has had us send it to another.
type Token = (Purpose, Option<Parties>);

/// What a message confirms, and so how long it may wait for that to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreWait {
    /// An emergency call, which the store may hold up least of all.
    Emergency,
    /// A call, which the store may hold up only briefly.
    Call,
    /// Any other change, such as a registration or an affiliation.
    Change,
}

impl StoreWait {
    /// The wait of a message that confirms a leg of a call with this priority.
    fn of(priority: Tier) -> Self {
        if priority == Tier::Normal { Self::Call } else { Self::Emergency }
    }
}

/// A SIP message to send.
pub struct Transmit {
    /// Where it goes.
    pub flow: Flow,
    /// The whole message.
    pub bytes: Vec<u8>,
    /// What it confirms to its receiver, if anything.
    pub wait: Option<StoreWait>,
}

/// Every transaction, and the messages that are ready to go.
pub(crate) struct Transactions {
    endpoint: Endpoint<Token>,
    unanswered: Unanswered,
    /// The messages up to the last confirmation. Later ones are still in the endpoint.
    ready: VecDeque<Transmit>,
    unanswered_byes: usize,
    requests_sent: usize,
    /// The cores' addresses, and our TCP listeners. Between those a large request moves from UDP to TCP.
    cores: Vec<IpAddr>,
    tcp_listeners: Vec<SocketAddr>,
    /// The user who causes the requests that are sent now, with its meter.
    payer: Option<(UserKey, Meter)>,
}

impl Transactions {
    pub(crate) fn new(now: Instant) -> Self {
        let endpoint = Endpoint::unguarded(MAX_TRANSACTIONS, now);
        Self {
            endpoint,
            unanswered: Unanswered::default(),
            ready: VecDeque::new(),
            unanswered_byes: 0,
            requests_sent: 0,
            cores: Vec::new(),
            tcp_listeners: Vec::new(),
            payer: None,
        }
    }

    /// Notes which peers may be sent a large request over TCP. A client may not, since a NAT would not let it in.
    pub(crate) fn configure(&mut self, settings: &Settings) {
        let tcp = settings.listen.iter().filter(|(protocol, _)| *protocol == Protocol::Tcp);
        (self.cores, self.tcp_listeners) =
            (settings.cores().collect(), tcp.map(|(_, own)| *own).collect());
    }

    /// Moves the clock on, and runs no timer.
    pub(crate) fn set_time(&mut self, now: Instant) {
        self.endpoint.set_time(now);
    }

    /// Runs the earliest timer that is due. False if none is.
    pub(crate) fn run_timer(&mut self) -> bool {
        self.endpoint.run_timer()
    }

    /// Sends each request again that has had no response, without waiting out its back-off.
    pub(crate) fn repeat_unanswered(&mut self) {
        self.endpoint.repeat_unanswered();
    }

    pub(crate) fn set_payer(&mut self, payer: Option<(UserKey, Meter)>) {
        self.payer = payer;
    }

    /// Keeps a charge until a request has its final response or, if it has that already, until its transaction ends.
    pub(crate) fn charge(&mut self, request: Outgoing, charge: Charge) {
        self.endpoint.charge(request, charge);
    }

    /// How full the table is: 8 at its limit, and 9 past the emergencies' reserve.
    pub(crate) fn eighths_full(&self) -> usize {
        self.endpoint.eighths_full()
    }

    /// How many requests have been sent so far, without their retransmissions.
    pub(crate) fn requests_sent(&self) -> usize {
        self.requests_sent
    }

    /// Makes the table a small one.
    #[cfg(test)]
    pub(crate) fn with_limit(most: usize, now: Instant) -> Self {
        Self { endpoint: Endpoint::unguarded(most, now), ..Self::new(now) }
    }

    /// Takes one message. False if it was malformed.
    pub(crate) fn receive(&mut self, message: Parsed) -> bool {
        self.endpoint.take(message)
    }

    /// Fails a request of ours that the transport could not deliver.
    pub(crate) fn undeliverable(&mut self, bytes: &[u8]) {
        self.endpoint.undeliverable(bytes);
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event<Purpose>> {
        Some(match self.endpoint.poll_event()? {
            Event::Request(request) => Event::Request(request),
            Event::Acknowledged((purpose, _), ack) => Event::Acknowledged(purpose, ack),
            Event::Response((purpose, parties), sent, response) => {
                self.unanswered_byes -= usize::from(matches!(purpose, Purpose::Bye));
                if let Some(parties) = parties {
                    self.unanswered.remove(parties, sent);
                }
                Event::Response(purpose, sent, response)
            }
        })
    }

    /// Has [`Self::poll_progress`] report the provisional responses to an INVITE.
    pub(crate) fn watch_progress(&mut self, invite: Outgoing) {
        self.endpoint.watch_progress(invite);
    }

    /// The next provisional response to a watched request.
    pub(crate) fn poll_progress(&mut self) -> Option<(Purpose, Message)> {
        self.endpoint.poll_progress().map(|((purpose, _), _, response)| (*purpose, response))
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front().or_else(|| self.next_from_endpoint(None))
    }

    /// Sends a request.
    pub(crate) fn send(&mut self, flow: Flow, request: Message, purpose: Purpose) -> Outgoing {
        self.begin(flow, request, (purpose, None))
    }

    /// Sends a request to a client. If another user has caused it, it may take the place of that user's last one.
    pub(crate) fn send_to(
        &mut self,
        client: ClientKey,
        flow: Flow,
        request: Message,
        purpose: Purpose,
    ) -> Outgoing {
        let payer = self.payer.as_ref().map(|(user, _)| *user).filter(|&user| user != client.user);
        let parties = payer.map(|user| (user, client));
        let request = self.begin(flow, request, (purpose, parties));
        let is_awaited = !matches!(purpose, Purpose::Bye | Purpose::Unheeded);
        if let Some(parties) = parties
            && let Some(earlier) = self.unanswered.replace(parties, Latest { request, is_awaited })
        {
            self.keep_or_abandon(parties.0, earlier);
        }
        request
    }

    /// Sends a request once, and drops any response.
    pub(crate) fn send_statelessly(&mut self, flow: Flow, request: Message) {
        self.endpoint.send_statelessly(flow, request);
    }

    /// Whether nothing is noted of any request.
    #[cfg(test)]
    pub(crate) fn is_settled(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub(crate) fn cancel(&mut self, invite: Outgoing) {
        self.endpoint.cancel(invite);
    }

    /// Acknowledges a 2xx, which waits for the store. A client that gets no ACK ends its session (RFC 3261 13.3.1.4).
    pub(crate) fn acknowledge(
        &mut self,
        invite: Outgoing,
        flow: Flow,
        ack: Message,
        priority: Tier,
    ) {
        self.send_waiting(StoreWait::of(priority), |endpoint| {
            endpoint.acknowledge(invite, flow, ack)
        });
    }

    /// Answers a request that has changed nothing, and remembers nothing of it.
    pub(crate) fn respond_statelessly(&mut self, request: &Incoming, response: Message) {
        self.endpoint.refuse(request, request.protected(response));
    }

    /// Answers with a provisional response or a refusal, which retransmissions get too.
    pub(crate) fn respond(&mut self, request: &Incoming, response: Message) {
        self.endpoint.respond(request, request.protected(response));
    }

    /// Stops repeating the reliable provisional response to an INVITE, which has had its PRACK.
    pub(crate) fn stop_repeating(&mut self, invite: &Incoming) {
        self.endpoint.stop_repeating(invite);
    }

    /// Answers a request other than INVITE with a 2xx, which waits for the store.
    pub(crate) fn confirm(&mut self, request: &Incoming, success: Message) {
        let is_call = request.message.method() == "REFER";
        let wait = if is_call { StoreWait::Call } else { StoreWait::Change };
        self.send_waiting(wait, |endpoint| endpoint.respond(request, request.protected(success)));
    }

    /// Answers a session's INVITE with a 2xx, which waits for the store.
    pub(crate) fn accept(
        &mut self,
        invite: &Incoming,
        success: Message,
        session: LegId,
        priority: Tier,
    ) {
        let token = (Purpose::Invite(session), None);
        self.send_waiting(StoreWait::of(priority), |endpoint| {
            endpoint.accept(invite, invite.protected(success), token)
        });
    }

    /// Whether we still hold the INVITE that a CANCEL is for.
    pub(crate) fn knows_cancelled(&self, cancel: &Incoming) -> bool {
        self.endpoint.knows_cancelled(cancel)
    }

    pub(crate) fn has_unanswered_byes(&self) -> bool {
        self.unanswered_byes > 0
    }

    pub(crate) fn len(&self) -> usize {
        self.endpoint.transactions()
    }

    pub(crate) fn timers(&self) -> usize {
        self.endpoint.timers()
    }

    fn begin(&mut self, flow: Flow, request: Message, token: Token) -> Outgoing {
        self.unanswered_byes += usize::from(matches!(token, (Purpose::Bye, _)));
        self.requests_sent += 1;
        let is_served = |own: &SocketAddr| serves(*own, flow.local);
        let sent =
            if self.cores.contains(&flow.remote.ip()) && self.tcp_listeners.iter().any(is_served) {
                self.endpoint.send_by_size(flow, request, token)
            } else {
                self.endpoint.send(flow, request, token)
            };
        if let Some((_, meter)) = &self.payer {
            self.endpoint.charge(sent, meter.charge(STEP_BYTES));
        }
        sent
    }

    /// Keeps a user's earlier request to a silent client if the allowance has room. It has been sent at least once.
    fn keep_or_abandon(&mut self, user: UserKey, Latest { request, is_awaited }: Latest) {
        let Some(size) = self.endpoint.unanswered_size(request) else { return };
        if is_awaited && !self.endpoint.is_withdrawn(request) {
            return;
        }
        match self.unanswered.allowance(user) {
            Some(meter) => self.endpoint.charge(request, meter.charge(size)),
            None => self.endpoint.abandon(request),
        }
    }

    fn send_waiting(&mut self, wait: StoreWait, send: impl FnOnce(&mut Endpoint<Token>)) {
        self.drain_endpoint(None);
        send(&mut self.endpoint);
        self.drain_endpoint(Some(wait));
    }

    fn drain_endpoint(&mut self, wait: Option<StoreWait>) {
        while let Some(transmit) = self.next_from_endpoint(wait) {
            self.ready.push_back(transmit);
        }
    }

    fn next_from_endpoint(&mut self, wait: Option<StoreWait>) -> Option<Transmit> {
        self.endpoint.poll_transmit().map(|(flow, bytes)| Transmit { flow, bytes, wait })
    }
}
