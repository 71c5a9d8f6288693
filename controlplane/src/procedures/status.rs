//! Running calls, as the HTTP API shows them.

use super::System;
use crate::directory::Model;
use serde::Serialize;
use std::net::SocketAddr;
use std::time::Instant;
use talkplane_dataplane::table::{LegId, Tier};

#[derive(Debug, Serialize)]
pub(crate) struct CallStatus {
    id: u64,
    group: String,
    model: Model,
    priority: &'static str,
    broadcast: bool,
    worker: usize,
    seconds: u64,
    legs: Vec<LegStatus>,
}

#[derive(Debug, Serialize)]
struct LegStatus {
    user: String,
    alias: Option<String>,
    /// On a trunk, the members that the partner has named.
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Vec<String>>,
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

impl System {
    /// What there is of each kind, with the name and meaning of its gauge.
    pub(crate) fn census(&self) -> [(&'static str, &'static str, usize); 7] {
        [
            ("calls", "Running calls", self.calls.len()),
            ("legs", "Legs, invited ones included", self.legs.len()),
            ("clients", "Clients that are signed in", self.clients.len()),
            (
                "pre_established_sessions",
                "Pre-established sessions, with or without a call",
                self.presets.len(),
            ),
            ("ad_hoc_groups", "Ad hoc groups, ours and partners'", self.musters.len()),
            (
                "partners_down",
                "Partners that do not answer",
                self.directory.partners().filter(|(partner, _)| !self.is_up(*partner)).count(),
            ),
            ("emergency_groups", "Groups that are in an emergency", self.emergencies()),
        ]
    }

    #[cfg(test)]
    pub(crate) fn size(&self) -> (usize, usize) {
        (self.calls.len(), self.legs.len())
    }

    #[cfg(test)]
    pub(crate) fn holds_no_media(&self) -> bool {
        self.room.is_empty()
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
                broadcast: call.broadcast,
                worker: call.worker,
                seconds: (now - call.started).as_secs(),
                legs: call.legs.values().filter_map(|leg| self.leg_status(*leg, now)).collect(),
            }
        });
        let mut status: Vec<_> = status.collect();
        status.sort_by_key(|call| call.id);
        status
    }

    fn leg_status(&self, id: LegId, now: Instant) -> Option<LegStatus> {
        let (leg, call) = self.leg(id)?;
        let (terms, quality) =
            (leg.terms?, leg.heard.map(|(_, quality)| quality).unwrap_or_default());
        Some(LegStatus {
            user: self.directory.user(leg.client.user).id.to_string(),
            alias: leg.alias.as_ref().map(ToString::to_string),
            members: self.is_foreign(leg.client).then(|| {
                self.guests_behind(leg.client, call.group)
                    .map(|guest| self.directory.user(guest.user).id.to_string())
                    .collect()
            }),
            address: terms.remote.audio,
            codec: terms.format.name(),
            talking: call.talkers.contains(&id),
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
