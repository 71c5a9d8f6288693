//! Our addresses, and which frames are meant for them.

use crate::counters::Reason;
use crate::port::{Capabilities, Frame};
use crate::{Dscp, Settings};
use ipnet::IpNet;
use std::net::IpAddr;
use talkplane_wire::ethernet::{self, Mac, Vlan};
use talkplane_wire::udp::Datagram;
use talkplane_wire::{arp, icmp, ip};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Interface {
    pub(crate) capabilities: Capabilities,
    pub(crate) vlan: Option<u16>,
    pub(crate) dscp: Dscp,
    /// Our networks: IPv4, then IPv6.
    networks: [Option<IpNet>; 2],
    gateways: [Option<IpAddr>; 2],
}

/// A frame that is meant for us, with its sender's hardware address where we may have to answer.
pub(crate) enum Arrival<'a> {
    Udp(Datagram<'a>),
    Arp(arp::Packet),
    Icmp(Mac, ip::Header, icmp::Message<'a>),
}

impl Interface {
    /// The interface of the first worker.
    #[cfg(test)]
    pub(crate) fn new(settings: &Settings, capabilities: Capabilities) -> Self {
        Self::of_worker(settings, 0, capabilities)
    }

    pub(crate) fn of_worker(
        settings: &Settings,
        worker: usize,
        capabilities: Capabilities,
    ) -> Self {
        let (nic, versions) = (settings.nic_of(worker), [false, true]);
        Self {
            capabilities,
            vlan: nic.vlan.filter(|_| !capabilities.routes),
            dscp: settings.dscp,
            networks: versions
                .map(|v6| nic.addresses.iter().copied().find(|net| net.addr().is_ipv6() == v6)),
            gateways: versions
                .map(|v6| nic.gateways.iter().copied().find(|hop| hop.is_ipv6() == v6)),
        }
    }

    #[inline]
    pub(crate) fn address(&self, ipv6: bool) -> Option<IpAddr> {
        self.networks[usize::from(ipv6)].map(|network| network.addr())
    }

    #[inline]
    pub(crate) fn owns(&self, address: IpAddr) -> bool {
        self.address(address.is_ipv6()) == Some(address)
    }

    /// The station on our link through which `remote` is reached.
    pub(crate) fn next_hop(&self, remote: IpAddr) -> Option<IpAddr> {
        let version = usize::from(remote.is_ipv6());
        let link_local = matches!(remote, IpAddr::V6(remote) if remote.is_unicast_link_local());
        let on_link =
            self.networks[version]?.contains(&remote) || link_local || remote.is_multicast();
        if on_link { Some(remote) } else { self.gateways[version] }
    }

    /// The link header of a frame from us. The tag's priority is the DSCP's class.
    #[inline]
    pub(crate) fn link_header(
        &self,
        destination: Mac,
        ether_type: u16,
        dscp: u8,
    ) -> ethernet::Header {
        let vlan = self.vlan.map(|id| Vlan { id, priority: dscp >> 3 });
        ethernet::Header { destination, source: self.capabilities.mac, vlan, ether_type }
    }

    #[inline]
    pub(crate) fn classify<'a>(&self, frame: &'a impl Frame) -> Result<Arrival<'a>, Reason> {
        let (link, packet) = ethernet::Header::parse(frame.bytes())?;
        if link.vlan.map(|tag| tag.id).filter(|&id| id != 0) != self.vlan {
            return Err(Reason::ForeignVlan);
        } else if link.destination != self.capabilities.mac && !link.destination.is_group() {
            return Err(Reason::NotForUs);
        } else if link.source.is_group() {
            return Err(Reason::MalformedFrame);
        }
        let (ip_verified, udp_verified) = frame.verified_checksums();
        let (header, payload) = match link.ether_type {
            ethernet::IPV4 => ip::Header::parse_v4(packet, !ip_verified)?,
            ethernet::IPV6 => ip::Header::parse_v6(packet)?,
            ethernet::ARP => return Ok(Arrival::Arp(arp::Packet::parse(packet)?)),
            _ => return Err(Reason::UnknownProtocol),
        };
        // An IPv4 address in IPv6 form would be taken for that IPv4 host (RFC 4942 section 2.2).
        if header.source.is_multicast() || header.source != header.source.to_canonical() {
            return Err(Reason::MalformedFrame);
        }
        match (header.protocol, header.source.is_ipv6(), self.owns(header.destination)) {
            (ip::UDP, _, true) => {
                Ok(Arrival::Udp(Datagram::parse(&header, payload, !udp_verified)?))
            }
            (ip::ICMP, false, true) | (ip::ICMPV6, true, _) => {
                let message =
                    icmp::Message::parse(&header, payload)?.ok_or(Reason::UnknownProtocol)?;
                Ok(Arrival::Icmp(link.source, header, message))
            }
            (_, _, true) => Err(Reason::UnknownProtocol),
            (_, _, false) => Err(Reason::NotForUs),
        }
    }
}
