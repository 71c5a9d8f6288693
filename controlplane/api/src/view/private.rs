//! What a private call shows beside what every call does.

use serde::Serialize;
use talkplane_directory::Id;
use talkplane_mcptt::journal::PrivateKind;
use utoipa::ToSchema;

/// Whom a private call is to, and of what kind it is.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct PrivateCall {
    /// The user who is called. While a first-to-answer call rings, the first of those who are.
    callee: Id,
    first_to_answer: bool,
    /// Whether it has no floor control, so that both talk at once.
    full_duplex: bool,
}

impl PrivateCall {
    pub(super) fn new(callee: &Id, kind: PrivateKind) -> Self {
        let PrivateKind { first_to_answer, full_duplex } = kind;
        Self { callee: callee.clone(), first_to_answer, full_duplex }
    }
}
