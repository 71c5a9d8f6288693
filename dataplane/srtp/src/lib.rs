//! SRTP and SRTCP (RFC 3711, RFC 7714).
//!
//! A [`Sender`] or [`Receiver`] takes no lock and allocates nothing.
//! Their state is atomic, so that it can follow a client from one worker to the next.
//!
//! Single packets go through RustCrypto's ciphers. A [`Batch`] protects one packet for many
//! receivers, with multi-buffer ciphers where the processor has AES-NI or VAES.

mod backend;
mod batch;
mod cipher;
mod compact;
mod counted;
mod keys;
mod numbering;
#[cfg(target_arch = "x86_64")]
mod simd;
mod window;

pub use backend::instructions;
pub use batch::Batch;
#[doc(hidden)]
pub use counted::CountedCipher;
pub use keys::{FloorKey, Keys, Master, Nonce, Suite};
pub use numbering::Numbering;

use cipher::{Cipher, SessionKeys};
use compact::CompactKeys;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use window::Windows;

/// The most that protection adds to a packet.
pub const OVERHEAD: usize = 16 + 4 + 4;
const RTP_HEADER: usize = 12;
const RTCP_HEADER: usize = 8;
/// The bit of an SRTCP index that says that the packet is encrypted.
const ENCRYPTED: u32 = 1 << 31;

/// Which of a master key's kinds of packet. Each has session keys of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Voice.
    Rtp,
    /// Reports and floor control.
    Rtcp,
    /// Our own kind, between workers: SRTP with its rollover counter in place of the timestamp. So
    /// its receiver finds its place again after a gap of any length.
    Tunnel,
}

/// Why a packet was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The packet was not made with the key, or has been changed.
    Forged,
    /// The packet has come before, is too old to tell, or begins one stream too many.
    Replayed,
}

#[inline]
fn word(packet: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(at..)?.first_chunk()?))
}

fn rtp_header_length(packet: &[u8]) -> Option<usize> {
    let first = *packet.first()?;
    let fixed = RTP_HEADER + 4 * usize::from(first & 0x0f);
    let extension =
        if first & 0x10 == 0 { 0 } else { 4 + 4 * usize::from(word(packet, fixed)? as u16) };
    Some(fixed + extension)
}

/// The sending side of one master key. There must never be two for one key and kind, unless each has its own [`Numbering`].
///
/// It numbers packets itself, so that no input can make it use a nonce twice.
#[repr(C)]
pub struct Sender {
    index: AtomicU64,
    /// The first SSRC that was sent, under a bit that is set then. RTP keeps it, since a receiver
    /// counts wraps by SSRC.
    ssrc: AtomicU64,
    compact: CompactKeys,
    /// The portable ciphers, which are apart so that senders can lie close together.
    cipher: Box<Cipher>,
    /// The first SRTCP index that is not this sender's.
    end: u32,
}

const _: () = assert!(std::mem::offset_of!(Sender, compact.hmac_states) == 64);

impl Sender {
    /// A sender that starts at the first index.
    pub fn new(master: &Master, kind: Kind) -> Self {
        let keys = SessionKeys::new(master, kind);
        let cipher = Box::new(Cipher::new(&keys));
        let compact = CompactKeys::new(&keys, cipher.overhead());
        Self { index: 0.into(), ssrc: 0.into(), compact, cipher, end: ENCRYPTED }
    }

    /// A sender of one session's SRTCP under a key that other sessions have too. Its packets must have the numbering's SSRC.
    pub fn numbered(master: &Master, numbering: Numbering) -> Self {
        let indices = numbering.indices();
        Self {
            index: u64::from(indices.start).into(),
            end: indices.end.min(ENCRYPTED),
            ..Self::new(master, Kind::Rtcp)
        }
    }

    /// Whether a [`Batch`] reads only the sender's first cache line, and not its second too. It is
    /// for callers that prefetch, and keep each sender at the start of a line.
    #[inline]
    pub fn fits_one_cache_line(&self) -> bool {
        self.compact.suite() == Suite::AeadAes128Gcm && !self.compact.has_mki()
    }

    /// Takes an index that no other packet gets, on whichever thread.
    #[inline]
    fn next_index(&self, step: u16) -> u64 {
        let step = u64::from(step.max(1));
        self.index.fetch_add(step, Relaxed) + step
    }

