//! The short way in for the usual frame: UDP for our own address, with no options and no fault.
//!
//! Whatever it accepts, [`Interface::classify`] would accept too. It leaves all else to that.

use super::Interface;
use crate::port::Frame;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use talkplane_wire::checksum::Sum;
use talkplane_wire::udp::Datagram;
use talkplane_wire::{ethernet, ip, udp};

/// The bits of IPv4's flags and offset that mark a fragment.
const FRAGMENT: u16 = 0x3fff;

/// Where a datagram comes from, and which of our ports it is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FlowKey {
    /// The remote address, with IPv4 in its mapped form.
    pub(crate) host: Ipv6Addr,
    pub(crate) remote_port: u16,
    pub(crate) local_port: u16,
}

/// A datagram that has been checked, and where in its frame the payload is.
#[derive(Clone, Copy)]
pub(crate) struct UsualDatagram {
    pub(crate) key: FlowKey,
    payload_at: u16,
    payload_len: u16,
}

impl UsualDatagram {
    #[inline(always)]
    pub(crate) fn payload<'a>(&self, frame: &'a impl Frame) -> &'a [u8] {
        let at = usize::from(self.payload_at);
        frame.bytes().get(at..at + usize::from(self.payload_len)).unwrap_or_default()
    }

    /// The datagram as [`Interface::classify`] would give it.
    #[inline]
    pub(crate) fn expand<'a>(&self, frame: &'a impl Frame, interface: &Interface) -> Datagram<'a> {
        let source = SocketAddr::new(self.key.host.to_canonical(), self.key.remote_port);
        let own = interface.address(source.is_ipv6()).unwrap_or(source.ip());
        Datagram {
            source,
            destination: (own, self.key.local_port).into(),
            payload: self.payload(frame),
        }
    }
}

#[inline(always)]
fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[inline(always)]
fn number(bytes: &[u8], at: usize) -> Option<u16> {
    field(bytes, at).map(u16::from_be_bytes)
}

impl Interface {
    /// Reads a frame, if it is of the usual kind.
    #[inline(always)]
    pub(crate) fn usual_datagram(&self, frame: &impl Frame) -> Option<UsualDatagram> {
        let (link, packet) = ethernet::Header::parse(frame.bytes()).ok()?;
        let is_on_our_vlan = link.vlan.map(|tag| tag.id).filter(|&id| id != 0) == self.vlan;
        if !is_on_our_vlan || link.destination != self.capabilities.mac || link.source.is_group() {
            return None;
        }
        let (ip_verified, udp_verified) = frame.verified_checksums();
        let ipv6 = link.ether_type == ethernet::IPV6;
        let (host, addresses_at, udp_at, udp_len) = if link.ether_type == ethernet::IPV4 {
            let (host, udp_len) = self.usual_ipv4(packet.first_chunk()?, ip_verified)?;
            (host.to_ipv6_mapped(), 12, ip::V4_HEADER, udp_len)
        } else {
            let (host, udp_len) = self.usual_ipv6(packet.first_chunk().filter(|_| ipv6)?)?;
            (host, 8, ip::V6_HEADER, udp_len)
        };
        let payload_len = udp_len.checked_sub(udp::HEADER as u16)?;
        // The addresses come just before the datagram, so one sum has most of the pseudo-header too.
        let summed = packet.get(addresses_at..udp_at + usize::from(udp_len))?;
        let header: [u8; udp::HEADER] = field(packet, udp_at)?;
        let is_intact = udp_verified
            || match number(&header, 6)? {
                0 => !ipv6,
                _ => (Sum::of(summed) + Sum::of_word(ip::UDP.into()) + Sum::of_word(udp_len))
                    .is_intact(),
            };
        let key =
            FlowKey { host, remote_port: number(&header, 0)?, local_port: number(&header, 2)? };
        let payload_at = (frame.bytes().len() - packet.len() + udp_at + udp::HEADER) as u16;
        (is_intact && number(&header, 4)? == udp_len).then_some(UsualDatagram {
            key,
            payload_at,
            payload_len,
        })
    }

