//! A frame with holes, from which each listener's copy is stamped.

use super::Destination;
use crate::net::Interface;
use crate::port::{Frame, ROOM};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use talkplane_wire::checksum::Sum;
use talkplane_wire::ethernet::{self, Mac};
use talkplane_wire::{Writer, ip, udp};

/// How many bytes are always copied, in a few vector moves. Only longer frames need a call to
/// `memcpy`.
pub(super) const SHORT: usize = 128;
/// How many bytes are copied of a short frame with the 28 bytes of end-to-end protection.
pub(super) const MEDIUM: usize = 160;
const MTU: usize = 1500;
const USUAL_IP_AT: u8 = 14;
const USUAL_WORD_AT: u8 = USUAL_IP_AT + (ip::V4_HEADER + udp::HEADER) as u8;
/// The length of a tagged frame's headers over IPv6.
const LONGEST_HEADERS: usize = 18 + ip::V6_HEADER + udp::HEADER;

#[repr(C, align(64))]
pub(crate) struct Template {
    bytes: [u8; ROOM],
    layout: Layout,
    /// What the headers in `bytes` were written for, and the sum of their UDP part.
    headers: Option<(Shape, Sum)>,
}

/// The IP version, the hop limit and DSCP, and the UDP length.
type Shape = (bool, (u8, u8), usize);

#[derive(Clone, Copy, Default)]
struct Layout {
    len: usize,
    /// Where the IP header begins. Offsets are bytes, so that the compiler can see that they are in
    /// bounds.
    ip_at: u8,
    word_at: u8,
    ipv6: bool,
    offload: bool,
    tagged: bool,
    /// The sums of everything but the holes.
    ip_sum: Sum,
    udp_sum: Sum,
}

/// A template with its layout copied out, where writes to frames cannot force it to be read again.
pub(crate) struct Stamp<'a> {
    bytes: &'a [u8; ROOM],
    layout: Layout,
    /// How much is copied whatever the length.
    least: usize,
}

/// The headers of an empty datagram, to be put around payloads that are in their frames already.
pub(crate) struct Envelope<'a> {
    bytes: &'a [u8; ROOM],
    layout: Layout,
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
            headers: None,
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
        marks: (u8, u8),
        parts: [&[u8]; 2],
        word_at: usize,
    ) -> Option<()> {
        let payload_len = parts[0].len() + parts[1].len();
        let header_sum = self.header_sum(interface, (ipv6, marks, udp::HEADER + payload_len))?;
        let payload_at = self.layout.len - payload_len;
        let payload = self.bytes.get_mut(payload_at..self.layout.len)?;
        Writer::new(payload).bytes(parts[0]).bytes(parts[1]);
        payload.get_mut(word_at..word_at + 4)?.fill(0);
        self.layout.word_at = (payload_at + word_at) as u8;
        self.layout.udp_sum =
            if self.layout.offload { header_sum } else { header_sum + Sum::of(payload) };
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
        let udp_sum = self.header_sum(interface, (ipv6, marks, udp::HEADER))?;
        Some(Envelope { bytes: &self.bytes, layout: Layout { udp_sum, ..self.layout } })
    }

    /// Has the headers in place for this shape, and returns the sum of their UDP part.
    #[inline]
    fn header_sum(&mut self, interface: &Interface, shape: Shape) -> Option<Sum> {
        // Most voice packets have the shape of the one before.
        match self.headers {
            Some((known, sum)) if known == shape => Some(sum),
            _ => self.write_headers(interface, shape),
        }
    }

    fn write_headers(&mut self, interface: &Interface, shape: Shape) -> Option<Sum> {
        self.headers = None;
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

        let (mut ip_sum, mut udp_sum) = (Sum::default(), header.pseudo_header(udp_len));
        if !ipv6 {
            frame[ip_at + 10..ip_at + 12].fill(0);
            ip_sum = Sum::of(&frame[ip_at..udp_at]);
        }
        if !self.layout.offload {
            udp_sum = udp_sum + Sum::of(&frame[udp_at..]);
        }
        self.layout =
            Layout { len: udp_at + udp_len, ip_at: ip_at as u8, ipv6, ip_sum, ..self.layout };
        self.headers = Some((shape, udp_sum));
        Some(udp_sum)
    }

    #[inline]
    pub(crate) fn stamp(&self) -> Stamp<'_> {
        Stamp { bytes: &self.bytes, layout: self.layout, least: SHORT }
    }
}

