//! The store as one SQLite file.

use crate::backend::{Batch, Store};
use crate::error::StoreError;
use crate::log::Log;
use crate::record::{Record, Table};
use rusqlite::{Connection, ErrorCode, MAIN_DB, Row, params};
use std::borrow::Cow;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;
use talkplane_directory::Id;

/// The mark of a talkplane database: "TKPL".
const APPLICATION_ID: i32 = 0x544b_504c;
/// The size of a new database's pages. With SQLite's 4,096 bytes, each session would spill into a page of its own.
const PAGE_SIZE: u32 = 8192;

/// The statements that take the format from the version of their index to the next. One that has been released
/// never changes.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE records (kind TEXT, id TEXT, json TEXT NOT NULL, PRIMARY KEY (kind, id)) WITHOUT ROWID, STRICT;
    CREATE TABLE calls (entry INTEGER PRIMARY KEY AUTOINCREMENT, time TEXT NOT NULL, group_id TEXT, json TEXT NOT NULL) STRICT;
    CREATE TABLE audit (entry INTEGER PRIMARY KEY AUTOINCREMENT, time TEXT NOT NULL, group_id TEXT, json TEXT NOT NULL) STRICT;
    CREATE INDEX calls_by_group ON calls (group_id);
    CREATE INDEX audit_by_group ON audit (group_id);
"];

/// A single server's store.
pub struct Sqlite(Connection);

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseCorrupt) => Self::Damaged(error.to_string()),
            Some(ErrorCode::NotADatabase) => Self::Foreign,
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::InUse,
            _ => Self::Other(error.to_string()),
        }
    }
}

impl Sqlite {
    /// Opens or creates a database, which is only in memory without a path. A file that cannot be used is left as
    /// it is.
    pub fn open(path: Option<&Path>) -> Result<Self, StoreError> {
        let Some(path) = path else { return Self::prepared(Connection::open_in_memory()?) };
        // It holds password hashes and where people are.
        let file = std::fs::File::options().append(true).create(true).mode(0o600).open(path);
        file.map_err(|error| StoreError::Other(error.to_string()))?;
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(1))?;
        // The lock keeps a second server out.
        connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        connection.pragma_update(None, "page_size", PAGE_SIZE)?;
        let store = Self::prepared(connection)?;
        store.0.pragma_update(None, "journal_mode", "WAL")?;
        store.0.execute_batch("PRAGMA journal_size_limit = 16777216; BEGIN EXCLUSIVE; COMMIT")?;
        Ok(store)
    }

    /// Opens a copy of a backup, in memory.
    pub fn from_backup(mut bytes: Vec<u8>) -> Result<Self, StoreError> {
        leave_wal_mode(&mut bytes).ok_or(StoreError::Foreign)?;
        let mut connection = Connection::open_in_memory()?;
        connection.deserialize_read_exact(MAIN_DB, &bytes[..], bytes.len(), false)?;
        Self::prepared(connection)
    }

    fn prepared(mut connection: Connection) -> Result<Self, StoreError> {
        connection.pragma_update(None, "trusted_schema", false)?;
        let number = |query| connection.query_row(query, [], |row| row.get::<_, i32>(0));
        let (is_new, version) = (
            number("SELECT count(*) FROM sqlite_schema")? == 0,
            number("PRAGMA user_version")? as usize,
        );
        if !is_new && number("PRAGMA application_id")? != APPLICATION_ID {
            return Err(StoreError::Foreign);
        }
        let migrations = MIGRATIONS.get(version..).ok_or(StoreError::TooNew(version))?;
        check_integrity(&connection)?;
        if !migrations.is_empty() {
            let transaction = connection.transaction()?;
            migrations.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i32)?;
            transaction.commit()?;
        }
        Ok(Self(connection))
    }
}

fn check_integrity(connection: &Connection) -> Result<(), StoreError> {
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    let cause = verdict.lines().last().unwrap_or_default();
    if cause == "ok" { Ok(()) } else { Err(StoreError::Damaged(cause.into())) }
}

/// Reads a record. If its text is not UTF-8, it goes on to be judged like any other damaged one.
///
/// A definition is refused instead, since an operator's data must not change without a word.
fn record_in(table: Table, row: &Row) -> Result<Record, StoreError> {
    let text = |column| {
        let bytes = row.get_ref(column)?.as_bytes()?;
        Ok::<_, rusqlite::Error>(String::from_utf8_lossy(bytes))
    };
    let (id, json) = (text(0)?, text(1)?);
    if matches!(id, Cow::Owned(_)) || matches!(json, Cow::Owned(_)) {
        let cause = format!("the record of {} {id} is not text", table.name());
        if matches!(table, Table::Defined(_) | Table::Accounts) {
            return Err(StoreError::Damaged(cause));
        }
        tracing::error!("{cause}");
    }
    Ok(((table, id.into()), Some(json.into())))
}

