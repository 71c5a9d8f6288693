//! What all routes share.

use crate::backend::{Backend, Site};
use crate::control::ControlHandle;
use crate::editor::EditorHandle;
use crate::problem::Problem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_store::StoreHandle;
use tokio::sync::{Semaphore, SemaphorePermit};
use utoipa_axum::router::OpenApiRouter;

/// Some routes, with their part of the OpenAPI document.
pub(super) type Routes = OpenApiRouter<Api>;

/// The state of the HTTP server.
#[derive(Clone)]
pub(super) struct Api(Arc<Shared>);

struct Shared {
    backend: Backend,
    started: Instant,
    /// How far a running import is, from 1 to 100, or else 0.
    import_percent: AtomicU8,
    captures: Semaphore,
}

impl Api {
    pub(super) fn new(backend: Backend) -> Self {
        Self(Arc::new(Shared {
            backend,
            started: Instant::now(),
            import_percent: AtomicU8::new(0),
            captures: Semaphore::new(1),
        }))
    }

    pub(super) fn control(&self) -> &ControlHandle {
        self.0.backend.control()
    }

    pub(super) fn editor(&self) -> &EditorHandle {
        self.0.backend.editor()
    }

    pub(super) fn store(&self) -> &StoreHandle {
        self.0.backend.store()
    }

    pub(super) fn site(&self) -> &dyn Site {
        self.0.backend.site()
    }

    pub(super) async fn reload(&self, from: String) -> Result<(), Problem> {
        self.0.backend.reload(from).await
    }

    pub(super) async fn check_restart(&self) -> Result<(), Problem> {
        self.0.backend.check_restart().await
    }

    pub(super) fn uptime(&self) -> Duration {
        self.0.started.elapsed()
    }

    /// How far an import is, if one runs.
    pub(super) fn import_percent(&self) -> Option<u8> {
        Some(self.0.import_percent.load(Relaxed)).filter(|percent| *percent > 0)
    }

    pub(super) fn set_import_percent(&self, percent: Option<u8>) {
        self.0.import_percent.store(percent.unwrap_or(0), Relaxed);
    }

    /// Takes the one turn to capture packets, unless a capture runs.
    pub(super) fn capture_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.0.captures.try_acquire().ok()
    }
}
