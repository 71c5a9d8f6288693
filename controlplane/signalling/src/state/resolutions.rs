//! What DNS has said of the names of cores, partners and media hosts. The lookups run on another thread.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use talkplane_sip::Protocol;

/// How long an answer is kept at least and at most, whatever its time to live.
const KEPT: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(300)];
/// The most names that are kept, beside those of cores and partners.
const MAX_HOSTS: usize = 4096;

/// A question for DNS.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lookup {
    /// A host's addresses, with this port.
    Host(String, u16),
    /// A domain's SIP servers for one protocol, the preferred first (RFC 3263 4.2).
    Servers(String, Protocol),
    /// Every host of a core's name: its own addresses, and its SIP servers' for any protocol.
    Core(String),
}

impl Lookup {
    /// The name that is asked for.
    pub fn name(&self) -> &str {
        let (Self::Host(name, _) | Self::Servers(name, _) | Self::Core(name)) = self;
        name
    }
}

/// A lookup's addresses with their time to live, or why there are none.
pub type Resolution = Result<(Vec<SocketAddr>, Duration), String>;

#[derive(Default)]
struct Entry {
    addresses: Vec<SocketAddr>,
    /// When it is out of date, unless it is being looked up.
    expires: Option<Instant>,
    has_failed: bool,
}

/// Every name that has been asked for.
#[derive(Default)]
pub(crate) struct Resolutions {
    entries: BTreeMap<Lookup, Entry>,
    /// The lookups that are repeated whenever they are out of date.
    standing: BTreeSet<Lookup>,
    unsent: VecDeque<Lookup>,
}

impl Resolutions {
    /// The last addresses that a lookup has found.
    pub(crate) fn addresses(&self, lookup: &Lookup) -> &[SocketAddr] {
        self.entries.get(lookup).map_or(&[], |entry| &entry.addresses)
    }

    /// Whether DNS has had its say on a lookup.
    pub(crate) fn is_answered(&self, lookup: &Lookup) -> bool {
        self.entries.get(lookup).is_some_and(|own| own.has_failed || !own.addresses.is_empty())
    }

    /// Replaces the lookups that are kept up to date.
    pub(crate) fn set_standing(&mut self, lookups: BTreeSet<Lookup>, now: Instant) {
        self.standing = lookups;
        self.refresh(now);
    }

    /// Repeats the standing lookups that are out of date.
    pub(crate) fn refresh(&mut self, now: Instant) {
        let due = self.standing.iter().filter(|lookup| self.is_due(lookup, now));
        Vec::from_iter(due.cloned()).into_iter().for_each(|lookup| self.ask(lookup));
    }

    /// Has a lookup made unless its answer is fresh. True if its answer is to be waited for.
    pub(crate) fn request(&mut self, lookup: &Lookup, now: Instant) -> bool {
        if self.entries.len() >= MAX_HOSTS + self.standing.len() {
            let is_needed = |lookup: &Lookup, entry: &mut Entry| {
                self.standing.contains(lookup) || entry.expires.is_none_or(|at| at > now)
            };
            self.entries.retain(is_needed);
        }
        if self.is_due(lookup, now) && self.entries.len() < MAX_HOSTS + self.standing.len() {
            self.ask(lookup.clone());
        }
        self.entries
            .get(lookup)
            .is_some_and(|own| own.expires.is_none() && own.addresses.is_empty())
    }

    /// Whether a core's or a partner's name has yet to be looked up for the first time.
    pub(crate) fn is_starting(&self) -> bool {
        let mut entries = self.standing.iter().filter_map(|lookup| self.entries.get(lookup));
        entries.any(|entry| entry.addresses.is_empty() && !entry.has_failed)
    }

    pub(crate) fn poll_lookup(&mut self) -> Option<Lookup> {
        self.unsent.pop_front()
    }

    /// Takes an answer. A name that fails keeps its last addresses, so that calls outlast DNS. True if they changed.
    pub(crate) fn take(&mut self, lookup: &Lookup, resolution: Resolution, now: Instant) -> bool {
        let Some(entry) = self.entries.get_mut(lookup) else { return false };
        let had_failed = std::mem::replace(&mut entry.has_failed, resolution.is_err());
        let [shortest, longest] = KEPT;
        match resolution {
            Ok((addresses, time_to_live)) => {
                entry.expires = Some(now + time_to_live.clamp(shortest, longest));
                std::mem::replace(&mut entry.addresses, addresses) != entry.addresses
            }
            Err(cause) => {
                entry.expires = Some(now + shortest);
                if !had_failed && self.standing.contains(lookup) {
                    let (name, kept) = (lookup.name(), &entry.addresses);
                    tracing::warn!(
                        name,
                        ?kept,
                        "a core's or a partner's name does not resolve: {cause}"
                    );
                }
                false
            }
        }
    }

    fn is_due(&self, lookup: &Lookup, now: Instant) -> bool {
        self.entries.get(lookup).is_none_or(|entry| entry.expires.is_some_and(|at| at <= now))
    }

    fn ask(&mut self, lookup: Lookup) {
        self.entries.entry(lookup.clone()).or_default().expires = None;
        self.unsent.push_back(lookup);
    }
}
