//! Writing an archive: the journal first, and then the index from the same records. It is handed the time.

use super::index::Index;
use super::retention::review;
use crate::collector::Batch;
use crate::journal::{
    self, Blocks, Flaw, Opening, Place, Position, Progress, Record, Tail, VERSION,
};
use crate::{Error, Hold, RecordingSettings};
use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// How long a file is written to, and how large it gets at most. Files expire whole.
const FILE_MILLIS: u64 = 10 * 60_000;
const FILE_BYTES: u64 = 64 << 20;
/// Into how many files an archive's size is cut at least.
const FEWEST_FILES: u64 = 16;
const MAX_HOLDS: usize = 1000;

/// A burst that the journal has, and that has not ended.
#[derive(Clone, Copy)]
struct Open {
    number: u64,
    voice: Option<Place>,
    lost_packets: u32,
}

pub(crate) struct Writer {
    folder: PathBuf,
    settings: RecordingSettings,
    index: Index,
    tail: Tail,
    /// When the newest file was begun, and whether it has any burst.
    opened: u64,
    has_bursts: bool,
    next_burst: u64,
    open: HashMap<u64, Open>,
    /// The last block's records, while the index has yet to follow them.
    unindexed: Option<(Position, Vec<Record>)>,
    _lock: File,
}

/// Brings an index up to the journal's end. Returns how many bytes of the last file follow its last good block.
fn catch_up(folder: &Path, index: &mut Index) -> Result<u64, Error> {
    let (from, mut torn_bytes) = (index.state().position, 0);
    for file in journal::files(folder)?.into_iter().filter(|&file| file >= from.file) {
        let start = if file == from.file { from } else { Position { file, ..Position::default() } };
        let mut blocks = Blocks::open(folder, start)?;
        loop {
            match blocks.next()? {
                Ok(Some(records)) => index.apply(&records, blocks.position())?,
                Err(Flaw::Newer(version)) => {
                    return Err(Error::Storage(format!(
                        "file {file} is of version {version}, from a later release"
                    )));
                }
                Err(Flaw::Damaged) if blocks.skip_damage()? => {
                    tracing::error!(
                        file,
                        "a block of the recordings is damaged, and what it holds is left out"
                    );
                }
                Ok(None) | Err(Flaw::Torn | Flaw::Damaged) => break,
            }
        }
        torn_bytes = blocks.bytes_left();
    }
    Ok(torn_bytes)
}

fn opening(index: &Index, torn_bytes: u64, time: u64) -> Opening {
    let state = index.state();
    let holds = serde_json::to_string(&state.holds).unwrap_or_default();
    let (after, next_burst, expired) =
        (state.position, state.next_burst.max(1), state.expired.clone());
    Opening { version: VERSION, after, torn_bytes, time, next_burst, expired, holds }
}

