//! The segments of one call. A call that is too large for one worker has a branch on each further one.
//!
//! A branch follows the root's floor over a trunk, as a partner system would. So the floor is one, and so is
//! each branch's copy of the voice.

use super::nodes::{PortClaim, Rank, Worker};
use crate::outbox::Outbox;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use talkplane_dataplane::table::{
    Audio, CallId, CallSpec, Change, FloorStream, Format, LegId, LegSpec, Protection, Remote, Role,
    Ssrc, VoiceProtection,
};
use talkplane_srtp::{Keys, Master, Suite};

/// A call as one worker has it. The root, which has the floor, has the call's own ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub worker: Worker,
    pub id: CallId,
}

impl Segment {
    /// Has the segment's worker make a change to it.
    pub(crate) fn command(self, change: Change, out: &mut Outbox) {
        out.command(self.worker.node, self.id, change);
    }
}

/// A segment beside the root, with its trunk. This is a stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Branch {
    #[serde(rename = "part")]
    pub(super) segment: Segment,
    #[serde(skip)]
    pub(super) legs: usize,
    /// The Message Sequence Number that its floor counts on from, after a restart.
    #[serde(skip)]
    pub(super) last_sequence: Option<u16>,
    /// The trunk's end at the root, and its end at the branch.
    ends: [TrunkEnd; 2],
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct TrunkEnd {
    leg: LegId,
    address: SocketAddr,
    ssrc: Ssrc,
    /// The key that its floor control and its voice are sent with.
    key: Master,
}

impl TrunkEnd {
    fn new(address: SocketAddr, out: &mut Outbox) -> Self {
        let (leg, ssrc) = (LegId(out.next_id()), Ssrc(rand::random()));
        Self { leg, address, ssrc, key: Master::random(Suite::AeadAes128Gcm) }
    }
}

impl Branch {
    /// A branch without legs, whose trunk has these addresses at the root and on `worker`.
    pub(super) fn new(worker: Worker, addresses: [SocketAddr; 2], out: &mut Outbox) -> Self {
        let segment = Segment { worker, id: CallId(out.next_id()) };
        Self {
            segment,
            legs: 0,
            last_sequence: None,
            ends: addresses.map(|address| TrunkEnd::new(address, out)),
        }
    }

    pub(crate) fn segment(&self) -> Segment {
        self.segment
    }

    pub(crate) fn legs(&self) -> usize {
        self.legs
    }

    /// The leg that stands for the branch at the root.
    pub(crate) fn trunk(&self) -> LegId {
        self.ends[0].leg
    }

    /// The trunk's two legs, each with the segment that it is in.
    pub(super) fn trunk_legs(&self, root: Segment) -> [(Segment, LegId); 2] {
        self.sides(root).map(|(segment, own, _)| (segment, own.leg))
    }

    /// The ports of the trunk's two legs.
    pub(super) fn claims(&self, root: Segment) -> [PortClaim; 2] {
        self.sides(root).map(|(segment, own, other)| PortClaim {
            worker: segment.worker,
            port: own.address.port(),
            hosts: [other.address.ip()].into(),
        })
    }

    /// Tells the branch's worker of the call, whose own spec this is.
    pub(super) fn publish(&self, spec: &CallSpec, out: &mut Outbox) {
        let mut spec = spec.clone();
        (spec.worker, spec.multicast, spec.subject) = (self.segment.worker.index, None, None);
        (spec.last_sequence, spec.bearer_use) = (self.last_sequence, None);
        self.segment.command(Change::Open(spec), out);
    }

    /// Tells both workers of the trunk. Each has checked its own members, so the trunk has every right.
    pub(super) fn publish_trunk(&self, root: Segment, out: &mut Outbox) {
        for (segment, own, TrunkEnd { address, key, .. }) in self.sides(root) {
            let floor = SocketAddr::new(address.ip(), address.port() + 1);
            let floor = Some(FloorStream { address: floor, ssrc: None });
            let remote = Remote { audio: address, floor, signalling: address.ip() };
            // A tunnel takes every format, whichever is named here.
            let audio = Audio::new(Format::AmrWb, 0, own.ssrc);
            let mut spec = LegSpec::new(own.leg, String::new(), own.address.port(), remote, audio);
            spec.role = if segment == root { Role::Trunk } else { Role::Uplink };
            let keys = Keys { send: own.key, receive: key };
            spec.protection =
                Protection { floor: Some(keys), voice: VoiceProtection::Tunnel(keys) };
            let rights = &mut spec.rights;
            (rights.priority, rights.emergency, rights.imminent_peril) = (u8::MAX, true, true);
            (rights.supervisor, rights.broadcast, rights.overrides_broadcast) = (true, true, true);
            segment.command(Change::Join(spec), out);
        }
    }

