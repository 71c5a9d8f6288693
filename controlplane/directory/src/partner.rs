//! A partner system, with the keys of the site file.

use crate::address::ServerAddress;
use crate::permission::Permission;
use crate::secrets::{FloorSecret, PasswordHash, Secret};
use crate::values::{Domain, Id, Span};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use talkplane_sip::mcptt::FUNCTION;
use utoipa::ToSchema;

const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(2);

/// Another MCPTT system, whose users take part in our calls and ours in its.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    #[doc(hidden)]
    pub domain: Domain,
    #[schema(value_type = String)]
    #[doc(hidden)]
    pub address: ServerAddress,
    /// The password that both systems have.
    #[schema(write_only)]
    password: Option<Secret>,
    /// What is stored in place of the password.
    #[schema(write_only)]
    #[doc(hidden)]
    pub password_hash: Option<PasswordHash>,
    /// The key of its floor control, which must then be SRTCP.
    #[schema(write_only)]
    #[doc(hidden)]
    pub floor_key: Option<FloorSecret>,
    /// Whether it may learn who our members are.
    #[serde(default)]
    #[doc(hidden)]
    pub trusted: bool,
    /// The highest floor priority that its users may ask for here, whatever it lets them do at home.
    #[serde(default)]
    pub(crate) priority: u8,
    #[serde(default = "usual_permissions")]
    pub(crate) allow: Vec<Permission>,
    pub(crate) keep_alive: Option<Span>,
    // A node of the first release refuses keys that it does not know, so these are left out unless set.
    /// Whether one trunk serves all its users, or each has an INVITE of its own. Without it, its messages tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub trunk: Option<bool>,
    /// The public service identity that our requests go to, if that is not `sip:mcptt@` its domain.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[doc(hidden)]
    pub identity: Option<Id>,
    /// Where else it takes SIP, such as at its other control nodes. They are tried in turn when it is silent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub(crate) other_addresses: Vec<ServerAddress>,
}

fn usual_permissions() -> Vec<Permission> {
    use Permission::*;
    vec![Emergency, ImminentPeril, CancelEmergency, Broadcast, Adhoc, Regroup]
}

#[doc(hidden)]
impl Partner {
    /// Replaces the password by hashes: for our name in the partner's realm, and for its name in ours.
    pub(crate) fn hashed(mut self, own: &Domain) -> Self {
        if let Some(password) = self.password.take() {
            let [ours, theirs] = [own, &self.domain].map(|domain| format!("{FUNCTION}@{domain}"));
            self.password_hash =
                Some(PasswordHash::new(&password, [(&ours, &self.domain.0), (&theirs, &own.0)]));
        }
        self
    }

    /// Each address that it is given, the preferred first.
    pub fn addresses(&self) -> impl Iterator<Item = &ServerAddress> {
        std::iter::once(&self.address).chain(&self.other_addresses)
    }

    /// How often the partner is asked whether it is there.
    pub fn keep_alive(&self) -> Duration {
        self.keep_alive.map_or(DEFAULT_KEEP_ALIVE, |span| span.0)
    }
}
