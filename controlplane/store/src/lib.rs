//! Durable state: records that are read back at a start, and two books that only grow.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports.

#![allow(missing_docs)]

mod etcd;
mod saver;
mod sqlite;
#[cfg(test)]
mod tests;

pub use etcd::{Etcd, EtcdSettings, EtcdStore, Leadership, Trouble};
pub use saver::Saver;
pub use sqlite::Sqlite;

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};
use talkplane_directory::{Id, Kind};
use talkplane_mcptt::journal::{Event, PastCall, timestamp};
use tokio::sync::{Semaphore, oneshot};

const MAX_JOBS: usize = 4;
/// How many entries are copied at a time.
const PAGE: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    /// What the API has changed of the site file's definitions.
    Defined(Kind),
    Presence,
    Regroups,
    Emergencies,
    /// The rest are only in a cluster, for the next owner of its calls.
    AdHocGroups,
    Counters,
    MediaNodes,
    Calls,
    Sessions,
    Subscriptions,
}

impl Table {
    fn all() -> impl Iterator<Item = Self> {
        Kind::ALL.map(Self::Defined).into_iter().chain([
            Self::Presence,
            Self::Regroups,
            Self::Emergencies,
            Self::AdHocGroups,
            Self::Counters,
            Self::MediaNodes,
            Self::Calls,
            Self::Sessions,
            Self::Subscriptions,
        ])
    }

    /// Whether it describes what is running, and so is in no backup.
    pub fn is_live(self) -> bool {
        self >= Self::AdHocGroups
    }

    /// As it is stored.
    fn name(self) -> &'static str {
        match self {
            Self::Defined(kind) => kind.name(),
            Self::Presence => "presence",
            Self::Regroups => "regroup",
            Self::Emergencies => "emergency",
            Self::AdHocGroups => "adhoc",
            Self::Counters => "counter",
            Self::MediaNodes => "media-node",
            Self::Calls => "call",
            Self::Sessions => "session",
            Self::Subscriptions => "subscription",
        }
    }
}

/// A table and an ID, with JSON. Without that, it says that there is no such record.
pub type Record = ((Table, String), Option<String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Book {
    Calls,
    Audit,
}

impl Book {
    const ALL: [Self; 2] = [Self::Calls, Self::Audit];

    /// As it is stored.
    fn name(self) -> &'static str {
        if self == Self::Calls { "calls" } else { "audit" }
    }
}

pub struct Line {
    book: Book,
    time: String,
    group: Option<Id>,
    json: String,
}

impl Line {
    /// Every entry states its own time and group.
    fn read(book: Book, json: String) -> Self {
        #[derive(Default, serde::Deserialize)]
        struct Head {
            time: String,
            group: Option<Id>,
        }
        let Head { time, group } = serde_json::from_str(&json).unwrap_or_default();
        Self { book, time, group, json }
    }
}

/// An entry goes when it is beyond either limit.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Retention {
    days: u16,
    max_entries: u32,
}

impl Default for Retention {
    fn default() -> Self {
        Self { days: 90, max_entries: 1_000_000 }
    }
}

impl Retention {
    /// These limits, with no more than `entries` entries.
    #[doc(hidden)]
    pub fn at_most(self, entries: u32) -> Self {
        Self { max_entries: self.max_entries.min(entries), ..self }
    }

    /// The time of the oldest entry that is kept.
    fn oldest(self) -> String {
        timestamp(SystemTime::now() - Duration::from_secs(86_400 * u64::from(self.days)))
    }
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
pub struct Batch {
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
pub enum StoreError {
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
    #[error("etcd's quota is used up; compact and defragment it, and disarm its alarm")]
    OverQuota,
    #[error("this node has lost its lease in etcd")]
    Deposed,
    #[error("the store's thread has ended")]
    Gone,
    #[error("{0}")]
    Other(String),
}

pub trait Store: Send {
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

/// Copies all that a backup holds. Returns how many records that was, and how many entries.
pub fn copy(from: &mut dyn Store, to: &mut dyn Store) -> Result<(usize, usize), StoreError> {
    let mut records = from.records()?;
    records.retain(|((table, _), _)| !table.is_live());
    let mut counts = (records.len(), 0);
    to.write(records)?;
    for book in Book::ALL {
        // A book is read from its newest entry, and must be written from its oldest.
        let mut ends = vec![u64::MAX];
        while let Some((oldest, _)) = from.lines(book, None, ends[ends.len() - 1], PAGE)?.pop() {
            ends.push(oldest);
        }
        for before in ends.into_iter().rev().skip(1) {
            let page = from.lines(book, None, before, PAGE)?;
            let lines: Vec<_> =
                page.into_iter().rev().map(|(_, json)| Line::read(book, json)).collect();
            counts.1 += lines.len();
            to.commit(&Batch { lines, ..Batch::default() })?;
        }
    }
    Ok(counts)
}

type Job = Box<dyn FnOnce(&mut dyn Store) + Send>;

/// The way to the store, which has a thread of its own so that a slow disk holds up nothing else.
#[derive(Clone)]
pub struct Keeper {
    jobs: mpsc::SyncSender<Job>,
    /// Readers take turns, so that the queue always has room for the two writers.
    readers: Arc<Semaphore>,
}

impl Keeper {
    /// The closure is that thread's work. It ends when the last keeper is dropped.
    pub fn new(mut store: impl Store + 'static) -> (Self, impl FnOnce() + Send) {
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

    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let turn = self.readers.clone().acquire_owned().await;
        self.submit(move |store| (job(store), turn).0).await.unwrap_or(Err(StoreError::Gone))
    }

    /// Returns once it would survive a power cut.
    pub fn commit(&self, records: Vec<Record>, lines: Vec<Line>) -> Result<(), StoreError> {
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
