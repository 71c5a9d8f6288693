//! What is held for clients who do not answer the requests that others have had us send.
//!
//! A large group's members may all be out of coverage. Each can have one user's latest request kept for it. Earlier
//! ones come out of a small allowance, so that repeating a request does not multiply what it holds.

use std::collections::BTreeMap;
use talkplane_directory::{ClientKey, UserKey};
use talkplane_sip::Outgoing;
use talkplane_sip::quota::Meter;

/// How many bytes of one user's earlier requests are kept, beside the latest to each client.
const ALLOWANCE: usize = 1 << 20;

/// The user who has caused a request, and the client that it is sent to.
pub(super) type Parties = (UserKey, ClientKey);

/// A request that has no final response yet.
#[derive(Clone, Copy)]
pub(super) struct Latest {
    pub(super) request: Outgoing,
    /// Whether a session or a subscription would end without its answer.
    pub(super) is_awaited: bool,
}

/// The latest unanswered request between each pair of parties.
#[derive(Default)]
pub(super) struct Unanswered {
    latest: BTreeMap<Parties, Latest>,
    /// What each user's earlier requests take.
    earlier: BTreeMap<UserKey, Meter>,
}

impl Unanswered {
    /// Notes a request, and returns the one before it.
    pub(super) fn replace(&mut self, parties: Parties, latest: Latest) -> Option<Latest> {
        self.latest.insert(parties, latest)
    }

    /// Forgets a request that has its final response.
    pub(super) fn remove(&mut self, parties: Parties, request: Outgoing) {
        if self.latest.get(&parties).is_some_and(|latest| latest.request == request) {
            self.latest.remove(&parties);
        }
    }

    /// The meter of a user's earlier requests, unless its allowance is used up.
    pub(super) fn allowance(&mut self, user: UserKey) -> Option<&Meter> {
        Some(&*self.earlier.entry(user).or_default()).filter(|meter| meter.bytes() < ALLOWANCE)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.latest.is_empty() && self.earlier.values().all(|meter| meter.bytes() == 0)
    }
}
