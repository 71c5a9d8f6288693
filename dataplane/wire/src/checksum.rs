//! The Internet checksum (RFC 1071), as partial sums that can be combined in any order.

use std::net::IpAddr;
use std::ops::Add;

/// A one's-complement sum of bytes that start at an even offset.
///
/// Words are added in the machine's byte order, which RFC 1071 section 2(B) allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum(u32);

impl Sum {
    /// Sums `bytes`; an odd last byte is padded with zero.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        let (blocks, mut tail) = bytes.as_chunks::<16>();
        let mut sum = 0_u128;
        for block in blocks {
            let block = u128::from_ne_bytes(*block);
            sum += (block >> 64) + u128::from(block as u64);
        }
        if let Some((word, rest)) = tail.split_first_chunk() {
            (sum, tail) = (sum + u128::from(u64::from_ne_bytes(*word)), rest);
        }
        let mut small = (sum >> 64) as u64 + u64::from(sum as u32) + (sum as u64 >> 32);
        if let Some((word, rest)) = tail.split_first_chunk() {
            (small, tail) = (small + u64::from(u32::from_ne_bytes(*word)), rest);
        }
        if let Some((word, rest)) = tail.split_first_chunk() {
            (small, tail) = (small + u64::from(u16::from_ne_bytes(*word)), rest);
        }
        if let Some(&last) = tail.first() {
            small += u64::from(u16::from_ne_bytes([last, 0]));
        }
        let (low, carry) = (small as u32).overflowing_add((small >> 32) as u32);
        Self::from_folded(Self(low + u32::from(carry)).folded())
    }

    /// Sums one big-endian 16-bit field.
    #[inline]
    pub fn of_word(word: u16) -> Self {
        Self::from_folded(word.to_be())
    }

    /// Sums an address.
    #[inline]
    pub fn of_address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::of(&address.octets()),
            IpAddr::V6(address) => Self::of(&address.octets()),
        }
    }

    /// Sums the pseudo-header of RFC 768 or RFC 8200 section 8.1.
    #[inline]
    pub fn of_pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, len: u16) -> Self {
        Self::of_address(source)
            + Self::of_address(destination)
            + Self::of_word(protocol.into())
            + Self::of_word(len)
    }

    /// The sum in 16 bits, for compact storage.
    #[inline]
    pub fn folded(self) -> u16 {
        (self.0.wrapping_add(self.0.rotate_right(16)) >> 16) as u16
    }

    /// The inverse of [`Sum::folded`].
    #[inline]
    pub fn from_folded(folded: u16) -> Self {
        Self(folded.into())
    }

    /// The checksum field's two octets.
    #[inline]
    pub fn checksum(self) -> [u8; 2] {
        (!self.folded()).to_ne_bytes()
    }

    /// The checksum field's two octets for UDP, where zero would mean "no checksum" (RFC 768).
    #[inline]
    pub fn udp_checksum(self) -> [u8; 2] {
        match !self.folded() {
            0 => u16::MAX,
            checksum => checksum,
        }
        .to_ne_bytes()
    }

    /// Whether summed data that includes its checksum field is intact.
    #[inline]
    pub fn is_intact(self) -> bool {
        self.folded() == 0xffff
    }
}

impl Add for Sum {
    type Output = Self;

    /// Adds two sums. Each term is at most 16 bits, so 65,536 of them fit before a carry could be
    /// lost.
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_example_in_rfc_1071() {
        let sum = Sum::of(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]);
        assert_eq!(sum.checksum(), (!0xddf2_u16).to_be_bytes());
    }

    #[test]
    fn partial_sums_agree_with_word_by_word_addition() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let floor = rng.choice([0, 0xfe]).unwrap();
            let bytes: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.u8(floor..)).collect();
            let mut slow = 0_u32;
            for pair in bytes.chunks(2) {
                slow += u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0));
                slow = (slow & 0xffff) + (slow >> 16);
            }
            let (head, tail) = bytes.split_at(rng.usize(..=bytes.len()) & !1);
            assert_eq!((Sum::of(head) + Sum::of(tail)).checksum(), (!slow as u16).to_be_bytes());
        }
    }
}
