//! Echo for both IP versions (RFC 792, RFC 4443), and IPv6 neighbour discovery (RFC 4861).

use crate::checksum::Sum;
use crate::cursor::Reader;
use crate::ethernet::Mac;
use crate::{Error, Writer, ip};
use std::net::{IpAddr, Ipv6Addr};

/// Neighbour discovery is valid only with this hop limit, which shows that it came from the link.
pub const DISCOVERY_HOPS: u8 = 255;
/// Every IPv6 node on the link.
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// Every MLDv2 router on the link.
pub const ALL_MLD_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);

const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

/// The messages that a media server has to understand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// A ping: identifier, sequence number and data.
    EchoRequest(&'a [u8]),
    /// The answer to a ping, with the same bytes.
    EchoReply(&'a [u8]),
    /// Asks for a hardware address.
    Solicitation {
        /// Whose address is wanted.
        target: Ipv6Addr,
        /// The asker's own hardware address.
        mac: Option<Mac>,
    },
    /// Gives a hardware address.
    Advertisement {
        /// Whose address this is.
        target: Ipv6Addr,
        /// The target's hardware address.
        mac: Option<Mac>,
        /// Whether a solicitation asked for the advertisement.
        solicited: bool,
    },
    /// A router asks which multicast groups have listeners (RFC 3810 section 5.1).
    ListenerQuery,
}

impl<'a> Message<'a> {
    /// Reads an IP payload. A valid message of any other type is `None`.
    pub fn parse(header: &ip::Header, bytes: &'a [u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader(bytes);
        let [kind, code, _, _] = reader.array()?;
        if !(covered_header(header, bytes.len()) + Sum::of(bytes)).is_intact() {
            return Err(Error::Checksum);
        }
        Ok(Some(match (header.source.is_ipv4(), kind) {
            (true, 8) | (false, 128) => Self::EchoRequest(reader.0),
            (true, 0) | (false, 129) => Self::EchoReply(reader.0),
            (false, 130) => Self::ListenerQuery,
            (false, 135 | 136) => {
                let [flags, ..] = reader.array::<4>()?;
                let target = Ipv6Addr::from(reader.array::<16>()?);
                if header.hops != DISCOVERY_HOPS || code != 0 || target.is_multicast() {
                    return Err(Error::Invalid);
                }
                if kind == 135 {
                    Self::Solicitation { target, mac: mac_option(reader, SOURCE_MAC_OPTION)? }
                } else {
                    let mac = mac_option(reader, TARGET_MAC_OPTION)?;
                    Self::Advertisement { target, mac, solicited: flags & SOLICITED != 0 }
                }
            }
            _ => return Ok(None),
        }))
    }

    /// Writes the IP header and the message.
    pub fn emit(&self, source: IpAddr, destination: IpAddr, out: &mut Writer) {
        let v4 = source.is_ipv4();
        let discovery_len = |mac: Option<Mac>| if mac.is_some() { 32 } else { 24 };
        let (kind, len, hops) = match *self {
            Self::EchoRequest(data) => (if v4 { 8 } else { 128 }, 4 + data.len(), 64),
            Self::EchoReply(data) => (if v4 { 0 } else { 129 }, 4 + data.len(), 64),
            Self::Solicitation { mac, .. } => (135, discovery_len(mac), DISCOVERY_HOPS),
            Self::Advertisement { mac, .. } => (136, discovery_len(mac), DISCOVERY_HOPS),
            Self::ListenerQuery => (130, 24, 1),
        };
        let protocol = if v4 { ip::ICMP } else { ip::ICMPV6 };
        let header = ip::Header { source, destination, protocol, hops, dscp: 0 };
        header.emit(len as u16, out);
        let start = out.position();
        out.bytes(&[kind, 0, 0, 0]);
        let mut discovery = |flags, target: Ipv6Addr, option, mac: Option<Mac>| {
            out.bytes(&[flags, 0, 0, 0]).bytes(&target.octets());
            if let Some(mac) = mac {
                out.u8(option).u8(1).bytes(&mac.0);
            }
        };
        match *self {
            Self::EchoRequest(data) | Self::EchoReply(data) => _ = out.bytes(data),
            Self::Solicitation { target, mac } => discovery(0, target, SOURCE_MAC_OPTION, mac),
            Self::Advertisement { target, mac, solicited } => {
                let flags = if solicited { SOLICITED | OVERRIDE } else { OVERRIDE };
                discovery(flags, target, TARGET_MAC_OPTION, mac);
            }
            Self::ListenerQuery => _ = out.bytes(&[0; 20]),
        }
        let sum = covered_header(&header, len) + Sum::of(out.since(start));
        out.patch(start + 2, &sum.checksum());
    }
}

/// Writes an IPv6 packet with an MLDv2 report (RFC 3810 section 5.2) that joins `group`.
///
/// A switch that snoops MLD passes neighbour solicitations only to ports that sent one.
pub fn emit_listener_report(source: Ipv6Addr, group: Ipv6Addr, out: &mut Writer) {
    const ROUTER_ALERT: [u8; 8] = [ip::ICMPV6, 0, 5, 2, 0, 0, 1, 0];
    const CHANGE_TO_EXCLUDE_MODE: u8 = 4;
    const LEN: u16 = 28;
    let (source, destination) = (source.into(), ALL_MLD_ROUTERS.into());
    ip::Header { source, destination, protocol: ip::HOP_BY_HOP, hops: 1, dscp: 0 }
        .emit(8 + LEN, out);
    let start = out.bytes(&ROUTER_ALERT).position();
    out.bytes(&[143, 0, 0, 0, 0, 0, 0, 1, CHANGE_TO_EXCLUDE_MODE, 0, 0, 0]).bytes(&group.octets());
    let sum =
        Sum::of_pseudo_header(source, destination, ip::ICMPV6, LEN) + Sum::of(out.since(start));
    out.patch(start + 2, &sum.checksum());
}

/// The multicast group on which `address` is solicited (RFC 4291 section 2.7.1).
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | address.to_bits() & 0xff_ffff)
}

/// The sum of the pseudo-header that a checksum covers. Only ICMPv6 has a pseudo-header.
fn covered_header(header: &ip::Header, len: usize) -> Sum {
    if header.source.is_ipv4() { Sum::default() } else { header.pseudo_header(len) }
}

fn mac_option(mut options: Reader, wanted: u8) -> Result<Option<Mac>, Error> {
    let mut found = None;
    while !options.0.is_empty() {
        let [kind, blocks] = options.array()?;
        let len = (usize::from(blocks) * 8).checked_sub(2).ok_or(Error::Invalid)?;
        let mut value = Reader(options.take(len)?);
        if kind == wanted {
            found = Some(Mac(value.array()?));
        }
    }
    Ok(found)
}
