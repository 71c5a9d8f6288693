//! The way to the control thread.

use crate::actor::Actor;
use crate::problem::Problem;
use crate::request::{Command, Query, Reply, Request};
use std::time::Duration;
use talkplane_directory::Scope;
use talkplane_store::StoreError;
use tokio::sync::{mpsc, watch};

const MAX_REQUESTS: usize = 64;
/// How long a command's answer waits for the store. The command has been carried out by then.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

/// The sender of requests to the control thread.
#[derive(Clone)]
pub struct ControlHandle {
    requests: mpsc::Sender<Request>,
    stored: watch::Receiver<u64>,
}

impl ControlHandle {
    /// Makes a handle, and the queue that the control thread reads. `stored` follows the store's last batch.
    pub fn new(stored: watch::Receiver<u64>) -> (Self, mpsc::Receiver<Request>) {
        let (requests, queue) = mpsc::channel(MAX_REQUESTS);
        (Self { requests, stored }, queue)
    }

    /// Sends a request, and waits for its reply.
    pub async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Problem> {
        let (reply, answer) = Reply::channel();
        let _ = self.requests.send(request(reply)).await;
        answer.await.map_err(|_| Problem::stopping())
    }

    /// Sends a request from a thread that may block, and waits for its reply.
    pub fn ask_blocking<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Problem> {
        let (reply, answer) = Reply::channel();
        let _ = self.requests.blocking_send(request(reply));
        answer.blocking_recv().map_err(|_| Problem::stopping())
    }

    /// Sends a query about what is within a scope, and waits for its reply.
    pub(crate) async fn query<T>(
        &self,
        scope: &Scope,
        query: impl FnOnce(Reply<T>) -> Query,
    ) -> Result<T, Problem> {
        self.ask(|reply| Request::Query(query(reply), scope.clone())).await
    }

    /// Has an actor's command carried out, and returns once it is stored and in the audit trail.
    pub async fn command(&self, actor: Actor, command: Command) -> Result<(), Problem> {
        let batch = self.ask(|reply| Request::Command { command, actor, reply }).await??;
        let mut stored = self.stored.clone();
        let ended = stored.wait_for(|&ended| ended >= batch.unwrap_or(0));
        match tokio::time::timeout(STORE_TIMEOUT, ended).await {
            Ok(Err(_)) => Err(StoreError::Deposed.into()),
            _ => Ok(()),
        }
    }

    /// Does what [`Self::command`] does, for a command that has a result.
    pub async fn command_for<T>(
        &self,
        actor: Actor,
        command: impl FnOnce(Reply<T>) -> Command,
    ) -> Result<T, Problem> {
        let (reply, result) = Reply::channel();
        self.command(actor, command(reply)).await?;
        result.await.map_err(|_| Problem::stopping())
    }
}
