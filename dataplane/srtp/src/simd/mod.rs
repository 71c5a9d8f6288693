//! Multi-buffer ciphers for x86-64: each 128-bit lane of a register works for another key.
//!
//! AES key schedules are expanded as they are needed. That costs less than fetching them, since a
//! large site's keys are never in the cache. No branch or address depends on a key or a payload.

mod aes;
mod counter_mode;
mod gcm;
mod register;
mod sha1;

use crate::Suite;
use crate::batch::{Block, GROUP, Job, Plaintext};
pub(crate) use register::{AesNi, Vaes};
use register::{Isa, Register};

/// How many registers are worked on together, which hides the instructions' latency.
const WAYS: usize = 4;

/// One block for each job of a pass. Job `n` has lane `n / WAYS` of register `n % WAYS`.
type Blocks<I> = [<I as Isa>::Register; WAYS];

/// Encrypts a group's copies, and leaves each one's tag in its job.
#[inline(always)]
fn seal<I: Isa>(isa: I, suite: Suite, text: &Plaintext, jobs: &mut [Job; GROUP], used: usize) {
    let width = WAYS * I::Register::LANES;
    for jobs in jobs.chunks_exact_mut(width).take(used.div_ceil(width)) {
        let tags = match suite {
            Suite::AeadAes128Gcm => gcm::seal(isa, text, jobs),
            Suite::AesCm128HmacSha1_80 => counter_mode::seal(isa, text, jobs),
        };
        for lane in 0..I::Register::LANES {
            for (way, tags) in tags.iter().enumerate() {
                jobs[lane * WAYS + way].tag = tags.lane(lane);
            }
        }
    }
}

/// Loads one block of each job.
#[inline(always)]
fn gather<I: Isa>(isa: I, jobs: &[Job], block: impl Fn(&Job) -> Block) -> Blocks<I> {
    let mut blocks = [isa.splat(0); WAYS];
    for (way, register) in blocks.iter_mut().enumerate() {
        let last = (I::Register::LANES - 1) * WAYS + way;
        *register = isa.load(block(&jobs[way]), block(&jobs[last]));
    }
    blocks
}

/// Writes one block into each job's packet. A job that is not in use has no room for it.
#[inline(always)]
fn scatter<R: Register>(blocks: &[R; WAYS], jobs: &mut [Job], at: usize) {
    for lane in 0..R::LANES {
        for (way, register) in blocks.iter().enumerate() {
            if let Some(room) = jobs[lane * WAYS + way].packet.get_mut(at..at + size_of::<Block>())
            {
                room.copy_from_slice(&register.lane(lane));
            }
        }
    }
}
