//! Which packets of each stream have been seen (RFC 3711 3.3).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The most streams under one key. A stream that was forgotten could be replayed, so further ones
/// are refused.
const STREAMS: usize = 8;

#[derive(Default)]
struct Window {
    /// The stream's SSRC under a bit that is set, or 0 while it is unused.
    name: AtomicU64,
    highest: AtomicU64,
    /// One bit for the highest index, and for each of the 63 before it.
    seen: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Windows([Window; STREAMS]);

fn name_of(ssrc: u32) -> u64 {
    1 << 32 | u64::from(ssrc)
}

impl Windows {
    fn find(&self, ssrc: u32) -> Option<&Window> {
        self.0.iter().find(|window| [name_of(ssrc), 0].contains(&window.name.load(Relaxed)))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.0[STREAMS - 1].name.load(Relaxed) != 0
    }

    /// The index with this sequence number that is nearest to the highest so far.
    pub(crate) fn estimate(&self, ssrc: u32, sequence: u16) -> u64 {
        let highest = self.find(ssrc).map_or(0, |window| window.highest.load(Relaxed));
        let step = sequence.wrapping_sub(highest as u16) as i16;
        highest.checked_add_signed(step.into()).unwrap_or(sequence.into())
    }

    /// Records a packet's index. False if the packet has been seen, or may have been.
    pub(crate) fn admit(&self, ssrc: u32, index: u64) -> bool {
        let Some(window) = self.find(ssrc) else { return false };
        let (highest, seen) = (window.highest.load(Relaxed), window.seen.load(Relaxed));
        let shift = |bits: u64, by: u64| if by < 64 { bits << by } else { 0 };
        let (seen, bit) =
            (shift(seen, index.saturating_sub(highest)), shift(1, highest.saturating_sub(index)));
        window.name.store(name_of(ssrc), Relaxed);
        window.highest.store(highest.max(index), Relaxed);
        window.seen.store(seen | bit, Relaxed);
        bit & !seen != 0
    }
}
