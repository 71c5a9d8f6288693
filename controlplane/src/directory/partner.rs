//! A partner system, with the keys of the site file.

use super::{Domain, Permission, Place, Secret, Span};
use serde::Deserialize;
use std::time::Duration;

const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(2);

/// Another MCPTT system, whose users take part in our calls and ours in its.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    pub(crate) domain: Domain,
    pub(crate) address: Place,
    /// Both systems have the same one.
    pub(crate) password: Secret,
    /// It may learn who our members are.
    #[serde(default)]
    pub(crate) trusted: bool,
    /// The most that its users may ask for here, whatever it lets them do at home.
    #[serde(default)]
    pub(super) priority: u8,
    #[serde(default = "usual_permissions")]
    pub(super) allow: Vec<Permission>,
    pub(super) keep_alive: Option<Span>,
}

fn usual_permissions() -> Vec<Permission> {
    use Permission::*;
    vec![Emergency, ImminentPeril, CancelEmergency, Broadcast, Adhoc, Regroup]
}

impl Partner {
    pub(crate) fn keep_alive(&self) -> Duration {
        self.keep_alive.map_or(DEFAULT_KEEP_ALIVE, |span| span.0)
    }
}
