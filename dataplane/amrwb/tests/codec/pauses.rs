//! Discontinuous transmission, and comfort noise.

use crate::rig::*;
use talkplane_amrwb::{Decoder, Encoder, FRAME, Mode};

const MODE: Mode = Mode::Kbps12_65;
const SID: u8 = 9;
const NO_DATA: u8 = 15;
/// Frames well inside the pause of [`two_spurts`], and where its second spurt begins.
const PAUSE: std::ops::Range<usize> = 140..240;

fn two_spurts() -> Vec<i16> {
    [speech(1, 4), noise(60, 200), speech(2, 4)].concat()
}

fn frame_types(frames: &[Vec<u8>]) -> Vec<u8> {
    frames.iter().map(|frame| frame[0] >> 3).collect()
}

fn in_pause(samples: &[i16]) -> &[i16] {
    &samples[PAUSE.start * FRAME..PAUSE.end * FRAME]
}

#[test]
fn a_pause_of_the_reference_encoder_gets_the_reference_decoders_noise() {
    let frames = reference_encode(MODE, true, &two_spurts());
    assert!(frame_types(&frames[PAUSE]).iter().all(|kind| [SID, NO_DATA].contains(kind)));
    let (theirs, ours) = (reference_decode(&frames), decode(Decoder::new(), &frames));
    let first = frame_types(&frames).iter().position(|&kind| kind == SID).unwrap() * FRAME;
    for (theirs, ours) in theirs[first..].chunks(4 * FRAME).zip(ours[first..].chunks(4 * FRAME)) {
        assert!((level(theirs) - level(ours)).abs() < 1.0, "{} {}", level(theirs), level(ours));
    }
    let again = PAUSE.end * FRAME;
    assert!(snr(&theirs[again..], &ours[again..]) > 25.0);
}

#[test]
fn our_pauses_send_a_descriptor_every_eighth_frame_and_keep_the_background() {
    let input = two_spurts();
    let frames = encode(Encoder::new(MODE).with_dtx(), &input);
    let kinds = frame_types(&frames);
    assert!(kinds[1..39].iter().chain(&kinds[PAUSE.end + 2..]).all(|&kind| kind == MODE as u8));
    for kinds in kinds[PAUSE].windows(8) {
        assert_eq!(kinds.iter().filter(|&&kind| kind == SID).count(), 1);
        assert_eq!(kinds.iter().filter(|&&kind| kind == NO_DATA).count(), 7);
    }
    let theirs = reference_decode(&reference_encode(MODE, true, &input));
    let again = PAUSE.end * FRAME;
    for heard in [reference_decode(&frames), decode(Decoder::new(), &frames)] {
        let excess = level(in_pause(&heard)) - level(in_pause(&theirs));
        assert!(excess.abs() < 1.5, "{excess}");
        let [ours, theirs] =
            [&heard, &theirs].map(|heard| fidelity(&input[again..], &heard[again..]));
        assert!(ours > theirs - 1.0, "{ours} against {theirs}");
    }
}

#[test]
fn comfort_noise_outlasts_a_lost_descriptor_and_fades_once_they_stop() {
    let frames = encode(Encoder::new(MODE).with_dtx(), &two_spurts());
    let mut decoder = Decoder::new();
    let heard: Vec<_> =
        frames[..PAUSE.end].iter().flat_map(|frame| decoder.decode(frame)).collect();
    let after: Vec<_> = (0..300).map(|_| decoder.conceal()).collect();
    assert!((level(after[..30].as_flattened()) - level(in_pause(&heard))).abs() < 1.0);
    assert_eq!(after[299], [0; FRAME]);
}
