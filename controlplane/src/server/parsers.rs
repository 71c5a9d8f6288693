//! Who parses waiting messages and computes their digests: the nodes that have received them, or else threads here
//! where there are cores to spare.
//!
//! The control thread never waits for them. It parses a message itself if they have not got to it by its turn.

use super::containment::contained;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZero;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use talkplane_cluster::Edges;
use talkplane_signalling::{Parsing, Prepared};
use talkplane_sip::Flow;

/// The most threads. Parsing is under half of the work on a message, so more would find nothing to do.
const MAX_THREADS: usize = 2;
/// How many messages wait for one thread.
const QUEUE: usize = 1024;
/// How many orders to other nodes are remembered. An older one has been lost, or its message served.
const MAX_ORDERS: usize = 1024;

/// What has been made of a message ahead of its turn.
enum Progress {
    /// A thread has parsed it, in this long.
    Parsed(Box<Prepared>, Duration),
    /// Another node has, and this is its report.
    Reported(Parsing, Vec<u8>),
}

/// A message that waits for its turn, and what a parser has made of it meanwhile.
pub(super) struct Unparsed {
    bytes: Vec<u8>,
    progress: Mutex<Option<Progress>>,
}

impl Unparsed {
    pub(super) fn new(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { bytes, progress: Mutex::new(None) })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn set_progress(&self, progress: Progress) {
        if let Ok(mut slot) = self.progress.lock() {
            *slot = Some(progress);
        }
    }
}

type Job = (Weak<Unparsed>, Parsing);

/// The parsers' queues. Their threads end when this is dropped.
pub(super) struct Parsers {
    queues: Vec<SyncSender<Job>>,
    turn: usize,
    /// The orders that other nodes have yet to report on.
    orders: BTreeMap<u64, Job>,
    /// The next order's number. It starts at random, so that a report to an earlier leader fits none.
    next_order: u64,
    delegated: u64,
}

impl Parsers {
    /// Starts a thread for each core that the calling one may use beside its own.
    pub(super) fn start() -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let start_one = |_| {
            let (queue, jobs) = sync_channel(QUEUE);
            std::thread::Builder::new().name("sip-parse".into()).spawn(move || parse(&jobs))?;
            Ok(queue)
        };
        let queues =
            (0..MAX_THREADS.min(cores - 1)).map(start_one).collect::<std::io::Result<_>>()?;
        let next_order = RandomState::new().hash_one(()) >> 1;
        Ok(Self { queues, turn: 0, orders: BTreeMap::new(), next_order, delegated: 0 })
    }

    /// How many messages other nodes had parsed by their turn.
    pub(super) fn delegated(&self) -> u64 {
        self.delegated
    }

    /// Takes in the reports that have come from other nodes.
    pub(super) fn collect(&mut self, edges: &mut Edges) {
        while let Some((number, report)) = edges.poll_report() {
            if let Some((message, parsing)) = self.orders.remove(&number)
                && let Some(message) = message.upgrade()
            {
                message.set_progress(Progress::Reported(parsing, report));
            }
        }
    }

    /// A message whose turn it is, and how long another has spent on it. If none has finished, it is parsed now.
    pub(super) fn prepare(&mut self, flow: Flow, message: &Unparsed) -> (Prepared, Duration) {
        let progress = message.progress.try_lock().ok().and_then(|mut slot| slot.take());
        let ahead = progress.and_then(|progress| match progress {
            Progress::Parsed(prepared, spent) => Some((*prepared, spent)),
            Progress::Reported(parsing, report) => {
                parsing.take_report(&message.bytes, &report).inspect(|_| self.delegated += 1)
            }
        });
        ahead.unwrap_or_else(|| (Prepared::new(flow, &message.bytes), Duration::ZERO))
    }

    /// Hands a message to the node that has received it, or to the next thread, if there is one and it has room.
    pub(super) fn offer(
        &mut self,
        flow: Flow,
        message: &Arc<Unparsed>,
        edges: Option<&mut Edges>,
        parsing: impl FnOnce() -> Parsing,
    ) {
        if let Some(edges) = edges.filter(|edges| edges.parses(flow, Parsing::FORMAT)) {
            self.delegate(flow, message, edges, parsing());
        } else if let Some(turn) = (self.turn + 1).checked_rem(self.queues.len()) {
            self.turn = turn;
            let _ = self.queues[turn].try_send((Arc::downgrade(message), parsing()));
        }
    }

    fn delegate(&mut self, flow: Flow, message: &Arc<Unparsed>, edges: &Edges, parsing: Parsing) {
        let order = parsing.order(&message.bytes);
        if order.is_some_and(|order| edges.order_parsing(flow, self.next_order, &order)) {
            self.orders.insert(self.next_order, (Arc::downgrade(message), parsing));
            self.next_order += 1;
        }
        if self.orders.len() > MAX_ORDERS {
            self.orders.pop_first();
        }
    }
}

fn parse(jobs: &Receiver<Job>) {
    for (message, parsing) in jobs {
        // It is gone if its turn has come already.
        let Some(message) = message.upgrade() else { continue };
        let start = Instant::now();
        if let Some(prepared) = contained("parsing", || parsing.run(&message.bytes)) {
            message.set_progress(Progress::Parsed(Box::new(prepared), start.elapsed()));
        }
    }
}
