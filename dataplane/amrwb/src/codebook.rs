//! A codebook for some of the ISFs, laid out so that eight entries are judged at a time.

use crate::isf::Isf;
use crate::simd::{LANES, Simd, Vector};

/// `SIZE` vectors for `DIMENSION` neighbouring ISFs.
#[repr(C, align(32))]
pub(crate) struct Codebook<const SIZE: usize, const DIMENSION: usize> {
    columns: [[f32; SIZE]; DIMENSION],
    half_energies: [f32; SIZE],
    first: usize,
}

impl<const SIZE: usize, const DIMENSION: usize> Codebook<SIZE, DIMENSION> {
    /// Lays out the entries for the ISFs from `first` on.
    pub(crate) const fn new(first: usize, entries: [[i16; DIMENSION]; SIZE]) -> Self {
        let (mut columns, mut half_energies) = ([[0.0; SIZE]; DIMENSION], [0.0; SIZE]);
        let mut at = 0;
        while at < SIZE * DIMENSION {
            let (index, column) = (at / DIMENSION, at % DIMENSION);
            let value = entries[index][column] as f32;
            columns[column][index] = value;
            half_energies[index] += 0.5 * value * value;
            at += 1;
        }
        Self { columns, half_energies, first }
    }

    /// Adds an entry to the ISFs that it is for.
    #[inline(always)]
    pub(crate) fn add(&self, index: u32, isf: &mut Isf) {
        for (value, column) in isf[self.first..][..DIMENSION].iter_mut().zip(&self.columns) {
            *value += column[index as usize % SIZE];
        }
    }

    /// Subtracts an entry from the ISFs that it is for.
    #[inline(always)]
    pub(crate) fn subtract(&self, index: u32, isf: &mut Isf) {
        for (value, column) in isf[self.first..][..DIMENSION].iter_mut().zip(&self.columns) {
            *value -= column[index as usize % SIZE];
        }
    }

    /// The best entry in each lane: half of what it adds to the squared error, tagged with its
    /// index.
    #[inline(always)]
    pub(crate) fn search<S: Simd>(&self, simd: S, target: &Isf) -> S::Vector {
        let target = &target[self.first..][..DIMENSION];
        let mut best = simd.splat(f32::MAX);
        for block in 0..SIZE / LANES {
            let mut errors = simd.load(&self.half_energies, block * LANES);
            for column in 0..DIMENSION {
                let entries = simd.load(&self.columns[column], block * LANES);
                errors = errors.minus_product(simd.splat(target[column]), entries);
            }
            best = best.min(errors.tagged(block * LANES));
        }
        best
    }
}
