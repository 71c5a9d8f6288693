//! Starting a control plane from what was stored, and running its threads.

use super::core::{Core, serve};
use super::handle::{Handle, Query, SiteFile};
use super::io::Io;
use crate::api::{self, Connections};
use crate::error::{Halt, ServerError};
use crate::overrides::Overrides;
use crate::settings::Settings;
use crate::sip::Service;
use std::time::Instant;
use talkplane_directory::Directory;
use talkplane_directory::catalog::Catalog;
use talkplane_mcptt::{Clocks, System};
use talkplane_store::{Store, StoreError, StoreHandle, WriteBatcher};
use tokio::sync::mpsc;

const MAX_QUERIES: usize = 64;

/// A control plane that has taken up what was stored, and has yet to run.
pub(crate) struct ControlPlane {
    service: Service,
    handle: Handle,
    batcher: WriteBatcher,
    /// The work of the store's thread.
    store: Box<dyn FnOnce() + Send>,
    queries: mpsc::Receiver<Query>,
}

impl ControlPlane {
    /// Restores the definitions and the state that a store holds. `place` names the store in errors.
    pub(crate) fn open(
        settings: Settings,
        mut directory: Directory,
        store: Result<impl Store + 'static, StoreError>,
        place: &str,
        file: SiteFile,
    ) -> Result<Self, Halt> {
        let unusable = |cause| match cause {
            StoreError::Deposed => Halt::Deposed,
            _ => Halt::Failed(format!("cannot use {place}: {cause}")),
        };
        let clash = |error| {
            Halt::Failed(format!(
                "the site file does not fit what was changed through the API, which is in {place}:\n{error}"
            ))
        };
        let mut store = store.map_err(unusable)?;
        let records = store.records().map_err(unusable)?;
        let mut catalog = Catalog::new(&directory);
        let mut overrides = Overrides::default();
        let (edits, mut stale) =
            overrides.resume(&mut catalog, &records).map_err(|problem| clash(problem.error))?;
        directory.apply(&edits);
        directory.set_ad_hoc(directory.ad_hoc().clone());

        let spread = settings.cluster.as_ref().map(|cluster| cluster.spread);
        let mut service = Service::new(settings.clone(), directory, spread, Instant::now());
        stale.extend(service.restore(&records, Clocks::now()));
        // At once, so that no later change of the same definition can be overwritten.
        store.write(stale).map_err(unusable)?;

        let (store_handle, store) = StoreHandle::new(store);
        let batcher = WriteBatcher::new(store_handle.clone(), settings.retention());
        let (to_queries, queries) = mpsc::channel(MAX_QUERIES);
        let handle = Handle::new(
            to_queries,
            (catalog, overrides),
            store_handle,
            batcher.progress(),
            settings,
            file,
        );
        Ok(Self { service, batcher, store: Box::new(store), handle, queries })
    }

    pub(crate) fn system(&self) -> &System {
        &self.service.system
    }

    /// The SIP service, which is given its media nodes before it runs.
    pub(crate) fn service_mut(&mut self) -> &mut Service {
        &mut self.service
    }

    pub(crate) fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Starts the store's and the API's threads, and serves on this one until `stop` completes.
    pub(crate) async fn run(
        self,
        io: Io,
        api: Option<Connections>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let Self { service, batcher, store, handle, mut queries } = self;
        std::thread::Builder::new()
            .name("store".into())
            .spawn(store)
            .map_err(ServerError::no_thread)?;
        let is_durable = handle.settings().is_durable();
        let api = api.map(|connections| api::spawn(connections, handle));
        let _api = api.transpose().map_err(ServerError::no_thread)?;
        let mut core = Core::new(service, io, batcher, is_durable);
        let outcome = serve(&mut core, &mut queries, stop).await;
        core.batcher.finish().await;
        // Answers may have been waiting for that.
        outcome.map(|()| _ = core.flush(None))
    }
}
