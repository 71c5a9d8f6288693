//! How much voice has been sent, and what multicast has saved.

use serde::Serialize;
use talkplane_dataplane::{Count, Counters, table};
use utoipa::ToSchema;

/// The voice that a call or the server has sent.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Traffic {
    /// The copies that went to one listener each.
    unicast_copies: u64,
    /// The copies that went to a multicast bearer.
    multicast_copies: u64,
    /// For each of those, how many clients were listening. Players are not known of.
    multicast_deliveries: u64,
    /// How many more copies unicast would have taken.
    saved_copies: u64,
    /// Their length, as IP packets.
    saved_bytes: u64,
}

impl Traffic {
    /// What these workers have sent between them.
    pub(crate) fn of<'a>(workers: impl Iterator<Item = &'a Counters> + Clone) -> Self {
        let sum = |count| workers.clone().map(|worker| worker.count(count)).sum();
        Self {
            unicast_copies: sum(Count::UnicastCopies),
            multicast_copies: sum(Count::MulticastCopies),
            multicast_deliveries: sum(Count::MulticastDeliveries),
            saved_copies: sum(Count::SavedCopies),
            saved_bytes: sum(Count::SavedBytes),
        }
    }
}

impl From<table::Traffic> for Traffic {
    fn from(traffic: table::Traffic) -> Self {
        let table::Traffic {
            unicast_copies,
            multicast_copies,
            multicast_deliveries,
            saved_copies,
            saved_bytes,
        } = traffic;
        Self { unicast_copies, multicast_copies, multicast_deliveries, saved_copies, saved_bytes }
    }
}
