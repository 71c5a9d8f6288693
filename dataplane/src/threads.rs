//! The threads that run engines and mixers: where they are pinned, and how they rest.

use crate::port::Port;
use crate::time::{Clock, Time};
use crate::{Engine, Mixer};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

/// How long a worker spins after its last work. Then it sleeps ever longer, up to [`LONGEST_REST`].
const SPIN: Duration = Duration::from_micros(100);
const LONGEST_REST: Duration = Duration::from_millis(1);
/// How long a mixer without sessions sleeps. It has a whole jitter buffer's time to notice one.
const MIXER_REST: Duration = Duration::from_millis(4);

/// The cores that this thread may run on.
pub fn usable_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect()
}

/// Keeps the calling thread, and any that it starts, on `cores`.
pub(crate) fn confine_to(cores: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// Does `work` with the calling thread on `cores`, if there are any. Threads that it starts stay there.
pub(crate) fn visit<T>(cores: &[usize], work: impl FnOnce() -> T) -> T {
    let home = usable_cores();
    let has_moved = !cores.is_empty() && confine_to(cores).is_ok();
    let outcome = work();
    if has_moved && let Err(error) = confine_to(&home) {
        tracing::warn!("could not move a thread back to cores {home:?}: {error}");
    }
    outcome
}

/// Whether a thread can be pinned to `core`, which holds for isolated cores though we start on none.
pub(crate) fn can_use(core: usize) -> bool {
    std::thread::spawn(move || confine_to(&[core]).is_ok()).join().unwrap_or(false)
}

/// Starts a thread on `cores`. A data plane with a dead thread would leave calls silent, so a panic
/// ends the process.
pub(crate) fn spawn(
    name: String,
    cores: Vec<usize>,
    run: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name).spawn(move || {
        if let Err(error) = confine_to(&cores) {
            tracing::warn!("could not pin a thread to cores {cores:?}: {error}");
        }
        if catch_unwind(AssertUnwindSafe(run)).is_err() {
            std::process::abort();
        }
    })
}

pub(crate) fn run_worker<P: Port>(
    mut engine: Engine<P>,
    clock: Clock,
    busy_poll: bool,
    stop: &AtomicBool,
) {
    let _attachment = engine.port().attach();
    let (mut worked, mut rested) = (Time(0), false);
    loop {
        let mut now = worked;
        if engine.turn_by(|| {
            now = clock.now();
            now
        }) {
            (worked, rested) = (now, false);
        }
        let idle = Duration::from_nanos(now.since(worked));
        if stop.load(Relaxed) {
            // One more turn, for the instructions that ended the calls.
            engine.turn(clock.now());
            return drop(engine);
        } else if idle > SPIN && !(busy_poll && rested) {
            engine.rest(if busy_poll { Duration::ZERO } else { (idle / 4).min(LONGEST_REST) });
            rested = true;
        }
    }
}

pub(crate) fn run_mixer(mut mixer: Mixer, clock: Clock, heartbeat: &AtomicU64, stop: &AtomicBool) {
    while !stop.load(Relaxed) {
        let now = clock.now();
        heartbeat.store(now.0, Relaxed);
        if !mixer.turn(now) {
            let until_due = |due: Time| Duration::from_nanos(due.since(now)).min(LONGEST_REST);
            std::thread::sleep(mixer.deadline().map_or(MIXER_REST, until_due));
        }
    }
}

/// Gives the calling thread three times the share of its core that others get. Threads that it starts
/// do not inherit that.
///
/// The threads that carry SIP ask for this, so that an import or a busy mixer delays an emergency call less.
#[allow(unsafe_code)]
pub fn outweigh_others() -> io::Result<()> {
    /// Each step of niceness is a factor of 1.25 (sched(7)).
    const NICE: i32 = -5;
    let policy = libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the parameters outlive the calls, which on Linux concern only the calling thread.
    let is_done = unsafe {
        libc::getpriority(libc::PRIO_PROCESS, 0) <= NICE
            || libc::setpriority(libc::PRIO_PROCESS, 0, NICE) == 0
                && libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority: 0 })
                    == 0
    };
    if is_done { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Gives the calling thread, and those that it starts, a tenth of the share of its core that others get.
///
/// When they wake they take nobody's turn, so public-key work for a whole fleet does not delay an emergency call.
#[allow(unsafe_code)]
#[doc(hidden)]
pub fn defer_to_others() {
    const NICE: i32 = 10;
    // SAFETY: the parameters outlive the calls, which on Linux concern only the calling thread.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 });
        libc::setpriority(libc::PRIO_PROCESS, 0, NICE);
    }
}

/// Lets a worker on the same core always go first, and take the core as soon as it wakes.
#[allow(unsafe_code)]
pub(crate) fn yield_to_workers() {
    // SAFETY: the parameters outlive the call, which on Linux changes only the calling thread.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 })
    };
}
