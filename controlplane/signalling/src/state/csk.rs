//! One client's CSK, and the numbers that have been used under it.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::cell::Cell;
use std::sync::Arc;
use talkplane_mikey::Key;
use talkplane_sip::mcptt::{XmlKeys, XmlProtection};
use talkplane_srtp::{Master, Numbering};

/// How many ranges are taken for used at each start, since the last sessions before a crash may not have been stored.
const RANGES_PER_START: u64 = 8;

/// What follows from a client's CSK. This is a stored format: a key may be added, and none changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Csk {
    pub(crate) floor_key: Master,
    pub(crate) xml_keys: Arc<XmlKeys>,
    /// How the client's XML is protected, in both directions.
    pub(crate) xml: XmlProtection,
    /// The digest of the MIKEY message that brought it.
    message: [u8; 16],
    /// The first range of indices that is dealt out, and how many have been.
    first_range: u16,
    ranges: Cell<u16>,
}

fn digest(bytes: &[u8]) -> [u8; 16] {
    let digest = Sha256::digest(bytes);
    std::array::from_fn(|at| digest[at])
}

impl Csk {
    pub(crate) fn new(key: &Key, user: &str, message: &[u8]) -> Self {
        Self {
            floor_key: key.signalling(),
            xml_keys: key.xml_keys(user).into(),
            xml: XmlProtection::default(),
            message: digest(message),
            first_range: rand::random_range(0..Numbering::RANGES),
            ranges: Cell::new(0),
        }
    }

    /// Whether this MIKEY message brought it.
    pub(crate) fn came_in(&self, message: &[u8]) -> bool {
        self.message == digest(message)
    }

    /// What tells it from other keys, and does not reveal it.
    pub(super) fn fingerprint(&self) -> [u8; 16] {
        digest(self.floor_key.reveal())
    }

    /// The numbering of a new session under an SSRC of the client's choosing, while a range is left.
    pub(super) fn next_range(&self, ssrc: u32) -> Option<Numbering> {
        let used = Some(self.ranges.get()).filter(|&used| used < Numbering::RANGES)?;
        self.ranges.set(used + 1);
        Some(Numbering::in_range(ssrc, self.first_range.wrapping_add(used)))
    }

    /// The key as it must be taken up after so many starts of the server.
    pub(crate) fn after_starts(self, starts: u64) -> Self {
        let used = starts.saturating_mul(RANGES_PER_START).saturating_add(self.ranges.get().into());
        Self { ranges: Cell::new(used.min(Numbering::RANGES.into()) as u16), ..self }
    }
}
