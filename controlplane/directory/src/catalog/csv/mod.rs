//! Users and groups as CSV: one row for each, and one column for each key of the site file.

mod cells;
mod sheet;

use super::{Catalog, Changes};
use crate::definition::{Definition, Kind, Name};
use crate::fault::{Fault, Findings};
use crate::group::Group;
use crate::secrets::SECRET_KEYS;
use crate::values::Id;
use cells::{Column, Form};
use serde_json::{Map, Value};
use sheet::Sheet;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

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
}

/// The keys that were added after the first release. Their columns come last, so that the others keep their places.
const ADDED_KEYS: [&str; 8] = [
    "max_private_calls",
    "private_call_to",
    "private_call_from",
    "remote_selection_of",
    "name",
    "owner",
    "document",
    "record",
];

fn columns(kind: Kind) -> Vec<Column> {
    let mut columns = cells::columns(kind);
    columns.extend((kind == Kind::User).then(|| Column {
        key: GROUPS.into(),
        form: Form::List { may_be_unset: false, of_words: false },
    }));
    columns.sort_by_key(|column| ADDED_KEYS.iter().position(|key| *key == column.key));
    columns
}

fn fault(key: &str, message: String) -> Fault {
    Fault { path: vec![key.into()], message }
}

fn groups_of(catalog: &Catalog) -> impl Iterator<Item = &Arc<Group>> {
    catalog.all(Kind::Group).filter_map(|(_, definition)| {
        if let Definition::Group(group) = definition { Some(group) } else { None }
    })
}

/// Writes the users or the groups as CSV, without passwords.
pub fn export(catalog: &Catalog, kind: Kind) -> Result<Vec<u8>, csv::Error> {
    let columns: Vec<_> =
        columns(kind).into_iter().filter(|column| !SECRET_KEYS.contains(&&*column.key)).collect();
    let mut memberships = HashMap::<_, Vec<_>>::new();
    for group in groups_of(catalog).filter(|_| kind == Kind::User) {
        group.members.iter().for_each(|member| {
            memberships.entry(member.as_str()).or_default().push(group.id.as_str())
        });
    }
    let mut writer =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    writer.write_record(columns.iter().map(|column| &column.key))?;
    for (id, definition) in catalog.all(kind) {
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
    encoding: Option<&str>,
    progress: impl Fn(f64),
) -> Result<Import, Findings> {
    let sheet = Sheet::read(bytes, encoding, &columns(kind))?;
    let (mut import, mut faults, mut memberships) =
        (Import::default(), Findings::default(), HashMap::new());
    import.counts.encoding = sheet.encoding;
    for (row, cells) in sheet.rows() {
        progress(sheet.share_before(&cells));
        let outcome =
            read_row(catalog, kind, &sheet.columns, &cells).and_then(|(definition, groups)| {
                let name = definition.name();
                if let Some(earlier) = import.rows.insert(name.clone(), row) {
                    return Err(fault(
                        "id",
                        format!("row {earlier} has {} too; keep one of them", name.1),
                    ));
                }
                // Once the file is refused, its other rows are only checked.
                if !faults.is_empty() {
                    return Ok(());
                }
                if let (Definition::User(user), Some(groups)) = (&definition, groups) {
                    memberships.insert(user.id.clone(), (groups, user.sip_id.clone()));
                }
                match catalog.get(&name).map(|old| *old == definition) {
                    Some(true) => import.counts.unchanged += 1,
                    Some(false) => {
                        import.counts.changed += 1;
                        import.changes.insert(name, Some(definition));
                    }
                    None => {
                        import.counts.created += 1;
                        import.changes.insert(name, Some(definition));
                    }
                }
                Ok(())
            });
        if let Err(fault) = outcome {
            faults.add((Some(format!("row {row}")), fault));
        }
    }
    if !faults.is_empty() {
        return Err(faults);
    }
    let groups = with_memberships(catalog, &memberships);
    import.counts.groups_changed = groups.len();
    import.changes.extend(groups.into_iter().map(|group| (group.name(), Some(group))));
    Ok(import)
}

fn read_row(
    catalog: &Catalog,
    kind: Kind,
    columns: &[Option<Column>],
    cells: &csv::StringRecord,
) -> Result<(Definition, Option<BTreeSet<Id>>), Fault> {
    let mut given = Map::new();
    for index in 0..cells.len().max(columns.len()) {
        match (columns.get(index).and_then(Option::as_ref), cells.get(index).unwrap_or_default()) {
            (Some(column), cell) => {
                _ = given.insert(
                    column.key.clone(),
                    column.read(cell).map_err(|message| fault(&column.key, message))?,
                )
            }
            (None, cell) if cell.trim().is_empty() => {}
            (None, _) => {
                return Err(Fault {
                    path: Vec::new(),
                    message: format!(
                        "cell {} has no heading; if a value holds the separator, put it in quotes",
                        index + 1
                    ),
                });
            }
        }
    }
    let name = kind
        .named(given["id"].as_str().ok_or(fault("id", "it is empty".into()))?)
        .map_err(|message| fault("id", message))?;
    let group = |text: &Value| {
        let id = Id::try_from(text.as_str().unwrap_or_default().to_string())?;
        catalog
            .get(&(Kind::Group, id.to_string()))
            .ok_or(format!("{id} is not a group; create it first, or correct it"))
            .map(|_| id)
    };
    let groups = given
        .shift_remove(GROUPS)
        .map(|list| list.as_array().into_iter().flatten().map(group).collect::<Result<_, _>>());
    let groups = groups.transpose().map_err(|message| fault(GROUPS, message))?;

    let mut json = if let Some(Value::Object(keys)) = catalog.get(&name).map(Definition::to_json) {
        keys
    } else {
        Map::new()
    };
    for (key, value) in given {
        match value {
            // An export has no passwords, so an empty one is no change.
            Value::Null if SECRET_KEYS.contains(&&*key) => {}
            Value::Null => _ = json.remove(&key),
            value => _ = json.insert(key, value),
        }
    }
    Ok((Definition::from_request(kind, &json.into(), catalog.domain())?.0, groups))
}

/// The groups that change if each of these users is a member of exactly the groups beside it.
fn with_memberships(
    catalog: &Catalog,
    memberships: &HashMap<Id, (BTreeSet<Id>, Option<Id>)>,
) -> Vec<Definition> {
    let (mut wanted, mut by_any_id) = (HashMap::<_, BTreeSet<_>>::new(), HashMap::new());
    for (user, (groups, public)) in memberships {
        groups.iter().for_each(|group| _ = wanted.entry(group).or_default().insert(user));
        by_any_id.extend([user].into_iter().chain(public).map(|id| (id, (user, groups))));
    }
    let changed = |group: &Arc<Group>| {
        let (mut new, mut newcomers) =
            (Group::clone(group), wanted.remove(&group.id).unwrap_or_default());
        new.keep_members(|member| {
            by_any_id.get(member).is_none_or(|(_, groups)| groups.contains(&group.id))
        });
        new.members
            .iter()
            .filter_map(|member| by_any_id.get(member))
            .for_each(|(user, _)| _ = newcomers.remove(user));
        new.members.extend(newcomers.into_iter().cloned());
        (new != **group).then(|| Definition::Group(Arc::new(new)))
    };
    groups_of(catalog).filter(|_| !memberships.is_empty()).filter_map(changed).collect()
}
