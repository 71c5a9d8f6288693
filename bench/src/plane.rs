//! A running data plane for a benchmark, on either driver.

use crate::load::{Load, Probe, Shared};
use crate::site::Site;
use crate::{machine, report};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};
use talkplane_dataplane::port::{Device, Port, memory, socket};
use talkplane_dataplane::{Controller, Count, DataPlane, Monitor, Parts, Reason, Settings};

/// An upper bound on the memory of a leg, on both sides of the rings together.
const BYTES_PER_LEG: usize = 1024;
const BYTES_PER_PROTECTED_LEG: usize = 4096;
const MOST_LEGS: usize = 10_000_000;

#[derive(clap::Args)]
pub(crate) struct Driver {
    /// The packet driver. Sockets need the address 192.0.2.1, and a route to 198.18.0.0/15
    #[arg(long = "driver", default_value = "dpdk", value_parser = ["dpdk", "socket"])]
    pub(crate) name: String,
    /// The DPDK virtual device that takes the copies
    #[arg(long, default_value = "net_null0")]
    pub(crate) vdev: String,
}

impl Driver {
    pub(crate) fn device(&self) -> &str {
        if self.name == "dpdk" { &self.vdev } else { "kernel" }
    }
}

/// What has left a plane so far.
struct Reading {
    at: Instant,
    sent: u64,
    cpu_seconds: f64,
    saved: [u64; 2],
    drops: Vec<u64>,
}

/// What left a plane in some time.
pub(crate) struct Throughput {
    pub(crate) seconds: f64,
    pub(crate) per_second: f64,
    pub(crate) per_cpu_second: f64,
    /// The copies that multicast saved each second, and their bytes.
    pub(crate) saved_per_second: [f64; 2],
    pub(crate) drops: BTreeMap<&'static str, u64>,
}

pub(crate) struct Plane {
    controller: Controller,
    monitor: Monitor,
    threads: DataPlane,
    /// The heap before there was a data plane, plus what an empty one takes.
    baseline: usize,
}

/// Refuses a site that the machine cannot hold. `last` is its last block of calls.
pub(crate) fn check_size(last: &Site) -> Result<()> {
    let each =
        if last.is_protected || last.has_srtp { BYTES_PER_PROTECTED_LEG } else { BYTES_PER_LEG };
    let room = machine::free_memory().map_or(MOST_LEGS, |bytes| (bytes / each).min(MOST_LEGS));
    let (legs, calls) = (last.end_leg(), room / last.legs_per_call());
    ensure!(
        legs <= room,
        "{legs} legs do not fit in memory; {room} would, such as {calls} calls of {} listeners",
        last.listeners
    );
    Ok(())
}

/// Opens a DPDK virtual device as `serve` does, without huge pages.
#[cfg(feature = "dpdk")]
pub(crate) fn open_device(
    settings: &Settings,
    vdev: &str,
) -> Result<(Arc<dyn Device>, Vec<impl Port<Frame: Send> + Send + use<>>)> {
    let memory = (96 + 32 * settings.cores.len()).to_string();
    let eal =
        ["--no-huge", "-m", &memory, "--no-pci", "--no-shconf", "--no-telemetry", "--vdev", vdev];
    Ok(talkplane_dataplane::port::dpdk::open(settings, &eal.map(String::from))?)
}

