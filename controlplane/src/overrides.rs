//! The API's changes to the site file's definitions, as the store keeps them.
//!
//! Each definition is as whoever changed it last left it. The store keeps a change beside what the site file said
//! at the time, and forgets it once the file says something else. A change is checked, then stored,
//! and only then made, all off the control thread.

use crate::problem::Problem;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;
use std::time::SystemTime;
use talkplane_directory::catalog::{Catalog, Changes, Plan, Source};
use talkplane_directory::{AdHoc, Definition, Edit, Id, Kind, Name};
use talkplane_mcptt::journal::{Event, EventKind, timestamp};
use talkplane_store::{Line, Record, StoreError, StoreHandle, Table};

/// A larger change is one line in the audit trail, and not one for each definition.
const MOST_AUDITED: usize = 50;

/// A stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct Override {
    /// What the site file said.
    file: Option<Value>,
    /// What holds instead, unless it was deleted.
    value: Option<Value>,
}

/// The names that have a record in the store.
#[derive(Default)]
pub(crate) struct Overrides(BTreeSet<Name>);

/// The change to what a store's records say, where the site file has not changed since.
pub(crate) fn recall(catalog: &Catalog, records: &[Record]) -> Result<Changes, StoreError> {
    let mut overrides = Changes::new();
    for ((table, id), json) in records {
        let (&Table::Defined(kind), Some(json)) = (table, json) else { continue };
        let damaged =
            |cause: String| StoreError::Damaged(format!("{} {id:?}: {cause}", kind.name()));
        let Override { file, value } =
            serde_json::from_str(json).map_err(|error| damaged(error.to_string()))?;
        let read = |json: Option<Value>| {
            let definition = json.map(|json| Definition::from_json(kind, &json, catalog.domain()));
            definition.transpose().map_err(|fault| damaged(fault.message))
        };
        let name = (kind, id.clone());
        let definition = read(value)?;
        if read(file)?.as_ref() != catalog.in_file(&name) {
            tracing::warn!(
                id,
                "the site file has changed this {} since the API did, and wins",
                kind.name()
            );
        } else if definition.as_ref().is_some_and(|definition| definition.name() != name) {
            return Err(damaged("it has another ID".into()));
        } else {
            overrides.insert(name, definition);
        }
    }
    Ok(catalog.changes_to(overrides))
}

impl Overrides {
    /// Takes up the stored changes at a start. Returns the edits for the site file's directory, and the records to correct.
    pub(crate) fn resume(
        &mut self,
        catalog: &mut Catalog,
        records: &[Record],
    ) -> Result<(Vec<Edit>, Vec<Record>), Problem> {
        self.note_stored(records);
        if self.0.is_empty() {
            return Ok(Default::default());
        }
        let recalled = recall(catalog, records)?;
        let plan = catalog.plan(recalled.clone(), Source::Memory)?;
        let mut corrections = Vec::new();
        for name in self.0.iter().filter(|name| !recalled.contains_key(name)) {
            corrections.extend(self.record(name, catalog.in_file(name), catalog.in_file(name)));
        }
        for (name, definition) in &plan.edits {
            let was_pruned = recalled.get(name) != Some(definition);
            if was_pruned {
                corrections.extend(self.record(name, definition.as_ref(), catalog.in_file(name)));
            }
        }
        self.note_stored(&corrections);
        Ok((catalog.adopt(plan).0, corrections))
    }

    /// Stores a plan with its lines of the audit trail, and has the catalog adopt it.
    pub(crate) fn commit(
        &mut self,
        catalog: &mut Catalog,
        plan: Plan,
        what: &str,
        from: &str,
        store_handle: &StoreHandle,
    ) -> Result<Committed, Problem> {
        let record = |(name, definition): &Edit| {
            self.record(name, definition.as_ref(), catalog.in_file_after(&plan, name))
        };
        let records: Vec<_> = plan.edits.iter().filter_map(record).collect();
        let mut events = audit(catalog, &plan.edits, what);
        for event in &mut events {
            event.time = timestamp(SystemTime::now());
            event.from = Some(from.into());
        }
        // A site file that overrules nothing can be reloaded even while the store fails.
        let is_stored = !records.is_empty();
        if is_stored {
            store_handle.commit(records.clone(), events.iter().map(Line::from).collect())?;
        }
        self.note_stored(&records);
        let (edits, ad_hoc) = catalog.adopt(plan);
        Ok(Committed { edits, ad_hoc, events, is_stored })
    }

    /// The record that the store must be given, if any, for a name to stand for `definition`.
    fn record(
        &self,
        name @ (kind, id): &Name,
        definition: Option<&Definition>,
        in_file: Option<&Definition>,
    ) -> Option<Record> {
        let key = (Table::Defined(*kind), id.clone());
        if definition == in_file {
            return self.0.contains(name).then_some((key, None));
        }
        let entry = Override {
            file: in_file.map(Definition::to_json),
            value: definition.map(Definition::to_json),
        };
        Some((key, serde_json::to_string(&entry).ok()))
    }

    fn note_stored(&mut self, records: &[Record]) {
        for ((table, id), json) in records {
            let &Table::Defined(kind) = table else { continue };
            if json.is_some() {
                self.0.insert((kind, id.clone()));
            } else {
                self.0.remove(&(kind, id.clone()));
            }
        }
    }
}

/// The audit trail's events for some edits. They name the keys that changed, and never their values.
fn audit(catalog: &Catalog, edits: &[Edit], what: &str) -> Vec<Event> {
    let describe = |(name @ (kind, id), new): &Edit| {
        let verb = match (
            catalog.get(name).map(Definition::to_json),
            new.as_ref().map(Definition::to_json),
        ) {
            (Some(Value::Object(old)), Some(Value::Object(new))) => {
                let keys: BTreeSet<_> = old
                    .keys()
                    .chain(new.keys())
                    .filter(|key| old.get(*key) != new.get(*key))
                    .map(|key| key.trim_end_matches("_hash"))
                    .collect();
                format!("changed ({})", Vec::from_iter(keys).join(", "))
            }
            (None, _) => "created".into(),
            _ => "deleted".into(),
        };
        let id_if = |wanted| Id::try_from(id.clone()).ok().filter(|_| *kind == wanted);
        let detail = format!("{} {id} {verb} by {what}", kind.name());
        Event {
            user: id_if(Kind::User),
            group: id_if(Kind::Group),
            ..Event::new(EventKind::Change).with_detail(detail)
        }
    };
    let real = edits.iter().filter(|(name, new)| catalog.get(name) != new.as_ref());
    match real.clone().count() {
        count @ (0 | MOST_AUDITED..) => vec![
            Event::new(EventKind::Change)
                .with_detail(format!("{count} definitions changed by {what}")),
        ],
        _ => real.map(describe).collect(),
    }
}

/// A change that has yet to reach the running service.
pub(crate) struct Committed {
    pub(crate) edits: Vec<Edit>,
    pub(crate) ad_hoc: AdHoc,
    pub(crate) events: Vec<Event>,
    /// Whether the events are in the audit trail already.
    pub(crate) is_stored: bool,
}
