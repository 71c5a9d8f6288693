//! A server that is no node of a cluster.

use super::control_plane::ControlPlane;
use super::gateway;
use super::handle::Handle;
use super::io::Io;
use super::site::{SiteFile, SuccessorCheck};
use super::sockets::{Http, listen};
use crate::error::{Halt, ServerError};
use crate::settings::Settings;
use std::net::{IpAddr, TcpListener};
use std::sync::{Arc, OnceLock};
use talkplane_api::Connections;
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_directory::Directory;
use talkplane_mcptt::Capacity;
use talkplane_recording::{Library, Reader};
use talkplane_sip::transport::Transport;
use talkplane_store::Sqlite;

/// A single server's control plane, whose sockets and store are open.
pub struct Server {
    plane: ControlPlane,
    transport: Transport,
    http: Http<TcpListener>,
    gateway: Option<talkplane_gateway::Bound>,
    /// The data plane's addresses.
    media: Vec<IpAddr>,
    successor: Arc<OnceLock<SuccessorCheck>>,
}

impl Server {
    /// Opens the sockets, and takes up what was stored. It must be called within a Tokio runtime.
    ///
    /// `reload` reads the site file again. Its error is shown as it is.
    pub async fn bind(
        settings: Settings,
        directory: Directory,
        media: &dataplane::Settings,
        reload: impl Fn() -> Result<(Settings, Directory), String> + Send + Sync + 'static,
    ) -> Result<Self, ServerError> {
        let (transport, http) = listen(&settings)?;
        let gateway = gateway::bind(&settings)?;
        let place =
            format!("the state file {}", settings.state.clone().unwrap_or_default().display());
        let store = Sqlite::open(settings.state.as_deref());
        let successor = Arc::<OnceLock<_>>::default();
        let file =
            SiteFile { load: Arc::new(reload), taken_up: None, successor: successor.clone() };
        let settings = Settings { cluster: None, ..settings };
        let own = Some(Capacity::of(None, media));
        let plane = ControlPlane::open(settings, directory, own, store, &place, file)?;
        let media = media.addresses.iter().map(|own| own.addr()).collect();
        Ok(Self { plane, transport, http, gateway, media, successor })
    }

    /// How many users it has, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        self.plane.system().directory().size()
    }

    /// The way to reload and drain it while it runs.
    pub fn handle(&self) -> Handle {
        self.plane.handle()
    }

    /// Lets the API read what the data plane records.
    #[doc(hidden)]
    pub fn share_archive(&mut self, archive: Reader) {
        self.plane.set_library(Library::new(archive));
    }

    /// Serves until `stop` completes, and then ends every call. It fails if a worker has stalled.
    ///
    /// Its other threads run on the cores that the calling one may use.
    pub async fn run(
        self,
        controller: Controller,
        monitor: Monitor,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ServerError> {
        Ok(self.serve(controller, monitor, stop).await?)
    }

    /// Serves as [`Self::run`] does, or until a restart is asked for that `check` agrees to. True if one was, and
    /// then the calls are left in the state file.
    #[doc(hidden)]
    pub async fn run_until_restart(
        self,
        check: impl Fn() -> Result<(), String> + Send + Sync + 'static,
        controller: Controller,
        monitor: Monitor,
        stop: impl Future<Output = ()>,
    ) -> Result<bool, ServerError> {
        self.successor.get_or_init(|| Box::new(check));
        match self.serve(controller, monitor, stop).await {
            Err(Halt::Restart) => Ok(true),
            outcome => Ok(outcome.map(|()| false)?),
        }
    }

    async fn serve(
        mut self,
        controller: Controller,
        monitor: Monitor,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        self.transport.start_threads().map_err(ServerError::no_thread)?;
        let gateway = gateway::start(self.gateway, &self.plane.settings(), &self.media)?;
        let io = Io::standalone(self.transport, controller, monitor);
        let [api, services] =
            [self.http.api, self.http.services].map(|own| own.map(Connections::listener));
        self.plane.run(io, Http { api, services }, gateway, stop).await
    }
}
