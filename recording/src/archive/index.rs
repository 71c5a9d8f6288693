//! The index of bursts, in SQLite. All of it follows from the journal's records, and is made again if it is lost.

use super::circle;
use crate::journal::{Beginning, Place, Position, Progress, Ranges, Record};
use crate::{Error, Hold};
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// An index of any other version is made again.
const VERSION: u32 = 1;
/// How many names and parties are remembered with their numbers.
const MAX_CACHED: usize = 200_000;
/// An index also has the columns that its searches may narrow by, so that they read no row which they do not find.
const SCHEMA: &str = "
    CREATE TABLE state (json TEXT NOT NULL);
    CREATE TABLE names (id INTEGER PRIMARY KEY, text TEXT NOT NULL UNIQUE);
    CREATE TABLE files (number INTEGER PRIMARY KEY, first_burst INTEGER NOT NULL, since INTEGER NOT NULL,
        until INTEGER NOT NULL, bytes INTEGER NOT NULL);
    CREATE TABLE bursts (number INTEGER PRIMARY KEY, started INTEGER NOT NULL, call INTEGER NOT NULL,
        target INTEGER NOT NULL, caller INTEGER, circle INTEGER, user INTEGER NOT NULL,
        alias INTEGER, position BLOB, millis INTEGER NOT NULL, tier INTEGER NOT NULL, voice INTEGER,
        ciphertext INTEGER NOT NULL, lost INTEGER NOT NULL, state INTEGER NOT NULL);
    CREATE TABLE continued (file INTEGER NOT NULL, burst INTEGER NOT NULL, PRIMARY KEY (file, burst)) WITHOUT ROWID;
    CREATE INDEX by_time ON bursts (started);
    CREATE INDEX by_group ON bursts (target, started, circle);
    CREATE INDEX by_user ON bursts (user, started, target, circle);
    CREATE INDEX by_call ON bursts (call, started);
    CREATE INDEX by_circle ON bursts (circle, started) WHERE circle IS NOT NULL;
    CREATE INDEX emergencies ON bursts (started, target, user, circle) WHERE tier = 2;
    CREATE INDEX running ON bursts (number) WHERE state = 1;";

/// The values of a burst's `state`.
pub(super) const RUNNING: u8 = 1;
pub(super) const CUT_OFF: u8 = 2;

/// What the journal's records add up to, beside the bursts.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct State {
    /// How far the journal has been indexed.
    pub(crate) position: Position,
    pub(crate) next_burst: u64,
    pub(crate) expired: Ranges,
    pub(crate) holds: Vec<Hold>,
    /// The length of the longest burst, which is how far back a search looks for one that lasted into its time.
    pub(crate) longest_millis: u32,
}

/// One of the journal's files.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileRow {
    pub(super) number: u32,
    /// From when its first burst began until the last that it has news of.
    pub(super) since: u64,
    pub(super) until: u64,
    pub(super) bytes: u64,
}

pub(crate) struct Index {
    database: Connection,
    state: State,
    names: HashMap<String, i64>,
}

fn path(folder: &Path) -> PathBuf {
    folder.join("index/bursts.db")
}

pub(super) fn pack(place: Place) -> i64 {
    i64::from(place.file) << 32 | i64::from(place.offset)
}

pub(super) fn unpack(packed: i64) -> Place {
    Place { file: (packed >> 32) as u32, offset: packed as u32 }
}

/// The state as it was last stored.
pub(super) fn stored_state(database: &Connection) -> Result<State, Error> {
    let json: Option<String> =
        database.query_row("SELECT json FROM state", [], |row| row.get(0)).optional()?;
    let state = json.map(|json| serde_json::from_str(&json)).transpose();
    state
        .map(Option::unwrap_or_default)
        .map_err(|cause| Error::Storage(format!("the index: {cause}")))
}

