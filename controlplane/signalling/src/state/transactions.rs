//! The transaction layer, with what each transaction is for and what each message waits for.

use super::subscriptions::SubscriptionId;
use std::collections::VecDeque;
use std::time::Instant;
use talkplane_dataplane::table::LegId;
use talkplane_directory::PartnerKey;
use talkplane_sip::quota::{Charge, Meter};
use talkplane_sip::{Endpoint, Event, Flow, Incoming, Message, Outgoing, Parsed};

/// The most transactions. Each is held for 32 s, so this carries some thousands of new legs a second.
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
    /// An OPTIONS that asks whether a partner is still there.
    PartnerProbe(PartnerKey),
    /// A request to a partner, by its number on the link.
    PartnerRequest(u64),
    /// A request from whose outcome nothing follows.
    Unheeded,
}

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
    endpoint: Endpoint<Purpose>,
    /// The messages up to the last confirmation. Later ones are still in the endpoint.
    ready: VecDeque<Transmit>,
    unanswered_byes: usize,
    requests_sent: usize,
    /// The meter of the user who causes the requests that are sent now.
    payer: Option<Meter>,
}

impl Transactions {
    pub(crate) fn new(now: Instant) -> Self {
        let endpoint = Endpoint::unguarded(MAX_TRANSACTIONS, now);
        Self { endpoint, ready: VecDeque::new(), unanswered_byes: 0, requests_sent: 0, payer: None }
    }

    /// Moves the clock on, and runs no timer.
    pub(crate) fn set_time(&mut self, now: Instant) {
        self.endpoint.set_time(now);
    }

    /// Runs the earliest timer that is due. False if none is.
    pub(crate) fn run_timer(&mut self) -> bool {
        self.endpoint.run_timer()
    }

    pub(crate) fn set_payer(&mut self, payer: Option<Meter>) {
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
        let event = self.endpoint.poll_event()?;
        self.unanswered_byes -= usize::from(matches!(event, Event::Response(Purpose::Bye, ..)));
        Some(event)
    }

    /// Has [`Self::poll_progress`] report the provisional responses to an INVITE.
    pub(crate) fn watch_progress(&mut self, invite: Outgoing) {
        self.endpoint.watch_progress(invite);
    }

    /// The next provisional response to a watched request.
    pub(crate) fn poll_progress(&mut self) -> Option<(Purpose, Message)> {
        self.endpoint.poll_progress().map(|(purpose, _, response)| (*purpose, response))
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front().or_else(|| self.next_from_endpoint(None))
    }

    /// Sends a request.
    pub(crate) fn send(&mut self, flow: Flow, request: Message, purpose: Purpose) -> Outgoing {
        self.unanswered_byes += usize::from(matches!(purpose, Purpose::Bye));
        self.requests_sent += 1;
        let sent = self.endpoint.send(flow, request, purpose);
        if let Some(payer) = &self.payer {
            self.endpoint.charge(sent, payer.charge(STEP_BYTES));
        }
        sent
    }

    pub(crate) fn cancel(&mut self, invite: Outgoing) {
        self.endpoint.cancel(invite);
    }

    pub(crate) fn acknowledge(&mut self, invite: Outgoing, flow: Flow, ack: Message) {
        self.endpoint.acknowledge(invite, flow, ack);
    }

    /// Answers a request that has changed nothing, and remembers nothing of it.
    pub(crate) fn respond_statelessly(&mut self, request: &Incoming, response: Message) {
        self.endpoint.refuse(request, response);
    }

    /// Answers with a provisional response or a refusal, which retransmissions get too.
    pub(crate) fn respond(&mut self, request: &Incoming, response: Message) {
        self.endpoint.respond(request, response);
    }

    /// Answers a request other than INVITE with a 2xx, which waits for the store.
    pub(crate) fn confirm(&mut self, request: &Incoming, success: Message) {
        let is_call = request.message.method() == "REFER";
        let wait = if is_call { StoreWait::Call } else { StoreWait::Change };
        self.send_waiting(wait, |endpoint| endpoint.respond(request, success));
    }

    /// Answers a session's INVITE with a 2xx, which waits for the store.
    pub(crate) fn accept(&mut self, invite: &Incoming, success: Message, session: LegId) {
        let purpose = Purpose::Invite(session);
        self.send_waiting(StoreWait::Call, |endpoint| endpoint.accept(invite, success, purpose));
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

    fn send_waiting(&mut self, wait: StoreWait, send: impl FnOnce(&mut Endpoint<Purpose>)) {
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
