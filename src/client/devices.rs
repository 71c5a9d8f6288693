//! The microphone and the speaker, by miniaudio. It loads PulseAudio or ALSA only now, so a server needs neither.

use anyhow::{Context as _, Result, bail};
use maudio::audio::sample_rate::SampleRate;
use maudio::backend::Backend;
use maudio::context::{Context, ContextBuilder, ContextOps};
use maudio::device::Device;
use maudio::device::device_builder::{DeviceBuilder, DeviceBuilderOps};
use maudio::device::device_id::DeviceId;
use maudio::device::device_info::DeviceInfo;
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

/// The devices of one kind that there are.
struct Choice<'a> {
    /// The kind, which is also the name of the option that chooses one.
    kind: &'a str,
    all: &'a [DeviceInfo],
}

impl Choice<'_> {
    fn listed(&self) -> String {
        let names = Vec::from_iter(
            self.all.iter().map(|own| format!("\n  {}", own.device_name().escape_debug())),
        );
        let there_are =
            if names.is_empty() { " none.".into() } else { format!(":{}", names.concat()) };
        format!(
            "Choose with --{0} NAME, or do without by --{0} {NONE}. The {0}s here are{there_are}",
            self.kind
        )
    }

    /// The device with this name, or the only one whose name holds it. `None` is the default.
    fn find(&self, name: &str) -> Result<Option<DeviceId>> {
        let wanted = name.to_lowercase();
        let holding = Vec::from_iter(
            self.all.iter().filter(|own| own.device_name().to_lowercase().contains(&wanted)),
        );
        match (holding.iter().find(|own| own.device_name().to_lowercase() == wanted), &holding[..])
        {
            _ if name == DEFAULT => Ok(None),
            (Some(device), _) | (None, [device]) => Ok(Some(device.device_id())),
            (None, []) => bail!("there is no {} {name:?}. {}", self.kind, self.listed()),
            (None, _) => bail!("more than one {} is called {name:?}. {}", self.kind, self.listed()),
        }
    }

    /// Opens and starts a device by its name. It runs until the process ends, since stopping one that has stalled would wait for ever.
    fn start(
        &self,
        name: &str,
        open: impl FnOnce(Option<DeviceId>) -> maudio::MaResult<Device<i16>>,
    ) -> Result<()> {
        let started =
            open(self.find(name)?).and_then(|device| Box::leak(Box::new(device)).device_start());
        started.or_else(|error| {
            bail!("cannot open the {} {name:?}: {error}. {}", self.kind, self.listed())
        })
    }
}

fn sound_system() -> Result<Context> {
    let built =
        ContextBuilder::new().preferred_backends([Backend::PulseAudio, Backend::Alsa]).build();
    built.ok().context("there are no audio devices: neither PulseAudio nor ALSA is here. On Debian, install libpulse0 or libasound2")
}

/// Has a speaker play `playout`. Returns the frames of a microphone too, unless none is wanted.
pub fn open(
    microphone: Option<&str>,
    speaker: &str,
    playout: Playout,
) -> Result<Option<mpsc::Receiver<[i16; FRAME]>>> {
    let microphone = microphone.filter(|name| *name != NONE);
    if microphone.is_none() && speaker == NONE {
        return Ok(None);
    }
    let system = &*Box::leak(Box::new(sound_system()?));
    let all = system.get_devices().ok().context("the audio devices cannot be listed")?;
    let (frames, heard) = mpsc::channel(MAX_WAITING);
    if let Some(name) = microphone {
        Choice { kind: "microphone", all: &all.capture }
            .start(name, |id| capture(system, id, frames))?;
    }
    if speaker != NONE {
        Choice { kind: "speaker", all: &all.playback }
            .start(speaker, |id| play(system, id, playout))?;
    }
    Ok(microphone.and(Some(heard)))
}

fn capture(
    system: &Context,
    id: Option<DeviceId>,
    frames: mpsc::Sender<[i16; FRAME]>,
) -> maudio::MaResult<Device<i16>> {
    let (mut builder, mut samples) =
        (DeviceBuilder::capture().i16(), Vec::with_capacity(4 * FRAME));
    builder
        .context(system)
        .capture_channels(1)
        .sample_rate(SampleRate::Sr16000)
        .period_size_frames(PERIOD);
    id.iter().for_each(|id| _ = builder.capture_device_id(id));
    builder.with_callback(move |_, input| {
        samples.extend_from_slice(input);
        while let Some(&frame) = samples.first_chunk() {
            samples.drain(..FRAME);
            let _ = frames.try_send(frame);
        }
    })
}

fn play(system: &Context, id: Option<DeviceId>, playout: Playout) -> maudio::MaResult<Device<i16>> {
    let mut builder = DeviceBuilder::playback().i16();
    builder
        .context(system)
        .playback_channels(1)
        .sample_rate(SampleRate::Sr16000)
        .period_size_frames(PERIOD);
    id.iter().for_each(|id| _ = builder.playback_device_id(id));
    builder.with_callback(move |_, output| _ = playout.fill(output))
}
