//! ARP for IPv4 over Ethernet (RFC 826).

use crate::cursor::Reader;
use crate::ethernet::Mac;
use crate::{Error, Writer};
use std::net::Ipv4Addr;

/// Hardware type, protocol type and their address lengths.
const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];

/// What a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Asks for the target's hardware address.
    Request = 1,
    /// Gives the sender's hardware address.
    Reply = 2,
}

/// An ARP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// Request or reply.
    pub operation: Operation,
    /// The sender's addresses.
    pub sender: (Mac, Ipv4Addr),
    /// The target's addresses.
    pub target: (Mac, Ipv4Addr),
}

impl Packet {
    /// Reads an Ethernet payload.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader(bytes);
        if reader.array()? != ETHERNET_AND_IPV4 {
            return Err(Error::Invalid);
        }
        let operation = match reader.u16()? {
            1 => Operation::Request,
            2 => Operation::Reply,
            _ => return Err(Error::Invalid),
        };
        let mut station = || Ok((Mac(reader.array()?), Ipv4Addr::from(reader.array::<4>()?)));
        Ok(Self { operation, sender: station()?, target: station()? })
    }

    /// Writes the packet.
    pub fn emit(&self, out: &mut Writer) {
        out.bytes(&ETHERNET_AND_IPV4).u16(self.operation as u16);
        for (mac, address) in [self.sender, self.target] {
            out.bytes(&mac.0).bytes(&address.octets());
        }
    }
}
