//! The control side of the data plane. It checks commands, and allocates and frees for the workers.

use crate::Settings;
use crate::backlog::{Backlog, Owner};
use crate::call::{Admission, Call, CallKey, MbmsBearer, Seats, prepare_tones};
use crate::capture::{Capture, Endpoint, Tap};
use crate::engine::{Instruction, Retired};
use crate::fanout::Coding;
use crate::floor::{Link, LongerQueue, MAX_TRUNKS, PROXIES, Participant, Seat};
use crate::recording::{Feed, Label, Recorded};
use crate::srtp_context::{KeyRing, LegKeys};
use crate::table::{
    BearerKeys, CallId, CallSpec, Change, Command, Event, FloorStream, Format, LegId, LegSpec,
    Multicast, PortPlan, PrivateSession, Remote, Role, SessionMessage, Ssrc, Tier, VoiceProtection,
};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::net::{IpAddr, SocketAddr};

/// The longest ID or alias, which travels in a field with a one-octet length (TS 24.380 8.1.3).
const LONGEST_NAME: usize = 255;

/// Why a command was refused. A refused command changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    /// The worker's table of calls or legs is full, or too many commands wait for it.
    #[error("the worker has no room for another {0}")]
    Full(&'static str),
    /// A leg is to join a call that is not open.
    #[error("the call is not open")]
    UnknownCall,
    /// The command contradicts the set-up.
    #[error("{0}")]
    Invalid(&'static str),
    /// The worker has stopped taking commands.
    #[error("the worker has stopped taking commands")]
    Stalled,
}

/// The control side's ends of one worker's rings, and its account of that worker's tables.
pub(crate) struct WorkerHandle {
    backlog: Backlog,
    retired: rtrb::Consumer<Retired>,
    events: rtrb::Consumer<Event>,
    slots: Numbers,
    /// The slots of closed calls whose last instructions are still in the backlog.
    closing: Vec<u32>,
    legs: usize,
    /// The call that was last captured.
    tapped: Option<CallId>,
}

impl WorkerHandle {
    pub(crate) fn new(
        backlog: Backlog,
        retired: rtrb::Consumer<Retired>,
        events: rtrb::Consumer<Event>,
    ) -> Self {
        let (slots, closing) = Default::default();
        Self { backlog, retired, events, slots, closing, legs: 0, tapped: None }
    }

    /// Sends one of a call's instructions that seats no new leg.
    fn send(&mut self, call: &CallAccount, instruction: Instruction) {
        self.backlog.send(Owner::Call(call.slot), call.tier, instruction, false);
    }

    /// Tells the worker whose call this is, unless it knows.
    fn relabel(&mut self, call: &mut CallAccount, label: Option<Label>) {
        if call.label != label {
            self.send(call, Instruction::Relabel(call.slot, label.clone().map(Box::new)));
            call.label = label;
        }
    }

    fn send_for_capture(&mut self, instruction: Instruction) {
        self.backlog.send(Owner::Capture, Tier::Normal, instruction, false);
    }

    /// Keeps a capture up to date with where a leg of its call is.
    fn watch(&mut self, call: CallId, leg: Option<LegAccount>, watches: bool) {
        let leg = leg.filter(|_| self.tapped == Some(call));
        for endpoint in leg.into_iter().flat_map(LegAccount::endpoints) {
            self.send_for_capture(Instruction::Watch(endpoint, watches));
        }
    }

    /// Frees what the worker has sent back, and passes on what its ring now has room for.
    fn flush(&mut self) {
        while self.retired.pop().is_ok() {}
        self.backlog.flush();
    }

    /// A slot for a new call. One that is still closing comes last, since its new call has to wait.
    fn take_slot(&mut self, limit: usize) -> Option<u32> {
        self.slots.take(limit).or_else(|| self.closing.pop())
    }

    fn free_closed_slots(&mut self) {
        let closed = self.closing.extract_if(.., |slot| !self.backlog.holds(Owner::Call(*slot)));
        self.slots.free.extend(closed.map(Reverse));
    }
}

/// Hands out the lowest free number, which keeps tables dense.
#[derive(Default)]
struct Numbers {
    next: u32,
    free: BinaryHeap<Reverse<u32>>,
}

impl Numbers {
    fn take(&mut self, limit: usize) -> Option<u32> {
        self.free.pop().map(|Reverse(number)| number).or_else(|| {
            let number = Some(self.next).filter(|&next| (next as usize) < limit)?;
            self.next += 1;
            Some(number)
        })
    }
}

struct CallAccount {
    worker: usize,
    slot: u32,
    tier: Tier,
    capacity: usize,
    seats: Numbers,
    legs: HashMap<LegId, LegAccount>,
    /// The further seats of each trunk.
    proxies: HashMap<LegId, Vec<Seat>>,
    /// The keys of the legs whose sessions outlast the call.
    lasting_keys: HashMap<LegId, LegKeys>,
    bearer: Option<Box<BearerAccount>>,
    full_duplex: bool,
    queue_size: u8,
    /// The label that the worker has.
    label: Option<Label>,
}

/// All that cannot change in a bearer, but only by another in its place.
#[derive(PartialEq)]
struct BearerAccount {
    spec: Multicast,
    keys: Option<BearerKeys>,
    coding: Option<(Format, u8)>,
}

impl BearerAccount {
    fn of(call: &CallSpec) -> Option<Box<Self>> {
        let coding = call.bearer_use.and_then(|usage| usage.coding);
        Some(Box::new(Self { spec: call.multicast.clone()?, keys: call.bearer_keys, coding }))
    }
}

#[derive(Clone, Copy)]
struct LegAccount {
    seat: Seat,
    /// Our port, and the addresses of the leg's voice, floor control and signalling.
    place: (u16, SocketAddr, Option<SocketAddr>, IpAddr),
    offers: u32,
}

impl LegAccount {
    fn endpoints(self) -> [Endpoint; 3] {
        let (port, audio, floor, signalling) = self.place;
        [audio.ip(), floor.unwrap_or(audio).ip(), signalling].map(|host| (host, port))
    }
}

/// Sends commands to the workers, and receives their events.
pub struct Controller {
    workers: Vec<WorkerHandle>,
    calls: HashMap<CallId, CallAccount>,
    keys: KeyRing,
    ports: PortPlan,
    max_calls: usize,
    max_legs: usize,
    plays_tones: bool,
    recorded: Option<Recorded>,
    feed: Option<Feed>,
    generation: u64,
    epoch: u32,
}

impl Controller {
    pub(crate) fn new(settings: &Settings, workers: Vec<WorkerHandle>, feed: Option<Feed>) -> Self {
        let Settings { ports, max_calls, max_legs, plays_tones, recorded, .. } = *settings;
        Self {
            workers,
            calls: HashMap::new(),
            keys: KeyRing::default(),
            ports,
            max_calls,
            max_legs,
            plays_tones,
            recorded,
            feed,
            generation: 0,
            epoch: 0,
        }
    }

    /// Takes what the workers record, if the settings have them do so.
    #[doc(hidden)]
    pub fn take_feed(&mut self) -> Option<Feed> {
        self.feed.take()
    }

    /// The generation of the last command that was applied.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether the data plane has this call.
    pub fn is_open(&self, call: CallId) -> bool {
        self.calls.contains_key(&call)
    }

    /// Each open call with its legs, and the local port and remote hosts by which each is found.
    pub fn holdings(&self) -> impl Iterator<Item = (CallId, BTreeMap<LegId, (u16, [IpAddr; 2])>)> {
        let found_by = |(id, leg): (&LegId, &LegAccount)| {
            let (port, audio, floor, signalling) = leg.place;
            let floor = floor.map(|address| FloorStream { address, ssrc: None });
            (*id, (port, Remote { audio, floor, signalling }.hosts()))
        };
        self.calls.iter().map(move |(id, call)| (*id, call.legs.iter().map(found_by).collect()))
    }

    /// Passes a command to the worker that owns its call, which applies it between two bursts.
    ///
    /// It never waits. What the worker's ring has no room for is passed on by later commands, and by
    /// [`Controller::events`]. Each call's commands keep their order, and an urgent call's go first.
    pub fn apply(&mut self, command: &Command) -> Result<(), CommandError> {
        if command.generation <= self.generation {
            return Ok(());
        }
        self.check_backlog(command)?;
        match &command.change {
            Change::Open(spec) => self.open(command.call, spec)?,
            Change::Join(spec) => self.join(command.call, spec)?,
            Change::Leave(leg) => self.leave(command.call, *leg),
            Change::Tell(leg, message) => self.tell(command.call, *leg, message, None)?,
            Change::TellPrivate(leg, message, private) => {
                self.tell(command.call, *leg, message, Some(private))?
            }
            Change::Revoke(leg) => self.revoke(command.call, *leg),
            Change::Close => self.close(command.call),
        }
        self.generation = command.generation;
        Ok(())
    }

    /// The events that are waiting. Call it every few milliseconds, since workers wake nobody, and
    /// commands may be waiting for them.
    ///
    /// Keys that no leg has are forgotten here, so it must not come between a leg's `Leave` and the `Join` that takes them over.
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.keys.sweep();
        for worker in &mut self.workers {
            worker.flush();
            worker.free_closed_slots();
        }
        self.workers.iter_mut().flat_map(|worker| {
            let waiting = worker.events.slots();
            std::iter::from_fn(|| worker.events.pop().ok()).take(waiting)
        })
    }

    /// Starts copying a call's frames, which ends any other capture on its worker.
    pub fn capture(&mut self, id: CallId) -> Result<Capture, CommandError> {
        let call = self.calls.get(&id).ok_or(CommandError::UnknownCall)?;
        let bearer = call.bearer.iter().map(|own| own.spec.address).flat_map(|bearer| {
            (0..Multicast::PORTS)
                .step_by(2)
                .map(move |offset| (bearer.ip(), bearer.port() + offset))
        });
        let (tap, capture) =
            Tap::new(call.legs.values().flat_map(|leg| leg.endpoints()).chain(bearer).collect());
        self.workers[call.worker].tapped = Some(id);
        self.workers[call.worker].send_for_capture(Instruction::Tap(Some(Box::new(tap))));
        Ok(capture)
    }

    /// Flushes the backlog of a command's worker, and refuses the command if that can take no more.
    /// One that takes a call apart always fits, since the tables' sizes bound those.
    fn check_backlog(&mut self, command: &Command) -> Result<(), CommandError> {
        let (worker, tier) = match (self.calls.get(&command.call), &command.change) {
            (Some(call), Change::Open(spec)) => (call.worker, spec.tier),
            (Some(call), _) => (call.worker, call.tier),
            (None, Change::Open(spec)) => (spec.worker, spec.tier),
            (None, _) => return Ok(()),
        };
        let Some(worker) = self.workers.get_mut(worker) else { return Ok(()) };
        worker.flush();
        let takes_apart = matches!(command.change, Change::Leave(_) | Change::Close);
        if worker.backlog.is_abandoned() {
            Err(CommandError::Stalled)
        } else if worker.backlog.is_full(tier) && !takes_apart {
            Err(CommandError::Full("command"))
        } else {
            Ok(())
        }
    }

    fn open(&mut self, id: CallId, spec: &CallSpec) -> Result<(), CommandError> {
        if spec.multicast.as_ref().is_some_and(|bearer| {
            !bearer.address.ip().is_multicast() || bearer.group.len() > LONGEST_NAME
        }) {
            return Err(CommandError::Invalid(
                "a bearer needs a multicast address and a group ID of at most 255 bytes",
            ));
        }
        if spec.full_duplex && spec.multicast.is_some() {
            return Err(CommandError::Invalid("a full-duplex call cannot be multicast"));
        }
        let CallSpec { tier, initialising, bearer_use, reports_traffic, .. } = *spec;
        let update =
            |slot| Instruction::Update { slot, tier, initialising, bearer_use, reports_traffic };
        let bearer = BearerAccount::of(spec);
        let label = spec.subject.as_ref().zip(self.recorded);
        let label = label.map(|(subject, recorded)| Label::new(subject, recorded));
        if let Some(call) = self.calls.get_mut(&id) {
            call.tier = spec.tier;
            self.workers[call.worker].relabel(call, label);
            if spec.floor.queue_size > call.queue_size {
                call.queue_size = spec.floor.queue_size;
                let queue = LongerQueue::new(call.queue_size);
                self.workers[call.worker].send(call, Instruction::LengthenQueue(call.slot, queue));
            }
            if bearer_use.is_some() && call.bearer != bearer {
                call.bearer = bearer;
                self.workers[call.worker]
                    .send(call, Instruction::ReplaceBearer(call.slot, MbmsBearer::of(spec)));
            }
            self.workers[call.worker].send(call, update(call.slot));
            return Ok(());
        }
        let worker = self
            .workers
            .get_mut(spec.worker)
            .ok_or(CommandError::Invalid("there is no such worker"))?;
        let slot = worker.take_slot(self.max_calls).ok_or(CommandError::Full("call"))?;
        let capacity = spec.expected_legs.min(self.max_legs);
        self.epoch = self.epoch.wrapping_add(1);
        let call = Call::new(id, CallKey { slot, epoch: self.epoch }, spec, Seats::new(capacity));
        let mut account = CallAccount {
            worker: spec.worker,
            slot,
            tier: spec.tier,
            capacity,
            queue_size: spec.floor.queue_size,
            seats: Numbers::default(),
            legs: HashMap::new(),
            proxies: HashMap::new(),
            lasting_keys: HashMap::new(),
            bearer,
            full_duplex: spec.full_duplex,
            label: None,
        };
        worker.send(&account, Instruction::Open(Box::new(call)));
        worker.relabel(&mut account, label);
        worker.send(&account, update(slot));
        self.calls.insert(id, account);
        Ok(())
    }

    fn join(&mut self, id: CallId, spec: &LegSpec) -> Result<(), CommandError> {
        let call = self.calls.get_mut(&id).ok_or(CommandError::UnknownCall)?;
        let hosts = spec.remote.hosts();
        let is_end_to_end = spec.protection.voice == VoiceProtection::EndToEnd;
        let is_tunnel = matches!(spec.protection.voice, VoiceProtection::Tunnel(_));
        if spec.local_port % 2 == 1 || self.ports.owner(spec.local_port) != Some(call.worker) {
            return Err(CommandError::Invalid(
                "the leg's port is not an even one of its call's worker",
            ));
        } else if hosts
            .iter()
            .any(|host| host.is_ipv6() != hosts[0].is_ipv6() || *host != host.to_canonical())
        {
            return Err(CommandError::Invalid("the leg's addresses are not all of one IP version"));
        } else if spec.user.len().max(spec.alias.as_ref().map_or(0, String::len)) > LONGEST_NAME {
            return Err(CommandError::Invalid("the leg's ID or alias is longer than 255 bytes"));
        } else if is_end_to_end && spec.remote.floor.is_none() && !call.full_duplex {
            return Err(CommandError::Invalid("end-to-end protection needs a floor stream"));
        } else if let Some(numbering) = spec.floor_numbering
            && spec.remote.floor.is_some_and(|floor| floor.ssrc != Some(Ssrc(numbering.ssrc())))
        {
            return Err(CommandError::Invalid("the floor's SSRC is not that of its numbering"));
        } else if is_tunnel && spec.role == Role::Member {
            return Err(CommandError::Invalid("only a trunk can be a tunnel"));
        } else if is_tunnel && call.full_duplex {
            return Err(CommandError::Invalid("a full-duplex call cannot be cascaded"));
        }

        let (worker, known) = (&mut self.workers[call.worker], call.legs.get(&spec.id).copied());
        if call.full_duplex && known.is_none() && call.legs.len() == 2 {
            return Err(CommandError::Full("leg in this full-duplex call"));
        }
        // Without a floor, a trunk has one user behind it and needs no proxies.
        let links = known.is_none() && spec.role != Role::Member && !call.full_duplex;
        if links && call.proxies.len() == MAX_TRUNKS {
            return Err(CommandError::Full("trunk in this call"));
        }
        let mut take_seat =
            || call.seats.take(usize::MAX).map(Seat).ok_or(CommandError::Full("leg"));
        let seat = match known {
            Some(known) => known.seat,
            None if worker.legs == self.max_legs => return Err(CommandError::Full("leg")),
            None => take_seat()?,
        };
        let proxies: Vec<_> =
            (0..if links { PROXIES } else { 0 }).map(|_| take_seat()).collect::<Result<_, _>>()?;
        if call.seats.next as usize > call.capacity {
            call.capacity = (call.capacity + call.capacity / 2 + 4).max(call.seats.next as usize);
            worker.send(call, Instruction::Grow(call.slot, Seats::new(call.capacity)));
        }
        let Remote { audio, floor, signalling } = spec.remote;
        let place = (spec.local_port, audio, floor.map(|floor| floor.address), signalling);
        let leg = LegAccount { seat, place, offers: spec.offers };
        let moved = known.is_none_or(|known| known.place != leg.place);
        let admission =
            Admission::new(seat, spec, moved, known.is_none_or(|known| known.offers != leg.offers));
        if moved {
            worker.watch(id, known, false);
            worker.watch(id, Some(leg), true);
        }
        if self.plays_tones && spec.remote.floor.is_none() && !call.full_duplex {
            for format in spec.alternatives.formats().chain([spec.audio.format]) {
                prepare_tones(Coding { format, modes: spec.mode_sets.of(format) });
            }
        }
        let keys = LegKeys::of(spec);
        if spec.pre_established && keys.first().is_some() {
            call.lasting_keys.insert(spec.id, keys);
        }
        let keys = self.keys.context(&keys);
        let join = Instruction::Join(call.slot, admission, Participant::new(spec), keys);
        worker.backlog.send(Owner::Call(call.slot), call.tier, join, known.is_none());
        worker.legs += usize::from(call.legs.insert(spec.id, leg).is_none());
        if links {
            worker.send(
                call,
                Instruction::Link(call.slot, Box::new(Link::new(seat, spec, &proxies))),
            );
            call.proxies.insert(spec.id, proxies);
        }
        Ok(())
    }

    fn leave(&mut self, id: CallId, leg: LegId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(account @ LegAccount { seat, .. }) = call.legs.remove(&leg) else { return };
        let worker = &mut self.workers[call.worker];
        worker.watch(id, Some(account), false);
        call.seats.free.push(Reverse(seat.0));
        call.lasting_keys.remove(&leg);
        if let Some(proxies) = call.proxies.remove(&leg) {
            call.seats.free.extend(proxies.into_iter().map(|proxy| Reverse(proxy.0)));
            worker.send(call, Instruction::Unlink(call.slot, seat, Box::new(Link::empty())));
        }
        worker.legs -= 1;
        worker.send(call, Instruction::Leave(call.slot, seat));
    }

    fn tell(
        &mut self,
        id: CallId,
        leg: LegId,
        message: &SessionMessage,
        private: Option<&PrivateSession>,
    ) -> Result<(), CommandError> {
        let Some(call) = self.calls.get(&id) else { return Ok(()) };
        let Some(leg) = call.legs.get(&leg) else { return Ok(()) };
        let datagram = message
            .to_bytes(private)
            .ok_or(CommandError::Invalid("the session message is too long for one datagram"))?;
        self.workers[call.worker].send(call, Instruction::Tell(call.slot, leg.seat, datagram));
        Ok(())
    }

    fn revoke(&mut self, id: CallId, leg: LegId) {
        let Some(call) = self.calls.get(&id) else { return };
        let Some(leg) = call.legs.get(&leg) else { return };
        self.workers[call.worker].send(call, Instruction::Revoke(call.slot, leg.seat));
    }

    fn close(&mut self, id: CallId) {
        let Some(call) = self.calls.remove(&id) else { return };
        for keys in call.lasting_keys.values() {
            self.keys.park(keys, self.max_legs * self.workers.len());
        }
        let worker = &mut self.workers[call.worker];
        if worker.tapped.take_if(|tapped| *tapped == id).is_some() {
            worker.send_for_capture(Instruction::Tap(None));
        }
        worker.legs -= call.legs.len();
        for leg in call.legs.values() {
            worker.send(&call, Instruction::Evict(call.slot, leg.seat));
        }
        worker.send(&call, Instruction::Close(call.slot));
        if worker.backlog.holds(Owner::Call(call.slot)) {
            worker.closing.push(call.slot);
        } else {
            worker.slots.free.push(Reverse(call.slot));
        }
    }
}
