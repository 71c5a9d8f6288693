//! How a data plane is set up.

use crate::table::{Millis, PortPlan, Tier};
use ipnet::IpNet;
use std::net::IpAddr;
use std::ops::Range;

/// How a data plane is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Our addresses with their prefixes, at most one of each IP version.
    pub addresses: Vec<IpNet>,
    /// What SDP says in their place behind a one-to-one NAT, at most one of each IP version.
    pub public_addresses: Vec<IpAddr>,
    /// The media ports, and how many workers share them.
    pub ports: PortPlan,
    /// The core of each worker.
    pub cores: Vec<usize>,
    /// The core of each mixer. With none, one mixer runs unpinned.
    pub mixer_cores: Vec<usize>,
    /// Routers for hosts outside our prefixes, at most one of each IP version.
    pub gateways: Vec<IpAddr>,
    /// The 802.1Q VLAN that we are on.
    pub vlan: Option<u16>,
    /// How packets are marked.
    pub dscp: Dscp,
    /// How long a neighbour's hardware address is trusted before it is asked for again.
    pub neighbour_timeout: Millis,
    /// The most calls on one worker.
    pub max_calls: usize,
    /// The most legs on one worker.
    pub max_legs: usize,
    /// Whether workers spin even when idle.
    pub busy_poll: bool,
    /// Whether each client is held to 250 voice packets and 100 floor messages a second.
    pub limits_rates: bool,
    /// How often each leg is sent an RTCP report. With `None`, none is.
    pub report_interval: Option<Millis>,
    /// Whether a phone hears a tone when it gains, loses or waits for the floor.
    pub plays_tones: bool,
    /// Whether a DPDK device that can do so computes the checksums of what is sent.
    pub checksum_offload: bool,
    /// What the workers hand to a recorder, which must then read [`crate::Controller::take_feed`].
    #[doc(hidden)]
    pub recorded: Option<crate::recording::Recorded>,
    /// The DPDK device that has our addresses. It needs no name if it is the only one.
    pub device: Option<String>,
    /// Further DPDK devices. They have the last of the workers, in this order.
    pub further_nics: Vec<Nic>,
    /// The most queue pairs on each DPDK device.
    pub max_queues: u16,
}

/// A network device that is an IP host of its own, and has workers of its own.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Nic {
    /// DPDK's name for the device.
    pub device: Option<String>,
    /// Its addresses with their prefixes. Every NIC has the same IP versions.
    pub addresses: Vec<IpNet>,
    /// What SDP says in their place behind a one-to-one NAT.
    pub public_addresses: Vec<IpAddr>,
    /// Its routers.
    pub gateways: Vec<IpAddr>,
    /// The 802.1Q VLAN that it is on.
    pub vlan: Option<u16>,
    /// The numbers of its workers.
    pub workers: Range<usize>,
}

impl Settings {
    /// The least interval between RTCP reports that RFC 3550 6.2 recommends, which a server has by default.
    pub const REPORT_INTERVAL: Millis = Millis(5000);

    /// The defaults, with one worker on each of `cores`. `ports` must be planned for as many.
    pub fn new(addresses: Vec<IpNet>, ports: PortPlan, cores: Vec<usize>) -> Self {
        Self {
            addresses,
            public_addresses: Vec::new(),
            ports,
            cores,
            mixer_cores: Vec::new(),
            gateways: Vec::new(),
            vlan: None,
            dscp: Dscp::default(),
            neighbour_timeout: Millis(30_000),
            max_calls: 20_000,
            max_legs: 200_000,
            busy_poll: false,
            limits_rates: true,
            report_interval: None,
            plays_tones: false,
            checksum_offload: false,
            recorded: None,
            device: None,
            further_nics: Vec::new(),
            max_queues: u16::MAX,
        }
    }

    /// Every NIC, from the one that the settings' own addresses describe.
    pub fn nics(&self) -> impl Iterator<Item = Nic> {
        let end = self.further_nics.first().map_or(self.ports.workers(), |next| next.workers.start);
        let first = Nic {
            device: self.device.clone(),
            addresses: self.addresses.clone(),
            public_addresses: self.public_addresses.clone(),
            gateways: self.gateways.clone(),
            vlan: self.vlan,
            workers: 0..end,
        };
        [first].into_iter().chain(self.further_nics.iter().cloned())
    }

    pub(crate) fn nic_of(&self, worker: usize) -> Nic {
        self.nics().take_while(|nic| nic.workers.start <= worker).last().unwrap_or_default()
    }
}

/// The differentiated services code point for each call priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp {
    /// The code point of ordinary calls.
    pub normal: u8,
    /// The code point of imminent peril calls.
    pub imminent_peril: u8,
    /// The code point of emergency calls.
    pub emergency: u8,
}

impl Default for Dscp {
    /// The usual code points: AF41, VOICE-ADMIT (RFC 5865) and EF.
    fn default() -> Self {
        Self { normal: 34, imminent_peril: 44, emergency: 46 }
    }
}

impl Dscp {
    pub(crate) fn of(self, tier: Tier) -> u8 {
        match tier {
            Tier::Normal => self.normal,
            Tier::ImminentPeril => self.imminent_peril,
            Tier::Emergency => self.emergency,
        }
    }
}
