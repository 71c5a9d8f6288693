//! What a change of definitions does to each of them, for the audit trail and an import's report.

use serde_json::{Value, json};
use std::collections::BTreeSet;
use talkplane_directory::catalog::Catalog;
use talkplane_directory::{Agency, Definition, Domain, Edit, Id, KeyChange, Kind, Name};
use talkplane_mcptt::journal::{Event, EventKind};

/// The most definitions of one change that are described. Those that are created come last.
const MOST_DESCRIBED: usize = 10_000;

/// What becomes of one definition.
pub(crate) struct Difference<'a> {
    pub(crate) name: &'a Name,
    pub(crate) old: Option<&'a Definition>,
    pub(crate) new: Option<&'a Definition>,
    pub(crate) keys: Vec<KeyChange>,
}

/// The keys that a definition has if it says nothing but its ID.
fn defaults_of(kind: Kind, domain: &Domain) -> Value {
    let bare = Definition::from_json(kind, &json!({"id": "sip:any@any"}), domain);
    bare.map(|own| own.to_json()).unwrap_or_default()
}

/// Describes edits that have yet to be made, and counts those that change anything.
pub(crate) fn differences<'a>(
    catalog: &'a Catalog,
    edits: &'a [Edit],
) -> (Vec<Difference<'a>>, usize) {
    let all = edits.iter().map(|(name, new)| (name, catalog.get(name), new.as_ref()));
    let mut real = Vec::from_iter(all.filter(|(_, old, new)| old != new));
    let count = real.len();
    real.sort_by_key(|(_, old, _)| old.is_none());
    let defaults = Kind::ALL.map(|kind| defaults_of(kind, catalog.domain()));
    let describe =
        |(name, old, new): (&'a Name, Option<&'a Definition>, Option<&'a Definition>)| {
            let [before, after] = [old, new].map(|own| own.map(Definition::to_json));
            let defaults = &defaults[name.0 as usize];
            let mut keys = KeyChange::between(
                before.as_ref().unwrap_or(defaults),
                after.as_ref().unwrap_or(defaults),
            );
            // Of one that is created or deleted, only what differs from the defaults is told.
            keys.retain(|change| change.key != name.0.id_key());
            for change in &mut keys {
                change.from.take_if(|_| old.is_none());
                change.to.take_if(|_| new.is_none());
            }
            Difference { name, old, new, keys }
        };
    (real.into_iter().take(MOST_DESCRIBED).map(describe).collect(), count)
}

/// What is done to something, in words that name the keys that change.
pub(crate) fn verb(was_there: bool, stays: bool, keys: &[KeyChange]) -> String {
    match (was_there, stays) {
        (true, true) => {
            let keys = BTreeSet::from_iter(keys.iter().map(|change| &*change.key));
            format!("changed ({})", Vec::from_iter(keys).join(", "))
        }
        (false, _) => "created".into(),
        (true, false) => "deleted".into(),
    }
}

impl Difference<'_> {
    /// Its event, which says that `what` has made the change.
    pub(crate) fn into_event(self, what: &str) -> Event {
        let Self { name: (kind, id), old, new, keys } = self;
        let verb = verb(old.is_some(), new.is_some(), &keys);
        let id_if = |wanted| Id::try_from(id.clone()).ok().filter(|_| *kind == wanted);
        Event {
            user: id_if(Kind::User),
            group: id_if(Kind::Group),
            changes: keys.into(),
            agencies: Agency::each_of([old, new].map(|own| own?.agency())),
            ..Event::new(EventKind::Change)
                .with_detail(format!("{} {id} {verb} by {what}", kind.name()))
        }
    }
}

/// The event that stands for a whole change of so many definitions.
pub(crate) fn summary(count: usize, what: &str) -> Event {
    let mut detail = format!("{count} definitions changed by {what}");
    if count > MOST_DESCRIBED {
        detail += &format!(", of which {MOST_DESCRIBED} are listed");
    }
    Event::new(EventKind::Change).with_detail(detail)
}
