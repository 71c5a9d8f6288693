//! The numeric tables of the standard, in its own fixed-point units.

pub(crate) mod bit_order;
pub(crate) mod filters;
pub(crate) mod gains;
pub(crate) mod isf;

/// Converts a table with `fraction_bits` bits behind the point, and pads it with zeros.
pub(crate) const fn to_float<const N: usize>(table: &[i16], fraction_bits: u32) -> [f32; N] {
    let mut converted = [0.0; N];
    let mut at = 0;
    while at < table.len() {
        converted[at] = table[at] as f32 / (1 << fraction_bits) as f32;
        at += 1;
    }
    converted
}
