//! Records: JSON under a table and an ID.

use talkplane_directory::Kind;

/// The kinds of record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    /// What the API has changed of the site file's definitions.
    Defined(Kind),
    /// Each user's registrations, affiliations and functional aliases.
    Presence,
    /// Regroups and temporary groups.
    Regroups,
    /// Each group's emergency, imminent peril and alerts.
    Emergencies,
    /// Ad hoc groups. This table and those after it are only in a cluster, for its next leader.
    AdHocGroups,
    /// The numbers that the next leader must count on from.
    Counters,
    /// What each media node can hold.
    MediaNodes,
    /// Running calls.
    Calls,
    /// SIP sessions.
    Sessions,
    /// SIP subscriptions.
    Subscriptions,
}

impl Table {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Kind::ALL.map(Self::Defined).into_iter().chain([
            Self::Presence,
            Self::Regroups,
            Self::Emergencies,
            Self::AdHocGroups,
            Self::Counters,
            Self::MediaNodes,
            Self::Calls,
            Self::Sessions,
            Self::Subscriptions,
        ])
    }

    /// Whether it describes what is running, and so is in no backup.
    pub fn is_live(self) -> bool {
        self >= Self::AdHocGroups
    }

    /// The table's stored name.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Defined(kind) => kind.name(),
            Self::Presence => "presence",
            Self::Regroups => "regroup",
            Self::Emergencies => "emergency",
            Self::AdHocGroups => "adhoc",
            Self::Counters => "counter",
            Self::MediaNodes => "media-node",
            Self::Calls => "call",
            Self::Sessions => "session",
            Self::Subscriptions => "subscription",
        }
    }
}

/// A table and an ID, with JSON. Without JSON, it says that there is no such record.
pub type Record = ((Table, String), Option<String>);
