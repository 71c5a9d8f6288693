//! The nine bit rates, and how each spends its bits.

use crate::pulses::TRACKS;

/// A bit rate. Its number is the frame type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mode {
    /// 6.60 kbit/s.
    Kbps6_60,
    /// 8.85 kbit/s.
    Kbps8_85,
    /// 12.65 kbit/s.
    Kbps12_65,
    /// 14.25 kbit/s.
    Kbps14_25,
    /// 15.85 kbit/s.
    Kbps15_85,
    /// 18.25 kbit/s.
    Kbps18_25,
    /// 19.85 kbit/s.
    Kbps19_85,
    /// 23.05 kbit/s.
    Kbps23_05,
    /// 23.85 kbit/s.
    Kbps23_85,
}

impl Mode {
    /// Every mode, in the order of `mode as usize`.
    pub const ALL: [Self; 9] = [
        Self::Kbps6_60,
        Self::Kbps8_85,
        Self::Kbps12_65,
        Self::Kbps14_25,
        Self::Kbps15_85,
        Self::Kbps18_25,
        Self::Kbps19_85,
        Self::Kbps23_05,
        Self::Kbps23_85,
    ];

    /// Whether this is one of the two lowest rates. They have coarser lags and gains, always
    /// low-pass the adaptive codebook, and get more post-processing.
    pub(crate) fn is_low_rate(self) -> bool {
        self <= Self::Kbps8_85
    }

    /// Whether the gain of the high band is sent, and not estimated by the decoder.
    pub(crate) fn sends_high_band(self) -> bool {
        self == Self::Kbps23_85
    }

    /// Whether a subframe's pitch lag is sent in full, and not relative to an earlier one.
    pub(crate) fn has_absolute_lag(self, subframe: usize) -> bool {
        subframe == 0 || subframe == 2 && self != Self::Kbps6_60
    }

    /// The pulses on each track. 6.60 kbit/s has only two tracks, which are twice as long.
    pub(crate) fn pulses(self) -> [usize; TRACKS] {
        match self {
            Self::Kbps6_60 => [1, 1, 0, 0],
            Self::Kbps8_85 => [1; TRACKS],
            Self::Kbps12_65 => [2; TRACKS],
            Self::Kbps14_25 => [3, 3, 2, 2],
            Self::Kbps15_85 => [3; TRACKS],
            Self::Kbps18_25 => [4; TRACKS],
            Self::Kbps19_85 => [5, 5, 4, 4],
            Self::Kbps23_05 | Self::Kbps23_85 => [6; TRACKS],
        }
    }
}
