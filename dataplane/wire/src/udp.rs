//! UDP (RFC 768).

use crate::checksum::Sum;
use crate::cursor::Reader;
use crate::{Error, Writer, ethernet, ip};
use std::net::{IpAddr, SocketAddr};

/// Length of the header.
pub const HEADER: usize = 8;

/// A datagram with its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The sender.
    pub source: SocketAddr,
    /// The receiver.
    pub destination: SocketAddr,
    /// The data.
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Reads an IP payload. `verify` is false when the NIC has already checked the checksum.
    #[inline]
    pub fn parse(header: &ip::Header, bytes: &'a [u8], verify: bool) -> Result<Self, Error> {
        let mut reader = Reader(bytes);
        let source = SocketAddr::new(header.source, reader.u16()?);
        let destination = SocketAddr::new(header.destination, reader.u16()?);
        let len = usize::from(reader.u16()?);
        let checksum = reader.u16()?;
        let payload = reader.take(len.checked_sub(HEADER).ok_or(Error::Invalid)?)?;
        // Only IPv4 may leave the checksum out (RFC 8200 section 8.1).
        let intact = || match checksum {
            0 => source.is_ipv4(),
            _ => Reader(bytes)
                .take(len)
                .is_ok_and(|whole| (header.pseudo_header(len) + Sum::of(whole)).is_intact()),
        };
        if verify && !intact() {
            return Err(Error::Checksum);
        }
        Ok(Self { source, destination, payload })
    }

    /// Reads a whole Ethernet frame, whatever its link addresses and tag.
    pub fn parse_frame(frame: &'a [u8], verify: bool) -> Result<(ip::Header, Self), Error> {
        let (link, packet) = ethernet::Header::parse(frame)?;
        let (header, bytes) = match link.ether_type {
            ethernet::IPV4 => ip::Header::parse_v4(packet, verify)?,
            ethernet::IPV6 => ip::Header::parse_v6(packet)?,
            _ => return Err(Error::Invalid),
        };
        if header.protocol != ip::UDP {
            return Err(Error::Invalid);
        }
        Ok((header, Self::parse(&header, bytes, verify)?))
    }

    /// Writes the IP header, the UDP header and the payload, with their checksums.
    #[inline]
    pub fn emit(&self, hops: u8, dscp: u8, out: &mut Writer) {
        let (source, destination) = (self.source.ip(), self.destination.ip());
        let header = ip::Header { source, destination, protocol: ip::UDP, hops, dscp };
        let len = HEADER + self.payload.len();
        header.emit(len as u16, out);
        let start = out.position();
        out.u16(self.source.port()).u16(self.destination.port()).u16(len as u16).u16(0);
        out.bytes(self.payload);
        let sum = header.pseudo_header(len) + Sum::of(out.since(start));
        out.patch(start + 6, &sum.udp_checksum());
    }

    /// Writes a whole untagged Ethernet frame, as an ordinary host would send it.
    pub fn emit_frame(&self, source: ethernet::Mac, destination: ethernet::Mac, out: &mut Writer) {
        let ether_type = ethernet::type_for(self.source.ip());
        ethernet::Header { destination, source, vlan: None, ether_type }.emit(out);
        self.emit(64, 0, out);
    }
}

/// Guesses a frame's source address and destination port from their usual places, checking nothing.
#[inline]
pub fn peek_source_and_port(frame: &[u8]) -> Option<(IpAddr, u16)> {
    let (link, packet) = ethernet::Header::parse(frame).ok()?;
    let field = |at| packet.get(at..).map(Reader);
    Some(match link.ether_type {
        ethernet::IPV4 => {
            (field(12)?.array::<4>().ok()?.into(), field(ip::V4_HEADER + 2)?.u16().ok()?)
        }
        _ => (field(8)?.array::<16>().ok()?.into(), field(ip::V6_HEADER + 2)?.u16().ok()?),
    })
}
