//! SRTP whose rollover counter travels with each packet (RFC 4771), so that anyone can begin to listen at any time.

use crate::cipher::{Cipher, SessionKeys};
use crate::window::Windows;
use crate::{Kind, Master, rtp_header_length, word};

/// The cipher of one master key, for RTP whose indices its user keeps.
#[doc(hidden)]
pub struct CountedCipher(Cipher, Windows);

impl CountedCipher {
    pub fn new(master: &Master) -> Self {
        Self(Cipher::new(&SessionKeys::new(master, Kind::Rtp)), Windows::default())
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

    /// Checks and decrypts a packet where it is, and returns its length. `None` if it is forged or replayed.
    pub fn unprotect(&self, packet: &mut [u8], rollovers: u32) -> Option<usize> {
        let len = packet.len().checked_sub(self.0.overhead())?;
        let (own, trailer) = packet.split_at_mut(len);
        let (ssrc, index, header) = Self::place(own, rollovers)?;
        let (header, payload) = own.split_at_mut_checked(header)?;
        self.0.open(ssrc, index, header, payload, trailer)?;
        self.1.admit(ssrc, index).then_some(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Suite;

    #[test]
    fn a_packet_is_heard_once_in_any_order_unless_it_is_long_overdue() {
        let master = Master::new(Suite::AeadAes128Gcm, &[7; 28], None).unwrap();
        let [talker, listener] = [(); 2].map(|()| CountedCipher::new(&master));
        let heard = [100_u16, 100, 102, 101, 101, 300, 102, 237, 236].map(|sequence| {
            let packet = [&[0x80, 97][..], &sequence.to_be_bytes(), &[9; 12]].concat();
            let mut protected = talker.protect(&packet, 1 << 30).unwrap();
            listener.unprotect(&mut protected, 1 << 30).is_some()
        });
        assert_eq!(heard, [true, false, true, true, false, true, false, true, false]);
    }
}
