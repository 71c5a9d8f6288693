//! The AMR modes that a receiver takes: its `mode-set` (RFC 4867 8.1).

use serde::{Deserialize, Serialize};
use talkplane_wire::amr::Band;

/// A set of AMR modes that is never empty. The default holds every mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModeSet {
    /// One bit for each mode that is left out.
    excluded: u16,
}

impl ModeSet {
    /// Every mode.
    pub const ALL: Self = Self { excluded: 0 };

    /// Those of these modes that a band has. `None` if it has none of them.
    pub fn of(band: Band, modes: impl IntoIterator<Item = u8>) -> Option<Self> {
        let known = modes.into_iter().filter(|&mode| mode < band.modes());
        let excluded = known.fold((1 << band.modes()) - 1, |rest, mode| rest & !(1 << mode));
        Self { excluded }.unless_empty(band)
    }

    /// Whether a frame of this type may be sent. Those that hold no speech always may.
    #[inline]
    pub fn admits(self, frame_type: u8) -> bool {
        self.excluded >> (frame_type & 0x0f) & 1 == 0
    }

    /// The mode with the highest bit rate.
    pub fn highest(self, band: Band) -> u8 {
        (0..band.modes()).rfind(|&mode| self.admits(mode)).unwrap_or(0)
    }

    /// The modes that are in both sets, if there are any.
    pub fn shared_with(self, other: Self, band: Band) -> Option<Self> {
        Self { excluded: self.excluded | other.excluded }.unless_empty(band)
    }

    fn unless_empty(self, band: Band) -> Option<Self> {
        self.admits(self.highest(band)).then_some(self)
    }
}
