//! Vectors of eight floats, over which the whole codec is written once.
//!
//! A function gets an instruction set only by being inlined into [`Simd::vectorize`]. So everything
//! that is generic over [`Simd`] is `#[inline(always)]`, and loops over vectors are plain `for`
//! loops, since the closure of an iterator may be left out of line. A large function with several
//! callers wraps its own body in [`vectorized`], so that it is compiled only once.

#[cfg(target_arch = "x86_64")]
mod avx;
mod portable;

use std::ops::{Add, Div, Mul, Sub};

pub(crate) use portable::Portable;

/// Floats in a vector.
pub(crate) const LANES: usize = 8;
/// The low bits of a float that [`Vector::tagged`] replaces.
const TAG_MASK: u32 = 0xff;

/// Proof that the processor has an instruction set, and the only source of its vectors.
pub(crate) trait Simd: Copy {
    type Vector: Vector;

    /// Runs `work` in a function of its own that is compiled for this instruction set.
    fn vectorize<Output>(self, work: impl FnOnce() -> Output) -> Output;
    fn vector(self, lanes: [f32; LANES]) -> Self::Vector;
    fn splat(self, value: f32) -> Self::Vector;

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        self.splat(0.0)
    }

    /// The eight values from `at` on.
    #[inline(always)]
    fn load(self, values: &[f32], at: usize) -> Self::Vector {
        let mut lanes = [0.0; LANES];
        lanes.copy_from_slice(&values[at..at + LANES]);
        self.vector(lanes)
    }
}

/// Eight floats. Methods work lane by lane unless they say otherwise.
pub(crate) trait Vector:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
    fn lanes(self) -> [f32; LANES];
    /// `self + a * b`.
    fn plus_product(self, a: Self, b: Self) -> Self;
    /// `self - a * b`.
    fn minus_product(self, a: Self, b: Self) -> Self;
    fn sqrt(self) -> Self;
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    /// `negative` where `self` has its sign bit set, and `positive` elsewhere.
    fn select_by_sign(self, negative: Self, positive: Self) -> Self;
    /// The sign bits, with lane 0 lowest.
    fn sign_bits(self) -> u8;
    /// The lanes from 1 on, followed by lane 0 of `next`.
    fn shift_in(self, next: Self) -> Self;
    /// Puts `first + lane` in each lane's lowest bits, so that [`tag`] can tell where a minimum
    /// came from. `first` is a multiple of 8 below 256.
    fn tagged(self, first: usize) -> Self;
    /// The least of all lanes.
    fn least(self) -> f32;
    /// The sum of all lanes.
    fn sum(self) -> f32;
    /// The sum of each of eight vectors.
    fn sums(vectors: [Self; LANES]) -> Self;

    /// Writes the lanes from `at` on.
    #[inline(always)]
    fn store(self, values: &mut [f32], at: usize) {
        values[at..at + LANES].copy_from_slice(&self.lanes());
    }
}

/// The number that [`Vector::tagged`] put in a lane.
#[inline(always)]
pub(crate) fn tag(lane: f32) -> usize {
    (lane.to_bits() & TAG_MASK) as usize
}

/// The inner product of two signals whose length is a multiple of 32.
#[inline(always)]
pub(crate) fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let mut sums = [simd.zero(); 4];
    for (a, b) in a.as_chunks::<32>().0.iter().zip(b.as_chunks::<32>().0) {
        for (block, sum) in sums.iter_mut().enumerate() {
            *sum = sum.plus_product(simd.load(a, block * LANES), simd.load(b, block * LANES));
        }
    }
    ((sums[0] + sums[1]) + (sums[2] + sums[3])).sum()
}

/// Writes vectors one after the other.
#[inline(always)]
pub(crate) fn store_all<V: Vector, const BLOCKS: usize>(vectors: [V; BLOCKS], values: &mut [f32]) {
    let values = &mut values[..BLOCKS * LANES];
    for block in 0..BLOCKS {
        vectors[block].store(values, block * LANES);
    }
}

/// Work that can be done with any instruction set.
pub(crate) trait Task {
    type Output;

    fn run<S: Simd>(self, simd: S) -> Self::Output;
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet(Choice);

#[derive(Clone, Copy, Debug)]
enum Choice {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx::Avx512),
}

impl InstructionSet {
    /// Plain Rust, which runs anywhere.
    pub const PORTABLE: Self = Self(Choice::Portable);

    /// The fastest that this processor has.
    pub fn detect() -> Self {
        Self::available().next().unwrap_or(Self::PORTABLE)
    }

    /// All that this processor has, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let choices = [
            #[cfg(target_arch = "x86_64")]
            avx::Avx512::detect().map(Choice::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx::Avx2::detect().map(Choice::Avx2),
            Some(Choice::Portable),
        ];
        choices.into_iter().flatten().map(Self)
    }

    /// Its name: `portable`, `avx2` or `avx512`.
    pub fn name(self) -> &'static str {
        match self.0 {
            Choice::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Choice::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Choice::Avx512(_) => "avx512",
        }
    }

    pub(crate) fn run<T: Task>(self, task: T) -> T::Output {
        match self.0 {
            Choice::Portable => task.run(Portable),
            #[cfg(target_arch = "x86_64")]
            Choice::Avx2(simd) => task.run(simd),
            #[cfg(target_arch = "x86_64")]
            Choice::Avx512(simd) => task.run(simd),
        }
    }
}

/// Evaluates an expression in a function of its own, compiled for the instruction set.
macro_rules! vectorized {
    ($simd:expr, $work:expr) => {
        $simd.vectorize(
            #[inline(always)]
            || $work,
        )
    };
}
pub(crate) use vectorized;

#[cfg(test)]
mod tests {
    use super::*;

    /// Every operation, on small whole numbers so that no rounding differs.
    struct Operations([[f32; LANES]; LANES]);

    impl Task for Operations {
        type Output = Vec<[f32; LANES]>;

        fn run<S: Simd>(self, simd: S) -> Self::Output {
            let vectors = self.0.map(|lanes| simd.vector(lanes));
            let [a, b, c, ..] = vectors;
            let scalars = [a.least(), a.sum(), a.sign_bits().into()].map(|value| simd.splat(value));
            let arithmetic = [a + b, a - b, a * b, a / simd.splat(4.0), a.min(b), a.max(b)];
            let products = [a.plus_product(b, c), a.minus_product(b, c), Vector::sums(vectors)];
            let moves = [(a * a).sqrt(), a.select_by_sign(b, c), a.shift_in(b), a.tagged(248)];
            let all = [&scalars[..], &arithmetic, &products, &moves].concat();
            all.into_iter().map(Vector::lanes).collect()
        }
    }

    #[test]
    fn each_operation_agrees_with_its_portable_twin() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let inputs = [[(); LANES]; LANES].map(|lanes| lanes.map(|()| rng.i8(..).into()));
            let expected = InstructionSet::PORTABLE.run(Operations(inputs));
            for set in InstructionSet::available() {
                assert_eq!(set.run(Operations(inputs)), expected, "{set:?}");
            }
        }
    }
}
