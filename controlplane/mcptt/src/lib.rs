//! The MCPTT procedures, as a state machine without I/O.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface.

#![allow(missing_docs)]

pub mod deadlines;
pub mod journal;
mod procedures;

pub use procedures::*;

use talkplane_directory as directory;
