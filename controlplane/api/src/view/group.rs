//! The state of groups: regroups and emergencies.

use super::priority::Priority;
use serde::Serialize;
use std::collections::BTreeSet;
use talkplane_directory::Id;
use talkplane_mcptt::stored::{SavedDeclaration, SavedEmergency, SavedRegroup};
use utoipa::ToSchema;

/// A regroup or temporary group of ours.
#[derive(Serialize, ToSchema)]
pub struct Regroup {
    id: Id,
    creator: Id,
    template: Option<Id>,
    groups: BTreeSet<Id>,
    users: BTreeSet<Id>,
    broadcast: bool,
    importance: u8,
}

/// A group's emergency or imminent peril, and its emergency alerts.
#[derive(Serialize, ToSchema)]
pub struct Emergency {
    group: Id,
    /// The group's priority, which is `normal` if there are only alerts.
    priority: Priority,
    /// When it took that priority, or had its first alert.
    since: String,
    /// The first declaration.
    cause: Option<Declaration>,
    /// Everyone who has declared it.
    declared: Vec<Id>,
    alerts: Vec<Declaration>,
}

/// Who declared an emergency or sent an alert, and from where.
#[derive(Serialize, ToSchema)]
#[schema(as = Plea)]
struct Declaration {
    user: Id,
    alias: Option<Id>,
    /// Degrees north and east.
    position: Option<[f64; 2]>,
}

impl From<SavedRegroup> for Regroup {
    fn from(regroup: SavedRegroup) -> Self {
        Self {
            id: regroup.id,
            creator: regroup.creator,
            template: regroup.template,
            groups: regroup.groups,
            users: regroup.users,
            broadcast: regroup.broadcast,
            importance: regroup.importance,
        }
    }
}

impl From<SavedEmergency> for Emergency {
    fn from(emergency: SavedEmergency) -> Self {
        Self {
            group: emergency.group,
            priority: emergency.priority.into(),
            since: emergency.since,
            cause: emergency.cause.map(Into::into),
            declared: emergency.declared,
            alerts: emergency.alerts.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<SavedDeclaration> for Declaration {
    fn from(declaration: SavedDeclaration) -> Self {
        Self { user: declaration.user, alias: declaration.alias, position: declaration.position }
    }
}
