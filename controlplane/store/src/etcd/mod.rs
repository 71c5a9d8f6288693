//! The store in etcd, under one prefix. Only the cluster's leader writes it.
//!
//! | Key | Value |
//! | --- | --- |
//! | `format` | The version of this layout |
//! | `writer` | The term of the last write |
//! | `data/record/TABLE/ID` | A record. A long one goes on under that key with a NUL and a number |
//! | `data/book/LOG/N` | An entry. `N` counts down, since etcd reads upwards without sorting |
//! | `data/index/LOG/GROUP`, a NUL and `N` | Nothing: it finds a group's entries |

mod connection;
mod fence;
mod replica;

pub use connection::{Etcd, EtcdError, EtcdSettings};
pub use fence::{Leadership, Lineage};
pub use replica::{Replica, Snapshot};

use crate::backend::{Batch, Store, copy};
use crate::error::StoreError;
use crate::handover::Handover;
use crate::log::{Line, Log, Retention};
use crate::record::{Record, Table};
use crate::sqlite::Sqlite;
use fence::{Fence, Op, pieces};
use std::collections::{BTreeMap, HashSet};
use talkplane_directory::Id;

const FORMAT: usize = 1;
const PRUNE_AT_ONCE: u64 = 1000;

/// The range of a log's entries, which are numbered without gaps.
#[derive(Clone, Default)]
struct Extent {
    first: u64,
    next: u64,
    /// The first one's time, if it has been read.
    oldest: Option<String>,
}

/// A cluster's store.
pub struct EtcdStore {
    fence: Fence,
    extents: [Extent; 2],
    /// The keys of the records that are, or have been, in several pieces.
    long: HashSet<String>,
}

fn entry_key(log: Log, entry: u64) -> String {
    format!("data/book/{}/{:020}", log.name(), u64::MAX - entry)
}

fn index_key(log: Log, group: &Id, entry: u64) -> String {
    format!("data/index/{}/{group}\0{:020}", log.name(), u64::MAX - entry)
}

fn entry_in(key: &str) -> u64 {
    let number = key.rsplit(['/', '\0']).next().and_then(|number| number.parse().ok());
    u64::MAX - number.unwrap_or(u64::MAX)
}

/// The records that etcd's keys hold, which come in their order and without the prefix.
fn records_in<'a>(pairs: impl Iterator<Item = (&'a String, &'a String)>) -> Vec<Record> {
    let mut whole = BTreeMap::<_, String>::new();
    for (key, piece) in pairs {
        let own = key.split_once('\0').map_or(&**key, |(own, _)| own);
        if let Some((name, id)) =
            own.strip_prefix("data/record/").and_then(|own| own.split_once('/'))
            && let Some(table) = Table::named(name)
        {
            whole.entry((table, id.to_string())).or_default().push_str(piece);
        }
    }
    whole.into_iter().map(|(name, json)| (name, Some(json))).collect()
}

impl EtcdStore {
    /// Opens the store for one term. Its records must be read before any is written.
    pub fn open(leadership: impl Leadership) -> Result<Self, StoreError> {
        let mut fence = Fence::open(leadership)?;
        match fence.get(&["format".into()])?.pop().map(|(_, format)| format.parse()) {
            Some(Ok(FORMAT)) => {}
            Some(Ok(later)) => return Err(StoreError::TooNew(later)),
            Some(Err(_)) => return Err(StoreError::Other("something else uses its prefix".into())),
            None if fence.count("data/", "data0")? > 0 => {
                return Err(StoreError::Other(
                    "a migration did not finish; run `talkplane migrate` again".into(),
                ));
            }
            None => fence.commit(vec![Op::Put("format".into(), FORMAT.to_string())])?,
        }
        Self::over(fence)
    }

    fn over(mut fence: Fence) -> Result<Self, StoreError> {
        let mut extents = <[Extent; 2]>::default();
        for (extent, log) in extents.iter_mut().zip(Log::ALL) {
            let (from, to) = (entry_key(log, u64::MAX), entry_key(log, 0));
            extent.next =
                fence.range(&from, &to, 1)?.first().map_or(1, |(key, _)| entry_in(key) + 1);
            extent.first = extent.next.saturating_sub(fence.count(&from, &to)?).max(1);
        }
        Ok(Self { fence, extents, long: HashSet::new() })
    }

