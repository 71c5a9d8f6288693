//! Safe vector registers. One can be made only from the proof that the processor has it.

#![allow(unsafe_code)]

use crate::Suite;
use crate::batch::{Block, GROUP, Job, Plaintext};
use std::arch::x86_64::*;
use std::mem::transmute;

/// The proof that the processor has an instruction set.
pub(super) trait Isa: Copy {
    type Register: Register;

    /// A register with these blocks in its first and last lane. With one lane they are the same.
    fn load(self, first: Block, last: Block) -> Self::Register;

    /// A register with this block, read in little-endian order, in every lane.
    #[inline(always)]
    fn splat(self, block: u128) -> Self::Register {
        self.load(block.to_le_bytes(), block.to_le_bytes())
    }

    /// A register with this value in every 32-bit word.
    #[inline(always)]
    fn splat_word(self, word: u32) -> Self::Register {
        self.splat(u128::from(word) * 0x1_0000_0001_0000_0001_0000_0001)
    }
}

/// A register of 128-bit lanes. No operation crosses from one lane to another.
pub(super) trait Register: Copy {
    const LANES: usize;

    fn lane(self, lane: usize) -> Block;
    fn xor(self, other: Self) -> Self;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn add_words(self, other: Self) -> Self;
    /// The bytes that `order` names, in that order.
    fn shuffle(self, order: Self) -> Self;
    fn interleave_low_words(self, other: Self) -> Self;
    fn interleave_high_words(self, other: Self) -> Self;
    fn interleave_low_halves(self, other: Self) -> Self;
    fn interleave_high_halves(self, other: Self) -> Self;
    fn aes_round(self, key: Self) -> Self;
    fn aes_last_round(self, key: Self) -> Self;
    /// The carry-less product of two halves. Bit 0 of `HALVES` picks ours, and bit 4 the other's.
    fn multiply<const HALVES: i32>(self, other: Self) -> Self;
    /// Moves each lane's bytes up.
    fn shift_bytes<const BYTES: i32>(self) -> Self;
    /// Shifts each 32-bit word left. 32 bits leave nothing.
    fn shift_left(self, bits: u32) -> Self;
    /// Shifts each 32-bit word right. 32 bits leave nothing.
    fn shift_right(self, bits: u32) -> Self;
}

/// Implements a register's operations, each as one instruction.
macro_rules! instructions {
    (
        $($name:ident: $instruction:ident,)*
        ; $multiply:ident, $shift_bytes:ident, $shift_left:ident, $shift_right:ident
    ) => {
        $(#[inline(always)]
        fn $name(self, other: Self) -> Self {
            // SAFETY: the register exists, so the processor has its instructions.
            Self(unsafe { $instruction(self.0, other.0) })
        })*

        #[inline(always)]
        fn multiply<const HALVES: i32>(self, other: Self) -> Self {
            // SAFETY: the register exists, so the processor has its instructions.
            Self(unsafe { $multiply::<HALVES>(self.0, other.0) })
        }

        #[inline(always)]
        fn shift_bytes<const BYTES: i32>(self) -> Self {
            // SAFETY: the register exists, so the processor has its instructions.
            Self(unsafe { $shift_bytes::<BYTES>(self.0) })
        }

        #[inline(always)]
        fn shift_left(self, bits: u32) -> Self {
            // SAFETY: the register exists, so the processor has its instructions.
            Self(unsafe { $shift_left(self.0, _mm_cvtsi32_si128(bits as i32)) })
        }

        #[inline(always)]
        fn shift_right(self, bits: u32) -> Self {
            // SAFETY: the register exists, so the processor has its instructions.
            Self(unsafe { $shift_right(self.0, _mm_cvtsi32_si128(bits as i32)) })
        }
    };
}

/// The proof of AES-NI, PCLMULQDQ and SSE4.1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AesNi(());

#[derive(Clone, Copy)]
pub(super) struct Xmm(__m128i);

impl AesNi {
    #[inline]
    pub(crate) fn detect() -> Option<Self> {
        let is_there = is_x86_feature_detected!("aes")
            && is_x86_feature_detected!("pclmulqdq")
            && is_x86_feature_detected!("sse4.1");
        is_there.then_some(Self(()))
    }

    /// Encrypts the copies of the first `used` jobs, and leaves each one's tag in its job.
    pub(crate) fn seal(self, suite: Suite, text: &Plaintext, jobs: &mut [Job; GROUP], used: usize) {
        // SAFETY: `self` proves that the processor has these features.
        unsafe { self.seal_with_features(suite, text, jobs, used) }
    }

