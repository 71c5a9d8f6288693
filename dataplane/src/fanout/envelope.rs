//! The headers that go around voice, whatever its length.

use super::template::{Layout, MTU};
use super::{Destination, Packet};
use crate::net::Hop;
use crate::port::{Frame, ROOM};
use talkplane_wire::checksum::Sum;
use talkplane_wire::{ip, udp};

/// The length of a link header without a tag, and with one.
pub(super) const UNTAGGED: usize = 14;
pub(super) const TAGGED: usize = 18;
/// The length of an untagged frame's headers over IPv4.
const SHORTEST_HEADERS: usize = UNTAGGED + ip::V4_HEADER + udp::HEADER;
/// The length of a tagged frame's headers over IPv6.
const LONGEST_HEADERS: usize = TAGGED + ip::V6_HEADER + udp::HEADER;

/// The headers of an empty datagram, from which those of any other are made.
#[derive(Clone, Copy)]
pub(crate) struct Envelope<'a> {
    pub(super) bytes: &'a [u8; ROOM],
    pub(super) layout: &'a Layout,
}

impl Envelope<'_> {
    /// Where a frame's payload begins.
    #[inline]
    pub(super) fn payload_at(&self) -> usize {
        self.layout.len.clamp(SHORTEST_HEADERS, LONGEST_HEADERS)
    }

    /// Where the IP header begins, if an [`Ipv4Stamp`] can stand in for this.
    #[inline]
    pub(super) fn stamp_offset(&self) -> Option<usize> {
        (!self.layout.ipv6 && !self.layout.offload).then_some(self.layout.ip_at.into())
    }

    /// The layout with all that is known of it as constants, if it is untagged IPv4 without offload.
    #[inline(always)]
    pub(super) fn usual_layout(&self) -> Option<Layout> {
        let mut usual = *self.layout;
        (usual.len, usual.ip_at) = (SHORTEST_HEADERS, UNTAGGED as u8);
        (usual.ipv6, usual.offload) = (false, false);
        (self.stamp_offset() == Some(UNTAGGED)).then_some(usual)
    }

    /// Writes the headers before the `len` bytes that a frame holds already. `sum` is asked for their
    /// sum, unless the port does that. `None` if the frame would exceed the MTU.
    #[inline(always)]
    pub(super) fn wrap(
        &self,
        frame: &mut impl Frame,
        len: usize,
        sum: impl FnOnce(&[u8]) -> Sum,
        to: &Destination,
        hop: Hop,
    ) -> Option<()> {
        let Layout { ip_at, ipv6, offload, tagged, ip_sum, header_sum, .. } = *self.layout;
        let (ip_at, payload_at) = (usize::from(ip_at), self.payload_at());
        let (udp_at, end) = (payload_at - udp::HEADER, payload_at + len);
        let bytes = frame.fill(end).filter(|_| end <= ip_at + MTU)?;
        // Both headers and the pseudo-header have a length, and their sums are of an empty datagram.
        let (growth, address_sum) = (Sum::of_word(len as u16), Sum::from_folded(to.address_sum));
        let udp_checksum = if offload {
            (header_sum + growth + address_sum).folded().to_ne_bytes()
        } else {
            let own = Sum::from_folded(to.address_and_ports_sum) + sum(bytes.get(payload_at..end)?);
            (header_sum + growth + growth + own).udp_checksum()
        };
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        put(0, &self.bytes[..32]);
        put(udp_at - 32, &self.bytes[udp_at - 32..udp_at]);
        put(0, &hop.bits().to_le_bytes()[..6]);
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

/// A way to make copies of one packet.
pub(super) trait Stamp {
    /// Writes one listener's copy into a fresh frame. `word` is its first four bytes, little-endian.
    fn apply(&self, frame: &mut impl Frame, word: u32, to: &Destination, hop: Hop);
}

impl Stamp for (Envelope<'_>, &Packet) {
    #[inline(always)]
    fn apply(&self, frame: &mut impl Frame, word: u32, to: &Destination, hop: Hop) {
        let (envelope, packet) = *self;
        let Some(bytes) = frame.fill(ROOM) else { return };
        let (room, word) = (&mut bytes[envelope.payload_at()..], word.to_le_bytes());
        // A fixed length is copied in a few vector moves, with no call to `memcpy`.
        match packet.tail::<{ Packet::MEDIUM_TAIL }>() {
            Some(tail) => room[4..][..tail.len()].copy_from_slice(tail),
            None => room[..packet.len()].copy_from_slice(packet.bytes()),
        }
        room[..4].copy_from_slice(&word);
        envelope.wrap(frame, packet.len(), |_| packet.tail_sum() + Sum::of(&word), to, hop);
    }
}

/// A short packet's whole frame over IPv4, as values that stay in registers from copy to copy. Its
/// words are little-endian, and have zeros where each listener's fields go.
pub(super) struct Ipv4Stamp<const IP_AT: usize, const TAIL: usize> {
    len: usize,
    /// The frame's first eight bytes: the next hop, and the start of our own address.
    link_start: u64,
    /// The rest of the link header.
    link_end: [u8; 16],
    /// The IP header's first eight bytes, and the eight with its checksum.
    ip: [u64; 2],
    /// The UDP length and checksum, and the packet's first word.
    udp: u64,
    tail: [u8; TAIL],
    ip_sum: Sum,
    udp_sum: Sum,
}

impl<const IP_AT: usize, const TAIL: usize> Ipv4Stamp<IP_AT, TAIL> {
    #[inline(always)]
    pub(super) fn new(envelope: Envelope, packet: &Packet, tail: &[u8; TAIL]) -> Self {
        let (Envelope { bytes, layout }, len) = (envelope, packet.len());
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]));
        let wire = |len: usize| u64::from((len as u16).swap_bytes());
        let growth = Sum::of_word(len as u16);
        let ip_len = ip::V4_HEADER + udp::HEADER + len;
        Self {
            len: (IP_AT + ip_len).min(ROOM),
            link_start: word(0),
            link_end: std::array::from_fn(|byte| bytes[8 + byte]),
            ip: [word(IP_AT) & !0xffff_0000 | wire(ip_len) << 16, word(IP_AT + 8)],
            udp: wire(udp::HEADER + len),
            tail: *tail,
            ip_sum: layout.ip_sum + growth,
            udp_sum: layout.header_sum + growth + growth + packet.tail_sum(),
        }
    }
}

