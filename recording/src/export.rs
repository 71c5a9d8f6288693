//! An export: a tar file of one folder, with a file for each burst and a manifest, written as it is read.
//!
//! Its paths are made of numbers alone. What people have typed is only ever a JSON string in the manifest.

use crate::playback::{wav_len, write_wav};
use crate::{Error, Library, Located, timestamp};
use aws_lc_rs::digest;
use serde_json::{Value, json};
use std::io::{self, Read, Seek, Write};

/// Counts and hashes what passes through it.
struct Digesting<W> {
    out: W,
    len: u64,
    digest: digest::Context,
}

impl<W: Write> Write for Digesting<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.out.write(bytes)?;
        self.digest.update(&bytes[..len]);
        self.len += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Writes one file of a known length, and returns its SHA-256.
fn add<W: Write>(
    out: &mut W,
    (path, time, len): (&str, u64, u64),
    write: impl FnOnce(&mut Digesting<&mut W>) -> Result<(), Error>,
) -> Result<String, Error> {
    let mut header = tar::Header::new_ustar();
    header.set_path(path)?;
    header.set_size(len);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(time / 1000);
    header.set_cksum();
    out.write_all(header.as_bytes())?;
    let mut file = Digesting { out, len: 0, digest: digest::Context::new(&digest::SHA256) };
    write(&mut file)?;
    if file.len != len {
        return Err(Error::Storage("a burst has changed while it was exported".into()));
    }
    file.out.write_all(&[0; 512][..(len.next_multiple_of(512) - len) as usize])?;
    Ok(hex::encode(file.digest.finish()))
}

/// Writes a burst's SRTP packets, each after its length (RFC 4571).
fn write_ciphertext(
    library: &Library,
    located: &Located,
    out: &mut impl Write,
) -> Result<(), Error> {
    library
        .read_voice(located, |chunk| {
            let mut packets =
                chunk.packets().filter(|packet| packet.is_ciphertext).map(|packet| packet.payload);
            Ok(packets.try_for_each(|packet| {
                out.write_all(&[&(packet.len() as u16).to_be_bytes(), packet].concat())
            })?)
        })
        .map(drop)
}

/// A time as part of a file's name, such as `20270102T150405Z`.
fn compact(millis: u64) -> String {
    timestamp(millis)[..19].replace(['-', ':'], "") + "Z"
}

/// Writes the export of some bursts, in their order, each with what the manifest says of it.
///
/// `about` is the manifest's start. An export that fails has no manifest, and no end that `tar` would accept.
pub fn export(
    library: &Library,
    (mut about, now): (Value, u64),
    bursts: impl Iterator<Item = (Located, Value)>,
    mut out: impl Write,
) -> Result<(), Error> {
    let folder = format!("talkplane-{}", compact(now));
    let archives = library.heads()?.into_iter().map(
        |(node, head)| json!({"node": Some(node).filter(|own| !own.is_empty()), "head": head}),
    );
    about["archives"] = archives.collect();
    // The manifest comes last, since it has the files' hashes. Meanwhile it is kept on disk.
    let mut manifest = io::BufWriter::new(tempfile::tempfile()?);
    write!(manifest, "{},\n\"bursts\":[", about.to_string().trim_end_matches('}'))?;
    for (index, (located, mut entry)) in bursts.enumerate() {
        let burst = &located.burst;
        let name = format!(
            "{:05}-{}.{}",
            index + 1,
            compact(burst.started),
            if burst.is_ciphertext { "srtp" } else { "wav" }
        );
        let path = format!("{folder}/{name}");
        let hash = if burst.voice.is_none() {
            None
        } else if burst.is_ciphertext {
            let mut counted = Digesting {
                out: io::sink(),
                len: 0,
                digest: digest::Context::new(&digest::SHA256),
            };
            write_ciphertext(library, &located, &mut counted)?;
            Some(add(&mut out, (&path, burst.started, counted.len), |file| {
                write_ciphertext(library, &located, file)
            })?)
        } else {
            Some(add(&mut out, (&path, burst.started, wav_len(burst)), |file| {
                write_wav(library, &located, file)
            })?)
        };
        (entry["file"], entry["sha256"]) = (hash.as_ref().map(|_| name).into(), hash.into());
        entry["damaged"] = (burst.voice.is_some() && !library.is_whole(&located)?).into();
        write!(manifest, "{}\n{entry}", if index == 0 { "" } else { "," })?;
    }
    writeln!(manifest, "\n]}}")?;
    let mut manifest = manifest.into_inner().map_err(io::Error::from)?;
    let len = manifest.stream_position()?;
    manifest.rewind()?;
    add(&mut out, (&format!("{folder}/manifest.json"), now, len), |file| {
        Ok(io::copy(&mut manifest.take(len), file).map(drop)?)
    })?;
    Ok(out.write_all(&[0; 1024])?)
}
