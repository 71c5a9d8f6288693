//! Keeping SRTCP's nonces apart under a key that many sessions share, as a CSK is (TS 33.180 9.4).
//!
//! A nonce is an SSRC and an index. The lower half of the indices is for SSRCs that the sender draws at random. The
//! upper half is dealt out in ranges, to sessions whose receiver has chosen the SSRC and may choose it again.

use serde::{Deserialize, Serialize};
use std::ops::Range;

const HALF: u32 = 1 << 30;
const RANGE: u32 = HALF / Numbering::RANGES as u32;

/// The SSRC and the indices of one session's SRTCP in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Numbering {
    ssrc: u32,
    first: u32,
}

impl Numbering {
    /// How many sessions under one key can have an SSRC that their receiver has chosen. Each has a million packets.
    pub const RANGES: u16 = 1024;

    /// A numbering whose SSRC and first index are drawn at random.
    pub fn random() -> Self {
        Self { ssrc: rand::random(), first: rand::random_range(0..HALF / 2) }
    }

    /// The numbering of a given SSRC, in a range that no other session under the key has had.
    pub fn in_range(ssrc: u32, range: u16) -> Self {
        Self { ssrc, first: HALF + u32::from(range % Self::RANGES) * RANGE }
    }

    /// The same indices, for a sender that has been told its SSRC.
    pub fn with_ssrc(self, ssrc: u32) -> Self {
        Self { ssrc, ..self }
    }

    /// The SSRC of the session's packets.
    pub fn ssrc(self) -> u32 {
        self.ssrc
    }

    pub(crate) fn has(self, ssrc: u32, index: u64) -> bool {
        ssrc == self.ssrc && u32::try_from(index).is_ok_and(|index| self.indices().contains(&index))
    }

    pub(crate) fn indices(self) -> Range<u32> {
        self.first..if self.first < HALF { HALF } else { self.first.saturating_add(RANGE) }
    }
}
