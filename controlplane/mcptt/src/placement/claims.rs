//! The port that each session has, found by the session or by a host that it is claimed for.

use super::nodes::PortClaim;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use talkplane_dataplane::table::{CallId, LegId};

/// The port of each session. A leg that a pre-established session carries has none of its own.
#[derive(Default)]
pub(super) struct Claims {
    /// Each with its call, unless it is a pre-established session's, which outlasts calls.
    by_session: HashMap<LegId, (PortClaim, Option<CallId>)>,
    by_host: BTreeMap<(IpAddr, LegId), CallId>,
}

impl Claims {
    pub(super) fn is_empty(&self) -> bool {
        self.by_session.is_empty() && self.by_host.is_empty()
    }

    pub(super) fn get(&self, session: LegId) -> Option<&PortClaim> {
        self.by_session.get(&session).map(|(claim, _)| claim)
    }

    /// Keeps the claim of a session that has none.
    pub(super) fn insert(&mut self, session: LegId, claim: PortClaim, call: Option<CallId>) {
        self.by_host.extend(claim.hosts.iter().filter_map(|&host| Some(((host, session), call?))));
        self.by_session.insert(session, (claim, call));
    }

    pub(super) fn remove(&mut self, session: LegId) -> Option<(PortClaim, Option<CallId>)> {
        let (claim, call) = self.by_session.remove(&session)?;
        claim.hosts.iter().for_each(|&host| _ = self.by_host.remove(&(host, session)));
        Some((claim, call))
    }

    /// The legs that have a port of their own for a host, each with its call.
    pub(super) fn legs_from(&self, host: IpAddr) -> impl Iterator<Item = (LegId, CallId)> {
        let range = self.by_host.range((host, LegId(0))..=(host, LegId(u64::MAX)));
        range.map(|(&(_, leg), &call)| (leg, call))
    }
}
