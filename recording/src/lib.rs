//! Who spoke when, and what they said.
//!
//! Each data plane has a [`Recorder`], which takes its workers' talk bursts and writes them to an archive in one
//! folder: a journal that is only appended to, and an index that can be made again from that. A [`Library`] reads the
//! archives of all of a site's media nodes as one. Voice is kept as it arrived, and decoded only when it is played.
//!
//! This crate is internal to `talkplane`, and no part of the released interface.

mod archive;
mod collector;
mod error;
mod export;
mod journal;
mod library;
mod packets;
mod playback;
mod question;
mod recorder;
mod settings;
mod verify;

pub use archive::{Reader, fill_for_benchmark};
pub use error::Error;
pub use export::export;
pub use library::{Archives, BurstId, Found, Library, Located};
pub use playback::{wav_len, write_wav};
pub use question::{Burst, Filter, Hold, Party};
pub use recorder::Recorder;
pub use settings::RecordingSettings;
pub use verify::{Verdict, verify};

use std::time::{Duration, SystemTime};

/// A time as milliseconds since 1970, which is how an archive keeps it.
pub fn millis_of(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Such a time in RFC 3339's form.
pub fn timestamp(millis: u64) -> String {
    // The form ends with the year 9999.
    let since = Duration::from_millis(millis.min(253_402_300_799_999));
    humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since).to_string()
}
