//! A user, with the keys of the site file.

use super::{Id, Secret};
use serde::Deserialize;

/// Someone who may register.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub(crate) id: Id,
    /// Without one, the user can come only through a trusted core.
    pub(crate) password: Option<Secret>,
    #[serde(default)]
    pub(crate) priority: u8,
    #[serde(default)]
    pub(crate) allow: Vec<Permission>,
    #[serde(default)]
    pub(crate) affiliate: Vec<Id>,
    pub(crate) alias: Option<Id>,
    #[serde(default)]
    pub(crate) private: bool,
    #[serde(default)]
    pub(crate) profile: Profile,
}

impl User {
    pub(crate) fn may(&self, permission: Permission) -> bool {
        self.allow.contains(&permission)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Permission {
    Emergency,
    ImminentPeril,
    CancelEmergency,
    Broadcast,
    Adhoc,
    Regroup,
    SuperviseFloor,
}

/// What the user's client understands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Profile {
    #[default]
    Mcptt,
    /// Release 13 floor control.
    Legacy,
    /// Plain SIP and SDP.
    Phone,
}
