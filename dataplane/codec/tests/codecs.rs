//! Each codec carries a tone, conceals a loss and survives garbage.

#![cfg(test)]

use talkplane_codec::signal::{likeness, resample, tone, tone_level};
use talkplane_codec::{Decoder, Encoder, FRAME, Format};

fn through(format: Format, samples: &[i16]) -> (Decoder, Vec<i16>) {
    let (mut encoder, mut decoder, mut heard) =
        (Encoder::new(format), Decoder::new(format), Vec::new());
    for frame in samples.as_chunks().0 {
        decoder.decode(encoder.encode(frame), &mut heard).unwrap();
    }
    (decoder, heard)
}

#[test]
fn a_tone_comes_through_and_no_other() {
    for &format in Format::SUPPORTED {
        let (_, heard) = through(format, &tone(700, 25));
        assert_eq!(heard.len(), 25 * FRAME);
        assert!((0.8..1.2).contains(&tone_level(&heard, 700)), "{format:?}");
        assert!(tone_level(&heard, 1300) < 0.02, "{format:?}");
    }
}

#[test]
fn a_loss_is_bridged_and_then_fades() {
    // A sawtooth has a pitch and harmonics, like the vowels that concealment is made for.
    let vowel: Vec<i16> = (0..25 * FRAME).map(|index| (index % 128) as i16 * 128 - 8192).collect();
    let level = |frame: &[i16]| frame.iter().map(|&sample| f32::from(sample).abs()).sum::<f32>();
    for &format in Format::SUPPORTED {
        let (mut decoder, heard) = through(format, &vowel);
        let before = level(&heard[24 * FRAME..]);
        let after: Vec<f32> = (0..25).map(|_| level(&decoder.conceal()) / before).collect();
        assert!(after[0] > 0.2 && after[24] < 0.1, "{format:?}: {after:?}");
    }
}

#[test]
fn g711_does_not_fold_high_tones_into_the_telephone_band() {
    let (_, heard) = through(Format::Pcma, &tone(6000, 10));
    assert!(tone_level(&heard, 2000) < 0.01);
}

#[test]
fn any_payload_gives_speech_or_an_error() {
    let mut rng = fastrand::Rng::with_seed(6);
    for &format in Format::SUPPORTED {
        let (mut decoder, mut decoded) = (Decoder::new(format), 0);
        for _ in 0..1500 {
            let len = if rng.bool() {
                rng.usize(..200)
            } else {
                rng.choice([2, 7, 14, 18, 19, 32, 33, 61, 62]).unwrap()
            };
            let payload: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let mut samples = Vec::new();
            let result = decoder.decode(&payload, &mut samples);
            assert_eq!(result.is_ok(), !samples.is_empty(), "{format:?} {payload:?}");
            decoded += usize::from(result.is_ok());
        }
        assert!(decoded > 10, "{format:?}");
    }
}

#[test]
fn resampling_keeps_pitch_and_length() {
    // Read as 22.05 kHz, a 16 kHz tone of 640 Hz is one of 882 Hz.
    let converted = resample(&tone(640, 50), 22_050);
    assert_eq!(converted.len(), 16_000 * 16_000 / 22_050);
    assert!((0.95..1.05).contains(&tone_level(&converted, 882)));
    assert!((0.95..1.05).contains(&tone_level(&resample(&tone(2000, 50), 8000), 1000)));
}

#[test]
fn likeness_finds_speech_and_rejects_other_speech_and_silence() {
    let babble = |seed| -> Vec<i16> {
        let mut rng = fastrand::Rng::with_seed(seed);
        (0..25).flat_map(|_| if rng.bool() { tone(500, 3) } else { vec![0; 3 * FRAME] }).collect()
    };
    let (_, heard) = through(Format::AmrWb, &[vec![0; 9 * FRAME], babble(1)].concat());
    assert!(likeness(&babble(1), &heard) > 0.9);
    assert!(likeness(&babble(2), &heard) < 0.6);
    assert!(likeness(&babble(1), &vec![0; heard.len()]) < 0.1);
}
