//! The thread that watches a device: it follows the link, runs the driver's timers, and resets what fails.

use crate::bond::{self, Bond};
use crate::device::{Shared, lock};
use crate::ethdev::{Ethdev, is_running};
use crate::queue::Gate;
use crate::setup::Setup;
use crate::{Eal, Error, Health, Options, events, sys};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(20);
/// How many ticks pass between two questions whether a device is still there, which may go to its firmware.
const TICKS_PER_PRESENCE_CHECK: u32 = 50;
/// The time between two tries at a reset. One fails for as long as a virtual function's host is resetting.
const RESET_RETRY: Duration = Duration::from_millis(500);
/// How long a device has to come back before it counts as lost.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(15);
/// For how many ticks a NIC's queue may take nothing while it is offered frames: 5 s, as in the kernel's drivers.
const TRANSMIT_HANG_TICKS: u32 = 250;
/// How soon a second hang shows that the reset did not help.
const REPEATED_HANG_WINDOW: Duration = Duration::from_secs(600);

/// What has to be done about a port.
enum Trouble {
    NeedsReset(&'static str),
    /// Its driver is recovering it.
    Recovering,
    Lost(String),
}

pub(crate) struct Supervisor {
    shared: Arc<Shared>,
    name: String,
    ethdev: Ethdev,
    bond: Option<Bond>,
    /// Whether a queue that takes nothing has hung. A virtual device's may only have no reader.
    can_hang: bool,
    health: Health,
    ticks: u32,
    /// A bond's members that carry frames.
    in_use: Vec<Ethdev>,
    /// The members that are out of their bond to be reset, and since when.
    resetting: Vec<(Ethdev, Instant)>,
    /// Each queue's refusals at the last tick, and in how many ticks they have grown.
    stalls: Vec<(u64, u32)>,
    last_hang: Option<Instant>,
    recovering_since: Option<Instant>,
}

impl Supervisor {
    pub(crate) fn start(eal: Eal, ethdev: Ethdev, options: Options) -> Result<Self, Error> {
        events::subscribe(ethdev)?;
        let setup = Setup::start(eal, ethdev, options)?;
        let (bond, name, queues) = (setup.bond, setup.features.name.clone(), setup.features.queues);
        bond.into_iter().flat_map(Bond::members).try_for_each(events::subscribe)?;
        let shared = Shared {
            gate: Arc::new(Gate::new(queues)),
            setup: Mutex::new(setup),
            health: Mutex::default(),
            is_recovering: false.into(),
            stop: false.into(),
        };
        let mut supervisor = Self {
            shared: Arc::new(shared),
            // Only a PCI address has a colon.
            can_hang: name.contains(':'),
            name,
            ethdev,
            bond,
            health: Health::default(),
            ticks: 0,
            in_use: Vec::new(),
            resetting: Vec::new(),
            stalls: vec![(0, 0); queues.into()],
            last_hang: None,
            recovering_since: None,
        };
        supervisor.follow_link();
        Ok(supervisor)
    }

    pub(crate) fn shared(&self) -> Arc<Shared> {
        self.shared.clone()
    }

    /// Watches the device until it is dropped, and then closes it.
    pub(crate) fn run(mut self) {
        while !self.shared.stop.load(Relaxed) {
            if self.health.failure.is_none()
                && let Err(failure) = self.tick()
            {
                self.shared.is_recovering.store(true, Relaxed);
                self.shared.gate.shut();
                self.health.failure = Some(format!("{} {failure}", self.name));
                self.publish(false);
            }
            std::thread::park_timeout(TICK);
        }
        if self.health.failure.is_none() {
            let members = self.bond.map(Bond::members).unwrap_or_default();
            self.ethdev.close();
            members.into_iter().for_each(Ethdev::close);
        }
    }

