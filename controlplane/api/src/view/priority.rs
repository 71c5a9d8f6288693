//! The priority of a call.

use serde::{Deserialize, Serialize};
use talkplane_dataplane::table::Tier;
use talkplane_mcptt::journal;
use utoipa::ToSchema;

/// How urgent a call or a group is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Priority {
    Normal,
    ImminentPeril,
    Emergency,
}

impl From<journal::Priority> for Priority {
    fn from(priority: journal::Priority) -> Self {
        match priority {
            journal::Priority::Normal => Self::Normal,
            journal::Priority::ImminentPeril => Self::ImminentPeril,
            journal::Priority::Emergency => Self::Emergency,
        }
    }
}

impl From<Priority> for Tier {
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::Normal => Self::Normal,
            Priority::ImminentPeril => Self::ImminentPeril,
            Priority::Emergency => Self::Emergency,
        }
    }
}
