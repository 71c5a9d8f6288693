//! The API's changes to the site file's definitions, as the store keeps them.
//!
//! Each definition is as whoever changed it last left it. The store keeps a change beside what the site file
//! said at the time, and forgets it once the file says something else.

use crate::problem::Problem;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;
use talkplane_directory::catalog::{Catalog, Changes, Plan, Source};
use talkplane_directory::{AdHoc, Definition, Directory, Edit, Name, PasswordHash};
use talkplane_store::{Record, StoreError, Table};

/// The record of one changed definition. It is a stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct Override {
    /// What the site file said.
    file: Option<Value>,
    /// What holds instead, unless it was deleted.
    value: Option<Value>,
    /// The end of the `password_hash` in `value`, which a node of the first release could not read there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sip_name_key: Option<String>,
}

/// A definition's `password_hash`, if it has one.
fn hash_in(definition: &mut Option<Value>) -> Option<&mut String> {
    let Value::String(hash) = definition.as_mut()?.get_mut("password_hash")? else { return None };
    Some(hash)
}

/// Takes the third key out of a definition's `password_hash`, with its separator.
fn take_sip_name_key(definition: &mut Option<Value>) -> Option<String> {
    let hash = hash_in(definition)?;
    Some(hash.split_off(hash.find(PasswordHash::SEPARATOR)?))
}

/// A catalog that knows which of its definitions have a record in the store.
pub struct StoredCatalog {
    catalog: Catalog,
    overridden: BTreeSet<Name>,
}

impl StoredCatalog {
    /// Makes the stored changes in a site file's directory. Returns their catalog, and the records to correct.
    pub fn restore(
        site: &mut Directory,
        records: &[Record],
    ) -> Result<(Self, Vec<Record>), Problem> {
        let mut this = Self { catalog: Catalog::new(site), overridden: BTreeSet::new() };
        this.note_stored(records);
        if this.overridden.is_empty() {
            return Ok((this, Vec::new()));
        }
        let recalled = this.recall(records)?;
        let plan = this.plan(recalled.clone(), Source::Memory)?;
        let mut corrections = Vec::new();
        for name in this.overridden.iter().filter(|name| !recalled.contains_key(name)) {
            let in_file = this.catalog.in_file(name);
            corrections.extend(this.record(name, in_file, in_file));
        }
        for (name, definition) in plan.edits() {
            let was_pruned = recalled.get(name) != Some(definition);
            if was_pruned {
                corrections.extend(this.record(
                    name,
                    definition.as_ref(),
                    this.catalog.in_file(name),
                ));
            }
        }
        let (edits, ad_hoc) = this.adopt(plan, &corrections);
        site.apply_checked(&edits);
        site.set_ad_hoc(ad_hoc);
        Ok((this, corrections))
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn plan(&mut self, changes: Changes, source: Source) -> Result<Plan, Problem> {
        Ok(self.catalog.plan(changes, source)?)
    }

    pub(crate) fn plan_reload(&mut self, site: &Directory) -> Result<Plan, Problem> {
        Ok(self.catalog.plan_reload(site)?)
    }

    /// The change to what a store's records say, where the site file has not changed since.
    pub(crate) fn recall(&self, records: &[Record]) -> Result<Changes, StoreError> {
        let catalog = &self.catalog;
        let mut overrides = Changes::new();
        for ((table, id), json) in records {
            let (&Table::Defined(kind), Some(json)) = (table, json) else { continue };
            let damaged =
                |cause: String| StoreError::Damaged(format!("{} {id:?}: {cause}", kind.name()));
            let Override { file, mut value, sip_name_key } =
                serde_json::from_str(json).map_err(|error| damaged(error.to_string()))?;
            if let Some((hash, key)) = hash_in(&mut value).zip(sip_name_key) {
                hash.push_str(&key);
            }
            let read = |json: Option<Value>| {
                let definition =
                    json.map(|json| Definition::from_json(kind, &json, catalog.domain()));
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

    /// The records that the store must be given before a plan is adopted.
    pub(crate) fn records_for(&self, plan: &Plan) -> Vec<Record> {
        let record = |(name, definition): &Edit| {
            self.record(name, definition.as_ref(), self.catalog.in_file_after(plan, name))
        };
        plan.edits().iter().filter_map(record).collect()
    }

    /// Adopts a plan whose `records` have been stored. Returns what a running directory must be told.
    pub(crate) fn adopt(&mut self, plan: Plan, records: &[Record]) -> (Vec<Edit>, AdHoc) {
        self.note_stored(records);
        self.catalog.adopt(plan)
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
            return self.overridden.contains(name).then_some((key, None));
        }
        let [mut file, mut value] = [in_file, definition].map(|own| own.map(Definition::to_json));
        take_sip_name_key(&mut file);
        let sip_name_key = take_sip_name_key(&mut value);
        let entry = Override { file, value, sip_name_key };
        Some((key, serde_json::to_string(&entry).ok()))
    }

    fn note_stored(&mut self, records: &[Record]) {
        for ((table, id), json) in records {
            let &Table::Defined(kind) = table else { continue };
            if json.is_some() {
                self.overridden.insert((kind, id.clone()));
            } else {
                self.overridden.remove(&(kind, id.clone()));
            }
        }
    }
}
