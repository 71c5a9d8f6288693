//! SHA-1's compression function (FIPS 180-4 6.1.2), with another message in each word of a register.

use super::register::{Isa, Register};

/// The hash values `a` to `e`.
pub(super) type State<R> = [R; 5];

#[inline(always)]
fn rotate<R: Register>(words: R, bits: u32) -> R {
    words.shift_left(bits).or(words.shift_right(32 - bits))
}

#[inline(always)]
pub(super) fn compress<I: Isa>(isa: I, state: &mut State<I::Register>, block: &[I::Register; 16]) {
    let (mut schedule, mut values) = (*block, *state);
    stage::<I, 0>(isa, &mut values, &mut schedule);
    stage::<I, 1>(isa, &mut values, &mut schedule);
    stage::<I, 2>(isa, &mut values, &mut schedule);
    stage::<I, 3>(isa, &mut values, &mut schedule);
    for (sum, value) in state.iter_mut().zip(values) {
        *sum = sum.add_words(value);
    }
}

/// Does the twenty rounds that share a function and a constant.
#[inline(always)]
fn stage<I: Isa, const STAGE: usize>(
    isa: I,
    values: &mut State<I::Register>,
    schedule: &mut [I::Register; 16],
) {
    let constant = isa.splat_word([0x5a82_7999, 0x6ed9_eba1, 0x8f1b_bcdc, 0xca62_c1d6][STAGE]);
    for round in 20 * STAGE..20 * (STAGE + 1) {
        if round >= 16 {
            let older = schedule[round % 16].xor(schedule[(round - 14) % 16]);
            let newer = schedule[(round - 8) % 16].xor(schedule[(round - 3) % 16]);
            schedule[round % 16] = rotate(older.xor(newer), 1);
        }
        let [a, b, c, d, e] = *values;
        let mixed = match STAGE {
            0 => d.xor(b.and(c.xor(d))),
            2 => b.and(c).or(d.and(b.or(c))),
            _ => b.xor(c).xor(d),
        };
        let sum = e.add_words(constant).add_words(schedule[round % 16]).add_words(mixed);
        *values = [sum.add_words(rotate(a, 5)), a, rotate(b, 30), c, d];
    }
}
