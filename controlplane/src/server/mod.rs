//! Joins the service to its sockets, its store, the clock and the data plane.

mod core;
mod handle;
mod triage;

pub(crate) use core::Core;
pub use handle::Handle;
pub(crate) use triage::Source;

use crate::Settings;
use crate::api;
use crate::catalog::Catalog;
use crate::directory::Directory;
use crate::procedures::{Capacity, Clocks};
use crate::settings::Retention;
use crate::sip::Service;
use crate::store::{Keeper, Saver, Sqlite, Store};
use handle::{Loader, Query};
use std::net::{SocketAddr, TcpListener};
use std::pin::pin;
use std::time::{Duration, Instant};
use talkplane_dataplane::{self as dataplane, CommandError, Controller, Monitor};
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
pub struct ServerError(String);

/// A control plane whose sockets and store are open.
pub struct Server {
    service: Service,
    transport: Transport,
    saver: Saver,
    store: Box<dyn FnOnce() + Send>,
    api: Option<TcpListener>,
    handle: Handle,
    queries: mpsc::Receiver<Query>,
}

fn retention(settings: &Settings) -> Retention {
    let most = if settings.state.is_some() { u32::MAX } else { MOST_IN_MEMORY };
    Retention { max_entries: settings.history.max_entries.min(most), ..settings.history }
}

impl Server {
    /// Opens the sockets, and takes up what was stored. It must be called within a Tokio runtime.
    ///
    /// `reload` reads the site file again. Its error is shown as it is.
    pub async fn bind(
        settings: Settings,
        mut directory: Directory,
        media: &dataplane::Settings,
        reload: impl Fn() -> Result<(Settings, Directory), String> + Send + Sync + 'static,
    ) -> Result<Self, ServerError> {
        let unheard = |what: &str, address: SocketAddr, cause| {
            ServerError(format!("cannot listen for {what} on {address}: {cause}"))
        };
        let mut transport = Transport::new(MAX_CONNECTIONS);
        transport.secure(settings.tls.clone());
        for &(protocol, address) in &settings.listen {
            transport
                .listen(protocol, address)
                .map_err(|cause| unheard(&format!("SIP over {protocol}"), address, cause))?;
        }
        let api = settings
            .api
            .as_ref()
            .map(|api| {
                TcpListener::bind(api.listen).map_err(|cause| unheard("HTTP", api.listen, cause))
            })
            .transpose()?;

        let file = settings.state.clone().unwrap_or_default();
        let unusable =
            |cause| ServerError(format!("cannot use the state file {}: {cause}", file.display()));
        let mut store = Sqlite::open(settings.state.as_deref()).map_err(unusable)?;
        let (records, mut catalog) = (store.records().map_err(unusable)?, Catalog::new(&directory));
        let clash = |error| {
            ServerError(format!(
                "the site file does not fit what was changed through the API, which is in {}:\n{error}",
                file.display()
            ))
        };
        let (edits, mut stale) =
            catalog.resume(&records).map_err(|problem| clash(problem.error))?;
        directory.apply(&edits);
        directory.set_ad_hoc(directory.ad_hoc().clone());

        let capacity =
            Capacity { ports: media.ports, calls: media.max_calls, legs: media.max_legs };
        let mut service = Service::new(
            settings.clone(),
            directory,
            media.addresses.clone(),
            capacity,
            Instant::now(),
        );
        stale.extend(service.restore(&records, Clocks::now()));
        // At once, so that no later change of the same definition can be overwritten.
        store.write(stale).map_err(unusable)?;

        let ((keeper, store), (to_queries, queries)) =
            (Keeper::new(store), mpsc::channel(MAX_QUERIES));
        let saver = Saver::new(keeper.clone(), retention(&settings));
        let handle = Handle::new(
            to_queries,
            catalog,
            keeper,
            saver.progress(),
            settings,
            Box::new(reload) as Loader,
        );
        Ok(Self { service, transport, saver, store: Box::new(store), api, handle, queries })
    }

    /// How many users it has, and how many groups.
    pub fn size(&self) -> (usize, usize) {
        self.service.system.directory.size()
    }

    /// The way to reload and drain it while it runs.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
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
        let Self { service, transport, saver, store, api, handle, mut queries } = self;
        let no_thread = |error| ServerError(format!("cannot start a thread: {error}"));
        std::thread::Builder::new().name("store".into()).spawn(store).map_err(no_thread)?;
        let is_durable = handle.settings().state.is_some();
        let _api = api
            .map(|listener| api::spawn(listener, handle, monitor))
            .transpose()
            .map_err(no_thread)?;
        let mut core = Core::new(service, transport, controller, saver, is_durable);
        let outcome = serve(&mut core, &mut queries, stop).await;
        core.saver.finish().await;
        outcome.map_err(|error| ServerError(error.to_string()))
    }
}

async fn serve(
    core: &mut Core,
    queries: &mut mpsc::Receiver<Query>,
    stop: impl Future<Output = ()>,
) -> Result<(), CommandError> {
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut stop, mut last_call) = (pin!(stop), None);
    while last_call.is_none_or(|last_call| Instant::now() < last_call && !core.service.is_quiet()) {
        let (mut stops, has_backlog) = (false, core.has_backlog());
        tokio::select! {
            delivery = core.transport.receive(), if !has_backlog => core.take_in(delivery),
            () = tokio::task::yield_now(), if has_backlog => {}
            _ = tick.tick() => core.tick(),
            Some(query) = queries.recv() => query(core),
            () = core.saver.written() => {}
            () = &mut stop, if last_call.is_none() => stops = true,
        }
        core.read_ahead();
        for _ in 0..BATCH {
            let Some(sender) = core.serve_next() else { break };
            core.flush(Some(sender))?;
        }
        if last_call.is_none() && (stops || core.is_drained()) {
            core.service.close();
            last_call = Some(Instant::now() + GOODBYE);
        }
        core.flush(None)?;
    }
    Ok(())
}
