//! The outcome of a CSV import.

use serde::Serialize;
use talkplane_directory::catalog::csv::ImportCounts;
use utoipa::ToSchema;

/// What an import did, or would do.
#[derive(Serialize, ToSchema)]
pub(crate) struct ImportReport {
    dry_run: bool,
    /// How the file was read.
    encoding: &'static str,
    created: usize,
    changed: usize,
    unchanged: usize,
    /// The groups whose members the `groups` column changed.
    groups_changed: usize,
    warnings: Vec<String>,
}

impl ImportReport {
    pub(crate) fn new(counts: ImportCounts, warnings: Vec<String>, dry_run: bool) -> Self {
        let ImportCounts { encoding, created, changed, unchanged, groups_changed } = counts;
        Self { dry_run, encoding, created, changed, unchanged, groups_changed, warnings }
    }
}