    /// The error says why the device is lost.
    fn tick(&mut self) -> Result<(), String> {
        self.ticks = self.ticks.wrapping_add(1);
        let shared = self.shared();
        let setup = lock(&shared.setup);
        // SAFETY: takes nothing. The timers' control calls are under the lock.
        unsafe { sys::tp_run_timers() };
        let members = self.bond.map(Bond::members).unwrap_or_default();
        let troubled = members.into_iter().filter_map(|own| Some((own, self.trouble_of(own)?)));
        let troubled = Vec::from_iter(troubled);
        let trouble = self.trouble_of(self.ethdev).or_else(|| self.hang());
        drop(setup);

        match trouble {
            Some(Trouble::Lost(why)) => return Err(why),
            Some(Trouble::Recovering) => return self.wait_for_driver(),
            Some(Trouble::NeedsReset(why)) => self.reset(why)?,
            None => {}
        }
        if self.recovering_since.take().is_some() {
            tracing::info!(device = self.name, "the driver has recovered the device");
            self.health.resets += 1;
        }
        if let Some(bond) = self.bond {
            self.mend_members(bond, troubled)?;
        }
        shared.is_recovering.store(false, Relaxed);
        self.follow_link();
        Ok(())
    }

    fn trouble_of(&self, port: Ethdev) -> Option<Trouble> {
        let reported = events::take(port);
        let is_due = self.ticks.is_multiple_of(TICKS_PER_PRESENCE_CHECK);
        if reported & events::REMOVED != 0 {
            Some(Trouble::Lost("was removed, or its driver has given up on it".into()))
        } else if reported & events::RECOVERING != 0 {
            Some(Trouble::Recovering)
        } else if reported & events::RESET != 0 {
            Some(Trouble::NeedsReset("its driver asks for that"))
        } else {
            (is_due && port.is_removed()).then(|| Trouble::Lost("was removed".into()))
        }
    }

    /// Finds a queue that has stopped without its driver noticing.
    fn hang(&mut self) -> Option<Trouble> {
        for ((last, ticks), refusals) in self.stalls.iter_mut().zip(self.shared.gate.refusals()) {
            let is_stalled = self.health.is_up && refusals > 0 && refusals >= *last;
            *ticks = if is_stalled { *ticks + u32::from(refusals > *last) } else { 0 };
            *last = refusals;
        }
        if !self.can_hang || self.stalls.iter().all(|&(_, ticks)| ticks < TRANSMIT_HANG_TICKS) {
            return None;
        }
        self.stalls.fill((0, 0));
        Some(match self.last_hang.replace(Instant::now()) {
            Some(last) if last.elapsed() < REPEATED_HANG_WINDOW => {
                Trouble::Lost("has stopped sending again, although it was reset".into())
            }
            _ => Trouble::NeedsReset("it has stopped sending"),
        })
    }

    fn wait_for_driver(&mut self) -> Result<(), String> {
        if self.recovering_since.is_none() {
            tracing::warn!(
                device = self.name,
                "the device has failed, and its driver is recovering it"
            );
            self.shared.is_recovering.store(true, Relaxed);
            self.publish(false);
        }
        // Firmware takes longer than a reset does.
        if self.recovering_since.get_or_insert_with(Instant::now).elapsed() > 4 * RECOVERY_TIMEOUT {
            return Err("was not recovered by its driver within a minute".into());
        }
        Ok(())
    }

    fn reset(&mut self, why: &str) -> Result<(), String> {
        tracing::warn!(device = self.name, "the device is being reset, since {why}");
        self.publish(false);
        let since = Instant::now();
        let attempt = |setup: &mut Setup| {
            setup.ethdev.reset()?;
            setup.restart()
        };
        while let Err(error) = self.behind_gate(attempt)? {
            if since.elapsed() > RECOVERY_TIMEOUT || self.shared.stop.load(Relaxed) {
                return Err(format!("did not come back from a reset: {error}"));
            }
            std::thread::park_timeout(RESET_RETRY);
        }
        self.shared.gate.open();
        tracing::info!(device = self.name, "the device is back from its reset");
        self.health.resets += 1;
        self.health.path_changes += 1;
        Ok(())
    }

