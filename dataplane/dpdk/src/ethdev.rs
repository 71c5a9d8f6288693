//! DPDK's control functions for one port.
//!
//! They are not thread-safe. Once a port is claimed, they are called only under its device's lock,
//! and those that stop or rebuild its queues only while the queues' gate is shut.

use crate::{Eal, Error, Pool, check, sys, text};
use std::ptr::null;

/// The length of each descriptor ring, unless the driver needs another.
pub(crate) const DESCRIPTORS: u16 = 1024;
/// The drivers that sit on kernel sockets. They get traffic on all their queues, set up or not, and
/// always report their link as up.
const ON_KERNEL_SOCKETS: [&str; 2] = ["net_af_packet", "net_af_xdp"];

/// One of DPDK's ports. Each of its functions checks that the port still exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ethdev(pub(crate) u16);

/// What a port says of itself.
pub(crate) struct Info {
    pub(crate) raw: sys::rte_eth_dev_info,
    pub(crate) driver: String,
    /// Whether the driver can tell of the device's removal.
    pub(crate) reports_removal: bool,
}

impl Info {
    /// The kernel interface that the port sits on, if its driver cannot see that interface's link.
    pub(crate) fn kernel_interface(&self) -> Option<u32> {
        ON_KERNEL_SOCKETS.contains(&&*self.driver).then_some(self.raw.if_index)
    }
}

impl Ethdev {
    /// Every port without an owner. Those with one are parts of a fail-safe or Hyper-V device.
    pub(crate) fn all(_: Eal) -> impl Iterator<Item = Self> {
        // SAFETY: DPDK is initialised, and any starting number is allowed.
        let next = |from: u16| unsafe { sys::rte_eth_find_next_owned_by(from, 0) } as u16;
        std::iter::successors(Some(next(0)), move |port| Some(next(port + 1)))
            .take_while(|&port| u32::from(port) < sys::RTE_MAX_ETHPORTS)
            .map(Self)
    }

    pub(crate) fn id(self) -> u16 {
        self.0
    }

    pub(crate) fn name(self) -> String {
        let mut name = [0; sys::RTE_ETH_NAME_MAX_LEN as usize];
        // SAFETY: the buffer has the documented size, and stays NUL-terminated if the call fails.
        unsafe {
            sys::rte_eth_dev_get_name_by_port(self.0, name.as_mut_ptr());
            text(name.as_ptr())
        }
    }

    pub(crate) fn info(self) -> Result<Info, Error> {
        let mut raw = sys::rte_eth_dev_info::default();
        // SAFETY: `raw` is writable. On success it points to a static string and to the port's flags.
        unsafe {
            check("read the device's abilities", sys::rte_eth_dev_info_get(self.0, &mut raw))?;
            let flags = raw.dev_flags.as_ref().copied().unwrap_or(0);
            let reports_removal = flags & sys::TP_DEV_INTR_RMV != 0;
            Ok(Info { driver: text(raw.driver_name), reports_removal, raw })
        }
    }

    pub(crate) fn numa_node(self) -> Option<u32> {
        // SAFETY: takes only the port's number.
        unsafe { sys::rte_eth_dev_socket_id(self.0) }.try_into().ok()
    }

    pub(crate) fn configure(self, queues: u16, config: &sys::rte_eth_conf) -> Result<(), Error> {
        // SAFETY: DPDK copies the configuration, and refuses it unless the port is stopped.
        let status = unsafe { sys::rte_eth_dev_configure(self.0, queues, queues, config) };
        check("configure the device", status)
    }

    /// Sets a configured port's queues up and starts it, in the order that `rte_ethdev.h` prescribes.
    pub(crate) fn start(self, queues: u16, pool: Pool, node: Option<u32>) -> Result<(), Error> {
        let (mut receive, mut transmit) = (DESCRIPTORS, DESCRIPTORS);
        let (port, node, pool) = (self.0, node.unwrap_or(u32::MAX), pool.raw.as_ptr());
        // SAFETY: the port is stopped and ours alone. Each pointer is valid for its call, null selects
        // the driver's defaults, and the pool is never freed.
        unsafe {
            let status = sys::rte_eth_dev_adjust_nb_rx_tx_desc(port, &mut receive, &mut transmit);
            check("size the queues", status)?;
            for queue in 0..queues {
                let status = sys::rte_eth_rx_queue_setup(port, queue, receive, node, null(), pool);
                check("set up a receive queue", status)?;
                let status = sys::rte_eth_tx_queue_setup(port, queue, transmit, node, null());
                check("set up a transmit queue", status)?;
            }
            check("start the device", sys::rte_eth_dev_start(port))
        }
    }

