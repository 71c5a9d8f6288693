//! Putting a data plane together, running it, and watching it.

use crate::backlog::Backlog;
use crate::controller::WorkerHandle;
use crate::counters::Published;
use crate::engine::Links;
use crate::load::{LoadMeter, Loads, PublishedLoad};
use crate::mix::Mixers;
use crate::net::Interface;
use crate::port::{Device, DeviceStatus, Port};
use crate::recording::{self, RecordingCounters};
use crate::time::{Clock, Time};
use crate::{Controller, Counters, Engine, Mixer, MixerCounters, Settings, threads};
use rtrb::RingBuffer;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

const EVENTS: usize = 16_384;
const CHECK: Duration = Duration::from_millis(50);
/// After how many silent checks, which make 10 s, a thread counts as dead. They are counted so that
/// a pause of the whole process is no stall.
const STALLED: u32 = 200;
/// The limit of silent checks for a mixer that only gets a worker's spare time, and may wait far
/// longer for it.
const STARVED: u32 = 30 * STALLED;

/// Why a data plane could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A media port could not be bound.
    #[error("cannot use the media port {0}: {1}")]
    Bind(SocketAddr, io::Error),
    /// A configured core is not there.
    #[error("core {0} does not exist, or this process may not use it; it can use {1:?}")]
    NoSuchCore(usize, Vec<usize>),
    /// The driver failed, and says why.
    #[error("{0}")]
    Driver(String),
    /// The system refused a thread or a descriptor.
    #[error(transparent)]
    System(#[from] io::Error),
}

/// A data plane without threads, for callers that supply the time themselves.
pub struct Parts<P: Port> {
    /// The data plane's control side.
    pub controller: Controller,
    /// One engine for each port.
    pub engines: Vec<Engine<P>>,
    /// The mixers, of which there is at least one.
    pub mixers: Vec<Mixer>,
    /// The data plane's counters.
    pub monitor: Monitor,
}

impl<P: Port> Parts<P> {
    /// Allocates every table and ring. There must be one port for each worker.
    pub fn new(settings: &Settings, ports: Vec<P>) -> Self {
        Self::assemble(settings, ports, false)
    }

    /// Does as [`Parts::new`] does. `has_urgent` adds a mixer for emergency and imminent peril calls.
    fn assemble(settings: &Settings, ports: Vec<P>, has_urgent: bool) -> Self {
        let mixing = Arc::new(MixerCounters::default());
        let paths = Vec::from_iter(ports.iter().map(|_| Arc::new(AtomicU32::new(1))));
        let interface =
            |(worker, port): (_, &P)| Interface::of_worker(settings, worker, port.capabilities());
        let interfaces = Vec::from_iter(ports.iter().enumerate().map(interface));
        let count = settings.mixer_cores.len().max(1) + usize::from(has_urgent);
        let mut worker_loads = Vec::new();
        let mut mixers: Vec<_> = (0..count).map(|_| Mixer::new(mixing.clone())).collect();
        let (mut engines, mut handles, mut workers) = (Vec::new(), Vec::new(), Vec::new());
        let (clock, recording) = (Clock::start(), Arc::default());
        let (tapes, feed) = recording::connect(settings, ports.len(), &recording, clock);
        for (worker, (port, tape)) in ports.into_iter().zip(tapes).enumerate() {
            let (to_worker, instructions) = RingBuffer::new(Backlog::RING);
            let (retired, to_free) = RingBuffer::new(Backlog::RING);
            let (events, from_worker) = RingBuffer::new(EVENTS);
            let published = Arc::new(Published::new());
            workers.push(published.clone());
            handles.push(WorkerHandle::new(
                Backlog::new(to_worker, settings.max_legs),
                to_free,
                from_worker,
            ));
            let mixers =
                Mixers { links: mixers.iter_mut().map(Mixer::connect).collect(), has_urgent };
            let meter = LoadMeter::default();
            worker_loads.push(meter.published());
            let links = Links {
                instructions,
                retired,
                events,
                mixers,
                tape,
                meter,
                published,
                path: paths[worker].clone(),
            };
            let build = || Engine::new(settings, worker, &interfaces, port, links);
            // Several NICs may be on several NUMA nodes, and memory comes from the node that first touches it.
            let core = settings.cores.get(worker).filter(|_| !settings.further_nics.is_empty());
            engines.push(threads::visit(core.map(std::slice::from_ref).unwrap_or_default(), build));
        }
        let monitor = Monitor {
            workers,
            worker_loads,
            mixer_loads: mixers.iter().map(Mixer::load).collect(),
            mixing,
            paths,
            device: None,
            recent_device: Arc::default(),
            recording,
            clock,
        };
        Self { controller: Controller::new(settings, handles, feed), engines, mixers, monitor }
    }
}

