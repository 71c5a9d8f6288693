//! The way into a running control plane from other threads.

use talkplane_api::{Actor, Backend, Command, Drain, Request};

/// What the audit trail gives as the origin of a [`Handle`]'s requests.
const FROM: &str = "signal";

/// The way to reload and drain a [`crate::Server`] while it runs.
#[derive(Clone)]
pub struct Handle(Backend);

impl Handle {
    pub(super) fn new(backend: Backend) -> Self {
        Self(backend)
    }

    /// Reads the site file again. If it has a mistake, nothing changes.
    pub async fn reload(&self) -> Result<(), String> {
        self.0.reload(Actor::of_site(FROM, None)).await.map_err(|problem| problem.to_string())
    }

    /// Refuses new calls except emergency calls, and stops the server once none is left.
    pub async fn drain_and_stop(&self) {
        // A server that does not answer is stopping anyway.
        let _ = self
            .0
            .control()
            .command(Actor::of_site(FROM, None), Command::Drain(Drain::ThenStop))
            .await;
    }

    /// Waits for the control thread to answer. False if it has ended.
    pub(crate) async fn ping(&self) -> bool {
        self.0.control().ask(Request::Ping).await.is_ok()
    }
}
