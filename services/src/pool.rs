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
        Self::with_cores(std::thread::available_parallelism().map_or(1, usize::from))
    }

    fn with_cores(cores: usize) -> Self {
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc::channel;
    use std::time::Duration;

    #[tokio::test]
    async fn two_users_jobs_run_on_two_cores_at_once() {
        let pool = Pool::with_cores(2);
        let line = |user: &str| pool.hasher.hash_one(user) as usize % LINES;
        let other =
            (0..100).map(|own| own.to_string()).find(|own| line(own) != line("alice")).unwrap();
        // The first job can end only while the second runs.
        let (signal, signalled) = channel();
        let (first, _) = tokio::join!(
            pool.run("alice", move || signalled.recv_timeout(Duration::from_secs(45)).is_ok()),
            pool.run(&other, move || signal.send(())),
        );
        assert!(first.is_ok_and(|has_met| has_met));
    }
}
