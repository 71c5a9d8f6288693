//! Placement: which worker has each call, and which port each leg.
//!
//! Whatever needs room is first planned, which changes nothing, and then committed. So a request that is
//! refused has pre-empted no call.

mod cascade;
mod claims;
mod load;
mod nodes;
mod plan;
mod state;

pub use cascade::{Branch, Segment};
pub use load::{MediaOverload, MediaThread};
pub use nodes::{Capacity, NicAddresses, Worker};
pub(crate) use nodes::{PortClaim, Rank};
pub(crate) use plan::{CallPlan, Owners, Planner, Preemption, Site};
pub(crate) use state::{Placement, Relocation, Seat};
