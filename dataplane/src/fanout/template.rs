//! A frame with holes, from which each receiver's copy is stamped.

use super::Destination;
use super::envelope::Envelope;
use crate::net::Interface;
use crate::port::{Frame, ROOM};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use talkplane_wire::checksum::Sum;
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::{Writer, ip, udp};

/// How many bytes are always copied, in a few vector moves. Only longer frames need a call to
/// `memcpy`.
const SHORT: usize = 128;
pub(super) const MTU: usize = 1500;

#[repr(C, align(64))]
pub(crate) struct Template {
    layout: Layout,
    /// What the headers in `bytes` were written for.
    shape: Option<Shape>,
    bytes: [u8; ROOM],
}

/// The IP version, the hop limit and DSCP, and the UDP length.
type Shape = (bool, (u8, u8), usize);

#[derive(Clone, Copy, Default)]
pub(super) struct Layout {
    pub(super) len: usize,
    /// Where the IP header begins. Offsets are bytes, so that the compiler can see that they are in
    /// bounds.
    pub(super) ip_at: u8,
    word_at: u8,
    pub(super) ipv6: bool,
    pub(super) offload: bool,
    pub(super) tagged: bool,
    /// The sum of the IP header, without its holes.
    pub(super) ip_sum: Sum,
    /// The sum of the pseudo-header, and of the UDP header unless the port adds that.
    pub(super) header_sum: Sum,
    payload_sum: Sum,
}

impl Template {
    /// The default time to live.
    pub(crate) const HOPS: u8 = 64;

    pub(crate) fn new(interface: &Interface) -> Self {
        let (offload, tagged) =
            (interface.capabilities.computes_checksums, interface.vlan.is_some());
        Self {
            bytes: [0; ROOM],
            layout: Layout { offload, tagged, ..Layout::default() },
            shape: None,
        }
    }

    /// Lays out a datagram whose four bytes at `word_at` differ for each receiver.
    ///
    /// `None` if it would exceed the MTU, or we have no address of that version.
    #[inline]
    pub(crate) fn prepare(
        &mut self,
        interface: &Interface,
        ipv6: bool,
        marks: (u8, u8),
        datagram: &[u8],
        word_at: usize,
    ) -> Option<()> {
        self.take_shape(interface, (ipv6, marks, udp::HEADER + datagram.len()))?;
        let payload_at = self.layout.len - datagram.len();
        let payload = self.bytes.get_mut(payload_at..self.layout.len)?;
        payload.copy_from_slice(datagram);
        payload.get_mut(word_at..word_at + 4)?.fill(0);
        self.layout.word_at = (payload_at + word_at) as u8;
        self.layout.payload_sum = Sum::of(payload);
        Some(())
    }

    /// Lays out the headers for payloads of any length. `None` if we have no address of that version.
    #[inline]
    pub(crate) fn envelope(
        &mut self,
        interface: &Interface,
        ipv6: bool,
        marks: (u8, u8),
    ) -> Option<Envelope<'_>> {
        self.take_shape(interface, (ipv6, marks, udp::HEADER))?;
        Some(Envelope { bytes: &self.bytes, layout: &self.layout })
    }

    /// Has the headers in place for this shape, which is most often that of the packet before.
    #[inline]
    fn take_shape(&mut self, interface: &Interface, shape: Shape) -> Option<()> {
        if self.shape == Some(shape) { Some(()) } else { self.write_headers(interface, shape) }
    }

    fn write_headers(&mut self, interface: &Interface, shape: Shape) -> Option<()> {
        self.shape = None;
        let (ipv6, (hops, dscp), udp_len) = shape;
        let source = interface.address(ipv6)?;
        let destination: IpAddr =
            if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let header = ip::Header { source, destination, protocol: ip::UDP, hops, dscp };

        let mut out = Writer::new(&mut self.bytes);
        interface.link_header(Mac::default(), ethernet::type_for(source), dscp).emit(&mut out);
        let ip_at = out.position();
        header.emit(udp_len as u16, &mut out);
        let udp_at = out.position();
        out.u32(0).u16(udp_len as u16).u16(0);
        let frame = out.finish().filter(|_| udp_at + udp_len - ip_at <= MTU)?;

        let (mut ip_sum, mut header_sum) = (Sum::default(), header.pseudo_header(udp_len));
        if !ipv6 {
            frame[ip_at + 10..ip_at + 12].fill(0);
            ip_sum = Sum::of(&frame[ip_at..udp_at]);
        }
        if !self.layout.offload {
            header_sum = header_sum + Sum::of(&frame[udp_at..]);
        }
        let (len, ip_at) = (udp_at + udp_len, ip_at as u8);
        self.layout = Layout { len, ip_at, ipv6, ip_sum, header_sum, ..self.layout };
        self.shape = Some(shape);
        Some(())
    }

    /// Writes one receiver's copy of the prepared datagram into a fresh frame.
    #[inline(always)]
    pub(crate) fn stamp(&self, frame: &mut impl Frame, to: &Destination, mac: Mac, word: [u8; 4]) {
        let Layout { len, ip_at, word_at, ipv6, offload, tagged, ip_sum, header_sum, payload_sum } =
            self.layout;
        let Some(bytes) = frame.fill(len) else { return };
        bytes[..SHORT].copy_from_slice(&self.bytes[..SHORT]);
        if len > SHORT {
            bytes[SHORT..len].copy_from_slice(&self.bytes[SHORT..len]);
        }
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        let (ip_at, address_sum) = (usize::from(ip_at), Sum::from_folded(to.address_sum));
        put(0, &mac.0);
        put(word_at.into(), &word);
        let udp_at = if ipv6 {
            put(ip_at + 24, &to.address);
            ip_at + ip::V6_HEADER
        } else {
            put(ip_at + 16, &to.address[12..]);
            if !offload {
                put(ip_at + 10, &(ip_sum + address_sum).checksum());
            }
            ip_at + ip::V4_HEADER
        };
        put(udp_at, &to.ports);
        if offload {
            put(udp_at + 6, &(header_sum + address_sum).folded().to_ne_bytes());
            frame.offload_checksums(tagged, ipv6);
        } else {
            let own = Sum::from_folded(to.address_and_ports_sum) + Sum::of(&word);
            put(udp_at + 6, &(header_sum + payload_sum + own).udp_checksum());
        }
    }
}
