//! Why a control plane stops.

use talkplane_store::{Handover, StoreError};

/// Why a control plane could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ServerError(String);

impl ServerError {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }

    pub(crate) fn no_thread(error: std::io::Error) -> Self {
        Self(format!("cannot start a thread: {error}"))
    }
}

/// Why the control thread has to stop.
#[derive(Debug)]
pub(crate) enum Halt {
    /// The node's cluster may have another leader by now.
    Deposed,
    /// The node has led without etcd, and has this for the next leader.
    Reunited(Box<Handover>),
    /// A single server has left its calls in its state file, for the next run.
    Restart,
    Failed(String),
}

impl From<Halt> for ServerError {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Deposed | Halt::Reunited(_) => Self::new(StoreError::Deposed),
            Halt::Restart => Self::new("the server was asked to restart"),
            Halt::Failed(cause) => Self(cause),
        }
    }
}

impl From<ServerError> for Halt {
    fn from(error: ServerError) -> Self {
        Self::Failed(error.0)
    }
}
