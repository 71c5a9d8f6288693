//! Why an operator's request was refused.

use crate::directory::{Fault, Finding};
use crate::procedures::Refusal;
use crate::store::StoreError;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

/// One mistake in a file can cause thousands more.
const MOST_SHOWN: usize = 20;

/// Why a request was refused. A refused request changes nothing.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Problem {
    #[serde(skip)]
    pub(crate) status: StatusCode,
    /// The cause and the remedy, with one line for each mistake.
    pub(crate) error: String,
    /// The key of the first mistake, such as `members[2]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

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

    pub(crate) fn in_field(key: &str, message: impl ToString) -> Self {
        Fault { path: vec![key.into()], message: message.to_string() }.into()
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(crate) fn missing(what: &str, id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no {what} {id:?}"))
    }

    pub(crate) fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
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

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        let status = match refusal {
            NoSuchCall | NoSuchUser | NoSuchRegroup | NotParticipant | NothingToCancel => {
                StatusCode::NOT_FOUND
            }
            PartnerSilent => StatusCode::GATEWAY_TIMEOUT,
            NoCapacity | NoPort | Ended(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, crate::sip::explain(refusal))
    }
}
