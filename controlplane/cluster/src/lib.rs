//! Several machines as one system, with etcd for its state, leases and election.
//!
//! Each node keeps a key under a lease. The control node whose key is the oldest is the leader, and that
//! key's revision is its term. All nodes link to it: control nodes relay SIP and HTTP, and media nodes take
//! commands. The leader's own node is one of them. The API and the log call the leader the groups' owner.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports.

mod agent;
mod archives;
mod capture;
mod edge;
mod election;
mod error;
mod handshake;
mod isolation;
mod leader;
mod link;
mod parser;
mod protocol;
mod roles;
mod settings;
mod tunnel;

pub use archives::ArchiveLinks;
pub use capture::Capturing;
pub use election::{Term, lead_alone};
pub use error::ClusterError;
pub use leader::{CallControl, Edges, Leader, LinkGate, NodeStatus};
pub use link::Stream;
pub use parser::Parser;
pub use protocol::MediaReading;
pub use roles::{Listeners, Roles};
pub use settings::Settings;
pub use tunnel::HttpListener;
