//! A call that is too large for one worker. Each further worker has a branch, which follows the call's
//! floor over a trunk as a partner system would. So the floor is one, and so is each branch's copy of the voice.

use super::{Call, ClientKey, MigrationMode, System, Worker};
use crate::journal::{Event, EventKind};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use talkplane_dataplane::table::{
    Audio, CallId, CallSpec, Change, FloorStream, Format, LegId, LegSpec, Protection, Remote, Role,
    Ssrc, VoiceProtection,
};
use talkplane_srtp::{Keys, Master, Suite};

const MAX_BRANCHES: usize = 16;
/// How long after a cut a floor gets no branch on the node behind it.
const QUARANTINE: Duration = Duration::from_secs(60);

/// A call as one worker has it. The one with the floor has the call's own ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub worker: Worker,
    pub id: CallId,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Branch {
    pub(super) part: Segment,
    #[serde(skip)]
    pub(super) legs: usize,
    /// Its trunk's end at the floor, and its own.
    pub(super) ends: [End; 2],
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct End {
    pub(super) leg: LegId,
    pub(super) address: SocketAddr,
    ssrc: Ssrc,
    /// What its floor control and its voice are sent with.
    key: Master,
}

impl End {
    fn new(leg: LegId, address: SocketAddr) -> Self {
        Self { leg, address, ssrc: Ssrc(rand::random()), key: Master::random(Suite::AeadAes128Gcm) }
    }
}

impl Branch {
    /// Each end of its trunk, with the part that it is in and the other end.
    pub(super) fn sides(&self, root: Segment) -> [(Segment, End, End); 2] {
        let [near, far] = self.ends;
        [(root, near, far), (self.part, far, near)]
    }
}

impl Call {
    pub(super) fn root(&self, id: CallId) -> Segment {
        Segment { worker: self.worker, id }
    }

    /// Each with how many legs it has.
    pub(super) fn parts(&self, id: CallId) -> impl Iterator<Item = (Segment, usize)> + Clone {
        let root = (self.root(id), self.on_root);
        [root].into_iter().chain(self.branches.iter().map(|branch| (branch.part, branch.legs)))
    }
}

impl System {
    /// Where a new leg goes: to the first part that has room, or else to a new branch.
    /// A partner is a branch of its own, and may control the floor, so it joins the root.
    pub(super) fn choose_part(&mut self, id: CallId, client: ClientKey) -> Segment {
        let (call, room) = (&self.calls[&id], &self.room);
        let root = call.root(id);
        let Some(spread) = room.spread.filter(|_| !self.is_foreign(client)) else {
            return root;
        };
        let free = call.parts(id).filter(|(part, _)| {
            room.leg_room(part.worker) > 0 && (*part == root || self.may_branch(call, part.worker))
        });
        let roomy = free.clone().find(|(_, legs)| *legs < spread);
        let smallest = free.min_by_key(|(_, legs)| *legs);
        let part = |(part, _)| part;
        roomy.map(part).or_else(|| self.sprout(id)).or(smallest.map(part)).unwrap_or(root)
    }

    /// Whether a worker takes legs of a call whose floor is on another.
    pub(super) fn may_branch(&self, call: &Call, worker: Worker) -> bool {
        let cut = self.room.cuts.get(&[call.worker.node, worker.node]);
        self.room.is_open(worker) && cut.is_none_or(|until| *until <= self.now)
    }

    /// Its members hear nobody else, so they move as if its node had died.
    pub(super) fn branch_is_cut_off(&mut self, id: CallId, trunk: LegId) {
        let Some(call) = self.calls.get(&id) else { return };
        let Some(branch) = call.branches.iter().find(|own| own.ends[0].leg == trunk) else {
            return;
        };
        let (part, ends) = (branch.part, [call.worker, branch.part.worker]);
        self.room.cuts.retain(|_, until| *until > self.now);
        if self.room.cuts.insert(ends.map(|end| end.node), self.now + QUARANTINE).is_none() {
            let [near, far] = ends.map(|end| self.room.capacity(end).name.as_deref().unwrap_or(""));
            let news = format!("the media node {near} cannot reach its branches on {far}");
            tracing::warn!("{news}");
            self.note(Event::new(EventKind::Node).with_detail(&news));
        }
        self.vacate(part, MigrationMode::NodeLost);
    }

    fn sprout(&mut self, id: CallId) -> Option<Segment> {
        let (call, room) = (&self.calls[&id], &self.room);
        let root = call.root(id);
        let suits = |&worker: &Worker| {
            self.may_branch(call, worker)
                && room.has_call_room(worker)
                && room.leg_room(worker) > 1
                && call.parts(id).all(|(part, _)| part.worker != worker)
        };
        let worker = room.workers().filter(suits).min_by_key(|&worker| room.fullness(worker));
        let worker = worker.filter(|_| call.branches.len() < MAX_BRANCHES)?;
        let near: IpAddr = room.capacity(root.worker).addresses.first()?.addr();
        let far = room.capacity(worker).address(near)?;

        let near_port = self.room.take_seat(root.worker, id.0, &[far]).ok()?;
        let Ok(far_port) = self.room.take_seat(worker, id.0, &[near]) else {
            self.room.free_leg(root.worker, near_port, &[far]);
            return None;
        };
        self.room.take_call(worker);
        let part = Segment { worker, id: CallId(self.next_id()) };
        let ends = [(near, near_port), (far, far_port)]
            .map(|address| End::new(LegId(self.next_id()), address.into()));
        let branch = Branch { part, legs: 0, ends };
        self.call_mut(id).branches.push(branch);
        self.roots.insert(part.id, id);
        self.publish_call(id);
        self.publish_trunk(id, &branch);
        Some(part)
    }

    /// One whose worker or ports have gone is left out, and its legs with it.
    pub(super) fn restore_branch(&mut self, id: CallId, branch: Branch) {
        let [near, far] = branch
            .sides(self.calls[&id].root(id))
            .map(|(part, own, other)| (part.worker, own.address.port(), [other.address.ip()]));
        if !self.room.retake_seat(near.0, near.1, &near.2) {
            return;
        } else if !self.room.retake_seat(far.0, far.1, &far.2) {
            return self.room.free_leg(near.0, near.1, &near.2);
        }
        self.room.take_call(branch.part.worker);
        self.roots.insert(branch.part.id, id);
        self.call_mut(id).branches.push(branch);
    }

    pub(super) fn enter_part(&mut self, id: CallId, part: Segment) {
        let call = self.call_mut(id);
        let branch = call.branches.iter_mut().find(|branch| branch.part == part);
        *branch.map_or(&mut call.on_root, |branch| &mut branch.legs) += 1;
    }

    /// A branch goes with its last leg.
    pub(super) fn leave_part(&mut self, id: CallId, part: Segment) {
        let call = self.call_mut(id);
        call.on_root -= usize::from(part == call.root(id));
        let Some(at) = call.branches.iter().position(|branch| branch.part == part) else { return };
        call.branches[at].legs -= 1;
        if call.branches[at].legs == 0 {
            let (root, branch) = (call.root(id), call.branches.remove(at));
            call.tally.queues.remove(&part.id);
            self.command(root, Change::Leave(branch.ends[0].leg));
            self.fell(root, &branch);
            self.publish_call(id);
        }
    }

    /// Closes a call on every worker that has it. Its legs keep their seats.
    pub(super) fn close_parts(&mut self, id: CallId) {
        let call = self.call_mut(id);
        let (root, branches) = (call.root(id), std::mem::take(&mut call.branches));
        self.command(root, Change::Close);
        branches.iter().for_each(|branch| self.fell(root, branch));
    }

    fn fell(&mut self, root: Segment, branch: &Branch) {
        self.command(branch.part, Change::Close);
        self.roots.remove(&branch.part.id);
        self.room.free_call(branch.part.worker);
        for (part, own, other) in branch.sides(root) {
            self.room.free_leg(part.worker, own.address.port(), &[other.address.ip()]);
        }
    }

    /// `spec` is the call's own.
    pub(super) fn publish_branches(&mut self, id: CallId, spec: &CallSpec) {
        for Branch { part, .. } in self.calls[&id].branches.clone() {
            let mut spec = spec.clone();
            (spec.worker, spec.multicast) = (part.worker.index, None);
            self.command(part, Change::Open(spec));
        }
    }

    /// Each worker has checked its own members, so a trunk has every right.
    fn publish_trunk(&mut self, id: CallId, branch: &Branch) {
        let root = self.calls[&id].root(id);
        for (part, own, End { address, key, .. }) in branch.sides(root) {
            let floor = SocketAddr::new(address.ip(), address.port() + 1);
            let floor = Some(FloorStream { address: floor, ssrc: None });
            let remote = Remote { audio: address, floor, signalling: address.ip() };
            // A tunnel takes every format, whichever is named here.
            let audio = Audio::new(Format::AmrWb, 0, own.ssrc);
            let mut spec = LegSpec::new(own.leg, String::new(), own.address.port(), remote, audio);
            spec.role = if part == root { Role::Trunk } else { Role::Uplink };
            let keys = Keys { send: own.key, receive: key };
            spec.protection =
                Protection { floor: Some(keys), voice: VoiceProtection::Tunnel(keys) };
            let rights = &mut spec.rights;
            (rights.priority, rights.emergency, rights.imminent_peril) = (u8::MAX, true, true);
            (rights.supervisor, rights.broadcast, rights.overrides_broadcast) = (true, true, true);
            self.command(part, Change::Join(spec));
        }
    }

    /// For a trunk that one of its workers has lost, and whose keys must therefore not be used again.
    pub(super) fn regraft(&mut self, id: CallId, at: usize) {
        let (root, mut branch) = (self.calls[&id].root(id), self.calls[&id].branches[at]);
        branch
            .sides(root)
            .into_iter()
            .for_each(|(part, own, _)| self.command(part, Change::Leave(own.leg)));
        branch.ends = branch.ends.map(|end| End::new(LegId(self.next_id()), end.address));
        self.call_mut(id).branches[at] = branch;
        self.publish_trunk(id, &branch);
    }

    /// The call that a part belongs to.
    pub fn root_of(&self, part: CallId) -> CallId {
        self.roots.get(&part).copied().unwrap_or(part)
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
