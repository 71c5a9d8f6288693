//! An Ethernet device behind any poll-mode driver.

use crate::ethdev::Ethdev;
use crate::queue::{Gate, QueuePair};
use crate::setup::Setup;
use crate::supervisor::Supervisor;
use crate::{Eal, Error, Pool};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

/// What a device is, and which of its abilities are in use.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Features {
    /// The device's PCI address or virtual name.
    pub name: String,
    /// The device's poll-mode driver.
    pub driver: String,
    /// The kernel interface that the device sits on, for drivers that cannot see that interface's
    /// link.
    pub kernel_interface: Option<u32>,
    /// The device's hardware address.
    pub mac: [u8; 6],
    /// Whether the device checks received IPv4 and UDP checksums.
    pub receive_checksums: bool,
    /// Whether the device computes IPv4 and UDP checksums on transmit.
    pub transmit_checksums: bool,
    /// Whether the driver returns sent buffers to the pool in bulk, without looking at each.
    pub fast_free: bool,
    /// How many queue pairs are set up.
    pub queues: u16,
    /// The NUMA node that the device is on, if that is known.
    pub numa_node: Option<u32>,
    /// Whether the device filters VLANs, and has been given ours.
    pub vlan_filter: bool,
    /// The names of a bond's members.
    pub members: Vec<String>,
    /// The kernel interfaces of those members that sit on one.
    pub member_interfaces: Vec<u32>,
}

/// The transmit offloads to use, where the device offers them. By default there are none.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TransmitOffloads {
    /// Whether the device computes checksums. Many drivers then leave their vector transmit path.
    pub checksums: bool,
    /// Whether sent buffers are freed in bulk. Only buffers of [`Device::pool`] may be sent then.
    pub fast_free: bool,
}

/// The device's own counters.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Statistics {
    /// Frames received.
    pub received: u64,
    /// Frames sent.
    pub transmitted: u64,
    /// Frames lost on receipt, for want of a descriptor or a buffer, or as erroneous.
    pub receive_drops: u64,
    /// Frames that could not be sent.
    pub transmit_errors: u64,
}

/// Which device to open, and how.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The device's name. Without one, the environment must have exactly one device.
    pub name: Option<String>,
    /// The most queue pairs to set up.
    pub queues: u16,
    /// How many more buffers the pool holds than the descriptor rings can take up.
    pub spare_buffers: u32,
    /// The transmit offloads to use.
    pub offloads: TransmitOffloads,
    /// The VLAN whose frames are to pass the device's filter.
    pub vlan: Option<u16>,
    /// The multicast addresses whose frames are to pass it.
    pub multicast: Vec<[u8; 6]>,
}

/// What the thread that watches a device has last seen.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Health {
    /// Whether frames can leave.
    pub is_up: bool,
    /// How often frames have begun to take another way, which switches then have to learn.
    pub path_changes: u32,
    /// How many times the device or one of its members has been reset.
    pub resets: u64,
    /// How many of a bond's members cannot carry frames, or were never there.
    pub members_down: usize,
    /// Why the device is lost for good, if it is.
    pub failure: Option<String>,
}

/// What a device shares with the thread that watches it.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) gate: Arc<Gate>,
    /// The lock around DPDK's control functions, which are not thread-safe. Queues never take it.
    pub(crate) setup: Mutex<Setup>,
    pub(crate) health: Mutex<Health>,
    /// Whether the lock on the set-up may be held for seconds, or the device may not be touched.
    pub(crate) is_recovering: AtomicBool,
    pub(crate) stop: AtomicBool,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A started device, with a thread that follows its link and resets it when its driver asks.
///
/// It is closed when it and all its queues are dropped.
#[derive(Debug)]
pub struct Device {
    features: Features,
    pool: Pool,
    shared: Arc<Shared>,
    /// The last counters that were read, and what must be added to the driver's since it started them anew.
    counters: Mutex<([u64; 4], [u64; 4])>,
    supervisor: Option<JoinHandle<()>>,
}

// The first release promised these. Only the supervisor's handle lacks them, and that is touched only by `drop`.
impl std::panic::UnwindSafe for Device {}
impl std::panic::RefUnwindSafe for Device {}

impl Device {
    /// Starts the environment's only device with up to `queues` queue pairs.
    ///
    /// Its pool holds `spare_buffers` more than the descriptor rings can take up. The device
    /// computes checksums if it can.
    pub fn open(
        eal: Eal,
        queues: u16,
        spare_buffers: u32,
    ) -> Result<(Arc<Self>, Vec<QueuePair>), Error> {
        let offloads = TransmitOffloads { checksums: true, fast_free: false };
        Self::open_with(eal, queues, spare_buffers, offloads)
    }

    /// Starts the device as [`Device::open`] does, with a choice of transmit offloads.
    pub fn open_with(
        eal: Eal,
        queues: u16,
        spare_buffers: u32,
        offloads: TransmitOffloads,
    ) -> Result<(Arc<Self>, Vec<QueuePair>), Error> {
        Self::start(eal, Options { queues, spare_buffers, offloads, ..Options::default() })
    }

