//! Appending blocks to the journal's newest file.

use super::{HEAD, Opening, Place, Position, Record, chain, path};
use crate::Error;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

/// Records that are written together, after a position.
pub(crate) struct Block {
    after: Position,
    bytes: Vec<u8>,
}

impl Block {
    /// Adds a record, and returns where it will be.
    pub(crate) fn push(&mut self, record: &Record) -> Result<Place, Error> {
        let start = self.bytes.len();
        self.bytes.extend([0; 4]);
        postcard::to_io(record, &mut self.bytes)?;
        let len = (self.bytes.len() - start - 4) as u32;
        self.bytes[start..start + 4].copy_from_slice(&len.to_le_bytes());
        Ok(Place { file: self.after.file, offset: self.after.len + start as u32 })
    }
}

/// The file that is being written.
pub(crate) struct Tail {
    file: File,
    position: Position,
    /// Whether a write has failed, and may have left part of a block.
    has_debris: bool,
}

impl Tail {
    /// Makes the file that follows `opening.after`. If that fails, none is left.
    pub(crate) fn create(folder: &Path, opening: Opening) -> Result<Self, Error> {
        let position = Position { file: opening.after.file + 1, len: 0, hash: opening.after.hash };
        // It has its name only once it has its first block, so no crash leaves a file that says nothing.
        let draft = folder.join("next.draft");
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        let mut tail = Self { file, position, has_debris: false };
        let mut block = tail.block(0);
        block.push(&Record::Opened(opening))?;
        tail.append(block)?;
        std::fs::rename(draft, path(folder, position.file))?;
        // Without this a power cut may lose the name, which the next start takes for a file that was never made.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(tail)
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// Begins the next block, with room for so many bytes.
    pub(crate) fn block(&self, room: usize) -> Block {
        let mut bytes = Vec::with_capacity(room + 1024);
        bytes.extend([0; HEAD]);
        Block { after: self.position, bytes }
    }

    /// Takes away what a failed write has left.
    fn tidy(&mut self) -> Result<(), Error> {
        if self.has_debris {
            self.file.set_len(self.position.len.into())?;
            self.has_debris = false;
        }
        Ok(())
    }

    /// Writes a block and waits for the disk. If that fails, the journal is as it was.
    pub(crate) fn append(&mut self, Block { mut bytes, .. }: Block) -> Result<(), Error> {
        self.tidy()?;
        let len = (bytes.len() - HEAD) as u32;
        bytes[..HEAD].copy_from_slice([len, !len].map(u32::to_le_bytes).as_flattened());
        let hash = chain(&self.position.hash, &bytes);
        bytes.extend(hash);
        let written = self
            .file
            .write_all_at(&bytes, self.position.len.into())
            .and_then(|()| self.file.sync_data());
        if let Err(cause) = written {
            self.has_debris = true;
            return self.tidy().and(Err(cause.into()));
        }
        self.position =
            Position { len: self.position.len + bytes.len() as u32, hash, ..self.position };
        Ok(())
    }
}
