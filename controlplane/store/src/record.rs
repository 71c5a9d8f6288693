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
    /// What the common services count, which is nothing secret.
    Services,
    /// The generation of each protected group's key, from which only the master secrets give that key.
    GroupKeys,
    /// Operators' accounts, with the hashes of their passwords and tokens.
    Accounts,
    /// For each user whose sign-ins were ended, the time before which its access tokens are void.
    Revocations,
    /// Ad hoc groups. This table and those after it are for the next run, or a cluster's next leader.
    AdHocGroups,
    /// The numbers that the next leader, or a single server's next run, must count on from.
    Counters,
    /// What each media node can hold.
    MediaNodes,
    /// Running calls.
    Calls,
    /// Who talks and who waits in each of a single server's calls, and in a cluster's urgent ones.
    Floors,
    /// What a run says of itself, such as when it was last alive.
    Run,
    /// SIP sessions.
    Sessions,
    /// SIP subscriptions.
    Subscriptions,
    /// The master secrets of a cluster's common services. A single server has them in a file.
    Secrets,
}

impl Table {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Kind::ALL.map(Self::Defined).into_iter().chain([
            Self::Presence,
            Self::Regroups,
            Self::Emergencies,
            Self::Services,
            Self::GroupKeys,
            Self::Accounts,
            Self::Revocations,
            Self::AdHocGroups,
            Self::Counters,
            Self::MediaNodes,
            Self::Calls,
            Self::Floors,
            Self::Run,
            Self::Sessions,
            Self::Subscriptions,
            Self::Secrets,
        ])
    }

    /// Whether it is in no backup, since it describes what is running, or is secret.
    pub fn is_live(self) -> bool {
        self >= Self::AdHocGroups
    }

    /// The table that has this stored name.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::all().find(|table| table.name() == name)
    }

    /// The table's stored name.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Defined(kind) => kind.name(),
            Self::Presence => "presence",
            Self::Regroups => "regroup",
            Self::Emergencies => "emergency",
            Self::Services => "services",
            Self::GroupKeys => "group-key",
            Self::Accounts => "account",
            Self::Revocations => "revocation",
            Self::Secrets => "secret",
            Self::AdHocGroups => "adhoc",
            Self::Counters => "counter",
            Self::MediaNodes => "media-node",
            Self::Calls => "call",
            Self::Floors => "floor",
            Self::Run => "run",
            Self::Sessions => "session",
            Self::Subscriptions => "subscription",
        }
    }
}

/// A table and an ID, with JSON. Without JSON, it says that there is no such record.
pub type Record = ((Table, String), Option<String>);