    /// Returns the port to its state after probing. One whose driver cannot do that is only stopped.
    pub(crate) fn reset(self) -> Result<(), Error> {
        // SAFETY: no queue is in use, as the module's comment says.
        unsafe {
            match sys::rte_eth_dev_reset(self.0) {
                status if status == -libc::ENOTSUP => {
                    check("stop the device", sys::rte_eth_dev_stop(self.0))
                }
                status => check("reset the device", status),
            }
        }
    }

    pub(crate) fn close(self) {
        // SAFETY: no queue is in use, and none will be again.
        unsafe {
            sys::rte_eth_dev_stop(self.0);
            sys::rte_eth_dev_close(self.0);
        }
    }

    /// Closes the port, and gives its device back to the kernel, which waits for that to unplug it.
    pub(crate) fn release(self) {
        let device = self.info().map(|info| info.raw.device);
        self.close();
        if let Ok(device) = device {
            // SAFETY: the bus's device outlives its ports, and nothing refers to it after this.
            unsafe { sys::rte_dev_remove(device) };
        }
    }

    pub(crate) fn mac(self) -> Result<[u8; 6], Error> {
        let mut mac = sys::rte_ether_addr::default();
        // SAFETY: `mac` is writable.
        check("read the device's address", unsafe { sys::rte_eth_macaddr_get(self.0, &mut mac) })?;
        Ok(mac.addr_bytes)
    }

    pub(crate) fn set_mac(self, addr_bytes: [u8; 6]) -> Result<(), Error> {
        let mut mac = sys::rte_ether_addr { addr_bytes };
        // SAFETY: DPDK copies the address.
        let status = unsafe { sys::rte_eth_dev_default_mac_addr_set(self.0, &mut mac) };
        check("give the device its address back", status)
    }

    pub(crate) fn admit_vlan(self, vlan: u16) -> Result<(), Error> {
        // SAFETY: takes only numbers.
        check("register the VLAN", unsafe { sys::rte_eth_dev_vlan_filter(self.0, vlan, 1) })
    }

    /// Opens the multicast filter in both ways, since a virtual function that its host does not trust
    /// is denied the second without being told. A driver with neither has no filter.
    pub(crate) fn admit_multicast(self, groups: &[[u8; 6]]) -> Result<(), Error> {
        let mut list =
            Vec::from_iter(groups.iter().map(|&addr_bytes| sys::rte_ether_addr { addr_bytes }));
        // SAFETY: DPDK copies the list, which has the stated length.
        let (listed, opened) = unsafe {
            let listed = match list.len() as u32 {
                0 => 0,
                len => sys::rte_eth_dev_set_mc_addr_list(self.0, list.as_mut_ptr(), len),
            };
            (listed, sys::rte_eth_allmulticast_enable(self.0))
        };
        let failure = [listed, opened].into_iter().find(|&status| status != -libc::ENOTSUP);
        check("open the multicast filter", failure.filter(|_| opened != 0).unwrap_or(0))
    }

    /// Whether the link is up. A driver that cannot tell counts as up.
    pub(crate) fn link_is_up(self) -> bool {
        // SAFETY: takes only the port's number.
        let status = unsafe { sys::tp_link_status(self.0) };
        status > 0 || status == -libc::ENOTSUP
    }

    pub(crate) fn link_speed(self) -> u32 {
        // SAFETY: takes only the port's number.
        unsafe { sys::tp_link_speed(self.0) }
    }

    pub(crate) fn is_removed(self) -> bool {
        // SAFETY: takes only the port's number.
        unsafe { sys::rte_eth_dev_is_removed(self.0) != 0 }
    }

    /// The frames that were received and sent, and those lost on their way in and out.
    pub(crate) fn counters(self) -> Option<[u64; 4]> {
        let mut raw = sys::rte_eth_stats::default();
        // SAFETY: `raw` is writable.
        let status = unsafe { sys::rte_eth_stats_get(self.0, &mut raw) };
        let missed = raw.imissed + raw.ierrors + raw.rx_nombuf;
        (status == 0).then_some([raw.ipackets, raw.opackets, missed, raw.oerrors])
    }
}

/// Whether a kernel interface is up and has a carrier. One that has gone has not.
pub(crate) fn is_running(interface: u32) -> bool {
    // SAFETY: zeros are a valid request, both calls read and write only that, and the
    // socket is closed once.
    unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        let socket = libc::socket(libc::AF_INET, libc::SOCK_DGRAM | libc::SOCK_CLOEXEC, 0);
        // A process that is out of descriptors cannot tell.
        if socket < 0 {
            return true;
        }
        request.ifr_ifru.ifru_ifindex = interface as libc::c_int;
        let is_read = libc::ioctl(socket, libc::SIOCGIFNAME as _, &mut request) == 0
            && libc::ioctl(socket, libc::SIOCGIFFLAGS as _, &mut request) == 0;
        libc::close(socket);
        is_read && libc::c_int::from(request.ifr_ifru.ifru_flags) & libc::IFF_RUNNING != 0
    }
}
