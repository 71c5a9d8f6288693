//! The made-up site's SRTP. It goes through the portable ciphers, and so checks the worker's own.

use talkplane_srtp::{Kind, Master, OVERHEAD, Sender};
use talkplane_wire::checksum::Sum;

/// The length of AEAD_AES_128_GCM's tag.
pub(crate) const TAG: usize = 16;

/// Protects a talker's packet where it is. `before` is the packet that its checksum was made for,
/// with room for the tag. Returns what the checksum's sum gains.
pub(super) fn protect(sender: &Sender, buffer: &mut [u8], before: &[u8]) -> Sum {
    let after = sender.protect(buffer, before.len() - TAG, 1).unwrap_or_default();
    Sum::of(after) + Sum::from_folded(!Sum::of(before).folded())
}

/// A packet as it should be under a listener's key. Its index is the highest up to `most` that has
/// this sequence number.
pub(super) fn expected_copy(key: &Master, plain: Vec<u8>, sequence: u16, most: u64) -> Vec<u8> {
    let mut to_go = most.saturating_sub((most as u16).wrapping_sub(sequence).into());
    let (sender, mut copy) = (Sender::new(key, Kind::Rtp), Vec::new());
    while to_go > 0 {
        let step = to_go.try_into().unwrap_or(u16::MAX);
        let mut buffer = [&plain[..], &[0; OVERHEAD]].concat();
        copy = sender.protect(&mut buffer, plain.len(), step).unwrap_or_default().into();
        to_go -= u64::from(step);
    }
    copy
}
