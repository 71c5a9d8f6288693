//! The controlling function: a call's side of the system (TS 23.379 7.4.2.3.2).
//!
//! There is one kind of call. Its target says whom it is for, and its policy who is invited, who may talk and
//! when it ends. `state` holds what the function owns. Each other module is one procedure, and uses only
//! modules that come before it here.

mod state;

pub(crate) mod access;
mod broadcast;
mod journal;

mod declarations;
mod publish;
pub(crate) mod slices;

pub(crate) mod multicast;
pub(crate) mod teardown;

pub(crate) mod foreign;
mod invitation;
mod seating;
mod setup;

pub(crate) mod emergency;

pub(crate) mod private;
pub(crate) mod release;

mod admission;
pub(crate) mod groups;
pub(crate) mod participation;

pub(crate) mod ad_hoc;
pub(crate) mod group_call;
pub(crate) mod migration;
pub(crate) mod reconciliation;
pub(crate) mod regroup;

pub(crate) mod dispatcher;
pub(crate) mod media_events;
pub(crate) mod partners;

pub(crate) mod inbox;
mod persistence;
pub(crate) mod reconfigure;
mod status;
mod view;

pub(crate) use persistence::{restart, restore, reunion};
pub(crate) use state::{Availability, Context};
pub use {
    declarations::{DeclarationKey, DeclarationStatus},
    migration::MigrationMode,
    persistence::Snapshots,
    state::{Holdings, SessionType, Urgency},
    status::{BearerStatus, BranchStatus, CallStatus, Direction, LegStatus},
    view::{Attendee, CallSummary, Invitation, MediaEnd, PrivateParties, View},
};
