//! The transaction layer (RFC 3261 section 17, RFC 6026): retransmissions, ACKs and time-outs.

mod client;
mod finished;
mod large;
mod parsed;
mod server;

pub use client::Outgoing;
pub use parsed::Parsed;
pub use server::Incoming;

use crate::quota::Charge;
use crate::{Flow, Message, header};
use client::ClientTransaction;
use finished::Finished;
use parsed::Outcome;
use server::{ServerKey, ServerTransaction};
use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// 64 × T1: timers B, D, F, H, J, L and M.
const LIFETIME: Duration = Duration::from_secs(32);

/// The most bytes of responses that are kept. Responses echo their requests, so their number alone
/// does not bound their memory.
const MAX_HELD_BYTES: usize = 512 << 20;

/// How many finished transactions count as one that is under way, in an endpoint that is not guarded.
const FINISHED_PER_TRANSACTION: usize = 4;

/// What the layer above has to deal with. `T` is its own note of what a transaction was for.
#[derive(Debug)]
pub enum Event<T> {
    /// A new, well-formed request other than ACK. It must be answered.
    Request(Incoming),
    /// The final response to a request. A time-out is a 408, and a transport failure a 503.
    Response(T, Outgoing, Message),
    /// The ACK for our 2xx, unless none came.
    Acknowledged(T, Option<Message>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum TimerKey {
    Server(ServerKey),
    Client(Outgoing),
}

/// A message that is sent again at doubling intervals.
#[derive(Clone, Copy, Debug)]
struct Backoff {
    at: Instant,
    interval: Duration,
}

impl Backoff {
    fn start(now: Instant) -> Self {
        Self { at: now + T1, interval: T1 }
    }

    fn double(&mut self, now: Instant, longest: Duration) -> Instant {
        self.interval = (2 * self.interval).min(longest);
        self.at = now + self.interval;
        self.at
    }
}

/// All the transactions of one SIP element.
///
/// They are kept in trees, since a hash table that grows stops its thread for as long as it takes to move them all.
#[derive(Debug)]
pub struct Endpoint<T> {
    servers: BTreeMap<ServerKey, Box<ServerTransaction<T>>>,
    clients: BTreeMap<Outgoing, Box<ClientTransaction<T>>>,
    finished: Finished,
    /// The timers, earliest first. A timer that no longer applies finds nothing to do.
    timers: BinaryHeap<Reverse<(Instant, TimerKey)>>,
    transmits: VecDeque<(Flow, Vec<u8>)>,
    events: VecDeque<Event<T>>,
    /// The provisional responses that [`Endpoint::poll_progress`] has yet to hand out.
    progress: VecDeque<(Outgoing, Message)>,
    /// The peers that a large request could not reach over TCP, and until when that is not tried again.
    without_tcp: BTreeMap<SocketAddr, Instant>,
    max_transactions: usize,
    /// Whether requests past the limits are refused here, and not by the layer above.
    refuses: bool,
    /// The length of the responses that are kept.
    held_bytes: usize,
    now: Instant,
}

impl<T> Endpoint<T> {
    /// An endpoint with no transactions. Once it holds `max_transactions`, new requests get 503.
    /// Emergency requests have an eighth more.
    pub fn new(max_transactions: usize, now: Instant) -> Self {
        let (servers, clients, timers, transmits, events, held_bytes) = Default::default();
        Self {
            servers,
            clients,
            finished: Finished::default(),
            timers,
            transmits,
            events,
            progress: VecDeque::new(),
            without_tcp: BTreeMap::new(),
            max_transactions,
            refuses: true,
            held_bytes,
            now,
        }
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.set_time(now);
        while self.run_timer() {}
    }

    /// When [`Endpoint::advance`] may next have something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let timer = self.timers.peek().map(|Reverse((deadline, _))| *deadline);
        timer.into_iter().chain(self.finished.deadline()).min()
    }

    /// Takes one message. False if it was malformed; such a request is answered here if it can be.
    pub fn receive(&mut self, flow: Flow, bytes: &[u8]) -> bool {
        self.take(Parsed::new(flow, bytes))
    }

    /// The next thing to deal with.
    pub fn poll_event(&mut self) -> Option<Event<T>> {
        self.events.pop_front()
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.transmits.pop_front()
    }

    /// How many transactions the endpoint holds, those that only absorb retransmissions included.
    pub fn transactions(&self) -> usize {
        self.servers.len() + self.clients.len() + self.finished.len()
    }

    /// How many timers are set.
    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    fn wake(&mut self, at: Instant, key: TimerKey) {
        self.timers.push(Reverse((at, key)));
    }
}

/// For a server that does its work in small steps, and judges for itself who may use the reserve.
#[doc(hidden)]
impl<T> Endpoint<T> {
    /// An endpoint that passes every request on. The layer above refuses them by [`Endpoint::eighths_full`].
    pub fn unguarded(max_transactions: usize, now: Instant) -> Self {
        Self { refuses: false, ..Self::new(max_transactions, now) }
    }

    /// How full the endpoint is, by transactions or by bytes. It is 8 at the limit, and 9 past the reserve.
    pub fn eighths_full(&self) -> usize {
        let weight = if self.refuses { 1 } else { FINISHED_PER_TRANSACTION };
        let count = self.servers.len() + self.clients.len() + self.finished.len() / weight;
        let by_count = count.saturating_mul(8).checked_div(self.max_transactions);
        by_count.unwrap_or(usize::MAX).max(self.held_bytes / (MAX_HELD_BYTES / 8))
    }

    /// Takes one message that has been parsed, as [`Endpoint::receive`] does.
    pub fn take(&mut self, message: Parsed) -> bool {
        match message.0 {
            Outcome::Response(response) => self.receive_response(response),
            Outcome::Request(request) => self.receive_request(request),
            Outcome::Faulty(request, cause) => {
                let warning = format!("399 {} {}", request.flow.local, header::quote(&cause.0));
                self.refuse(&request, request.message.response(400).with("Warning", warning));
                return false;
            }
            Outcome::Unreadable => return false,
        }
        true
    }

    /// Moves the clock on, and runs no timer.
    pub fn set_time(&mut self, now: Instant) {
        self.now = now;
    }

    /// Runs the earliest timer that is due. False if none is.
    pub fn run_timer(&mut self) -> bool {
        let due = self.timers.peek_mut().filter(|timer| timer.0.0 <= self.now);
        match due.map(PeekMut::pop) {
            Some(Reverse((_, TimerKey::Server(key)))) => self.expire_server(key),
            Some(Reverse((_, TimerKey::Client(key)))) => self.expire_client(key),
            None => return self.finished.expire_next(self.now),
        }
        true
    }

    /// Keeps a charge until a request has its final response or, if it has that already, until its transaction ends.
    pub fn charge(&mut self, request: Outgoing, charge: Charge) {
        if let Some(transaction) = self.clients.get_mut(&request) {
            transaction.charges.push(charge);
        }
    }
}
