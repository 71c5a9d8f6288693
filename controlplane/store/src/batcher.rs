//! Gathers the control plane's changes into batches, one of which is being written at a time.

use crate::backend::Batch;
use crate::error::StoreError;
use crate::handle::StoreHandle;
use crate::log::{Line, Log, Retention};
use crate::record::Record;
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How long lines that nobody waits for are gathered, which makes for fewer and larger writes.
const GATHER_LINES_FOR: Duration = Duration::from_millis(50);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// How many lines wait for a store that fails. Records are bounded by what they describe.
const MAX_LINES: usize = 100_000;

/// The control thread's writer, which never blocks.
pub struct WriteBatcher {
    store: StoreHandle,
    pending: Batch,
    in_flight: Option<oneshot::Receiver<Result<(), (StoreError, Batch)>>>,
    /// How many batches have been started, and how many have ended.
    started: u64,
    ended: watch::Sender<u64>,
    last_start: Option<Instant>,
    retention: Retention,
    /// Whether a batch has pruned the logs yet. One of records alone does not.
    has_pruned: bool,
    /// Why the last batch failed.
    failure: Option<StoreError>,
    lost_lines: u64,
}

impl WriteBatcher {
    /// Makes a batcher that has nothing to write.
    pub fn new(store: StoreHandle, retention: Retention) -> Self {
        Self {
            store,
            pending: Batch::default(),
            in_flight: None,
            started: 0,
            ended: watch::Sender::new(0),
            last_start: None,
            retention,
            has_pruned: false,
            failure: None,
            lost_lines: 0,
        }
    }

    /// Changes how much of the logs is kept, from the next batch on.
    pub fn set_retention(&mut self, retention: Retention) {
        self.retention = retention;
    }

    /// Why the last batch failed, if it did.
    pub fn failure(&self) -> Option<&StoreError> {
        self.failure.as_ref()
    }

    /// How many lines were dropped because too many waited for a failing store.
    pub fn lost_lines(&self) -> u64 {
        self.lost_lines
    }

    /// Adds changes to the next batch.
    ///
    /// Returns the number of the batch to wait for, unless nobody need wait or the store is failing.
    pub fn add(&mut self, records: Vec<Record>, lines: impl Iterator<Item = Line>) -> Option<u64> {
        let mut is_awaited = !records.is_empty();
        self.pending.records.extend(records);
        for line in lines {
            is_awaited |= line.log == Log::Audit;
            if self.pending.lines.len() < MAX_LINES {
                self.pending.lines.push(line)
            } else {
                self.lost_lines += 1
            }
        }
        self.pending.is_urgent |= is_awaited;
        (is_awaited && !self.is_failing()).then_some(self.started + 1)
    }

    /// Follows the number of the last batch that has been written, or has failed.
    pub fn progress(&self) -> watch::Receiver<u64> {
        self.ended.subscribe()
    }

    /// Whether there is no more point in waiting for a batch.
    pub fn has_ended(&self, batch: u64) -> bool {
        *self.ended.borrow() >= batch || self.is_failing()
    }

    /// Whether the store fails in a way that nothing waits for.
    ///
    /// A deposed node does wait: it must not acknowledge what its successor will never see.
    fn is_failing(&self) -> bool {
        self.failure.as_ref().is_some_and(|error| *error != StoreError::Deposed)
    }

    /// Starts the next batch, if one is due.
    pub fn write(&mut self, now: Instant) {
        let pause = match &self.pending {
            _ if self.failure.is_some() => RETRY_AFTER,
            batch if batch.is_urgent => Duration::ZERO,
            batch if !batch.lines.is_empty() || !self.has_pruned => GATHER_LINES_FOR,
            _ => PRUNE_EVERY,
        };
        if self.in_flight.is_none() && self.last_start.is_none_or(|last| now >= last + pause) {
            self.last_start = Some(now);
            self.start();
        }
    }

    fn start(&mut self) {
        let mut batch = std::mem::take(&mut self.pending);
        let has_only_records = !batch.records.is_empty() && batch.lines.is_empty();
        batch.retention = (!has_only_records).then_some(self.retention);
        self.has_pruned |= batch.retention.is_some();
        self.started += 1;
        self.in_flight = Some(
            self.store.submit(move |store| store.commit(&batch).map_err(|error| (error, batch))),
        );
    }

    /// Waits for the batch that is being written. Nothing is lost if the wait is abandoned.
    pub async fn written(&mut self) {
        let Some(in_flight) = &mut self.in_flight else { return std::future::pending().await };
        let outcome = in_flight.await.unwrap_or_else(|_| Err((StoreError::Gone, Batch::default())));
        self.in_flight = None;
        let failure = outcome.err().map(|(error, mut failed)| {
            failed.records.append(&mut self.pending.records);
            failed.lines.append(&mut self.pending.lines);
            self.lost_lines +=
                failed.lines.drain(MAX_LINES.min(failed.lines.len())..).count() as u64;
            self.pending = failed;
            error
        });
        match (&self.failure, &failure) {
            (_, Some(StoreError::Deposed)) => {}
            (before, Some(error)) if before.as_ref() != Some(error) => {
                tracing::error!("changes cannot be stored, and calls go on: {error}")
            }
            (Some(_), None) => tracing::info!("changes are being stored again"),
            _ => {}
        }
        self.failure = failure;
        if self.failure != Some(StoreError::Deposed) {
            self.ended.send_replace(self.started);
        }
    }

    /// Takes what a failing store has not taken.
    pub fn take_unwritten(&mut self) -> (Vec<Record>, Vec<Line>) {
        let Batch { records, lines, .. } = std::mem::take(&mut self.pending);
        (records.into_iter().collect(), lines)
    }

    /// Writes all that is left, and closes the store. The process may end before the store's thread does.
    pub async fn finish(&mut self) {
        if self.in_flight.is_some() {
            self.written().await;
        }
        self.start();
        self.written().await;
        let closed = self.store.submit(|store| store.close()).await;
        if let Err(error) = closed.unwrap_or(Err(StoreError::Gone)) {
            tracing::error!("the state file is not whole without its -wal file beside it: {error}");
        }
    }
}
