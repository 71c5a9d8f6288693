//! Plans: where a call or a leg can go, and which calls must make room. Planning changes nothing.

use super::cascade::{Cascade, Segment};
use super::nodes::{PortClaim, Rank, Worker};
use super::state::{Placement, Seat};
use crate::refusal::Refusal;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::Instant;
use talkplane_dataplane::table::{CallId, LegId, Tier};
use talkplane_directory::UserKey;

const MAX_BRANCHES: usize = 16;
/// How many of an address's ports a user may hold before even its legs in emergency calls give way to another's.
const SAFE_PORTS: usize = 16;

/// What has to give way before a plan is carried out.
#[derive(Default)]
pub(crate) struct Preemption {
    /// The calls that have to end, unless they have.
    pub(crate) calls: Vec<CallId>,
    /// The seats of those calls that are needed now. A large call's others are freed in their turn.
    pub(crate) seats: Vec<(CallId, LegId)>,
    /// The legs that leave calls which go on, since their hosts have no other port. They are among the `seats`.
    pub(crate) legs: Vec<LegId>,
}

/// Where a call's root goes.
pub(crate) struct CallPlan {
    pub(crate) worker: Worker,
    pub(crate) preempted: Preemption,
}

/// Where one more leg of a running call goes.
pub(crate) struct SeatPlan {
    pub(crate) site: Site,
    pub(crate) preempted: Preemption,
}

/// The segment that a leg is to be in.
pub(crate) enum Site {
    Segment(Segment),
    /// A branch that has yet to be opened on this worker.
    NewBranch(Worker),
}

/// What is wanted of one worker.
#[derive(Clone, Copy)]
struct Need<'a> {
    calls: usize,
    seats: &'a [Seat],
}

/// What the calls that are to be pre-empted would free on one worker.
#[derive(Default)]
struct Freed {
    preemption: Preemption,
    calls: usize,
    legs: usize,
    ports: HashSet<(u16, IpAddr)>,
}

impl Freed {
    fn add_claim(&mut self, claim: &PortClaim) {
        self.legs += 1;
        self.ports.extend(claim.hosts.iter().map(|&host| (claim.port, host)));
    }

    fn add_seat(&mut self, call: CallId, leg: LegId, claim: &PortClaim) {
        self.add_claim(claim);
        self.preemption.seats.push((call, leg));
    }
}

/// What knows whose each leg is.
pub(crate) trait Owners {
    fn owner_of(&self, leg: LegId) -> Option<UserKey>;
}

