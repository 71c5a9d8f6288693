//! Each user's standing emergency, imminent peril or alert.

use serde::Serialize;
use talkplane_dataplane::table::Tier;
use talkplane_directory::Id;
use talkplane_mcptt::{Clocks, DeclarationStatus};
use utoipa::ToSchema;

/// One user's emergency, imminent peril or emergency alert, in a group or a private call.
#[derive(Serialize, ToSchema)]
pub struct Declaration {
    /// A number that no other has had. It is new whenever the user declares more, or repeats an alert.
    id: u64,
    kind: DeclarationKind,
    /// Whether the user has an emergency alert, alone or beside an emergency or imminent peril.
    alert: bool,
    user: Id,
    alias: Option<Id>,
    /// Its group, which is null in a private call.
    group: Option<Id>,
    /// In a private call, the other party.
    other_party: Option<Id>,
    /// The private call, or the group's call if one runs.
    call: Option<u64>,
    /// When the user first declared anything of what stands.
    since: String,
    /// How long ago that was.
    seconds: u64,
    /// The user's latest position, in degrees north and east.
    position: Option<[f64; 2]>,
    /// How long ago that position was reported, if that is known.
    position_seconds: Option<u64>,
}

/// The most serious thing that a user has declared.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum DeclarationKind {
    Emergency,
    ImminentPeril,
    Alert,
}

impl Declaration {
    /// Shows a declaration as it is at this moment.
    pub fn new(status: DeclarationStatus, clocks: Clocks) -> Self {
        Self {
            id: status.number,
            kind: match status.priority {
                Tier::Emergency => DeclarationKind::Emergency,
                Tier::ImminentPeril => DeclarationKind::ImminentPeril,
                Tier::Normal => DeclarationKind::Alert,
            },
            alert: status.has_alert,
            user: status.user,
            alias: status.alias,
            group: status.group,
            other_party: status.other_party,
            call: status.call.map(|call| call.0),
            since: clocks.to_text(status.since),
            seconds: clocks.0.saturating_duration_since(status.since).as_secs(),
            position: status.position.map(|position| position.degrees().into()),
            position_seconds: status.position_seconds,
        }
    }
}
