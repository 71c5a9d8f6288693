//! Vectors in the 256-bit registers of AVX2, with fused multiply-add, and of AVX-512.

#![allow(unsafe_code)]

use super::{LANES, Simd, TAG_MASK, Vector};
use std::arch::x86_64::*;
use std::mem::transmute;
use std::ops::{Add, Div, Mul, Sub};

/// Proof that the processor has AVX2 and FMA.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx2(());

/// Proof that the processor has AVX-512 too.
///
/// The vectors stay eight wide, which divides the codec's orders and blocks. What the compiler
/// gains is twice as many registers, masks, and operands that are broadcast as they are loaded.
#[derive(Clone, Copy, Debug)]
pub(super) struct Avx512(Avx2);

/// A register. Only an [`Avx2`] makes one, so it is the same proof.
#[derive(Clone, Copy)]
pub(super) struct Register(__m256);

/// Evaluates AVX2 and FMA intrinsics that touch no memory, where one of the two proofs is at hand.
macro_rules! proven {
    ($intrinsics:expr) => {
        // SAFETY: this is used only in methods that take an `Avx2` or a `Register`, and neither
        // exists unless the processor has these instructions.
        unsafe { $intrinsics }
    };
}

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")).then_some(Self(()))
    }
}

impl Simd for Avx2 {
    type Vector = Register;

    #[inline(always)]
    fn vectorize<Output>(self, work: impl FnOnce() -> Output) -> Output {
        #[inline(never)]
        #[target_feature(enable = "avx2,fma")]
        fn with_avx2<Output>(work: impl FnOnce() -> Output) -> Output {
            work()
        }
        // SAFETY: `self` exists, so the processor has both features.
        unsafe { with_avx2(work) }
    }

    #[inline(always)]
    fn vector(self, lanes: [f32; LANES]) -> Register {
        // SAFETY: both types are eight floats, for which any bits are valid.
        Register(unsafe { transmute::<[f32; LANES], __m256>(lanes) })
    }

    #[inline(always)]
    fn splat(self, value: f32) -> Register {
        Register(proven!(_mm256_set1_ps(value)))
    }
}

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("f16c");
        Avx2::detect().filter(|_| has_all).map(Self)
    }
}

impl Simd for Avx512 {
    type Vector = Register;

    #[inline(always)]
    fn vectorize<Output>(self, work: impl FnOnce() -> Output) -> Output {
        #[inline(never)]
        #[target_feature(enable = "avx2,fma,avx512f,avx512vl,avx512dq,avx512bw")]
        fn with_avx512<Output>(work: impl FnOnce() -> Output) -> Output {
            work()
        }
        // SAFETY: `self` exists, so the processor has all of these features.
        unsafe { with_avx512(work) }
    }

    #[inline(always)]
    fn vector(self, lanes: [f32; LANES]) -> Register {
        self.0.vector(lanes)
    }

    #[inline(always)]
    fn splat(self, value: f32) -> Register {
        self.0.splat(value)
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $intrinsic:ident) => {
        impl $name for Register {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(proven!($intrinsic(self.0, other.0)))
            }
        }
    };
}
operator!(Add, add, _mm256_add_ps);
operator!(Sub, sub, _mm256_sub_ps);
operator!(Mul, mul, _mm256_mul_ps);
operator!(Div, div, _mm256_div_ps);

impl Vector for Register {
    #[inline(always)]
    fn lanes(self) -> [f32; LANES] {
        // SAFETY: both types are eight floats, for which any bits are valid.
        unsafe { transmute::<__m256, [f32; LANES]>(self.0) }
    }

    #[inline(always)]
    fn plus_product(self, a: Self, b: Self) -> Self {
        Self(proven!(_mm256_fmadd_ps(a.0, b.0, self.0)))
    }

    #[inline(always)]
    fn minus_product(self, a: Self, b: Self) -> Self {
        Self(proven!(_mm256_fnmadd_ps(a.0, b.0, self.0)))
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        Self(proven!(_mm256_sqrt_ps(self.0)))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        Self(proven!(_mm256_min_ps(self.0, other.0)))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        Self(proven!(_mm256_max_ps(self.0, other.0)))
    }

    #[inline(always)]
    fn select_by_sign(self, negative: Self, positive: Self) -> Self {
        Self(proven!(_mm256_blendv_ps(positive.0, negative.0, self.0)))
    }

    #[inline(always)]
    fn sign_bits(self) -> u8 {
        proven!(_mm256_movemask_ps(self.0)) as u8
    }

    #[inline(always)]
    fn shift_in(self, next: Self) -> Self {
        Self(proven!({
            let middle = _mm256_castps_si256(_mm256_permute2f128_ps::<0x21>(self.0, next.0));
            _mm256_castsi256_ps(_mm256_alignr_epi8::<4>(middle, _mm256_castps_si256(self.0)))
        }))
    }

    #[inline(always)]
    fn tagged(self, first: usize) -> Self {
        Self(proven!({
            let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
            let tags = _mm256_add_epi32(lanes, _mm256_set1_epi32(first as i32));
            let kept = _mm256_set1_epi32(!TAG_MASK as i32);
            let cleared = _mm256_and_si256(_mm256_castps_si256(self.0), kept);
            _mm256_castsi256_ps(_mm256_or_si256(cleared, tags))
        }))
    }

    #[inline(always)]
    fn least(self) -> f32 {
        proven!({
            let four =
                _mm_min_ps(_mm256_castps256_ps128(self.0), _mm256_extractf128_ps::<1>(self.0));
            let two = _mm_min_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_min_ss(two, _mm_movehdup_ps(two)))
        })
    }

    #[inline(always)]
    fn sum(self) -> f32 {
        proven!({
            let four =
                _mm_add_ps(_mm256_castps256_ps128(self.0), _mm256_extractf128_ps::<1>(self.0));
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        })
    }

    #[inline(always)]
    fn sums([a, b, c, d, e, f, g, h]: [Self; LANES]) -> Self {
        Self(proven!({
            let first = _mm256_hadd_ps(_mm256_hadd_ps(a.0, b.0), _mm256_hadd_ps(c.0, d.0));
            let second = _mm256_hadd_ps(_mm256_hadd_ps(e.0, f.0), _mm256_hadd_ps(g.0, h.0));
            let crossed = _mm256_permute2f128_ps::<0x21>(first, second);
            _mm256_add_ps(_mm256_blend_ps::<0xf0>(first, second), crossed)
        }))
    }
}
