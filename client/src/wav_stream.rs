//! WAV through pipes, a frame at a time.

use crate::{Error, SAMPLE_RATE, wav};
use hound::{SampleFormat, WavReader, WavSpec};
use std::io::{self, Cursor, Read};
use talkplane_codec::FRAME;
use talkplane_codec::signal::Resampler;

/// The length that a header gives for sound whose end is not known.
const ENDLESS: u32 = 0x7fff_f000;
/// The most bytes that come before the sound.
const LONGEST_HEADER: u64 = 1 << 20;
/// The marks of other formats, each with its place. Taken for samples, they would be loud noise.
const OTHER_FORMATS: [(usize, &[u8]); 9] = [
    (0, b"fLaC"),
    (0, b"ID3"),
    (0, b"OggS"),
    (0, b"FORM"),
    (0, b".snd"),
    (0, b"#!AMR"),
    (0, b"RF64"),
    (0, b"\x1a\x45\xdf\xa3"),
    (4, b"ftyp"),
];

/// The header of 16 kHz mono whose length is not known.
pub fn header() -> Vec<u8> {
    let [size, format, rate, bytes, data] =
        [ENDLESS + 36, 16, SAMPLE_RATE, 2 * SAMPLE_RATE, ENDLESS].map(u32::to_le_bytes);
    [
        &b"RIFF"[..],
        &size,
        b"WAVEfmt ",
        &format,
        &[1, 0, 1, 0],
        &rate,
        &bytes,
        &[2, 0, 16, 0],
        b"data",
        &data,
    ]
    .concat()
}

/// Reads WAV at any rate, or else raw 16-bit little-endian samples of 16 kHz mono. Each frame goes to `take` as soon
/// as it is whole, until that returns false.
pub fn read(mut input: impl Read, mut take: impl FnMut([i16; FRAME]) -> bool) -> Result<(), Error> {
    let fail =
        |cause: &dyn std::fmt::Display| Error::Invalid(format!("cannot read the sound: {cause}"));
    let start = start_of(&mut input).map_err(|error| fail(&error))?;
    let reader = WavReader::new(Cursor::new(start).chain(input))
        .map_err(|error| fail(&wav::not_pcm(error)))?;
    let WavSpec { channels, sample_rate, bits_per_sample, sample_format } = reader.spec();
    wav::check_rate(sample_rate).map_err(|cause| fail(&cause))?;
    let scale = 2_f32.powi(16 - i32::from(bits_per_sample));
    let mut samples: Box<dyn Iterator<Item = hound::Result<f32>>> = match sample_format {
        SampleFormat::Float => {
            Box::new(reader.into_samples::<f32>().map(|sample| Ok(sample? * 32_767.0)))
        }
        SampleFormat::Int => {
            Box::new(reader.into_samples::<i32>().map(move |sample| Ok(sample? as f32 * scale)))
        }
    };
    let (mut resampler, mut speech) = (Resampler::new(sample_rate), Vec::new());
    loop {
        let sum = (0..channels).map(|_| samples.next()).sum::<Option<hound::Result<f32>>>();
        match sum {
            Some(Ok(sum)) => resampler.push((sum / f32::from(channels)) as i16, &mut speech),
            // The pipe has closed, which is the only end that it has.
            None | Some(Err(hound::Error::IoError(_))) => break,
            Some(Err(error)) => return Err(fail(&wav::not_pcm(error))),
        }
        if let Some(&frame) = speech.first_chunk() {
            speech.drain(..FRAME);
            if !take(frame) {
                return Ok(());
            }
        }
    }
    if !speech.is_empty() {
        take(std::array::from_fn(|at| speech.get(at).copied().unwrap_or(0)));
    }
    Ok(())
}

/// Reads up to the first sample. Returns that as a header, whose length is one that a reader accepts.
fn start_of(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let (mut input, mut bytes) = (input.take(LONGEST_HEADER), Vec::new());
    let mut read = |count: u64, bytes: &mut Vec<u8>| {
        Ok::<_, io::Error>((&mut input).take(count).read_to_end(bytes)? as u64 == count)
    };
    if !read(12, &mut bytes)? || !bytes.starts_with(b"RIFF") {
        if bytes.is_empty() {
            return Err(io::Error::other("the pipe has ended without any"));
        } else if OTHER_FORMATS
            .iter()
            .any(|(at, mark)| bytes.get(*at..).is_some_and(|own| own.starts_with(mark)))
        {
            return Err(io::Error::other(
                "it is neither WAV nor raw samples; pipe it through `ffmpeg -i - -f wav -`",
            ));
        }
        return Ok([header(), bytes].concat());
    }
    let mut block = 1;
    while read(8, &mut bytes)?
        && let Some((_, [name @ .., a, b, c, d])) = bytes.split_last_chunk::<8>()
    {
        let (name, length, at) = (*name, u32::from_le_bytes([*a, *b, *c, *d]), bytes.len());
        if &name == b"data" {
            // A program that writes to a pipe does not know the length, and gives none or the most.
            let length = if (1..ENDLESS).contains(&length) { length } else { u32::MAX };
            bytes[at - 4..].copy_from_slice(&(length - length % block).to_le_bytes());
            return Ok(bytes);
        }
        read(u64::from(length).next_multiple_of(2), &mut bytes)?;
        if let (b"fmt ", Some(&[low, high])) = (&name, bytes.get(at + 12..at + 14)) {
            block = u32::from(u16::from_le_bytes([low, high])).max(1);
        }
    }
    Err(io::Error::other("its WAV header is cut short"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_codec::signal::{resample, tone};

    fn frames(bytes: &[u8]) -> Result<Vec<i16>, Error> {
        let mut samples = Vec::new();
        let take = |frame: [i16; FRAME]| {
            samples.extend(frame);
            true
        };
        read(bytes, take).map(|()| samples)
    }

    #[test]
    fn a_stream_is_read_raw_or_with_a_header_of_any_length_and_rate() {
        let sound = tone(500, 30);
        let raw = Vec::from_iter(sound.iter().flat_map(|sample| sample.to_le_bytes()));
        assert_eq!(frames(&raw).unwrap(), sound);
        for length in [0, u32::MAX, ENDLESS, raw.len() as u32] {
            let mut wav = [header(), raw.clone()].concat();
            wav[40..44].copy_from_slice(&length.to_le_bytes());
            assert_eq!(frames(&wav).unwrap(), sound);
            wav[24..32].copy_from_slice([44_100, 88_200].map(u32::to_le_bytes).as_flattened());
            assert_eq!(frames(&wav).unwrap()[..10 * FRAME], resample(&sound, 44_100)[..10 * FRAME]);
        }
        assert!(frames(&[]).unwrap_err().to_string().contains("without any"));
        assert!(frames(&header()[..30]).unwrap_err().to_string().contains("cut short"));
    }
}
