//! The SIP messages that leave: at once, or when what they confirm has been stored.

use super::io::Io;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_signalling::{Service, StoreWait, Transmit};
use talkplane_sip::{Flow, Protocol};
use talkplane_store::WriteBatcher;

/// How long an answer waits for what it acknowledges to be stored. A call waits far less.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a cluster's answer waits for the store: as long as SIP does.
///
/// A leader's successor has only what is stored. The wait ends with the lease if etcd is gone.
const LEADER_STORE_TIMEOUT: Duration = Duration::from_secs(32);
/// How long a single server's answer to a caller waits for the store.
const CALL_STORE_TIMEOUT: Duration = Duration::from_millis(100);
/// How long the answer to an emergency's caller does.
const EMERGENCY_STORE_TIMEOUT: Duration = Duration::from_millis(30);
const MAX_HELD: usize = 20_000;
/// How many messages are sent in one step when a batch has been stored.
const RELEASED_AT_ONCE: usize = 128;

/// The request that a step has handled.
#[derive(Clone, Copy)]
pub(super) struct Cause {
    pub(super) flow: Flow,
    pub(super) is_emergency: bool,
}

/// A message that waits for a batch of the store's.
struct Held {
    batch: u64,
    until: Instant,
    flow: Flow,
    message: Arc<[u8]>,
}

/// The messages that wait for the store.
#[derive(Default)]
pub(super) struct Outgoing {
    /// A queue for each kind of [`StoreWait`], in the order of its deadlines.
    held: [VecDeque<Held>; 3],
    /// The same messages as a set, so that a repeated request does not get its answer early.
    unsent: HashSet<Arc<[u8]>>,
}

impl Outgoing {
    /// Sends a few of the messages whose wait is over, the most urgent first. False if no more are ready.
    pub(super) fn release(
        &mut self,
        io: &mut Io,
        service: &Service,
        batcher: &WriteBatcher,
    ) -> bool {
        if self.held.iter().all(VecDeque::is_empty) {
            return false;
        }
        let (now, mut left) = (Instant::now(), RELEASED_AT_ONCE);
        let is_isolated = io.is_isolated();
        for queue in &mut self.held {
            while let Some(Held { flow, message, .. }) = queue.pop_front_if(|held| {
                left > 0 && (is_isolated || batcher.has_ended(held.batch) || now >= held.until)
            }) {
                left -= 1;
                self.unsent.remove(&message);
                send(io, service, flow, message.to_vec());
            }
        }
        left == 0
    }

    /// Sends what the last step has left, or holds it for `batch`.
    ///
    /// Only whoever caused a change waits for it. What follows its confirmation, such as a NOTIFY, waits too.
    pub(super) fn send(
        &mut self,
        io: &mut Io,
        service: &mut Service,
        cause: Option<Cause>,
        batch: Option<u64>,
    ) {
        let mut following = None;
        while let Some(Transmit { flow, bytes, wait }) = service.poll_transmit() {
            let wait = match (wait.or(following), cause.filter(|cause| cause.flow == flow)) {
                (Some(StoreWait::Call), Some(cause)) if cause.is_emergency => {
                    Some(StoreWait::Emergency)
                }
                (wait, cause) => cause.and(wait),
            };
            match wait.filter(|&wait| self.held[wait as usize].len() < MAX_HELD).zip(batch) {
                Some((wait, batch)) => {
                    following = following.or((wait == StoreWait::Change).then_some(wait));
                    let (until, message) = (Instant::now() + timeout(wait, io), Arc::from(bytes));
                    self.unsent.insert(Arc::clone(&message));
                    self.held[wait as usize].push_back(Held { batch, until, flow, message });
                }
                None if !self.unsent.is_empty() && self.unsent.contains(&bytes[..]) => {}
                None => send(io, service, flow, bytes),
            }
        }
    }
}

/// How long a message may wait for the store.
fn timeout(wait: StoreWait, io: &Io) -> Duration {
    match wait {
        StoreWait::Emergency => EMERGENCY_STORE_TIMEOUT,
        StoreWait::Call | StoreWait::Change if io.leader().is_some() => LEADER_STORE_TIMEOUT,
        StoreWait::Call => CALL_STORE_TIMEOUT,
        StoreWait::Change => STORE_TIMEOUT,
    }
}

/// Only a partner has a name that a new TLS connection could check.
fn send(io: &mut Io, service: &Service, flow: Flow, message: Vec<u8>) {
    let name = (flow.protocol == Protocol::Tls).then(|| service.partner_at(flow)).flatten();
    io.send_to(flow, name, message);
}
