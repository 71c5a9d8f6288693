//! What a private call has, and a group call has not (TS 24.379 11.1).

use super::declarations::Declarations;
use std::collections::BTreeSet;
use talkplane_directory::{Id, UserKey};

/// Whom a private call is to, and its emergency state, which ends with it.
pub(crate) struct PrivateCall {
    /// Whether it is for the first of several users who answers.
    pub(crate) is_first_to_answer: bool,
    /// The users who are called, or a partner's functional alias. Once it is answered, only that user.
    pub(crate) callees: Vec<Id>,
    /// The functional alias by which they are called.
    pub(crate) called_alias: Option<Id>,
    /// The MIKEY message with the call's key (PCK), for the party whose Connect has to carry it.
    pub(crate) pck_message: Option<Vec<u8>>,
    /// Whether the caller has been told that it rings.
    pub(crate) has_rung: bool,
    /// The parties who have declared an emergency.
    pub(crate) declared: BTreeSet<UserKey>,
    /// The parties whose emergency alert stands.
    pub(crate) alerts: BTreeSet<UserKey>,
    /// An entry for each party that is in either of those.
    pub(crate) declarations: Declarations,
}

impl PrivateCall {
    /// A call to at least one callee.
    pub(crate) fn new(
        is_first_to_answer: bool,
        callees: Vec<Id>,
        called_alias: Option<Id>,
    ) -> Self {
        let (pck_message, has_rung, declared, alerts, declarations) = Default::default();
        Self {
            is_first_to_answer,
            callees,
            called_alias,
            pck_message,
            has_rung,
            declared,
            alerts,
            declarations,
        }
    }

    /// Forgets the declarations of the parties who no longer have an emergency or an alert.
    pub(crate) fn prune_declarations(&mut self) {
        self.declarations.retain(|user| self.declared.contains(user) || self.alerts.contains(user));
    }

    /// The callee or, while several ring, the first of them.
    pub(crate) fn callee(&self) -> &Id {
        self.callees.first().expect("a private call is refused unless it has a callee")
    }

    /// Whether the callee is a functional alias that its own system has yet to resolve.
    pub(crate) fn calls_alias(&self) -> bool {
        self.called_alias.as_ref() == Some(self.callee())
    }
}
