//! A data plane's DPDK devices, as seen from outside the workers.

use super::af_packet::AfPacket;
use super::kernel::Memberships;
use crate::port::{Device, DeviceStatus};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;
use talkplane_dpdk as dpdk;

struct Entry {
    device: Arc<dpdk::Device>,
    workers: Range<usize>,
    af_packet: Option<AfPacket>,
    _memberships: Vec<Memberships>,
}

/// Every open device, as one. Their counters are added up, and the link is up while all of theirs are.
#[derive(Default)]
pub struct Devices(Vec<Entry>);

/// What a report says of a device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    /// Its PCI address or virtual name.
    pub device: String,
    /// Its poll-mode driver.
    pub driver: String,
    /// How many queue pairs are set up.
    pub queues: u16,
    /// The offloads that are in use.
    pub offloads: Vec<String>,
    /// Its link's speed, if the driver knows it.
    pub megabits_per_second: Option<u32>,
    /// Its NUMA node, if that is known.
    pub numa_node: Option<u32>,
}

impl Devices {
    /// Adds a device, and has any kernel interface beneath it pass `multicast` and the device's own address.
    pub(super) fn add(
        &mut self,
        device: Arc<dpdk::Device>,
        workers: Range<usize>,
        multicast: &[[u8; 6]],
    ) {
        let features = device.features();
        let is_bond = !features.members.is_empty();
        let bonded = [super::SLOW_PROTOCOLS, features.mac].into_iter().filter(|_| is_bond);
        let addresses = Vec::from_iter(multicast.iter().copied().chain(bonded));
        let join = |&interface: &u32| {
            Memberships::join(interface, &addresses)
                .inspect_err(|error| {
                    tracing::warn!(device = features.name, %error, "the kernel's address filter could not be opened")
                })
                .ok()
        };
        let interfaces = features.kernel_interface.iter().chain(&features.member_interfaces);
        let _memberships = interfaces.filter(|_| !addresses.is_empty()).filter_map(join).collect();
        let af_packet = features
            .kernel_interface
            .filter(|_| features.driver == "net_af_packet")
            .map(AfPacket::new);
        self.0.push(Entry { device, workers, af_packet, _memberships });
    }

    /// What each device is, and which of its abilities are in use.
    pub fn describe(&self) -> Vec<Description> {
        let describe = |Entry { device, .. }: &Entry| {
            let features = device.features();
            let offloads = [
                (features.receive_checksums, "receive checksums"),
                (features.transmit_checksums, "transmit checksums"),
                (features.fast_free, "fast free"),
                (features.vlan_filter, "VLAN filter"),
            ];
            Description {
                device: features.name.clone(),
                driver: features.driver.clone(),
                queues: features.queues,
                offloads: offloads.iter().filter(|own| own.0).map(|own| own.1.into()).collect(),
                megabits_per_second: device.link_speed(),
                numa_node: features.numa_node,
            }
        };
        self.0.iter().map(describe).collect()
    }
}

impl Device for Devices {
    fn link_is_up(&self) -> bool {
        self.0.iter().all(|entry| entry.device.link_is_up())
    }

    fn status(&self) -> DeviceStatus {
        let mut sum = DeviceStatus::default();
        for entry in &self.0 {
            let mut own = entry.device.status();
            entry.af_packet.iter().for_each(|kernel| kernel.add_losses(&mut own));
            sum.buffers += own.buffers;
            sum.free_buffers += own.free_buffers;
            sum.transmitted += own.transmitted;
            sum.receive_drops += own.receive_drops;
            sum.transmit_drops += own.transmit_drops;
            sum.resets += own.resets;
            sum.members_down += own.members_down;
        }
        sum
    }

    fn path_changes(&self, worker: usize) -> Option<u32> {
        self.0.iter().find(|entry| entry.workers.contains(&worker))?.device.path_changes(worker)
    }

    fn failure(&self) -> Option<String> {
        self.0.iter().find_map(|entry| entry.device.failure())
    }
}

impl Device for dpdk::Device {
    fn link_is_up(&self) -> bool {
        self.link_is_up()
    }

    fn status(&self) -> DeviceStatus {
        let (statistics, health) = (self.statistics(), self.health());
        DeviceStatus {
            buffers: self.pool().capacity().into(),
            free_buffers: self.pool().available().into(),
            transmitted: statistics.transmitted,
            receive_drops: statistics.receive_drops,
            transmit_drops: statistics.transmit_errors,
            resets: health.resets,
            members_down: health.members_down as u64,
        }
    }

    fn path_changes(&self, _: usize) -> Option<u32> {
        let health = self.health();
        health.is_up.then_some(health.path_changes)
    }

    fn failure(&self) -> Option<String> {
        self.health().failure
    }
}
