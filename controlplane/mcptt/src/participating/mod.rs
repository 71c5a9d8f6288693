//! The participating function: a user's side of the system (TS 23.379 7.4.2.3.2).
//!
//! It knows nothing of calls. What they have to follow, it tells in messages.

mod aliases;
mod clients;
mod pre_established;
mod selection;

pub(crate) use aliases::Aliases;
pub(crate) use clients::Clients;
pub(crate) use clients::Fix;
pub(crate) use pre_established::{Acknowledgement, PreEstablishedSessions, user_leg_spec};
pub use pre_established::{call_named, session_name};
pub(crate) use selection::Selections;