    #[inline]
    fn next_rtp_index(&self, step: u16) -> Option<u64> {
        Some(self.next_index(step)).filter(|&index| index < 1 << 48)
    }

    #[inline]
    fn next_rtcp_index(&self, step: u16) -> Option<u64> {
        Some(self.next_index(step)).filter(|&index| index < self.end.into())
    }

    /// The SSRC of all this sender's RTP, which is the one that its first packet had.
    #[inline]
    fn rtp_ssrc(&self, offered: u32) -> u32 {
        match self.ssrc.load(Relaxed) {
            0 => {
                self.ssrc.store(1 << 32 | u64::from(offered), Relaxed);
                offered
            }
            first => first as u32,
        }
    }

    /// Protects the `len` bytes at the front of `buffer`. Its index is `step` above the last, and at least 1.
    ///
    /// `None` if it is no such packet, there is no room for [`OVERHEAD`], or the key is used up.
    pub fn protect<'a>(&self, buffer: &'a mut [u8], len: usize, step: u16) -> Option<&'a [u8]> {
        let cipher = &*self.cipher;
        let (packet, trailer) = buffer.get_mut(..len + cipher.overhead())?.split_at_mut(len);
        if cipher.kind != Kind::Rtcp {
            let (ssrc, index) = (self.rtp_ssrc(word(packet, 8)?), self.next_rtp_index(step)?);
            let (header, payload) = packet.split_at_mut_checked(rtp_header_length(packet)?)?;
            header[2..4].copy_from_slice(&(index as u16).to_be_bytes());
            if cipher.kind == Kind::Tunnel {
                header[4..8].copy_from_slice(&((index >> 16) as u32).to_be_bytes());
            }
            header[8..12].copy_from_slice(&ssrc.to_be_bytes());
            cipher.seal(ssrc, index, header, payload, trailer)?;
        } else {
            let (ssrc, index) = (word(packet, 4)?, self.next_rtcp_index(step)?);
            let (header, payload) = packet.split_at_mut(RTCP_HEADER);
            cipher.seal(ssrc, index, header, payload, trailer)?;
        }
        buffer.get(..len + cipher.overhead())
    }
}

/// The receiving side of one master key, with a replay window of 64 packets for each of up to 8 streams.
pub struct Receiver {
    cipher: Cipher,
    windows: Windows,
    /// What this end sends under, if both directions have one key.
    own: Option<Numbering>,
}

impl Receiver {
    /// A receiver that has seen nothing.
    pub fn new(master: &Master, kind: Kind) -> Self {
        Self {
            cipher: Cipher::new(&SessionKeys::new(master, kind)),
            windows: Windows::default(),
            own: None,
        }
    }

    /// A receiver of SRTCP under the key that this end sends with too. It refuses that end's own packets.
    pub fn opposite(master: &Master, own: Numbering) -> Self {
        Self { own: Some(own), ..Self::new(master, Kind::Rtcp) }
    }

    /// Whether it has as many streams as it can keep, and so refuses any other.
    #[doc(hidden)]
    pub fn is_full(&self) -> bool {
        self.windows.is_full()
    }

    /// Whether a packet says that it was made with this key, by its MKI.
    pub fn is_named_by(&self, packet: &[u8]) -> bool {
        self.cipher.is_named_by(packet)
    }

