//! What particular clients need, as one table. The next quirk is one more row, or one more column.

use talkplane_directory::Profile;
use talkplane_sip::Message;

/// What one kind of client needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quirks {
    /// How its User-Agent begins. A binding is stored with this, so it must not change.
    pub(crate) agent: &'static str,
    /// Whether it fails when it is offered any digest beside MD5. A site that has turned MD5 off offers it none.
    pub(crate) needs_md5_alone: bool,
    /// Whether it drops floor messages that have more than Release 13 demands.
    pub(crate) has_legacy_floor: bool,
}

const STANDARD: Quirks = Quirks { agent: "", needs_md5_alone: false, has_legacy_floor: false };

const BY_AGENT: &[Quirks] = &[
    // Version 1.0 gives up on a response that holds any other challenge.
    Quirks { agent: "baresip", needs_md5_alone: true, ..STANDARD },
    // The MCOP SDK takes the last challenge, and answers it with MD5.
    Quirks { agent: "MCOP CLIENT", needs_md5_alone: true, has_legacy_floor: true },
];

impl Quirks {
    /// The row for a User-Agent, if it has one.
    pub(crate) fn named(agent: &str) -> Option<&'static Self> {
        BY_AGENT.iter().find(|row| agent.starts_with(row.agent))
    }

    /// The row for the client that wrote a message, if it has one.
    pub(crate) fn of(message: &Message) -> Option<&'static Self> {
        ["User-Agent", "Server"].into_iter().find_map(|name| Self::named(message.header(name)?))
    }

    /// What a client gets: what its user's profile says, or with the default profile its own `row`.
    pub(crate) fn choose(profile: Profile, row: Option<&Self>) -> Self {
        match profile {
            Profile::Mcptt => *row.unwrap_or(&STANDARD),
            Profile::Legacy => Self { has_legacy_floor: true, ..STANDARD },
            Profile::Phone => STANDARD,
        }
    }
}
