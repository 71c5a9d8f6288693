//! Why an operator's request was refused.

use axum::http::StatusCode;
use serde::Serialize;
use std::fmt;
use talkplane_directory::{Fault, Finding};
use talkplane_mcptt::Refusal;
use talkplane_store::StoreError;
use utoipa::ToSchema;

/// How many mistakes are shown. One in a file can cause thousands more.
const MOST_SHOWN: usize = 20;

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

/// Puts each finding in a line for people to read.
pub(crate) fn describe(findings: &[Finding]) -> Vec<String> {
    let line = |(place, fault): &Finding| {
        let parts = [place.clone().unwrap_or_default(), fault.key(), fault.message.clone()];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": ")
    };
    let more =
        (findings.len() > MOST_SHOWN).then(|| format!("and {} more", findings.len() - MOST_SHOWN));
    findings.iter().take(MOST_SHOWN).map(line).chain(more).collect()
}

impl Problem {
    pub(crate) fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string(), field: None }
    }

    pub(crate) fn invalid(findings: &[Finding]) -> Self {
        let field = findings.first().map(|(_, fault)| fault.key()).filter(|key| !key.is_empty());
        Self { field, ..Self::new(StatusCode::UNPROCESSABLE_ENTITY, describe(findings).join("\n")) }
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

    pub(crate) fn status(&self) -> StatusCode {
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
        Self::invalid(&[(None, fault)])
    }
}

impl From<Vec<Finding>> for Problem {
    fn from(findings: Vec<Finding>) -> Self {
        Self::invalid(&findings)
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
            StoreError::Full | StoreError::OverQuota => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, format!("the store cannot be used, so nothing was changed: {error}"))
    }
}