impl Plane {
    /// Starts workers whose ports feed them the talkers of `blocks[0]`, and whatever `probe` adds.
    pub(crate) fn loaded<O: Probe + Send + 'static>(
        driver: &Driver,
        blocks: &[Site],
        shared: &Arc<Shared>,
        probe: impl Fn() -> O,
    ) -> Result<Self> {
        let (first, last) = blocks.first().zip(blocks.last()).context("there are no calls")?;
        check_size(last)?;
        let mut settings = last.settings()?;
        settings.busy_poll = true;
        let dscp = settings.dscp.normal;
        if driver.name == "socket" {
            machine::allow_many_files()?;
            let ports = socket::open(&settings)
                .context("run this in a network namespace that has the address 192.0.2.1, and a route to 198.18.0.0/15")?
                .into_iter()
                .enumerate();
            let ports = ports.map(|(worker, port)| {
                Load::new(port, *first, worker, dscp, shared.clone(), probe())
            });
            return Self::start(&settings, ports.collect(), None, blocks);
        }
        #[cfg(feature = "dpdk")]
        {
            let (device, ports) = open_device(&settings, &driver.vdev)?;
            let ports = ports.into_iter().enumerate().map(|(worker, port)| {
                Load::new(port, *first, worker, dscp, shared.clone(), probe())
            });
            Self::start(&settings, ports.collect(), Some(device), blocks)
        }
        #[cfg(not(feature = "dpdk"))]
        anyhow::bail!("this build has no DPDK; use --driver socket")
    }

    /// Starts workers, and returns once every call is open and its talkers have the floor.
    pub(crate) fn start<P>(
        settings: &Settings,
        ports: Vec<P>,
        device: Option<Arc<dyn Device>>,
        blocks: &[Site],
    ) -> Result<Self>
    where
        P: Port<Frame: Send> + Send + 'static,
    {
        let mut empty = settings.clone();
        (empty.max_calls, empty.max_legs) = (0, 0);
        let baseline = (Parts::new(&empty, memory::link(ports.len(), 1).1), machine::heap()).1;
        let (threads, mut controller) = DataPlane::start(settings, ports, device)?;
        threads.step_aside()?;
        let bar = report::progress(
            blocks.iter().map(|block| block.calls as u64).sum(),
            "setting calls up",
        );
        for (block, call) in
            blocks.iter().flat_map(|block| (0..block.calls).map(move |call| (block, call)))
        {
            block.open(call, false, &mut controller)?;
            controller.events().for_each(drop);
            bar.inc(1);
        }
        let mut plane = Self { controller, monitor: threads.monitor(), threads, baseline };
        while plane.count(Count::Grants)
            < blocks.iter().map(|block| (block.calls * block.talkers) as u64).sum()
        {
            ensure!(
                plane.monitor.longest_silence() < Duration::from_secs(5),
                "a worker has stalled"
            );
            plane.serve(Duration::from_millis(10));
        }
        Ok(plane)
    }

    pub(crate) fn controller(&mut self) -> &mut Controller {
        &mut self.controller
    }

    pub(crate) fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    pub(crate) fn count(&self, count: Count) -> u64 {
        self.monitor.workers().map(|counters| counters.count(count)).sum()
    }

    /// Empties the event rings once.
    pub(crate) fn discard_events(&mut self) {
        self.controller.events().for_each(drop);
    }

    /// Keeps the event rings empty for a while, which is the control plane's share of the work.
    pub(crate) fn serve(&mut self, length: Duration) {
        let Ok(()) = self.serve_while(length, |_| Ok::<_, Infallible>(()));
    }

    /// Does as [`Plane::serve`] does, and lets `work` give commands every few milliseconds.
    fn serve_while<E>(
        &mut self,
        length: Duration,
        mut work: impl FnMut(&mut Controller) -> Result<(), E>,
    ) -> Result<(), E> {
        let (end, bar) =
            (Instant::now() + length, report::progress(length.as_millis() as u64, "running"));
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            self.discard_events();
            work(&mut self.controller)?;
            bar.set_position((length - left).as_millis() as u64);
            sleep(left.min(Duration::from_millis(5)));
        }
        Ok(())
    }

    /// Serves for a while, and counts by the device's or the kernel's own statistics.
    pub(crate) fn measure(&mut self, length: Duration) -> Result<Throughput> {
        self.measure_while(length, |_| Ok(()))
    }

    /// Does as [`Plane::measure`] does, and lets `work` give commands every few milliseconds.
    pub(crate) fn measure_while(
        &mut self,
        length: Duration,
        work: impl FnMut(&mut Controller) -> Result<()>,
    ) -> Result<Throughput> {
        let before = self.read()?;
        self.serve_while(length, work)?;
        let after = self.read()?;
        let (seconds, sent) =
            ((after.at - before.at).as_secs_f64(), (after.sent - before.sent) as f64);
        let drops = Reason::ALL
            .iter()
            .zip(after.drops.iter().zip(before.drops))
            .map(|(reason, (after, before))| (reason.name(), after - before));
        Ok(Throughput {
            seconds,
            per_second: sent / seconds,
            per_cpu_second: sent / (after.cpu_seconds - before.cpu_seconds).max(0.01),
            saved_per_second: [0, 1]
                .map(|at| (after.saved[at] - before.saved[at]) as f64 / seconds),
            drops: drops.filter(|(_, count)| *count > 0).collect(),
        })
    }

    fn read(&self) -> Result<Reading> {
        let dropped =
            |&reason| self.monitor.workers().map(|counters| counters.dropped(reason)).sum();
        let frames = self
            .monitor
            .device()
            .map_or_else(machine::packets_sent, |device| Ok(device.transmitted))?;
        Ok(Reading {
            sent: frames.saturating_sub(self.count(Count::SentReports)),
            saved: [Count::SavedCopies, Count::SavedBytes].map(|count| self.count(count)),
            at: Instant::now(),
            cpu_seconds: machine::cpu_seconds(std::process::id())?,
            drops: Reason::ALL.iter().map(dropped).collect(),
        })
    }

    /// Stops, and returns how much more heap the workers held than empty ones would.
    pub(crate) fn finish(self) -> usize {
        drop(self.controller);
        let held = machine::heap().saturating_sub(self.baseline);
        drop(self.threads);
        held
    }
}
