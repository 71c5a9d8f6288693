//! The procedures' state, to and from its stored formats.

pub(crate) mod restart;
pub(crate) mod restore;
mod snapshots;

pub use snapshots::Snapshots;
