//! What all routes share.

use super::recordings::Turns;
use crate::accounts::Accounts;
use crate::accounts::secrets::SlowLane;
use crate::actor::Actor;
use crate::backend::{Backend, Site};
use crate::control::ControlHandle;
use crate::editor::EditorHandle;
use crate::names::Names;
use crate::problem::Problem;
use crate::throttle::Throttle;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use talkplane_recording::Library;
use talkplane_store::StoreHandle;
use tokio::sync::{Semaphore, SemaphorePermit};
use utoipa_axum::router::OpenApiRouter;

/// How many sign-ins may wait for their password's hash, and how many for the provider.
const MOST_HASHING: usize = 128;
const MOST_AT_PROVIDER: usize = 32;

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
    recording_turns: Turns,
    throttle: Throttle,
    hashing: SlowLane,
    provider_requests: SlowLane,
    refused_sign_ins: AtomicU64,
}

impl Api {
    pub(super) fn new(backend: Backend) -> Self {
        Self(Arc::new(Shared {
            backend,
            started: Instant::now(),
            import_percent: AtomicU8::new(0),
            captures: Semaphore::new(1),
            recording_turns: Turns::default(),
            throttle: Throttle::default(),
            hashing: SlowLane::new(MOST_HASHING),
            provider_requests: SlowLane::new(MOST_AT_PROVIDER),
            refused_sign_ins: AtomicU64::new(0),
        }))
    }

    pub(super) fn control(&self) -> &ControlHandle {
        self.0.backend.control()
    }

    pub(super) fn editor(&self) -> &EditorHandle {
        self.0.backend.editor()
    }

    pub(super) fn names(&self) -> &Names {
        self.editor().names()
    }

    pub(super) fn accounts(&self) -> &Accounts {
        self.0.backend.accounts()
    }

    /// The wrong passwords that have been tried for accounts.
    pub(super) fn throttle(&self) -> &Throttle {
        &self.0.throttle
    }

    /// Where passwords are hashed.
    pub(super) fn hashing(&self) -> &SlowLane {
        &self.0.hashing
    }

    /// Where the identity provider is asked.
    pub(super) fn provider_requests(&self) -> &SlowLane {
        &self.0.provider_requests
    }

    pub(super) fn note_refused_sign_in(&self) {
        self.0.refused_sign_ins.fetch_add(1, Relaxed);
    }

    pub(super) fn refused_sign_ins(&self) -> u64 {
        self.0.refused_sign_ins.load(Relaxed)
    }

    pub(super) fn store(&self) -> &StoreHandle {
        self.0.backend.store()
    }

    /// The site's recordings, if it has a recorder.
    pub(super) fn library(&self) -> Option<&Library> {
        self.0.backend.library()
    }

    pub(super) fn recording_turns(&self) -> &Turns {
        &self.0.recording_turns
    }

    pub(super) fn site(&self) -> &dyn Site {
        self.0.backend.site()
    }

    pub(super) async fn reload(&self, actor: Actor) -> Result<(), Problem> {
        self.0.backend.reload(actor).await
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
