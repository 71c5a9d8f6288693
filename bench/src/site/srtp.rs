//! The made-up site's SRTP. Copies are judged by the portable ciphers.

use talkplane_srtp::{Batch, Kind, Master, OVERHEAD, Sender};
use talkplane_wire::checksum::Sum;

/// The length of AEAD_AES_128_GCM's tag.
pub(crate) const TAG: usize = 16;

/// Protects the talker's packet at the front of `buffer`. `before` is the packet that its checksum
/// was made for, with room for the tag. Returns what the checksum's sum gains.
pub(super) fn protect(sender: &Sender, buffer: &mut [u8], before: &[u8]) -> Sum {
    let prefix = buffer.first_chunk().copied().unwrap_or_default();
    // A batch reads less of a key that is not in the cache, and this runs on the worker's core.
    let mut batch = Batch::new(Kind::Rtp, &before[..before.len() - TAG], 1);
    let len = batch.push(sender, prefix, buffer).unwrap_or_default();
    batch.finish();
    Sum::of(&buffer[..len]) + Sum::from_folded(!Sum::of(before).folded())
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