impl Envelope<'_> {
    /// Where a frame's payload begins.
    #[inline]
    pub(crate) fn payload_at(&self) -> usize {
        self.layout.len.clamp(USUAL_WORD_AT.into(), LONGEST_HEADERS)
    }

    /// Writes the headers before a payload of `len` bytes. `None` if it would exceed the MTU.
    #[inline(always)]
    pub(crate) fn wrap(
        &self,
        frame: &mut impl Frame,
        len: usize,
        to: &Destination,
        mac: Mac,
    ) -> Option<()> {
        let Layout { ip_at, ipv6, offload, tagged, ip_sum, udp_sum, .. } = self.layout;
        let (ip_at, payload_at) = (usize::from(ip_at), self.payload_at());
        let (udp_at, end) = (payload_at - udp::HEADER, payload_at + len);
        let bytes = frame.fill(end).filter(|_| end <= ip_at + MTU)?;
        // Both headers and the pseudo-header have a length, and their sums are of an empty datagram.
        let (growth, address_sum) = (Sum::of_word(len as u16), Sum::from_folded(to.address_sum));
        let udp_checksum = if offload {
            (udp_sum + growth + address_sum).folded().to_ne_bytes()
        } else {
            let own = Sum::from_folded(to.address_and_ports_sum) + Sum::of(&bytes[payload_at..end]);
            (udp_sum + growth + growth + own).udp_checksum()
        };
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        put(0, &self.bytes[..32]);
        put(udp_at - 32, &self.bytes[udp_at - 32..udp_at]);
        put(0, &mac.0);
        let udp_len = ((udp::HEADER + len) as u16).to_be_bytes();
        if ipv6 {
            put(ip_at + 4, &udp_len);
            put(ip_at + 24, &to.address);
        } else {
            put(ip_at + 2, &((end - ip_at) as u16).to_be_bytes());
            put(ip_at + 16, &to.address[12..]);
            if !offload {
                put(ip_at + 10, &(ip_sum + growth + address_sum).checksum());
            }
        }
        put(udp_at, &to.ports);
        put(udp_at + 4, &udp_len);
        put(udp_at + 6, &udp_checksum);
        if offload {
            frame.offload_checksums(tagged, ipv6);
        }
        Some(())
    }
}

impl Stamp<'_> {
    /// How much to copy, if this is a short, untagged IPv4 frame that differs in its payload's first word.
    #[inline]
    pub(super) fn usual_length(&self) -> Option<usize> {
        let Layout { len, ipv6, tagged, word_at, .. } = self.layout;
        [SHORT, MEDIUM]
            .into_iter()
            .find(|&most| len <= most && !ipv6 && !tagged && word_at == USUAL_WORD_AT)
    }

    #[inline]
    pub(super) fn offloads(&self) -> bool {
        self.layout.offload
    }

    /// A usual frame's stamp, with all that is known of it as constants.
    #[inline(always)]
    pub(super) fn as_usual(&self, least: usize, offload: bool) -> Self {
        let (len, ip_at, word_at) = (self.layout.len.min(least), USUAL_IP_AT, USUAL_WORD_AT);
        let layout =
            Layout { len, ip_at, word_at, ipv6: false, tagged: false, offload, ..self.layout };
        Self { layout, least, ..*self }
    }

    /// Writes one receiver's copy into a fresh frame.
    #[inline(always)]
    pub(crate) fn apply(&self, frame: &mut impl Frame, to: &Destination, mac: Mac, word: [u8; 4]) {
        let (Layout { len, ip_at, word_at, ipv6, offload, tagged, ip_sum, udp_sum }, to) =
            (self.layout, *to);
        let Some(bytes) = frame.fill(len) else { return };
        bytes[..self.least].copy_from_slice(&self.bytes[..self.least]);
        if len > self.least {
            bytes[self.least..len].copy_from_slice(&self.bytes[self.least..len]);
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
            put(udp_at + 6, &(udp_sum + address_sum).folded().to_ne_bytes());
            frame.offload_checksums(tagged, ipv6);
        } else {
            let sum = udp_sum + Sum::from_folded(to.address_and_ports_sum) + Sum::of(&word);
            put(udp_at + 6, &sum.udp_checksum());
        }
    }
}