    /// A usual IPv4 header's source, and its payload's length.
    #[inline(always)]
    fn usual_ipv4(&self, header: &[u8; ip::V4_HEADER], verified: bool) -> Option<(Ipv4Addr, u16)> {
        let source = Ipv4Addr::from(field::<4>(header, 12)?);
        let is_usual = header[0] == 0x45
            && header[9] == ip::UDP
            && number(header, 6)? & FRAGMENT == 0
            && !source.is_multicast()
            && matches!(self.address(false)?, IpAddr::V4(own) if Some(own.octets()) == field(header, 16))
            && (verified || Sum::of(header).is_intact());
        is_usual.then_some((source, number(header, 2)?.checked_sub(ip::V4_HEADER as u16)?))
    }

    /// A usual IPv6 header's source, and its payload's length.
    #[inline(always)]
    fn usual_ipv6(&self, header: &[u8; ip::V6_HEADER]) -> Option<(Ipv6Addr, u16)> {
        let source = Ipv6Addr::from(field::<16>(header, 8)?);
        let is_usual = header[0] >> 4 == 6
            && header[6] == ip::UDP
            && !source.is_multicast()
            && source.to_ipv4_mapped().is_none()
            && matches!(self.address(true)?, IpAddr::V6(own) if Some(own.octets()) == field(header, 24));
        is_usual.then_some((source, number(header, 4)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;
    use crate::net::Arrival;
    use crate::port::{Capabilities, ROOM};
    use crate::table::PortPlan;
    use talkplane_wire::Writer;
    use talkplane_wire::ethernet::{Mac, Vlan};

    /// A frame, and whether the port claims to have checked its sums.
    struct Received(Vec<u8>, bool);

    impl Frame for Received {
        fn bytes(&self) -> &[u8] {
            &self.0
        }

        fn fill(&mut self, _: usize) -> Option<&mut [u8; ROOM]> {
            None
        }

        fn verified_checksums(&self) -> (bool, bool) {
            (self.1, self.1)
        }
    }

    #[test]
    fn the_short_way_takes_every_sound_frame_and_none_that_the_long_way_refuses() {
        let mut rng = fastrand::Rng::with_seed(15);
        let addresses = vec!["10.0.0.1/16".parse().unwrap(), "2001:db8::1/64".parse().unwrap()];
        let mut settings = Settings::new(addresses, PortPlan::new(2..=3, 1).unwrap(), Vec::new());
        let (mac, hosts) =
            (Mac([2; 6]), ["10.0.0.2", "2001:db8::2", "::ffff:10.0.0.2", "224.0.0.1"]);
        for _ in 0..100_000 {
            settings.vlan = rng.bool().then_some(7);
            let interface = Interface::new(&settings, Capabilities { mac, ..Default::default() });
            let (which, payload) = (rng.usize(..hosts.len()), vec![rng.u8(..); rng.usize(..20)]);
            let source = SocketAddr::new(hosts[which].parse().unwrap(), rng.u16(..));
            let destination = SocketAddr::new(interface.address(source.is_ipv6()).unwrap(), 2);
            let (mut bytes, vlan) =
                (vec![0; 100], settings.vlan.map(|id| Vlan { id, priority: 3 }));
            let (mut out, ether_type) = (Writer::new(&mut bytes), ethernet::type_for(source.ip()));
            ethernet::Header { destination: mac, source: Mac([4; 6]), vlan, ether_type }
                .emit(&mut out);
            Datagram { source, destination, payload: &payload }.emit(64, 0, &mut out);
            let (len, faults) = (out.position(), rng.usize(..3));
            for _ in 0..faults {
                match rng.u8(..8) {
                    0 => bytes.truncate(rng.usize(1..=len)),
                    _ => *rng.choice(bytes.iter_mut().take(len)).unwrap() ^= 1 << rng.u8(..8),
                }
            }
            let frame = Received(bytes, rng.bool());
            match (interface.usual_datagram(&frame), interface.classify(&frame)) {
                (Some(usual), Ok(Arrival::Udp(datagram))) => {
                    assert_eq!(usual.expand(&frame, &interface), datagram)
                }
                (Some(_), _) => panic!("{:02x?} was let in", frame.0),
                (None, _) => assert!(faults > 0 || which > 1, "{:02x?} was not usual", frame.0),
            }
        }
    }
}
