//! An Ethernet device behind any poll-mode driver, and its queues.

use crate::mbuf::{append, surrender};
use crate::{Eal, Error, Mbuf, Pool, check, sys, text};
use arrayvec::ArrayVec;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const DESCRIPTORS: u16 = 1024;
/// The drivers that sit on kernel sockets. They get traffic on all their queues, set up or not, and
/// always report their link as up.
const ON_KERNEL_SOCKETS: [&str; 2] = ["net_af_packet", "net_af_xdp"];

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

/// A started device. It is closed when it and all its queues are dropped.
#[derive(Debug)]
pub struct Device {
    port: u16,
    features: Features,
    pool: Pool,
    /// The lock around DPDK's control functions, which are not thread-safe. Queues never take it.
    control: Mutex<()>,
}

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
        // A second opening would reconfigure queues that are in use.
        static OPENED: Mutex<bool> = Mutex::new(false);
        let mut opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
        let port = only_port(eal)
            .and_then(|port| if *opened { Err(Error::NoDevice) } else { Ok(port) })?;
        *opened = true;

        let (mut features, config) = plan(port, queues, offloads)?;
        // SAFETY: the port exists.
        let node = unsafe { sys::rte_eth_dev_socket_id(port) };
        let buffers = spare_buffers + u32::from(features.queues) * 2 * u32::from(DESCRIPTORS);
        let pool = Pool::new(eal, buffers, node)?;
        features.mac = start(port, features.queues, &config, pool, node)?;

        let device = Arc::new(Self { port, features, pool, control: Mutex::new(()) });
        let pair = |queue| QueuePair {
            port,
            queue,
            prepare: device.features.transmit_checksums,
            _device: device.clone(),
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

    /// Whether the link is up. A driver that cannot tell counts as up.
    pub fn link_is_up(&self) -> bool {
        let (port, _guard) = self.control();
        // SAFETY: the port is open, and the guard excludes other control calls.
        unsafe { sys::tp_link_status(port) != 0 }
    }

    /// The device's counters, or zeros if it keeps none.
    pub fn statistics(&self) -> Statistics {
        let (port, _guard) = self.control();
        let mut raw = sys::rte_eth_stats::default();
        // SAFETY: the port is open, `raw` is writable, and the guard excludes other control calls.
        unsafe { sys::rte_eth_stats_get(port, &mut raw) };
        Statistics {
            received: raw.ipackets,
            transmitted: raw.opackets,
            receive_drops: raw.imissed + raw.ierrors + raw.rx_nombuf,
            transmit_errors: raw.oerrors,
        }
    }

    pub(crate) fn control(&self) -> (u16, MutexGuard<'_, ()>) {
        (self.port, self.control.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: every queue holds a reference to the device, so none is left to use it.
        unsafe {
            sys::rte_eth_dev_stop(self.port);
            sys::rte_eth_dev_close(self.port);
        }
    }
}

fn only_port(_: Eal) -> Result<u16, Error> {
    // Ports with an owner are parts of a bond or a fail-safe device.
    // SAFETY: DPDK is initialised, and any starting number is allowed.
    let next = |from: u16| unsafe { sys::rte_eth_find_next_owned_by(from, 0) } as u16;
    let ports: Vec<u16> = std::iter::successors(Some(next(0)), |port| Some(next(port + 1)))
        .take_while(|&port| u32::from(port) < sys::RTE_MAX_ETHPORTS)
        .collect();
    match ports[..] {
        [] => Err(Error::NoDevice),
        [port] => Ok(port),
        _ => Err(Error::SeveralDevices(ports.into_iter().map(name_of).collect())),
    }
}

fn name_of(port: u16) -> String {
    let mut name = [0; sys::RTE_ETH_NAME_MAX_LEN as usize];
    // SAFETY: the buffer has the documented size, and stays NUL-terminated if the call fails.
    unsafe {
        sys::rte_eth_dev_get_name_by_port(port, name.as_mut_ptr());
        text(name.as_ptr())
    }
}

/// Asks the device what it offers, and chooses from that.
fn plan(
    port: u16,
    wanted_queues: u16,
    wanted: TransmitOffloads,
) -> Result<(Features, sys::rte_eth_conf), Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: `info` is writable.
    check("read the device's abilities", unsafe { sys::rte_eth_dev_info_get(port, &mut info) })?;
    // SAFETY: DPDK filled in a static string.
    let driver = unsafe { text(info.driver_name) };
    let most_queues = info.max_rx_queues.min(info.max_tx_queues);
    let transmits_with = |offloads: u64| info.tx_offload_capa & offloads == offloads;
    let features = Features {
        name: name_of(port),
        queues: if ON_KERNEL_SOCKETS.contains(&&*driver) {
            most_queues
        } else {
            most_queues.min(wanted_queues)
        },
        kernel_interface: ON_KERNEL_SOCKETS.contains(&&*driver).then_some(info.if_index),
        driver,
        mac: [0; 6],
        receive_checksums: !info.rx_offload_capa & sys::TP_RX_OFFLOAD_CHECKSUMS == 0,
        transmit_checksums: wanted.checksums && transmits_with(sys::TP_TX_OFFLOAD_CHECKSUMS),
        fast_free: wanted.fast_free && transmits_with(sys::TP_TX_OFFLOAD_FAST_FREE),
    };
    let mut config = sys::rte_eth_conf::default();
    if features.receive_checksums {
        config.rxmode.offloads = sys::TP_RX_OFFLOAD_CHECKSUMS;
    }
    if features.transmit_checksums {
        config.txmode.offloads |= sys::TP_TX_OFFLOAD_CHECKSUMS;
    }
    if features.fast_free {
        config.txmode.offloads |= sys::TP_TX_OFFLOAD_FAST_FREE;
    }
    let hash = info.flow_type_rss_offloads & sys::TP_RSS_UDP;
    if features.queues > 1 && hash != 0 {
        config.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
        config.rx_adv_conf.rss_conf.rss_hf = hash;
    }
    Ok((features, config))
}

