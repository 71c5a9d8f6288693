//! Starting the gateway, and what its parts share while it runs.

use crate::counters::Counters;
use crate::ice::{Port, Routes};
use crate::roster::Roster;
use crate::sessions::Sessions;
use crate::settings::{GatewaySettings, SipAccess};
use axum::Router;
use std::io;
use std::sync::Arc;
use talkplane_api::{EditorHandle, Sample, Throttle};
use talkplane_directory::Directory;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// What the gateway's parts share.
pub(crate) struct Shared {
    pub(crate) settings: GatewaySettings,
    pub(crate) sip: SipAccess,
    pub(crate) roster: Arc<Roster>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) throttle: Throttle,
    pub(crate) counters: Counters,
    /// The gateway's thread, on which each session runs.
    pub(crate) runtime: Handle,
}

/// A gateway whose port is open, and that has yet to run.
pub struct Bound {
    settings: GatewaySettings,
    port: Port,
}

impl Bound {
    /// Opens the port, for UDP and TCP.
    pub fn new(settings: GatewaySettings) -> io::Result<Self> {
        Ok(Self { port: Port::bind(settings.listen)?, settings })
    }

    /// The settings that it was given.
    pub fn settings(&self) -> &GatewaySettings {
        &self.settings
    }

    /// Serves on a new thread, which has the cores of the calling one.
    pub fn start(self, sip: SipAccess) -> io::Result<Gateway> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("gateway-roster")
            .max_blocking_threads(1)
            .build()?;
        let (roster, routes, sessions, throttle, counters) = Default::default();
        let (settings, handle) = (self.settings, runtime.handle().clone());
        let shared =
            Shared { settings, sip, roster, routes, sessions, throttle, counters, runtime: handle };
        {
            let _within = runtime.enter();
            self.port.serve(&shared.routes)?;
        }
        let (stop, stopped) = oneshot::channel::<()>();
        std::thread::Builder::new()
            .name("gateway".into())
            .spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Gateway { shared: shared.into(), _stop: stop.into() })
    }
}

/// A running gateway, which stops when its last clone is dropped.
///
/// In a cluster it outlasts its node's terms as the leader, so its browsers stay in their calls as other clients do.
#[derive(Clone)]
pub struct Gateway {
    shared: Arc<Shared>,
    _stop: Arc<oneshot::Sender<()>>,
}

impl Gateway {
    /// Has it follow a control plane's definitions, which are `directory` now. Returns the route of its sign-in.
    pub fn attach(&self, directory: Directory, editor: &EditorHandle) -> Router {
        let roster = self.shared.roster.clone();
        roster.replace(directory);
        editor.observe(move |edits| roster.apply(edits));
        crate::http::routes(self.shared.clone())
    }

    /// Its counters.
    pub fn counters(&self) -> [Sample; 4] {
        self.shared.counters.samples()
    }

    /// The gauge of its browsers.
    pub fn gauge(&self) -> Sample {
        (
            "browsers",
            "Browsers that have a session at the gateway",
            self.shared.sessions.len() as u64,
        )
    }
}
