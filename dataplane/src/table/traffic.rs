//! How much voice has been sent, and what multicast has saved.

use serde::{Deserialize, Serialize};

/// The voice that a call or a worker has sent. This is a stored format too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// The copies that went to one listener each.
    pub unicast_copies: u64,
    /// The copies that went to a bearer.
    pub multicast_copies: u64,
    /// For each of those, how many clients were listening.
    pub multicast_deliveries: u64,
    /// How many more copies unicast would have taken.
    pub saved_copies: u64,
    /// Their length, as IP packets.
    pub saved_bytes: u64,
}

impl Traffic {
    /// Whether nothing has been sent.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, more: Self) {
        self.unicast_copies = self.unicast_copies.saturating_add(more.unicast_copies);
        self.multicast_copies = self.multicast_copies.saturating_add(more.multicast_copies);
        self.multicast_deliveries =
            self.multicast_deliveries.saturating_add(more.multicast_deliveries);
        self.saved_copies = self.saved_copies.saturating_add(more.saved_copies);
        self.saved_bytes = self.saved_bytes.saturating_add(more.saved_bytes);
    }
}