    /// Replaces a trunk that one of its workers has lost, and whose keys must therefore not be used again.
    pub(super) fn renew_trunk(&mut self, root: Segment, out: &mut Outbox) {
        for (segment, leg) in self.trunk_legs(root) {
            segment.command(Change::Leave(leg), out);
        }
        self.ends = self.ends.map(|end| TrunkEnd::new(end.address, out));
        self.publish_trunk(root, out);
    }

    /// Each end of the trunk, with the segment that it is in and the other end.
    fn sides(&self, root: Segment) -> [(Segment, TrunkEnd, TrunkEnd); 2] {
        let [near, far] = self.ends;
        [(root, near, far), (self.segment, far, near)]
    }
}

/// Where one call is: its segments, and which of them each leg is in.
pub(super) struct Cascade {
    pub(super) root: Segment,
    pub(super) rank: Rank,
    /// Whether the call may have branches.
    pub(super) may_branch: bool,
    /// Whether the call began as a routine one while a mixer was full. If it mixes, one talks at a time.
    pub(super) spares_mixer: bool,
    /// Whether that has taken talkers from it, as last published.
    pub(super) is_degraded: bool,
    /// The Message Sequence Number that its root counts on from, after a restart.
    pub(super) last_sequence: Option<u16>,
    pub(super) branches: Vec<Branch>,
    /// Each leg's segment. While a call migrates, that may be one which is closed already.
    legs: BTreeMap<LegId, Segment>,
    on_root: usize,
}

impl Cascade {
    pub(super) fn new(root: Segment, rank: Rank, may_branch: bool) -> Self {
        Self {
            root,
            rank,
            may_branch,
            spares_mixer: false,
            is_degraded: false,
            last_sequence: None,
            branches: Vec::new(),
            legs: BTreeMap::new(),
            on_root: 0,
        }
    }

    /// The root and the branches, each with how many legs it has.
    pub(super) fn segments(&self) -> impl Iterator<Item = (Segment, usize)> + Clone {
        let branches = self.branches.iter().map(|branch| (branch.segment, branch.legs));
        [(self.root, self.on_root)].into_iter().chain(branches)
    }

    pub(super) fn legs(&self) -> impl Iterator<Item = LegId> {
        self.legs.keys().copied()
    }

    /// Each leg, after its segment.
    pub(super) fn seats(&self) -> impl Iterator<Item = (Segment, LegId)> {
        self.legs.iter().map(|(&leg, &segment)| (segment, leg))
    }

    /// How many legs the call has.
    pub(super) fn size(&self) -> usize {
        self.legs.len()
    }

    pub(super) fn segment_of(&self, leg: LegId) -> Option<Segment> {
        self.legs.get(&leg).copied()
    }

    /// Puts a leg in a segment, and takes it out of any other.
    pub(super) fn enter(&mut self, leg: LegId, segment: Segment) {
        self.leave(leg);
        self.legs.insert(leg, segment);
        if let Some(count) = self.count_mut(segment) {
            *count += 1;
        }
    }

    pub(super) fn leave(&mut self, leg: LegId) {
        if let Some(count) = self.legs.remove(&leg).and_then(|segment| self.count_mut(segment)) {
            *count -= 1;
        }
    }

    /// Gives the call a root on another worker, which has no legs yet.
    pub(super) fn move_root(&mut self, worker: Worker) {
        (self.root.worker, self.on_root) = (worker, 0);
    }

    fn count_mut(&mut self, segment: Segment) -> Option<&mut usize> {
        if segment == self.root {
            return Some(&mut self.on_root);
        }
        let branch = self.branches.iter_mut().find(|branch| branch.segment == segment);
        branch.map(|branch| &mut branch.legs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    /// The sample of a cluster's keys has no call that is spread. This must never be rewritten either.
    #[test]
    fn a_branch_of_the_first_stored_format_opens_whole() {
        let end = |leg: u8| {
            let key = json!({"suite": "AeadAes128Gcm", "bytes": vec![leg; 30], "mki": null});
            json!({"leg": leg, "address": format!("192.0.2.{leg}:20000"), "ssrc": 9, "key": key})
        };
        let part = json!({"worker": {"node": 3, "index": 1}, "id": 6});
        let stored = json!({"part": part, "ends": [end(7), end(8)]});
        let branch: Branch = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(serde_json::to_value(branch).unwrap(), stored);
    }
}