/// Configures and starts the port in the order that `rte_ethdev.h` prescribes. Returns its address.
fn start(
    port: u16,
    queues: u16,
    config: &sys::rte_eth_conf,
    pool: Pool,
    node: i32,
) -> Result<[u8; 6], Error> {
    let (mut receive, mut transmit) = (DESCRIPTORS, DESCRIPTORS);
    let mut mac = sys::rte_ether_addr::default();
    // SAFETY: the port is stopped and ours alone. Each pointer is valid for its call, null selects
    // the driver's defaults, and the pool is never freed.
    unsafe {
        check("configure the device", sys::rte_eth_dev_configure(port, queues, queues, config))?;
        check(
            "size the queues",
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(port, &mut receive, &mut transmit),
        )?;
        for queue in 0..queues {
            let (node, pool) = (node as u32, pool.raw.as_ptr());
            let status =
                sys::rte_eth_rx_queue_setup(port, queue, receive, node, std::ptr::null(), pool);
            check("set up a receive queue", status)?;
            let status = sys::rte_eth_tx_queue_setup(port, queue, transmit, node, std::ptr::null());
            check("set up a transmit queue", status)?;
        }
        check("start the device", sys::rte_eth_dev_start(port))?;
        // Neighbour discovery is multicast. A driver without this setting has no filter to open.
        sys::rte_eth_allmulticast_enable(port);
        check("read the device's address", sys::rte_eth_macaddr_get(port, &mut mac))?;
    }
    Ok(mac.addr_bytes)
}

/// A receive queue and the transmit queue of the same number, which AF_XDP needs on one thread.
#[derive(Debug)]
pub struct QueuePair {
    port: u16,
    queue: u16,
    prepare: bool,
    _device: Arc<Device>,
}

impl QueuePair {
    /// Appends as many received frames as fit, and returns how many.
    #[inline]
    pub fn receive<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) -> usize {
        // SAFETY: the device is started, `&mut self` is the only way to this queue, and the driver
        // gives up what it returns.
        unsafe {
            append(burst, |array, room| {
                sys::rte_eth_rx_burst(self.port, self.queue, array, room as u16).into()
            })
        }
    }

    /// Sends frames from the front of `burst`, and returns how many. The refused ones stay in it.
    #[inline]
    pub fn transmit<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) -> usize {
        // SAFETY: as for `receive`. The driver owns exactly the first frames, as many as it reports.
        unsafe {
            surrender(burst, |array, len| {
                let mut len = len as u16;
                if self.prepare {
                    len = sys::rte_eth_tx_prepare(self.port, self.queue, array, len);
                }
                sys::rte_eth_tx_burst(self.port, self.queue, array, len).into()
            })
        }
    }
}
