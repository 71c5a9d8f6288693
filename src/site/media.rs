//! The `[media]` table, checked as a whole.

use super::Driver;
use super::report::fault;
use super::schema::{DriverName, Media};
use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use talkplane_controlplane::directory::Fault;
use talkplane_dataplane::table::PortPlan;
use talkplane_dataplane::{Dscp, Settings, usable_cores};

const DEFAULT_PORTS: RangeInclusive<u16> = 20_000..=20_999;

impl Media {
    pub(super) fn settings(
        &self,
        faults: &mut Vec<Fault>,
        warnings: &mut Vec<Fault>,
    ) -> Option<(Settings, Driver)> {
        // The first core usually has the most interrupts, so the worker gets the last.
        let cores =
            self.cores.clone().unwrap_or_else(|| usable_cores().pop().into_iter().collect());
        let ports = PortPlan::new(
            self.ports.as_ref().map_or(DEFAULT_PORTS, |ports| ports.0.clone()),
            cores.len(),
        );
        let gateways: Vec<IpAddr> =
            self.gateway.iter().flat_map(|gateways| &gateways.0).map(|gateway| gateway.0).collect();
        let addresses: Vec<_> =
            self.address.0.iter().map(|own| own.1.unwrap_or(own.0.into())).collect();
        let is_dpdk = self.driver == DriverName::Dpdk;

        let own = Vec::from_iter(self.address.0.iter().map(|own| own.0));
        let public_addresses =
            super::addresses::public("media", self.public_address.as_ref(), &own, faults);

        let mut require = |key, holds: bool, remedy: &str| {
            faults.extend((!holds).then(|| fault(&["media", key], remedy)))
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
            "cores",
            !cores.is_empty() && are_distinct(&cores),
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
            "vlan",
            self.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan)),
            "write a number from 1 to 4094",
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
            ("vlan", self.vlan.is_some()),
            ("neighbour_timeout", self.neighbour_timeout.is_some()),
            ("checksum_offload", self.checksum_offload),
        ];
        let ignored = dpdk_only.into_iter().filter(|(_, is_set)| *is_set && !is_dpdk);
        warnings.extend(ignored.map(|(key, _)| {
            fault(&["media", key], "the socket driver ignores it; the kernel's own set-up applies")
        }));

        let mut settings = Settings::new(addresses, ports?, cores);
        (settings.gateways, settings.vlan, settings.busy_poll) =
            (gateways, self.vlan, self.busy_poll);
        settings.public_addresses = public_addresses;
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
            return Some((settings, Driver::Dpdk(self.eal.clone().unwrap_or_default())));
        }
        Some((settings, Driver::Socket))
    }
}

fn are_distinct<T: Eq + std::hash::Hash>(items: impl IntoIterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    items.into_iter().all(|item| seen.insert(item))
}
