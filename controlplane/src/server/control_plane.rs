//! Starting a control plane from what was stored, and running its threads.

use super::core::Core;
use super::handle::Handle;
use super::io::Io;
use super::parsers::Parsers;
use super::restoring;
use super::site::{RunningSite, SiteFile};
use super::sockets::Http;
use crate::error::{Halt, ServerError};
use crate::settings::Settings;
use std::sync::Arc;
use talkplane_api::{
    Accounts, Backend, Connections, ControlHandle, EditorHandle, Request, StoredCatalog,
};
use talkplane_directory::Directory;
use talkplane_gateway::Gateway;
use talkplane_mcptt::{Capacity, System};
use talkplane_services::Starting;
use talkplane_signalling::Service;
use talkplane_store::{Store, StoreError, StoreHandle, WriteBatcher};
use tokio::sync::{mpsc, watch};

/// A control plane that has taken up what was stored, and has yet to run.
pub(crate) struct ControlPlane {
    service: Service,
    backend: Backend,
    settings: watch::Receiver<Settings>,
    batcher: WriteBatcher,
    /// The work of the store's thread.
    store: Box<dyn FnOnce() + Send>,
    requests: mpsc::Receiver<Request>,
    services: Option<Starting>,
    /// The definitions as they were restored, if there is a gateway to give them to.
    directory: Option<Directory>,
}

impl ControlPlane {
    /// Restores the definitions and the state that a store holds. `place` names the store in errors.
    ///
    /// `own` is a single server's data plane.
    pub(crate) fn open(
        settings: Settings,
        mut directory: Directory,
        own: Option<Capacity>,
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
        let (catalog, mut stale) =
            StoredCatalog::restore(&mut directory, &records).map_err(clash)?;

        let cluster = settings.cluster.as_ref().map(|_| &mut store as &mut dyn Store);
        let services =
            settings.environment().map(|own| Starting::new(own, &directory, &records, cluster));
        let services = services.transpose().map_err(Halt::Failed)?;

        let for_gateway = settings.gateway.as_ref().map(|_| directory.clone());
        let (mut service, first) = restoring::service(&settings, directory, own, &records)?;
        stale.extend(first);
        let unwritten =
            restoring::write_first(&mut store, stale, &mut service).map_err(unusable)?;

        let (store_handle, store) = StoreHandle::new(store);
        let mut batcher = WriteBatcher::new(store_handle.clone(), settings.retention());
        batcher.add(unwritten, std::iter::empty());
        let (control, requests) = ControlHandle::new(batcher.progress());
        let editor = EditorHandle::new(catalog, store_handle.clone(), control.clone());
        let (site, settings) = RunningSite::new(settings, file, control.clone());
        let backend = Backend::new(
            control,
            editor,
            store_handle,
            Arc::new(site),
            Accounts::restore(&records),
        );
        Ok(Self {
            service,
            backend,
            settings,
            batcher,
            store: Box::new(store),
            requests,
            services,
            directory: for_gateway,
        })
    }

    pub(crate) fn settings(&self) -> Settings {
        self.settings.borrow().clone()
    }

    pub(crate) fn system(&self) -> &System {
        self.service.system()
    }

    /// The SIP service, which is given its media nodes before it runs.
    pub(crate) fn service_mut(&mut self) -> &mut Service {
        &mut self.service
    }

    /// Gives the API the site's recordings.
    pub(crate) fn set_library(&mut self, library: talkplane_recording::Library) {
        self.backend.set_library(library);
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle::new(self.backend.clone())
    }

    /// Starts the store's, the services', the API's and the parsers' threads, and serves on this one until `stop` completes.
    pub(crate) async fn run(
        self,
        io: Io,
        http: Http<Connections>,
        gateway: Option<Gateway>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let Self { service, backend, settings, batcher, store, requests, services, directory } =
            self;
        std::thread::Builder::new()
            .name("store".into())
            .spawn(store)
            .map_err(ServerError::no_thread)?;
        let services = services
            .zip(http.services)
            .map(|(own, connections)| own.start(connections, backend.clone()));
        let services = services.transpose().map_err(ServerError::no_thread)?;
        let sign_in = gateway
            .as_ref()
            .zip(directory)
            .map(|(own, directory)| own.attach(directory, backend.editor()));
        let api = http.api.map(|connections| talkplane_api::spawn(connections, backend, sign_in));
        let _api = api.transpose().map_err(ServerError::no_thread)?;
        let parsers = Parsers::start().map_err(ServerError::no_thread)?;
        Core::new(service, io, parsers, batcher, settings, services, gateway)
            .run(requests, stop)
            .await
    }
}
