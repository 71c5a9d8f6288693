//! The procedures' state, to and from its stored formats.

pub(crate) mod restart;
pub(crate) mod restore;
pub(crate) mod reunion;
mod snapshots;

pub use snapshots::Snapshots;
