//! Users and groups as CSV: one row for each, and one column for each key of the site file.

mod cells;
mod headings;
mod memberships;
mod rows;
mod sheet;

use super::{Catalog, Changes};
use crate::agency::Scope;
use crate::definition::{Definition, Kind, Name};
use crate::fault::Findings;
use crate::secrets::SECRET_KEYS;
use crate::values::Id;
use cells::{Column, Form};
use headings::Headings;
use memberships::{Memberships, groups_in};
use rows::{Row, fault};
use sheet::Sheet;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;

/// How many groups are pointed out for one reason.
const MOST_NOTICES: usize = 200;

/// The one column that is no key: the groups that list a user among their members.
const GROUPS: &str = "groups";

/// What reading a CSV file has found.
#[derive(Default)]
pub struct ImportCounts {
    /// The encoding that the file was read in.
    pub encoding: &'static str,
    /// How many rows are new definitions.
    pub created: usize,
    /// How many rows change a definition.
    pub changed: usize,
    /// How many rows change nothing.
    pub unchanged: usize,
    /// How many groups the `groups` column changes the members of.
    pub groups_changed: usize,
}

/// A CSV file that has been read.
#[derive(Default)]
pub struct Import {
    /// What its rows change.
    pub changes: Changes,
    /// The row of each definition.
    pub rows: HashMap<Name, usize>,
    /// How many rows do what.
    pub counts: ImportCounts,
    /// What was left out of the file, or is easily overlooked in it.
    pub notices: Vec<String>,
    /// The passwords that have been made, each with its user.
    pub passwords: Vec<(Id, String)>,
}

/// How a file is to be read.
pub struct ImportOptions<'a> {
    /// The file's code page, if it is neither Unicode nor Western European.
    pub encoding: Option<&'a str>,
    /// The keys that headings stand for, such as `Badge=id,Unit=tags`.
    pub mapping: &'a str,
    /// Whether users are affiliated to the groups of their `groups` column.
    pub affiliate: bool,
    /// What makes a password for each user who has none, if any is to be made.
    pub new_password: Option<fn() -> String>,
    /// What the operator may see and change.
    pub scope: &'a Scope,
}

/// The keys that were added after the first release. Their columns come last, so that the others keep their places.
const ADDED_KEYS: [&str; 10] = [
    "max_private_calls",
    "private_call_to",
    "private_call_from",
    "remote_selection_of",
    "name",
    "owner",
    "document",
    "agency",
    "disabled",
    "record",
];

fn columns(kind: Kind) -> Vec<Column> {
    let mut columns = cells::columns(kind);
    columns.extend((kind == Kind::User).then(|| Column {
        key: GROUPS.into(),
        form: Form::List { may_be_unset: false, of_words: false },
        has_ids: true,
    }));
    // A group could be disabled from the start.
    let is_added = |key: &&str| kind == Kind::User || *key != "disabled";
    columns.sort_by_key(|column| {
        ADDED_KEYS.into_iter().filter(is_added).position(|key| key == column.key)
    });
    columns
}

/// The first few of some things, and how many more there are.
fn some_of(all: impl ExactSizeIterator<Item = impl Display>, most: usize) -> String {
    let more = all.len().saturating_sub(most);
    let named = Vec::from_iter(all.take(most).map(|one| one.to_string())).join(", ");
    if more > 0 { format!("{named} and {more} more") } else { named }
}

/// Writes a scope's users or groups as CSV, without passwords.
pub fn export(catalog: &Catalog, kind: Kind, scope: &Scope) -> Result<Vec<u8>, csv::Error> {
    let columns: Vec<_> =
        columns(kind).into_iter().filter(|column| !SECRET_KEYS.contains(&&*column.key)).collect();
    let mut memberships = HashMap::<_, Vec<_>>::new();
    for group in groups_in(catalog, scope).filter(|_| kind == Kind::User) {
        group.members.iter().for_each(|member| {
            memberships.entry(member.as_str()).or_default().push(group.id.as_str())
        });
    }
    let mut writer =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    writer.write_record(columns.iter().map(|column| &column.key))?;
    for (id, definition) in catalog.all(kind).filter(|(_, definition)| definition.is_in(scope)) {
        let mut json = definition.to_public_json();
        let public = json["sip_id"]
            .as_str()
            .and_then(|public| memberships.remove(public))
            .unwrap_or_default();
        json[GROUPS] = [memberships.remove(id).unwrap_or_default(), public].concat().into();
        writer.write_record(columns.iter().map(|column| column.write(&json[&column.key])))?;
    }
    let text = writer.into_inner().map_err(|error| error.into_error())?;
    // Without a byte-order mark, Excel would take it for a code page.
    Ok([if text.is_ascii() { &[][..] } else { "\u{feff}".as_bytes() }, &text].concat())
}

