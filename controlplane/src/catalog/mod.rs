//! The definitions as operators edit them: the site file's, and over those the API's changes.
//!
//! Each is as whoever changed it last left it. The store keeps a change beside what the site file said
//! at the time, and forgets it once the file says something else. A change is checked, then stored,
//! and only then made, all off the control plane's thread.

pub(crate) mod csv;

use crate::directory::{AdHoc, Definition, Directory, Domain, Edit, Fault, Id, Kind, Name};
use crate::journal::{Event, EventKind, timestamp};
use crate::problem::{Finding, Problem};
use crate::store::{Keeper, Line, Record, StoreError, Table};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::SystemTime;

/// A larger change is one line in the audit trail, and not one for each definition.
const MOST_AUDITED: usize = 50;

type Definitions = BTreeMap<Name, Definition>;
pub(crate) type Changes = BTreeMap<Name, Option<Definition>>;

/// A stored format: a key may be added, and none changed.
#[derive(Serialize, Deserialize)]
struct Override {
    /// What the site file said.
    file: Option<Value>,
    /// What holds instead, unless it was deleted.
    value: Option<Value>,
}

pub(crate) struct Catalog {
    file: Definitions,
    current: Definitions,
    /// Those that have a record in the store.
    overridden: BTreeSet<Name>,
    ad_hoc: AdHoc,
    blank: Directory,
    /// A directory to try changes on. It is built when needed, and thrown away after a change that fails.
    trial: Option<Directory>,
}

/// A change that has been checked.
pub(crate) struct Plan {
    pub(crate) edits: Vec<Edit>,
    pub(crate) ad_hoc: AdHoc,
    pub(crate) warnings: Vec<Finding>,
    file: Option<Definitions>,
    trial: Directory,
}

/// Where a change comes from, which says whose faults are whose.
pub(crate) enum Source<'a> {
    /// What it defines must be right as it is. This names each one's place in the request, if it has several.
    Request(&'a dyn Fn(&Name) -> Option<Option<String>>),
    /// What it defines may name users and groups that have gone since.
    Memory,
}

fn by_name(definitions: impl Iterator<Item = Definition>) -> Definitions {
    definitions.map(|definition| (definition.name(), definition)).collect()
}

fn difference(from: &Definitions, to: &Definitions) -> Changes {
    let removed =
        from.keys().filter(|name| !to.contains_key(name)).map(|name| (name.clone(), None));
    let changed = to.iter().filter(|(name, definition)| from.get(name) != Some(definition));
    removed
        .chain(changed.map(|(name, definition)| (name.clone(), Some(definition.clone()))))
        .collect()
}

impl Catalog {
    /// It begins with what the site file defines.
    pub(crate) fn new(site: &Directory) -> Self {
        let file = by_name(site.definitions());
        Self {
            current: file.clone(),
            file,
            overridden: BTreeSet::new(),
            ad_hoc: site.ad_hoc().clone(),
            blank: site.emptied(),
            trial: None,
        }
    }

