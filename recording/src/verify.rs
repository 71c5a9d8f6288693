//! Checking that an archive is as it was written.
//!
//! Whoever can write to the folder can also make a whole new chain. So a hash that was noted elsewhere, from the log
//! or from an export, can be looked for: if the chain has it, nothing before it has been changed.

use crate::Error;
use crate::archive::{Index, Search};
use crate::journal::{self, Blocks, Flaw, Position, Record};
use std::path::Path;

/// How many bursts of the index are compared at a time.
const PAGE: usize = 5000;
/// How many faults are named.
const MAX_FAULTS: usize = 100;

/// What a check has found.
#[derive(Debug, Default, serde::Serialize)]
pub struct Verdict {
    /// What is not as it was written. The archive is whole if there is nothing.
    pub faults: Vec<String>,
    /// The ends of files that a crash has cut short.
    pub tears: Vec<String>,
    /// How many files the journal has.
    pub files: usize,
    /// How many bursts those hold.
    pub bursts: u64,
    /// The hash of the last block.
    pub head: String,
}

/// How a file ends.
struct End {
    position: Position,
    bytes_left: u64,
    flaw: Option<Flaw>,
}

struct Check<'a> {
    folder: &'a Path,
    verdict: Verdict,
    /// The index that the journal leads to, as far as the folder's own has come.
    rebuilt: Index,
    indexed: Option<Position>,
    wanted_head: Option<String>,
}

impl Check<'_> {
    fn fault(&mut self, file: u32, text: &str) {
        let name = journal::path(Path::new(""), file);
        if self.verdict.faults.len() < MAX_FAULTS {
            self.verdict.faults.push(format!("{} {text}", name.display()));
        }
    }

    /// Reads a file to its end or its first flaw. `before` is the end of the last that was read.
    fn read(
        &mut self,
        file: u32,
        before: Option<&End>,
        expired: &mut journal::Ranges,
    ) -> Result<End, Error> {
        let mut blocks = Blocks::open(self.folder, Position { file, ..Position::default() })?;
        let mut before = before.filter(|end| end.position.file + 1 == file);
        loop {
            let records = match blocks.next()? {
                Ok(Some(records)) => records,
                outcome => {
                    before.into_iter().for_each(|end| self.judge_end(end, None));
                    return Ok(End {
                        position: blocks.position(),
                        bytes_left: blocks.bytes_left(),
                        flaw: outcome.err(),
                    });
                }
            };
            for record in &records {
                match record {
                    Record::Opened(opening) if opening.after.file + 1 != file => {
                        self.fault(file, "has another file's name")
                    }
                    Record::Opened(opening) => {
                        before
                            .take()
                            .into_iter()
                            .for_each(|end| self.judge_end(end, Some(opening)));
                        *expired = opening.expired.clone();
                    }
                    Record::Expired(number) => expired.insert(*number),
                    Record::Began(_) => self.verdict.bursts += 1,
                    _ => {}
                }
            }
            let position = blocks.position();
            self.verdict.head = hex::encode(position.hash);
            self.wanted_head.take_if(|wanted| *wanted == self.verdict.head);
            if self.indexed.is_some_and(|own| (position.file, position.len) <= (own.file, own.len))
            {
                self.rebuilt.apply(&records, position)?;
            }
        }
    }

    /// Checks how a file ends against what the next says of that, if it is there to say.
    fn judge_end(
        &mut self,
        End { position, bytes_left, flaw }: &End,
        next: Option<&journal::Opening>,
    ) {
        let is_as_stated = next.map(|own| (own.after, own.torn_bytes) == (*position, *bytes_left));
        match (is_as_stated, flaw) {
            (Some(true), Some(_)) | (None, Some(Flaw::Torn)) => self.verdict.tears.push(format!(
                "{} ends with {bytes_left} bytes that were not written whole",
                journal::path(Path::new(""), position.file).display()
            )),
            (_, Some(Flaw::Newer(version))) => {
                self.fault(position.file, &format!("says that it is of version {version}"))
            }
            (_, Some(_)) => self
                .fault(position.file, &format!("is changed in the block at byte {}", position.len)),
            (Some(false), None) => self.fault(position.file, "does not end as the next file says"),
            (_, None) => {}
        }
    }

    fn read_journal(&mut self) -> Result<(), Error> {
        let files = journal::files(self.folder)?;
        let (mut last, mut expired) = (None::<End>, journal::Ranges::default());
        for &file in &files {
            if let Some(end) = last.take_if(|end| end.position.file + 1 != file) {
                self.judge_end(&end, None);
            }
            last = Some(self.read(file, last.as_ref(), &mut expired)?);
        }
        let Some(last) = last else { return Err(Error::Storage("it holds no recordings".into())) };
        self.judge_end(&last, None);
        let newest = last.position.file.max(self.indexed.map_or(0, |own| own.file));
        for file in (1..=newest)
            .filter(|&file| files.binary_search(&file).is_err() && !expired.contains(file))
            .take(MAX_FAULTS)
        {
            self.fault(file, "is missing, and has not expired");
        }
        self.verdict.files = files.len();
        Ok(())
    }

    /// Compares what a search would find with what the journal says.
    fn compare(&mut self, own: Search) -> Result<(), Error> {
        let (rebuilt, mut next) = (Search(self.rebuilt.database()), 0);
        let integrity: String =
            own.0.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        let mut fault = (integrity != "ok").then(|| "is damaged".to_string());
        let (state, expected) = (own.state()?, self.rebuilt.state());
        if state.position != expected.position {
            fault = Some("has bursts that the journal lacks".into());
        } else if (&state.holds, &state.expired) != (&expected.holds, &expected.expired) {
            fault = Some("has other holds than the journal".into());
        }
        while fault.is_none() {
            let (found, written) = (own.bursts_from(next, PAGE)?, rebuilt.bursts_from(next, PAGE)?);
            let differing =
                (0..found.len().max(written.len())).find(|&at| found.get(at) != written.get(at));
            fault = differing
                .and_then(|at| written.get(at).or(found.get(at)))
                .map(|burst| format!("differs from the journal at burst {}", burst.number));
            let Some(last) = written.last() else { break };
            next = last.number + 1;
        }
        self.verdict.faults.extend(fault.map(|text| format!("the index {text}")));
        Ok(())
    }
}

/// Checks every block of a folder's journal, that no file is missing, and that the index says what the journal does.
///
/// A server may be writing to it. With a `head`, the chain must have that hash.
pub fn verify(folder: &Path, head: Option<&str>) -> Result<Verdict, Error> {
    let wanted_head = head.map(|own| own.trim().to_lowercase());
    let mut check = Check {
        folder,
        verdict: Verdict::default(),
        rebuilt: Index::scratch()?,
        indexed: None,
        wanted_head,
    };
    let mut has_read = false;
    let compared = Search::within(folder, |own| {
        check.indexed = Some(own.state()?.position);
        has_read = true;
        check.read_journal()?;
        // After a fault in the journal, the index is bound to differ.
        Ok(check.verdict.faults.is_empty().then(|| check.compare(own)))
    });
    match compared {
        Err(error) if has_read => return Err(error),
        Err(error) | Ok(Some(Some(Err(error)))) => check.verdict.faults.push(error.to_string()),
        Ok(_) => {}
    }
    if !has_read {
        check.read_journal()?;
    }
    check
        .verdict
        .faults
        .extend(check.wanted_head.map(|own| format!("no block has the hash {own}")));
    Ok(check.verdict)
}
