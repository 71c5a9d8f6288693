//! The MCPTT procedures of TS 23.379, as a state machine without I/O.
//!
//! [`System`] takes requests and gives [`Effect`]s. Each of its parts owns its state, and may call only the
//! parts below it:
//!
//! 1. `controlling`: group and private calls, emergencies, regroups and ad hoc groups.
//! 2. `interconnect`: partner systems.
//! 3. `participating`: clients, affiliation, aliases and pre-established sessions.
//! 4. `placement`: workers, ports and cascades.
//!
//! What a part has to tell those above it is a `Message`, which is delivered before the request returns. Each
//! procedure makes all its checks before its first change, so a refused request leaves nothing to undo.
//!
//! Work on a large group is left in a backlog, which [`System::work`] does a slice at a time.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface.

#![allow(missing_docs, reason = "the crate is internal, and many fields' names say all")]

mod clocks;
mod controlling;
mod criteria;
pub mod deadlines;
mod effect;
mod indicators;
mod interconnect;
pub mod journal;
mod media;
mod outbox;
mod participating;
mod placement;
mod refusal;
mod request;
mod rights;
pub mod statistics;
pub mod stored;
mod system;
#[cfg(test)]
mod tests;

pub use clocks::Clocks;
pub use controlling::{
    Attendee, BearerStatus, BranchStatus, CallStatus, CallSummary, DeclarationKey,
    DeclarationStatus, Direction, Holdings, Invitation, LegStatus, MediaEnd, MigrationMode,
    PrivateParties, SessionType, Snapshots, Urgency, View,
};
pub use criteria::{Criteria, ParticipantCriteria};
pub use effect::{
    Acceptance, Effect, GrantedGroups, Notification, PartnerRequest, RegroupNotice, RequestId,
    Roster,
};
pub use indicators::{EmergencyEvent, Indicators};
pub use media::{Codecs, Keying, MediaPolicy, NegotiatedMedia, NodeId, SecurityPolicy};
pub use participating::{call_named, session_name};
pub use placement::{Capacity, MediaOverload, MediaThread, NicAddresses, Segment, Worker};
pub use refusal::{LeaveReason, Refusal, ReleaseCause};
pub use request::{
    Answer, AnswerMode, CallBack, CallRequest, Callees, GroupCallRequest, Offer,
    PrivateCallRequest, RegroupRequest,
};
pub use system::System;
pub use talkplane_directory::ClientKey;
