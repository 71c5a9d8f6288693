//! Where everything is, and the commitment of plans.

use super::cascade::{Branch, Cascade, Segment};
use super::claims::Claims;
use super::nodes::{Capacity, Nodes, PortClaim, Rank, Worker};
use crate::effect::Effect;
use crate::journal::{Event, EventKind};
use crate::media::NodeId;
use crate::outbox::Outbox;
use crate::refusal::Refusal;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};
use talkplane_dataplane::table::{CallId, CallSpec, Change, FloorMode, LegId, LegSpec, Ssrc, Tier};

/// How long after a cut a root gets no branch on the node behind it.
const QUARANTINE: Duration = Duration::from_secs(60);

/// What a leg needs of a worker.
#[derive(Clone, Debug)]
pub(crate) enum Seat {
    /// A port for a client at these hosts.
    Member(Vec<IpAddr>),
    /// A port for another system or worker at these hosts, which may be one of those kept in reserve.
    Trunk(Vec<IpAddr>),
    /// The port of this pre-established session, which moves to the call's worker if it is on another.
    Session(LegId),
}

/// How far a pre-established session has moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relocation {
    Stayed,
    OtherPort,
    OtherNode,
}

/// The call in which a worker's idle pre-established sessions wait.
///
/// Its floor never opens. It exists so that their keep-alives and acknowledgements still arrive.
pub(super) struct IdleCall {
    id: CallId,
    /// How many sessions belong to the worker, idle or not.
    sessions: usize,
}

/// Every call's segments and every session's port.
pub(crate) struct Placement {
    pub(super) nodes: Nodes,
    /// How many of one call's legs a worker takes before the call is cascaded, if calls ever are.
    pub(super) segment_size: Option<usize>,
    pub(super) is_clustered: bool,
    pub(super) cascades: HashMap<CallId, Cascade>,
    /// The call of each branch.
    roots: HashMap<CallId, CallId>,
    pub(super) claims: Claims,
    pub(super) idle_calls: BTreeMap<Worker, IdleCall>,
    /// The pre-established sessions that are in their worker's idle call.
    idle: BTreeSet<LegId>,
    /// The sessions whose clients have yet to answer an offer of another node. No worker has them
    /// meanwhile, so no key's counters can start twice.
    migrating: HashSet<LegId>,
    /// A root's node and one that it has failed to reach, with when that is forgotten.
    pub(super) cuts: BTreeMap<[NodeId; 2], Instant>,
}

/// Nodes.
impl Placement {
    /// A placement without nodes. It is a cluster's if it has a `segment_size` from the start.
    pub(crate) fn new(segment_size: Option<usize>) -> Self {
        let (nodes, cascades, roots, claims, idle_calls, idle, migrating, cuts) =
            Default::default();
        let is_clustered = segment_size.is_some();
        Self {
            nodes,
            segment_size,
            is_clustered,
            cascades,
            roots,
            claims,

            idle_calls,
            idle,
            migrating,
            cuts,
        }
    }

    pub(crate) fn is_clustered(&self) -> bool {
        self.is_clustered
    }

    pub(crate) fn set_segment_size(&mut self, legs: usize) {
        self.segment_size = Some(legs);
    }

    /// Adds a node, which takes no calls until it is opened.
    pub(crate) fn add_node(&mut self, id: NodeId, capacity: Capacity, out: &mut Outbox) {
        self.nodes.add(id, capacity);
        out.effect(Effect::NodeChanged(id));
    }

    pub(crate) fn open_node(&mut self, id: NodeId, is_open: bool) {
        self.nodes.set_open(id, is_open);
    }

    pub(crate) fn is_open(&self, id: NodeId) -> bool {
        self.nodes.is_open(id)
    }