/// Reads a data plane's counters from any thread, without slowing it.
#[derive(Clone)]
pub struct Monitor {
    workers: Vec<Arc<Published>>,
    worker_loads: Vec<Arc<PublishedLoad>>,
    mixer_loads: Vec<Arc<PublishedLoad>>,
    mixing: Arc<MixerCounters>,
    recording: Arc<RecordingCounters>,
    /// Each worker's [`Links::path`].
    paths: Vec<Arc<AtomicU32>>,
    device: Option<Arc<dyn Device>>,
    /// The device's counters as the watchdog last read them.
    recent_device: Arc<Mutex<Option<DeviceStatus>>>,
    clock: Clock,
}

impl Monitor {
    /// Each worker's counters, at most 10 ms old.
    pub fn workers(&self) -> impl Iterator<Item = Counters> {
        self.workers.iter().map(|worker| worker.read())
    }

    /// The load on each worker and mixer, at most half a second old.
    pub fn loads(&self) -> Loads {
        let read = |loads: &[Arc<PublishedLoad>]| loads.iter().map(|load| load.read()).collect();
        let mut loads =
            Loads { workers: read(&self.worker_loads), mixers: read(&self.mixer_loads) };
        // While another NIC still works, a worker without a link counts as full, so that new calls avoid it.
        let is_up = |path: &Arc<AtomicU32>| path.load(Relaxed) != 0;
        if self.paths.iter().any(is_up) {
            for (load, _) in
                loads.workers.iter_mut().zip(&self.paths).filter(|(_, path)| !is_up(path))
            {
                (load.is_full, load.costliest, load.costliest_percent) = (true, None, 0);
            }
        }
        loads
    }

    /// The mixers' counters.
    pub fn mixing(&self) -> &MixerCounters {
        &self.mixing
    }

    /// The recorder's counters.
    #[doc(hidden)]
    pub fn recording(&self) -> &RecordingCounters {
        &self.recording
    }

    /// The network interface's counters, if the driver has one of its own. Reading them may block.
    pub fn device(&self) -> Option<DeviceStatus> {
        self.device.as_ref().map(|device| device.status())
    }

