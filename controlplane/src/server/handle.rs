//! The way into a running control plane from other threads.

use super::core::Core;
use crate::Settings;
use crate::catalog::{Catalog, Plan};
use crate::directory::Directory;
use crate::journal::{Event, EventKind};
use crate::overrides::{Committed, Overrides};
use crate::problem::Problem;
use crate::store::{StoreError, StoreHandle};
use axum::http::StatusCode;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot, watch};

/// An action has been carried out by now, so its answer waits no longer for the disk.
const PATIENCE: Duration = Duration::from_secs(5);

/// It runs on the control plane's own thread.
pub(super) type Query = Box<dyn FnOnce(&mut Core) + Send>;
pub(crate) type Loader = Arc<dyn Fn() -> Result<(Settings, Directory), String> + Send + Sync>;
type Recipient = Box<dyn Fn((Settings, Directory)) + Send + Sync>;

pub(crate) struct SiteFile {
    pub(crate) load: Loader,
    /// It is given what a reload has put in force.
    pub(crate) taken_up: Option<Recipient>,
}

/// The way to reload and drain a [`super::Server`] while it runs.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    queries: mpsc::Sender<Query>,
    catalog: Mutex<(Catalog, Overrides)>,
    store_handle: StoreHandle,
    stored: watch::Receiver<u64>,
    settings: RwLock<Arc<Settings>>,
    file: SiteFile,
}

/// The catalog, held on a thread that may block.
pub(crate) struct Editor<'a> {
    pub(crate) catalog: &'a mut Catalog,
    overrides: &'a mut Overrides,
    shared: &'a Shared,
}

impl Editor<'_> {
    /// Stores a change, and returns once it is in force.
    pub(crate) fn commit(&mut self, plan: Plan, what: &str, from: &str) -> Result<(), Problem> {
        let Committed { edits, ad_hoc, events, is_stored } =
            self.overrides.commit(self.catalog, plan, what, from, &self.shared.store_handle)?;
        events.iter().for_each(|event| {
            tracing::info!(from, "{}", event.detail.as_deref().unwrap_or_default())
        });
        self.tell(move |core| {
            events.into_iter().for_each(|event| {
                if is_stored { core.feed.publish(event) } else { core.note(event) }
            });
            core.service.reconfigure(&edits, ad_hoc);
        })
    }

    fn tell<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (reply, answer) = oneshot::channel();
        let _ =
            self.shared.queries.blocking_send(Box::new(move |core| _ = reply.send(order(core))));
        answer.blocking_recv().map_err(|_| Problem::stopping())
    }
}

impl Handle {
    pub(super) fn new(
        queries: mpsc::Sender<Query>,
        catalog: (Catalog, Overrides),
        store_handle: StoreHandle,
        stored: watch::Receiver<u64>,
        settings: Settings,
        file: SiteFile,
    ) -> Self {
        Self(Arc::new(Shared {
            queries,
            catalog: catalog.into(),
            store_handle,
            stored,
            settings: Arc::new(settings).into(),
            file,
        }))
    }

    /// Reads the site file again. If it has a mistake, nothing changes.
    pub async fn reload(&self) -> Result<(), String> {
        self.reload_for("signal".into()).await.map_err(|problem| problem.error)
    }

    /// Refuses new calls except calls for help, and stops the server once none is left.
    pub async fn drain_and_stop(&self) {
        // A server that does not answer is stopping anyway.
        let _ = self.drain("signal".into(), true, true).await;
    }

    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.0.settings.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn store_handle(&self) -> &StoreHandle {
        &self.0.store_handle
    }

    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.queries.send(Box::new(move |core| _ = reply.send(query(core)))).await;
        answer.await.map_err(|_| Problem::stopping())
    }

    /// Carries an action out, and returns once it is stored and in the audit trail.
    pub(crate) async fn act<T: Send + 'static>(
        &self,
        from: String,
        action: impl FnOnce(&mut Core) -> Result<(T, Event), Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let carry_out = move |core: &mut Core| {
            let (outcome, event) = action(core)?;
            tracing::info!(
                from,
                group = event.group.as_ref().map(ToString::to_string),
                user = event.user.as_ref().map(ToString::to_string),
                "{}",
                event.detail.as_deref().unwrap_or_default()
            );
            core.note(Event { from: Some(from), ..event });
            Ok::<_, Problem>((outcome, core.save()))
        };
        let (outcome, batch) = self.ask(carry_out).await??;
        let mut stored = self.0.stored.clone();
        let ended = stored.wait_for(|&ended| ended >= batch.unwrap_or(0));
        match tokio::time::timeout(PATIENCE, ended).await {
            Ok(Err(_)) => Err(StoreError::Deposed.into()),
            _ => Ok(outcome),
        }
    }

    /// Works on the catalog, one request at a time. It runs to its end even if its caller goes away.
    pub(crate) async fn edit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Editor) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let shared = self.0.clone();
        let work = move || {
            let (catalog, overrides) =
                &mut *shared.catalog.lock().unwrap_or_else(PoisonError::into_inner);
            work(&mut Editor { catalog, overrides, shared: &shared })
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
    }

    pub(crate) async fn drain(
        &self,
        from: String,
        drains: bool,
        stops: bool,
    ) -> Result<(), Problem> {
        self.act(from, move |core| {
            (core.service.system.draining, core.stops_when_drained) = (drains, stops);
            let detail = if stops {
                "draining began, before a stop"
            } else if drains {
                "draining began"
            } else {
                "draining ended"
            };
            Ok(((), Event::new(EventKind::Action).with_detail(detail)))
        })
        .await
    }

    pub(crate) async fn reload_for(&self, from: String) -> Result<(), Problem> {
        let old = self.settings();
        self.edit(move |editor| {
            let (settings, site) = (editor.shared.file.load)()
                .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error))?;
            let settings = old.reloaded(settings)?;
            let plan = editor.catalog.plan_reload(&site)?;
            editor.commit(plan, "a reload of the site file", &from)?;
            *editor.shared.settings.write().unwrap_or_else(PoisonError::into_inner) =
                Arc::new(settings.clone());
            if let Some(taken_up) = &editor.shared.file.taken_up {
                taken_up((settings.clone(), site));
            }
            editor.tell(move |core| {
                core.batcher.set_retention(settings.retention());
                core.io.secure(settings.tls.clone());
                core.service.set_settings(settings);
            })
        })
        .await
    }
}
