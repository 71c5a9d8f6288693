//! Group regroup, user regroup and temporary groups (TS 23.379 10.6.2.9 to 10.6.2.12), and merging (10.6.2.4.4).
//!
//! Each is a group that is made at run time. The constituents of a group regroup are its subgroups. Partners
//! are first asked whether they would accept, so that one's refusal ends nobody's call.

mod checks;
mod formation;
mod merging;
mod requests;

pub(crate) use checks::{check, check_creator};
pub(super) use formation::{dissolve, form, send_to};
pub(super) use merging::{release_trunk, resume_requests};
pub(super) use requests::partner_answered;
pub(crate) use requests::{cancel, check_not_cancelled, fail, request};