impl<const IP_AT: usize, const TAIL: usize> Stamp for Ipv4Stamp<IP_AT, TAIL> {
    #[inline(always)]
    fn apply(&self, frame: &mut impl Frame, word: u32, to: &Destination, hop: Hop) {
        let Some(bytes) = frame.fill(self.len) else { return };
        let mut put = |at: usize, field: &[u8]| bytes[at..at + field.len()].copy_from_slice(field);
        let field = |checksum: [u8; 2]| u64::from(u16::from_le_bytes(checksum)) << 16;
        // Each value is stored as soon as it is known, or there would not be registers for all.
        put(0, &(self.link_start | hop.bits()).to_le_bytes());
        put(8, &self.link_end);
        put(IP_AT, &self.ip[0].to_le_bytes());
        let ip_sum = self.ip_sum + Sum::from_folded(to.address_sum);
        put(IP_AT + 8, &(self.ip[1] | field(ip_sum.checksum())).to_le_bytes());
        let ([.., a, b, c, d], [e, f, g, h]) = (to.address, to.ports);
        put(IP_AT + 16, &[a, b, c, d, e, f, g, h]);
        let half = |half: u32| Sum::from_folded(u16::from_le(half as u16));
        let own = Sum::from_folded(to.address_and_ports_sum) + half(word) + half(word >> 16);
        let udp = self.udp | field((self.udp_sum + own).udp_checksum()) | u64::from(word) << 32;
        put(IP_AT + 24, &udp.to_le_bytes());
        put(IP_AT + 32, &self.tail);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;
    use crate::fanout::Template;
    use crate::net::{Interface, NeighbourId, Neighbours};
    use crate::port::Capabilities;
    use crate::table::{Millis, PortPlan};
    use talkplane_wire::ethernet::Mac;
    use talkplane_wire::rtp;

    /// A frame, and what the port was asked to finish in it.
    struct Sent([u8; ROOM], usize, Option<(bool, bool)>);

    impl Frame for Sent {
        fn bytes(&self) -> &[u8] {
            &self.0[..self.1]
        }

        fn fill(&mut self, len: usize) -> Option<&mut [u8; ROOM]> {
            self.1 = len;
            Some(&mut self.0)
        }

        fn offload_checksums(&mut self, vlan: bool, ipv6: bool) {
            self.2 = Some((vlan, ipv6));
        }
    }

    #[test]
    fn an_envelope_makes_the_frame_that_a_template_does_with_or_without_offload() {
        let addresses = vec!["10.0.0.1/16".parse().unwrap(), "2001:db8::1/64".parse().unwrap()];
        let mut settings = Settings::new(addresses, PortPlan::new(2..=3, 1).unwrap(), Vec::new());
        let (mac, mut packet) = (Mac([2, 3, 4, 5, 6, 7]), Packet::EMPTY);
        let hop = Neighbours::new(1, Millis(1), mac).hop(NeighbourId::OWN).unwrap();
        for form in 0..8 * 200 {
            let [ipv6, tagged, computes_checksums] = [1, 2, 4].map(|bit| form & bit != 0);
            settings.vlan = tagged.then_some(7);
            let capabilities = Capabilities { mac, computes_checksums, routes: false };
            let interface = Interface::new(&settings, capabilities);
            let remote = if ipv6 { "[2001:db8::2]:4000" } else { "10.0.0.2:4000" };
            let to = Destination::new(2, remote.parse().unwrap(), NeighbourId::OWN);
            packet.set(0x80, &rtp::Header::default(), &vec![0xa5; form / 8]);

            let (mut template, word) = (Template::new(&interface), [0x80, 97, 1, 2]);
            let [mut stamped, mut enclosed] = [(); 2].map(|()| Sent([0xee; _], 0, None));
            template.prepare(&interface, ipv6, (64, 46), packet.bytes(), 0).unwrap();
            template.stamp(&mut stamped, &to, mac, word);
            let envelope = template.envelope(&interface, ipv6, (64, 46)).unwrap();
            (envelope, &packet).apply(&mut enclosed, u32::from_le_bytes(word), &to, hop);
            assert_eq!((enclosed.bytes(), enclosed.2), (stamped.bytes(), stamped.2));
        }
    }
}