    pub(crate) fn domain(&self) -> &Domain {
        self.blank.domain()
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Definition> {
        self.current.get(name)
    }

    /// In the order of their IDs.
    pub(crate) fn all(&self, kind: Kind) -> impl Iterator<Item = (&str, &Definition)> + Clone {
        let definitions = self
            .current
            .range((kind, String::new())..)
            .take_while(move |((other, _), _)| *other == kind);
        definitions.map(|((_, id), definition)| (id.as_str(), definition))
    }

    /// The change to what a store's records say, where the site file has not changed since.
    pub(crate) fn recall(&self, records: &[Record]) -> Result<Changes, StoreError> {
        let mut wanted = self.file.clone();
        for ((table, id), json) in records {
            let (&Table::Defined(kind), Some(json)) = (table, json) else { continue };
            let damaged =
                |cause: String| StoreError::Damaged(format!("{} {id:?}: {cause}", kind.name()));
            let Override { file, value } =
                serde_json::from_str(json).map_err(|error| damaged(error.to_string()))?;
            let read = |json: Option<Value>| {
                json.map(|json| {
                    Definition::from_json(kind, &json, self.domain())
                        .map_err(|fault| damaged(fault.message))
                })
                .transpose()
            };
            let name = (kind, id.clone());
            match read(value)? {
                _ if read(file)?.as_ref() != self.file.get(&name) => tracing::warn!(
                    id,
                    "the site file has changed this {} since the API did, and wins",
                    kind.name()
                ),
                Some(definition) if definition.name() != name => {
                    return Err(damaged("it has another ID".into()));
                }
                Some(definition) => _ = wanted.insert(name, definition),
                None => _ = wanted.remove(&name),
            }
        }
        Ok(difference(&self.current, &wanted))
    }

    /// Takes up the stored changes at a start. Returns the edits for the site file's directory, and the records to correct.
    pub(crate) fn resume(
        &mut self,
        records: &[Record],
    ) -> Result<(Vec<Edit>, Vec<Record>), Problem> {
        let names = records.iter().filter_map(|((table, id), _)| {
            if let Table::Defined(kind) = table { Some((*kind, id.clone())) } else { None }
        });
        self.overridden = names.collect();
        if self.overridden.is_empty() {
            return Ok(Default::default());
        }
        let recalled = self.recall(records)?;
        let plan = self.plan(recalled.clone(), Source::Memory)?;
        let edited = plan
            .edits
            .iter()
            .filter(|(name, definition)| recalled.get(name) != Some(definition))
            .map(|(name, definition)| (name, definition.as_ref()));
        let lost = self
            .overridden
            .iter()
            .filter(|name| !recalled.contains_key(name))
            .map(|name| (name, self.file.get(name)));
        let records: Vec<_> = lost
            .chain(edited)
            .filter_map(|(name, definition)| self.record(name, definition, &self.file))
            .collect();
        Ok((self.adopt(plan, &records).0, records))
    }

    pub(crate) fn plan(&mut self, changes: Changes, source: Source) -> Result<Plan, Problem> {
        self.plan_with(changes, &source, self.ad_hoc.clone())
    }

    /// The site file wins wherever it has changed.
    pub(crate) fn plan_reload(&mut self, site: &Directory) -> Result<Plan, Problem> {
        let file = by_name(site.definitions());
        let plan =
            self.plan_with(difference(&self.file, &file), &Source::Memory, site.ad_hoc().clone())?;
        Ok(Plan { file: Some(file), ..plan })
    }

    fn plan_with(
        &mut self,
        mut changes: Changes,
        source: &Source,
        ad_hoc: AdHoc,
    ) -> Result<Plan, Problem> {
        let place = |name: &Name| match source {
            Source::Request(place) => place(name),
            Source::Memory => None,
        };
        self.prune(&mut changes, matches!(source, Source::Memory), |name| place(name).is_some());
        let edits: Vec<_> = changes.into_iter().collect();
        let mut trial = self.trial.take().unwrap_or_else(|| {
            let mut directory = self.blank.emptied();
            directory.apply(
                &self
                    .current
                    .iter()
                    .map(|(name, definition)| (name.clone(), Some(definition.clone())))
                    .collect::<Vec<_>>(),
            );
            directory
        });
        let locate = |(at, fault): (usize, Fault)| {
            let name @ (kind, id) = &edits[at].0;
            (place(name).unwrap_or_else(|| Some(format!("{} {id}", kind.name()))), fault)
        };
        let mut faults: Vec<_> = trial.apply(&edits).into_iter().map(locate).collect();
        faults.extend(
            trial
                .set_ad_hoc(ad_hoc.clone())
                .into_iter()
                .map(|fault| (Some("the site file".into()), fault)),
        );
        if !faults.is_empty() {
            return Err(Problem::invalid(&faults));
        }
        let warnings = trial.doubts(&edits).into_iter().map(locate).collect();
        Ok(Plan { edits, ad_hoc, warnings, file: None, trial })
    }

    /// Takes whatever will no longer exist out of the groups and aliases that name it.
    fn prune(&self, changes: &mut Changes, always: bool, is_spared: impl Fn(&Name) -> bool) {
        let public_id = |definition: &Definition| {
            if let Definition::User(user) = definition { user.sip_id.clone() } else { None }
        };
        let frees_a_name = |(name, new): (&Name, &Option<Definition>)| {
            new.as_ref().is_none_or(|new| {
                self.get(name).and_then(public_id).is_some_and(|old| Some(old) != public_id(new))
            })
        };
        if !always && !changes.iter().any(frees_a_name) {
            return;
        }
        let kept = self.current.iter().filter(|(name, _)| !changes.contains_key(name));
        let after = kept.chain(
            changes.iter().filter_map(|(name, definition)| Some((name, definition.as_ref()?))),
        );
        let mut names: HashSet<_> =
            after.clone().map(|((kind, id), _)| (*kind, id.as_str())).collect();
        names.extend(after.clone().filter_map(|(_, definition)| {
            if let Definition::User(user) = definition {
                Some((Kind::User, user.public_id()))
            } else {
                None
            }
        }));
        let exists = |kind, id: &Id| {
            names.contains(&(kind, id.as_str()))
                || kind == Kind::User && names.contains(&(Kind::Partner, id.domain()))
        };
        let pruned = after.filter(|(name, _)| !is_spared(name)).filter_map(|(name, definition)| {
            Some((name.clone(), Some(definition.pruned(exists)?)))
        });
        let pruned: Vec<_> = pruned.collect();
        changes.extend(pruned);
    }

    /// What the store must be told, for a name to stand for this.
    fn record(
        &self,
        name @ (kind, id): &Name,
        definition: Option<&Definition>,
        file: &Definitions,
    ) -> Option<Record> {
        let entry = || Override {
            file: file.get(name).map(Definition::to_json),
            value: definition.map(Definition::to_json),
        };
        let json = (definition != file.get(name))
            .then(entry)
            .and_then(|entry| serde_json::to_string(&entry).ok());
        (json.is_some() || self.overridden.contains(name))
            .then(|| ((Table::Defined(*kind), id.clone()), json))
    }

    /// Stores a plan with its lines of the audit trail. Returns its edits, and those lines' events.
    pub(crate) fn commit(
        &mut self,
        plan: Plan,
        what: &str,
        from: &str,
        keeper: &Keeper,
    ) -> Result<Committed, Problem> {
        let file = plan.file.as_ref().unwrap_or(&self.file);
        let records: Vec<_> = plan
            .edits
            .iter()
            .filter_map(|(name, definition)| self.record(name, definition.as_ref(), file))
            .collect();
        let mut events = self.audit(&plan.edits, what);
        events.iter_mut().for_each(|event| {
            (event.time, event.from) = (timestamp(SystemTime::now()), Some(from.into()))
        });
        // A site file that overrules nothing can be reloaded even while the store fails.
        let is_stored = !records.is_empty();
        if is_stored {
            keeper.commit(records.clone(), events.iter().map(Line::from).collect())?;
        }
        let (edits, ad_hoc) = self.adopt(plan, &records);
        Ok(Committed { edits, ad_hoc, events, is_stored })
    }

    pub(crate) fn adopt(
        &mut self,
        Plan { edits, ad_hoc, file, trial, .. }: Plan,
        records: &[Record],
    ) -> (Vec<Edit>, AdHoc) {
        for ((table, id), json) in records {
            if let &Table::Defined(kind) = table {
                _ = if json.is_some() {
                    self.overridden.insert((kind, id.clone()))
                } else {
                    self.overridden.remove(&(kind, id.clone()))
                };
            }
        }
        for (name, definition) in &edits {
            _ = match definition {
                Some(definition) => self.current.insert(name.clone(), definition.clone()),
                None => self.current.remove(name),
            };
        }
        file.into_iter().for_each(|file| self.file = file);
        (self.ad_hoc, self.trial) = (ad_hoc.clone(), Some(trial));
        (edits, ad_hoc)
    }

    /// It names the keys that changed, and never their values.
    fn audit(&self, edits: &[Edit], what: &str) -> Vec<Event> {
        let describe = |(name @ (kind, id), new): &Edit| {
            let verb = match (
                self.get(name).map(Definition::to_json),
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
        let real = edits.iter().filter(|(name, new)| self.get(name) != new.as_ref());
        match real.clone().count() {
            count @ (0 | MOST_AUDITED..) => vec![
                Event::new(EventKind::Change)
                    .with_detail(format!("{count} definitions changed by {what}")),
            ],
            _ => real.map(describe).collect(),
        }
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