    /// The network interface's counters as they were up to 50 ms ago. It never waits for the device.
    pub fn recent_device(&self) -> Option<DeviceStatus> {
        *self.recent_device.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read_device(&self) {
        let status = self.device();
        *self.recent_device.lock().unwrap_or_else(PoisonError::into_inner) = status;
    }

    /// Whether every worker's frames can leave.
    pub fn link_is_up(&self) -> bool {
        self.paths.iter().all(|path| path.load(Relaxed) != 0)
    }

    /// Tells the workers of their links, and ends the process if a device is lost.
    fn follow_device(&self) {
        let Some(device) = &self.device else { return };
        if let Some(failure) = device.failure() {
            tracing::error!("{failure}, so the server ends rather than leave its calls silent");
            // The log is written by another thread.
            std::thread::sleep(4 * CHECK);
            std::process::exit(1);
        }
        let was_up = self.link_is_up();
        for (worker, path) in self.paths.iter().enumerate() {
            path.store(
                device.path_changes(worker).map_or(0, |count| count.saturating_add(1)),
                Relaxed,
            );
        }
        match (was_up, self.link_is_up()) {
            (true, false) => tracing::warn!("the media link is down"),
            (false, true) => tracing::info!("the media link is up"),
            _ => {}
        }
    }

    /// The time that the workers have.
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// How long ago the slowest worker last finished a turn.
    pub fn longest_silence(&self) -> Duration {
        let silence =
            |worker: &Arc<Published>| self.clock.now().since(Time(worker.heartbeat.load(Relaxed)));
        Duration::from_nanos(self.workers.iter().map(silence).max().unwrap_or(0))
    }

    /// Follows the device, and ends the process if a worker or mixer has stalled. Each mixer comes with its limit.
    fn watch(&self, mixers: &[(Arc<AtomicU64>, u32)], stop: &AtomicBool) {
        let workers = self.workers.iter().map(|worker| ("worker", &worker.heartbeat, STALLED));
        let mixers = mixers.iter().map(|(heartbeat, limit)| ("mixer", &**heartbeat, *limit));
        let mut watched: Vec<_> = workers.chain(mixers).map(|thread| (thread, 0, 0)).collect();
        while !stop.load(Relaxed) {
            self.follow_device();
            for ((kind, heartbeat, limit), last, silent) in &mut watched {
                let beat = heartbeat.load(Relaxed);
                *silent = if std::mem::replace(last, beat) == beat { *silent + 1 } else { 0 };
                if silent == limit {
                    tracing::error!(
                        "a {kind} has stalled, so the server ends rather than leave its calls silent"
                    );
                    std::process::abort();
                }
            }
            std::thread::sleep(CHECK);
            self.read_device();
        }
    }
}

/// A running data plane. Dropping it stops its threads.
pub struct DataPlane {
    monitor: Monitor,
    spare_cores: Vec<usize>,
    /// Whether no core is spare, so that `spare_cores` are the data plane's own.
    shares_cores: bool,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl DataPlane {
    /// Fails if one of the configured cores cannot be used.
    pub fn check_cores(settings: &Settings) -> Result<(), StartError> {
        match settings
            .cores
            .iter()
            .chain(&settings.mixer_cores)
            .find(|&&core| !threads::can_use(core))
        {
            Some(&core) => Err(StartError::NoSuchCore(core, threads::usable_cores())),
            None => Ok(()),
        }
    }

    /// Starts a pinned worker for each port, and the mixers.
    pub fn start<P>(
        settings: &Settings,
        ports: Vec<P>,
        device: Option<Arc<dyn Device>>,
    ) -> Result<(Self, Controller), StartError>
    where
        P: Port<Frame: Send> + Send + 'static,
    {
        Self::check_cores(settings)?;
        let mut spare_cores = threads::usable_cores();
        spare_cores
            .retain(|core| !settings.cores.contains(core) && !settings.mixer_cores.contains(core));
        let shares_cores = spare_cores.is_empty();
        if shares_cores {
            spare_cores = threads::usable_cores();
        }
        // A mixer that yields to the workers starves when they are busy, so urgent calls get one that does not.
        let has_urgent = shares_cores && settings.mixer_cores.is_empty();
        let Parts { controller, engines, mixers, monitor } =
            Parts::assemble(settings, ports, has_urgent);
        let (clock, busy_poll) = (monitor.clock, settings.busy_poll);
        let mut plane = Self {
            monitor: Monitor { device, ..monitor },
            spare_cores,
            shares_cores,
            stop: Arc::default(),
            threads: Vec::new(),
        };

        for (index, (engine, &core)) in engines.into_iter().zip(&settings.cores).enumerate() {
            plane.spawn(format!("worker-{index}"), Some(core), move |stop| {
                threads::run_worker(engine, clock, busy_poll, stop)
            })?;
        }
        let mut heartbeats = Vec::new();
        for (index, mixer) in mixers.into_iter().enumerate() {
            let (core, heartbeat) =
                (settings.mixer_cores.get(index).copied(), Arc::<AtomicU64>::default());
            let yields = has_urgent && index == 0;
            heartbeats.push((heartbeat.clone(), if yields { STARVED } else { STALLED }));
            plane.spawn(format!("mixer-{index}"), core, move |stop| {
                if yields {
                    threads::yield_to_workers();
                }
                threads::run_mixer(mixer, clock, &heartbeat, stop);
            })?;
        }
        let monitor = plane.monitor();
        monitor.read_device();
        plane.spawn("watchdog".into(), None, move |stop| monitor.watch(&heartbeats, stop))?;
        Ok((plane, controller))
    }

    /// A handle to the data plane's counters.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Keeps the calling thread, and any that it starts, off the data plane's cores if others exist.
    pub fn step_aside(&self) -> io::Result<()> {
        threads::confine_to(&self.spare_cores)
    }

    /// Whether there are cores beside the workers', on which a thread may be put ahead of the others.
    #[doc(hidden)]
    pub fn has_spare_cores(&self) -> bool {
        !self.shares_cores
    }

    fn spawn(
        &mut self,
        name: String,
        core: Option<usize>,
        run: impl FnOnce(&AtomicBool) + Send + 'static,
    ) -> io::Result<()> {
        let (cores, stop) =
            (core.map_or_else(|| self.spare_cores.clone(), |core| vec![core]), self.stop.clone());
        self.threads.push(threads::spawn(name, cores, move || run(&stop))?);
        Ok(())
    }
}

impl Drop for DataPlane {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        // A thread that panics ends the process, so joining cannot fail.
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