    /// Checks and decrypts a packet where it is. A packet that fails changes nothing here.
    pub fn unprotect<'a>(&self, packet: &'a mut [u8]) -> Result<&'a [u8], Error> {
        let (ssrc, index, len) = self.open(packet).ok_or(Error::Forged)?;
        let is_new =
            !self.own.is_some_and(|own| own.has(ssrc, index)) && self.windows.admit(ssrc, index);
        is_new.then_some(&packet[..len]).ok_or(Error::Replayed)
    }

    fn open(&self, packet: &mut [u8]) -> Option<(u32, u64, usize)> {
        let cipher = Some(&self.cipher).filter(|cipher| cipher.is_named_by(packet))?;
        let len = packet.len().checked_sub(cipher.overhead())?;
        let (packet, trailer) = packet.split_at_mut(len);
        let (ssrc, index, header) = if cipher.kind != Kind::Rtcp {
            let (ssrc, sequence) = (word(packet, 8)?, word(packet, 0)? as u16);
            let index = match cipher.kind {
                Kind::Tunnel => u64::from(word(packet, 4)?) << 16 | u64::from(sequence),
                _ => self.windows.estimate(ssrc, sequence),
            };
            (ssrc, index, rtp_header_length(packet)?)
        } else {
            let stated =
                word(trailer, cipher.index_at()).filter(|stated| stated & ENCRYPTED != 0)?;
            (word(packet, 4)?, (stated & !ENCRYPTED).into(), RTCP_HEADER)
        };
        let (header, payload) = packet.split_at_mut_checked(header)?;
        cipher.open(ssrc, index, header, payload, trailer).map(|()| (ssrc, index, len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_packet_is_accepted_once_in_any_order_and_no_changed_one_ever() {
        let mut rng = fastrand::Rng::with_seed(8);
        let kinds = |suite| [Kind::Rtp, Kind::Rtcp, Kind::Tunnel].map(|kind| (suite, kind));
        for (suite, kind) in Suite::ALL.into_iter().flat_map(kinds) {
            let master =
                Master::new(suite, &[7; 30][..suite.master_length()], Some([1, 2, 3, 4])).unwrap();
            let (sender, receiver) = (Sender::new(&master, kind), Receiver::new(&master, kind));
            let protect = |step| {
                let mut buffer = [0x80; 20 + OVERHEAD];
                sender.protect(&mut buffer, 20, step).unwrap().to_vec()
            };
            let first = protect(1);
            // The sequence number wraps several times.
            for _ in 0..300 {
                let mut packets = [1000, 1, 20, 1, 9].map(protect);
                rng.shuffle(&mut packets);
                for packet in packets {
                    let mut changed = packet.clone();
                    changed[rng.usize(..packet.len())] ^= 1 << rng.u8(..8);
                    assert_eq!(receiver.unprotect(&mut changed), Err(Error::Forged));
                    assert_eq!(
                        receiver.unprotect(&mut packet[..rng.usize(..packet.len())].to_vec()),
                        Err(Error::Forged)
                    );
                    let kept = if kind == Kind::Tunnel { 8 } else { 4 };
                    let plain = receiver.unprotect(&mut packet.clone()).unwrap().to_vec();
                    assert_eq!(plain[kept..], [0x80; 20][kept..]);
                    assert_eq!(receiver.unprotect(&mut packet.clone()), Err(Error::Replayed));
                }
            }
            assert!(receiver.unprotect(&mut first.clone()).is_err());

            let after_a_long_gap = [u16::MAX; 3].map(protect);
            let outcome = receiver.unprotect(&mut after_a_long_gap[2].clone()).map(drop);
            assert_eq!(outcome.is_ok(), kind != Kind::Rtp, "{kind:?}");
        }
    }

    #[test]
    fn sessions_under_one_key_share_no_nonce_and_a_reflected_packet_is_refused() {
        let master = Master::new(Suite::AeadAes128Gcm, &[7; 28], None).unwrap();
        let protect = |sender: &Sender, step| {
            let mut buffer = [0; 12 + OVERHEAD];
            buffer[7] = 9;
            sender.protect(&mut buffer, 12, step).map(<[u8]>::to_vec)
        };
        let index = |packet: Vec<u8>| word(&packet, packet.len() - 4).unwrap();
        let [first, second] =
            [5, 6].map(|range| Sender::numbered(&master, Numbering::in_range(9, range)));
        let last = std::iter::from_fn(|| protect(&first, 1000)).last().unwrap();
        assert!(index(last.clone()) < index(protect(&second, 1).unwrap()));

        let opens = |own| {
            Receiver::opposite(&master, Numbering::in_range(own, 5))
                .unprotect(&mut last.clone())
                .is_ok()
        };
        assert_eq!([8, 9].map(opens), [true, false]);
    }

    #[test]
    fn the_kinds_of_one_master_key_share_no_key_stream() {
        let master = Master::new(Suite::AeadAes128Gcm, &[7; 28], None).unwrap();
        let [plain, tunnel] = [Kind::Rtp, Kind::Tunnel].map(|kind| {
            let mut buffer = [0x80; 20 + OVERHEAD];
            Sender::new(&master, kind).protect(&mut buffer, 20, 1).unwrap()[12..20].to_vec()
        });
        assert_ne!(plain, tunnel);
    }
}
