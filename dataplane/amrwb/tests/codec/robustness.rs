//! Nothing panics the codec, leaves it broken, or makes it allocate or slow down.

#![allow(unsafe_code)]

use crate::rig::*;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use talkplane_amrwb::{Decoder, Encoder, FRAME, InstructionSet, Mode};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Whether `work` met a subnormal number, or made an infinity or a NaN. The processor notes each in
/// a flag that stays set.
#[cfg(target_arch = "x86_64")]
fn meets_slow_numbers(work: impl FnOnce()) -> bool {
    /// Invalid operation, subnormal operand, division by zero and overflow.
    const FLAGS: u32 = 0b1111;
    let mut status = 0_u32;
    // SAFETY: this clears only flags of MXCSR, which `asm!` may change, through a valid pointer.
    unsafe {
        std::arch::asm!("stmxcsr [{0}]", "and dword ptr [{0}], ~0x3f", "ldmxcsr [{0}]", in(reg) &raw mut status);
    }
    work();
    // SAFETY: this writes four bytes through a valid pointer.
    unsafe { std::arch::asm!("stmxcsr [{0}]", in(reg) &raw mut status) };
    status & FLAGS != 0
}

/// Runs of one random frame, of loss and of changing frames. A frame that is repeated drives the
/// gains and the filters to their limits.
fn hostile_frames(seed: u64, runs: usize) -> Frames {
    let (mut rng, mut frames) = (fastrand::Rng::with_seed(seed), Vec::new());
    for _ in 0..runs {
        let (style, len) = (rng.u8(..6), if rng.u8(..8) == 0 { 200 } else { rng.usize(1..20) });
        let mut frame = Vec::new();
        for number in 0..len {
            if number == 0 || style == 0 {
                frame = (0..61).map(|_| rng.u8(..)).collect();
                match style {
                    0 => frame.truncate(rng.usize(..200)),
                    1 => frame.clear(),
                    2 => frame.fill(if rng.bool() { 0 } else { 0xff }),
                    _ => {}
                }
                if let Some(header) = frame.first_mut().filter(|_| style > 1) {
                    *header = rng.u8(..10) << 3 | 4;
                }
            }
            frames.push(frame.clone());
        }
    }
    frames
}

/// A frame at 18.25 kbit/s whose pulses all cancel, with the least gains.
fn frame_without_excitation() -> Vec<u8> {
    let mut frame = vec![0; 47];
    frame[0] = (Mode::Kbps18_25 as u8) << 3 | 4;
    for bit in [262, 266, 271, 275, 276, 278, 279, 280, 281, 288, 289, 292, 299, 309, 312, 320] {
        frame[1 + bit / 8] |= 0x80 >> (bit % 8);
    }
    frame
}

/// Silence, constants, the highest frequency, lone clicks, square waves, a pure tone and noise, all
/// at full scale and with silence between them.
fn extreme_sounds() -> Vec<i16> {
    let sounds: [fn(usize) -> i16; 8] = [
        |_| i16::MAX,
        |_| i16::MIN,
        |at| if at % 2 == 0 { i16::MAX } else { i16::MIN },
        |at| if at % 1500 == 0 { i16::MAX } else { 0 },
        |at| i16::from(at % 2000 == 0),
        |at| if at % 160 < 80 { i16::MAX } else { i16::MIN },
        |at| (32_767.0 * (0.3 * at as f64).sin()) as i16,
        |at| (at * at * 7919) as i16,
    ];
    let silence = || std::iter::repeat_n(0, 40 * FRAME);
    sounds.into_iter().flat_map(|sound| silence().chain((0..20 * FRAME).map(sound))).collect()
}

#[test]
fn the_decoder_recovers_from_any_frames() {
    let frames = encode(Encoder::new(Mode::Kbps12_65), &speech(5, 8));
    let clean = decode(Decoder::new(), &frames);
    for seed in 0..40 {
        let heard = decode(Decoder::new(), &[hostile_frames(seed, 30), frames.clone()].concat());
        let (clean, heard) = (&clean[40 * FRAME..], &heard[heard.len() - 40 * FRAME..]);
        assert!(snr(clean, heard) > 15.0, "{seed}: {}", snr(clean, heard));
    }
}

#[test]
fn the_encoder_recovers_from_any_sound() {
    let (speech, extremes) = (speech(6, 8), extreme_sounds());
    for mode in Mode::ALL {
        let through = |input: &[i16]| decode(Decoder::new(), &encode(Encoder::new(mode), input));
        let heard = through(&[&extremes[..], &[0; 5 * FRAME], &speech].concat());
        let after = fidelity(&speech, &heard[heard.len() - speech.len()..]);
        assert!(after > fidelity(&speech, &through(&speech)) - 1.0, "{mode:?}: {after}");
    }
}

#[test]
fn a_long_loss_fades_to_silence() {
    let mut decoder = Decoder::new();
    let frames = encode(Encoder::new(Mode::Kbps23_85), &speech(7, 1));
    let before = frames[..5].iter().map(|frame| level(&decoder.decode(frame))).last().unwrap();
    let after: Vec<_> = (0..30).map(|_| decoder.conceal()).collect();
    assert!((level(&after[0]) - before).abs() < 6.0);
    assert_eq!(after[29], [0; FRAME]);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn no_frame_makes_the_decoder_meet_a_subnormal_number_or_a_nan() {
    assert!(meets_slow_numbers(|| _ = black_box(black_box(1e-40_f32) * 2.0)));
    let fading = vec![frame_without_excitation(); 200];
    assert_eq!(decode(Decoder::new(), &fading), [0; 200 * FRAME]);
    let frames = [hostile_frames(100, 600), fading].concat();
    for set in InstructionSet::available() {
        let mut decoder = Decoder::new().with_instruction_set(set);
        for (number, frame) in frames.iter().enumerate() {
            let decode = || _ = black_box(decoder.decode(frame));
            assert!(!meets_slow_numbers(decode), "{set:?}, frame {number}: {frame:?}");
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn no_sound_makes_the_encoder_meet_a_subnormal_number_or_a_nan() {
    let sounds = extreme_sounds();
    for set in InstructionSet::available() {
        for mode in [Mode::Kbps6_60, Mode::Kbps12_65, Mode::Kbps23_85] {
            let mut encoder = Encoder::new(mode).with_instruction_set(set);
            for (number, frame) in sounds.as_chunks().0.iter().enumerate() {
                let encode = || _ = black_box(encoder.encode(frame));
                assert!(!meets_slow_numbers(encode), "{set:?}, {mode:?}, frame {number}");
            }
        }
    }
}

#[test]
fn no_frame_allocates() {
    let (sounds, hostile) = ([speech(8, 4), noise(9, 30)].concat(), hostile_frames(101, 20));
    let before = ALLOCATIONS.get();
    for mode in Mode::ALL {
        let (mut encoder, mut decoder) = (Encoder::new(mode).with_dtx(), Decoder::new());
        for frame in sounds.as_chunks().0 {
            black_box(decoder.decode(encoder.encode(frame).as_bytes()));
        }
        hostile.iter().for_each(|frame| _ = black_box(decoder.decode(frame)));
    }
    assert!(before > 0);
    assert_eq!(ALLOCATIONS.get(), before);
}
