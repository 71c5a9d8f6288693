//! All that fan-out reads for one listener, in half a cache line.

use super::CodingId;
use crate::net::NeighbourId;
use crate::prefetch::prefetch;
use std::net::{Ipv6Addr, SocketAddr};
use talkplane_wire::checksum::Sum;
use talkplane_wire::ip::widen;

/// How many of a call's seats are prefetched before its turn.
pub(crate) const PREFETCHED_SEATS: usize = 40;

/// The header fields that address a packet to one socket, with their share of its checksums.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Destination {
    /// The remote address, with IPv4 in its mapped form.
    pub(super) address: [u8; 16],
    /// The source and destination port, as on the wire.
    pub(super) ports: [u8; 4],
    pub(super) address_sum: u16,
    pub(super) address_and_ports_sum: u16,
    pub(crate) neighbour: NeighbourId,
}

impl Destination {
    pub(crate) fn new(local_port: u16, remote: SocketAddr, neighbour: NeighbourId) -> Self {
        let ports = (u32::from(local_port) << 16 | u32::from(remote.port())).to_be_bytes();
        let address_sum = Sum::of_address(remote.ip());
        Self {
            address: widen(remote.ip()).octets(),
            ports,
            address_sum: address_sum.folded(),
            address_and_ports_sum: (address_sum + Sum::of(&ports)).folded(),
            neighbour,
        }
    }

    #[inline]
    pub(crate) fn host(&self) -> Ipv6Addr {
        self.address.into()
    }

    pub(crate) fn remote(&self) -> SocketAddr {
        SocketAddr::new(self.host().to_canonical(), self.remote_port())
    }

    #[inline]
    pub(crate) fn is_ipv6(&self) -> bool {
        self.host().to_ipv4_mapped().is_none()
    }

    #[inline]
    pub(crate) fn local_port(&self) -> u16 {
        u16::from_be_bytes([self.ports[0], self.ports[1]])
    }

    #[inline]
    pub(crate) fn remote_port(&self) -> u16 {
        u16::from_be_bytes([self.ports[2], self.ports[3]])
    }
}

/// How a listener wants its voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    /// Each talker's own stream, as MCPTT clients expect.
    PerTalker,
    /// One continuous stream, mixed when several talk.
    Continuous,
    /// One continuous stream, under the listener's own key.
    Encrypted,
    /// Each talker's own stream, protected end to end.
    EndToEnd,
}

/// Listeners whose packets differ only in address, payload type and sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lane(u8);

impl Lane {
    /// The lane of trunks to other workers, which take every format and either IP version. It
    /// counts as encrypted.
    pub(crate) const TUNNEL: Self = Self(8 * (CodingId::TONE.0 + 1) + 2 * Stream::Encrypted as u8);
    pub(crate) const COUNT: usize = Self::TUNNEL.0 as usize + 1;
    /// One bit for each lane of listeners with keys of their own.
    pub(crate) const ENCRYPTED_BITS: u128 =
        u128::from_ne_bytes([0b11; 16]) << (2 * Stream::Encrypted as u8);
    /// The lane of an empty seat, or of a listener who wants no copy.
    pub(crate) const NONE: Self = Self(Self::COUNT as u8);

    #[inline]
    pub(crate) fn new(coding: CodingId, stream: Stream, ipv6: bool) -> Self {
        Self(8 * coding.0 + 2 * stream as u8 + u8::from(ipv6))
    }

    /// One bit for each lane that carries a stream. Continuous ones include those that are encrypted.
    #[inline]
    pub(crate) fn bits(coding: CodingId, stream: Stream) -> u128 {
        (if stream == Stream::Continuous { 0b1111 } else { 0b11 })
            << Self::new(coding, stream, false).0
    }

    #[inline]
    pub(crate) fn each(mut bits: u128) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let lane = (bits != 0).then(|| Self(bits.trailing_zeros() as u8));
            bits &= bits.wrapping_sub(1);
            lane
        })
    }

    #[inline]
    pub(crate) fn is_encrypted(self) -> bool {
        self.0 >> 1 & 3 == Stream::Encrypted as u8
    }

    /// Whether the lane's payloads have to stay as they came.
    #[inline]
    pub(crate) fn is_verbatim(self) -> bool {
        self.0 >> 1 & 3 == Stream::EndToEnd as u8 || self == Self::TUNNEL
    }

    #[inline]
    pub(crate) fn is_ipv6(self) -> bool {
        self.0 & 1 == 1
    }

    /// The lane's number, up to and including [`Lane::COUNT`].
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
pub(crate) struct Listener {
    pub(crate) to: Destination,
    pub(crate) lane: Lane,
    pub(crate) payload_type: u8,
    /// The last sequence number of a continuous stream, which has no gap where the listener talked.
    pub(crate) sequence: u16,
}

const _: () = assert!(size_of::<Listener>() == 32 && Lane::COUNT <= u128::BITS as usize);

/// Prefetches a call's first listeners. Beyond those, the processor sees the pattern by itself.
#[inline(always)]
pub(crate) fn prefetch_listeners(listeners: &[Listener]) {
    prefetch(listeners, PREFETCHED_SEATS * size_of::<Listener>());
}

impl Listener {
    /// Advances the listener's continuous stream, and returns its new sequence number.
    #[inline(always)]
    pub(super) fn next_sequence(&mut self, step: u16) -> u16 {
        self.sequence = self.sequence.wrapping_add(step);
        self.sequence
    }
}

impl Default for Listener {
    fn default() -> Self {
        Self { to: Destination::default(), lane: Lane::NONE, payload_type: 0, sequence: 0 }
    }
}
