//! The voice loads of `talkplane bench overload`: what small calls hear while a mixer or a worker
//! has too much to do, or the server is paused.

mod device;
mod load;
mod probe;

pub(super) use load::VoiceLoad;
pub(super) use probe::{Heard, Probes};

use super::loads::Load;
use super::metered::MeteredServer;
use super::server::ON_LOOPBACK;
use crate::report::{Plot, progress};
use crate::seconds;
use anyhow::Result;
use clap::value_parser;
use nix::sys::signal::Signal;
use serde::Serialize;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

/// How long a load runs before calls are timed, so that any backlog has built up.
const WARM_UP: Duration = Duration::from_secs(1);
/// For how long before a pause voice may still be on its way, and after it still be taken for stale.
const PAUSE_MARGIN: Duration = Duration::from_millis(50);

/// The sizes of the voice loads.
#[derive(clap::Args)]
pub(super) struct Sizes {
    /// How many routine calls of three Opus talkers to mix
    #[arg(long, default_value_t = 80, value_parser = value_parser!(u16).range(1..=1000))]
    mixed_calls: u16,
    /// How many listen to one routine call
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=100_000))]
    listeners: u32,
    /// How long to stop the server for
    #[arg(long, default_value = "5", value_parser = seconds)]
    pause: Duration,
    /// How many listen to one call on net_af_packet
    #[arg(long, default_value_t = 5000, value_parser = value_parser!(u32).range(1..=100_000))]
    device_listeners: u32,
}

impl Sizes {
    /// The voice that these loads make.
    pub(super) fn of(&self, loads: &[Load]) -> VoiceLoad {
        VoiceLoad {
            mixed_calls: if loads.contains(&Load::Mixer) { self.mixed_calls.into() } else { 0 },
            listeners: if loads.contains(&Load::Worker) { self.listeners as usize } else { 0 },
        }
    }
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
#[derive(Default)]
pub(super) struct Results {
    voice: Vec<Timing>,
    voice_metrics: Vec<Shown>,
    device: Vec<device::Account>,
}

impl Results {
    /// Runs each of these loads that is one of voice for `length`, on a server of its own.
    pub(super) fn measure(loads: &[Load], sizes: &Sizes, length: Duration) -> Result<Self> {
        let mut results = Self::default();
        for &load in progress(loads.len() as u64, "talking").wrap_iter(loads.iter()) {
            let voice = sizes.of(&[load]);
            match load {
                Load::Mixer => results.add("mixer", voice, length, None)?,
                Load::Worker => results.add("worker", voice, length, None)?,
                Load::Pause => results.add("pause", voice, length, Some(sizes.pause))?,
                Load::Device => {
                    results.device.push(device::measure(sizes.device_listeners as usize, length)?);
                }
                _ => {}
            }
        }
        Ok(results)
    }

    /// The results that there are, by their names in the report.
    pub(super) fn tables(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let tables = [
            ("voice", json!(self.voice)),
            ("voice_metrics", json!(self.voice_metrics)),
            ("device", json!(self.device)),
        ];
        tables.into_iter().filter(|(_, rows)| rows.get(0).is_some())
    }

    pub(super) fn plot(&self) -> Option<Plot> {
        let worst = |load| {
            let timings =
                self.voice.iter().filter(|own| own.load == load && own.heard.is_emergency());
            (load, timings.map(|own| own.heard.in_time_percent).fold(100.0, f64::min))
        };
        let bars = self.voice_metrics.iter().map(|shown| worst(shown.load));
        let title = "An emergency's voice that came within 100 ms, in percent";
        (!self.voice_metrics.is_empty()).then(|| Plot::new(title, bars))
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
