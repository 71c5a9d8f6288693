//! An RTP packet that waits to be copied, as it will be on the wire.

use super::MAX_VOICE;
use crate::table::Format;
use talkplane_wire::checksum::Sum;
use talkplane_wire::rtp;

/// An RTP packet. Its first word may differ for each listener, and the rest is its tail.
#[repr(C)]
pub(crate) struct Packet {
    len: u16,
    tail_sum: u16,
    bytes: [u8; rtp::HEADER + MAX_VOICE],
}

impl Packet {
    /// The tail that holds any one frame of AMR-WB.
    pub(super) const SHORT_TAIL: usize = 80;
    /// The tail that holds such a frame with the 28 bytes of end-to-end protection.
    pub(super) const MEDIUM_TAIL: usize = 112;

    pub(super) const EMPTY: Self = Self { len: 0, tail_sum: 0, bytes: [0; _] };

    /// Replaces the packet. `first` is its first byte. A payload that is too long is left out.
    #[inline(always)]
    pub(crate) fn set(&mut self, first: u8, header: &rtp::Header, payload: &[u8]) {
        let payload = if payload.len() <= MAX_VOICE { payload } else { &[] };
        let (timestamp, ssrc) = (header.timestamp.to_be_bytes(), header.ssrc.0.to_be_bytes());
        let [high, low] = header.sequence.to_be_bytes();
        let second = u8::from(header.marker) << 7 | header.payload_type & 0x7f;
        self.bytes[..4].copy_from_slice(&[first, second, high, low]);
        self.bytes[4..8].copy_from_slice(&timestamp);
        self.bytes[8..12].copy_from_slice(&ssrc);
        self.bytes[rtp::HEADER..][..payload.len()].copy_from_slice(payload);
        self.len = (rtp::HEADER + payload.len()) as u16;
        self.tail_sum = (Sum::of(&timestamp) + Sum::of(&ssrc) + Sum::of(payload)).folded();
    }

    /// Replaces the mode request with which an AMR payload begins (RFC 4867 4.3.1). Any other payload stays as it is.
    #[inline(always)]
    pub(crate) fn set_mode_request(&mut self, format: Format, request: u8) {
        if self.bytes[rtp::HEADER] >> 4 != request {
            self.rewrite_mode_request(format, request);
        }
    }

    #[cold]
    fn rewrite_mode_request(&mut self, format: Format, request: u8) {
        let payload = self.bytes().get(rtp::HEADER..).unwrap_or_default();
        if !format.amr().is_some_and(|(band, packing)| band.is_payload(payload, packing)) {
            return;
        }
        self.bytes[rtp::HEADER] = request << 4 | self.bytes[rtp::HEADER] & 0x0f;
        self.tail_sum = Sum::of(&self.bytes()[4..]).folded();
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        usize::from(self.len).min(self.bytes.len())
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len()]
    }

    /// The first eight bytes as they are for a listener with this payload type.
    #[inline]
    pub(crate) fn prefix(&self, payload_type: u8) -> [u8; 8] {
        let prefix = u64::from_le_bytes(std::array::from_fn(|at| self.bytes[at]));
        (prefix & !0x7f00 | u64::from(payload_type) << 8).to_le_bytes()
    }

    /// The first word in little-endian order, without its payload type.
    #[inline]
    pub(super) fn first_word(&self) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|at| self.bytes[at])) & !0x7f00
    }

    /// The tail, and whatever follows it up to `N` bytes. `None` if it is longer.
    #[inline]
    pub(super) fn tail<const N: usize>(&self) -> Option<&[u8; N]> {
        self.bytes[4..].first_chunk().filter(|_| usize::from(self.len) <= 4 + N)
    }

    #[inline]
    pub(super) fn tail_sum(&self) -> Sum {
        Sum::from_folded(self.tail_sum)
    }
}
