//! Interconnection with partner systems (TS 23.379 10.6.2.4).
//!
//! A partner is one more client, its trunk client. Its users affiliate and call like ours, but share that
//! client's leg, the trunk. Its groups have mirrors here. A call on a mirror has an uplink to the group's
//! controlling system, which runs the floor. Only that system passes a call on, so calls cannot loop.

mod partners;
mod remote_affiliation;
mod rosters;

pub(crate) use partners::{Partners, is_up};
pub(crate) use remote_affiliation::RemoteAffiliations;
pub(crate) use rosters::Rosters;
