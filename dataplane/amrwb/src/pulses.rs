//! The algebraic codebook: signed pulses on interleaved tracks, and their indices
//! (TS 26.190 clause 5.8).
//!
//! An index of several pulses saves bits by halving the track: it says how many pulses are in which
//! half, and then codes each half's pulses with one bit less. In this file `bits` is the width of a
//! position in the section that is being coded.

use crate::{Mode, SUBFRAME, Subframe};

pub(crate) const TRACKS: usize = 4;
/// Positions on a track.
pub(crate) const TRACK_LEN: usize = SUBFRAME / TRACKS;
/// The most pulses on a track.
pub(crate) const MAX_PULSES: usize = 6;
const TRACK_BITS: u32 = TRACK_LEN.ilog2();

/// A pulse: twice its position on its track, plus 1 if it is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pulse(u32);

impl Pulse {
    #[inline(always)]
    pub(crate) fn new(position: usize, is_negative: bool) -> Self {
        Self((position as u32) << 1 | u32::from(is_negative))
    }

    fn sign(self) -> u32 {
        self.0 & 1
    }

    /// Its position within its section.
    fn offset(self, bits: u32) -> u32 {
        field(self.0, 1, bits)
    }

    /// 1 if it is in the upper half of its section.
    fn half(self, bits: u32) -> u32 {
        field(self.0, bits, 1)
    }
}

#[inline(always)]
fn field(index: u32, shift: u32, width: u32) -> u32 {
    index >> shift & ((1 << width) - 1)
}

/// The index of a track's pulses. Those that share a position must share their sign.
pub(crate) fn encode(mode: Mode, pulses: &[Pulse]) -> u32 {
    // Sorting by rank takes no branches, and the order of the pulses is as good as random.
    let (mut keys, mut sorted) = ([u32::MAX; MAX_PULSES], [Pulse(0); MAX_PULSES]);
    for (slot, pulse) in pulses.iter().enumerate().take(MAX_PULSES) {
        keys[slot] = pulse.0 << 3 | slot as u32;
    }
    for (key, pulse) in keys.iter().zip(pulses) {
        sorted[keys.iter().filter(|&other| other < key).count()] = *pulse;
    }
    let [a, b, c, d, e, _] = sorted;
    match pulses.len() {
        0 => 0,
        1 => encode_one(a, TRACK_BITS + u32::from(mode == Mode::Kbps6_60)),
        2 => encode_two([a, b], TRACK_BITS),
        3 => encode_three([a, b, c], TRACK_BITS),
        4 => encode_four([a, b, c, d], TRACK_BITS),
        5 => encode_five([a, b, c, d, e], TRACK_BITS),
        _ => encode_six(sorted, TRACK_BITS),
    }
}

#[inline(always)]
fn encode_one(pulse: Pulse, bits: u32) -> u32 {
    pulse.sign() << bits | pulse.offset(bits)
}

/// Only the first pulse's sign is sent. A falling order says that the second has the other.
#[inline(always)]
fn encode_two([low, high]: [Pulse; 2], bits: u32) -> u32 {
    let (first, second) = if low.sign() == high.sign() { (low, high) } else { (high, low) };
    encode_one(first, bits) << bits | second.offset(bits)
}

/// Splits three pulses into the index of two that share a half, and the third.
#[inline(always)]
fn encode_neighbours([a, b, c]: [Pulse; 3], bits: u32) -> (u32, Pulse) {
    let (pair, other) = if b.half(bits) == 0 { ([a, b], c) } else { ([b, c], a) };
    (b.half(bits) << (2 * bits - 1) | encode_two(pair, bits - 1), other)
}

#[inline(always)]
fn encode_three(pulses: [Pulse; 3], bits: u32) -> u32 {
    let (neighbours, other) = encode_neighbours(pulses, bits);
    encode_one(other, bits) << (2 * bits) | neighbours
}

#[inline(always)]
fn encode_four(pulses: [Pulse; 4], bits: u32) -> u32 {
    let ([a, b, c, d], inner) = (pulses, bits - 1);
    let lower = 4 - pulses.iter().map(|pulse| pulse.half(bits)).sum::<u32>();
    let halves = match lower {
        1 => encode_one(a, inner) << (3 * inner + 1) | encode_three([b, c, d], inner),
        2 => encode_two([a, b], inner) << (2 * inner + 1) | encode_two([c, d], inner),
        3 => encode_three([a, b, c], inner) << (inner + 1) | encode_one(d, inner),
        _ => {
            let (neighbours, other) = encode_neighbours([a, b, c], inner);
            let rest = encode_two([other, d], inner);
            a.half(bits) << (4 * inner + 1) | rest << (2 * inner) | neighbours
        }
    };
    (lower % 4) << (4 * bits - 2) | halves
}

#[inline(always)]
fn encode_five([a, b, c, d, e]: [Pulse; 5], bits: u32) -> u32 {
    let half = c.half(bits);
    let (three, two) = if half == 0 { ([a, b, c], [d, e]) } else { ([c, d, e], [a, b]) };
    half << (5 * bits - 1) | encode_three(three, bits - 1) << (2 * bits + 1) | encode_two(two, bits)
}

