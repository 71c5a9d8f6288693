//! One row of a sheet, as the definition that it leaves.

use super::headings::Purpose;
use super::{GROUPS, ImportOptions};
use crate::catalog::Catalog;
use crate::definition::{Definition, Kind, Name};
use crate::fault::Fault;
use crate::secrets::SECRET_KEYS;
use crate::values::Id;
use csv::StringRecord;
use serde_json::{Map, Value};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The most zeros that a spreadsheet is suspected of having taken from the front of an ID.
const MOST_LOST_ZEROS: usize = 10;

/// A row that has been read.
pub(super) struct Row {
    pub(super) definition: Definition,
    /// The groups that its user is to be a member of, if the file says.
    pub(super) groups: Option<BTreeSet<Id>>,
    /// The password that has been made for its user.
    pub(super) password: Option<String>,
    /// The keys that do not apply to it and were left out, each with the reason.
    pub(super) dropped: Vec<(&'static str, &'static str)>,
}

pub(super) fn fault(key: &str, message: String) -> Fault {
    Fault { path: vec![key.into()], message }
}

/// Reads the cells that are for a key.
fn given_in(
    catalog: &Catalog,
    (columns, separator): (&[Purpose], u8),
    cells: &StringRecord,
) -> Result<Map<String, Value>, Fault> {
    let mut given = Map::new();
    let looks_like_row =
        |line: &str| line.matches(char::from(separator)).count() + 1 >= columns.len();
    for index in 0..cells.len().max(columns.len()) {
        let cell = cells.get(index).unwrap_or_default();
        let trouble = match columns.get(index).unwrap_or(&Purpose::Unnamed) {
            Purpose::Key(column) => {
                let value = column.read(cell, catalog.domain());
                given.insert(column.key.clone(), value.map_err(|own| fault(&column.key, own))?);
                continue;
            }
            Purpose::Ignored if cell.lines().skip(1).any(looks_like_row) => {
                "holds the rows below it; look for a quote that is not closed"
            }
            Purpose::Unnamed if !cell.trim().is_empty() => {
                "has no heading; if a value holds the separator, put it in quotes"
            }
            Purpose::Ignored | Purpose::Unnamed => continue,
        };
        return Err(Fault { path: Vec::new(), message: format!("cell {} {trouble}", index + 1) });
    }
    Ok(given)
}

/// Refuses a new ID of digits that an existing one has with zeros before it.
fn check_zeros(catalog: &Catalog, (kind, id): &Name, options: &ImportOptions) -> Result<(), Fault> {
    let Some((digits, domain)) = id.strip_prefix("sip:").and_then(|rest| rest.split_once('@'))
    else {
        return Ok(());
    };
    let is_number = digits.bytes().all(|byte| byte.is_ascii_digit());
    let mut padded = (1..=MOST_LOST_ZEROS)
        .take_while(|_| is_number)
        .map(|zeros| (*kind, format!("sip:{}{digits}@{domain}", "0".repeat(zeros))));
    padded.find(|other| catalog.get_in(other, options.scope).is_some()).map_or(Ok(()), |(_, other)| {
        Err(fault("id", format!("{id} is new, but there is {other}, so a spreadsheet may have dropped its zeros; format the column as text, or create this one by itself")))
    })
}

pub(super) fn read(
    catalog: &Catalog,
    kind: Kind,
    layout: (&[Purpose], u8),
    cells: &StringRecord,
    options: &ImportOptions,
) -> Result<Row, Fault> {
    let (mut given, scope) = (given_in(catalog, layout, cells)?, options.scope);
    let id = given.get("id").and_then(Value::as_str).ok_or(fault("id", "it is empty".into()))?;
    let name = kind.named(id).map_err(|message| fault("id", message))?;
    catalog.check_not_foreign(&name, scope)?;
    let is_group = |id: &str| catalog.get_in(&(Kind::Group, id.into()), scope).is_some();
    let group = |text: &Value| {
        let id = Id::try_from(text.as_str().unwrap_or_default().to_string())?;
        if is_group(id.as_str()) {
            Ok(id)
        } else {
            Err(format!("{id} is not a group; create it first, or correct it"))
        }
    };
    let groups = given
        .shift_remove(GROUPS)
        .map(|list| list.as_array().into_iter().flatten().map(group).collect::<Result<_, _>>());
    let groups: Option<BTreeSet<Id>> =
        groups.transpose().map_err(|message| fault(GROUPS, message))?;

    let mut json = match catalog.get(&name).map(Definition::to_json) {
        Some(Value::Object(keys)) => keys,
        _ => check_zeros(catalog, &name, options).map(|()| Map::new())?,
    };
    for (key, value) in given {
        match value {
            // An export has no passwords, so an empty one is no change.
            Value::Null if SECRET_KEYS.contains(&&*key) => {}
            Value::Null => _ = json.remove(&key),
            value => _ = json.insert(key, value),
        }
    }
    if let Some(agency) = scope.agency() {
        json.entry("agency").or_insert((**agency).into());
    }
    if let Some(groups) = groups.as_ref().filter(|_| options.affiliate) {
        // The order stays, since a handset selects the first. So do the groups that the column cannot name.
        let is_wanted = |id: &str| !is_group(id) || groups.iter().any(|own| own.as_str() == id);
        let before = json.get("affiliate").and_then(Value::as_array).into_iter().flatten();
        let kept = before.filter_map(Value::as_str).filter(|id| is_wanted(id));
        let all = Value::from_iter(kept.chain(groups.iter().map(Id::as_str)));
        json.insert("affiliate".into(), all);
    }
    let has_password = json.contains_key("password") || json.contains_key("password_hash");
    let password = options.new_password.filter(|_| !has_password).map(|make| make());
    json.extend(password.clone().map(|password| ("password".into(), password.into())));

    let mut definition = Definition::from_request(kind, &json.into(), catalog.domain())?.0;
    let dropped = match &mut definition {
        Definition::Group(group) => Arc::make_mut(group).drop_inapplicable(),
        _ => Vec::new(),
    };
    Ok(Row { definition, groups, password, dropped })
}
