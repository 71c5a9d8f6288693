//! The vector code against its portable twin. They round differently, so they agree closely and not
//! exactly.

use crate::rig::*;
use talkplane_amrwb::{Decoder, Encoder, InstructionSet, Mode};

fn vector_sets() -> impl Iterator<Item = InstructionSet> {
    InstructionSet::available().filter(|set| set.name() != InstructionSet::PORTABLE.name())
}

#[test]
fn all_decoders_play_the_same_speech_loss_and_noise() {
    for mode in Mode::ALL {
        let mut frames =
            encode(Encoder::new(mode).with_dtx(), &[speech(3, 4), noise(9, 30)].concat());
        frames.iter_mut().skip(5).step_by(11).for_each(Vec::clear);
        let play = |set| decode(Decoder::new().with_instruction_set(set), &frames);
        let portable = play(InstructionSet::PORTABLE);
        for set in vector_sets() {
            let snr = snr(&portable, &play(set));
            assert!(snr > 65.0, "{mode:?}, {set:?}: {snr}");
        }
    }
}

#[test]
fn all_encoders_do_equally_well() {
    for mode in Mode::ALL {
        let speech = speech(4, 12);
        let score = |set| {
            let frames = encode(Encoder::new(mode).with_instruction_set(set), &speech);
            fidelity(&speech, &decode(Decoder::new(), &frames))
        };
        let portable = score(InstructionSet::PORTABLE);
        for set in vector_sets() {
            let own = score(set);
            assert!((own - portable).abs() < 0.3, "{mode:?}, {set:?}: {own} against {portable}");
        }
    }
}
