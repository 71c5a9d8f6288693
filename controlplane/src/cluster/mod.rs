//! Several machines as one system, with etcd for its state, leases and election.
//!
//! Each node keeps a key under a lease. The control node whose key is the oldest is the leader, which owns every
//! group. All nodes link to it: control nodes relay SIP and HTTP, and media nodes take commands.

mod node;

pub use node::{Node, NodeHandle};
pub use talkplane_cluster::Settings;
pub use talkplane_store::EtcdSettings;

use crate::error::ServerError;
use std::path::Path;
use talkplane_store::{EtcdStore, Sqlite};

/// Copies a single server's database into a cluster that has no data yet, and leaves the file as it is.
///
/// Returns how many records that was, and how many entries of the history and audit trail. It blocks.
pub fn migrate(settings: &Settings, database: &Path) -> Result<(usize, usize), ServerError> {
    let unreadable =
        |cause: String| ServerError::new(format!("cannot read {}: {cause}", database.display()));
    database.metadata().map_err(|error| unreadable(error.to_string()))?;
    let mut from = Sqlite::open(Some(database)).map_err(|error| unreadable(error.to_string()))?;
    let filled = talkplane_cluster::lead_alone(settings, "migration", |term| {
        EtcdStore::fill(term, &mut from)
    });
    filled
        .map_err(ServerError::new)?
        .map_err(|error| ServerError::new(format!("cannot fill etcd: {error}")))
}