    /// Removes a node. False while anything is on it.
    pub(crate) fn remove_node(&mut self, id: NodeId, out: &mut Outbox) -> bool {
        let is_empty = self.load(id) == (0, 0);
        if is_empty && self.nodes.remove(id) {
            out.effect(Effect::NodeChanged(id));
        }
        is_empty
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = (NodeId, &Capacity)> {
        self.nodes.iter()
    }

    pub(crate) fn node(&self, id: NodeId) -> Option<&Capacity> {
        self.nodes.get(id)
    }

    pub(crate) fn node_name(&self, worker: Worker) -> Option<&str> {
        self.nodes.capacity(worker).name.as_deref()
    }

    pub(crate) fn has_worker(&self, worker: Worker) -> bool {
        self.nodes.contains(worker)
    }

    /// How many calls a node has, and how many legs.
    pub(crate) fn load(&self, id: NodeId) -> (usize, usize) {
        self.nodes.node_load(id)
    }

    pub(crate) fn claimed_ports(&self) -> usize {
        self.nodes.claimed_ports()
    }

    /// Whether nothing at all is placed.
    pub(crate) fn is_empty(&self) -> bool {
        let are_nodes_empty = self.nodes().all(|(id, _)| self.load(id) == (0, 0));
        let are_tables_empty =
            self.roots.is_empty() && self.claims.is_empty() && self.migrating.is_empty();
        are_nodes_empty && are_tables_empty && self.claimed_ports() == 0
    }

    /// Keeps a root from getting branches on a node that it cannot reach, for a while.
    pub(crate) fn quarantine(&mut self, root: Worker, branch: Worker, out: &mut Outbox) {
        self.cuts.retain(|_, until| *until > out.now());
        if self.cuts.insert([root.node, branch.node], out.now() + QUARANTINE).is_none() {
            let [near, far] = [root, branch].map(|end| self.node_name(end).unwrap_or(""));
            let news = if self.is_clustered {
                format!("the media node {near} cannot reach its branches on {far}")
            } else {
                format!(
                    "worker {} cannot reach its branches on worker {}",
                    root.index, branch.index
                )
            };
            tracing::warn!("{news}");
            out.journal(Event::new(EventKind::Node).with_detail(&news));
        }
    }
}

/// Calls.
impl Placement {
    /// Gives a call its root, on the worker that a plan has chosen.
    pub(crate) fn add_call(&mut self, rank: Rank, worker: Worker, may_branch: bool) {
        self.nodes.add_root(worker, rank);
        let mut cascade = Cascade::new(Segment { worker, id: rank.call() }, rank, may_branch);
        cascade.spares_mixer = rank.priority == Tier::Normal && self.has_full_mixer(worker);
        self.cascades.insert(rank.call(), cascade);
    }

    /// Forgets a call that is closed, and whose legs have been released.
    pub(crate) fn remove_call(&mut self, call: CallId) {
        if let Some(cascade) = self.cascades.remove(&call) {
            self.nodes.remove_root(cascade.root.worker, cascade.rank);
        }
    }

    /// Whether a call has a root.
    pub(crate) fn is_placed(&self, call: CallId) -> bool {
        self.cascades.contains_key(&call)
    }

    /// Changes a call's place in the order of pre-emption.
    pub(crate) fn set_rank(&mut self, rank: Rank) {
        let cascade = self.cascade_mut(rank.call());
        let (worker, before) = (cascade.root.worker, std::mem::replace(&mut cascade.rank, rank));
        cascade.spares_mixer &= rank.priority == Tier::Normal;
        self.nodes.remove_root(worker, before);
        self.nodes.add_root(worker, rank);
    }

    /// Tells each of a call's workers of it.
    pub(crate) fn publish(&mut self, call: CallId, mut spec: CallSpec, out: &mut Outbox) {
        let cascade = self.cascade_mut(call);
        cascade.branches.iter().for_each(|branch| branch.publish(&spec, out));
        let is_degraded = cascade.spares_mixer && spec.mix && spec.floor.mode.places() > 1;
        if !std::mem::replace(&mut cascade.is_degraded, is_degraded) && is_degraded {
            tracing::warn!(call = call.0, "a mixer is full, so this call has one talker at a time");
        }
        if is_degraded {
            spec.floor.mode = FloorMode::Single;
        }
        spec.last_sequence = cascade.last_sequence;
        cascade.root.command(Change::Open(spec), out);
        out.effect(Effect::CallChanged(call));
    }

