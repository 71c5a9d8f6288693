//! What SQLite and etcd both offer.

use crate::error::StoreError;
use crate::log::{Line, Log, Retention};
use crate::record::{Record, Table};
use std::collections::BTreeMap;
use talkplane_directory::Id;

/// How many entries are copied at a time.
const PAGE: usize = 2000;

/// Changes that are stored whole or not at all.
#[derive(Default)]
pub struct Batch {
    pub(crate) records: BTreeMap<(Table, String), Option<String>>,
    pub(crate) lines: Vec<Line>,
    /// Whether it must survive a power cut too, and not only a crash.
    pub(crate) is_synced: bool,
    /// Whether someone waits for it.
    pub(crate) is_urgent: bool,
    /// The limits that the logs are pruned to, if this batch prunes them.
    pub(crate) retention: Option<Retention>,
}

/// A place where records and logs are kept. Every method blocks.
pub trait Store: Send {
    /// Reads every record.
    fn records(&mut self) -> Result<Vec<Record>, StoreError>;

    /// Stores a batch, whole or not at all.
    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError>;

    /// Stores records as one batch.
    fn write(&mut self, records: Vec<Record>) -> Result<(), StoreError> {
        self.commit(&Batch { records: records.into_iter().collect(), ..Batch::default() })
    }

    /// Reads the newest lines whose numbers are below `before`, each with its number.
    fn lines(
        &mut self,
        log: Log,
        group: Option<&Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError>;

    /// Copies the whole store, as an SQLite file.
    fn backup(&mut self) -> Result<Vec<u8>, StoreError>;

    /// Leaves the store as a server that has stopped should.
    fn close(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}

/// Copies all that a backup holds. Returns how many records that was, and how many entries.
pub(crate) fn copy(from: &mut dyn Store, to: &mut dyn Store) -> Result<(usize, usize), StoreError> {
    let mut records = from.records()?;
    records.retain(|((table, _), _)| !table.is_live());
    let mut counts = (records.len(), 0);
    to.write(records)?;
    for log in Log::ALL {
        // A log is read from its newest entry, and must be written from its oldest.
        let mut ends = vec![u64::MAX];
        while let Some((oldest, _)) = from.lines(log, None, ends[ends.len() - 1], PAGE)?.pop() {
            ends.push(oldest);
        }
        for before in ends.into_iter().rev().skip(1) {
            let page = from.lines(log, None, before, PAGE)?;
            let lines: Vec<_> =
                page.into_iter().rev().map(|(_, json)| Line::read(log, json)).collect();
            counts.1 += lines.len();
            to.commit(&Batch { lines, ..Batch::default() })?;
        }
    }
    Ok(counts)
}