/// Opens a folder's index to be read. `None` if it has none yet.
pub(crate) fn open_to_read(folder: &Path) -> Result<Option<Connection>, Error> {
    if !path(folder).try_exists()? {
        return Ok(None);
    }
    let database = Connection::open_with_flags(path(folder), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    database.busy_timeout(Duration::from_secs(5))?;
    let version: u32 = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
    Ok((version == VERSION).then_some(database))
}

impl Index {
    /// Opens a folder's index, or an empty one in place of one that is damaged or of another version.
    pub(crate) fn open(folder: &Path) -> Result<Self, Error> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join("index"))?;
        let is_damaged = |error: &rusqlite::Error| {
            use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
            matches!(error.sqlite_error_code(), Some(DatabaseCorrupt | NotADatabase))
        };
        let database = Connection::open(path(folder))?;
        let version = database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0));
        match version {
            Ok(0 | VERSION) => Self::on(database),
            Err(error) if !is_damaged(&error) => Err(error.into()),
            _ => {
                tracing::warn!("the index of the recordings cannot be used, and is made again");
                drop(database);
                std::fs::remove_dir_all(folder.join("index"))?;
                Self::open(folder)
            }
        }
    }

    /// An index in a temporary file, which goes when it is dropped.
    pub(crate) fn scratch() -> Result<Self, Error> {
        Self::on(Connection::open("")?)
    }

    fn on(database: Connection) -> Result<Self, Error> {
        // A power cut may lose its last changes, which the journal still has.
        database.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 4000000;
             PRAGMA cache_size = -32000;",
        )?;
        if database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? == 0 {
            database.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"
            ))?;
        }
        Ok(Self { state: stored_state(&database)?, database, names: HashMap::new() })
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn database(&self) -> &Connection {
        &self.database
    }

    /// The journal's files, oldest first.
    pub(super) fn files(&self) -> Result<Vec<FileRow>, Error> {
        let mut query = self
            .database
            .prepare_cached("SELECT number, since, until, bytes FROM files ORDER BY number")?;
        let rows = query.query_map([], |row| {
            let wide = |at| row.get::<_, i64>(at).map(|value| value as u64);
            Ok(FileRow { number: row.get(0)?, since: wide(1)?, until: wide(2)?, bytes: wide(3)? })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The bytes that it uses. Those of expired bursts are used again.
    pub(super) fn bytes(&self) -> Result<u64, Error> {
        let value = |name| self.database.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
        Ok(((value("page_count")? - value("freelist_count")?) * value("page_size")?) as u64)
    }

    /// Follows one block's records, whole or not at all. The block ends at `position`.
    pub(crate) fn apply(&mut self, records: &[Record], position: Position) -> Result<(), Error> {
        let before = self.state.clone();
        self.database.execute_batch("BEGIN")?;
        let outcome = self
            .apply_all(records, position)
            .and_then(|()| Ok(self.database.execute_batch("COMMIT")?));
        if outcome.is_err() {
            // A full disk has ended the transaction already.
            let _ = self.database.execute_batch("ROLLBACK");
            self.names.clear();
            self.state = before;
        }
        outcome
    }

    fn apply_all(&mut self, records: &[Record], position: Position) -> Result<(), Error> {
        let (mut beginning, mut span) = (None, (u64::MAX, 0));
        for record in records {
            match record {
                Record::Opened(opening) => {
                    // An index that is being made again never sees the files that have expired.
                    if self.state.position.file + 1 < position.file {
                        self.forget_continued(self.state.position.file + 1)?;
                        self.cut_off()?;
                    }
                    (self.state.next_burst, self.state.expired) =
                        (opening.next_burst, opening.expired.clone());
                    self.set_holds(&opening.holds)?;
                    let add = "INSERT OR REPLACE INTO files SELECT ?1, ?2, coalesce(min(started), ?3), ?3, 0
                        FROM continued JOIN bursts ON number = burst WHERE file = ?1";
                    let row =
                        params![position.file, opening.next_burst as i64, opening.time as i64];
                    self.database.execute(add, row)?;
                }
                Record::Began(own) => beginning = Some(own),
                Record::Progressed(progress) => {
                    let started = match beginning.take().filter(|own| own.burst == progress.burst) {
                        Some(beginning) => {
                            self.insert(beginning, progress).map(|()| Some(beginning.started))?
                        }
                        None => self.update(progress)?,
                    };
                    self.state.next_burst = self.state.next_burst.max(progress.burst + 1);
                    self.state.longest_millis = self.state.longest_millis.max(progress.millis);
                    if let Some(started) = started {
                        span =
                            (span.0.min(started), span.1.max(started + u64::from(progress.millis)));
                    }
                }
                Record::Expired(file) => self.expire(*file)?,
                Record::Holds(json) => self.set_holds(json)?,
                Record::Restarted => self.cut_off()?,
                Record::Continued => {
                    let next = [position.file + 1];
                    self.database.execute("DELETE FROM continued WHERE file = ?1", next)?;
                    self.database.execute(
                        "INSERT INTO continued SELECT ?1, number FROM bursts WHERE state = 1",
                        next,
                    )?;
                }
                Record::Voice { .. } => {}
            }
        }
        let row =
            params![position.file, span.0.min(i64::MAX as u64) as i64, span.1 as i64, position.len];
        let extend = "UPDATE files SET since = min(since, ?2), until = max(until, ?3), bytes = ?4 WHERE number = ?1";
        self.database.prepare_cached(extend)?.execute(row)?;
        self.state.position = position;
        let json = serde_json::to_string(&self.state).unwrap_or_default();
        self.database
            .prepare_cached("INSERT OR REPLACE INTO state (rowid, json) VALUES (1, ?1)")?
            .execute([json])?;
        Ok(())
    }

    fn set_holds(&mut self, json: &str) -> Result<(), Error> {
        let holds = serde_json::from_str(json);
        self.state.holds =
            holds.map_err(|cause| Error::Storage(format!("the holds cannot be read: {cause}")))?;
        Ok(())
    }

    /// The number of a name, which it is given if it has none.
    fn name(&mut self, text: &str) -> Result<i64, Error> {
        if let Some(&id) = self.names.get(text) {
            return Ok(id);
        } else if self.names.len() >= MAX_CACHED {
            self.names.clear();
        }
        let add = "INSERT INTO names (text) VALUES (?1) ON CONFLICT DO UPDATE SET text = text RETURNING id";
        let id = self.database.prepare_cached(add)?.query_row([text], |row| row.get(0))?;
        self.names.insert(text.into(), id);
        Ok(id)
    }

    fn insert(&mut self, beginning: &Beginning, progress: &Progress) -> Result<(), Error> {
        let Beginning {
            burst,
            started,
            call,
            group,
            private_caller,
            agencies,
            constituents,
            user,
            alias,
            position,
        } = beginning;
        let mut optional = |text: Option<&String>| text.map(|text| self.name(text)).transpose();
        let (caller, alias) = (optional(private_caller.as_ref())?, optional(alias.as_ref())?);
        let circle = optional(circle::write(agencies, constituents).as_ref())?;
        let (group, user) = (self.name(group)?, self.name(user)?);
        let Progress { millis, tier, voice, is_ciphertext, lost_packets, has_ended, .. } =
            *progress;
        self.database
            .prepare_cached("INSERT OR REPLACE INTO bursts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                *burst as i64, *started as i64, *call as i64, group, caller, circle, user, alias,
                position, millis, tier, voice.map(pack), is_ciphertext, lost_packets, !has_ended
            ])?;
        Ok(())
    }

    /// Brings a burst up to date, and returns its start unless it has expired.
    fn update(&mut self, progress: &Progress) -> Result<Option<u64>, Error> {
        let Progress { burst, millis, tier, voice, is_ciphertext, lost_packets, has_ended } =
            *progress;
        let change =
            "UPDATE bursts SET millis = ?, tier = ?, voice = ?, ciphertext = ?, lost = ?, state = ?
            WHERE number = ? RETURNING started";
        let row = params![
            millis,
            tier,
            voice.map(pack),
            is_ciphertext,
            lost_packets,
            !has_ended,
            burst as i64
        ];
        let started = self
            .database
            .prepare_cached(change)?
            .query_row(row, |row| row.get::<_, i64>(0))
            .optional()?;
        Ok(started.map(|started| started as u64))
    }

    fn cut_off(&self) -> Result<(), Error> {
        Ok(self.database.execute("UPDATE bursts SET state = 2 WHERE state = 1", []).map(drop)?)
    }

    /// Forgets the bursts that go on in a file. A hold may have kept the file that they began in, for another's sake.
    fn forget_continued(&self, file: u32) -> Result<(), Error> {
        let bursts =
            "DELETE FROM bursts WHERE number IN (SELECT burst FROM continued WHERE file = ?1)";
        self.database.execute(bursts, [file])?;
        Ok(self.database.execute("DELETE FROM continued WHERE file = ?1", [file]).map(drop)?)
    }

    /// Forgets a file, and the bursts that have any part in it.
    fn expire(&mut self, file: u32) -> Result<(), Error> {
        self.state.expired.insert(file);
        self.forget_continued(file)?;
        // Any files between it and the next have lost their bursts already.
        self.database.execute(
            "DELETE FROM bursts WHERE number >= (SELECT first_burst FROM files WHERE number = ?1)
                AND number < (SELECT first_burst FROM files WHERE number > ?1 ORDER BY number LIMIT 1)",
            [file],
        )?;
        self.database.execute("DELETE FROM files WHERE number = ?1", [file])?;
        Ok(())
    }
}
