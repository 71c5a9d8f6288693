//! AES-GCM (NIST SP 800-38D), with another key in each lane.
//!
//! GHASH is computed as POLYVAL of the reversed blocks (RFC 8452 appendix A), so no bit is reflected.

use super::aes::KeyStream;
use super::register::{Isa, Register};
use super::{Blocks, WAYS, gather, scatter};
use crate::batch::{Job, Plaintext};

/// The shuffle that reverses a block's bytes.
const REVERSED: u128 = 0x0001_0203_0405_0607_0809_0a0b_0c0d_0e0f;
/// The shuffle that swaps a block's halves.
const SWAPPED: u128 = 0x0706_0504_0302_0100_0f0e_0d0c_0b0a_0908;
/// The terms x^127, x^126 and x^121 of POLYVAL's modulus, over x^64.
const MODULUS: u128 = 0xc200_0000_0000_0000;

/// Writes each job's header and ciphertext, and returns the tags.
#[inline(always)]
pub(super) fn seal<I: Isa>(isa: I, text: &Plaintext, jobs: &mut [Job]) -> Blocks<I> {
    let mut stream = KeyStream::new(isa, jobs);
    let mut hash = Ghash::new(isa, jobs);
    let headers = gather(isa, jobs, |job| job.header);
    scatter(&headers, jobs, 0);
    hash.update(headers);
    let mut tags = stream.next_blocks();
    for index in 0..text.blocks() {
        let blocks = stream.encrypt(text.block(index));
        scatter(&blocks, jobs, text.header_len + 16 * index);
        hash.update(blocks);
    }
    // RTP's header is as long as RTCP's with its index.
    let lengths = (8 * 12) << 64 | (8 * text.payload.len() as u128);
    hash.update([isa.splat(lengths.swap_bytes()); WAYS]);
    for (tag, sum) in tags.iter_mut().zip(hash.sums) {
        *tag = tag.xor(sum.shuffle(isa.splat(REVERSED)));
    }
    tags
}

struct Ghash<I: Isa> {
    isa: I,
    keys: Blocks<I>,
    /// Each key over x^64. With it a product has 192 bits, and so needs one fold and not two.
    folded_keys: Blocks<I>,
    sums: Blocks<I>,
}

impl<I: Isa> Ghash<I> {
    #[inline(always)]
    fn new(isa: I, jobs: &[Job]) -> Self {
        let keys = gather(isa, jobs, |job| job.keys.hash_key);
        let mut folded_keys = keys;
        for key in &mut folded_keys {
            *key = fold(isa, *key);
        }
        Self { isa, keys, folded_keys, sums: [isa.splat(0); WAYS] }
    }

    #[inline(always)]
    fn update(&mut self, blocks: Blocks<I>) {
        for (way, block) in blocks.iter().enumerate() {
            let (key, folded) = (self.keys[way], self.folded_keys[way]);
            let sum = self.sums[way].xor(block.shuffle(self.isa.splat(REVERSED)));
            let low = sum.multiply::<0x00>(folded).xor(sum.multiply::<0x01>(key));
            let high = sum.multiply::<0x10>(folded).xor(sum.multiply::<0x11>(key));
            self.sums[way] = high.xor(fold(self.isa, low));
        }
    }
}

/// Divides by x^64 in POLYVAL's field.
#[inline(always)]
fn fold<I: Isa>(isa: I, value: I::Register) -> I::Register {
    value.shuffle(isa.splat(SWAPPED)).xor(value.multiply::<0x00>(isa.splat(MODULUS)))
}
