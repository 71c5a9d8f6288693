//! Changing definitions. A change is checked, then stored, and only then made, all off the control thread.

use crate::actor::Actor;
use crate::audit;
use crate::control::ControlHandle;
use crate::names::Names;
use crate::overrides::StoredCatalog;
use crate::problem::Problem;
use crate::request::{Change, Request};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;
use talkplane_directory::catalog::{Catalog, Changes, Plan, Source};
use talkplane_directory::{Definition, Directory, Edit, Kind, Name};
use talkplane_mcptt::journal::{Event, timestamp};
use talkplane_store::{Line, Record, StoreError, StoreHandle};

/// The size from which a change is one event for subscribers and the log. The audit trail has each definition too.
const MOST_PUBLISHED: usize = 50;

/// The way to the one [`Editor`].
#[derive(Clone)]
pub struct EditorHandle(Arc<Mutex<Editor>>, Names);

impl EditorHandle {
    /// Makes the editor of a catalog, whose changes go to this store and control thread.
    pub fn new(catalog: StoredCatalog, store: StoreHandle, control: ControlHandle) -> Self {
        let names = Names::default();
        for kind in [Kind::User, Kind::Group] {
            names.follow(catalog.catalog().all(kind).map(|(id, own)| (kind, id, Some(own))));
        }
        let editor =
            Editor { stored: catalog, store, control, names: names.clone(), observers: Vec::new() };
        Self(Arc::new(Mutex::new(editor)), names)
    }

    pub(crate) fn names(&self) -> &Names {
        &self.1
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
    names: Names,
    observers: Vec<Observer>,
}

type Observer = Box<dyn Fn(&[Edit]) + Send>;

impl Editor {
    /// Puts a site file's definitions in force, wherever the file has changed.
    pub fn reload(&mut self, site: &Directory, actor: &Actor) -> Result<(), Problem> {
        let plan = self.stored.plan_reload(site)?;
        self.commit(plan, "a reload of the site file", actor)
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
        self.commit(plan, who, &Actor::of_site(from, Some(who.into())))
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

    /// Stores a record that is no definition, perhaps with a line of the audit trail.
    pub(crate) fn store(&mut self, record: Record, event: Option<Event>) -> Result<(), Problem> {
        let event = event.map(|event| Event { time: timestamp(SystemTime::now()), ..event });
        self.store.commit(vec![record], event.iter().map(Line::from).collect())?;
        event.inspect(log).map_or(Ok(()), |event| {
            self.control.ask_blocking(|reply| Request::Publish(event, reply))
        })
    }

    /// Stores a plan with its lines of the audit trail, and returns once it is in force.
    ///
    /// The audit trail says that `what` made the change, on an actor's behalf.
    pub(crate) fn commit(&mut self, plan: Plan, what: &str, actor: &Actor) -> Result<(), Problem> {
        let (records, time) = (self.stored.records_for(&plan), timestamp(SystemTime::now()));
        let signed = |event| Event { time: time.clone(), ..actor.sign(event) };
        let (described, count) = audit::differences(self.catalog(), plan.edits());
        let mut events =
            Vec::from_iter(described.into_iter().map(|own| signed(own.into_event(what))));
        let mut lines = Vec::new();
        if count == 0 || count >= MOST_PUBLISHED {
            lines.extend(events.iter().map(Line::from));
            events = vec![signed(audit::summary(count, what))];
        }
        // A site file that overrules nothing can be reloaded even while the store fails.
        let is_audited = !records.is_empty();
        if is_audited {
            lines.extend(events.iter().map(Line::from));
            self.store.commit(records.clone(), lines)?;
        } else if !lines.is_empty()
            && let Err(error) = self.store.commit(Vec::new(), lines)
        {
            tracing::error!(%error, "the audit trail lacks the details of a large change");
        }
        let (edits, ad_hoc) = self.stored.adopt(plan, &records);
        self.names.follow(edits.iter().map(|((kind, id), new)| (*kind, &**id, new.as_ref())));
        events.iter().for_each(log);
        let observed = if self.observers.is_empty() { Vec::new() } else { edits.clone() };
        let change =
            Change { steps: talkplane_directory::steps(edits), ad_hoc, events, is_audited };
        self.control.ask_blocking(|reply| Request::Reconfigure(change, reply))?;
        self.observers.iter().for_each(|observer| observer(&observed));
        Ok(())
    }
}

fn log(event: &Event) {
    let (from, operator) = (event.from.as_deref(), event.operator.as_deref());
    tracing::info!(from, operator, "{}", event.detail.as_deref().unwrap_or_default());
}
