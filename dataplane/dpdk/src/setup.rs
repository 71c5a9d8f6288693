//! How a device is set up: chosen once from what it offers, and applied again after each reset.

use crate::bond::{self, Bond};
use crate::ethdev::{DESCRIPTORS, Ethdev};
use crate::{Eal, Error, Features, Options, Pool, sys};

#[derive(Debug)]
pub(crate) struct Setup {
    pub(crate) ethdev: Ethdev,
    pub(crate) bond: Option<Bond>,
    pub(crate) features: Features,
    pub(crate) pool: Pool,
    options: Options,
    /// The fields that RSS hashes.
    hash: u64,
    reports_removal: bool,
    /// The `rte_flow` rules: whether they are for IPv6, and each UDP port with its queue.
    rules: Vec<(bool, Vec<(u16, u16)>)>,
}

impl Setup {
    /// Asks the device what it offers, chooses from that, and starts it.
    pub(crate) fn start(eal: Eal, ethdev: Ethdev, options: Options) -> Result<Self, Error> {
        let is_bond = ethdev.info()?.driver == bond::DRIVER;
        let bond = is_bond.then(|| Bond::assemble(ethdev)).transpose()?;
        let members = bond.map(Bond::members).unwrap_or_default();
        let parts = members.iter().map(|member| member.info()).collect::<Result<Vec<_>, _>>()?;
        let info = ethdev.info()?;
        let member_interfaces =
            Vec::from_iter(parts.iter().filter_map(|own| own.kernel_interface()));
        let has_driver = |name| parts.iter().chain([&info]).any(|own| own.driver == name);

        let most = info.raw.max_rx_queues.min(info.raw.max_tx_queues).max(1);
        let queues = if info.kernel_interface().is_some() || !member_interfaces.is_empty() {
            most
        } else if has_driver("net_vmxnet3") {
            // It refuses any other number than a power of two.
            1 << options.queues.clamp(1, most).ilog2()
        } else {
            options.queues.clamp(1, most)
        };
        let receives_with = |offloads: u64| info.raw.rx_offload_capa & offloads == offloads;
        let transmits_with = |offloads: u64| info.raw.tx_offload_capa & offloads == offloads;
        let features = Features {
            name: ethdev.name(),
            driver: info.driver.clone(),
            kernel_interface: info.kernel_interface(),
            mac: ethdev.mac()?,
            receive_checksums: receives_with(sys::TP_RX_OFFLOAD_CHECKSUMS),
            // A bond hides which frame its member has rejected, and that frame would block the queue.
            transmit_checksums: options.offloads.checksums
                && !is_bond
                && transmits_with(sys::TP_TX_OFFLOAD_CHECKSUMS),
            // LACP's own frames come from another pool.
            fast_free: options.offloads.fast_free
                && !bond.is_some_and(Bond::is_lacp)
                && transmits_with(sys::TP_TX_OFFLOAD_FAST_FREE),
            queues,
            numa_node: members.first().unwrap_or(&ethdev).numa_node(),
            vlan_filter: options.vlan.is_some() && receives_with(sys::TP_RX_OFFLOAD_VLAN_FILTER),
            members: members.iter().map(|member| member.name()).collect(),
            member_interfaces,
        };

        // AF_XDP has rings of its own length, which is twice ours.
        let rings = if has_driver("net_af_xdp") { 4 } else { 2 } * members.len().max(1) as u32;
        let buffers = options.spare_buffers + rings * u32::from(queues) * u32::from(DESCRIPTORS);
        let pool = Pool::new(eal, buffers, features.numa_node.map_or(-1, |node| node as i32))?;
        let hash = info.raw.flow_type_rss_offloads & sys::TP_RSS_UDP;
        let reports_removal = info.reports_removal;
        let mut setup = Self {
            ethdev,
            bond,
            features,
            pool,
            options,
            hash,
            reports_removal,
            rules: Vec::new(),
        };
        bond.map(|bond| bond.keep_mac(setup.features.mac)).transpose()?;
        setup.apply()?;
        // Some virtual devices take their address when they start.
        setup.features.mac = ethdev.mac()?;
        Ok(setup)
    }

    pub(crate) fn is_lacp(&self) -> bool {
        self.bond.is_some_and(Bond::is_lacp)
    }

    /// Starts a device again that has been reset, and has forgotten everything.
    pub(crate) fn restart(&mut self) -> Result<(), Error> {
        self.apply()?;
        // A virtual function without an address from its host makes up a new one.
        if self.ethdev.mac()? != self.features.mac {
            self.ethdev.set_mac(self.features.mac)?;
        }
        self.restore_rules();
        Ok(())
    }

    /// Lets our VLAN and multicast groups through the filters of the device and its members.
    pub(crate) fn open_filters(&self) -> Result<(), Error> {
        let members = self.bond.map(Bond::members).unwrap_or_default();
        for port in [self.ethdev].into_iter().chain(members) {
            if let Some(vlan) = self.options.vlan.filter(|_| self.features.vlan_filter) {
                port.admit_vlan(vlan)?;
            }
            if let Err(error) = port.admit_multicast(&self.options.multicast) {
                tracing::warn!(device = port.name(), "{error}; IPv6 neighbours may not find us");
            }
        }
        Ok(())
    }

    pub(crate) fn steer(&mut self, ipv6: bool, rules: Vec<(u16, u16)>) -> Result<(), Error> {
        self.ethdev.steer(ipv6, &rules).inspect_err(|_| self.rules.clear())?;
        self.rules.push((ipv6, rules));
        Ok(())
    }

    fn restore_rules(&mut self) {
        let rules = std::mem::take(&mut self.rules);
        if !rules.is_empty() {
            self.ethdev.flush_rules();
        }
        if let Err(error) = rules.into_iter().try_for_each(|(ipv6, own)| self.steer(ipv6, own)) {
            tracing::warn!(device = self.features.name, "{error}; workers now do the steering");
        }
    }

    fn apply(&self) -> Result<(), Error> {
        let Features { queues, numa_node, .. } = self.features;
        self.ethdev.configure(queues, &self.config())?;
        self.ethdev.start(queues, self.pool, numa_node)?;
        self.open_filters()
    }

    fn config(&self) -> sys::rte_eth_conf {
        let (features, mut config) = (&self.features, sys::rte_eth_conf::default());
        let flag = |is_used: bool, offloads: u64| if is_used { offloads } else { 0 };
        config.rxmode.offloads = flag(features.receive_checksums, sys::TP_RX_OFFLOAD_CHECKSUMS)
            | flag(features.vlan_filter, sys::TP_RX_OFFLOAD_VLAN_FILTER);
        config.txmode.offloads = flag(features.transmit_checksums, sys::TP_TX_OFFLOAD_CHECKSUMS)
            | flag(features.fast_free, sys::TP_TX_OFFLOAD_FAST_FREE);
        config.intr_conf.set_rmv(self.reports_removal.into());
        if features.queues > 1 && self.hash != 0 {
            config.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            config.rx_adv_conf.rss_conf.rss_hf = self.hash;
        }
        config
    }
}