    #[target_feature(enable = "aes,pclmulqdq,sse4.1")]
    fn seal_with_features(
        self,
        suite: Suite,
        text: &Plaintext,
        jobs: &mut [Job; GROUP],
        used: usize,
    ) {
        super::seal(self, suite, text, jobs, used);
    }
}

impl Isa for AesNi {
    type Register = Xmm;

    #[inline(always)]
    fn load(self, first: Block, _: Block) -> Xmm {
        // SAFETY: any 16 bytes are a valid register.
        Xmm(unsafe { transmute::<Block, __m128i>(first) })
    }
}

impl Register for Xmm {
    const LANES: usize = 1;

    #[inline(always)]
    fn lane(self, _: usize) -> Block {
        // SAFETY: a register is 16 initialised bytes.
        unsafe { transmute::<__m128i, Block>(self.0) }
    }

    instructions! {
        xor: _mm_xor_si128,
        and: _mm_and_si128,
        or: _mm_or_si128,
        add_words: _mm_add_epi32,
        shuffle: _mm_shuffle_epi8,
        interleave_low_words: _mm_unpacklo_epi32,
        interleave_high_words: _mm_unpackhi_epi32,
        interleave_low_halves: _mm_unpacklo_epi64,
        interleave_high_halves: _mm_unpackhi_epi64,
        aes_round: _mm_aesenc_si128,
        aes_last_round: _mm_aesenclast_si128,
        ; _mm_clmulepi64_si128, _mm_slli_si128, _mm_sll_epi32, _mm_srl_epi32
    }
}

/// The proof of VAES, VPCLMULQDQ and AVX2.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vaes(());

#[derive(Clone, Copy)]
pub(super) struct Ymm(__m256i);

impl Vaes {
    #[inline]
    pub(crate) fn detect() -> Option<Self> {
        let is_there = AesNi::detect().is_some()
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("vaes")
            && is_x86_feature_detected!("vpclmulqdq");
        is_there.then_some(Self(()))
    }

    /// Encrypts the copies of the first `used` jobs, and leaves each one's tag in its job.
    pub(crate) fn seal(self, suite: Suite, text: &Plaintext, jobs: &mut [Job; GROUP], used: usize) {
        // SAFETY: `self` proves that the processor has these features.
        unsafe { self.seal_with_features(suite, text, jobs, used) }
    }

    #[target_feature(enable = "avx2,vaes,vpclmulqdq")]
    fn seal_with_features(
        self,
        suite: Suite,
        text: &Plaintext,
        jobs: &mut [Job; GROUP],
        used: usize,
    ) {
        super::seal(self, suite, text, jobs, used);
    }
}

impl Isa for Vaes {
    type Register = Ymm;

    #[inline(always)]
    fn load(self, first: Block, last: Block) -> Ymm {
        // SAFETY: `self` proves AVX2, and any 16 bytes are a valid lane.
        Ymm(unsafe {
            _mm256_set_m128i(transmute::<Block, __m128i>(last), transmute::<Block, __m128i>(first))
        })
    }
}

impl Register for Ymm {
    const LANES: usize = 2;

    #[inline(always)]
    fn lane(self, lane: usize) -> Block {
        // SAFETY: the register exists, so the processor has AVX2. A lane is 16 initialised bytes.
        unsafe {
            transmute::<__m128i, Block>(match lane {
                0 => _mm256_castsi256_si128(self.0),
                _ => _mm256_extracti128_si256::<1>(self.0),
            })
        }
    }

    instructions! {
        xor: _mm256_xor_si256,
        and: _mm256_and_si256,
        or: _mm256_or_si256,
        add_words: _mm256_add_epi32,
        shuffle: _mm256_shuffle_epi8,
        interleave_low_words: _mm256_unpacklo_epi32,
        interleave_high_words: _mm256_unpackhi_epi32,
        interleave_low_halves: _mm256_unpacklo_epi64,
        interleave_high_halves: _mm256_unpackhi_epi64,
        aes_round: _mm256_aesenc_epi128,
        aes_last_round: _mm256_aesenclast_epi128,
        ; _mm256_clmulepi64_epi128, _mm256_bslli_epi128, _mm256_sll_epi32, _mm256_srl_epi32
    }
}
