//! Calls whose media node has died, is draining or has been out of touch.
//!
//! A session that moves is unsettled until its client has answered an offer with its new address and
//! new keys. No worker has it meanwhile, so no key's counters can start twice.

use super::{Effect, LeaveReason, NodeId, Refusal, ReleaseCause, Segment, System, Timer};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;
use talkplane_dataplane::table::{CallId, Change, LegId, Tier};

/// How long a moved floor stays shut for members who may still be talking on the old one.
const GATHERING: Duration = Duration::from_secs(1);

/// What a node's workers have: each call with its legs, and their ports and hosts.
pub type Holdings = BTreeMap<CallId, BTreeMap<LegId, (u16, [IpAddr; 2])>>;

/// How pressing it is to empty a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MigrationMode {
    /// Calls move between talk bursts, if there is room.
    BetweenBursts,
    /// They move whoever talks, if there is room.
    Immediate,
    /// They are silent, so an emergency may take another call's room.
    NodeLost,
    /// Those that there is still no room for end.
    LastAttempt,
}

impl System {
    /// Moves calls off a node that is not open, until about `budget` sessions have been.
    pub fn evacuate(&mut self, node: NodeId, haste: MigrationMode, mut budget: usize) {
        let is_there =
            |part: &CallId| self.part(*part).is_some_and(|part| part.worker.node == node);
        let branches: BTreeSet<_> = self.roots.keys().copied().filter(is_there).collect();
        for part in self.room.calls_on(node).into_iter().chain(branches) {
            if budget == 0 {
                return;
            }
            let part = self.part(part).filter(|part| part.worker.node == node);
            budget = budget.saturating_sub(part.map_or(0, |part| self.vacate(part, haste)));
        }
        for id in self.presets.idle_on(node).into_iter().take(budget) {
            let moved =
                self.choose_worker(None, Tier::Normal).and_then(|to| self.move_preset_to(id, to));
            if moved.is_err() && haste == MigrationMode::LastAttempt {
                self.leave(id, LeaveReason::Lost);
            }
        }
    }

    /// Returns how many legs have moved.
    pub(super) fn vacate(&mut self, part: Segment, haste: MigrationMode) -> usize {
        let id = self.root_of(part.id);
        let (call, is_whole) = (&self.calls[&id], part.id == id);
        let is_busy = !call.talkers.is_empty() || call.queue_length(id) > 0 || call.setup.is_some();
        let legs =
            call.legs.values().copied().filter(|leg| is_whole || self.legs[leg].part == part);
        let (legs, tier): (Vec<_>, _) = (legs.collect(), call.tier);
        let free: usize = self.room.workers().map(|worker| self.room.leg_room(worker)).sum();
        if haste == MigrationMode::BetweenBursts && is_busy
            || haste < MigrationMode::NodeLost && free <= legs.len()
        {
            return 0;
        }
        let tier = if haste < MigrationMode::NodeLost { Tier::Normal } else { tier };
        if is_whole && self.move_floor(id, tier).is_err() {
            if haste == MigrationMode::LastAttempt {
                self.end_call(id, ReleaseCause::Stranded);
            }
            return 0;
        }
        let mut homeless = Vec::new();
        for &leg in &legs {
            if self.reseat(leg, is_whole, tier).is_err() {
                homeless.push((leg, self.session_of(leg)));
            }
        }
        for (leg, session) in homeless {
            self.leave(leg, LeaveReason::Lost);
            // A preset outlives its leg, and no worker has it until it has answered an offer.
            if self.is_unsettled(session) {
                self.unsettle(session);
            }
        }
        legs.len()
    }

    fn move_floor(&mut self, id: CallId, tier: Tier) -> Result<(), Refusal> {
        let worker = self.choose_worker(None, tier)?;
        self.close_parts(id);
        let mut call = self.calls.remove(&id).ok_or(Refusal::NoSuchCall)?;
        self.room.remove_call(id, &call);
        (call.worker, call.on_root) = (worker, 0);
        call.tally.queues.clear();
        let members = call.legs.values().copied().filter(|leg| self.legs[leg].terms.is_some());
        call.awaited = members.collect();
        // Until each has its new seat, none is on a worker.
        call.legs.values().for_each(|&leg| self.lift(self.session_of(leg)));
        self.room.add_call(id, &call);
        tracing::info!(call = id.0, to = self.room.capacity(worker).name, "a call is moved");
        self.calls.insert(id, call);
        self.timers.set(Timer::Gathered(id), self.now + GATHERING);
        self.publish_call(id);
        Ok(())
    }

    /// `is_closed` says that its old part is gone already.
    fn reseat(&mut self, id: LegId, is_closed: bool, tier: Tier) -> Result<(), Refusal> {
        let Some(leg) = self.legs.get(&id) else { return Ok(()) };
        let (call, client, old, port, place) =
            (leg.call, leg.client, leg.part, leg.port, leg.place());
        if !is_closed && self.is_seated(id) {
            self.command(old, Change::Leave(id));
        }
        self.lift(self.session_of(id));
        let (part, new_port) = self.take_place(call, client, &place, tier)?;
        let leg = self.leg_mut(id);
        (leg.part, leg.port) = (part, new_port);
        if leg.preset.is_none() {
            let hosts = leg.hosts.clone();
            self.room.free_leg(old.worker, port, &hosts);
        }
        self.leave_part(call, old);
        self.unsettle(self.session_of(id));
        Ok(())
    }

