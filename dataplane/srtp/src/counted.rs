//! SRTP whose rollover counter travels with each packet (RFC 4771), so that anyone can begin to listen at any time.

use crate::cipher::{Cipher, SessionKeys};
use crate::{Kind, Master, rtp_header_length, word};

/// The cipher of one master key, for RTP whose indices its user keeps.
#[doc(hidden)]
pub struct CountedCipher(Cipher);

impl CountedCipher {
    pub fn new(master: &Master) -> Self {
        Self(Cipher::new(&SessionKeys::new(master, Kind::Rtp)))
    }

    /// A packet's SSRC and index, and the length of its header.
    fn place(packet: &[u8], rollovers: u32) -> Option<(u32, u64, usize)> {
        let index = u64::from(rollovers) << 16 | u64::from(word(packet, 0)? as u16);
        Some((word(packet, 8)?, index, rtp_header_length(packet)?))
    }

    /// Protects a packet. No SSRC may have the same `rollovers` and sequence number twice.
    pub fn protect(&self, packet: &[u8], rollovers: u32) -> Option<Vec<u8>> {
        let (ssrc, index, header) = Self::place(packet, rollovers)?;
        let mut protected = [packet, &vec![0; self.0.overhead()]].concat();
        let (own, trailer) = protected.split_at_mut(packet.len());
        let (header, payload) = own.split_at_mut_checked(header)?;
        self.0.seal(ssrc, index, header, payload, trailer).map(|()| protected)
    }

    /// Checks and decrypts a packet where it is, and returns its length and its index.
    pub fn unprotect(&self, packet: &mut [u8], rollovers: u32) -> Option<(usize, u64)> {
        let len = packet.len().checked_sub(self.0.overhead())?;
        let (own, trailer) = packet.split_at_mut(len);
        let (ssrc, index, header) = Self::place(own, rollovers)?;
        let (header, payload) = own.split_at_mut_checked(header)?;
        self.0.open(ssrc, index, header, payload, trailer).map(|()| (len, index))
    }
}
