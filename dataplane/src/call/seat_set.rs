//! A set of seats that is quick to walk however few of a large call's are in it.

use crate::floor::Seat;
use std::ops::Range;

const BITS: usize = u64::BITS as usize;
/// The words of a block. Its first has a bit for each of the others that is not zero.
const BLOCK: usize = 1 + BITS;

/// One bit for each seat, in blocks of 4,096 seats.
#[derive(Default)]
pub(super) struct SeatSet(Vec<u64>);

impl SeatSet {
    /// An empty set with room for this many seats.
    pub(super) fn new(seats: usize) -> Self {
        let words = seats.div_ceil(BITS);
        Self(vec![0; words + words.div_ceil(BITS)])
    }

    /// Moves into a larger, empty set, and leaves the old memory in its place.
    pub(super) fn grow(&mut self, larger: &mut Self) {
        larger.0.iter_mut().zip(&self.0).for_each(|(new, old)| *new = *old);
        std::mem::swap(self, larger);
    }

    pub(super) fn set(&mut self, seat: Seat, is_in: bool) {
        let (word, bit) = (seat.index() / BITS, seat.index() % BITS);
        let Some([summary, words @ ..]) = self.0.get_mut(word / BITS * BLOCK..) else { return };
        let Some(bits) = words.get_mut(word % BITS) else { return };
        *bits = *bits & !(1 << bit) | u64::from(is_in) << bit;
        *summary = *summary & !(1 << (word % BITS)) | u64::from(*bits != 0) << (word % BITS);
    }

    /// The next seat from `from` on that is in the set, and those after it up to the last that shares its word.
    #[inline]
    pub(super) fn next_span(&self, from: usize) -> Option<Range<usize>> {
        let word_at = |word: usize| self.0.get(word / BITS * BLOCK + 1 + word % BITS).copied();
        let mut word = from / BITS;
        let mut bits = word_at(word)? & u64::MAX << (from % BITS);
        if bits == 0 {
            let mut block = word / BITS;
            let mut later = self.0.get(block * BLOCK)? & (u64::MAX << 1) << (word % BITS);
            while later == 0 {
                block += 1;
                later = *self.0.get(block * BLOCK)?;
            }
            word = block * BITS + later.trailing_zeros() as usize;
            bits = word_at(word)?;
        }
        Some(
            word * BITS + bits.trailing_zeros() as usize
                ..(word + 1) * BITS - bits.leading_zeros() as usize,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn the_spans_hold_every_seat_that_is_in_the_set_and_begin_and_end_with_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (SeatSet::default(), BTreeSet::new());
        for seats in [1, 64, 65, 4096, 4097, 20_000] {
            set.grow(&mut SeatSet::new(seats));
            for _ in 0..200 {
                let known =
                    model.range(random.usize(..seats)..).next().copied().filter(|_| random.bool());
                let seat = known.unwrap_or(random.usize(..seats));
                set.set(Seat(seat as u32), known.is_none());
                _ = if known.is_none() { model.insert(seat) } else { model.remove(&seat) };
                let from = random.usize(..=seats);
                let first = model.range(from..).next();
                let last = |first: &usize| model.range(..(first / BITS + 1) * BITS).next_back();
                assert_eq!(
                    set.next_span(from),
                    first.map(|first| *first..last(first).unwrap() + 1)
                );
            }
        }
    }
}
