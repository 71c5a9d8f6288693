//! A target's port, which takes the generator's requests out of the traffic and puts the replies in.

use crate::link::Mbuf;
use crate::link::control::{ETHER_TYPE, Piece, REQUEST};
use crate::load::push;
use std::any::Any;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;
use talkplane_dataplane::port::dpdk::DpdkPort;
use talkplane_dataplane::port::{Burst, Capabilities, Port};

/// What the workers share with the thread that answers requests. Each list has an item for each of the target's cores.
pub(super) struct Exchange {
    /// The ports that no worker has. They outlast each workload.
    idle: Mutex<Vec<Option<DpdkPort>>>,
    requests: SyncSender<(usize, Piece)>,
    /// Whether a reply waits, and its frames.
    replies: Vec<(AtomicBool, Mutex<Vec<Vec<u8>>>)>,
    /// For how long ports have had no room for what their workers had to send.
    pub(super) blocked_nanos: AtomicU64,
}

impl Exchange {
    pub(super) fn new(ports: Vec<DpdkPort>, requests: SyncSender<(usize, Piece)>) -> Self {
        let replies = ports.iter().map(|_| Default::default()).collect();
        Self {
            idle: Mutex::new(ports.into_iter().map(Some).collect()),
            requests,
            replies,
            blocked_nanos: 0.into(),
        }
    }

    /// Has the worker with a core's port send some frames.
    pub(super) fn send(&self, core: usize, frames: Vec<Vec<u8>>) {
        let (is_waiting, reply) = &self.replies[core];
        *reply.lock().unwrap_or_else(PoisonError::into_inner) = frames;
        is_waiting.store(true, Relaxed);
    }
}

/// The ports of one worker: its own, and those of cores that have no worker in this workload.
pub(super) struct WorkerPort {
    /// Each port with its core's place. It sends through the first.
    ports: Vec<(usize, DpdkPort)>,
    /// The place of each worker's core.
    places: Vec<usize>,
    blocked_since: Option<Instant>,
    exchange: Arc<Exchange>,
}

impl WorkerPort {
    /// Takes the ports of `shares`, of which there is at least one. `None` if one is in use.
    pub(super) fn new(
        exchange: &Arc<Exchange>,
        shares: impl Iterator<Item = usize>,
        places: Vec<usize>,
    ) -> Option<Self> {
        let mut idle = exchange.idle.lock().ok()?;
        let ports = shares
            .map(|place| Some((place, idle.get_mut(place)?.take()?)))
            .collect::<Option<_>>()?;
        Some(Self { ports, places, blocked_since: None, exchange: exchange.clone() })
    }

    #[cold]
    fn send_reply(exchange: &Exchange, place: usize, port: &mut DpdkPort) {
        let (is_waiting, reply) = &exchange.replies[place];
        let Ok(mut reply) = reply.try_lock() else { return };
        is_waiting.store(false, Relaxed);
        let mut burst = Burst::new();
        reply.drain(..).for_each(|frame| push(port, &mut burst, &frame));
        port.transmit(&mut burst);
    }
}

impl Drop for WorkerPort {
    fn drop(&mut self) {
        let mut idle = self.exchange.idle.lock().unwrap_or_else(PoisonError::into_inner);
        self.ports.drain(..).for_each(|(place, port)| idle[place] = Some(port));
    }
}

impl Port for WorkerPort {
    type Frame = Mbuf;

    fn capabilities(&self) -> Capabilities {
        self.ports[0].1.capabilities()
    }

    fn attach(&mut self) -> Box<dyn Any> {
        self.ports[0].1.attach()
    }

    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        let may_be_request = |frame: &Mbuf| {
            [12, 16]
                .into_iter()
                .any(|at| frame.bytes().get(at..at + 2) == Some(&ETHER_TYPE.to_be_bytes()))
        };
        for (place, port) in &mut self.ports {
            port.receive(burst);
            if burst.iter().any(may_be_request) {
                let pass_on = |request| self.exchange.requests.try_send((*place, request));
                burst.retain(|frame| Piece::parse(REQUEST, frame.bytes()).map(pass_on).is_none());
            }
            if self.exchange.replies[*place].0.load(Relaxed) {
                Self::send_reply(&self.exchange, *place, port);
            }
        }
    }

    fn receive_handed_over(&mut self, burst: &mut Burst<Mbuf>) {
        self.ports[0].1.receive_handed_over(burst);
    }

    fn hand_over(&mut self, worker: usize, frame: Mbuf) -> bool {
        self.places.get(worker).is_some_and(|&place| self.ports[0].1.hand_over(place, frame))
    }

    #[inline]
    fn allocate(&mut self, burst: &mut Burst<Mbuf>, count: usize) {
        self.ports[0].1.allocate(burst, count);
    }

    #[inline]
    fn transmit(&mut self, burst: &mut Burst<Mbuf>) -> usize {
        let since = self.blocked_since.take();
        if let Some(since) = since {
            // A longer gap is one in which the worker gave its frames up.
            let nanos = since.elapsed().as_nanos().min(1_000_000);
            self.exchange.blocked_nanos.fetch_add(nanos as u64, Relaxed);
        }
        let failed = self.ports[0].1.transmit(burst);
        self.blocked_since = (!burst.is_empty()).then(Instant::now);
        failed
    }
}
