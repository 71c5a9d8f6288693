//! Users' registrations and affiliations.

use serde::Serialize;
use talkplane_directory::{Agency, Id, Place};
use utoipa::ToSchema;

/// A user that has registered.
#[derive(Serialize, ToSchema)]
pub struct Registration {
    /// The user's MCPTT ID.
    pub user: Id,
    /// What people call it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The organisation that it belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agency: Option<Agency>,
    /// The functional aliases that it holds.
    pub aliases: Vec<Id>,
    /// The user's clients.
    pub clients: Vec<RegisteredClient>,
}

/// One registered device of a user.
#[derive(Serialize, ToSchema)]
pub struct RegisteredClient {
    /// The MCPTT client ID, or the nearest thing to one.
    pub name: String,
    /// Where its SIP comes from.
    #[schema(value_type = String)]
    pub address: Place,
    /// How long its registration lasts.
    pub expires_seconds: u64,
    /// Whether it is authorised for the MCPTT service.
    pub signed_in: bool,
    /// The groups that it is affiliated to.
    pub groups: Vec<Id>,
    /// Where it is, in degrees north and east.
    pub position: Option<[f64; 2]>,
    /// How long ago it reported that position. It is null if that is not known, as after a failover.
    pub position_seconds: Option<u64>,
}

/// A user that is affiliated to a group.
#[derive(Serialize, ToSchema)]
pub struct Affiliation {
    /// The user's MCPTT ID.
    pub user: Id,
    /// What people call it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Whether it is in the group's call, or invited to it.
    pub in_call: bool,
}
