//! The journal's records. This is a stored format with no names in it: a variant may be added at the end, and no
//! field may be added, moved or changed.

use super::{Place, Position};
use crate::packets::Chunk;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

pub(crate) const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) enum Record {
    Opened(Opening),
    Began(Beginning),
    /// Some of a burst's voice, with the place of its voice before this.
    Voice {
        burst: u64,
        earlier: Option<Place>,
        chunk: Chunk,
        /// Its [`Chunk::checksum`], since playing it does not read its whole block.
        checksum: [u8; 4],
    },
    Progressed(Progress),
    /// The file of this number is about to be deleted.
    Expired(u32),
    /// Every hold there is from now on, as JSON.
    Holds(String),
    /// The bursts that have not ended were cut off, since the server has been started again.
    Restarted,
    /// The bursts that have not ended go on in the next file, and so expire with it.
    Continued,
}

/// What a file begins with.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Opening {
    pub(crate) version: u32,
    /// Where the file before ends, and how many bytes of a block that was cut short follow that.
    pub(crate) after: Position,
    pub(crate) torn_bytes: u64,
    pub(crate) time: u64,
    pub(crate) next_burst: u64,
    /// The files that have expired.
    pub(crate) expired: Ranges,
    /// Every hold, as JSON.
    pub(crate) holds: String,
}

/// What is known of a burst when it begins.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Beginning {
    pub(crate) burst: u64,
    pub(crate) started: u64,
    pub(crate) call: u64,
    pub(crate) group: String,
    pub(crate) private_caller: Option<String>,
    pub(crate) agencies: Vec<String>,
    pub(crate) constituents: Vec<String>,
    pub(crate) user: String,
    pub(crate) alias: Option<String>,
    pub(crate) position: Option<[u8; 6]>,
}

/// How a burst stands. It follows the burst's other records in each block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Progress {
    pub(crate) burst: u64,
    pub(crate) millis: u32,
    /// 0 is normal, 1 imminent peril and 2 an emergency.
    pub(crate) tier: u8,
    pub(crate) voice: Option<Place>,
    pub(crate) is_ciphertext: bool,
    pub(crate) lost_packets: u32,
    pub(crate) has_ended: bool,
}

/// A set of files' numbers, in order. There are as many ranges as holds have left holes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Ranges(Vec<RangeInclusive<u32>>);

impl Ranges {
    pub(crate) fn contains(&self, number: u32) -> bool {
        self.0.iter().any(|range| range.contains(&number))
    }

    pub(crate) fn insert(&mut self, number: u32) {
        self.0.push(number..=number);
        self.0.sort_by_key(|range| *range.start());
        self.0.dedup_by(|later, earlier| {
            let touches = *later.start() <= earlier.end().saturating_add(1);
            if touches {
                *earlier = *earlier.start()..=*later.end().max(earlier.end());
            }
            touches
        });
    }
}
