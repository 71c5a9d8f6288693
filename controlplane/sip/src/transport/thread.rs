//! The thread on which a server's connections run, so that they cannot hold up its SIP.

use std::io;
use std::num::NonZero;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// A runtime on a thread of its own, which ends when this is dropped.
#[derive(Debug)]
pub(super) struct IoThread {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl IoThread {
    /// Starts the thread on the cores that the calling one may use. Handshakes get a thread for each further core.
    pub(super) fn start() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let runtime = Builder::new_current_thread()
            .enable_all()
            .thread_name("sip-tls")
            .max_blocking_threads((cores - 1).max(1))
            .build()?;
        let ((stop, stopped), handle) = (oneshot::channel(), runtime.handle().clone());
        std::thread::Builder::new()
            .name("sip-io".into())
            .spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Self { runtime: handle, _stop: stop })
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.runtime
    }
}
