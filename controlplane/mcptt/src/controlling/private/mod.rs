//! Private calls: to one user, or to the first of several who answers (TS 24.379 11.1).
//!
//! A private call has no group and needs no affiliation. It has the caller's leg and, while it rings, one for
//! each client that is called. The first to answer is kept. It ends when either party leaves.

mod call_back;
mod checks;
mod emergency;
mod progress;
mod start;

pub(crate) use call_back::relay_call_back;
pub(super) use checks::{alias_holder, check_caller, media_policy};
pub(super) use emergency::{cancel_declaration, change_priority, check_change, correction};
pub(crate) use progress::ringing;
pub(super) use progress::{answered, leave};
pub(crate) use start::request;
