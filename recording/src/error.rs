//! Why an archive could not be written or read.

use serde::{Deserialize, Serialize};

/// Why an archive could not be written or read.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, thiserror::Error)]
pub enum Error {
    /// The disk, or the index, has failed.
    #[error("{0}")]
    Storage(String),
    /// There is no such burst or hold, or it has expired.
    #[error("there is no such {0}")]
    Missing(String),
    /// These media nodes did not answer.
    #[error("these media nodes do not answer: {}", .0.join(", "))]
    Unreachable(Vec<String>),
    /// The request cannot be served as it is.
    #[error("{0}")]
    Refused(String),
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::Storage(cause.to_string())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Storage(format!("the index: {cause}"))
    }
}

impl From<postcard::Error> for Error {
    fn from(cause: postcard::Error) -> Self {
        Self::Storage(format!("a record cannot be read: {cause}"))
    }
}
