//! DPDK, with any poll-mode driver.

use super::af_packet::AfPacket;
use super::{BURST, Burst, Capabilities, Device, DeviceStatus, Frame, Port, ROOM};
use crate::{Settings, StartError, usable_cores};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::{InterfaceFlags, if_indextoname};
use std::any::Any;
use std::sync::Arc;
use talkplane_dpdk::{self as dpdk, Eal, Mbuf, Pool, QueuePair, RingReceiver, RingSender};
use talkplane_wire::ethernet::Mac;

pub use talkplane_dpdk::version;

const RING: u32 = 1024;
/// The buffers that a worker needs: two full rings, the frames that wait for neighbours, the pool's
/// cache, and a few bursts.
const BUFFERS_PER_WORKER: u32 = 4096;

/// One worker's queues and rings.
pub struct DpdkPort {
    eal: Eal,
    pool: Pool,
    capabilities: Capabilities,
    queues: Vec<QueuePair>,
    next_queue: usize,
    inbox: RingReceiver,
    inboxes: Vec<RingSender>,
    /// Where a worker without a queue sends its frames: to the first worker.
    to_relay: RingSender,
    /// The first worker's end of the relay ring, with frames that its queue has not yet taken.
    relay: Option<(RingReceiver, Burst<Mbuf>)>,
}

/// Starts DPDK with its command-line `arguments`, and opens the one device that they leave it.
pub fn open(
    settings: &Settings,
    arguments: &[String],
) -> Result<(Arc<dyn Device>, Vec<DpdkPort>), StartError> {
    let workers = settings.ports.workers();
    let eal = Eal::init(&with_defaults(arguments)).map_err(explain)?;
    // A worker sends only frames that it took from the device's pool, as fast free requires.
    let mut offloads = dpdk::TransmitOffloads::default();
    (offloads.checksums, offloads.fast_free) = (settings.checksum_offload, true);
    let (device, queues) =
        dpdk::Device::open_with(eal, workers as u16, BUFFERS_PER_WORKER * workers as u32, offloads)
            .map_err(explain)?;
    let features = device.features();
    let steering = steer(&device, settings);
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
        "{} is ready", version(),
    );

    let capabilities = Capabilities {
        mac: Mac(features.mac),
        computes_checksums: features.transmit_checksums,
        routes: false,
    };
    let rings = (0..workers)
        .map(|_| dpdk::ring(eal, RING))
        .collect::<Result<Vec<_>, _>>()
        .map_err(explain)?;
    let (inboxes, receivers): (Vec<_>, Vec<_>) = rings.into_iter().unzip();
    let (to_relay, relay) = dpdk::ring(eal, RING).map_err(explain)?;
    let mut relay = (queues.len() < workers).then(|| (relay, Burst::new()));
    let port = |inbox| DpdkPort {
        eal,
        pool: device.pool(),
        capabilities,
        queues: Vec::new(),
        next_queue: 0,
        inbox,
        inboxes: inboxes.clone(),
        to_relay: to_relay.clone(),
        relay: relay.take(),
    };
    let mut ports: Vec<_> = receivers.into_iter().map(port).collect();
    for (index, queue) in queues.into_iter().enumerate() {
        ports[index % workers].queues.push(queue);
    }
    match features.kernel_interface.filter(|_| features.driver == "net_af_packet") {
        Some(interface) => Ok((Arc::new(AfPacket::new(device, interface)), ports)),
        None => Ok((device, ports)),
    }
}

/// Adds our defaults to DPDK's arguments. Workers are our own threads, so DPDK is given one core
/// and starts none for the others.
fn with_defaults(arguments: &[String]) -> Vec<String> {
    let has = |flags: &[&str]| {
        arguments.iter().any(|argument| flags.iter().any(|flag| argument.starts_with(flag)))
    };
    let mut all = Vec::new();
    if !has(&["-l", "-c", "--lcores", "--coremask"]) {
        all.push(format!("--lcores=0@{}", usable_cores().first().unwrap_or(&0)));
    }
    if !has(&["--log-level"]) {
        all.push("--log-level=*:warning".into());
    }
    [all, arguments.to_vec()].concat()
}