    /// Has each of a call's segments number its floor messages on from where `last` says, when it is next opened.
    pub(crate) fn count_on(&mut self, call: CallId, last: impl Fn(CallId) -> u16) {
        let cascade = self.cascade_mut(call);
        cascade.last_sequence = Some(last(call));
        for branch in &mut cascade.branches {
            branch.last_sequence = Some(last(branch.segment.id));
        }
    }

    /// Closes a call on each of its workers. Its legs keep their ports.
    pub(crate) fn close(&mut self, call: CallId, out: &mut Outbox) {
        let cascade = self.cascade_mut(call);
        let (root, branches) = (cascade.root, std::mem::take(&mut cascade.branches));
        root.command(Change::Close, out);
        branches.iter().for_each(|branch| self.close_branch(root, branch, out));
    }

    /// Closes a call, and gives it a new root. Each of its legs is then to be seated anew.
    pub(crate) fn move_root(&mut self, call: CallId, worker: Worker, out: &mut Outbox) {
        self.close(call, out);
        let cascade = self.cascade_mut(call);
        let (before, rank) = (cascade.root.worker, cascade.rank);
        cascade.move_root(worker);
        self.nodes.remove_root(before, rank);
        self.nodes.add_root(worker, rank);
    }

    /// The segment that has a call's floor.
    pub(crate) fn root(&self, call: CallId) -> Segment {
        self.cascades[&call].root
    }

    pub(crate) fn branches(&self, call: CallId) -> &[Branch] {
        &self.cascades[&call].branches
    }

    /// The call that a segment belongs to.
    pub(crate) fn call_of(&self, segment: CallId) -> CallId {
        self.roots.get(&segment).copied().unwrap_or(segment)
    }

    /// Where the data plane has the call with this ID: a root, a branch or an idle call.
    pub(crate) fn segment(&self, id: CallId) -> Option<Segment> {
        let cascade = self.cascades.get(&self.call_of(id));
        let segments = cascade.into_iter().flat_map(Cascade::segments).map(|(segment, _)| segment);
        let idle = self.idle_calls.keys().map(|&worker| self.idle_call(worker));
        segments.chain(idle).find(|segment| segment.id == id)
    }

    /// The segments on a node: the roots, the most important first, and then the branches.
    pub(crate) fn segments_on(&self, node: NodeId) -> Vec<CallId> {
        let is_there = |id: &CallId| self.segment(*id).is_some_and(|own| own.worker.node == node);
        let branches: BTreeSet<_> = self.roots.keys().copied().filter(is_there).collect();
        self.nodes.roots_on(node).into_iter().chain(branches).collect()
    }

    /// Opens a branch on the worker that a plan has chosen. `spec` is the call's own.
    pub(crate) fn open_branch(
        &mut self,
        call: CallId,
        worker: Worker,
        spec: &CallSpec,
        out: &mut Outbox,
    ) -> Result<Segment, Refusal> {
        let root = self.root(call);
        let [near, far] = self.trunk_hosts(root.worker, worker).ok_or(Refusal::NoCapacity)?;
        let near_claim = self.nodes.claim_any(root.worker, call.0, &[far])?;
        let far_claim = self.nodes.claim_any(worker, call.0, &[near]);
        let far_claim = far_claim.inspect_err(|_| self.nodes.release(&near_claim))?;
        let addresses = [(near, near_claim.port).into(), (far, far_claim.port).into()];
        let branch = Branch::new(worker, addresses, out);
        self.add_branch(call, branch);
        branch.publish(spec, out);
        branch.publish_trunk(root, out);
        out.effect(Effect::CallChanged(call));
        Ok(branch.segment)
    }

    /// Takes a stored branch up. One whose worker or ports have gone is left out.
    pub(crate) fn restore_branch(&mut self, call: CallId, branch: Branch) {
        let [near, far] = branch.claims(self.root(call));
        if !self.nodes.claim(&near) {
            return;
        }
        if self.nodes.claim(&far) {
            self.add_branch(call, branch)
        } else {
            self.nodes.release(&near)
        }
    }

