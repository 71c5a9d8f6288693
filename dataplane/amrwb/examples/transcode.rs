//! Passes 16 kHz samples from standard input through an encoder and a decoder to standard output.
//!
//! `transcode ENCODER DECODER MODE LOSS SEED`: each codec is `ours` or `reference`, the mode is from
//! 0 to 8, the loss is the percentage of frames to drop, and the seed chooses those frames.

use std::error::Error;
use std::io::{Read, Write, stdin, stdout};
use talkplane_amrwb::{Decoder, Encoder, FRAME, Mode};
use talkplane_amrwb_reference as reference;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [encoder, decoder, mode, loss, seed] = &arguments[..] else {
        return Err("usage: transcode ours|reference ours|reference MODE LOSS SEED".into());
    };
    let mode = *Mode::ALL.get(mode.parse::<usize>()?).ok_or("a mode is from 0 to 8")?;
    let mut bytes = Vec::new();
    stdin().read_to_end(&mut bytes)?;
    let samples: Vec<i16> = bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect();
    let speech = samples.as_chunks::<FRAME>().0.iter();

    let mut frames: Vec<Vec<u8>> = if is_ours(encoder)? {
        let mut encoder = Encoder::new(mode);
        speech.map(|samples| encoder.encode(samples).as_bytes().to_vec()).collect()
    } else {
        let mut encoder = reference::Encoder::new(mode as u8, false)?;
        speech.map(|samples| encoder.encode(samples).to_vec()).collect()
    };
    let (mut rng, loss) = (fastrand::Rng::with_seed(seed.parse()?), loss.parse::<u8>()?);
    frames.iter_mut().filter(|_| rng.u8(..100) < loss).for_each(Vec::clear);

    let heard: Vec<i16> = if is_ours(decoder)? {
        let mut decoder = Decoder::new();
        frames.iter().flat_map(|frame| decoder.decode(frame)).collect()
    } else {
        let mut decoder = reference::Decoder::new()?;
        let play = |frame: &Vec<u8>| match frame.is_empty() {
            true => decoder.conceal(),
            false => decoder.decode(frame),
        };
        frames.iter().flat_map(play).collect()
    };
    Ok(stdout().write_all(&heard.into_iter().flat_map(i16::to_le_bytes).collect::<Vec<_>>())?)
}

fn is_ours(name: &str) -> Result<bool, &'static str> {
    match name {
        "ours" => Ok(true),
        "reference" => Ok(false),
        _ => Err("a codec is `ours` or `reference`"),
    }
}
