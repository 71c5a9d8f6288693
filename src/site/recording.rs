//! The site file's `[recording]` table.

use super::report::fault;
use super::schema::File;
use serde::Deserialize;
use std::num::NonZeroU16;
use std::path::Path;
use std::time::Duration;
use talkplane_controlplane::directory::Fault;
use talkplane_recording::RecordingSettings;

/// The least size of a folder, in gigabytes. Its index alone needs about that.
const LEAST_GIGABYTES: f64 = 0.001;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recording {
    folder: String,
    voice: Option<bool>,
    days: Option<NonZeroU16>,
    max_gigabytes: Option<f64>,
}

/// The recorder's settings. Without the table, who spoke when is kept beside the state file.
pub(super) fn settings(
    file: &File,
    path: &Path,
    faults: &mut Vec<Fault>,
    warnings: &mut Vec<Fault>,
) -> RecordingSettings {
    let beside = |name: &String| path.with_file_name("").join(name);
    let Some(table) = &file.recording else {
        let folder = file.state.as_ref().map(|state| beside(state).with_extension("bursts"));
        // A cluster's node has no state file, but systemd gives it a folder.
        let of_unit = std::env::var_os("STATE_DIRECTORY").filter(|_| file.cluster.is_some());
        let of_unit = of_unit.map(|own| Path::new(&own).join("state.bursts"));
        return RecordingSettings::without_voice(folder.or(of_unit));
    };
    let mut settings = RecordingSettings::with_voice(beside(&table.folder));
    settings.keeps_voice = table.voice.unwrap_or(true);
    if let Some(days) = table.days {
        settings.max_age = Duration::from_hours(24 * u64::from(days.get()));
    }
    match table.max_gigabytes {
        Some(size) if size >= LEAST_GIGABYTES => settings.max_bytes = (size * 1e9) as u64,
        Some(_) => faults.push(fault(
            &["recording", "max_gigabytes"],
            &format!("write at least {LEAST_GIGABYTES}"),
        )),
        None => {}
    }
    if table.folder.trim().is_empty() {
        let remedy = "it is empty; write a folder's name such as \"recordings\"";
        faults.push(fault(&["recording", "folder"], remedy));
    }
    if file.media.is_none() {
        let remedy = "each media node records its own calls, and this node has no [media]";
        warnings.push(fault(&["recording"], remedy));
    }
    settings
}

/// Why this user could not write to a folder, or make it.
pub(super) fn obstacle(folder: &Path) -> Option<String> {
    let folder = std::path::absolute(folder).ok()?;
    let nearest = folder.ancestors().find(|own| own.exists())?;
    let cause = tempfile::tempfile_in(nearest).err()?;
    Some(format!(
        "nothing would be recorded, since {} cannot be written to: {}",
        nearest.display(),
        cause.kind()
    ))
}
