//! The threads that parse waiting messages and compute their digests, where there are cores to spare.
//!
//! The control thread never waits for them. It parses a message itself if they have not got to it by its turn.

use std::num::NonZero;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use talkplane_signalling::{Parsing, Prepared};

/// The most threads. Parsing is under half of the work on a message, so more would find nothing to do.
const MAX_THREADS: usize = 2;
/// How many messages wait for one thread.
const QUEUE: usize = 1024;

/// A message that waits for its turn, and what a parser has made of it meanwhile in how long.
pub(super) struct Unparsed {
    bytes: Vec<u8>,
    prepared: Mutex<Option<(Prepared, Duration)>>,
}

impl Unparsed {
    pub(super) fn new(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { bytes, prepared: Mutex::new(None) })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What a parser has made of it, if one has finished.
    pub(super) fn take_prepared(&self) -> Option<(Prepared, Duration)> {
        self.prepared.try_lock().ok()?.take()
    }
}

type Job = (Weak<Unparsed>, Parsing);

/// The parsers' queues. Their threads end when this is dropped.
pub(super) struct Parsers {
    queues: Vec<SyncSender<Job>>,
    turn: usize,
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
        Ok(Self { queues, turn: 0 })
    }

    /// Hands a message to the next parser, if there is one and it has room.
    pub(super) fn offer(&mut self, message: &Arc<Unparsed>, parsing: impl FnOnce() -> Parsing) {
        if let Some(turn) = (self.turn + 1).checked_rem(self.queues.len()) {
            self.turn = turn;
            let _ = self.queues[turn].try_send((Arc::downgrade(message), parsing()));
        }
    }
}

fn parse(jobs: &Receiver<Job>) {
    for (message, parsing) in jobs {
        // It is gone if its turn has come already.
        let Some(message) = message.upgrade() else { continue };
        let start = Instant::now();
        let prepared = parsing.run(&message.bytes);
        if let Ok(mut slot) = message.prepared.lock() {
            *slot = Some((prepared, start.elapsed()));
        }
    }
}
