//! One worker's loop body: a burst in, decisions, and a slice of copies out.

mod calls;
mod flows;
mod instruction;
mod intake;
mod serve;
mod usage;

pub(crate) use instruction::{Instruction, Retired};

use crate::Settings;
use crate::call::{Channel, Events, Shared};
use crate::counters::{Count, Counters, Published, Reason};
use crate::fanout::{Outbox, QUANTUM};
use crate::load::LoadMeter;
use crate::mix::Mixers;
use crate::net::{Arrival, Interface, Network, UsualDatagram};
use crate::port::{Burst, Frame, Port};
use crate::recording::Tape;
use crate::table::{Event, Millis, PortPlan};
use crate::time::Time;
use calls::Calls;
use intake::{Backlog, Intake};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use usage::Totals;

/// How many seats a busy worker serves before it polls again: about fifteen microseconds on DPDK.
const SLICE: usize = 512;
/// How many seats are served before the next poll while only a few packets wait.
const SHORT_SLICE: usize = 128;
/// How much each waiting packet lengthens a slice.
const SEATS_PER_DELIVERY: usize = 32;
/// How many instructions, timers and mixed packets one turn usually takes, so that none starves the port.
const MAX_TASKS_PER_TURN: usize = 32;
/// The most voice packets and floor messages that a leg may send in a second. The first is five
/// times the usual rate, so that what a radio link has held back can come at once.
const RATE_LIMITS: [u8; 2] = [250, 100];
const PUBLISH_EVERY: Millis = Millis(10);

/// A worker's ends of the rings that join it to the other threads.
pub(crate) struct Links {
    pub(crate) instructions: rtrb::Consumer<Instruction>,
    pub(crate) retired: rtrb::Producer<Retired>,
    pub(crate) events: rtrb::Producer<Event>,
    pub(crate) mixers: Mixers,
    pub(crate) tape: Tape,
    pub(crate) meter: LoadMeter,
    pub(crate) published: Arc<Published>,
    /// Zero while the worker's link is down. It changes whenever switches have to learn where we are.
    pub(crate) path: Arc<AtomicU32>,
}

/// Everything that one worker does. It is handed the time, and reaches the world only by its port.
pub struct Engine<P: Port> {
    calls: Calls,
    shared: Shared<P>,
    intake: Intake,
    /// Whether a call that was served in the last turn had been kept waiting.
    is_behind: bool,
    worker: usize,
    /// The workers on the same NIC, this one among them.
    on_same_nic: Range<usize>,
    ports: PortPlan,
    instructions: rtrb::Consumer<Instruction>,
    retired: rtrb::Producer<Retired>,
    published: Arc<Published>,
    publish_at: Time,
    meter: LoadMeter,
    /// The counters as they were when the meter's window began.
    totals: Totals,
    /// How many grants there had been before the last turn, if that had any work.
    unfinished: Option<u64>,
    path: Arc<AtomicU32>,
    /// What `path` was in the last turn.
    known_path: u32,
}

impl<P: Port> Engine<P> {
    pub(crate) fn new(
        settings: &Settings,
        worker: usize,
        interfaces: &[Interface],
        port: P,
        links: Links,
    ) -> Self {
        let Links { instructions, retired, events, mixers, tape, meter, published, path } = links;
        let mut net = Network::new(settings, worker, interfaces, port);
        // The first turn then finds that the link has come up, and announces our addresses.
        net.tx.link_up = false;
        let (outbox, events) =
            (Outbox::new(settings.max_calls), Events::new(events, settings.max_calls));
        let rate_limits = if settings.limits_rates { RATE_LIMITS } else { [u8::MAX; 2] };
        Self {
            calls: Calls::new(settings),
            shared: Shared {
                net,
                outbox,
                mixers,
                events,
                tape,
                rate_limits,
                report_interval: settings.report_interval,
                plays_tones: settings.plays_tones,
                is_catching_up: false,
            },
            intake: Intake::default(),
            is_behind: false,
            worker,
            on_same_nic: settings.nic_of(worker).workers,
            ports: settings.ports,
            instructions,
            retired,
            published,
            publish_at: Time(0),
            meter,
            totals: Totals::default(),
            unfinished: None,
            path,
            known_path: 0,
        }
    }

    /// Does one bounded round of work. False if there was nothing to do.
    ///
    /// If the last turn was over 200 ms ago, the voice that waits in the port is taken to be stale.
    pub fn turn(&mut self, now: Time) -> bool {
        self.turn_by(|| now)
    }

