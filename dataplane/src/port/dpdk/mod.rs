//! DPDK, with any poll-mode driver.

mod af_packet;
mod arguments;
mod devices;
mod kernel;
mod worker;

#[doc(hidden)]
pub use arguments::{Arguments, DeviceArguments};
#[doc(hidden)]
pub use devices::{Description, Devices};
#[doc(hidden)]
pub use kernel::unread_queues;
#[doc(hidden)]
pub use talkplane_dpdk::driver_folder;
pub use talkplane_dpdk::version;
pub use worker::DpdkPort;

use super::Device;
use crate::{Nic, Settings, StartError, threads, usable_cores};
use std::net::IpAddr;
use std::sync::Arc;
use talkplane_dpdk::{self as dpdk, Eal};
use talkplane_wire::ethernet::Mac;
use talkplane_wire::icmp;

/// The buffers that a worker needs: two full rings, the frames that wait for neighbours, the pool's
/// cache, and a few bursts.
const BUFFERS_PER_WORKER: u32 = 4096;
/// The address to which LACP's frames go (IEEE 802.3 annex 57A).
const SLOW_PROTOCOLS: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 2];

/// Starts DPDK with its command-line `arguments`, and opens the device of each of the settings' NICs.
pub fn open(
    settings: &Settings,
    arguments: &[String],
) -> Result<(Arc<dyn Device>, Vec<DpdkPort>), StartError> {
    let busy = [&settings.cores[..], &settings.mixer_cores].concat();
    let (devices, ports) =
        Environment::start(&Arguments::parse(arguments), &busy)?.open(settings)?;
    Ok((devices, ports))
}

/// DPDK once it has started, for callers that choose their settings by its devices.
#[doc(hidden)]
pub struct Environment {
    eal: Eal,
    /// The cores for DPDK's own threads and the devices' supervisors.
    spare_cores: Vec<usize>,
}

impl Environment {
    /// Starts DPDK, and keeps its threads off the `busy` cores if there are others.
    pub fn start(arguments: &Arguments, busy: &[usize]) -> Result<Self, StartError> {
        let mut spare_cores = usable_cores();
        if spare_cores.iter().any(|core| !busy.contains(core)) {
            spare_cores.retain(|core| !busy.contains(core));
        }
        let words = arguments.for_eal(spare_cores.first().copied().unwrap_or(0));
        let eal = threads::visit(&spare_cores, || Eal::init(&words)).map_err(|error| {
            let hint = ". Without huge pages, give it --no-huge -m 512";
            let hint = if arguments.has("--no-huge") { "" } else { hint };
            StartError::Driver(format!("{error}; see DPDK's own messages above{hint}"))
        })?;
        for bond in arguments.devices().iter().filter(|device| device.is_bond()) {
            eal.bond(&bond.name, &bond.members(), &bond.bond_options()).map_err(explain)?;
        }
        Ok(Self { eal, spare_cores })
    }

    /// The devices' names, without the members of bonds. There is at least one.
    pub fn devices(&self) -> Result<Vec<String>, StartError> {
        let names = self.eal.devices();
        if names.is_empty() { Err(explain(dpdk::Error::NoDevice)) } else { Ok(names) }
    }

    /// Opens the device of each of the settings' NICs, and returns each worker's port.
    pub fn open(&self, settings: &Settings) -> Result<(Arc<Devices>, Vec<DpdkPort>), StartError> {
        let rings = (0..settings.ports.workers()).map(|_| dpdk::ring(self.eal, worker::RING));
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            rings.collect::<Result<_, _>>().map_err(explain)?;
        let (mut receivers, mut ports) = (receivers.into_iter(), Vec::new());
        let mut devices = Devices::default();
        for nic in settings.nics() {
            let options = options_for(settings, &nic);
            let start = || dpdk::Device::start(self.eal, options.clone());
            let (device, queues) = threads::visit(&self.spare_cores, start).map_err(explain)?;
            let own = receivers.by_ref().take(nic.workers.len()).collect();
            ports.extend(
                DpdkPort::deal(self.eal, (&device, queues), own, &inboxes).map_err(explain)?,
            );
            let steering = steer(&device, settings, &nic);
            log_choices(device.features(), &steering);
            devices.add(device, nic.workers, &options.multicast);
        }
        Ok((Arc::new(devices), ports))
    }
}

fn options_for(settings: &Settings, nic: &Nic) -> dpdk::Options {
    let (mut options, workers) = (dpdk::Options::default(), nic.workers.len());
    options.name = nic.device.as_deref().map(arguments::full_name);
    options.queues = settings.max_queues.min(workers as u16);
    options.spare_buffers = BUFFERS_PER_WORKER * workers as u32;
    // A worker sends only frames that it took from its own device's pool, as fast free requires.
    (options.offloads.checksums, options.offloads.fast_free) = (settings.checksum_offload, true);
    options.vlan = nic.vlan;
    for net in &nic.addresses {
        if let IpAddr::V6(own) = net.addr() {
            let groups = [icmp::ALL_NODES, icmp::solicited_node(own)];
            options.multicast.extend(groups.map(|group| Mac::of_multicast(group.into()).0));
        }
    }
    options
}

fn log_choices(features: &dpdk::Features, steering: &str) {
    let place = |offloaded| if offloaded { "device" } else { "software" };
    tracing::info!(
        device = features.name,
        driver = features.driver,
        mac = %Mac(features.mac),
        queues = features.queues,
        receive_checksums = place(features.receive_checksums),
        transmit_checksums = place(features.transmit_checksums),
        fast_free = features.fast_free,
        steering,
        vlan_filter = features.vlan_filter,
        numa_node = features.numa_node,
        members = (!features.members.is_empty()).then(|| features.members.join(" ")),
        "{} is ready", version(),
    );
}

/// Has the NIC deliver each port to its owner, and says who does the steering.
fn steer(device: &dpdk::Device, settings: &Settings, nic: &Nic) -> String {
    if nic.workers.len() == 1 {
        return "none needed".into();
    } else if usize::from(device.features().queues) < nic.workers.len() {
        return "software (fewer queues than workers)".into();
    }
    let rules = nic.workers.clone().zip(0..).flat_map(|(worker, queue)| {
        let pairs = settings.ports.pairs_of(worker);
        pairs.flat_map(move |even| [even, even + 1].map(|port| (port, queue)))
    });
    let steer = |net: &ipnet::IpNet| device.steer(net.addr().is_ipv6(), rules.clone());
    match nic.addresses.iter().try_for_each(steer) {
        Ok(()) => "device".into(),
        Err(error) => format!("software ({error})"),
    }
}

fn explain(error: dpdk::Error) -> StartError {
    let remedy = match error {
        dpdk::Error::NoDevice => {
            "name a NIC with -a, or a virtual device with --vdev. If one is named, \
            `talkplane check` says which driver, right or firmware it lacks"
        }
        dpdk::Error::SeveralDevices(_) => {
            "allow only one with -a, bond them, or give each its own address"
        }
        dpdk::Error::UnknownDevice(..) => "name one of those",
        _ => "see DPDK's own messages above",
    };
    StartError::Driver(format!("{error}; {remedy}"))
}