    /// Stores what an isolated leader could not, before anything else is. False if another leader has written
    /// meanwhile, or there is no room: then it must be merged with what runs.
    pub fn catch_up(&mut self, lineage: Lineage, handover: &Handover) -> Result<bool, StoreError> {
        if !self.fence.is_known_to(lineage) {
            return Ok(false);
        }
        self.records()?;
        let (records, lines) = (handover.changes.iter().cloned().collect(), handover.lines.clone());
        match self.commit(&Batch { records, lines, ..Batch::default() }) {
            Err(StoreError::OverQuota) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Fills an empty store from another. No node takes it up unless that has finished.
    pub fn fill(
        leadership: impl Leadership,
        from: &mut dyn Store,
    ) -> Result<(usize, usize), StoreError> {
        let mut store = Self::over(Fence::open(leadership)?)?;
        let is_whole = !store.fence.get(&["format".into()])?.is_empty();
        if is_whole && store.records()?.iter().any(|((table, _), _)| !table.is_live()) {
            return Err(StoreError::Other(
                "it holds a site already; use another prefix, or delete its keys".into(),
            ));
        }
        store
            .fence
            .commit(vec![Op::delete("format"), Op::Delete("data/".into(), "data0".into())])?;
        let mut store = Self::over(store.fence)?;
        let counts = copy(from, &mut store)?;
        store.fence.commit(vec![Op::Put("format".into(), FORMAT.to_string())]).map(|()| counts)
    }

    fn write_record(&mut self, key: String, json: Option<&str>, ops: &mut Vec<Op>) {
        let (piece_key, mut count) = (|number: usize| format!("{key}\0{number:06}"), 1);
        match json.map(pieces) {
            None => ops.push(Op::delete(&key)),
            Some(mut pieces) => {
                ops.push(Op::Put(key.clone(), pieces.next().unwrap_or_default().into()));
                for piece in pieces {
                    ops.push(Op::Put(piece_key(count), piece.into()));
                    count += 1;
                }
            }
        }
        if count > 1 || self.long.contains(&key) {
            ops.push(Op::Delete(piece_key(count), format!("{key}\x01")));
            self.long.insert(key);
        }
    }

    fn prune(&mut self, log: Log, retention: Retention) -> Result<(), StoreError> {
        let limit = retention.oldest();
        loop {
            let Extent { first, next, oldest } = self.extents[log as usize].clone();
            let wanted = next.saturating_sub(retention.max_entries.into()).max(first);
            let is_empty = first == next;
            let is_within_limits = first == wanted && oldest.is_some_and(|oldest| oldest >= limit);
            if is_empty || is_within_limits {
                return Ok(());
            }
            // One more than must go is read, for its time.
            let last = (if wanted > first { wanted } else { next })
                .min(first + PRUNE_AT_ONCE)
                .min(next - 1);
            let page =
                self.fence.range(&entry_key(log, last), &entry_key(log, first - 1), usize::MAX)?;
            let (mut ops, mut extent) =
                (Vec::new(), Extent { first: last + 1, next, oldest: None });
            for (key, json) in page.into_iter().rev() {
                let (entry, line) = (entry_in(&key), Line::read(log, json));
                if entry >= wanted && line.time >= limit {
                    (extent.first, extent.oldest) = (entry, Some(line.time));
                    break;
                }
                ops.extend(line.group.map(|group| Op::delete(&index_key(log, &group, entry))));
            }
            if extent.first > first {
                ops.push(Op::Delete(entry_key(log, extent.first - 1), entry_key(log, first - 1)));
                self.fence.apply(&ops)?;
            }
            self.extents[log as usize] = extent;
        }
    }
}

impl Store for EtcdStore {
    fn records(&mut self) -> Result<Vec<Record>, StoreError> {
        let pairs = self.fence.range("data/record/", "data/record0", usize::MAX)?;
        self.long.extend(pairs.iter().filter_map(|(key, _)| Some(key.split_once('\0')?.0.into())));
        Ok(records_in(pairs.iter().map(|(key, piece)| (key, piece))))
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let (mut ops, mut next) = (Vec::new(), self.extents.each_ref().map(|extent| extent.next));
        for ((table, id), json) in &batch.records {
            self.write_record(
                format!("data/record/{}/{id}", table.name()),
                json.as_deref(),
                &mut ops,
            );
        }
        for Line { log, group, json, .. } in &batch.lines {
            let entry = &mut next[*log as usize];
            ops.push(Op::Put(entry_key(*log, *entry), json.clone()));
            ops.extend(
                group.iter().map(|group| Op::Put(index_key(*log, group, *entry), String::new())),
            );
            *entry += 1;
        }
        self.fence.commit(ops)?;
        self.extents.iter_mut().zip(next).for_each(|(extent, next)| extent.next = next);
        for (log, retention) in Log::ALL.into_iter().zip([batch.retention; 2]) {
            // The batch is stored whatever comes of this, and the next one tries again.
            if let Some(Err(error)) = retention.map(|retention| self.prune(log, retention)) {
                tracing::debug!(%error, "old entries could not be removed");
            }
        }
        Ok(())
    }

    fn lines(
        &mut self,
        log: Log,
        group: Option<&Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError> {
        let newest = before.min(self.extents[log as usize].next).saturating_sub(1);
        let found = match group {
            _ if newest == 0 || most == 0 => Vec::new(),
            None => {
                let end = entry_key(log, newest.saturating_sub(most as u64));
                self.fence.range(&entry_key(log, newest), &end, most)?
            }
            Some(group) => {
                let index = self.fence.range(
                    &index_key(log, group, newest),
                    &index_key(log, group, 0),
                    most,
                )?;
                let keys: Vec<_> =
                    index.iter().map(|(key, _)| entry_key(log, entry_in(key))).collect();
                self.fence.get(&keys)?
            }
        };
        Ok(found.into_iter().map(|(key, json)| (entry_in(&key), json)).collect())
    }

    fn backup(&mut self) -> Result<Vec<u8>, StoreError> {
        let mut file = Sqlite::open(None)?;
        copy(self, &mut file).and_then(|_| file.backup())
    }
}
