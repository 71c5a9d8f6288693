//! IPv4 (RFC 791) and IPv6 (RFC 8200) headers.

use crate::checksum::Sum;
use crate::cursor::Reader;
use crate::{Error, Writer};
use std::net::{IpAddr, Ipv6Addr};

/// Protocol number of ICMP for IPv4.
pub const ICMP: u8 = 1;
/// Protocol number of UDP.
pub const UDP: u8 = 17;
/// Protocol number of ICMP for IPv6.
pub const ICMPV6: u8 = 58;
/// Protocol number of the IPv6 hop-by-hop options header.
pub const HOP_BY_HOP: u8 = 0;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

/// Length of an IPv4 header without options.
pub const V4_HEADER: usize = 20;
/// Length of an IPv6 header.
pub const V6_HEADER: usize = 40;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;

/// The header of either version; the addresses say which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The sender.
    pub source: IpAddr,
    /// The receiver.
    pub destination: IpAddr,
    /// What the payload is.
    pub protocol: u8,
    /// Time to live, or hop limit.
    pub hops: u8,
    /// Differentiated services code point (RFC 2474).
    pub dscp: u8,
}

impl Header {
    /// Splits an IPv4 packet into its header and payload, without link padding.
    ///
    /// `verify` is false when the NIC has already checked the checksum.
    #[inline]
    pub fn parse_v4(packet: &[u8], verify: bool) -> Result<(Self, &[u8]), Error> {
        let mut reader = Reader(packet);
        let [version_and_len, class] = reader.array()?;
        let total_len = usize::from(reader.u16()?);
        let (_identification, fragment) = (reader.u16()?, reader.u16()?);
        let [hops, protocol, _, _] = reader.array()?;
        let (source, destination) = (reader.array::<4>()?.into(), reader.array::<4>()?.into());
        let header_len = usize::from(version_and_len & 0x0f) * 4;
        if version_and_len >> 4 != 4 || header_len < V4_HEADER || total_len < header_len {
            return Err(Error::Invalid);
        }
        let mut whole = Reader(Reader(packet).take(total_len)?);
        let header = whole.take(header_len)?;
        if verify && !Sum::of(header).is_intact() {
            return Err(Error::Checksum);
        }
        if fragment & MORE_FRAGMENTS_OR_OFFSET != 0 {
            return Err(Error::Fragment);
        }
        Ok((Self { source, destination, protocol, hops, dscp: class >> 2 }, whole.0))
    }

    /// Splits an IPv6 packet into its header and payload, skipping options headers.
    #[inline]
    pub fn parse_v6(packet: &[u8]) -> Result<(Self, &[u8]), Error> {
        let mut reader = Reader(packet);
        let first_word = reader.u32()?;
        if first_word >> 28 != 6 {
            return Err(Error::Invalid);
        }
        let len = usize::from(reader.u16()?);
        let [mut protocol, hops] = reader.array()?;
        let (source, destination) = (reader.array::<16>()?.into(), reader.array::<16>()?.into());
        let mut payload = Reader(reader.take(len)?);
        while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
            protocol = payload.u8()?;
            let further_blocks = usize::from(payload.u8()?);
            payload.take(6 + 8 * further_blocks)?;
        }
        if protocol == FRAGMENT {
            return Err(Error::Fragment);
        }
        let dscp = (first_word >> 22) as u8 & 0x3f;
        Ok((Self { source, destination, protocol, hops, dscp }, payload.0))
    }

    /// Writes the header for a payload of `payload_len` bytes.
    #[inline]
    pub fn emit(&self, payload_len: u16, out: &mut Writer) {
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) {
            let start = out.position();
            out.u8(0x45).u8(self.dscp << 2).u16(payload_len.wrapping_add(V4_HEADER as u16));
            // A datagram that is never fragmented needs no identification (RFC 6864 section 4.1).
            out.u16(0).u16(DONT_FRAGMENT).u8(self.hops).u8(self.protocol).u16(0);
            out.bytes(&source.octets()).bytes(&destination.octets());
            out.patch(start + 10, &Sum::of(out.since(start)).checksum());
        } else {
            out.u32(6 << 28 | u32::from(self.dscp) << 22);
            out.u16(payload_len).u8(self.protocol).u8(self.hops);
            out.bytes(&widen(self.source).octets()).bytes(&widen(self.destination).octets());
        }
    }

    /// Sums the pseudo-header for a payload of `len` bytes.
    #[inline]
    pub fn pseudo_header(&self, len: usize) -> Sum {
        Sum::of_pseudo_header(self.source, self.destination, self.protocol, len as u16)
    }
}

/// Any address in 16 octets, IPv4 as `::ffff:a.b.c.d`. [`Ipv6Addr::to_canonical`] is the inverse.
#[inline]
pub fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}
