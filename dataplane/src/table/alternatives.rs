//! The payload types that a leg may use beside its chosen ones (RFC 3264 section 7), and the modes that it takes.

use super::{Format, ModeSet};
use serde::{Deserialize, Serialize};
use talkplane_codec::Band;

/// Room for every format, and for telephone events at each clock rate.
const MOST: usize = Format::SUPPORTED.len() + 3;

/// One codec, or the telephone events of one clock rate, that is in both an offer and its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alternative {
    /// The codec and packing. Telephone events have none.
    pub format: Option<Format>,
    /// The client's payload type for it.
    pub payload_type: u8,
    /// Our payload type for it.
    pub local_payload_type: u8,
}

/// All that an offer and its answer have in common. It holds each format once, and three kinds of event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Alternative>", into = "Vec<Alternative>")]
pub struct Alternatives([Option<Alternative>; MOST]);

impl Alternatives {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0[0].is_none()
    }

    pub(crate) fn formats(&self) -> impl Iterator<Item = Format> {
        self.0.into_iter().filter_map(|own| own?.format)
    }

    /// What a payload type from the client stands for. It should use our number, but some use their own.
    pub(crate) fn find(&self, number: u8) -> Option<Alternative> {
        let all = || self.0.into_iter().flatten();
        all()
            .find(|own| own.local_payload_type == number)
            .or_else(|| all().find(|own| own.payload_type == number))
    }
}

impl FromIterator<Alternative> for Alternatives {
    fn from_iter<I: IntoIterator<Item = Alternative>>(items: I) -> Self {
        let mut items = items.into_iter().fuse();
        Self(std::array::from_fn(|_| items.next()))
    }
}

impl From<Vec<Alternative>> for Alternatives {
    fn from(items: Vec<Alternative>) -> Self {
        items.into_iter().collect()
    }
}

impl From<Alternatives> for Vec<Alternative> {
    fn from(all: Alternatives) -> Self {
        all.0.into_iter().flatten().collect()
    }
}

/// The modes that a leg takes of each AMR codec, in either packing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModeSets {
    /// The modes of AMR-WB.
    pub wideband: ModeSet,
    /// The modes of AMR-NB.
    pub narrowband: ModeSet,
}

impl ModeSets {
    /// Whether no mode is left out.
    pub fn are_whole(&self) -> bool {
        *self == Self::default()
    }

    /// The modes that the leg takes of a format.
    pub fn of(self, format: Format) -> ModeSet {
        match format.amr() {
            Some((Band::Wide, _)) => self.wideband,
            Some((Band::Narrow, _)) => self.narrowband,
            None => ModeSet::ALL,
        }
    }
}
