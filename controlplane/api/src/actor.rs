//! On whose behalf something is done.

use talkplane_directory::Scope;
use talkplane_mcptt::journal::Event;

/// Whoever has asked for a change or an action, as the audit trail names them.
#[derive(Clone, Debug)]
pub struct Actor {
    /// The address that the request came from, or `signal`.
    pub from: String,
    /// The name of an account, of one of the site file's tokens, or the ID of a user.
    pub operator: Option<String>,
    /// What it may see and change.
    pub scope: Scope,
}

impl Actor {
    /// An actor that no agency confines.
    pub fn of_site(from: impl Into<String>, operator: Option<String>) -> Self {
        Self { from: from.into(), operator, scope: Scope::SITE }
    }

    /// Puts its name to an event. One that concerns no agency is then shown to the actor's own.
    pub fn sign(&self, mut event: Event) -> Event {
        event.from = Some(self.from.clone());
        event.operator = self.operator.as_deref().map(Into::into);
        if event.agencies.is_empty() {
            event.agencies.extend(self.scope.agency().cloned());
        }
        event
    }
}
