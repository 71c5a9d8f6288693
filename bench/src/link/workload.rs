//! What the two ends agree to measure, and the addresses and frames that follow from it.

use crate::plane::check_size;
use crate::site::{self, SERVER, SRTP_TAG, Site};
use crate::workload::SIZES;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use talkplane_dataplane::{Nic, Settings};
use talkplane_wire::ethernet::{self, Mac, Vlan};
use talkplane_wire::udp::{self, Datagram};
use talkplane_wire::{Writer, ip, rtp};

/// Where a payload has the time at which it was sent. The engine reads the bytes before that.
pub(super) const STAMP: std::ops::Range<usize> = 2..6;
const MTU: usize = 1500;
/// The most NICs whose addresses lie below the neighbours'.
const MAX_NICS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Workload {
    pub(super) calls: u32,
    pub(super) listeners: u32,
    /// How many workers the target runs. Its NICs have equal shares of them.
    pub(super) workers: usize,
    pub(super) nics: usize,
    pub(super) ipv6: bool,
    pub(super) vlan: Option<u16>,
    pub(super) srtp: bool,
    pub(super) multicast: bool,
    pub(super) mixed: bool,
}

impl Workload {
    /// The blocks of calls, of which there is at least one. It fails if they do not fit this machine.
    pub(super) fn blocks(&self) -> Result<Vec<Site>> {
        let is_sound = (1..=MAX_NICS).contains(&self.nics)
            && self.workers.is_multiple_of(self.nics)
            && self.calls > 0
            && (1..=100_000).contains(&self.listeners)
            && self.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan));
        ensure!(is_sound, "the workload makes no sense: {self:?}");
        let (calls, listeners) = (self.calls as usize, self.listeners as usize);
        let mut block =
            Site::new(0, 1, 1, self.workers)?.with_srtp(self.srtp).with_reports(self.mixed);
        (block.is_ipv6, block.multicast_percent) =
            (self.ipv6, if self.multicast { 100 } else { 0 });
        let mut sizes = vec![(calls, listeners)];
        if self.mixed {
            block = block.with_neighbours();
            sizes = SIZES
                .map(|(size, percent)| ((calls * listeners * percent).div_ceil(100 * size), size))
                .into();
        }
        let blocks = sizes.into_iter().map(|(calls, size)| {
            block = block.then(calls, 1, size);
            block
        });
        let blocks = Vec::from_iter(blocks);
        check_size(&block)?;
        // Each leg that shares a host takes another of its worker's ports.
        ensure!(
            block.has_ports_for_every_leg(),
            "{} legs need more ports than the target has",
            block.end_leg()
        );
        Ok(blocks)
    }

    /// The data plane's settings, for workers on `cores` and NICs of these names.
    pub(super) fn settings(
        &self,
        last: &Site,
        cores: Vec<usize>,
        devices: &[String],
    ) -> Result<Settings> {
        let (mut settings, each) = (last.settings_on(cores)?, self.workers / self.nics);
        // Calls of unequal sizes are not dealt evenly.
        settings.max_legs += SIZES.iter().map(|(size, _)| size + 1).sum::<usize>();
        let mut nics = Vec::new();
        for (index, device) in devices.iter().enumerate() {
            let mut nic = Nic::default();
            nic.addresses = vec![
                format!("{}/{}", self.server(index), if self.ipv6 { 64 } else { 24 }).parse()?,
            ];
            nic.gateways = vec![site::in_version(site::GATEWAY, self.ipv6)];
            (nic.device, nic.vlan, nic.workers) =
                (Some(device.clone()), self.vlan, index * each..(index + 1) * each);
            nics.push(nic);
        }
        set_nics(&mut settings, nics);
        settings.busy_poll = true;
        Ok(settings)
    }

    /// The address of one of the target's NICs.
    pub(super) fn server(&self, nic: usize) -> IpAddr {
        site::in_version(Ipv4Addr::from_bits(SERVER.to_bits() + nic as u32), self.ipv6)
    }

    /// The NIC that has a call.
    pub(super) fn nic_of(&self, block: &Site, call: usize) -> usize {
        block.number_of(call) % self.workers / (self.workers / self.nics)
    }

    /// The target's end of a leg.
    pub(super) fn server_of(&self, block: &Site, leg: usize) -> SocketAddr {
        SocketAddr::new(
            self.server(self.nic_of(block, block.place_of(leg).0)),
            block.server(leg).port(),
        )
    }

    /// How many copies one packet of a block's talker comes to.
    pub(super) fn copies_in(&self, block: &Site) -> u64 {
        if self.multicast { 1 } else { block.listeners as u64 }
    }

    /// Where a frame's UDP header begins.
    pub(super) fn udp_at(&self) -> usize {
        self.ip_at() + if self.ipv6 { ip::V6_HEADER } else { ip::V4_HEADER }
    }

    fn ip_at(&self) -> usize {
        if self.vlan.is_some() { 18 } else { 14 }
    }

    /// How many of a frame's bytes are not its payload.
    fn overhead(&self) -> usize {
        self.udp_at() + udp::HEADER + rtp::HEADER + if self.srtp { SRTP_TAG } else { 0 }
    }

    /// The lengths that a frame may have, without its check sequence.
    pub(super) fn frame_lengths(&self) -> RangeInclusive<usize> {
        self.overhead() + STAMP.end..=self.ip_at() + MTU
    }

    /// A talker's payload, without its stamp. Each says something else, so a copy in the wrong call is noticed.
    pub(super) fn words_of(&self, talker: usize, frame_len: usize) -> Vec<u8> {
        let mut words = site::words(talker, frame_len - self.overhead());
        words[STAMP].fill(0);
        words
    }

    pub(super) fn udp_frame(&self, macs: [Mac; 2], datagram: Datagram) -> Vec<u8> {
        let ether_type = ethernet::type_for(datagram.source.ip());
        frame(macs, self.vlan, ether_type, |out| datagram.emit(64, 0, out))
    }

    /// A few words that tell it from the plain workload.
    pub(super) fn name(&self) -> String {
        let kinds = [
            (self.mixed, "mixed sizes"),
            (self.ipv6, "IPv6"),
            (!self.ipv6, "IPv4"),
            (self.vlan.is_some(), "VLAN"),
            (self.srtp, "SRTP"),
            (self.multicast, "multicast"),
        ];
        Vec::from_iter(kinds.into_iter().filter(|kind| kind.0).map(|kind| kind.1)).join(", ")
    }
}

/// Gives settings these NICs in place of their own.
pub(super) fn set_nics(settings: &mut Settings, mut nics: Vec<Nic>) {
    settings.further_nics = nics.split_off(nics.len().min(1));
    let Nic { device, addresses, gateways, vlan, .. } = nics.pop().unwrap_or_default();
    (settings.device, settings.addresses) = (device, addresses);
    (settings.gateways, settings.vlan) = (gateways, vlan);
}

/// A frame between a source and a destination, padded to Ethernet's least length.
pub(super) fn frame(
    [source, destination]: [Mac; 2],
    vlan: Option<u16>,
    ether_type: u16,
    packet: impl FnOnce(&mut Writer),
) -> Vec<u8> {
    let mut frame = site::emitted(|out| {
        let vlan = vlan.map(|id| Vlan { id, priority: 0 });
        ethernet::Header { destination, source, vlan, ether_type }.emit(out);
        packet(out);
    });
    frame.resize(frame.len().max(60), 0);
    frame
}