    /// Starts one of the environment's devices. Each can be started once.
    pub fn start(eal: Eal, options: Options) -> Result<(Arc<Self>, Vec<QueuePair>), Error> {
        let ethdev = claim(eal, options.name.as_deref())?;
        let (sender, started) = mpsc::channel();
        // A driver's timers, such as ENA's watchdog, belong to the thread that starts the device.
        let supervise = move || {
            let _registration = eal.register_thread();
            match Supervisor::start(eal, ethdev, options) {
                Ok(supervisor) => {
                    let _ = sender.send(Ok(supervisor.shared()));
                    supervisor.run();
                }
                Err(error) => _ = sender.send(Err(error)),
            }
        };
        let no_thread = |reason: String| Error::Call { action: "watch the device", reason };
        let supervisor = std::thread::Builder::new().name("device".into()).spawn(supervise);
        let supervisor = Some(supervisor.map_err(|error| no_thread(error.to_string()))?);
        let shared = started.recv().map_err(|error| no_thread(error.to_string()))??;

        let setup = lock(&shared.setup);
        let (features, pool, is_lacp) = (setup.features.clone(), setup.pool, setup.is_lacp());
        drop(setup);
        let device =
            Arc::new(Self { features, pool, shared, counters: Mutex::default(), supervisor });
        let pair = |queue| {
            QueuePair::new(device.clone(), device.shared.gate.clone(), ethdev, queue, is_lacp)
        };
        let pairs = (0..device.features.queues).map(pair).collect();
        Ok((device, pairs))
    }

    /// What the device is and does.
    pub fn features(&self) -> &Features {
        &self.features
    }

    /// The pool that the device receives into.
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// Whether the link is up. A driver that cannot tell counts as up, and one in a reset as down.
    pub fn link_is_up(&self) -> bool {
        lock(&self.shared.health).is_up
    }

    /// The device's state, at most 20 ms old. It never waits for the device.
    pub fn health(&self) -> Health {
        lock(&self.shared.health).clone()
    }

    /// The link's speed in Mbit/s, if the driver knows it.
    pub fn link_speed(&self) -> Option<u32> {
        self.control().map(|setup| setup.ethdev.link_speed()).filter(|&speed| speed > 0)
    }

    /// The device's counters, or zeros if it keeps none. They never fall, and stand still during a reset.
    pub fn statistics(&self) -> Statistics {
        let (last, base) = &mut *lock(&self.counters);
        let read = self.control().and_then(|setup| setup.ethdev.counters());
        for ((last, base), read) in last.iter_mut().zip(base).zip(read.into_iter().flatten()) {
            *base = (*base).max(last.saturating_sub(read));
            *last = *base + read;
        }
        let [received, transmitted, receive_drops, transmit_errors] = *last;
        Statistics { received, transmitted, receive_drops, transmit_errors }
    }

    /// Has the NIC deliver each `(UDP port, queue)` to that queue, over IPv6 or IPv4.
    ///
    /// There is one exact rule for each port, since few NICs match ranges or masks. If one is
    /// refused, all the device's rules are removed. They are made again after a reset.
    pub fn steer(
        &self,
        ipv6: bool,
        rules: impl IntoIterator<Item = (u16, u16)>,
    ) -> Result<(), Error> {
        lock(&self.shared.setup).steer(ipv6, rules.into_iter().collect())
    }

    /// The set-up, unless the device is being recovered.
    fn control(&self) -> Option<MutexGuard<'_, Setup>> {
        loop {
            let setup = self.shared.setup.try_lock().ok();
            if self.shared.is_recovering.load(Relaxed) || self.shared.setup.is_poisoned() {
                return None;
            } else if setup.is_some() {
                return setup;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // Every queue holds a reference to the device, so none is left when the thread closes it.
        self.shared.stop.store(true, Relaxed);
        if let Some(supervisor) = self.supervisor.take() {
            supervisor.thread().unpark();
            let _ = supervisor.join();
        }
    }
}

/// Finds a device, once. A second opening would reconfigure queues that are in use.
fn claim(eal: Eal, name: Option<&str>) -> Result<Ethdev, Error> {
    static CLAIMED: Mutex<Vec<Ethdev>> = Mutex::new(Vec::new());
    let (mut claimed, names) = (lock(&CLAIMED), eal.devices());
    let name = match (name, &names[..]) {
        (_, []) => return Err(Error::NoDevice),
        (None, [only]) => only,
        (None, _) => return Err(Error::SeveralDevices(names)),
        (Some(name), _) if names.iter().any(|own| own == name) => name,
        (Some(name), _) => return Err(Error::UnknownDevice(name.into(), names)),
    };
    let found = Ethdev::all(eal).find(|own| own.name() == name && !claimed.contains(own));
    claimed.extend(found);
    found.ok_or(Error::NoDevice)
}
