//! The rights that users and partners can be given.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a user may do only if it is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Permission {
    /// Start an emergency call, or send an emergency alert.
    Emergency,
    /// Start an imminent peril call.
    ImminentPeril,
    /// Cancel a group's emergency or imminent peril, and another user's alert.
    CancelEmergency,
    /// Start a broadcast call.
    Broadcast,
    /// Ask for the floor during a broadcast.
    OverrideBroadcast,
    /// Start an ad hoc call.
    Adhoc,
    /// Change or end an ad hoc call that another user started.
    ManageAdhoc,
    /// Form and cancel regroups.
    Regroup,
    /// Revoke a talker, and cancel queued requests.
    SuperviseFloor,
    /// Have members answer automatically.
    ForceAnswer,
    /// Take a functional alias from its holder.
    TakeOverAlias,
    /// Change another user's affiliations.
    RemoteAffiliation,
    /// Change the group that another user talks on.
    RemoteSelection,
    /// Make private calls, and ask to be called back.
    PrivateCall,
    /// Make groups by XCAP, and change and delete those that it owns.
    ManageGroups,
}