#[inline(always)]
fn encode_six(pulses: [Pulse; 6], bits: u32) -> u32 {
    let ([a, b, c, d, e, f], inner) = (pulses, bits - 1);
    let upper = pulses.iter().map(|pulse| pulse.half(bits)).sum::<u32>();
    let (fewer, is_upper_fuller) = (upper.min(6 - upper), upper > 3);
    let halves = match fewer {
        3 => encode_three([a, b, c], inner) << (3 * inner + 1) | encode_three([d, e, f], inner),
        2 => {
            let (four, two) =
                if is_upper_fuller { ([c, d, e, f], [a, b]) } else { ([a, b, c, d], [e, f]) };
            encode_four(four, inner) << (2 * inner + 1) | encode_two(two, inner)
        }
        _ => {
            let (five, one) =
                if is_upper_fuller { ([b, c, d, e, f], a) } else { ([a, b, c, d, e], f) };
            encode_five(five, inner) << bits | encode_one(one, inner)
        }
    };
    fewer << (6 * bits - 4) | u32::from(is_upper_fuller) << (6 * bits - 5) | halves
}

/// The pulses that a subframe's indices stand for.
pub(crate) fn decode(mode: Mode, indices: &[u32; TRACKS]) -> Subframe {
    let mut code = [0.0; SUBFRAME];
    let tracks = if mode == Mode::Kbps6_60 { 2 } else { TRACKS as u32 };
    for ((first, &index), pulses) in (0..).zip(indices).zip(mode.pulses()) {
        let track = Section { first, step: tracks, bits: (SUBFRAME as u32 / tracks).ilog2() };
        match pulses {
            0 => {}
            1 => track.decode_one(index, &mut code),
            2 => track.decode_two(index, &mut code),
            3 => track.decode_three(index, &mut code),
            4 => track.decode_four(index, &mut code),
            5 => track.decode_five(index, &mut code),
            _ => track.decode_six(index, &mut code),
        }
    }
    code
}

/// A track, or a part of one. Its methods ignore the bits of an index above those that they need.
#[derive(Clone, Copy)]
struct Section {
    first: u32,
    step: u32,
    bits: u32,
}

impl Section {
    /// The lower half if the lowest bit of `which` is 0, and otherwise the upper.
    #[inline(always)]
    fn half(self, which: u32) -> Self {
        let bits = self.bits - 1;
        Self { first: self.first + ((which & 1) << bits) * self.step, bits, ..self }
    }

    #[inline(always)]
    fn add(self, offset: u32, sign: u32, code: &mut Subframe) {
        code[(self.first + offset * self.step) as usize % SUBFRAME] +=
            [1.0, -1.0][sign as usize & 1];
    }

    #[inline(always)]
    fn decode_one(self, index: u32, code: &mut Subframe) {
        self.add(field(index, 0, self.bits), index >> self.bits, code);
    }

    #[inline(always)]
    fn decode_two(self, index: u32, code: &mut Subframe) {
        let (first, second) = (field(index, self.bits, self.bits), field(index, 0, self.bits));
        let sign = index >> (2 * self.bits);
        self.add(first, sign, code);
        self.add(second, sign ^ u32::from(second < first), code);
    }

    #[inline(always)]
    fn decode_neighbours(self, index: u32, code: &mut Subframe) {
        self.half(index >> (2 * self.bits - 1)).decode_two(index, code);
    }

    #[inline(always)]
    fn decode_three(self, index: u32, code: &mut Subframe) {
        self.decode_neighbours(index, code);
        self.decode_one(index >> (2 * self.bits), code);
    }

    #[inline(always)]
    fn decode_four(self, index: u32, code: &mut Subframe) {
        let (lower, upper, inner) = (self.half(0), self.half(1), self.bits - 1);
        match field(index, 4 * self.bits - 2, 2) {
            0 => {
                let half = self.half(index >> (4 * inner + 1));
                half.decode_neighbours(index, code);
                half.decode_two(index >> (2 * inner), code);
            }
            1 => {
                lower.decode_one(index >> (3 * inner + 1), code);
                upper.decode_three(index, code);
            }
            2 => {
                lower.decode_two(index >> (2 * inner + 1), code);
                upper.decode_two(index, code);
            }
            _ => {
                lower.decode_three(index >> (inner + 1), code);
                upper.decode_one(index, code);
            }
        }
    }

    #[inline(always)]
    fn decode_five(self, index: u32, code: &mut Subframe) {
        self.half(index >> (5 * self.bits - 1)).decode_three(index >> (2 * self.bits + 1), code);
        self.decode_two(index, code);
    }

    #[inline(always)]
    fn decode_six(self, index: u32, code: &mut Subframe) {
        let (fuller, inner) = (index >> (6 * self.bits - 5), self.bits - 1);
        match field(index, 6 * self.bits - 4, 2) {
            3 => {
                self.half(0).decode_three(index >> (3 * inner + 1), code);
                self.half(1).decode_three(index, code);
            }
            2 => {
                self.half(fuller).decode_four(index >> (2 * inner + 1), code);
                self.half(!fuller).decode_two(index, code);
            }
            fewer => {
                self.half(fuller).decode_five(index >> self.bits, code);
                self.half(fuller ^ fewer).decode_one(index, code);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_pulses_come_back_from_their_indices() {
        let mut rng = fastrand::Rng::with_seed(4);
        for mode in Mode::ALL {
            let tracks = if mode == Mode::Kbps6_60 { 2 } else { TRACKS };
            for _ in 0..3000 {
                let (signs, mut code) = (rng.u64(..), [0.0; SUBFRAME]);
                let indices = std::array::from_fn(|track| {
                    let mut place = |_| {
                        let position = rng.usize(..SUBFRAME / tracks);
                        let sample = position * tracks + track;
                        let is_negative = signs >> sample & 1 == 1;
                        code[sample] += if is_negative { -1.0 } else { 1.0 };
                        Pulse::new(position, is_negative)
                    };
                    encode(mode, &(0..mode.pulses()[track]).map(&mut place).collect::<Vec<_>>())
                });
                assert_eq!(decode(mode, &indices), code, "{mode:?}");
            }
        }
    }
}
