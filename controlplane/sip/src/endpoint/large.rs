//! Requests that are too large for a datagram of the usual MTU (RFC 3261 18.1.1).

use super::client::{State, stamp};
use super::{Backoff, Endpoint, Outgoing, TimerKey};
use crate::{Flow, Message, Protocol};
use memchr::memmem;
use std::time::Duration;

/// The longest request that stays on UDP.
const LONGEST_DATAGRAM: usize = 1300;
/// About what Via and Max-Forwards add to a request.
const OWN_HEADERS: usize = 100;
/// For how long a peer that did not take TCP gets all its requests over UDP.
const TCP_RETRY_AFTER: Duration = Duration::from_secs(300);

#[doc(hidden)]
impl<T> Endpoint<T> {
    /// Sends a request to a UDP peer as [`Endpoint::send`] does, but over TCP if it is large.
    ///
    /// It goes over UDP after all if the connection is refused, or no response has come when a datagram would have
    /// been repeated. So a firewall that drops TCP costs a call half a second, once in five minutes.
    pub fn send_by_size(&mut self, flow: Flow, request: Message, token: T) -> Outgoing {
        let is_large = request.wire_size() + OWN_HEADERS > LONGEST_DATAGRAM;
        let has_failed = self.without_tcp.get(&flow.remote).is_some_and(|&until| self.now < until);
        if flow.protocol != Protocol::Udp || !is_large || has_failed {
            return self.send(flow, request, token);
        }
        let (flow, mut request) =
            (Flow { protocol: Protocol::Tcp, ..flow }, request.with("Max-Forwards", 70));
        let (key, backoff) = (stamp(&mut request, flow), Backoff::start(self.now));
        self.begin(key, flow, request, Some(token));
        self.wake(backoff.at, TimerKey::Client(key));
        if let Some(transaction) = self.clients.get_mut(&key) {
            (transaction.may_fall_back, transaction.backoff) = (true, Some(backoff));
        }
        key
    }

    /// Sends a large request over UDP, under the same branch, so that a peer that gets both sees a retransmission.
    pub(super) fn fall_back(&mut self, key: Outgoing) {
        let (now, backoff) = (self.now, Backoff::start(self.now));
        let Some(transaction) = self.clients.get_mut(&key) else { return };
        let State::Calling { request, .. } = &mut transaction.state else { return };
        if let Some(at) = memmem::find(request, b"Via: SIP/2.0/TCP") {
            request[at..][..16].copy_from_slice(b"Via: SIP/2.0/UDP");
        }
        transaction.flow.protocol = Protocol::Udp;
        (transaction.may_fall_back, transaction.backoff) = (false, Some(backoff));
        self.transmits.push_back((transaction.flow, request.to_vec()));
        self.without_tcp.retain(|_, until| now < *until);
        self.without_tcp.insert(transaction.flow.remote, now + TCP_RETRY_AFTER);
        self.wake(backoff.at, TimerKey::Client(key));
    }
}
