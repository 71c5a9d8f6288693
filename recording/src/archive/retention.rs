//! Which of the journal's files have expired.

use super::index::{FileRow, Index};
use super::search::Search;
use crate::{Error, Filter, RecordingSettings};

/// What a look at an archive's files has found.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Review {
    pub(super) expired: Vec<u32>,
    /// Whether holds keep the archive over its size.
    pub(super) is_held_over_size: bool,
}

/// Whether a hold covers a burst that was going on while a file was written.
fn is_held(index: &Index, file: &FileRow) -> Result<bool, Error> {
    for hold in &index.state().holds {
        let since = Some(hold.filter.since.map_or(file.since, |own| own.max(file.since)));
        let until = Some(hold.filter.until.map_or(file.until + 1, |own| own.min(file.until + 1)));
        let meanwhile = Filter { since, until, ..hold.filter.clone() };
        if !Search(index.database()).newest(&meanwhile, None, 1)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Finds the files that are too old, and the oldest of those that make the archive too large. The newest stays.
pub(super) fn review(
    index: &Index,
    settings: &RecordingSettings,
    now: u64,
) -> Result<Review, Error> {
    let (files, mut review) = (index.files()?, Review::default());
    let journal_bytes: u64 = files.iter().map(|file| file.bytes).sum();
    let (mut bytes, mut held_bytes) = (journal_bytes + index.bytes()?, 0);
    // The index shrinks with the journal.
    let share = bytes as f64 / journal_bytes.max(1) as f64;
    let oldest = now.saturating_sub(settings.max_age.as_millis().try_into().unwrap_or(u64::MAX));
    for file in files.iter().rev().skip(1).rev() {
        if file.until >= oldest && bytes <= settings.max_bytes {
            continue;
        } else if is_held(index, file)? {
            held_bytes += file.bytes;
        } else {
            bytes = bytes.saturating_sub((file.bytes as f64 * share) as u64);
            review.expired.push(file.number);
        }
    }
    // By then, what is not held is kept for next to no time.
    review.is_held_over_size = held_bytes > 0 && bytes > settings.max_bytes;
    Ok(review)
}
