//! Why an operator's request was refused.

use axum::http::StatusCode;
use serde::Serialize;
use std::fmt;
use talkplane_directory::{Fault, Findings};
use talkplane_mcptt::Refusal;
use talkplane_store::StoreError;
use utoipa::ToSchema;

/// Why a request was refused. A refused request changes nothing.
#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    #[serde(skip)]
    status: StatusCode,
    /// The cause and the remedy, with one line for each mistake.
    error: String,
    /// The key of the first mistake, such as `members[2]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

impl Problem {
    /// Refuses a request with any status.
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string(), field: None }
    }

    /// Refuses a request for a mistake in one key.
    pub fn in_field(key: &str, message: impl ToString) -> Self {
        Fault { path: vec![key.into()], message: message.to_string() }.into()
    }

    /// Refuses a request that the procedures have refused. `cause` is the words that a client would get.
    pub fn refused(refusal: Refusal, cause: String) -> Self {
        use Refusal::*;
        let status = match refusal {
            NoSuchCall | NoSuchUser | NoSuchRegroup | NotParticipant | NothingToCancel => {
                StatusCode::NOT_FOUND
            }
            PartnerSilent => StatusCode::GATEWAY_TIMEOUT,
            NoCapacity | NoPort | Ended(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, cause)
    }

    /// Refuses a request that cannot be served as things are now.
    pub fn conflict(cause: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, cause)
    }

    /// Refuses a request whose file has a mistake.
    pub fn unprocessable(cause: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }

    pub(crate) fn internal(cause: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
    }

    /// The status of the refusal.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Refuses a request that names a user, a group or the like that does not exist.
    pub fn missing(what: &str, id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no {what} {id:?}"))
    }

    pub(crate) fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.error)
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        Findings::from((None, fault)).into()
    }
}

impl From<Findings> for Problem {
    fn from(findings: Findings) -> Self {
        Self { field: findings.first_key(), ..Self::unprocessable(findings.lines().join("\n")) }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::Deposed => {
                let cause =
                    format!("{error}; look whether the change was made, and if not ask again");
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, cause);
            }
            StoreError::Isolated => StatusCode::SERVICE_UNAVAILABLE,
            StoreError::Full | StoreError::OverQuota => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, format!("the store cannot be used, so nothing was changed: {error}"))
    }
}
