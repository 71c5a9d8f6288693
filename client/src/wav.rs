//! WAV files, to and from 16 kHz mono.

use crate::{Error, SAMPLE_RATE};
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use std::io::Cursor;
use std::path::Path;

/// Reads integer or floating-point PCM at any rate, with any number of channels.
pub fn read(path: &Path) -> Result<Vec<i16>, Error> {
    let fail = |cause: &dyn std::fmt::Display| {
        Error::Invalid(format!("cannot read {}: {cause}", path.display()))
    };
    let mut bytes = std::fs::read(path).map_err(|error| fail(&error))?;
    correct_length(&mut bytes);
    let not_pcm = |error| fail(&not_pcm(error));
    let mut reader = WavReader::new(Cursor::new(bytes)).map_err(not_pcm)?;
    let WavSpec { channels, sample_rate, bits_per_sample, sample_format } = reader.spec();
    check_rate(sample_rate).map_err(|cause| fail(&cause))?;
    let scale = 2_f32.powi(16 - i32::from(bits_per_sample));
    let samples: Result<Vec<f32>, _> = match sample_format {
        SampleFormat::Float => {
            reader.samples::<f32>().map(|sample| Ok(sample? * 32_767.0)).collect()
        }
        SampleFormat::Int => {
            reader.samples::<i32>().map(|sample| Ok(sample? as f32 * scale)).collect()
        }
    };
    let mono = |frame: &[f32]| (frame.iter().sum::<f32>() / f32::from(channels)) as i16;
    let samples: Vec<i16> =
        samples.map_err(not_pcm)?.chunks_exact(channels.into()).map(mono).collect();
    Ok(talkplane_codec::signal::resample(&samples, sample_rate))
}

pub(crate) fn not_pcm(error: hound::Error) -> String {
    format!("it is not a PCM WAV file ({error}); convert it with `sox IN -b 16 OUT.wav`")
}

pub(crate) fn check_rate(rate: u32) -> Result<(), String> {
    (4000..=384_000)
        .contains(&rate)
        .then_some(())
        .ok_or(format!("its rate of {rate} Hz is not one for sound"))
}

/// Corrects the length in a WAV header. A program that wrote to a pipe could not go back to fill the length in, and left it too large.
fn correct_length(bytes: &mut [u8]) {
    let (mut at, mut block) = (12, 1);
    while let Some(&[a, b, c, d, e, f, g, h]) = bytes.get(at..).and_then(|rest| rest.first_chunk())
    {
        let (declared, left) = (u32::from_le_bytes([e, f, g, h]) as usize, bytes.len() - at - 8);
        match (&[a, b, c, d], bytes.get(at + 20..at + 22)) {
            (b"fmt ", Some(&[low, high])) => {
                block = usize::from(u16::from_le_bytes([low, high])).max(1)
            }
            (b"data", _) if declared > left => {
                bytes[at + 4..at + 8].copy_from_slice(&((left - left % block) as u32).to_le_bytes())
            }
            _ => {}
        }
        at += 8 + declared.next_multiple_of(2);
    }
}

/// Writes 16-bit PCM.
pub fn write(path: &Path, samples: &[i16]) -> Result<(), Error> {
    let spec = WavSpec {
        channels: 1,
        sample_rate: SAMPLE_RATE,
        bits_per_sample: 16,
        sample_format: SampleFormat::Int,
    };
    let written = WavWriter::create(path, spec).and_then(|mut writer| {
        samples.iter().try_for_each(|&sample| writer.write_sample(sample))?;
        writer.finalize()
    });
    written.map_err(|error| Error::Invalid(format!("cannot write {}: {error}", path.display())))
}
