//! The vector code against its portable twin. They round differently, so they agree closely and not
//! exactly.

use crate::rig::*;
use talkplane_amrwb::{Decoder, Encoder, InstructionSet, Mode};

#[test]
fn both_decoders_play_the_same_speech_loss_and_noise() {
    for mode in Mode::ALL {
        let mut frames =
            encode(Encoder::new(mode).with_dtx(), &[speech(3, 4), noise(9, 30)].concat());
        frames.iter_mut().skip(5).step_by(11).for_each(Vec::clear);
        let fastest = decode(Decoder::new(), &frames);
        let portable =
            decode(Decoder::new().with_instruction_set(InstructionSet::PORTABLE), &frames);
        assert!(snr(&portable, &fastest) > 65.0, "{mode:?}: {}", snr(&portable, &fastest));
    }
}

#[test]
fn both_encoders_do_equally_well() {
    for mode in Mode::ALL {
        let speech = speech(4, 12);
        let [fastest, portable] = [InstructionSet::detect(), InstructionSet::PORTABLE].map(|set| {
            let frames = encode(Encoder::new(mode).with_instruction_set(set), &speech);
            fidelity(&speech, &decode(Decoder::new(), &frames))
        });
        assert!((fastest - portable).abs() < 0.3, "{mode:?}: {fastest} against {portable}");
    }
}
