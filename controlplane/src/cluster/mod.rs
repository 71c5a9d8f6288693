//! Several machines as one system, with etcd for its state, leases and election.
//!
//! Each node keeps a key under a lease. The control node whose key is the oldest owns every group,
//! and that key's revision is its term. All nodes link to it: control nodes relay SIP and HTTP, and
//! media nodes take commands. The owner's own node is one of them.

mod agent;
mod edge;
mod fleet;
mod greeting;
mod link;
mod membership;
mod node;
mod protocol;
mod settings;

pub(crate) use fleet::{Fleet, NodeStatus};
pub(crate) use link::Stream;
pub(crate) use membership::Tenure;
pub use node::{Node, NodeHandle};
pub use settings::Settings;
pub use talkplane_store::EtcdSettings;

use crate::ServerError;
use crate::store::{EtcdStore, Sqlite};
use std::path::Path;

/// Copies a single server's database into a cluster that has no data yet, and leaves the file as it is.
///
/// Returns how many records that was, and how many entries of the history and audit trail. It blocks.
pub fn migrate(settings: &Settings, database: &Path) -> Result<(usize, usize), ServerError> {
    let unreadable =
        |cause: String| ServerError(format!("cannot read {}: {cause}", database.display()));
    database.metadata().map_err(|error| unreadable(error.to_string()))?;
    let mut from = Sqlite::open(Some(database)).map_err(|error| unreadable(error.to_string()))?;
    let member = membership::Member { control: true, ..membership::Member::new("migration") };
    let mut membership = membership::Membership::join(settings, member)?;
    let outcome = membership.sole_tenure().and_then(|tenure| {
        EtcdStore::fill(tenure, &mut from)
            .map_err(|error| ServerError(format!("cannot fill etcd: {error}")))
    });
    membership.leave();
    outcome
}
