//! Taking up what was stored, in such a way that no stored call and no full store keeps a server from starting.

use super::containment::contained;
use crate::error::Halt;
use crate::settings::Settings;
use std::time::Instant;
use talkplane_directory::Directory;
use talkplane_mcptt::{Capacity, Clocks, NodeId};
use talkplane_signalling::{Recovery, Service};
use talkplane_store::{Record, Store, StoreError, Table};

/// A service that has taken up as much as it can of the records, and the records that must be written first.
///
/// `own` is a single server's data plane.
pub(super) fn service(
    settings: &Settings,
    directory: Directory,
    own: Option<Capacity>,
    records: &[Record],
) -> Result<(Service, Vec<Record>), Halt> {
    let attempt = |directory, most| {
        let spread = settings.cluster.as_ref().map(|cluster| cluster.spread);
        let mut service = Service::new(settings.signalling(), directory, spread, Instant::now());
        if let Some(capacity) = own.clone() {
            service.act(|system| {
                system.set_segment_size(settings.spread);
                system.add_node(NodeId::OWN, capacity);
                system.open_node(NodeId::OWN, true);
            });
        }
        let first = service.restore(records, most, Clocks::now());
        (service, first)
    };
    let has_calls = records.iter().any(|((table, _), _)| *table == Table::Calls);
    for most in [Recovery::Whole, Recovery::CallsOnly].into_iter().filter(|_| has_calls) {
        let restored = contained("taking up the stored calls", || attempt(directory.clone(), most));
        if let Some(restored) = restored {
            return Ok(restored);
        }
    }
    let most = if has_calls { Recovery::Nothing } else { Recovery::Whole };
    contained("taking up what was stored", || attempt(directory, most))
        .ok_or(Halt::Failed("what was stored cannot be taken up; put a backup in its place".into()))
}

/// Writes records at once, so that no later change of the same definition can be overwritten.
///
/// If the store is full or out of reach, it returns those that can wait.
pub(super) fn write_first(
    store: &mut impl Store,
    mut records: Vec<Record>,
    service: &mut Service,
) -> Result<Vec<Record>, StoreError> {
    match store.write(records.clone()) {
        Err(error @ (StoreError::Full | StoreError::OverQuota | StoreError::Isolated)) => {
            tracing::error!("changes cannot be stored, and calls go on: {error}");
            service.retire_ranges();
            records.retain(|((table, _), _)| !matches!(table, Table::Defined(_)));
            Ok(records)
        }
        outcome => outcome.map(|()| Vec::new()),
    }
}
