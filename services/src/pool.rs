//! Where costly work is done: on as many threads as there are spare cores.

use crate::refusal::Refusal;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use tokio::sync::{Mutex, Semaphore};

/// How many lines users are dealt into.
const LINES: usize = 4096;

/// The turns at the cores.
pub(crate) struct Pool {
    cores: Arc<Semaphore>,
    /// A user's jobs go one at a time, so that one who asks for much does not keep others waiting.
    lines: Vec<Arc<Mutex<()>>>,
    hasher: RandomState,
}

impl Pool {
    /// A pool for the cores that the calling thread may use.
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            cores: Semaphore::new(cores).into(),
            lines: (0..LINES).map(|_| Arc::default()).collect(),
            hasher: RandomState::new(),
        }
    }

    /// Does a user's job in its turn.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        user: &str,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let line =
            self.lines[self.hasher.hash_one(user) as usize % LINES].clone().lock_owned().await;
        let core = self.cores.clone().acquire_owned().await;
        // The job holds both turns, so a caller that gives up does not free them early.
        wait_for(move || (job(), line, core).0).await
    }
}

/// Does a job that waits for another process or the store, and needs no core.
pub(crate) async fn wait_for<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(job)
        .await
        .map_err(|error| Refusal::unavailable(format!("the work has failed: {error}")))
}