    /// Closes a call's branches that have no legs.
    pub(crate) fn prune(&mut self, call: CallId, out: &mut Outbox) {
        let cascade = self.cascade_mut(call);
        let root = cascade.root;
        let empty: Vec<_> = cascade.branches.extract_if(.., |branch| branch.legs == 0).collect();
        for branch in empty {
            root.command(Change::Leave(branch.trunk()), out);
            self.close_branch(root, &branch, out);
            out.effect(Effect::CallChanged(call));
        }
    }

    /// Whether a leg is an end of one of the trunks between a call's segments.
    pub(crate) fn is_trunk(&self, segment: Segment, leg: LegId) -> bool {
        self.cascades.get(&self.call_of(segment.id)).is_some_and(|cascade| {
            let mut ends = cascade.branches.iter().flat_map(|own| own.trunk_legs(cascade.root));
            ends.any(|end| end == (segment, leg))
        })
    }

    /// The legs in one of a call's segments, with the ends of its trunks.
    pub(crate) fn legs_in(&self, segment: Segment) -> impl Iterator<Item = LegId> {
        let cascade = &self.cascades[&self.call_of(segment.id)];
        let ends = cascade.branches.iter().flat_map(|own| own.trunk_legs(cascade.root));
        cascade.seats().chain(ends).filter(move |(own, _)| *own == segment).map(|(_, leg)| leg)
    }

    /// How many legs have to move if a segment does. For a root, they are all of its call's.
    pub(crate) fn legs_moving_with(&self, segment: Segment) -> usize {
        let cascade = &self.cascades[&self.call_of(segment.id)];
        let branch = cascade.branches.iter().find(|branch| branch.segment == segment);
        branch.map_or(cascade.size(), Branch::legs)
    }

    /// Replaces the trunk of a call's that has this end, if it still has one.
    pub(crate) fn renew_trunk(&mut self, call: CallId, end: LegId, out: &mut Outbox) {
        let Cascade { root, branches, .. } = self.cascade_mut(call);
        for branch in branches {
            if branch.trunk_legs(*root).into_iter().any(|(_, leg)| leg == end) {
                branch.renew_trunk(*root, out);
                out.effect(Effect::CallChanged(call));
            }
        }
    }

    /// The addresses that a trunk between two workers would have at each.
    pub(super) fn trunk_hosts(&self, root: Worker, branch: Worker) -> Option<[IpAddr; 2]> {
        let like = self.nodes.capacity(root).addresses.first()?.addr();
        let host = |worker: Worker| self.nodes.capacity(worker).address(worker.index, like);
        Some([host(root)?, host(branch)?])
    }

    fn add_branch(&mut self, call: CallId, branch: Branch) {
        self.nodes.add_other(branch.segment.worker);
        self.roots.insert(branch.segment.id, call);
        self.cascade_mut(call).branches.push(branch);
    }

    fn close_branch(&mut self, root: Segment, branch: &Branch, out: &mut Outbox) {
        branch.segment.command(Change::Close, out);
        self.roots.remove(&branch.segment.id);
        self.nodes.remove_other(branch.segment.worker);
        branch.claims(root).iter().for_each(|claim| self.nodes.release(claim));
    }

    fn cascade_mut(&mut self, call: CallId) -> &mut Cascade {
        self.cascades.get_mut(&call).expect("a call is placed for as long as it runs")
    }
}

/// Legs and sessions.
impl Placement {
    /// Seats a leg in the segment that a plan has chosen, and frees any seat that it had.
    pub(crate) fn seat(
        &mut self,
        leg: LegId,
        seat: &Seat,
        segment: Segment,
        out: &mut Outbox,
    ) -> Result<Relocation, Refusal> {
        let call = self.call_of(segment.id);
        let outcome = match seat {
            Seat::Session(session) => self.move_session(*session, segment.worker, out),
            Seat::Member(hosts) | Seat::Trunk(hosts) => {
                self.nodes.claim_any(segment.worker, call.0, hosts).map(|claim| {
                    self.release_port(leg);
                    self.claims.insert(leg, claim, Some(call));
                    Relocation::Stayed
                })
            }
        };
        if outcome.is_ok() {
            self.cascade_mut(call).enter(leg, segment);
        }
        self.prune(call, out);
        outcome
    }

