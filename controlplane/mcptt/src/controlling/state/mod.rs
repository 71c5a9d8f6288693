//! What the controlling function owns, and the parts beneath it.

mod ad_hoc;
mod backlog;
mod bearer;
mod calls;
mod comparisons;
mod declarations;
mod emergencies;
mod policy;
mod private;
mod regroups;

pub(crate) use ad_hoc::{AdHocGroup, AdHocGroups};
pub(crate) use backlog::Job;
pub use backlog::Urgency;
pub use calls::SessionType;
pub(crate) use calls::{Call, Caller, Calls, Leg, MAX_NAMED_USERS, Queue, Setup, Target};
pub use comparisons::Holdings;
pub(crate) use comparisons::{Check, Comparison, Repair};
pub(crate) use declarations::{Declaration, Declarations};
pub(crate) use emergencies::{Emergencies, GroupEmergency};
pub(crate) use policy::CallPolicy;
pub(crate) use private::PrivateCall;
pub(crate) use regroups::{Proposal, Regroup, Regroups};

use crate::interconnect::{Partners, RemoteAffiliations, Rosters, is_up};
use crate::media::NodeId;
use crate::outbox::Outbox;
use crate::participating::{Aliases, Clients, PreEstablishedSessions, Selections};
use crate::placement::{Placement, Planner};
use std::collections::BTreeSet;
use std::time::Instant;
use talkplane_dataplane::table::LegId;
use talkplane_directory::{ClientKey, Directory, GroupKey, PartnerKey, PrivateCallPolicy};

/// Whether new calls are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    Open,
    /// Only emergency and imminent peril calls are started.
    Draining,
    /// The server is stopping.
    Closed,
}

/// Every part that a procedure of the controlling function works with. Each keeps its fields to itself.
pub(crate) struct Context {
    pub(crate) directory: Directory,
    pub(crate) out: Outbox,
    pub(crate) placement: Placement,

    pub(crate) clients: Clients,
    pub(crate) aliases: Aliases,
    pub(crate) selections: Selections,
    pub(crate) sessions: PreEstablishedSessions,

    pub(crate) partners: Partners,
    pub(crate) remote_affiliations: RemoteAffiliations,
    pub(crate) rosters: Rosters,

    pub(crate) backlog: backlog::Backlog,
    pub(crate) calls: Calls,
    pub(crate) comparisons: comparisons::Comparisons,
    /// The media nodes whose calls are being moved away.
    pub(crate) evacuations: BTreeSet<NodeId>,
    pub(crate) emergencies: Emergencies,
    pub(crate) regroups: Regroups,
    pub(crate) ad_hoc: AdHocGroups,
    pub(crate) counts: crate::statistics::CallCounts,
    pub(crate) private_policy: PrivateCallPolicy,
    pub(crate) availability: Availability,
    /// Whether the cluster has a node of the first release, which must be able to read what is sent and stored.
    pub(crate) has_older_nodes: bool,
}

impl Context {
    pub(crate) fn new(directory: Directory, segment_size: Option<usize>, now: Instant) -> Self {
        Self {
            directory,
            out: Outbox::new(now),
            placement: Placement::new(segment_size),
            clients: Clients::default(),
            aliases: Aliases::default(),
            selections: Selections::default(),
            sessions: PreEstablishedSessions::default(),
            partners: Partners::default(),
            remote_affiliations: RemoteAffiliations::default(),
            rosters: Rosters::default(),
            backlog: backlog::Backlog::default(),
            calls: Calls::default(),
            comparisons: comparisons::Comparisons::new(),
            evacuations: BTreeSet::new(),
            emergencies: Emergencies::default(),
            regroups: Regroups::default(),
            ad_hoc: AdHocGroups::default(),
            counts: Default::default(),
            private_policy: PrivateCallPolicy::default(),
            availability: Availability::Open,
            has_older_nodes: false,
        }
    }

    pub(crate) fn planner(&self) -> Planner<'_> {
        Planner::new(&self.placement, self.out.now()).knowing(&self.calls)
    }

    /// The leg that a session carries: a pre-established session's, or else the one of the same ID.
    pub(crate) fn leg_in_session(&self, session: LegId) -> LegId {
        self.sessions.leg(session).unwrap_or(session)
    }

    /// Whether a worker has a leg.
    pub(crate) fn is_on_worker(&self, id: LegId) -> bool {
        let is_participant = self.calls.leg(id).is_some_and(|leg| leg.media.is_some());
        is_participant && !self.placement.is_migrating(self.calls.session_of(id))
    }

    pub(crate) fn is_affiliated(&self, client: ClientKey, group: GroupKey) -> bool {
        self.clients.is_affiliated(client, group, &self.directory)
    }

    /// Every client that is affiliated to a group, or to one below it.
    pub(crate) fn audience(&self, group: GroupKey) -> BTreeSet<ClientKey> {
        self.clients.audience(group, &self.directory)
    }

    /// The members of a group that are behind a partner's trunk client.
    pub(crate) fn members_behind(
        &self,
        trunk: ClientKey,
        group: GroupKey,
    ) -> impl Iterator<Item = ClientKey> {
        let is_behind = move |&client: &ClientKey| {
            client.number == trunk.number
                && client != trunk
                && self.directory.serving_client(client) == trunk
        };
        BTreeSet::from_iter(self.clients.members(group, &self.directory).filter(is_behind))
            .into_iter()
    }

    pub(crate) fn is_up(&self, partner: PartnerKey) -> bool {
        is_up(partner, &self.clients, &self.directory)
    }

    /// A call's leg to its controlling system, answered or not.
    pub(crate) fn uplink(&self, call: &Call) -> Option<LegId> {
        call.leg_of(self.directory.trunk_client(call.policy.controlling_system?))
    }

    /// Whether a client's leg in a call is, or would be, the uplink to its controlling system.
    pub(crate) fn is_uplink(&self, call: &Call, client: ClientKey) -> bool {
        let partner = self.directory.partner_behind(client);
        partner.is_some() && partner == call.policy.controlling_system
    }

    /// Whether another system runs a call's floor and timers just now.
    pub(crate) fn is_non_controlling(&self, call: &Call) -> bool {
        self.uplink(call).is_some_and(|leg| self.calls[leg].media.is_some())
    }
}
