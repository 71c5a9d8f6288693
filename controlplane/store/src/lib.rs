//! Durable state: records that are read back at a start, and two logs that only grow.
//!
//! This crate is internal to `talkplane-controlplane`, and no part of the released interface,
//! except for the items that it re-exports.

mod backend;
mod batcher;
mod error;
mod etcd;
mod handle;
mod handover;
mod history;
mod log;
mod record;
mod sqlite;
#[cfg(test)]
mod tests;

pub use backend::{Batch, Store};
pub use batcher::WriteBatcher;
pub use error::StoreError;
pub use etcd::{Etcd, EtcdError, EtcdSettings, EtcdStore, Leadership, Lineage, Replica, Snapshot};
pub use handle::StoreHandle;
pub use handover::Handover;
pub use history::{AuditEntry, CallEntry};
pub use log::{Line, Log, Retention};
pub use record::{Record, Table};
pub use sqlite::Sqlite;