    /// Takes a stored leg up, with the port that it has unless a session carries it. False if that cannot be.
    pub(crate) fn restore_seat(
        &mut self,
        call: CallId,
        leg: LegId,
        segment: Segment,
        claim: Option<PortClaim>,
    ) -> bool {
        let exists = self.cascades[&call].segments().any(|(own, _)| own == segment);
        if !exists || claim.as_ref().is_some_and(|claim| !self.nodes.claim(claim)) {
            return false;
        }
        claim.into_iter().for_each(|claim| self.claims.insert(leg, claim, Some(call)));
        self.cascade_mut(call).enter(leg, segment);
        true
    }

    /// Frees a leg's seat, once its worker is rid of it. A branch goes with its last leg.
    pub(crate) fn unseat(&mut self, call: CallId, leg: LegId, out: &mut Outbox) {
        self.release_port(leg);
        self.migrating.remove(&leg);
        self.cascade_mut(call).leave(leg);
        self.prune(call, out);
    }

    /// The segment that a call's leg is in.
    pub(crate) fn segment_of(&self, call: CallId, leg: LegId) -> Segment {
        self.cascades[&call].segment_of(leg).expect("a leg is seated for as long as it exists")
    }

    /// The port of a leg's own session or of a pre-established one.
    pub(crate) fn claim(&self, session: LegId) -> Option<&PortClaim> {
        self.claims.get(session)
    }

    /// Claims a session's port for other hosts. True if it had to take another port.
    pub(crate) fn set_hosts(&mut self, session: LegId, hosts: &[IpAddr]) -> Result<bool, Refusal> {
        let (mut claim, call) = self.claims.remove(session).ok_or(Refusal::NoSuchCall)?;
        let before = claim.port;
        let has_moved = self.nodes.reclaim(&mut claim, hosts).map(|()| claim.port != before);
        self.claims.insert(session, claim, call);
        has_moved
    }

    fn release_port(&mut self, leg: LegId) {
        if let Some((claim, _)) = self.claims.remove(leg) {
            self.nodes.release(&claim);
        }
    }

    /// Gives a pre-established session a port on the worker that a plan has chosen.
    pub(crate) fn add_session(
        &mut self,
        session: LegId,
        worker: Worker,
        hosts: &[IpAddr],
        out: &mut Outbox,
    ) -> Result<(), Refusal> {
        let claim = self.nodes.claim_any(worker, 0, hosts)?;
        if !self.idle_calls.contains_key(&worker) {
            self.add_idle_call(Segment { worker, id: CallId(out.next_id()) });
            self.publish_idle_call(worker, out);
        }
        self.remove_session_port(session, out);
        self.enter_session(session, claim);
        Ok(())
    }

    /// Takes a stored pre-established session up, as an idle one. False if its port or its node is gone.
    pub(crate) fn restore_session(
        &mut self,
        session: LegId,
        idle: CallId,
        claim: PortClaim,
    ) -> bool {
        if !self.nodes.claim(&claim) {
            return false;
        }
        if !self.idle_calls.contains_key(&claim.worker) {
            self.add_idle_call(Segment { worker: claim.worker, id: idle });
        }
        self.enter_session(session, claim);
        self.idle.insert(session);
        true
    }

    /// Moves a pre-established session to a worker. If that is another, it is in no call there yet.
    pub(crate) fn move_session(
        &mut self,
        session: LegId,
        worker: Worker,
        out: &mut Outbox,
    ) -> Result<Relocation, Refusal> {
        let before = self.claims.get(session).ok_or(Refusal::NoSuchCall)?.clone();
        if before.worker == worker {
            return Ok(Relocation::Stayed);
        }
        self.add_session(session, worker, &before.hosts, out)?;
        let is_same_node = before.worker.node == worker.node;
        Ok(if is_same_node { Relocation::OtherPort } else { Relocation::OtherNode })
    }

