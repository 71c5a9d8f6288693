//! The settings that are in force, and reloading the site file.

use crate::settings::Settings;
use std::sync::{Arc, OnceLock};
use talkplane_api::{Actor, ApiSettings, ControlHandle, Editor, Problem, Request, Site};
use talkplane_directory::Directory;
use talkplane_sip::transport::Tls;
use tokio::sync::watch;

/// The function that reads the site file.
pub(crate) type Loader = Arc<dyn Fn() -> Result<(Settings, Directory), String> + Send + Sync>;
type Recipient = Box<dyn Fn((Settings, Directory)) + Send + Sync>;
/// The function that asks the program which would follow this one whether it accepts the site file.
pub(super) type SuccessorCheck = Box<dyn Fn() -> Result<(), String> + Send + Sync>;

/// The way to read the site file again.
pub(crate) struct SiteFile {
    pub(crate) load: Loader,
    /// The function that is given what a reload has put in force.
    pub(crate) taken_up: Option<Recipient>,
    /// The check before a restart, if this process can restart itself.
    pub(crate) successor: Arc<OnceLock<SuccessorCheck>>,
}

/// The site of a running control plane.
pub(super) struct RunningSite {
    settings: watch::Sender<Settings>,
    file: SiteFile,
    control: ControlHandle,
}

impl RunningSite {
    /// Makes the site, and the receiver from which the control thread takes its settings after a reload.
    pub(super) fn new(
        settings: Settings,
        file: SiteFile,
        control: ControlHandle,
    ) -> (Self, watch::Receiver<Settings>) {
        let (settings, receiver) = watch::channel(settings);
        (Self { settings, file, control }, receiver)
    }
}

impl Site for RunningSite {
    fn domain(&self) -> String {
        self.settings.borrow().domain.clone()
    }

    fn api(&self) -> Option<ApiSettings> {
        self.settings.borrow().api.clone()
    }

    fn tls(&self) -> Option<Tls> {
        self.settings.borrow().tls.clone()
    }

    fn check_restart(&self) -> Result<(), Problem> {
        if self.settings.borrow().cluster.is_some() {
            return Err(Problem::conflict("a cluster's nodes are restarted in turn; drain each"));
        }
        if !self.settings.borrow().is_durable() {
            return Err(Problem::conflict("the site file has no `state`, so every call would end"));
        }
        let check = self.file.successor.get();
        check.ok_or(Problem::conflict("this server cannot restart itself"))?()
            .map_err(Problem::unprocessable)
    }

    fn reload(&self, editor: &mut Editor, actor: &Actor) -> Result<(), Problem> {
        let (settings, directory) = (self.file.load)().map_err(Problem::unprocessable)?;
        let settings = self.settings.borrow().reloaded(settings)?;
        editor.reload(&directory, actor)?;
        self.settings.send_replace(settings.clone());
        if let Some(taken_up) = &self.file.taken_up {
            taken_up((settings, directory));
        }
        self.control.ask_blocking(Request::ApplySettings)
    }
}
