//! AES-128 in counter mode (FIPS 197), with another key in each lane.

use super::register::{Isa, Register};
use super::{Blocks, WAYS, gather};
use crate::batch::Job;

const ROUND_CONSTANTS: [u32; 10] = [0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36];
/// The shuffle that puts RotWord of the last word in every word.
const ROTATED_LAST_WORD: u32 = 0x0c0f_0e0d;

/// Each job's key stream.
pub(super) struct KeyStream<I: Isa> {
    isa: I,
    round_keys: [Blocks<I>; 11],
    /// The next counter blocks. Only their last byte counts, which is enough for 4,080 bytes.
    counters: Blocks<I>,
}

impl<I: Isa> KeyStream<I> {
    #[inline(always)]
    pub(super) fn new(isa: I, jobs: &[Job]) -> Self {
        let mut keys = gather(isa, jobs, |job| job.keys.cipher_key);
        let counters = gather(isa, jobs, |job| job.counter);
        let mut stream = Self { isa, round_keys: [keys; 11], counters };
        for (round_keys, constant) in stream.round_keys[1..].iter_mut().zip(ROUND_CONSTANTS) {
            for key in &mut keys {
                // With four equal columns ShiftRows does nothing, which leaves SubWord.
                let rotated = key.shuffle(isa.splat_word(ROTATED_LAST_WORD));
                let substituted = rotated.aes_last_round(isa.splat_word(constant));
                let pairs = key.xor(key.shift_bytes::<4>());
                *key = pairs.xor(pairs.shift_bytes::<8>()).xor(substituted);
            }
            *round_keys = keys;
        }
        stream
    }

    /// The next block of each stream.
    #[inline(always)]
    pub(super) fn next_blocks(&mut self) -> Blocks<I> {
        let mut blocks = self.counters;
        for (way, block) in blocks.iter_mut().enumerate() {
            self.counters[way] = block.add_words(self.isa.splat(1 << 120));
            *block = block.xor(self.round_keys[0][way]);
        }
        for keys in &self.round_keys[1..10] {
            for way in 0..WAYS {
                blocks[way] = blocks[way].aes_round(keys[way]);
            }
        }
        for (block, key) in blocks.iter_mut().zip(self.round_keys[10]) {
            *block = block.aes_last_round(key);
        }
        blocks
    }

    /// Encrypts one block for each job. Bytes outside `mask` come out as zeros.
    #[inline(always)]
    pub(super) fn encrypt(&mut self, (plain, mask): (&[u8; 16], &[u8; 16])) -> Blocks<I> {
        let (plain, mask) = (self.isa.load(*plain, *plain), self.isa.load(*mask, *mask));
        let mut blocks = self.next_blocks();
        for block in &mut blocks {
            *block = block.xor(plain).and(mask);
        }
        blocks
    }
}
