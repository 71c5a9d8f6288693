//! Reading the journal: a file block by block, or one record by its place.

use super::{HEAD, Hash, LONGEST_BODY, Place, Position, Record, VERSION, chain, path};
use crate::Error;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The most bytes in a record of voice. Half a second of the longest packets at the highest rate is far less.
const LONGEST_VOICE: usize = 4 << 20;

/// Why a file's blocks end before the file does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// The last block was not written whole.
    Torn,
    /// A block is not as it was written.
    Damaged,
    /// The file is of a later release.
    Newer(u32),
}

/// One file's blocks, each checked against the chain.
pub(crate) struct Blocks {
    file: File,
    len: u64,
    position: Position,
}

fn records(mut body: &[u8]) -> Option<Vec<Record>> {
    let mut records = Vec::new();
    while !body.is_empty() {
        let len = u32::from_le_bytes(*body.split_off(..4)?.first_chunk()?);
        records.push(postcard::from_bytes(body.split_off(..len as usize)?).ok()?);
    }
    Some(records)
}

impl Blocks {
    /// Opens a file at a position. At its start, the hash before is taken from its first record.
    pub(crate) fn open(folder: &Path, position: Position) -> Result<Self, Error> {
        let file = File::open(path(folder, position.file))?;
        Ok(Self { len: file.metadata()?.len(), file, position })
    }

    /// The end of the last block that was read.
    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// How many bytes follow that.
    pub(crate) fn bytes_left(&self) -> u64 {
        self.len.saturating_sub(self.position.len.into())
    }

    /// The next block's records, or `None` at the file's end. The outer error is the disk's.
    pub(crate) fn next(&mut self) -> Result<Result<Option<Vec<Record>>, Flaw>, Error> {
        let (start, mut head) = (u64::from(self.position.len), [0; HEAD]);
        match self.bytes_left() {
            0 if start > 0 => return Ok(Ok(None)),
            ..8 => return Ok(Err(Flaw::Torn)),
            _ => self.file.read_exact_at(&mut head, start)?,
        }
        let [len, inverse] =
            [0, 4].map(|at| u32::from_le_bytes(std::array::from_fn(|byte| head[at + byte])));
        let whole = HEAD + len as usize + size_of::<Hash>();
        if len != !inverse || len as usize > LONGEST_BODY {
            return Ok(Err(Flaw::Damaged));
        } else if whole as u64 > self.bytes_left() {
            return Ok(Err(Flaw::Torn));
        }
        let mut bytes = vec![0; whole];
        self.file.read_exact_at(&mut bytes, start)?;
        let (block, stated) = bytes.split_at(whole - size_of::<Hash>());
        // A later release's first record still begins with its kind and its version.
        let first =
            block.get(HEAD + 4..).filter(|_| start == 0).map(postcard::from_bytes::<(u32, u32)>);
        let records = records(&block[HEAD..]);
        let before = match (start, records.as_deref()) {
            (0, Some([Record::Opened(opening), ..])) if opening.version == VERSION => {
                opening.after.hash
            }
            (0, _) => {
                let version = first
                    .and_then(Result::ok)
                    .map(|(_, version)| version)
                    .filter(|&own| own > VERSION);
                return Ok(Err(version.map_or(Flaw::Damaged, Flaw::Newer)));
            }
            _ => self.position.hash,
        };
        let (hash, end) = (chain(&before, block), u32::try_from(start + whole as u64));
        let (Some(records), Ok(len), true) = (records, end, hash == stated) else {
            return Ok(Err(Flaw::Damaged));
        };
        self.position = Position { len, hash, ..self.position };
        Ok(Ok(Some(records)))
    }

    /// Moves on from a damaged block to the next that is whole. False if there is none, and then it has not moved.
    pub(crate) fn skip_damage(&mut self) -> Result<bool, Error> {
        let (damaged, mut rest) = (self.position, vec![0; self.bytes_left() as usize]);
        self.file.read_exact_at(&mut rest, damaged.len.into())?;
        // A block follows the hash of the one before, and begins with its length twice.
        for (at, window) in rest.array_windows::<{ size_of::<Hash>() + HEAD }>().enumerate() {
            let (hash, head) = window.split_at(size_of::<Hash>());
            if (0..4).all(|byte| head[byte] == !head[byte + 4]) {
                let len = damaged.len + (at + hash.len()) as u32;
                let next = Position { len, hash: hash.try_into().unwrap_or_default(), ..damaged };
                self.position = next;
                if self.next()?.is_ok() {
                    self.position = next;
                    return Ok(true);
                }
            }
        }
        self.position = damaged;
        Ok(false)
    }
}

/// Reads one record of a file, without checking its block. With `most`, only that much of its start is returned.
pub(crate) fn read_record(
    file: &File,
    place: Place,
    most: Option<usize>,
) -> Result<Vec<u8>, Error> {
    let mut len = [0; 4];
    file.read_exact_at(&mut len, place.offset.into())?;
    let len = u32::from_le_bytes(len) as usize;
    if len > LONGEST_VOICE {
        return Err(Error::Storage(format!(
            "file {} is damaged at byte {}",
            place.file, place.offset
        )));
    }
    let mut bytes = vec![0; most.map_or(len, |most| len.min(most))];
    file.read_exact_at(&mut bytes, u64::from(place.offset) + 4)?;
    Ok(bytes)
}