    /// Frees a pre-established session's port for good.
    pub(crate) fn remove_session(&mut self, session: LegId, out: &mut Outbox) {
        self.remove_session_port(session, out);
        self.migrating.remove(&session);
    }

    /// Puts a pre-established session, which `spec` describes, in its worker's idle call.
    pub(crate) fn make_idle(&mut self, spec: LegSpec, out: &mut Outbox) {
        self.idle.insert(spec.id);
        if let Some(segment) = self.idle_segment(spec.id) {
            segment.command(Change::Join(spec), out);
        }
    }

    /// Takes a pre-established session out of the idle call, so that a call's leg can have its port.
    pub(crate) fn make_busy(&mut self, session: LegId, out: &mut Outbox) {
        if let Some(segment) = self.idle_segment(session) {
            segment.command(Change::Leave(session), out);
        }
        self.idle.remove(&session);
    }

    pub(crate) fn is_idle(&self, session: LegId) -> bool {
        self.idle.contains(&session)
    }

    /// The idle call in which a worker has a pre-established session, if one has.
    pub(crate) fn idle_segment(&self, session: LegId) -> Option<Segment> {
        let is_there = self.is_idle(session) && !self.is_migrating(session);
        self.claims.get(session).filter(|_| is_there).map(|claim| self.idle_call(claim.worker))
    }

    /// The idle call of a worker that has pre-established sessions.
    pub(crate) fn idle_call(&self, worker: Worker) -> Segment {
        Segment { worker, id: self.idle_calls[&worker].id }
    }

    /// The idle calls of a node's workers.
    pub(crate) fn idle_calls_on(&self, node: NodeId) -> impl Iterator<Item = CallId> {
        let calls = self.idle_calls.iter().filter(move |(worker, _)| worker.node == node);
        calls.map(|(_, call)| call.id)
    }

    /// The pre-established sessions that are in no call, on every node.
    pub(crate) fn idle_sessions(&self) -> impl Iterator<Item = LegId> {
        self.idle.iter().copied()
    }

    /// Notes that no worker has a session, after taking it out of the idle call if it is there.
    pub(crate) fn withdraw(&mut self, session: LegId, out: &mut Outbox) {
        if let Some(segment) = self.idle_segment(session) {
            segment.command(Change::Leave(session), out);
        }
        self.set_migrating(session, true);
    }

    pub(crate) fn set_migrating(&mut self, session: LegId, is_migrating: bool) {
        if is_migrating {
            self.migrating.insert(session);
        } else {
            self.migrating.remove(&session);
        }
    }

    pub(crate) fn is_migrating(&self, session: LegId) -> bool {
        self.migrating.contains(&session)
    }

    pub(crate) fn migrating(&self) -> BTreeSet<LegId> {
        self.migrating.iter().copied().collect()
    }

    fn add_idle_call(&mut self, Segment { worker, id }: Segment) {
        self.idle_calls.insert(worker, IdleCall { id, sessions: 0 });
        self.nodes.add_other(worker);
    }

    /// Tells a worker of its idle call.
    pub(crate) fn publish_idle_call(&self, worker: Worker, out: &mut Outbox) {
        let mut spec = CallSpec::new(worker.index, Ssrc(rand::random()));
        spec.initialising = true;
        self.idle_call(worker).command(Change::Open(spec), out);
    }

    fn enter_session(&mut self, session: LegId, claim: PortClaim) {
        self.idle_calls.entry(claim.worker).and_modify(|call| call.sessions += 1);
        self.claims.insert(session, claim, None);
    }

    /// Frees a pre-established session's port, if it has one. An idle call goes with its worker's last session.
    fn remove_session_port(&mut self, session: LegId, out: &mut Outbox) {
        self.make_busy(session, out);
        let Some((claim, _)) = self.claims.remove(session) else { return };
        self.nodes.release(&claim);
        let Some(call) = self.idle_calls.get_mut(&claim.worker) else { return };
        call.sessions -= 1;
        if call.sessions == 0 {
            self.idle_call(claim.worker).command(Change::Close, out);
            self.idle_calls.remove(&claim.worker);
            self.nodes.remove_other(claim.worker);
        }
    }
}
