//! What an archive is asked, and what it answers. In a cluster these cross a link, so fields may only be added.

use crate::journal::Place;
use serde::{Deserialize, Serialize};
use talkplane_dataplane::table::Tier;

/// Whom a call is for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Party {
    /// The group, or a private call's callee.
    pub group: String,
    /// The caller, if it is a private call.
    pub private_caller: Option<String>,
    /// The agencies whose call it was at the time: its groups', or a private call's two parties'.
    pub agencies: Vec<String>,
    /// The groups that were patched together in it.
    pub constituents: Vec<String>,
}

/// One talk burst, from the grant of the floor to its release.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Burst {
    /// Its number in its archive, which is never used again.
    pub number: u64,
    /// When it began, in milliseconds since 1970.
    pub started: u64,
    /// How long it lasted, or has so far.
    pub millis: u32,
    /// The number of its call.
    pub call: u64,
    /// Whom that was for.
    pub party: Party,
    /// The talker's MCPTT ID. It is empty if a partner system did not give it.
    pub user: String,
    /// The functional alias that the talker acted under.
    pub alias: Option<String>,
    /// The highest priority that it or its call had meanwhile.
    pub tier: Tier,
    /// Where the talker was, as TS 23.032 writes it.
    pub position: Option<[u8; 6]>,
    /// Where its newest voice is, if any was kept.
    pub voice: Option<Place>,
    /// Whether that voice is protected from end to end, and so is kept as ciphertext.
    pub is_ciphertext: bool,
    /// How many of its packets were heard and not recorded.
    pub lost_packets: u32,
    /// Whether its talker still has the floor.
    pub is_running: bool,
    /// Whether the server stopped before it ended.
    pub is_cut_off: bool,
}

/// Which bursts are wanted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Filter {
    /// Those of a group, also while it was patched, or of the private calls to a user.
    pub group: Option<String>,
    /// Those of a talker.
    pub user: Option<String>,
    /// Those of one call.
    pub call: Option<u64>,
    /// Those that had not ended by this time.
    pub since: Option<u64>,
    /// Those that began before this time.
    pub until: Option<u64>,
    /// Only those of an emergency.
    pub is_emergency: bool,
    /// Only those of an agency's calls.
    pub agency: Option<String>,
}

/// An incident whose bursts do not expire.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Hold {
    /// What people call it.
    pub name: String,
    /// The bursts that it covers, among them any that have yet to be made.
    pub filter: Filter,
    /// The operator who placed it.
    pub by: String,
    /// When that was.
    pub placed: u64,
}

/// A request to one archive.
#[derive(Debug, Deserialize, Serialize)]
pub(crate) enum Question {
    /// The newest bursts that come before a start and a number.
    Search {
        filter: Filter,
        before: Option<(u64, u64)>,
        most: usize,
    },
    Burst(u64),
    /// Where a burst's voice is, oldest first.
    Places(u64),
    /// The voice at these places.
    Voice(Vec<Place>),
    Holds,
    Hold(Hold),
    Release(String),
    /// The hash of all that has been written.
    Head,
}

/// The answer to the [`Question`] of the same name.
#[derive(Debug, Deserialize, Serialize)]
pub(crate) enum Answer {
    Bursts(Vec<Burst>),
    /// The places, and whether they reach back to the first.
    Places(Vec<Place>, bool),
    /// Each chunk, unless it is damaged.
    Voice(Vec<Option<crate::packets::Chunk>>),
    Holds(Vec<Hold>),
    Done,
    Head(String),
}
