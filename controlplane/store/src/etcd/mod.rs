//! The store in etcd, under one prefix. Only the owner of the groups writes it.
//!
//! | Key | Value |
//! | --- | --- |
//! | `format` | The version of this layout |
//! | `data/record/TABLE/ID` | A record. A long one goes on under that key with a NUL and a number |
//! | `data/book/BOOK/N` | An entry. `N` counts down, since etcd reads upwards without sorting |
//! | `data/index/BOOK/GROUP`, a NUL and `N` | Nothing: it finds a group's entries |

mod connection;
mod fence;

pub use connection::{Etcd, EtcdSettings, Trouble};
pub use fence::Leadership;

use super::{Batch, Book, Line, Record, Sqlite, Store, StoreError, Table};
use crate::Retention;
use fence::{Fence, Op, pieces};
use std::collections::{BTreeMap, HashSet};
use talkplane_directory::Id;

const FORMAT: usize = 1;
const PRUNE_AT_ONCE: u64 = 1000;

/// A book's entries are numbered without gaps.
#[derive(Clone, Default)]
struct Shelf {
    first: u64,
    next: u64,
    /// The first one's time, if it has been read.
    oldest: Option<String>,
}

pub struct EtcdStore {
    fence: Fence,
    shelves: [Shelf; 2],
    /// The keys of the records that are, or have been, in several pieces.
    long: HashSet<String>,
}

fn entry_key(book: Book, entry: u64) -> String {
    format!("data/book/{}/{:020}", book.name(), u64::MAX - entry)
}

fn index_key(book: Book, group: &Id, entry: u64) -> String {
    format!("data/index/{}/{group}\0{:020}", book.name(), u64::MAX - entry)
}

fn entry_in(key: &str) -> u64 {
    let number = key.rsplit(['/', '\0']).next().and_then(|number| number.parse().ok());
    u64::MAX - number.unwrap_or(u64::MAX)
}

impl EtcdStore {
    /// Its records must be read before any is written.
    pub fn open(tenure: impl Leadership) -> Result<Self, StoreError> {
        let mut fence = Fence::open(tenure)?;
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
        let mut shelves = <[Shelf; 2]>::default();
        for (shelf, book) in shelves.iter_mut().zip(Book::ALL) {
            let (from, to) = (entry_key(book, u64::MAX), entry_key(book, 0));
            shelf.next =
                fence.range(&from, &to, 1)?.first().map_or(1, |(key, _)| entry_in(key) + 1);
            shelf.first = shelf.next.saturating_sub(fence.count(&from, &to)?).max(1);
        }
        Ok(Self { fence, shelves, long: HashSet::new() })
    }

    /// Fills an empty store from another. No node takes it up unless that has finished.
    pub fn fill(
        tenure: impl Leadership,
        from: &mut dyn Store,
    ) -> Result<(usize, usize), StoreError> {
        let mut store = Self::over(Fence::open(tenure)?)?;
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
        let counts = super::copy(from, &mut store)?;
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

    fn prune(&mut self, book: Book, retention: Retention) -> Result<(), StoreError> {
        let limit = retention.oldest();
        loop {
            let Shelf { first, next, oldest } = self.shelves[book as usize].clone();
            let wanted = next.saturating_sub(retention.max_entries.into()).max(first);
            if first == next || first == wanted && oldest.is_some_and(|oldest| oldest >= limit) {
                return Ok(());
            }
            // One more than must go is read, for its time.
            let last = (if wanted > first { wanted } else { next })
                .min(first + PRUNE_AT_ONCE)
                .min(next - 1);
            let page = self.fence.range(
                &entry_key(book, last),
                &entry_key(book, first - 1),
                usize::MAX,
            )?;
            let (mut ops, mut shelf) = (Vec::new(), Shelf { first: last + 1, next, oldest: None });
            for (key, json) in page.into_iter().rev() {
                let (entry, line) = (entry_in(&key), Line::read(book, json));
                if entry >= wanted && line.time >= limit {
                    (shelf.first, shelf.oldest) = (entry, Some(line.time));
                    break;
                }
                ops.extend(line.group.map(|group| Op::delete(&index_key(book, &group, entry))));
            }
            if shelf.first > first {
                ops.push(Op::Delete(entry_key(book, shelf.first - 1), entry_key(book, first - 1)));
                self.fence.apply(&ops)?;
            }
            self.shelves[book as usize] = shelf;
        }
    }
}

impl Store for EtcdStore {
    fn records(&mut self) -> Result<Vec<Record>, StoreError> {
        let mut whole = BTreeMap::<_, String>::new();
        for (key, piece) in self.fence.range("data/record/", "data/record0", usize::MAX)? {
            let own = key.split_once('\0').map_or(&*key, |(own, _)| own);
            self.long.extend((own != key).then(|| own.into()));
            let Some((name, id)) = own["data/record/".len()..].split_once('/') else { continue };
            if let Some(table) = Table::all().find(|table| table.name() == name) {
                whole.entry((table, id.to_string())).or_default().push_str(&piece);
            }
        }
        Ok(whole.into_iter().map(|(name, json)| (name, Some(json))).collect())
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        let (mut ops, mut next) = (Vec::new(), self.shelves.each_ref().map(|shelf| shelf.next));
        for ((table, id), json) in &batch.records {
            self.write_record(
                format!("data/record/{}/{id}", table.name()),
                json.as_deref(),
                &mut ops,
            );
        }
        for Line { book, group, json, .. } in &batch.lines {
            let entry = &mut next[*book as usize];
            ops.push(Op::Put(entry_key(*book, *entry), json.clone()));
            ops.extend(
                group.iter().map(|group| Op::Put(index_key(*book, group, *entry), String::new())),
            );
            *entry += 1;
        }
        self.fence.commit(ops)?;
        self.shelves.iter_mut().zip(next).for_each(|(shelf, next)| shelf.next = next);
        for (book, retention) in Book::ALL.into_iter().zip([batch.retention; 2]) {
            // The batch is stored whatever comes of this, and the next one tries again.
            if let Some(Err(error)) = retention.map(|retention| self.prune(book, retention)) {
                tracing::debug!(%error, "old entries could not be removed");
            }
        }
        Ok(())
    }

    fn lines(
        &mut self,
        book: Book,
        group: Option<&Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError> {
        let newest = before.min(self.shelves[book as usize].next).saturating_sub(1);
        let found = match group {
            _ if newest == 0 || most == 0 => Vec::new(),
            None => {
                let end = entry_key(book, newest.saturating_sub(most as u64));
                self.fence.range(&entry_key(book, newest), &end, most)?
            }
            Some(group) => {
                let index = self.fence.range(
                    &index_key(book, group, newest),
                    &index_key(book, group, 0),
                    most,
                )?;
                let keys: Vec<_> =
                    index.iter().map(|(key, _)| entry_key(book, entry_in(key))).collect();
                self.fence.get(&keys)?
            }
        };
        Ok(found.into_iter().map(|(key, json)| (entry_in(&key), json)).collect())
    }

    fn backup(&mut self) -> Result<Vec<u8>, StoreError> {
        let mut file = Sqlite::open(None)?;
        super::copy(self, &mut file).and_then(|_| file.backup())
    }
}
