//! Asking one of the client's tasks for something.

use crate::Error;
use tokio::sync::{mpsc, oneshot};

/// Where a task sends the outcome of what it was asked for.
pub(crate) type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// Sends a task a command, and waits for its reply.
pub(crate) async fn ask<C, T>(
    task: &mpsc::Sender<C>,
    command: impl FnOnce(Reply<T>) -> C,
) -> Result<T, Error> {
    let (reply, outcome) = oneshot::channel();
    task.send(command(reply)).await.map_err(|_| Error::Ended)?;
    outcome.await.map_err(|_| Error::Ended)?
}