/// A view of the placement that makes plans.
#[derive(Clone, Copy)]
pub(crate) struct Planner<'a> {
    placement: &'a Placement,
    owners: Option<&'a dyn Owners>,
    now: Instant,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(placement: &'a Placement, now: Instant) -> Self {
        Self { placement, owners: None, now }
    }

    /// Lets it see which users hold many ports.
    pub(crate) fn knowing(self, owners: &'a dyn Owners) -> Self {
        Self { owners: Some(owners), ..self }
    }

    /// Plans a root with room for `seats`. Only an emergency call pre-empts others.
    ///
    /// The worker of a pre-established session among the seats comes first, and then the least loaded.
    /// A routine call gets no worker that could not carry it.
    pub(crate) fn call(self, seats: &[Seat], priority: Tier) -> Result<CallPlan, Refusal> {
        let nodes = &self.placement.nodes;
        let need = Need { calls: 1, seats };
        let preferred = seats.iter().find_map(|seat| self.worker_of(seat));
        let can_carry =
            |&worker: &Worker| priority > Tier::Normal || self.placement.can_carry_call(worker);
        let mut workers: Vec<_> = nodes.open_workers().filter(can_carry).collect();
        workers.sort_by_key(|&worker| (Some(worker) != preferred, self.strain(worker)));

        let mut refusal = Refusal::NoCapacity;
        for &worker in &workers {
            match self.check(worker, need, &Freed::default()) {
                Ok(()) => return Ok(CallPlan { worker, preempted: Preemption::default() }),
                Err(Refusal::NoPort) => refusal = Refusal::NoPort,
                Err(_) => {}
            }
        }
        if priority == Tier::Emergency {
            workers.sort_by_key(|&worker| self.victims(worker).next());
            for worker in workers {
                match self.make_room(worker, need, priority, None) {
                    Ok(preempted) => return Ok(CallPlan { worker, preempted }),
                    Err(Refusal::NoPort) => refusal = Refusal::NoPort,
                    Err(_) => {}
                }
            }
        }
        Err(refusal)
    }

    /// Plans a root for a call whose legs are seated later. The worker has room for one at least.
    pub(crate) fn root(self, priority: Tier) -> Result<CallPlan, Refusal> {
        self.call(&[Seat::Member(Vec::new())], priority)
    }

    /// Plans one more leg of a call. Only one of an emergency call pre-empts others.
    pub(crate) fn seat(
        self,
        call: CallId,
        seat: &Seat,
        priority: Tier,
    ) -> Result<SeatPlan, Refusal> {
        let cascade = &self.placement.cascades[&call];
        let site = self.site(cascade, seat);
        let is_routine_member =
            priority.max(cascade.rank.priority) == Tier::Normal && !matches!(seat, Seat::Trunk(_));
        let preempted = match site {
            Site::NewBranch(_) => Preemption::default(),
            Site::Segment(segment) if is_routine_member && !self.can_grow(cascade, segment) => {
                return Err(Refusal::NoCapacity);
            }
            Site::Segment(segment) => {
                let need = Need { calls: 0, seats: std::slice::from_ref(seat) };
                self.make_room(segment.worker, need, priority, Some(call))?
            }
        };
        Ok(SeatPlan { site, preempted })
    }

    /// Chooses a worker for a new pre-established session.
    ///
    /// A call's legs share a worker, so sessions with the same `affinity` start on the same one.
    pub(crate) fn session(self, affinity: u64, hosts: &[IpAddr]) -> Result<Worker, Refusal> {
        let nodes = &self.placement.nodes;
        let at = (affinity as usize).checked_rem(nodes.open_workers().count());
        let worker = at.and_then(|at| nodes.open_workers().nth(at)).ok_or(Refusal::NoCapacity)?;
        let calls = usize::from(!self.placement.idle_calls.contains_key(&worker));
        let need = Need { calls, seats: &[Seat::Member(hosts.into())] };
        self.check(worker, need, &Freed::default()).map(|()| worker)
    }

    /// Chooses the least loaded worker that can take an idle pre-established session from another.
    pub(crate) fn move_session(self, session: LegId) -> Result<Worker, Refusal> {
        let nodes = &self.placement.nodes;
        let need = Need { calls: 0, seats: &[Seat::Session(session)] };
        let fits = |&worker: &Worker| self.check(worker, need, &Freed::default()).is_ok();
        let workers = nodes.open_workers().filter(fits);
        workers.min_by_key(|&worker| nodes.fullness(worker)).ok_or(Refusal::NoCapacity)
    }

    /// The segment of a call that a pre-established session can enter without moving.
    pub(crate) fn segment_beside(self, call: CallId, session: LegId) -> Option<Segment> {
        let (cascade, worker) =
            (&self.placement.cascades[&call], self.placement.claim(session)?.worker);
        let mut segments = cascade.segments().map(|(segment, _)| segment);
        segments.find(|&segment| segment.worker == worker && self.takes_legs(cascade, segment))
    }

    /// How many more members' legs the open workers can take.
    pub(crate) fn free_legs(self) -> usize {
        self.placement.nodes.open_workers().map(|worker| self.free_legs_on(worker)).sum()
    }

    /// How many more members' legs a worker can take.
    pub(crate) fn free_legs_on(self, worker: Worker) -> usize {
        let (_, legs) = self.placement.nodes.worker_load(worker);
        self.member_limit(worker).saturating_sub(legs)
    }

    /// How unfit a worker is for more, by its measured load and then by its legs.
    fn strain(self, worker: Worker) -> (bool, bool, u64) {
        let placement = self.placement;
        (
            placement.is_full(worker),
            placement.has_full_mixer(worker),
            placement.nodes.fullness(worker),
        )
    }

    /// Whether a segment's worker can carry one more of its listeners.
    fn can_grow(self, cascade: &Cascade, segment: Segment) -> bool {
        let mut same = cascade.segments().filter(|&(own, _)| own == segment);
        same.all(|(_, legs)| self.placement.can_carry_leg(segment, legs))
    }

    /// The most legs that members may fill. A cluster keeps a few for trunks, or a call on a full worker
    /// could reach no branch or partner.
    fn member_limit(self, worker: Worker) -> usize {
        let most = self.placement.nodes.capacity(worker).legs;
        let reserved = if self.placement.is_clustered { (most / 16).clamp(1, 1024) } else { 0 };
        most.saturating_sub(reserved)
    }

    /// Where a new leg goes: to the first segment that is below its size and can grow, or else to a new branch.
    fn site(self, cascade: &Cascade, seat: &Seat) -> Site {
        if let Seat::Session(session) = seat
            && let Some(segment) = self.segment_beside(cascade.root.id, *session)
        {
            return Site::Segment(segment);
        }
        // A partner is a branch of its own, and may control the floor, so it joins the root.
        let is_member = !matches!(seat, Seat::Trunk(_));
        let Some(size) = self.placement.segment_size.filter(|_| is_member && cascade.may_branch)
        else {
            return Site::Segment(cascade.root);
        };
        let with_room = cascade.segments().filter(|&(segment, _)| {
            self.free_legs_on(segment.worker) > 0 && self.takes_legs(cascade, segment)
        });
        let is_carried = |segment, legs| self.placement.can_carry_leg(segment, legs);
        // A single server keeps no seats for trunks, so a root's last one is first offered to a new branch.
        let is_last_seat = |segment: Segment| {
            !self.placement.is_clustered
                && segment == cascade.root
                && self.free_legs_on(segment.worker) == 1
        };
        let has_room = |&(segment, legs): &(Segment, usize)| {
            legs < size && is_carried(segment, legs) && !is_last_seat(segment)
        };
        if let Some((segment, _)) = with_room.clone().find(has_room) {
            return Site::Segment(segment);
        }
        if let Some(worker) = self.worker_for_branch(cascade, seat) {
            return Site::NewBranch(worker);
        }
        let smallest = with_room.min_by_key(|&(segment, legs)| (!is_carried(segment, legs), legs));
        Site::Segment(smallest.map_or(cascade.root, |(segment, _)| segment))
    }

    /// The least loaded worker that can take a new branch of a call, with its trunk and one leg.
    fn worker_for_branch(self, cascade: &Cascade, seat: &Seat) -> Option<Worker> {
        if cascade.branches.len() >= MAX_BRANCHES {
            return None;
        }
        let (nodes, root) = (&self.placement.nodes, cascade.root.worker);
        let has_room = |worker, calls, seats: &[Seat]| {
            self.check(worker, Need { calls, seats }, &Freed::default()).is_ok()
        };
        let suits = |&worker: &Worker| {
            let Some([near, far]) = self.placement.trunk_hosts(root, worker) else { return false };
            self.may_branch(cascade, worker)
                && !self.placement.is_full(worker)
                && cascade.segments().all(|(segment, _)| segment.worker != worker)
                && has_room(root, 0, &[Seat::Trunk(vec![far])])
                && has_room(worker, 1, &[Seat::Trunk(vec![near]), seat.clone()])
        };
        nodes.open_workers().filter(suits).min_by_key(|&worker| nodes.fullness(worker))
    }

    fn takes_legs(self, cascade: &Cascade, segment: Segment) -> bool {
        segment == cascade.root || self.may_branch(cascade, segment.worker)
    }

    /// Whether a worker takes legs of a call whose root is on another.
    fn may_branch(self, cascade: &Cascade, worker: Worker) -> bool {
        let cut = self.placement.cuts.get(&[cascade.root.worker.node, worker.node]);
        self.placement.nodes.is_open(worker.node) && cut.is_none_or(|until| *until <= self.now)
    }

    /// The calls that a worker would give up for an emergency, in that order.
    fn victims(self, worker: Worker) -> impl Iterator<Item = Rank> {
        self.placement.nodes.roots(worker).take_while(|rank| rank.priority < Tier::Emergency)
    }

    /// The fewest calls that have to end for a need to be met, and the fewest of their seats that have to be freed at
    /// once. For want of a port alone, only legs from the same host give way.
    fn make_room(
        self,
        worker: Worker,
        need: Need,
        priority: Tier,
        spared: Option<CallId>,
    ) -> Result<Preemption, Refusal> {
        let mut victims = self.victims(worker).filter(|rank| Some(rank.call()) != spared);
        let mut freed = Freed::default();
        while self.check_capacity(worker, need, &freed).is_err() {
            let victim = victims.next().filter(|_| priority == Tier::Emergency);
            let victim = victim.ok_or(Refusal::NoCapacity)?;
            self.free_call(victim, worker, &mut freed);
            let mut seats = self.seats_on(worker, victim.call());
            while !self.has_legs_for(worker, need, &freed)
                && let Some((leg, claim)) = seats.next()
            {
                freed.add_seat(victim.call(), leg, claim);
            }
        }
        if self.check(worker, need, &freed).is_err() {
            self.free_ports(worker, need, &mut freed);
            if priority == Tier::Emergency {
                self.displace_legs(worker, need, spared, &mut freed);
            }
            self.check(worker, need, &freed)?;
        }
        Ok(freed.preemption)
    }

    /// Adds what a call frees on the worker of its root as soon as it ends: its own place, and its trunks.
    fn free_call(self, victim: Rank, worker: Worker, freed: &mut Freed) {
        let cascade = &self.placement.cascades[&victim.call()];
        let trunks = cascade.branches.iter().flat_map(|branch| branch.claims(cascade.root));
        trunks.filter(|own| own.worker == worker).for_each(|claim| freed.add_claim(&claim));
        freed.calls += usize::from(!victim.has_ended());
        freed.preemption.calls.push(victim.call());
    }

    /// Adds the victims' seats that hold ports for the hosts of a need.
    fn free_ports(self, worker: Worker, need: Need, freed: &mut Freed) {
        let wanted = Vec::from_iter(need.seats.iter().flat_map(|seat| self.hosts_of(seat)));
        for call in freed.preemption.calls.clone() {
            for (leg, claim) in self.seats_on(worker, call) {
                let is_in_the_way = |host: &IpAddr| {
                    wanted.contains(&host) && !freed.ports.contains(&(claim.port, *host))
                };
                if claim.hosts.iter().any(is_in_the_way) {
                    freed.add_seat(call, leg, claim);
                }
            }
        }
    }

    /// Adds the legs of the least important calls that hold ports for the hosts of a need, until it is met.
    fn displace_legs(self, worker: Worker, need: Need, spared: Option<CallId>, freed: &mut Freed) {
        let wanted = need.seats.iter().flat_map(|seat| self.hosts_of(seat));
        let holders = Vec::from_iter(wanted.map(|&host| {
            let claims = self.placement.claims.legs_from(host).filter_map(|(leg, call)| {
                let claim = self.placement.claim(leg).filter(|own| own.worker == worker)?;
                Some((self.placement.cascades.get(&call)?.rank, leg, claim))
            });
            Vec::from_iter(claims)
        }));
        // A leg has up to two hosts, and it is the busier that has run out.
        let busiest = holders.iter().map(Vec::len).max().unwrap_or(0);
        let mut holders =
            Vec::from_iter(holders.into_iter().filter(|own| 2 * own.len() >= busiest).flatten());
        holders.sort_by_key(|&(rank, leg, _)| (rank, leg));
        holders.dedup_by_key(|(_, leg, _)| *leg);
        holders.retain(|(rank, ..)| Some(rank.call()) != spared);
        let owner = |leg| self.owners?.owner_of(leg);
        let mut held = HashMap::<_, usize>::new();
        holders.iter().for_each(|&(_, leg, _)| *held.entry(owner(leg)).or_default() += 1);
        holders.retain(|&(rank, leg, _)| {
            rank.priority < Tier::Emergency
                || owner(leg).is_some() && held[&owner(leg)] > SAFE_PORTS
        });
        for (rank, leg, claim) in holders.into_iter().take(2 * need.seats.len()) {
            if self.check(worker, need, freed).is_ok() {
                return;
            } else if !freed.preemption.seats.contains(&(rank.call(), leg)) {
                freed.add_seat(rank.call(), leg, claim);
                freed.preemption.legs.push(leg);
            }
        }
    }

    /// The legs of a call that have a port on a worker. Pre-established sessions keep theirs, and are left out.
    fn seats_on(
        self,
        worker: Worker,
        call: CallId,
    ) -> impl Iterator<Item = (LegId, &'a PortClaim)> {
        let legs = self.placement.cascades[&call].legs();
        let claims = legs.filter_map(move |leg| Some((leg, self.placement.claim(leg)?)));
        claims.filter(move |(_, claim)| claim.worker == worker)
    }

    /// Whether a worker could meet a need, if it had what is `freed`.
    fn check(self, worker: Worker, need: Need, freed: &Freed) -> Result<(), Refusal> {
        self.check_capacity(worker, need, freed)?;
        self.check_ports(
            worker,
            self.new_seats(worker, need).map(|seat| self.hosts_of(seat)),
            freed,
        )
    }

    /// Whether a worker has room for the calls and the legs of a need.
    fn check_capacity(self, worker: Worker, need: Need, freed: &Freed) -> Result<(), Refusal> {
        let calls = self.placement.nodes.worker_load(worker).0 - freed.calls;
        let brings_session =
            self.new_seats(worker, need).any(|seat| matches!(seat, Seat::Session(_)));
        let opens_idle_call = brings_session && !self.placement.idle_calls.contains_key(&worker);
        let new_calls = need.calls + usize::from(opens_idle_call);
        let has_calls =
            new_calls == 0 || calls + new_calls <= self.placement.nodes.capacity(worker).calls;
        if has_calls && self.has_legs_for(worker, need, freed) {
            Ok(())
        } else {
            Err(Refusal::NoCapacity)
        }
    }

    fn has_legs_for(self, worker: Worker, need: Need, freed: &Freed) -> bool {
        let legs = self.placement.nodes.worker_load(worker).1 - freed.legs;
        self.new_seats(worker, need).zip(legs + 1..).all(|(seat, legs)| match seat {
            Seat::Trunk(_) => legs <= self.placement.nodes.capacity(worker).legs,
            Seat::Member(_) | Seat::Session(_) => legs <= self.member_limit(worker),
        })
    }

    /// The seats of a need, but for sessions that are on the worker already.
    fn new_seats<'b>(self, worker: Worker, need: Need<'b>) -> impl Iterator<Item = &'b Seat> {
        need.seats.iter().filter(move |seat| self.worker_of(seat) != Some(worker))
    }

    /// Whether a worker has a port for each of these sets of hosts.
    fn check_ports<'b>(
        self,
        worker: Worker,
        seats: impl Iterator<Item = &'b [IpAddr]>,
        freed: &Freed,
    ) -> Result<(), Refusal> {
        let ports = self.placement.nodes.ports(worker);
        let mut taken = Vec::new();
        for hosts in seats {
            let is_free = |port, host| {
                let is_held = ports.is_claimed(port, host) && !freed.ports.contains(&(port, host));
                !is_held && !taken.contains(&(port, host))
            };
            let mut candidates = ports.candidates(worker.index, hosts);
            let port = candidates.find(|&port| hosts.iter().all(|&host| is_free(port, host)));
            let port = port.ok_or(Refusal::NoPort)?;
            taken.extend(hosts.iter().map(|&host| (port, host)));
        }
        Ok(())
    }

    /// The worker on which a seat's pre-established session is.
    fn worker_of(self, seat: &Seat) -> Option<Worker> {
        let Seat::Session(session) = seat else { return None };
        self.placement.claim(*session).map(|claim| claim.worker)
    }

    fn hosts_of<'b>(self, seat: &'b Seat) -> &'b [IpAddr]
    where
        'a: 'b,
    {
        match seat {
            Seat::Member(hosts) | Seat::Trunk(hosts) => hosts,
            Seat::Session(session) => self.placement.claim(*session).map_or(&[], |own| &own.hosts),
        }
    }
}
