//! The `[media]` table, checked as a whole.

use super::Driver;
use super::report::fault;
use super::schema::{Address, DriverName, Media, Network, OneOrTwo, PublicAddress};
use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use talkplane_controlplane::directory::Fault;
use talkplane_dataplane::table::PortPlan;
use talkplane_dataplane::{Dscp, Nic, Settings, usable_cores};

const DEFAULT_PORTS: RangeInclusive<u16> = 20_000..=20_999;

impl Media {
    pub(super) fn settings(
        &self,
        faults: &mut Vec<Fault>,
        warnings: &mut Vec<Fault>,
    ) -> Option<(Settings, Driver)> {
        // The first core usually has the most interrupts, so the worker gets the last.
        let further = Vec::from_iter(self.nic.iter().flat_map(|nic| nic.cores.iter().copied()));
        let last_free = || usable_cores().into_iter().rfind(|core| !further.contains(core));
        let own_cores = self.cores.clone().unwrap_or_else(|| last_free().into_iter().collect());
        let cores = [own_cores.clone(), further].concat();
        let ports = PortPlan::new(
            self.ports.as_ref().map_or(DEFAULT_PORTS, |ports| ports.0.clone()),
            cores.len(),
        );
        let is_dpdk = self.driver == DriverName::Dpdk;
        let (address, public, gateway) = (&self.address, &self.public_address, &self.gateway);
        let mut first =
            Host { address, public, gateway, vlan: self.vlan }.check(&["media"], is_dpdk, faults);
        (first.device, first.workers) = (self.device.clone(), 0..own_cores.len());
        let further_nics = self.further_nics(&first, faults);

        let mut require = |key, holds: bool, remedy: &str| {
            faults.extend((!holds).then(|| fault(&["media", key], remedy)))
        };
        require(
            "cores",
            !own_cores.is_empty() && are_distinct(&cores),
            "name one or more cores, each once",
        );
        require(
            "mixer_cores",
            !are_distinct(&cores) || are_distinct(cores.iter().chain(&self.mixer_cores)),
            "name each core once, and none that a worker has",
        );
        require(
            "ports",
            ports.is_some() || cores.is_empty(),
            "each worker needs an even port and the one after it; widen the range",
        );
        require(
            "device",
            self.nic.is_empty() || self.device.is_some(),
            "with [[media.nic]] tables, say which device has media.address",
        );
        require(
            "nic",
            is_dpdk || self.nic.is_empty(),
            "only DPDK drives NICs; write driver = \"dpdk\"",
        );
        require(
            "neighbour_timeout",
            self.neighbour_timeout.is_none_or(|span| span.0.as_secs() > 0),
            "write at least \"1s\"",
        );
        require(
            "rtcp_interval",
            self.rtcp_interval.is_none_or(|span| span.0.as_secs() > 0 || span.0.is_zero()),
            "write at least \"1s\", or \"0s\" for never",
        );
        require(
            "dscp",
            [self.dscp.normal, self.dscp.imminent_peril, self.dscp.emergency]
                .iter()
                .flatten()
                .all(|&code| code < 64),
            "write numbers from 0 to 63",
        );
        require(
            "max_calls",
            self.max_calls.is_none_or(|calls| (1..=1_000_000).contains(&calls)),
            "write a number from 1 to 1000000",
        );
        require(
            "max_legs",
            self.max_legs.is_none_or(|legs| (2..=10_000_000).contains(&legs)),
            "write a number from 2 to 10000000",
        );
        require(
            "driver",
            !is_dpdk || cfg!(feature = "dpdk"),
            "this build has no DPDK; write \"socket\", or build with the default features",
        );

        let dpdk_only = [
            ("gateway", self.gateway.is_some()),
            ("eal", self.eal.is_some()),
            ("device", self.device.is_some()),
            ("vlan", self.vlan.is_some()),
            ("neighbour_timeout", self.neighbour_timeout.is_some()),
            ("checksum_offload", self.checksum_offload),
        ];
        let ignored = dpdk_only.into_iter().filter(|(_, is_set)| *is_set && !is_dpdk);
        warnings.extend(ignored.map(|(key, _)| {
            fault(&["media", key], "the socket driver ignores it; the kernel's own set-up applies")
        }));

        let mut settings = Settings::new(first.addresses, ports?, cores);
        (settings.gateways, settings.vlan, settings.busy_poll) =
            (first.gateways, self.vlan, self.busy_poll);
        settings.public_addresses = first.public_addresses;
        (settings.device, settings.further_nics) = (self.device.clone(), further_nics);
        settings.checksum_offload = self.checksum_offload;
        settings.mixer_cores.clone_from(&self.mixer_cores);
        settings.neighbour_timeout =
            self.neighbour_timeout.map_or(settings.neighbour_timeout, |span| span.0.into());
        let report_interval =
            self.rtcp_interval.map_or(Settings::REPORT_INTERVAL, |span| span.0.into());
        settings.report_interval = Some(report_interval).filter(|interval| interval.0 > 0);
        settings.plays_tones = self.tones.unwrap_or(true);
        settings.max_calls = self.max_calls.unwrap_or(settings.max_calls);
        settings.max_legs = self.max_legs.unwrap_or(settings.max_legs);
        settings.dscp = Dscp {
            normal: self.dscp.normal.unwrap_or(settings.dscp.normal),
            imminent_peril: self.dscp.imminent_peril.unwrap_or(settings.dscp.imminent_peril),
            emergency: self.dscp.emergency.unwrap_or(settings.dscp.emergency),
        };
        #[cfg(feature = "dpdk")]
        if is_dpdk {
            let eal = self.eal.clone().unwrap_or_default();
            let arguments = talkplane_dataplane::port::dpdk::Arguments::parse(&eal);
            let further = self.nic.iter().map(|nic| Some(nic.device.as_str()));
            let wanted = [self.device.as_deref()].into_iter().chain(further);
            warnings
                .extend(arguments.contradiction(wanted).map(|why| fault(&["media", "eal"], &why)));
            if arguments.chooses_cores() {
                let message = "its choice of cores moves no worker; media.cores does that";
                warnings.push(fault(&["media", "eal"], message));
            }
            return Some((settings, Driver::Dpdk(eal)));
        }
        Some((settings, Driver::Socket))
    }