impl Writer {
    /// Opens an archive, or makes it. What a crash has left is indexed up to its tear, and left as it is.
    pub(crate) fn open(
        folder: &Path,
        settings: RecordingSettings,
        now: u64,
    ) -> Result<Self, Error> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::open(folder)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Storage("another server writes to it".into()),
            TryLockError::Error(cause) => cause.into(),
        })?;
        let mut index = Index::open(folder)?;
        let torn_bytes = catch_up(folder, &mut index)?;
        let mut first = opening(&index, torn_bytes, now);
        // No file is ever written over, though the newest cannot be read.
        first.after.file = first.after.file.max(journal::files(folder)?.pop().unwrap_or(0));
        if torn_bytes > 0 {
            tracing::warn!(
                file = first.after.file,
                torn_bytes,
                "the end of a recording's file cannot be read"
            );
        }
        let (next_burst, tail) = (first.next_burst, Tail::create(folder, first)?);
        let (folder, open) = (folder.into(), HashMap::new());
        let mut writer = Self {
            folder,
            settings,
            index,
            tail,
            opened: now,
            has_bursts: false,
            next_burst,
            open,
            unindexed: None,
            _lock: lock,
        };
        writer.note(Record::Restarted).and(Ok(writer))
    }

    /// Writes a batch to the journal, and empties it. After an error nothing has changed.
    pub(crate) fn write(&mut self, batch: &mut Batch, now: u64) -> Result<(), Error> {
        let is_full = u64::from(self.tail.position().len)
            >= FILE_BYTES.min(self.settings.max_bytes / FEWEST_FILES);
        if self.has_bursts && is_full {
            self.begin_file(now)?;
        }
        let (before, mut next_burst) = (self.tail.position(), self.next_burst);
        let (mut block, mut records) =
            (self.tail.block(batch.voice_bytes() + 64 * batch.updates.len()), Vec::new());
        let mut changed: HashMap<u64, Option<Open>> = HashMap::with_capacity(batch.updates.len());
        for update in &mut batch.updates {
            let mut open = if let Some(beginning) = &mut update.beginning {
                (beginning.burst, next_burst) = (next_burst, next_burst + 1);
                records.push(Record::Began(*beginning.clone()));
                records.last().map(|record| block.push(record)).transpose()?;
                Open { number: beginning.burst, voice: None, lost_packets: 0 }
            } else {
                let known = changed
                    .get(&update.key)
                    .copied()
                    .unwrap_or_else(|| self.open.get(&update.key).copied());
                let Some(open) = known else { continue };
                open
            };
            if let Some((chunk, _)) = &mut update.voice {
                let record = Record::Voice {
                    burst: open.number,
                    earlier: open.voice,
                    checksum: chunk.checksum(open.voice),
                    chunk: std::mem::take(chunk),
                };
                open.voice = Some(block.push(&record)?);
                if let Record::Voice { chunk: lent, .. } = record {
                    *chunk = lent;
                }
            }
            open.lost_packets = open.lost_packets.saturating_add(update.lost_packets);
            let progress = Record::Progressed(Progress {
                burst: open.number,
                millis: update.millis,
                tier: update.tier as u8,
                voice: open.voice,
                is_ciphertext: update.is_ciphertext,
                lost_packets: open.lost_packets,
                has_ended: update.has_ended,
            });
            block.push(&progress)?;
            records.push(progress);
            changed.insert(update.key, Some(open).filter(|_| !update.has_ended));
        }
        self.tail.append(block)?;
        for (key, open) in changed {
            match open {
                Some(open) => self.open.insert(key, open),
                None => self.open.remove(&key),
            };
        }
        (self.next_burst, self.has_bursts, self.unindexed) =
            (next_burst, true, Some((before, records)));
        batch.updates.clear();
        Ok(())
    }

    /// Brings the index up to date. After an earlier failure, it reads what it has missed from the journal.
    pub(crate) fn index_all(&mut self) -> Result<(), Error> {
        let (indexed, written) = (self.index.state().position, self.tail.position());
        match self.unindexed.take() {
            Some((before, records)) if before == indexed => self.index.apply(&records, written),
            _ if indexed == written => Ok(()),
            _ => catch_up(&self.folder, &mut self.index).map(drop),
        }
    }

    fn note(&mut self, record: Record) -> Result<(), Error> {
        let (before, mut block) = (self.tail.position(), self.tail.block(0));
        block.push(&record)?;
        self.tail.append(block)?;
        self.unindexed = Some((before, vec![record]));
        self.index_all()
    }

    fn begin_file(&mut self, now: u64) -> Result<(), Error> {
        self.note(Record::Continued)?;
        let Position { file, hash, .. } = self.tail.position();
        self.tail = Tail::create(&self.folder, opening(&self.index, 0, now))?;
        (self.opened, self.has_bursts) = (now, false);
        // The log then holds what a copy of the archive can be checked against.
        tracing::info!(file, head = hex::encode(hash), "a file of the recordings is complete");
        self.index_all()
    }

    /// Ends a file that has had its time, and deletes those that have expired. True if holds keep it over its size.
    pub(crate) fn expire(&mut self, now: u64) -> Result<bool, Error> {
        // On a full disk these fail until a file has gone.
        let begun = if self.has_bursts && now >= self.opened + FILE_MILLIS {
            self.begin_file(now)
        } else {
            self.index_all()
        };
        let review = review(&self.index, &self.settings, now)?;
        for &file in &review.expired {
            // Without room to say so first, it is said afterwards.
            let noted = self.note(Record::Expired(file));
            self.delete(file)?;
            if noted.is_err() {
                self.note(Record::Expired(file))?;
            }
        }
        // A crash may have come between the two.
        let expired = &self.index.state().expired;
        journal::files(&self.folder)?
            .into_iter()
            .filter(|&file| expired.contains(file))
            .try_for_each(|file| self.delete(file))?;
        begun.and(Ok(review.is_held_over_size))
    }

    fn delete(&self, file: u32) -> Result<(), Error> {
        match std::fs::remove_file(journal::path(&self.folder, file)) {
            Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => Err(cause.into()),
            _ => Ok(()),
        }
    }

    /// Places a hold, or releases the one of a name. Either can be done again to no effect.
    pub(crate) fn set_hold(&mut self, name: &str, hold: Option<Hold>) -> Result<(), Error> {
        self.index_all()?;
        let mut holds = self.index.state().holds.clone();
        holds.retain(|own| own.name != name);
        holds.extend(hold);
        if holds.len() > MAX_HOLDS {
            return Err(Error::Refused(format!("there are {MAX_HOLDS} holds; release one first")));
        }
        self.note(Record::Holds(serde_json::to_string(&holds).unwrap_or_default()))
    }
}
