//! A frame with holes, from which each listener's copy is stamped.

use super::Destination;
use crate::net::Interface;
use crate::port::{Frame, ROOM};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use talkplane_wire::checksum::Sum;
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::{Writer, ip, udp};

/// Frames up to this long are copied whole, in a few vector moves and with no call to `memcpy`.
const SHORT: usize = 128;
const MTU: usize = 1500;

#[repr(C, align(64))]
pub(crate) struct Template {
    bytes: [u8; ROOM],
    len: usize,
    /// Offsets are bytes, so that the compiler can see that they are in bounds.
    ip_at: u8,
    word_at: u8,
    ipv6: bool,
    offload: bool,
    tagged: bool,
    /// The sums of everything but the holes.
    ip_sum: Sum,
    udp_sum: Sum,
}

impl Template {
    /// The default time to live.
    pub(crate) const HOPS: u8 = 64;

    pub(crate) fn new(interface: &Interface) -> Self {
        Self {
            bytes: [0; ROOM],
            len: 0,
            ip_at: 0,
            word_at: 0,
            ipv6: false,
            offload: interface.capabilities.computes_checksums,
            tagged: interface.vlan.is_some(),
            ip_sum: Sum::default(),
            udp_sum: Sum::default(),
        }
    }

    /// Lays out a datagram made of `parts`, whose four bytes at `word_at` differ for each receiver.
    ///
    /// `None` if it would exceed the MTU, or we have no address of that version.
    #[inline]
    pub(crate) fn prepare(
        &mut self,
        interface: &Interface,
        ipv6: bool,
        (hops, dscp): (u8, u8),
        parts: [&[u8]; 2],
        word_at: usize,
    ) -> Option<()> {
        let source = interface.address(ipv6)?;
        let destination: IpAddr =
            if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let header = ip::Header { source, destination, protocol: ip::UDP, hops, dscp };
        let udp_len = udp::HEADER + parts[0].len() + parts[1].len();

        let mut out = Writer::new(&mut self.bytes);
        interface.link_header(Mac::default(), ethernet::type_for(source), dscp).emit(&mut out);
        let ip_at = out.position();
        header.emit(udp_len as u16, &mut out);
        let udp_at = out.position();
        out.u32(0).u16(udp_len as u16).u16(0).bytes(parts[0]).bytes(parts[1]);
        let frame = out.finish().filter(|frame| frame.len() - ip_at <= MTU)?;
        let word_at = udp_at + udp::HEADER + word_at;
        frame.get_mut(word_at..word_at + 4)?.fill(0);

        if !ipv6 {
            frame[ip_at + 10..ip_at + 12].fill(0);
            self.ip_sum = Sum::of(&frame[ip_at..udp_at]);
        }
        self.udp_sum = header.pseudo_header(udp_len);
        if !self.offload {
            self.udp_sum = self.udp_sum + Sum::of(&frame[udp_at..]);
        }
        (self.len, self.ip_at, self.word_at, self.ipv6) =
            (frame.len(), ip_at as u8, word_at as u8, ipv6);
        Some(())
    }

    /// Writes one receiver's copy into a fresh frame.
    #[inline(always)]
    pub(crate) fn stamp(&self, frame: &mut impl Frame, to: &Destination, mac: Mac, word: [u8; 4]) {
        let Some(bytes) = frame.fill(self.len) else { return };
        if self.len <= SHORT {
            bytes[..SHORT].copy_from_slice(&self.bytes[..SHORT]);
        } else {
            bytes[..self.len].copy_from_slice(&self.bytes[..self.len]);
        }
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        let (ip_at, address_sum) = (usize::from(self.ip_at), Sum::from_folded(to.address_sum));
        put(0, &mac.0);
        put(self.word_at.into(), &word);
        let udp_at = if self.ipv6 {
            put(ip_at + 24, &to.address);
            ip_at + ip::V6_HEADER
        } else {
            put(ip_at + 16, &to.address[12..]);
            if !self.offload {
                put(ip_at + 10, &(self.ip_sum + address_sum).checksum());
            }
            ip_at + ip::V4_HEADER
        };
        put(udp_at, &to.ports);
        if self.offload {
            put(udp_at + 6, &(self.udp_sum + address_sum).folded().to_ne_bytes());
            frame.offload_checksums(self.tagged, self.ipv6);
        } else {
            let sum = self.udp_sum + Sum::from_folded(to.address_and_ports_sum) + Sum::of(&word);
            put(udp_at + 6, &sum.udp_checksum());
        }
    }
}