    /// The `[[media.nic]]` tables. Their workers follow those of the `first` NIC.
    fn further_nics(&self, first: &Nic, faults: &mut Vec<Fault>) -> Vec<Nic> {
        let versions = |nic: &Nic| {
            [false, true].map(|v6| nic.addresses.iter().any(|own| own.addr().is_ipv6() == v6))
        };
        let mut nics = vec![first.clone()];
        for (index, table) in self.nic.iter().enumerate() {
            let index = index.to_string();
            let path = ["media", "nic", &index];
            let (address, public, gateway) =
                (&table.address, &table.public_address, &table.gateway);
            let mut nic =
                Host { address, public, gateway, vlan: table.vlan }.check(&path, true, faults);
            let start = nics.last().map_or(0, |last| last.workers.end);
            (nic.device, nic.workers) =
                (Some(table.device.clone()), start..start + table.cores.len());
            let addresses =
                nics.iter().chain([&nic]).flat_map(|own| &own.addresses).map(|own| own.addr());
            let checks = [
                (
                    "device",
                    nics.iter().all(|other| other.device != nic.device),
                    "name each device once",
                ),
                ("address", are_distinct(addresses), "give each NIC addresses of its own"),
                (
                    "address",
                    versions(&nic) == versions(first),
                    "give it the same IP versions as media.address",
                ),
                ("cores", !table.cores.is_empty(), "name one or more cores"),
            ];
            let failed = checks.into_iter().filter(|(_, holds, _)| !holds);
            faults.extend(
                failed.map(|(key, _, remedy)| fault(&[&path[..], &[key]].concat(), remedy)),
            );
            nics.push(nic);
        }
        nics.split_off(1)
    }
}

/// The keys that make a NIC an IP host.
struct Host<'a> {
    address: &'a OneOrTwo<Network>,
    public: &'a Option<OneOrTwo<PublicAddress>>,
    gateway: &'a Option<OneOrTwo<Address>>,
    vlan: Option<u16>,
}

impl Host<'_> {
    /// Checks the keys, which are in the table at `path`.
    fn check(&self, path: &[&str], is_dpdk: bool, faults: &mut Vec<Fault>) -> Nic {
        let gateways: Vec<IpAddr> =
            self.gateway.iter().flat_map(|gateways| &gateways.0).map(|gateway| gateway.0).collect();
        let addresses: Vec<_> =
            self.address.0.iter().map(|own| own.1.unwrap_or(own.0.into())).collect();
        let own = Vec::from_iter(self.address.0.iter().map(|own| own.0));
        let public_addresses = super::addresses::public(path, self.public.as_ref(), &own, faults);

        let mut require = |key, holds: bool, remedy: &str| {
            faults.extend((!holds).then(|| fault(&[path, &[key]].concat(), remedy)))
        };
        let one_each = "give at most one IPv4 and one IPv6 address";
        require(
            "address",
            !addresses.is_empty() && are_distinct(addresses.iter().map(|own| own.addr().is_ipv4())),
            one_each,
        );
        require(
            "address",
            !is_dpdk || self.address.0.iter().all(|own| own.1.is_some()),
            "DPDK needs the prefix length too; write it like \"198.51.100.1/24\"",
        );
        require("gateway", are_distinct(gateways.iter().map(IpAddr::is_ipv4)), one_each);
        let is_on_link = |gateway: &IpAddr| {
            let link_local =
                matches!(gateway, IpAddr::V6(gateway) if gateway.is_unicast_link_local());
            addresses.iter().any(|own| {
                own.addr() != *gateway
                    && (own.contains(gateway) || link_local && own.addr().is_ipv6())
            })
        };
        require(
            "gateway",
            !is_dpdk || gateways.iter().all(is_on_link),
            "it is not another host within media.address's prefix; correct one of the two",
        );
        require(
            "vlan",
            self.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan)),
            "write a number from 1 to 4094",
        );
        let mut nic = Nic::default();
        (nic.addresses, nic.public_addresses) = (addresses, public_addresses);
        (nic.gateways, nic.vlan) = (gateways, self.vlan);
        nic
    }
}

fn are_distinct<T: Eq + std::hash::Hash>(items: impl IntoIterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    items.into_iter().all(|item| seen.insert(item))
}