    /// Takes troubled members out of a bond, and puts back those that can be reset. The others carry on meanwhile.
    fn mend_members(&mut self, bond: Bond, troubled: Vec<(Ethdev, Trouble)>) -> Result<(), String> {
        for (member, trouble) in troubled {
            let (name, why) = match &trouble {
                Trouble::Recovering => continue,
                Trouble::NeedsReset(_) => (member.name(), "needs a reset"),
                Trouble::Lost(why) => (member.name(), &**why),
            };
            tracing::warn!(bond = self.name, "{name} {why}, so it leaves its bond");
            self.behind_gate(|_| bond.remove(member))?
                .map_err(|error| format!("failed: {error}"))?;
            self.shared.gate.open();
            match trouble {
                Trouble::Lost(_) => member.release(),
                _ => self.resetting.push((member, Instant::now())),
            }
        }
        if !self.resetting.is_empty() {
            // The member that has taken over is announced before a reset keeps this thread busy.
            self.follow_link();
        }
        if self.ticks.is_multiple_of(RESET_RETRY.div_duration_f32(TICK) as u32) {
            for (member, since) in std::mem::take(&mut self.resetting) {
                match self.readmit(bond, member)? {
                    Ok(()) => self.health.resets += 1,
                    Err(_) if since.elapsed() < RECOVERY_TIMEOUT => {
                        self.resetting.push((member, since))
                    }
                    Err(error) => {
                        tracing::error!(bond = self.name, "{} is lost: {error}", member.name())
                    }
                }
            }
        }
        if self.resetting.is_empty() && bond.members().is_empty() {
            return Err("has no member left".into());
        }
        Ok(())
    }

    fn readmit(&mut self, bond: Bond, member: Ethdev) -> Result<Result<(), Error>, String> {
        if let Err(error) = member.reset() {
            return Ok(Err(error));
        }
        let outcome = self.behind_gate(|setup| {
            bond.add(member)?;
            // It is a member again whether or not this succeeds.
            setup.open_filters().unwrap_or_else(|error| tracing::error!("{error}"));
            tracing::info!(bond = setup.features.name, "{} is back in its bond", member.name());
            Ok(())
        });
        self.shared.gate.open();
        outcome
    }

    /// Shuts the gate, and does `work` once no queue is in use. The gate stays shut.
    fn behind_gate<T>(&self, work: impl FnOnce(&mut Setup) -> T) -> Result<T, String> {
        let (shared, since) = (&self.shared, Instant::now());
        shared.is_recovering.store(true, Relaxed);
        shared.gate.shut();
        while !shared.gate.is_clear() {
            if since.elapsed() > RECOVERY_TIMEOUT {
                return Err("cannot be reset, since one of its queues is no longer polled".into());
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(work(&mut lock(&shared.setup)))
    }

    fn follow_link(&mut self) {
        let shared = self.shared();
        let setup = lock(&shared.setup);
        let is_up = match self.bond {
            Some(bond) => self.follow_members(bond),
            None => {
                self.ethdev.link_is_up() && setup.features.kernel_interface.is_none_or(is_running)
            }
        };
        self.publish(is_up);
    }

    /// Notes which of a bond's members carry frames. True if any does.
    fn follow_members(&mut self, bond: Bond) -> bool {
        let up = bond.members_up();
        let in_use = bond.members_in_use(&up);
        let down = bond::full_size(&self.name).saturating_sub(up.len());
        if in_use != self.in_use || down != self.health.members_down {
            let names =
                |ports: &[Ethdev]| Vec::from_iter(ports.iter().map(|own| own.name())).join(" ");
            let (bond, in_use, names_up) = (&self.name, names(&in_use), names(&up));
            if down > self.health.members_down && self.ticks > 0 {
                tracing::warn!(bond, in_use, up = names_up, "the bond has lost a member");
            } else {
                tracing::info!(bond, in_use, up = names_up, "the bond's members have changed");
            }
        }
        self.health.path_changes += u32::from(in_use != self.in_use);
        (self.health.members_down, self.in_use) = (down, in_use);
        !self.in_use.is_empty()
    }

    fn publish(&mut self, is_up: bool) {
        self.health.is_up = is_up;
        lock(&self.shared.health).clone_from(&self.health);
    }
}