/// Has the NIC deliver each port to its owner, and says who does the steering.
fn steer(device: &dpdk::Device, settings: &Settings) -> String {
    let (plan, queues) = (settings.ports, usize::from(device.features().queues));
    if plan.workers() == 1 {
        return "none needed".into();
    } else if queues < plan.workers() {
        return "software (fewer queues than workers)".into();
    }
    let rules = (0..plan.workers()).flat_map(|worker| {
        plan.pairs_of(worker)
            .flat_map(move |even| [even, even + 1].map(|port| (port, worker as u16)))
    });
    match settings
        .addresses
        .iter()
        .try_for_each(|net| device.steer(net.addr().is_ipv6(), rules.clone()))
    {
        Ok(()) => "device".into(),
        Err(error) => format!("software ({error})"),
    }
}

fn explain(error: dpdk::Error) -> StartError {
    let remedy = match error {
        dpdk::Error::NoDevice => {
            "bind a NIC to vfio-pci, or name a virtual device with --vdev on an interface that exists"
        }
        dpdk::Error::SeveralDevices(_) => "allow only one, with -a and its address",
        _ => "see DPDK's own messages above. Without huge pages, give it --no-huge -m 512",
    };
    StartError::Driver(format!("{error}; {remedy}"))
}

impl Frame for Mbuf {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self.bytes()
    }

    #[inline(always)]
    fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]> {
        self.fill(len)
    }

    #[inline]
    fn verified_checksums(&self) -> (bool, bool) {
        self.verified_checksums()
    }

    #[inline(always)]
    fn offload_checksums(&mut self, vlan: bool, ipv6: bool) {
        self.offload_checksums(vlan, ipv6);
    }
}

impl Port for DpdkPort {
    type Frame = Mbuf;

    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn attach(&mut self) -> Box<dyn Any> {
        Box::new(
            self.eal
                .register_thread()
                .inspect_err(|error| tracing::warn!("{error}; it will be slower")),
        )
    }

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        // Starting with another queue each time keeps a busy one from starving the rest.
        self.next_queue =
            if self.next_queue + 1 < self.queues.len() { self.next_queue + 1 } else { 0 };
        let (later, first) = self.queues.split_at_mut(self.next_queue);
        for queue in first.iter_mut().chain(later) {
            // Vector drivers return nothing when asked for only a few frames.
            if burst.remaining_capacity() >= BURST / 2 {
                queue.receive(burst);
            }
        }
        if let (Some((ring, waiting)), Some(queue)) = (&mut self.relay, self.queues.first_mut()) {
            while ring.receive(waiting) + waiting.len() > 0 && queue.transmit(waiting) == BURST {}
        }
    }

    #[inline]
    fn receive_handed_over(&mut self, burst: &mut Burst<Mbuf>) {
        self.inbox.receive(burst);
    }

    fn hand_over(&mut self, worker: usize, frame: Mbuf) -> bool {
        self.inboxes.get(worker).is_some_and(|inbox| inbox.send(frame).is_ok())
    }

    #[inline]
    fn allocate(&mut self, burst: &mut Burst<Mbuf>, count: usize) {
        self.pool.allocate(burst, count);
    }

    #[inline]
    fn transmit(&mut self, burst: &mut Burst<Mbuf>) -> usize {
        if let Some(queue) = self.queues.first_mut() {
            queue.transmit(burst);
        } else {
            let mut frames = std::mem::take(burst).into_iter();
            burst.extend(frames.by_ref().find_map(|frame| self.to_relay.send(frame).err()));
            burst.extend(frames);
        }
        0
    }
}

fn is_running(kernel_interface: u32) -> Option<bool> {
    let name = if_indextoname(kernel_interface).ok()?;
    let interface = getifaddrs()
        .ok()?
        .find(|interface| interface.interface_name.as_bytes() == name.as_bytes())?;
    Some(interface.flags.contains(InterfaceFlags::IFF_RUNNING))
}

impl Device for dpdk::Device {
    fn link_is_up(&self) -> bool {
        self.link_is_up() && self.features().kernel_interface.and_then(is_running).unwrap_or(true)
    }

    fn status(&self) -> DeviceStatus {
        let statistics = self.statistics();
        DeviceStatus {
            buffers: self.pool().capacity().into(),
            free_buffers: self.pool().available().into(),
            transmitted: statistics.transmitted,
            receive_drops: statistics.receive_drops,
            transmit_drops: statistics.transmit_errors,
        }
    }
}
