//! The store's thread, and the way to it.

use crate::backend::{Batch, Store};
use crate::error::StoreError;
use crate::log::{Line, Log};
use crate::record::Record;
use std::sync::{Arc, mpsc};
use talkplane_directory::Id;
use tokio::sync::{Semaphore, oneshot};

const MAX_JOBS: usize = 4;

type Job = Box<dyn FnOnce(&mut dyn Store) + Send>;

/// The way to the store, which has a thread of its own so that a slow disk holds up nothing else.
#[derive(Clone)]
pub struct StoreHandle {
    jobs: mpsc::SyncSender<Job>,
    /// The one turn that readers share, so that the queue always has room for the two writers.
    readers: Arc<Semaphore>,
}

impl StoreHandle {
    /// Makes a handle, and the work of the store's thread, which ends when the last handle is dropped.
    pub fn new(mut store: impl Store + 'static) -> (Self, impl FnOnce() + Send) {
        let (jobs, queue) = mpsc::sync_channel::<Job>(MAX_JOBS);
        let work = move || queue.into_iter().for_each(|job| job(&mut store));
        (Self { jobs, readers: Arc::new(Semaphore::new(1)) }, work)
    }

    /// Reads the newest lines of a log whose numbers are below `before`, each with its number.
    pub async fn lines(
        &self,
        log: Log,
        group: Option<Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError> {
        self.read(move |store| store.lines(log, group.as_ref(), before, most)).await
    }

    /// Copies the whole store, as an SQLite file.
    pub async fn backup(&self) -> Result<Vec<u8>, StoreError> {
        self.read(|store| store.backup()).await
    }

    /// Stores records and lines, and blocks until they would survive a power cut.
    pub fn commit(&self, records: Vec<Record>, lines: Vec<Line>) -> Result<(), StoreError> {
        let records = records.into_iter().collect();
        let batch = Batch { records, lines, is_synced: true, ..Batch::default() };
        self.submit(move |store| store.commit(&batch))
            .blocking_recv()
            .unwrap_or(Err(StoreError::Gone))
    }

    /// Queues a job for the store's thread. The receiver fails if the job is never run.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Store) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.try_send(Box::new(move |store| _ = reply.send(job(store))));
        answer
    }

    async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let turn = self.readers.clone().acquire_owned().await;
        let answer = self.submit(move |store| {
            // The job holds the turn, so a reader that gives up does not free it early.
            let _turn = turn;
            job(store)
        });
        answer.await.unwrap_or(Err(StoreError::Gone))
    }
}
