//! Durable state: records that are read back at a start, and two books that only grow.

mod saver;
mod sqlite;

pub(crate) use saver::Saver;
pub(crate) use sqlite::Sqlite;

use crate::directory::{Id, Kind};
use crate::journal::{Event, PastCall};
use crate::settings::Retention;
use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use tokio::sync::{Semaphore, oneshot};

const MAX_JOBS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// What the API has changed of the site file's definitions.
    Defined(Kind),
    Presence,
    Regroups,
    Emergencies,
}

impl Table {
    fn all() -> impl Iterator<Item = Self> {
        Kind::ALL.map(Self::Defined).into_iter().chain([
            Self::Presence,
            Self::Regroups,
            Self::Emergencies,
        ])
    }

    /// As it is stored.
    fn name(self) -> &'static str {
        match self {
            Self::Defined(kind) => kind.name(),
            Self::Presence => "presence",
            Self::Regroups => "regroup",
            Self::Emergencies => "emergency",
        }
    }
}

/// A table and an ID, with JSON. Without that, it says that there is no such record.
pub(crate) type Record = ((Table, String), Option<String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Book {
    Calls,
    Audit,
}

pub(crate) struct Line {
    book: Book,
    time: String,
    group: Option<Id>,
    json: String,
}

impl From<&Event> for Line {
    fn from(event: &Event) -> Self {
        Self {
            book: Book::Audit,
            time: event.time.clone(),
            group: event.group.clone(),
            json: serde_json::to_string(event).unwrap_or_default(),
        }
    }
}

impl From<PastCall> for Line {
    fn from(call: PastCall) -> Self {
        Self {
            book: Book::Calls,
            json: serde_json::to_string(&call).unwrap_or_default(),
            time: call.time,
            group: Some(call.group),
        }
    }
}

/// Changes that are stored whole or not at all.
#[derive(Default)]
pub(crate) struct Batch {
    records: BTreeMap<(Table, String), Option<String>>,
    lines: Vec<Line>,
    /// It must survive a power cut too, and not only a crash.
    is_synced: bool,
    /// Someone waits for it.
    is_urgent: bool,
    /// Lines that are beyond this go.
    retention: Option<Retention>,
}

/// Why the store could not be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the disk is full; free some space")]
    Full,
    #[error("the database is damaged ({0}); stop the server, and put a backup in its place")]
    Damaged(String),
    #[error("the file is not a talkplane database")]
    Foreign,
    #[error("a later talkplane wrote it, in format {0}; use that version, or an earlier backup")]
    TooNew(usize),
    #[error("another process has it open")]
    InUse,
    #[error("the store's thread has ended")]
    Gone,
    #[error("{0}")]
    Other(String),
}

pub(crate) trait Store: Send {
    fn records(&mut self) -> Result<Vec<Record>, StoreError>;

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError>;

    fn write(&mut self, records: Vec<Record>) -> Result<(), StoreError> {
        self.commit(&Batch { records: records.into_iter().collect(), ..Batch::default() })
    }

    /// The newest lines whose numbers are below `before`, each with its number.
    fn lines(
        &mut self,
        book: Book,
        group: Option<&Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError>;

    /// All of it, as an SQLite file.
    fn backup(&mut self) -> Result<Vec<u8>, StoreError>;
}

type Job = Box<dyn FnOnce(&mut dyn Store) + Send>;

/// The way to the store, which has a thread of its own so that a slow disk holds up nothing else.
#[derive(Clone)]
pub(crate) struct Keeper {
    jobs: mpsc::SyncSender<Job>,
    /// Readers take turns, so that the queue always has room for the two writers.
    readers: Arc<Semaphore>,
}

impl Keeper {
    /// The closure is that thread's work. It ends when the last keeper is dropped.
    pub(crate) fn new(mut store: impl Store + 'static) -> (Self, impl FnOnce() + Send) {
        let (keeper, jobs) = mpsc::sync_channel::<Job>(MAX_JOBS);
        (Self { jobs: keeper, readers: Arc::new(Semaphore::new(1)) }, move || {
            jobs.into_iter().for_each(|job| job(&mut store))
        })
    }

    fn submit<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Store) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.try_send(Box::new(move |store| _ = reply.send(job(store))));
        answer
    }

    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let turn = self.readers.clone().acquire_owned().await;
        self.submit(move |store| (job(store), turn).0).await.unwrap_or(Err(StoreError::Gone))
    }

    /// Returns once it would survive a power cut.
    pub(crate) fn commit(&self, records: Vec<Record>, lines: Vec<Line>) -> Result<(), StoreError> {
        let batch = Batch {
            records: records.into_iter().collect(),
            lines,
            is_synced: true,
            ..Batch::default()
        };
        self.submit(move |store| store.commit(&batch))
            .blocking_recv()
            .unwrap_or(Err(StoreError::Gone))
    }
}
