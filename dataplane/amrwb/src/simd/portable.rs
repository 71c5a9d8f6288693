//! Vectors as plain arrays, which the compiler maps onto whatever every processor of the target has.

use super::{LANES, Simd, TAG_MASK, Vector};
use std::ops::{Add, Div, Mul, Sub};

/// The instruction set that needs no proof.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Portable;

#[derive(Clone, Copy)]
#[repr(align(16))]
pub(crate) struct Array([f32; LANES]);

/// An [`Array`] from an expression for each lane.
macro_rules! each_lane {
    ($lane:ident => $value:expr) => {
        each_lane!($lane => $value; 0 1 2 3 4 5 6 7)
    };
    ($lane:ident => $value:expr; $($number:literal)*) => {
        Array([$({
            let $lane: usize = $number;
            $value
        }),*])
    };
}

impl Simd for Portable {
    type Vector = Array;

    #[inline(never)]
    fn vectorize<Output>(self, work: impl FnOnce() -> Output) -> Output {
        work()
    }

    #[inline(always)]
    fn vector(self, lanes: [f32; LANES]) -> Array {
        Array(lanes)
    }

    #[inline(always)]
    fn splat(self, value: f32) -> Array {
        Array([value; LANES])
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $operator:tt) => {
        impl $name for Array {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                each_lane!(lane => self.0[lane] $operator other.0[lane])
            }
        }
    };
}
operator!(Add, add, +);
operator!(Sub, sub, -);
operator!(Mul, mul, *);
operator!(Div, div, /);

impl Vector for Array {
    #[inline]
    fn lanes(self) -> [f32; LANES] {
        self.0
    }

    #[inline]
    fn plus_product(self, a: Self, b: Self) -> Self {
        self + a * b
    }

    #[inline]
    fn minus_product(self, a: Self, b: Self) -> Self {
        self - a * b
    }

    #[inline]
    fn sqrt(self) -> Self {
        each_lane!(lane => self.0[lane].sqrt())
    }

    #[inline]
    fn min(self, other: Self) -> Self {
        each_lane!(lane => if self.0[lane] < other.0[lane] { self.0[lane] } else { other.0[lane] })
    }

    #[inline]
    fn max(self, other: Self) -> Self {
        each_lane!(lane => if self.0[lane] > other.0[lane] { self.0[lane] } else { other.0[lane] })
    }

    #[inline]
    fn select_by_sign(self, negative: Self, positive: Self) -> Self {
        each_lane!(lane => {
            if self.0[lane].is_sign_negative() { negative.0[lane] } else { positive.0[lane] }
        })
    }

    #[inline]
    fn sign_bits(self) -> u8 {
        self.0.iter().rev().fold(0, |bits, lane| bits << 1 | u8::from(lane.is_sign_negative()))
    }

    #[inline]
    fn shift_in(self, next: Self) -> Self {
        let [_, b, c, d, e, f, g, h] = self.0;
        Self([b, c, d, e, f, g, h, next.0[0]])
    }

    #[inline]
    fn tagged(self, first: usize) -> Self {
        each_lane!(lane => f32::from_bits(self.0[lane].to_bits() & !TAG_MASK | (first + lane) as u32))
    }

    #[inline]
    fn least(self) -> f32 {
        self.0
            .into_iter()
            .fold(f32::INFINITY, |least, lane| if lane < least { lane } else { least })
    }

    #[inline]
    fn sum(self) -> f32 {
        let [a, b, c, d, e, f, g, h] = self.0;
        ((a + e) + (c + g)) + ((b + f) + (d + h))
    }

    #[inline]
    fn sums(vectors: [Self; LANES]) -> Self {
        each_lane!(lane => vectors[lane].sum())
    }
}