    /// Does a turn, and asks for its time once the port has been read. So frames that came during a
    /// pause are known as such, wherever in the loop the pause fell.
    #[inline(always)]
    pub(crate) fn turn_by(&mut self, clock: impl FnOnce() -> Time) -> bool {
        // Frames are taken before instructions and handled after them. A client that hears of its
        // leg from the control plane can then never be quicker than the leg itself.
        let (mut burst, mut handed_over) = (Burst::new(), Burst::new());
        self.shared.net.tx.port.receive(&mut burst);
        if self.ports.workers() > 1 {
            self.shared.net.tx.port.receive_handed_over(&mut handed_over);
        }
        self.handle(&mut burst, &mut handed_over, clock())
    }

    fn handle(
        &mut self,
        burst: &mut Burst<P::Frame>,
        handed_over: &mut Burst<P::Frame>,
        now: Time,
    ) -> bool {
        let (grants, net) = (self.counters().count(Count::Grants), &mut self.shared.net);
        // A turn with work is followed by the next at once, so this is how long it took.
        if let Some(before) = self.unfinished {
            net.tx.counters.time_turn(now.since(net.now), grants - before);
        }
        net.now = now;
        self.track_link_state();
        self.shared.is_catching_up = self.intake.begin(now);
        let backlog = self.intake.received(burst.len().max(handed_over.len()), now);

        let mut work = burst.len() + handed_over.len() + self.execute_instructions();
        self.shared.net.tx.counters.add(Count::Received, burst.len());
        self.receive_all(burst, false);
        if !handed_over.is_empty() {
            self.receive_all(handed_over, true);
        }
        work += self.expire_timers() + self.collect_mixed() + self.repay_events();

        // Answers such as Floor Granted leave first.
        if !self.shared.net.tx.control.is_empty() {
            self.shared.net.tx.flush(now);
        }
        work += self.serve(match backlog {
            // A port that overflows loses an emergency's packets like any others, so it is read first.
            Backlog::Lasting => QUANTUM,
            // In a short rush, taking in more than is sent out would only overflow the queues.
            Backlog::Brief if self.shared.outbox.is_filling() && !self.is_behind => 8 * SLICE,
            // While little waits, polling more often costs nothing that anyone needs.
            _ => (self.shared.outbox.deliveries() * SEATS_PER_DELIVERY).clamp(SHORT_SLICE, SLICE),
        });
        self.shared.net.tx.flush(now);
        self.shared.tape.end_turn(now);

        if now >= self.publish_at {
            self.publish();
        }
        let has_worked = work + self.shared.net.tx.waiting() > 0
            || !self.shared.outbox.is_empty()
            || self.shared.is_catching_up;
        self.unfinished = has_worked.then_some(grants);
        has_worked
    }

    /// Gives back spare buffers and publishes the counters, then lets the port rest.
    pub fn rest(&mut self, longest: Duration) {
        self.shared.net.tx.rest();
        self.publish();
        if !longest.is_zero() {
            self.shared.net.tx.port.wait(longest);
        }
    }

    /// What the worker has done and dropped so far.
    pub fn counters(&self) -> &Counters {
        &self.shared.net.tx.counters
    }

    /// The worker's port.
    pub fn port(&mut self) -> &mut P {
        &mut self.shared.net.tx.port
    }

    fn publish(&mut self) {
        let tx = &mut self.shared.net.tx;
        tx.counters.drop(Reason::SocketFull, tx.port.take_receive_drops());
        tx.counters.settle_unicast();
        self.published.write(self.counters());
        self.published.heartbeat.store(self.shared.net.now.0, Relaxed);
        if self.meter.is_due(self.shared.net.now) {
            self.measure_load();
        }
        self.publish_at = self.shared.net.now + PUBLISH_EVERY;
        if let Some(tap) =
            self.shared.net.tx.tap.take_if(|tap| tap.is_abandoned() && !self.retired.is_full())
        {
            let _ = self.retired.push(Retired::Tap(tap));
        }
    }

    fn track_link_state(&mut self) {
        let (net, path) = (&mut self.shared.net, self.path.load(Relaxed));
        net.tx.link_up = path != 0;
        if std::mem::replace(&mut self.known_path, path) != path && path != 0 {
            net.neighbours.ask_again(net.now);
            if self.worker == self.on_same_nic.start {
                net.announce_addresses();
            }
        }
    }