    fn lift(&mut self, session: LegId) {
        if self.unsettled.insert(session)
            && let Some(parking) = self.presets.parked_in(session)
        {
            self.command(parking, Change::Leave(session));
        }
    }

    /// Whether a worker has been told of this leg.
    pub(super) fn is_seated(&self, id: LegId) -> bool {
        self.legs.get(&id).is_some_and(|leg| leg.terms.is_some())
            && !self.unsettled.contains(&self.session_of(id))
    }

    pub fn is_unsettled(&self, session: LegId) -> bool {
        self.unsettled.contains(&session)
    }

    /// Its client is made a new offer. One who was talking gets the floor back with its answer.
    pub(super) fn unsettle(&mut self, session: LegId) {
        let id = self.carried(session);
        if let Some(call) = self.legs.get(&id).map(|leg| leg.call) {
            let was_talking = self.call_mut(call).talkers.remove(&id);
            self.leg_mut(id).resumes |= was_talking;
        }
        self.unsettled.insert(session);
        self.effect(Effect::Migrated(session));
    }

    /// Its client has answered that offer.
    pub fn settled(&mut self, session: LegId, answer: impl FnOnce(&mut Self)) {
        self.unsettled.remove(&session);
        answer(self);
        let id = self.carried(session);
        if let Some(call) = self.legs.get(&id).map(|leg| leg.call)
            && self.call_mut(call).awaited.remove(&id)
            && self.calls[&call].awaited.is_empty()
        {
            self.open_floor(call);
        }
    }

    pub(super) fn open_floor(&mut self, id: CallId) {
        self.timers.set(Timer::Gathered(id), None);
        self.call_mut(id).awaited.clear();
        self.publish_call(id);
    }

    /// Brings a node that has been out of touch in line with what it should have.
    pub fn reconcile(&mut self, node: NodeId, held: &Holdings, talkers: &BTreeSet<LegId>) {
        let mut kept = BTreeSet::new();
        for (&id, legs) in held {
            let Some(part) = self.part(id).filter(|part| part.worker.node == node) else {
                self.command_to(node, id, Change::Close);
                continue;
            };
            for (&leg, (port, hosts)) in legs {
                // One that has moved goes first, since another may have its old place by now.
                if self.has_seat(part, leg) && self.is_still_at(leg, *port, hosts) {
                    kept.insert((id, leg));
                } else {
                    self.command(part, Change::Leave(leg));
                }
            }
        }
        let holds = |part: Segment, leg| kept.contains(&(part.id, leg));
        let is_there = |(id, call): &(&CallId, &super::Call)| {
            call.parts(**id).any(|(part, _)| part.worker.node == node)
        };
        let calls: BTreeSet<_> = self.calls.iter().filter(is_there).map(|(id, _)| *id).collect();
        for id in calls {
            self.publish_call(id);
            let (root, branches) = (self.calls[&id].root(id), self.calls[&id].branches.clone());
            for (at, branch) in branches.iter().enumerate() {
                let mut sides = branch.sides(root).into_iter();
                if sides.any(|(part, own, _)| part.worker.node == node && !holds(part, own.leg)) {
                    self.regraft(id, at);
                }
            }
            for leg in Vec::from_iter(self.calls[&id].legs.values().copied()) {
                let part = self.legs[&leg].part;
                if part.worker.node != node || !self.is_seated(leg) {
                } else if holds(part, leg) {
                    self.publish_leg(leg);
                    if self.calls[&id].talkers.contains(&leg) != talkers.contains(&leg) {
                        self.note_talk(leg, talkers.contains(&leg));
                    }
                } else {
                    self.unsettle(self.session_of(leg));
                }
            }
        }
        self.reconcile_presets(node, holds);
    }

    /// A trunk never moves.
    fn is_still_at(&self, id: LegId, port: u16, hosts: &[IpAddr]) -> bool {
        let claim = self.presets.claim(self.session_of(id));
        let claim = claim.or_else(|| self.legs.get(&id).map(|leg| (leg.port, &leg.hosts[..])));
        claim.is_none_or(|claim| claim.0 == port && hosts.iter().all(|host| claim.1.contains(host)))
    }

    fn has_seat(&self, part: Segment, id: LegId) -> bool {
        let is_trunk = || {
            let root = self.root_of(part.id);
            let call = self.calls.get(&root).into_iter();
            call.flat_map(|call| {
                call.branches.iter().flat_map(move |branch| branch.sides(call.root(root)))
            })
            .any(|(own_part, own, _)| (own_part, own.leg) == (part, id))
        };
        self.is_seated(id) && self.legs[&id].part == part
            || self.presets.parked_in(id) == Some(part) && !self.unsettled.contains(&id)
            || is_trunk()
    }

    /// Where the data plane has the call with this ID.
    pub fn part(&self, id: CallId) -> Option<Segment> {
        let root = self.root_of(id);
        let parts = self.calls.get(&root).into_iter().flat_map(|call| call.parts(root));
        parts
            .map(|(part, _)| part)
            .find(|part| part.id == id)
            .or_else(|| self.presets.parking_named(id))
    }
}
