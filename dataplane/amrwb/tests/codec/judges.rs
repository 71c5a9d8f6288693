//! The reference libraries and ffmpeg decode what we encode, and we decode theirs.

use crate::rig::*;
use std::io::Write;
use std::process::{Command, Stdio};
use talkplane_amrwb::{Decoder, Encoder, Mode};

fn ffmpeg_decode(frames: &[Vec<u8>]) -> Vec<i16> {
    let mut ffmpeg = Command::new("ffmpeg")
        .args("-v error -f amr -c:a amrwb -i - -f s16le -".split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("scripts/test installs ffmpeg");
    let (mut input, file) =
        (ffmpeg.stdin.take().unwrap(), [b"#!AMR-WB\n", &frames.concat()[..]].concat());
    let writer = std::thread::spawn(move || input.write_all(&file));
    let output = ffmpeg.wait_with_output().unwrap();
    writer.join().unwrap().unwrap();
    output.stdout.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
}

/// Speech whose mode changes at random with every frame.
fn encode_in_every_mode(samples: &[i16]) -> Frames {
    let (mut encoder, mut rng) = (Encoder::new(Mode::Kbps6_60), fastrand::Rng::with_seed(1));
    let encode = |frame| {
        encoder.set_mode(rng.choice(Mode::ALL).unwrap());
        encoder.encode(frame).as_bytes().to_vec()
    };
    samples.as_chunks().0.iter().map(encode).collect()
}

#[test]
fn we_decode_the_reference_encoder_as_the_reference_decoder_does() {
    for mode in Mode::ALL {
        let frames = reference_encode(mode, false, &speech(mode as u64, 8));
        let (theirs, ours) = (reference_decode(&frames), decode(Decoder::new(), &frames));
        assert!(snr(&theirs, &ours) > 30.0, "{mode:?}: {}", snr(&theirs, &ours));
        let excess = high_band_level(&ours) - high_band_level(&theirs);
        assert!(excess.abs() < 0.5, "{mode:?}: {excess}");
    }
}

#[test]
fn the_reference_decoder_plays_our_frames_as_well_as_its_own_encoders() {
    for mode in Mode::ALL {
        let speech = speech(20 + mode as u64, 12);
        let ours = reference_decode(&encode(Encoder::new(mode), &speech));
        let theirs = reference_decode(&reference_encode(mode, false, &speech));
        let (ours, theirs) = (fidelity(&speech, &ours), fidelity(&speech, &theirs));
        assert!(ours > 6.0 && ours > theirs - 0.5, "{mode:?}: {ours} against {theirs}");
    }
}

#[test]
fn the_high_band_follows_the_input_as_the_reference_encoders_does() {
    let (mode, hiss) = (Mode::Kbps23_85, noise(3000, 50));
    let ours = high_band_level(&reference_decode(&encode(Encoder::new(mode), &hiss)));
    let theirs = high_band_level(&reference_decode(&reference_encode(mode, false, &hiss)));
    let wanted = high_band_level(&hiss);
    assert!((ours - wanted).abs() < (theirs - wanted).abs() + 1.0, "{ours}, {theirs}, {wanted}");
}

#[test]
fn all_three_decoders_agree_on_our_frames_while_the_mode_changes() {
    let frames = encode_in_every_mode(&speech(40, 12));
    let (ours, theirs) = (decode(Decoder::new(), &frames), reference_decode(&frames));
    assert!(snr(&theirs, &ours) > 30.0, "{}", snr(&theirs, &ours));
    let ffmpeg = ffmpeg_decode(&frames);
    assert_eq!(ffmpeg.len(), ours.len());
    // ffmpeg's own decoder departs further from the reference than ours does.
    let (to_ours, to_theirs) = (snr(&ffmpeg, &ours), snr(&ffmpeg, &theirs));
    assert!(to_ours > 10.0 && to_ours > to_theirs - 1.0, "{to_ours} against {to_theirs}");
}

#[test]
fn a_loss_is_concealed_at_least_as_well_as_by_the_reference_decoder() {
    let (speech, mut rng) = (speech(41, 20), fastrand::Rng::with_seed(2));
    let mut frames = reference_encode(Mode::Kbps12_65, false, &speech);
    let whole = reference_decode(&frames);
    frames.iter_mut().filter(|_| rng.u8(..100) < 5).for_each(|frame| *frame = vec![14 << 3 | 4]);
    let envelope_error = |heard: Vec<i16>| -> f64 {
        let pairs = whole.chunks(160).zip(heard.chunks(160));
        pairs.map(|(whole, heard)| (level(whole).max(20.0) - level(heard).max(20.0)).abs()).sum()
    };
    let ours = envelope_error(decode(Decoder::new(), &frames));
    let theirs = envelope_error(reference_decode(&frames));
    assert!(ours < theirs, "{ours} against {theirs}");
}
