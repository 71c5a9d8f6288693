//! Gathers the control plane's changes into batches, one of which is being written at a time.

use super::{Batch, Keeper, Line, Record, StoreError};
use crate::Retention;
use std::time::{Duration, Instant};
use tokio::sync::{oneshot, watch};

const RETRY: Duration = Duration::from_secs(1);
/// Lines alone can wait this long, which makes for fewer and larger writes.
const GATHER: Duration = Duration::from_millis(50);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// How many lines wait for a store that fails. Records are bounded by what they describe.
const MAX_LINES: usize = 100_000;

pub struct Saver {
    keeper: Keeper,
    pending: Batch,
    in_flight: Option<oneshot::Receiver<Result<(), (StoreError, Batch)>>>,
    /// How many batches have been started, and how many have ended.
    started: u64,
    ended: watch::Sender<u64>,
    last_start: Option<Instant>,
    pub retention: Retention,
    /// Why the last batch failed.
    pub failure: Option<StoreError>,
    pub lost_lines: u64,
}

impl Saver {
    pub fn new(keeper: Keeper, retention: Retention) -> Self {
        let (pending, in_flight, started, ended, last_start, failure, lost_lines) =
            Default::default();
        Self {
            keeper,
            pending,
            in_flight,
            started,
            ended,
            last_start,
            retention,
            failure,
            lost_lines,
        }
    }

    /// Returns the number of the batch to wait for, unless there is nothing to write or the store is failing.
    pub fn add(&mut self, records: Vec<Record>, lines: impl Iterator<Item = Line>) -> Option<u64> {
        let mut is_awaited = !records.is_empty();
        self.pending.records.extend(records);
        for line in lines {
            is_awaited |= line.book == super::Book::Audit;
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

    pub fn has_ended(&self, batch: u64) -> bool {
        *self.ended.borrow() >= batch || self.is_failing()
    }

    /// Nothing waits for a store that fails. But a deposed node must not acknowledge what its successor will never see.
    fn is_failing(&self) -> bool {
        self.failure.as_ref().is_some_and(|error| *error != StoreError::Deposed)
    }

    /// Starts the next batch, if one is due.
    pub fn write(&mut self, now: Instant) {
        let pause = match &self.pending {
            _ if self.failure.is_some() => RETRY,
            batch if batch.is_urgent => Duration::ZERO,
            batch if !batch.lines.is_empty() => GATHER,
            _ => PRUNE_EVERY,
        };
        if self.in_flight.is_none() && self.last_start.is_none_or(|last| now >= last + pause) {
            self.last_start = Some(now);
            self.start();
        }
    }

    fn start(&mut self) {
        let mut batch = std::mem::take(&mut self.pending);
        batch.retention =
            Some(self.retention).filter(|_| batch.records.is_empty() || !batch.lines.is_empty());
        self.started += 1;
        self.in_flight = Some(
            self.keeper.submit(move |store| store.commit(&batch).map_err(|error| (error, batch))),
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

    /// Writes all that is left.
    pub async fn finish(&mut self) {
        if self.in_flight.is_some() {
            self.written().await;
        }
        self.start();
        self.written().await;
    }
}
