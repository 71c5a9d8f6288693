//! Whom an ad hoc group is for (TS 23.379 10.19).

pub(crate) mod geometry;
mod language;

pub use language::Criteria;
pub(crate) use language::{Subject, Term};

use std::collections::{BTreeMap, BTreeSet};
use talkplane_directory::{Agency, Id, Position};

/// The list and the criteria that select an ad hoc group's members. Either can be added to the other later.
#[derive(Clone, Debug, Default)]
pub struct ParticipantCriteria {
    pub criteria: Option<Criteria>,
    /// Users and aliases, each with whether its answer is required.
    pub listed: BTreeMap<Id, bool>,
    /// The users and aliases that were taken out by name, whatever the criteria say.
    pub removed: BTreeSet<Id>,
    /// Where the caller is, if the criteria ask.
    pub centre: Option<Position>,
    /// The only agency whose users are selected, if one of its operators has asked.
    pub agency: Option<Agency>,
}
