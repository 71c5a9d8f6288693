//! How a recorder is set up.

use std::path::PathBuf;
use std::time::Duration;
use talkplane_dataplane::recording::Recorded;

/// Where talk bursts are kept, and for how long.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordingSettings {
    /// The archive's folder. Without one, a temporary folder lasts as long as the process.
    pub folder: Option<PathBuf>,
    /// Whether voice is kept, beside who spoke when.
    pub keeps_voice: bool,
    /// How long a burst is kept, unless a hold covers it.
    pub max_age: Duration,
    /// How much the folder may hold before the oldest bursts go.
    pub max_bytes: u64,
}

impl RecordingSettings {
    /// The settings of a site that has asked for its voice to be recorded.
    pub fn with_voice(folder: PathBuf) -> Self {
        Self { keeps_voice: true, max_bytes: 100_000_000_000, ..Self::without_voice(Some(folder)) }
    }

    /// What the workers must hand over for it.
    pub fn recorded(&self) -> Recorded {
        if self.keeps_voice { Recorded::Voice } else { Recorded::Bursts }
    }

    /// The settings of a site that has not asked for its voice to be recorded.
    pub fn without_voice(folder: Option<PathBuf>) -> Self {
        let max_bytes = if folder.is_some() { 1_000_000_000 } else { 10_000_000 };
        Self { folder, keeps_voice: false, max_age: Duration::from_secs(90 * 86_400), max_bytes }
    }
}
