//! AES in counter mode with HMAC-SHA1 (RFC 3711 4.1.1 and 4.2.1), with another key in each lane.

use super::aes::KeyStream;
use super::register::{Isa, Register};
use super::sha1::{State, compress};
use super::{Blocks, WAYS, gather, scatter};
use crate::batch::{Job, LONGEST, Plaintext};
use arrayvec::ArrayVec;

/// The shuffle that reverses each word's bytes.
const BIG_ENDIAN: u128 = 0x0c0d_0e0f_0809_0a0b_0405_0607_0001_0203;
/// The length of HMAC's padded key, which both of its hashes have taken in already.
const KEY_BLOCK: usize = 64;

/// What is hashed, as big-endian words. It has room for the longest packet, its index and padding.
type Message<R> = ArrayVec<R, { LONGEST / 4 + 24 }>;

/// Writes each job's header and ciphertext, and returns the first 16 bytes of each one's HMAC.
#[inline(always)]
pub(super) fn seal<I: Isa>(isa: I, text: &Plaintext, jobs: &mut [Job]) -> Blocks<I> {
    let mut stream = KeyStream::new(isa, jobs);
    let headers = gather(isa, jobs, |job| job.header);
    scatter(&headers, jobs, 0);
    let (headers, header_words) = (to_words(isa, headers), text.header_len / 4);
    let mut message = Message::new();
    for &word in &headers[..header_words] {
        message.push(word);
    }
    for index in 0..text.blocks() {
        let blocks = stream.encrypt(text.block(index));
        scatter(&blocks, jobs, text.header_len + 16 * index);
        for word in to_words(isa, blocks) {
            message.push(word);
        }
    }
    let len = text.header_len + text.payload.len();
    append_index(isa, &mut message, len, headers[header_words]);
    pad(isa, &mut message, len + 4);

    let [a, b, c, d] = transpose(gather(isa, jobs, |job| job.keys.hmac_states[0]));
    let [e, f, g, h] = transpose(gather(isa, jobs, |job| job.keys.hmac_states[1]));
    let [i, j, ..] = transpose(gather(isa, jobs, |job| job.keys.hmac_states[2]));
    let mut digest: State<_> = [a, b, c, d, e];
    // One loop does the inner hash and then the outer, so that the rounds are compiled once.
    for is_inner in [true, false] {
        for block in message.as_chunks().0 {
            compress(isa, &mut digest, block);
        }
        if is_inner {
            message.clear();
            for word in std::mem::replace(&mut digest, [f, g, h, i, j]) {
                message.push(word);
            }
            message.push(isa.splat_word(1 << 31));
            pad(isa, &mut message, size_of::<State<u32>>());
        }
    }
    let [a, b, c, d, _] = digest;
    let mut tags = transpose([a, b, c, d]);
    for tag in &mut tags {
        *tag = tag.shuffle(isa.splat(BIG_ENDIAN));
    }
    tags
}

/// Puts the index word after a message's first `len` bytes, and then the bit that ends it.
#[inline(always)]
fn append_index<I: Isa>(
    isa: I,
    message: &mut Message<I::Register>,
    len: usize,
    index: I::Register,
) {
    let bits = 8 * (len % 4) as u32;
    let begun = message.get(len / 4).copied().unwrap_or(isa.splat(0));
    message.truncate(len / 4);
    message.push(begun.or(index.shift_right(bits)));
    message.push(index.shift_left(32 - bits).or(isa.splat_word(1 << 31 >> bits)));
}

/// Fills the last block of a message that has been ended, and states its length of `len` bytes.
#[inline(always)]
fn pad<I: Isa>(isa: I, message: &mut Message<I::Register>, len: usize) {
    message.push(isa.splat(0));
    while message.len() % 16 != 15 {
        message.push(isa.splat(0));
    }
    message.push(isa.splat_word(8 * (KEY_BLOCK + len) as u32));
}

/// Turns a block for each job into four registers, each with one big-endian word of every job.
#[inline(always)]
fn to_words<I: Isa>(isa: I, mut blocks: Blocks<I>) -> Blocks<I> {
    for block in &mut blocks {
        *block = block.shuffle(isa.splat(BIG_ENDIAN));
    }
    transpose(blocks)
}

/// Swaps word `m` of register `n` with word `n` of register `m`, in each lane.
#[inline(always)]
fn transpose<R: Register>([a, b, c, d]: [R; WAYS]) -> [R; WAYS] {
    let (low, other_low) = (a.interleave_low_words(b), c.interleave_low_words(d));
    let (high, other_high) = (a.interleave_high_words(b), c.interleave_high_words(d));
    [
        low.interleave_low_halves(other_low),
        low.interleave_high_halves(other_low),
        high.interleave_low_halves(other_high),
        high.interleave_high_halves(other_high),
    ]
}
