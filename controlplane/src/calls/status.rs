//! Running calls, as the HTTP API shows them.

use super::{Calls, Leg};
use crate::directory::Model;
use serde::Serialize;
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_dataplane::table::Tier;

#[derive(Debug, Serialize)]
pub(crate) struct CallStatus {
    id: u64,
    group: String,
    model: Model,
    priority: &'static str,
    worker: usize,
    seconds: u64,
    legs: Vec<LegStatus>,
}

#[derive(Debug, Serialize)]
struct LegStatus {
    user: String,
    address: SocketAddr,
    codec: &'static str,
    talking: bool,
    multicast: bool,
    /// Since any packet last came from the client; `None` if none has.
    silent_seconds: Option<u64>,
    uplink: Direction,
    downlink: Direction,
}

#[derive(Debug, Serialize)]
struct Direction {
    #[serde(skip_serializing_if = "Option::is_none")]
    received: Option<u32>,
    lost: u32,
    jitter_us: u32,
}

impl Calls {
    /// How many calls there are, and how many legs, invited ones included.
    pub(crate) fn size(&self) -> (usize, usize) {
        (self.calls.len(), self.legs.len())
    }

    #[cfg(test)]
    pub(crate) fn holds_no_ports(&self) -> bool {
        self.ports.is_empty()
    }

    pub(crate) fn status(&self, now: Instant) -> Vec<CallStatus> {
        let status = self.calls.iter().map(|(id, call)| {
            let group = self.directory.group(call.group);
            CallStatus {
                id: id.0,
                group: group.id.to_string(),
                model: group.model,
                priority: match call.tier {
                    Tier::Normal => "normal",
                    Tier::ImminentPeril => "imminent-peril",
                    Tier::Emergency => "emergency",
                },
                worker: call.worker,
                seconds: (now - call.started).as_secs(),
                legs: call
                    .legs
                    .values()
                    .filter_map(|leg| self.leg_status(self.legs.get(leg)?, now))
                    .collect(),
            }
        });
        let mut status: Vec<_> = status.collect();
        status.sort_by_key(|call| call.id);
        status
    }

    fn leg_status(&self, leg: &Leg, now: Instant) -> Option<LegStatus> {
        let (terms, quality) =
            (leg.terms?, leg.heard.map(|(_, quality)| quality).unwrap_or_default());
        Some(LegStatus {
            user: self.directory.user(leg.user).id.to_string(),
            address: terms.remote.audio,
            codec: terms.format.name(),
            talking: leg.talking,
            multicast: leg.on_bearer,
            silent_seconds: leg.heard.map(|(at, _)| (now - at).as_secs()),
            uplink: Direction {
                received: Some(quality.uplink_received),
                lost: quality.uplink_lost,
                jitter_us: quality.uplink_jitter_us,
            },
            downlink: Direction {
                received: None,
                lost: quality.downlink_lost,
                jitter_us: quality.downlink_jitter_us,
            },
        })
    }
}
