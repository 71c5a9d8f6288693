//! The microphone and the speaker, by miniaudio. It loads PulseAudio or ALSA only now, so a server needs neither.
//!
//! Each device has a thread that keeps it open. None is ever closed, since that waits for ever if the device has stalled.

use anyhow::{Context as _, Result, anyhow, bail};
use maudio::audio::sample_rate::SampleRate;
use maudio::backend::Backend;
use maudio::context::{Context, ContextBuilder, ContextOps};
use maudio::device::Device;
use maudio::device::device_builder::{DeviceBuilder, DeviceBuilderOps};
use maudio::device::device_id::DeviceId;
use maudio::device::device_info::DeviceInfo;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;
use talkplane_client::Playout;
use talkplane_codec::FRAME;
use tokio::sync::mpsc;

/// The names that stand for the system's own choice, and for no device.
pub const DEFAULT: &str = "default";
pub const NONE: &str = "none";
/// How many samples a device takes or gives at once, which is 10 ms.
const PERIOD: u32 = 160;
/// How many of the microphone's frames may wait. Older speech is of no use.
const MAX_WAITING: usize = 10;
/// How long a device may move no samples before it counts as stopped, and how often it is then tried again.
const PATIENCE: Duration = Duration::from_secs(2);

/// A kind of device, and whether it now works.
pub type Health = (&'static str, bool);

/// What a device is for.
#[derive(Clone)]
enum Job {
    Microphone(mpsc::Sender<[i16; FRAME]>),
    Speaker(Playout),
}

/// A device as the user has named it.
struct Wanted {
    job: Job,
    name: String,
    backend: Backend,
}

/// The signs of life of one open device.
#[derive(Default)]
struct Activity {
    /// How often it has moved samples.
    beats: AtomicU64,
    /// Whether another has taken its place.
    is_retired: AtomicBool,
}

impl Activity {
    /// Counts one more time. False if the device is to carry no more sound.
    fn beat(&self) -> bool {
        self.beats.fetch_add(1, Relaxed);
        !self.is_retired.load(Relaxed)
    }
}

/// Has a speaker play `playout`. Returns the frames of a microphone too, unless none is wanted.
pub fn open(
    microphone: Option<&str>,
    speaker: &str,
    playout: Playout,
    health: mpsc::Sender<Health>,
) -> Result<Option<mpsc::Receiver<[i16; FRAME]>>> {
    let (microphone, (frames, heard)) = (microphone.unwrap_or(NONE), mpsc::channel(MAX_WAITING));
    for (job, name) in [(Job::Microphone(frames), microphone), (Job::Speaker(playout), speaker)] {
        if name != NONE {
            let wanted = Wanted { job, name: name.into(), backend: sound_system()? };
            let ((opened, outcome), health) = (std::sync::mpsc::channel(), health.clone());
            std::thread::spawn(move || wanted.keep_open(&opened, &health));
            outcome.recv()??;
        }
    }
    Ok((microphone != NONE).then_some(heard))
}

fn connect(backend: Backend) -> maudio::MaResult<Context> {
    ContextBuilder::new().preferred_backends([backend]).build()
}

fn sound_system() -> Result<Backend> {
    let found = [Backend::PulseAudio, Backend::Alsa].into_iter().find(|&own| connect(own).is_ok());
    found.context("there are no audio devices: neither PulseAudio nor ALSA is here. On Debian, install libpulse0 or libasound2")
}

impl Wanted {
    /// The device's kind, which is also the name of the option that chooses one.
    fn kind(&self) -> &'static str {
        match self.job {
            Job::Microphone(_) => "microphone",
            Job::Speaker(_) => "speaker",
        }
    }

    /// Opens the device, says how that went, and opens it again whenever it stops.
    fn keep_open(
        &self,
        opened: &std::sync::mpsc::Sender<Result<()>>,
        health: &mpsc::Sender<Health>,
    ) {
        let (mut open, mut works) = match self.start() {
            Ok(activity) => (Some(activity), opened.send(Ok(())).is_ok()),
            Err(error) => return drop(opened.send(Err(error))),
        };
        while !health.is_closed() {
            let beats =
                |open: &Option<Arc<Activity>>| open.as_ref().map(|own| own.beats.load(Relaxed));
            let before = beats(&open);
            sleep(PATIENCE);
            let after = beats(&open);
            if (after != before) != works {
                works = !works;
                let _ = health.blocking_send((self.kind(), works));
            }
            // One that has never run is waited for, so that no more are left behind than there have been failures.
            if !works && after != Some(0) {
                open.iter().for_each(|own| own.is_retired.store(true, Relaxed));
                open = self.start().ok();
            }
        }
    }

    /// Opens and starts the device.
    fn start(&self) -> Result<Arc<Activity>> {
        let system = connect(self.backend).ok().context("the sound system has gone")?;
        let all = system.get_devices().ok().context("the audio devices cannot be listed")?;
        let all = if matches!(self.job, Job::Microphone(_)) { &all.capture } else { &all.playback };
        let id = self.find(all).map_err(|error| anyhow!("{error}. {}", self.listed(all)))?;
        let activity = Arc::<Activity>::default();
        match self
            .build(&system, id, activity.clone())
            .and_then(|mut device| device.device_start().map(|()| device))
        {
            Ok(device) => {
                std::mem::forget((device, system));
                Ok(activity)
            }
            Err(error) => bail!(
                "cannot open the {} {:?}: {error}. {}",
                self.kind(),
                self.name,
                self.listed(all)
            ),
        }
    }

    /// The device with this number or description, or the only one whose description holds the name. `None` is the default.
    fn find(&self, all: &[DeviceInfo]) -> Result<Option<DeviceId>> {
        let (kind, name, wanted) = (self.kind(), &self.name, self.name.to_lowercase());
        let called = |device: &DeviceInfo| device.device_name().to_lowercase();
        let numbered = name.parse().ok().and_then(|number: usize| all.get(number.checked_sub(1)?));
        let exact = Vec::from_iter(all.iter().filter(|own| called(own) == wanted));
        let holding = Vec::from_iter(all.iter().filter(|own| called(own).contains(&wanted)));
        match (numbered.as_slice(), &exact[..], &holding[..]) {
            _ if name == DEFAULT => Ok(None),
            ([device], ..) | (_, [device], _) | (.., [device]) => Ok(Some(device.device_id())),
            (.., []) => bail!("there is no {kind} {name:?}"),
            _ => bail!("more than one {kind} is called {name:?}"),
        }
    }

    fn listed(&self, all: &[DeviceInfo]) -> String {
        let line = |(device, number): (&DeviceInfo, usize)| {
            format!("\n  {number}  {}", device.device_name().escape_debug())
        };
        let there_are = if all.is_empty() {
            " none.".into()
        } else {
            format!(":{}", String::from_iter(all.iter().zip(1..).map(line)))
        };
        let system = if self.backend == Backend::Alsa {
            "No PulseAudio server answers, so ALSA is used. "
        } else {
            ""
        };
        format!(
            "{system}Choose with --{0} NAME or NUMBER, or do without by --{0} {NONE}. The {0}s here are{there_are}",
            self.kind()
        )
    }

    fn build(
        &self,
        system: &Context,
        id: Option<DeviceId>,
        activity: Arc<Activity>,
    ) -> maudio::MaResult<Device<i16>> {
        match self.job.clone() {
            Job::Microphone(frames) => {
                let (mut builder, mut samples) =
                    (DeviceBuilder::capture().i16(), Vec::with_capacity(4 * FRAME));
                builder
                    .context(system)
                    .capture_channels(1)
                    .sample_rate(SampleRate::Sr16000)
                    .period_size_frames(PERIOD);
                id.iter().for_each(|id| _ = builder.capture_device_id(id));
                builder.with_callback(move |_, input| {
                    if activity.beat() {
                        samples.extend_from_slice(input);
                    }
                    while let Some(&frame) = samples.first_chunk() {
                        samples.drain(..FRAME);
                        let _ = frames.try_send(frame);
                    }
                })
            }
            Job::Speaker(playout) => {
                let mut builder = DeviceBuilder::playback().i16();
                builder
                    .context(system)
                    .playback_channels(1)
                    .sample_rate(SampleRate::Sr16000)
                    .period_size_frames(PERIOD);
                id.iter().for_each(|id| _ = builder.playback_device_id(id));
                builder.with_callback(move |_, output| {
                    if activity.beat() {
                        playout.fill(output);
                    }
                })
            }
        }
    }
}
