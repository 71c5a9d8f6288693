//! The outcome of a CSV import.

use crate::audit::{Difference, differences};
use serde::Serialize;
use talkplane_directory::catalog::csv::{Import, ImportCounts};
use talkplane_directory::catalog::{Catalog, Plan};
use talkplane_directory::{Definition, Id, KeyChange, Kind, Scope};
use utoipa::ToSchema;

/// How many of those who are missing from a file are named.
const MOST_MISSING: usize = 10_000;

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
    /// What was left out of the file, or is easily overlooked in it.
    notices: Vec<String>,
    /// The first 10,000 definitions that change, and how. Those that are created come last.
    definitions: Vec<Changed>,
    /// The first 10,000 that the site has and the file does not. They stay as they are.
    missing: Vec<Missing>,
    /// How many of those there are.
    missing_total: usize,
    /// The passwords that were generated, which are never shown again. A dry run has none.
    passwords: Vec<Password>,
}

/// What becomes of one user or group.
#[derive(Serialize, ToSchema)]
struct Changed {
    /// `user` or `group`.
    kind: &'static str,
    id: String,
    name: Option<String>,
    created: bool,
    changes: Vec<KeyChange>,
}

/// A user or group that has no row.
#[derive(Serialize, ToSchema)]
struct Missing {
    id: String,
    name: Option<String>,
}

/// A user's new password.
#[derive(Serialize, ToSchema)]
struct Password {
    id: Id,
    password: String,
}

fn name_of(definition: &Definition) -> Option<String> {
    definition.display_name().map(Into::into)
}

impl From<Difference<'_>> for Changed {
    fn from(Difference { name: (kind, id), old, new, keys }: Difference) -> Self {
        let name = new.or(old).and_then(name_of);
        Self { kind: kind.name(), id: id.clone(), name, created: old.is_none(), changes: keys }
    }
}

impl ImportReport {
    /// Describes the import of a scope's users or groups, whose plan has yet to be adopted.
    pub(crate) fn new(
        catalog: &Catalog,
        (kind, scope): (Kind, &Scope),
        Import { rows, counts, notices, passwords, .. }: Import,
        plan: &Plan,
        dry_run: bool,
    ) -> Self {
        let ImportCounts { encoding, created, changed, unchanged, groups_changed } = counts;
        let absent = catalog.all(kind).filter(|(id, definition)| {
            definition.is_in(scope) && !rows.contains_key(&(kind, id.to_string()))
        });
        let missing = absent.clone().take(MOST_MISSING);
        let described = differences(catalog, plan.edits()).0.into_iter();
        let described = described.filter(|own| own.new.is_some_and(|new| new.is_in(scope)));
        let passwords = passwords.into_iter().filter(|_| !dry_run);
        Self {
            dry_run,
            encoding,
            created,
            changed,
            unchanged,
            groups_changed,
            warnings: plan.warnings().lines(),
            notices,
            definitions: described.map(Into::into).collect(),
            missing: missing
                .map(|(id, own)| Missing { id: id.into(), name: name_of(own) })
                .collect(),
            missing_total: absent.count(),
            passwords: passwords.map(|(id, password)| Password { id, password }).collect(),
        }
    }
}
