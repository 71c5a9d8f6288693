//! What the two ends tell each other. It crosses the link under test, so they need no other network.
//!
//! A message is JSON, cut into frames. A request is repeated until all of its reply has come.

use super::workload::{Workload, frame};
use crate::machine::Run;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use talkplane_dataplane::port::dpdk::Description;
use talkplane_wire::ethernet::{self, Mac};

/// IEEE 802's first EtherType for local experiments.
pub(super) const ETHER_TYPE: u16 = 0x88b5;
/// What follows it in a request, and in a reply. The digit is the version of these messages.
pub(super) const REQUEST: [u8; 4] = *b"tpq1";
pub(super) const REPLY: [u8; 4] = *b"tpa1";
const PIECE: usize = 1400;

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Hello,
    /// Has the target start this workload from nothing.
    Serve(Workload),
    Count,
    /// Has the target keep off its ports until the link has gone. It gets no reply.
    ///
    /// DPDK's memif driver unmaps its rings when the far end leaves, even under a worker that is reading them.
    Leave,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    /// The target, and which of its NICs heard the request.
    Hello(Box<Target>, usize),
    Counts(Counts),
    Refused(String),
}

/// A target's account of itself.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Target {
    pub(super) run: Run,
    pub(super) cores: Vec<usize>,
    pub(super) nics: Vec<Description>,
    /// What it was told to serve, on all its workers.
    pub(super) workload: Workload,
}

/// A target's counters since its workload began.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    /// The workers' counts and drops, by the names that metrics give them.
    pub(super) workers: BTreeMap<String, u64>,
    pub(super) nic_receive_drops: u64,
    pub(super) nic_transmit_drops: u64,
    /// For how long the workers had work, all together.
    pub(super) busy_seconds: f64,
    /// For how much of that their ports had no room.
    pub(super) blocked_seconds: f64,
}

impl Counts {
    pub(super) fn get(&self, name: &str) -> u64 {
        self.workers.get(name).copied().unwrap_or(0)
    }

    /// What has been counted since `before`.
    pub(super) fn since(&self, before: &Self) -> Self {
        let grown = self
            .workers
            .iter()
            .map(|(name, count)| (name.clone(), count.saturating_sub(before.get(name))));
        Self {
            workers: grown.filter(|(_, count)| *count > 0).collect(),
            nic_receive_drops: self.nic_receive_drops.saturating_sub(before.nic_receive_drops),
            nic_transmit_drops: self.nic_transmit_drops.saturating_sub(before.nic_transmit_drops),
            busy_seconds: self.busy_seconds - before.busy_seconds,
            blocked_seconds: self.blocked_seconds - before.blocked_seconds,
        }
    }
}

/// One frame's part of a message.
pub(super) struct Piece {
    pub(super) sender: Mac,
    pub(super) vlan: Option<u16>,
    /// The number of the request, which its reply has too.
    pub(super) id: u32,
    pub(super) index: u8,
    pub(super) count: u8,
    pub(super) text: Vec<u8>,
}

impl Piece {
    /// Reads a frame, if it is part of a message of this `kind`.
    pub(super) fn parse(kind: [u8; 4], frame: &[u8]) -> Option<Self> {
        let (link, rest) = ethernet::Header::parse(frame)
            .ok()
            .filter(|(link, _)| link.ether_type == ETHER_TYPE)?;
        let (&[a, b, c, d, index, count, high, low], rest) =
            rest.strip_prefix(&kind)?.split_first_chunk()?;
        let text = rest.get(..u16::from_be_bytes([high, low]).into())?.into();
        let (id, vlan) = (u32::from_be_bytes([a, b, c, d]), link.vlan.map(|tag| tag.id));
        Some(Self { sender: link.source, vlan, id, index, count, text })
    }
}

/// The frames of a message.
pub(super) fn frames(
    kind: [u8; 4],
    id: u32,
    macs: [Mac; 2],
    vlan: Option<u16>,
    message: &impl Serialize,
) -> Vec<Vec<u8>> {
    let text = serde_json::to_vec(message).unwrap_or_default();
    let count = text.len().div_ceil(PIECE).min(u8::MAX.into()) as u8;
    let piece = |(index, part): (u8, &[u8])| {
        frame(macs, vlan, ETHER_TYPE, |out| {
            out.bytes(&kind).u32(id).bytes(&[index, count]).u16(part.len() as u16).bytes(part);
        })
    };
    (0..count).zip(text.chunks(PIECE)).map(piece).collect()
}
