//! The voice loads of `talkplane bench overload`: what small calls hear while a mixer or a worker
//! has too much to do, or the server is paused.

mod device;
mod load;
mod member;
mod probe;

pub(super) use load::VoiceLoad;
pub(super) use probe::{Heard, Probes};

use super::metered::MeteredServer;
use super::server::ON_LOOPBACK;
use crate::report::{Output, Plot, progress};
use crate::{machine, seconds};
use anyhow::Result;
use clap::value_parser;

use nix::sys::signal::Signal;
use serde::Serialize;
use std::time::{Duration, Instant};

/// How long a load runs before calls are timed, so that any backlog has built up.
const WARM_UP: Duration = Duration::from_secs(1);
/// For how long before a pause voice may still be on its way, and after it still be taken for stale.
const PAUSE_MARGIN: Duration = Duration::from_millis(50);

/// The sizes of the voice loads.
#[derive(clap::Args)]
pub(crate) struct Sizes {
    /// How many routine calls of three talkers to mix. 0 leaves that load out
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u16).range(..=1000))]
    mixed_calls: u16,
    /// How many listen to one routine call. 0 leaves that load out
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(..=100_000))]
    listeners: u32,
    /// How long to stop the server for
    #[arg(long, default_value = "5", value_parser = seconds)]
    pause: Duration,
    /// How many listen to one call on net_af_packet, in a private network. It needs root
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=100_000))]
    device_listeners: u32,
}

impl Sizes {
    /// The load with both its parts.
    pub(super) fn load(&self) -> VoiceLoad {
        VoiceLoad { mixed_calls: self.mixed_calls.into(), listeners: self.listeners as usize }
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    sizes: Sizes,
    /// How long each load lasts
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    #[command(flatten)]
    output: Output,
}

/// What a timed call heard under one load.
#[derive(Serialize)]
struct Timing {
    load: &'static str,
    #[serde(flatten)]
    heard: Heard,
}

/// What the server showed at the end of one load.
#[derive(Serialize)]
struct Shown {
    load: &'static str,
    copies_sent: u64,
    copies_shed: u64,
    stale_arrivals: u64,
    too_fast: u64,
    mixer_shed: u64,
    workers_overloaded: u64,
    mixers_overloaded: u64,
    /// The answer to one more listener of the large call.
    latecomer_status: Option<u16>,
}

/// The results of the voice loads.
#[derive(Default, Serialize)]
pub(super) struct Results {
    voice: Vec<Timing>,
    voice_metrics: Vec<Shown>,
    device: Vec<device::Account>,
}

impl Results {
    /// Runs each load for `length`, on a server of its own.
    pub(super) fn measure(sizes: &Sizes, length: Duration) -> Result<Self> {
        machine::allow_many_files()?;
        let (mut results, bar, none) =
            (Self::default(), progress(4, "talking"), VoiceLoad::default());
        if sizes.mixed_calls > 0 {
            results.add(
                "mixer",
                VoiceLoad { mixed_calls: sizes.mixed_calls.into(), ..none },
                length,
                None,
            )?;
        }
        bar.inc(1);
        if sizes.listeners > 0 {
            results.add(
                "worker",
                VoiceLoad { listeners: sizes.listeners as usize, ..none },
                length,
                None,
            )?;
        }
        bar.inc(1);
        results.add("pause", none, length, Some(sizes.pause))?;
        bar.inc(1);
        if sizes.device_listeners > 0 {
            results.device.push(device::measure(sizes.device_listeners as usize, length)?);
        }
        Ok(results)
    }

    pub(super) fn plot(&self) -> Plot {
        let worst = |load| {
            let timings =
                self.voice.iter().filter(|own| own.load == load && own.heard.is_emergency());
            (load, timings.map(|own| own.heard.in_time_percent).fold(100.0, f64::min))
        };
        let bars = self.voice_metrics.iter().map(|shown| worst(shown.load));
        Plot::new("An emergency's voice that came within 100 ms, in percent", bars)
    }

    /// Times the probes under a load. Halfway through, the server is stopped for `pause`, while they talk on.
    fn add(
        &mut self,
        name: &'static str,
        load: VoiceLoad,
        length: Duration,
        pause: Option<Duration>,
    ) -> Result<()> {
        let server = MeteredServer::start(ON_LOOPBACK, &(load.tables() + &Probes::tables()))?;
        let (talkers, mut probes) =
            (load.join(server.server.sip)?, Probes::join(server.server.sip)?);
        let (talking, mut away) = (talkers.start()?, None);
        std::thread::sleep(WARM_UP);
        probes.talk(length / 2)?;
        if let Some(pause) = pause {
            let stopped = Instant::now();
            server.server.signal(Signal::SIGSTOP)?;
            probes.talk(pause)?;
            server.server.signal(Signal::SIGCONT)?;
            away = Some(stopped - PAUSE_MARGIN..Instant::now() + PAUSE_MARGIN);
        }
        probes.talk(length / 2)?;
        self.voice.extend(
            probes.finish(away.as_ref()).into_iter().map(|heard| Timing { load: name, heard }),
        );
        let metrics = server.metrics()?;
        self.voice_metrics.push(Shown {
            load: name,
            copies_sent: metrics.sum("talkplane_voice_copies_total"),
            copies_shed: metrics.drops(&["stale_voice", "overload"]),
            stale_arrivals: metrics.drops(&["stale_arrival"]),
            too_fast: metrics.drops(&["too_fast"]),
            mixer_shed: metrics.sum("talkplane_mixer_shed_total"),
            workers_overloaded: metrics.sum("talkplane_worker_overloaded"),
            mixers_overloaded: metrics.sum("talkplane_mixer_overloaded"),
            latecomer_status: load.add_latecomer(server.server.sip)?,
        });
        talking.stop().map(drop)
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let results = Results::measure(&arguments.sizes, arguments.seconds)?;
    arguments.output.report("talkplane bench voice-overload", &results, &[results.plot()])
}
