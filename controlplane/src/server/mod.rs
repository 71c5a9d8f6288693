//! Joins the service to its sockets, its store, the clock and the data plane.

mod core;
mod handle;
mod reach;
mod triage;

pub(crate) use core::Core;
pub use handle::Handle;
pub(crate) use handle::{Loader, SiteFile, reloaded};
pub(crate) use reach::{Capturing, Halt, MediaReading, Reach, STALLED_AFTER};
pub(crate) use triage::Source;

use crate::Retention;
use crate::Settings;
use crate::api::{self, Connections};
use crate::catalog::Catalog;
use crate::directory::Directory;
use crate::overrides::Overrides;
use crate::procedures::{Capacity, Clocks, NodeId};
use crate::sip::Service;
use crate::store::{Sqlite, Store, StoreError, StoreHandle, WriteBatcher};
use handle::Query;
use reach::Alone;
use std::net::{SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use talkplane_dataplane::{self as dataplane, Controller, Monitor};
use talkplane_sip::transport::Transport;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

/// Workers wake nobody, so their events are fetched this often. Timers run on the same beat.
const TICK: Duration = Duration::from_millis(10);
/// How long clients have to answer the BYEs of a stopping server: three sends over UDP.
const GOODBYE: Duration = Duration::from_secs(2);
const MAX_CONNECTIONS: usize = 100_000;
/// How many messages are handled between two looks at everything else, each of which is a system call.
const BATCH: usize = 16;
const MAX_QUERIES: usize = 64;
/// Without a state file, the history is in memory.
const MOST_IN_MEMORY: u32 = 10_000;

/// Why a control plane could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ServerError(pub(crate) String);

impl From<Halt> for ServerError {
    fn from(halt: Halt) -> Self {
        Self(if let Halt::Failed(cause) = halt { cause } else { StoreError::Deposed.to_string() })
    }
}

impl From<ServerError> for Halt {
    fn from(error: ServerError) -> Self {
        Self::Failed(error.0)
    }
}

/// A single server's control plane, whose sockets and store are open.
pub struct Server {
    parts: Parts,
    transport: Transport,
    api: Option<TcpListener>,
}

/// A control plane that has taken up what was stored.
pub(crate) struct Parts {
    pub(crate) service: Service,
    pub(crate) handle: Handle,
    batcher: WriteBatcher,
    store: Box<dyn FnOnce() + Send>,
    queries: mpsc::Receiver<Query>,
}

fn retention(settings: &Settings) -> Retention {
    let most = if settings.is_durable() { u32::MAX } else { MOST_IN_MEMORY };
    settings.history.at_most(most)
}

fn unheard(what: &str, address: SocketAddr, cause: std::io::Error) -> ServerError {
    ServerError(format!("cannot listen for {what} on {address}: {cause}"))
}

pub(crate) fn listen_for(what: &str, address: SocketAddr) -> Result<TcpListener, ServerError> {
    TcpListener::bind(address).map_err(|cause| unheard(what, address, cause))
}

/// Opens the sockets of SIP and of HTTP.
pub(crate) fn listen(settings: &Settings) -> Result<(Transport, Option<TcpListener>), ServerError> {
    let mut transport = Transport::new(MAX_CONNECTIONS);
    transport.secure(settings.tls.clone());
    for &(protocol, address) in &settings.listen {
        transport
            .listen(protocol, address)
            .map_err(|cause| unheard(&format!("SIP over {protocol}"), address, cause))?;
    }
    let api = settings.api.as_ref().map(|api| listen_for("HTTP", api.listen));
    Ok((transport, api.transpose()?))
}

pub(crate) fn no_thread(error: std::io::Error) -> ServerError {
    ServerError(format!("cannot start a thread: {error}"))
}

/// Does some work on a thread with a runtime of its own.
pub(crate) fn spawn_runtime(
    name: &str,
    work: impl AsyncFnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, ServerError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()
        .map_err(no_thread)?;
    std::thread::Builder::new()
        .name(name.into())
        .spawn(move || runtime.block_on(work()))
        .map_err(no_thread)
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
        let (transport, api) = listen(&settings)?;
        let place =
            format!("the state file {}", settings.state.clone().unwrap_or_default().display());
        let (store, file) = (
            Sqlite::open(settings.state.as_deref()),
            SiteFile { load: Arc::new(reload), taken_up: None },
        );
        let mut parts =
            Parts::open(Settings { cluster: None, ..settings }, directory, store, &place, file)?;
        parts.service.act(|system| system.add_node(NodeId::OWN, Capacity::of(None, media)));
        parts.service.system.open_node(NodeId::OWN, true);
        Ok(Self { parts, transport, api })
    }

    /// How many users it has, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        self.parts.service.system.directory.size()
    }

    /// The way to reload and drain it while it runs.
    pub fn handle(&self) -> Handle {
        self.parts.handle.clone()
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
        let reach =
            Reach::Alone(Box::new(Alone { transport: self.transport, controller, monitor }));
        Ok(self.parts.run(reach, self.api.map(Connections::Listener), stop).await?)
    }
}

impl Parts {
    /// `place` names the store in errors.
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
        let mut store = store.map_err(unusable)?;
        let (records, mut catalog) = (store.records().map_err(unusable)?, Catalog::new(&directory));
        let clash = |error| {
            Halt::Failed(format!(
                "the site file does not fit what was changed through the API, which is in {place}:\n{error}"
            ))
        };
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

        let ((store_handle, store), (to_queries, queries)) =
            (StoreHandle::new(store), mpsc::channel(MAX_QUERIES));
        let batcher = WriteBatcher::new(store_handle.clone(), retention(&settings));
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

    pub(crate) async fn run(
        self,
        reach: Reach,
        api: Option<Connections>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Halt> {
        let Self { service, batcher, store, handle, mut queries } = self;
        std::thread::Builder::new().name("store".into()).spawn(store).map_err(no_thread)?;
        let is_durable = handle.settings().is_durable();
        let _api = api.map(|connections| api::spawn(connections, handle)).transpose()?;
        let mut core = Core::new(service, reach, batcher, is_durable);
        let outcome = serve(&mut core, &mut queries, stop).await;
        core.batcher.finish().await;
        // Answers may have been waiting for that.
        outcome.map(|()| _ = core.flush(None))
    }
}

async fn serve(
    core: &mut Core,
    queries: &mut mpsc::Receiver<Query>,
    stop: impl Future<Output = ()>,
) -> Result<(), Halt> {
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut stop, mut last_call) = (pin!(stop), None);
    while last_call.is_none_or(|last_call| Instant::now() < last_call && !core.service.is_quiet()) {
        let (mut stops, has_backlog) = (false, core.has_backlog());
        tokio::select! {
            delivery = core.reach.receive(), if !has_backlog => core.take_in(delivery),
            () = tokio::task::yield_now(), if has_backlog => {}
            _ = tick.tick() => core.tick(),
            Some(query) = queries.recv() => core.reach.may_act().map(|()| query(core))?,
            () = core.batcher.written() => {}
            () = &mut stop, if last_call.is_none() => stops = true,
        }
        core.read_ahead();
        for _ in 0..BATCH {
            let Some(sender) = core.serve_next() else { break };
            core.flush(Some(sender))?;
        }
        if last_call.is_none() && (stops || core.is_drained()) {
            // A cluster's calls go on under its next owner.
            if core.reach.fleet().is_some() {
                return core.flush(None);
            }
            core.service.close();
            last_call = Some(Instant::now() + GOODBYE);
        }
        core.flush(None)?;
    }
    Ok(())
}