    fn receive_all(&mut self, burst: &mut Burst<P::Frame>, handed_over: bool) {
        if self.shared.net.tx.tap.is_some() {
            self.shared.net.tx.tap_received(burst, self.shared.net.now);
        }
        let mut lookups = Burst::new();
        self.calls.look_ahead(burst, &self.shared, &mut lookups);
        for (frame, lookup) in burst.drain(..).zip(&lookups) {
            match lookup {
                Some(lookup) if self.calls.forward_cached(lookup, &frame, &mut self.shared) => {}
                _ => {
                    self.receive(frame, lookup.as_ref().map(|lookup| &lookup.datagram), handed_over)
                }
            }
        }
    }

    /// Handles a frame in full. `usual` is its datagram, if that has been read already.
    #[inline(never)]
    fn receive(&mut self, frame: P::Frame, usual: Option<&UsualDatagram>, handed_over: bool) {
        let interface = &self.shared.net.interface;
        let arrival = match usual {
            Some(usual) => Ok(Arrival::Udp(usual.expand(&frame, interface))),
            None => interface.classify(&frame),
        };
        let outcome = match arrival {
            Ok(Arrival::Udp(datagram)) => match self.ports.owner(datagram.destination.port()) {
                Some(owner) if owner == self.worker => {
                    self.make_room_to_announce();
                    let port = datagram.destination.port();
                    let channel = if port & 1 == 0 { Channel::Audio } else { Channel::Floor };
                    self.calls.receive(
                        port & !1,
                        channel,
                        datagram.source,
                        datagram.payload,
                        &mut self.shared,
                    )
                }
                // Its owner could not tell how long it has waited here.
                Some(_) if self.shared.is_catching_up && datagram.destination.port() & 1 == 0 => {
                    Err(Reason::StaleArrival)
                }
                Some(owner) if self.on_same_nic.contains(&owner) => self.hand_over(owner, frame),
                _ => Err(Reason::UnknownPort),
            },
            Ok(arrival) => self.receive_link_traffic(&arrival, frame.bytes(), handed_over),
            Err(reason) => Err(reason),
        };
        if let Err(reason) = outcome {
            self.shared.net.tx.counters.drop(reason, 1);
        }
    }

    /// Handles ARP, ICMP and neighbour discovery. Each worker has its own neighbours, so each gets
    /// a copy. Only the first to see it answers.
    #[cold]
    fn receive_link_traffic(
        &mut self,
        arrival: &Arrival,
        bytes: &[u8],
        handed_over: bool,
    ) -> Result<(), Reason> {
        let teaches = self.shared.net.learn_from(arrival);
        if handed_over {
            return Ok(());
        }
        let worker = self.worker;
        for other in self.on_same_nic.clone().filter(|&other| teaches && other != worker) {
            if let Some(copy) = self.shared.net.tx.build(|out| _ = out.bytes(bytes))
                && let Err(reason) = self.hand_over(other, copy)
            {
                self.shared.net.tx.counters.drop(reason, 1);
            }
        }
        self.shared.net.answer(arrival)
    }

    fn hand_over(&mut self, worker: usize, frame: P::Frame) -> Result<(), Reason> {
        if !self.port().hand_over(worker, frame) {
            return Err(Reason::HandOverFull);
        }
        self.shared.net.tx.counters.add(Count::HandedOver, 1);
        Ok(())
    }

    fn expire_timers(&mut self) -> usize {
        self.shared.net.expire();
        if !self.intake.timers_may_run(self.shared.net.now) {
            return 0;
        }
        (0..MAX_TASKS_PER_TURN)
            .take_while(|_| {
                self.make_room_to_announce();
                self.calls.expire_next(&mut self.shared)
            })
            .count()
    }

    fn collect_mixed(&mut self) -> usize {
        let mut collected = 0;
        for mixer in 0..self.shared.mixers.links.len() {
            for _ in 0..self.shared.mixers.links[mixer].waiting().min(MAX_TASKS_PER_TURN) {
                let Some(packet) = self.shared.mixers.links[mixer].receive() else { break };
                if let Some(call) = self.calls.get(packet.call) {
                    call.receive_mixed(mixer, &packet, &mut self.shared);
                }
                collected += 1;
            }
        }
        collected
    }

    /// Has one call report the events for which the ring had no room.
    #[inline]
    fn repay_events(&mut self) -> usize {
        let Some(slot) = self.shared.events.next_owing() else { return 0 };
        self.calls.with(slot, |call| call.repay(&mut self.shared));
        1
    }
}
