//! Which of a cluster's control nodes the client talks to. They share every transaction, so any will do at any time.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How long a node may leave a request unanswered before the next is tried: two retransmissions over UDP.
const FAILOVER_TIMEOUT: Duration = Duration::from_millis(1400);

pub(super) struct Servers {
    /// The nodes' addresses, with the one in use first.
    all: Vec<SocketAddr>,
    /// Since when a request has had no word from the node in use.
    waiting_since: Option<Instant>,
    /// How many nodes in a row could not be connected to.
    failures: usize,
}

impl Servers {
    pub(super) fn new(all: Vec<SocketAddr>) -> Self {
        Self { all, waiting_since: None, failures: 0 }
    }

    pub(super) fn current(&self) -> SocketAddr {
        self.all[0]
    }

    /// Switches to whichever node speaks. False if it is none of them.
    pub(super) fn hear(&mut self, source: SocketAddr) -> bool {
        let at = self.all.iter().position(|server| *server == source);
        let Some(at) = at.or(self.all.iter().position(|server| server.ip() == source.ip())) else {
            return false;
        };
        self.all.rotate_left(at);
        (self.waiting_since, self.failures) = (None, 0);
        true
    }

    /// Notes that a request is being sent, or sent again.
    pub(super) fn ask(&mut self, now: Instant) {
        if now > *self.waiting_since.get_or_insert(now) + FAILOVER_TIMEOUT {
            self.all.rotate_left(1);
            self.waiting_since = Some(now);
        }
    }

    /// Notes that a message could not be sent. False if there is no other node to try it on.
    pub(super) fn fail(&mut self) -> bool {
        self.all.rotate_left(1);
        (self.waiting_since, self.failures) = (None, (self.failures + 1) % self.all.len());
        self.failures > 0
    }
}