/// Clears a file's request for a write-ahead log, with which it cannot be opened in memory. `None` if it has no
/// SQLite header.
fn leave_wal_mode(file: &mut [u8]) -> Option<()> {
    file.starts_with(b"SQLite format 3\0").then(|| file.get_mut(18..20))??.fill(1);
    Some(())
}

impl Store for Sqlite {
    fn records(&mut self) -> Result<Vec<Record>, StoreError> {
        let (mut select, mut records) =
            (self.0.prepare("SELECT id, json FROM records WHERE kind = ?")?, Vec::new());
        for table in Table::all() {
            let mut rows = select.query([table.name()])?;
            while let Some(row) = rows.next()? {
                records.push(record_in(table, row)?);
            }
        }
        Ok(records)
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), StoreError> {
        self.0.pragma_update(
            None,
            "synchronous",
            if batch.is_synced { "FULL" } else { "NORMAL" },
        )?;
        let transaction = self.0.transaction()?;
        let run = |statement: &str, values: &[&dyn rusqlite::ToSql]| {
            transaction.prepare_cached(statement)?.execute(values)
        };
        for ((table, id), json) in &batch.records {
            match json {
                Some(json) => run(
                    "INSERT OR REPLACE INTO records VALUES (?, ?, ?)",
                    params![table.name(), id, json],
                )?,
                None => {
                    run("DELETE FROM records WHERE kind = ? AND id = ?", params![table.name(), id])?
                }
            };
        }
        for log in Log::ALL {
            let table = log.name();
            let insert = format!("INSERT INTO {table} (time, group_id, json) VALUES (?, ?, ?)");
            for line in batch.lines.iter().filter(|line| line.log == log) {
                run(&insert, params![line.time, line.group.as_ref().map(Id::as_str), line.json])?;
            }
            let Some(retention) = batch.retention else { continue };
            let prune = format!(
                "DELETE FROM {table} WHERE entry < max(
                    (SELECT max(entry) + 1 - ? FROM {table}),
                    coalesce((SELECT entry FROM {table} WHERE time >= ? ORDER BY entry LIMIT 1), 1 << 62))"
            );
            run(&prune, params![retention.max_entries, retention.oldest()])?;
        }
        Ok(transaction.commit()?)
    }

    fn lines(
        &mut self,
        log: Log,
        group: Option<&Id>,
        before: u64,
        most: usize,
    ) -> Result<Vec<(u64, String)>, StoreError> {
        let filter = if group.is_some() { "group_id = ?3" } else { "?3 IS NULL" };
        let select = format!(
            "SELECT entry, json FROM {} WHERE entry < ?1 AND {filter} ORDER BY entry DESC LIMIT ?2",
            log.name()
        );
        let values =
            params![i64::try_from(before).unwrap_or(i64::MAX), most as i64, group.map(Id::as_str)];
        let mut select = self.0.prepare_cached(&select)?;
        let lines =
            select.query_map(values, |row| Ok((row.get::<_, i64>(0)? as u64, row.get(1)?)))?;
        Ok(lines.collect::<Result<_, _>>()?)
    }

    fn backup(&mut self) -> Result<Vec<u8>, StoreError> {
        // Otherwise a damaged copy could take the place of the last good one.
        check_integrity(&self.0)?;
        let Self(mut copy) = Self::from_backup(self.0.serialize(MAIN_DB)?.to_vec())?;
        // Sessions hold keys, and so may the pages that they have left free.
        for table in Table::all().filter(|table| table.is_live() && *table != Table::Counters) {
            copy.execute("DELETE FROM records WHERE kind = ?", [table.name()])?;
        }
        copy.execute_batch("VACUUM")?;
        Ok(copy.serialize(MAIN_DB)?.to_vec())
    }

    fn close(&mut self) -> Result<(), StoreError> {
        // Closing would do this too, and say nothing if it failed.
        self.0.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        let file = std::mem::replace(&mut self.0, Connection::open_in_memory()?);
        Ok(file.close().map_err(|(_, error)| error)?)
    }
}
