//! Changing definitions. A change is checked, then stored, and only then made, all off the control thread.

use crate::control::ControlHandle;
use crate::overrides::StoredCatalog;
use crate::problem::Problem;
use crate::request::{Change, Request};
use serde_json::Value;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;
use talkplane_directory::catalog::{Catalog, Changes, Plan, Source};
use talkplane_directory::{Definition, Directory, Edit, Id, Kind, Name};
use talkplane_mcptt::journal::{Event, EventKind, timestamp};
use talkplane_store::{Line, Record, StoreError, StoreHandle};

/// The size from which a change is one line in the audit trail, and not one for each definition.
const MOST_AUDITED: usize = 50;

/// The way to the one [`Editor`].
#[derive(Clone)]
pub struct EditorHandle(Arc<Mutex<Editor>>);

impl EditorHandle {
    /// Makes the editor of a catalog, whose changes go to this store and control thread.
    pub fn new(catalog: StoredCatalog, store: StoreHandle, control: ControlHandle) -> Self {
        Self(Arc::new(Mutex::new(Editor {
            stored: catalog,
            store,
            control,
            observers: Vec::new(),
        })))
    }

    /// Has a function given each change, once that is in force. It runs on a thread that may block.
    pub fn observe(&self, observer: impl Fn(&[Edit]) + Send + 'static) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).observers.push(Box::new(observer));
    }

    /// Works on the definitions, one request at a time. The work runs to its end even if its caller goes away.
    pub async fn edit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Editor) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let editor = self.0.clone();
        let work = move || work(&mut editor.lock().unwrap_or_else(PoisonError::into_inner));
        tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
    }
}

/// The definitions, held on a thread that may block.
pub struct Editor {
    stored: StoredCatalog,
    store: StoreHandle,
    control: ControlHandle,
    observers: Vec<Observer>,
}

type Observer = Box<dyn Fn(&[Edit]) + Send>;

impl Editor {
    /// Puts a site file's definitions in force, wherever the file has changed.
    pub fn reload(&mut self, site: &Directory, from: &str) -> Result<(), Problem> {
        let plan = self.stored.plan_reload(site)?;
        self.commit(plan, "a reload of the site file", from)
    }

    /// Makes a name stand for a definition or for none, as `who` has asked from the address `from`.
    pub fn define(
        &mut self,
        name: Name,
        definition: Option<Definition>,
        who: &str,
        from: &str,
    ) -> Result<(), Problem> {
        let place = |own: &Name| (*own == name).then_some(None);
        let plan = self.plan([(name.clone(), definition)].into(), Source::Request(&place))?;
        self.commit(plan, who, from)
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.stored.catalog()
    }

    /// Checks some changes, and makes none.
    pub(crate) fn plan(&mut self, changes: Changes, source: Source) -> Result<Plan, Problem> {
        self.stored.plan(changes, source)
    }

    /// The changes that bring back what a backup's records say.
    pub(crate) fn recall(&self, records: &[Record]) -> Result<Changes, StoreError> {
        self.stored.recall(records)
    }

    /// Stores a plan with its lines of the audit trail, and returns once it is in force.
    ///
    /// The audit trail says that `what` made the change, from the address `from`.
    pub(crate) fn commit(&mut self, plan: Plan, what: &str, from: &str) -> Result<(), Problem> {
        let records = self.stored.records_for(&plan);
        let mut events = audit(self.catalog(), plan.edits(), what);
        for event in &mut events {
            event.time = timestamp(SystemTime::now());
            event.from = Some(from.into());
        }
        // A site file that overrules nothing can be reloaded even while the store fails.
        let is_audited = !records.is_empty();
        if is_audited {
            self.store.commit(records.clone(), events.iter().map(Line::from).collect())?;
        }
        let (edits, ad_hoc) = self.stored.adopt(plan, &records);
        for event in &events {
            tracing::info!(from, "{}", event.detail.as_deref().unwrap_or_default());
        }
        let observed = if self.observers.is_empty() { Vec::new() } else { edits.clone() };
        let change =
            Change { steps: talkplane_directory::steps(edits), ad_hoc, events, is_audited };
        self.control.ask_blocking(|reply| Request::Reconfigure(change, reply))?;
        self.observers.iter().for_each(|observer| observer(&observed));
        Ok(())
    }
}

/// The audit trail's events for some edits that have yet to be made.
fn audit(catalog: &Catalog, edits: &[Edit], what: &str) -> Vec<Event> {
    let real = edits.iter().filter(|(name, new)| catalog.get(name) != new.as_ref());
    let count = real.clone().count();
    if count == 0 || count >= MOST_AUDITED {
        let summary = format!("{count} definitions changed by {what}");
        return vec![Event::new(EventKind::Change).with_detail(summary)];
    }
    let describe = |(name @ (kind, id), new): &Edit| {
        let verb = verb(catalog.get(name), new.as_ref());
        let event = Event::new(EventKind::Change)
            .with_detail(format!("{} {id} {verb} by {what}", kind.name()));
        let id_if = |wanted| Id::try_from(id.clone()).ok().filter(|_| *kind == wanted);
        Event { user: id_if(Kind::User), group: id_if(Kind::Group), ..event }
    };
    real.map(describe).collect()
}

/// What is done to a definition, in words that name the keys that change and never their values.
fn verb(old: Option<&Definition>, new: Option<&Definition>) -> String {
    match (old.map(Definition::to_json), new.map(Definition::to_json)) {
        (Some(Value::Object(old)), Some(Value::Object(new))) => {
            let changed = old.keys().chain(new.keys()).filter(|key| old.get(*key) != new.get(*key));
            let keys: BTreeSet<_> = changed.map(|key| key.trim_end_matches("_hash")).collect();
            format!("changed ({})", Vec::from_iter(keys).join(", "))
        }
        (None, _) => "created".into(),
        _ => "deleted".into(),
    }
}
