//! The journal: numbered files that are only appended to, and whose blocks form one hash chain.
//!
//! A block is its body's length as four bytes, little-endian; the same bytes inverted; the body; and the SHA-256 of the
//! hash before it and of all that. A body is records, each after its length as four bytes, in Postcard's encoding.
//! A file's first record is a [`Record::Opened`], so each file can be checked without those that have expired.

mod reader;
mod record;
mod writer;

pub(crate) use reader::{Blocks, Flaw, read_record};
pub(crate) use record::{Beginning, Opening, Progress, Ranges, Record, VERSION};
pub(crate) use writer::Tail;

use serde::{Deserialize, Serialize};
use std::io;
use std::path::{Path, PathBuf};

const EXTENSION: &str = "journal";
const HEAD: usize = 8;
/// The most bytes in a block's body. A batch has far fewer.
const LONGEST_BODY: usize = 256 << 20;

pub(crate) type Hash = [u8; 32];

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Place {
    pub(crate) file: u32,
    pub(crate) offset: u32,
}

/// The end of a block, with the hash of all that has been written up to there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Position {
    pub(crate) file: u32,
    pub(crate) len: u32,
    pub(crate) hash: Hash,
}

pub(crate) fn path(folder: &Path, file: u32) -> PathBuf {
    folder.join(format!("{file:08}.{EXTENSION}"))
}

/// The numbers of a folder's files, in order.
pub(crate) fn files(folder: &Path) -> io::Result<Vec<u32>> {
    let mut numbers = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let name = entry?.file_name();
        let number = name
            .to_str()
            .and_then(|name| name.strip_suffix(EXTENSION)?.strip_suffix('.')?.parse().ok());
        numbers.extend(number.filter(|&number| path(Path::new(""), number) == name));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn chain(before: &Hash, block: &[u8]) -> Hash {
    let mut digest = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    digest.update(before);
    digest.update(block);
    digest.finish().as_ref().try_into().unwrap_or_default()
}