/// Reads a CSV file of users or of groups, and tells `progress` the share of its rows that are done.
///
/// A row adds a definition, or changes the keys that the file has columns for.
pub fn import(
    catalog: &Catalog,
    kind: Kind,
    bytes: &[u8],
    options: &ImportOptions,
    progress: impl Fn(f64),
) -> Result<Import, Findings> {
    let headings = Headings::new(columns(kind), options.mapping);
    let headings = headings.map_err(|message| sheet::finding(None, message))?;
    let sheet = Sheet::read(bytes, options.encoding, &headings)?;
    let (mut reader, mut faults) = (Reader::default(), Findings::default());
    for (number, cells) in sheet.rows() {
        progress(sheet.share_before(&cells));
        let outcome = rows::read(catalog, kind, sheet.layout(), &cells, options).and_then(|row| {
            let name = row.definition.name();
            if let Some(earlier) = reader.import.rows.insert(name.clone(), number) {
                let message = format!("row {earlier} has {} too; keep one of them", name.1);
                return Err(fault("id", message));
            }
            // Once the file is refused, its other rows are only checked.
            if faults.is_empty() {
                reader.take(catalog, name, number, row);
            }
            Ok(())
        });
        if let Err(fault) = outcome {
            faults.add((Some(format!("row {number}")), fault));
        }
    }
    if !faults.is_empty() {
        return Err(faults);
    }
    (reader.import.counts.encoding, reader.import.notices) = (sheet.encoding, sheet.notices);
    Ok(reader.finish(catalog, options.scope))
}

/// A notice of the agencies that only the file has, since one that is misspelt hides its people from their operators.
fn new_agencies(catalog: &Catalog, changes: &Changes) -> Option<String> {
    let in_file = BTreeSet::from_iter(
        changes.values().flatten().filter_map(Definition::agency).map(|own| &**own),
    );
    let all = [Kind::User, Kind::Group].into_iter().flat_map(|kind| catalog.all(kind));
    let known = BTreeSet::from_iter(all.filter_map(|(_, own)| Some(&**own.agency()?)));
    let known = BTreeSet::from_iter(known.into_iter().map(str::to_lowercase));
    let new =
        Vec::from_iter(in_file.into_iter().filter(|own| !known.contains(&own.to_lowercase())));
    let names = some_of(new.iter().map(|own| format!("{own:?}")), 20);
    (!new.is_empty()).then(|| format!("these agencies are new to the site: {names}"))
}

/// What the rows so far come to.
#[derive(Default)]
struct Reader {
    import: Import,
    memberships: Memberships,
    /// The rows from which a key was left out, by that key and the reason.
    dropped: BTreeMap<(&'static str, &'static str), Vec<usize>>,
    /// How many new users have no password.
    without_password: usize,
}

impl Reader {
    fn take(&mut self, catalog: &Catalog, name: Name, number: usize, row: Row) {
        let Row { definition, groups, password, dropped } = row;
        let (old, import) = (catalog.get(&name), &mut self.import);
        dropped.into_iter().for_each(|key| self.dropped.entry(key).or_default().push(number));
        if let Definition::User(user) = &definition {
            self.memberships
                .extend(groups.map(|groups| (user.id.clone(), (groups, user.sip_id.clone()))));
            import.passwords.extend(password.map(|password| (user.id.clone(), password)));
            self.without_password += usize::from(old.is_none() && user.password_hash.is_none());
        }
        match old {
            Some(old) if *old == definition => return import.counts.unchanged += 1,
            Some(_) => import.counts.changed += 1,
            None => import.counts.created += 1,
        }
        import.changes.insert(name, Some(definition));
    }

    fn finish(self, catalog: &Catalog, scope: &Scope) -> Import {
        let Self { mut import, memberships, dropped, without_password } = self;
        let groups = memberships::changed_groups(catalog, scope, &memberships);
        import.counts.groups_changed = groups.len();
        import.changes.extend(groups.into_iter().map(|group| (group.name(), Some(group))));

        let Import { changes, rows, notices, .. } = &mut import;
        notices.extend(dropped.into_iter().map(|((key, reason), rows)| {
            let word = if rows.len() == 1 { "row" } else { "rows" };
            format!("{key} is left out of {word} {}, since {reason}", some_of(rows.iter(), 20))
        }));
        notices.extend((without_password > 0).then(|| {
            format!("new users without a password: {without_password}; they can come only through a trusted core, unless you have passwords generated")
        }));
        notices.extend(new_agencies(catalog, changes));
        let losses = Vec::from_iter(memberships::losses(catalog, changes));
        for all in [losses, memberships::unaffiliated(catalog, scope, changes, rows)] {
            let more = all.len().saturating_sub(MOST_NOTICES);
            notices.extend(all.into_iter().take(MOST_NOTICES));
            notices.extend((more > 0).then(|| format!("and so for {more} more groups")));
        }
        import
    }
}
