//! Ethernet II with an optional IEEE 802.1Q tag.

use crate::cursor::Reader;
use crate::{Error, Writer};
use std::fmt;
use std::net::IpAddr;

/// EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// EtherType of IPv6.
pub const IPV6: u16 = 0x86dd;
const VLAN_TAG: u16 = 0x8100;

/// The largest frame at an MTU of 1500, with a tag and without the frame check sequence.
pub const MAX_FRAME: usize = 1518;

/// A hardware address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Every station on the link.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether this addresses a group of stations, broadcast included.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// The address of an IP multicast group (RFC 1112 section 6.4, RFC 2464 section 7).
    pub fn of_multicast(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Self([0x01, 0x00, 0x5e, b & 0x7f, c, d])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Self([0x33, 0x33, a, b, c, d])
            }
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// An 802.1Q tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// The 12-bit VLAN; 0 marks a frame that carries only a priority.
    pub id: u16,
    /// The 3-bit priority code point.
    pub priority: u8,
}

/// A frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The receiver.
    pub destination: Mac,
    /// The sender.
    pub source: Mac,
    /// The tag, if there is one.
    pub vlan: Option<Vlan>,
    /// What the payload is.
    pub ether_type: u16,
}

impl Header {
    /// Splits a frame into its header and payload.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Error> {
        let mut reader = Reader(frame);
        let (destination, source) = (Mac(reader.array()?), Mac(reader.array()?));
        let mut ether_type = reader.u16()?;
        let mut vlan = None;
        if ether_type == VLAN_TAG {
            let tag = reader.u16()?;
            vlan = Some(Vlan { id: tag & 0x0fff, priority: (tag >> 13) as u8 });
            ether_type = reader.u16()?;
        }
        Ok((Self { destination, source, vlan, ether_type }, reader.0))
    }

    /// Writes the header.
    #[inline]
    pub fn emit(&self, out: &mut Writer) {
        out.bytes(&self.destination.0).bytes(&self.source.0);
        if let Some(vlan) = self.vlan {
            out.u16(VLAN_TAG).u16(u16::from(vlan.priority) << 13 | vlan.id & 0x0fff);
        }
        out.u16(self.ether_type);
    }
}

/// The EtherType that carries packets of this address's family.
#[inline]
pub fn type_for(address: IpAddr) -> u16 {
    if address.is_ipv4() { IPV4 } else { IPV6 }
}
