//! The generator: it finds the target on each of its devices, agrees on a workload with it, and runs trials.

mod core;
mod listeners;
mod talkers;

use self::core::{Core, Progress, Queue};
use super::control::{self, Counts, Reply, Request, Target};
use super::trial::{Heard, Sent, Trial};
use super::workload::{Workload, set_nics};
use super::{Shape, is_memif, max_queues};
use anyhow::{Context, Result, bail, ensure};
use listeners::Listeners;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkers::Talkers;
use talkplane_dataplane::port::dpdk::{Description, Devices, Environment};
use talkplane_dataplane::port::{Device, Port};
use talkplane_dataplane::table::PortPlan;
use talkplane_dataplane::{DataPlane, Nic, Settings, usable_cores};
use talkplane_wire::ethernet::Mac;

const REQUEST_INTERVAL: Duration = Duration::from_millis(100);
/// How long a target has to answer. A link may take many seconds to come up.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long it has to give its counters after a trial.
const COUNT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long it has to stop its workers before a memif goes.
const NOTICE: Duration = Duration::from_millis(300);
/// How many more seconds it has for each leg that it must set up.
const SECONDS_PER_LEG: f64 = 1e-4;

/// The clock whose time talkers put into their packets. It counts in 16 ns, and wraps after a minute.
#[derive(Clone, Copy)]
struct Stamps(Instant);

impl Stamps {
    #[inline]
    fn at(self, now: Instant) -> u32 {
        ((now - self.0).as_nanos() >> 4) as u32
    }

    fn nanos_between(sent: u32, heard: u32) -> u64 {
        u64::from(heard.wrapping_sub(sent)) << 4
    }
}

/// Where one of the generator's devices leads.
#[derive(Clone, Copy)]
struct Link {
    /// Which of the target's NICs is at its far end, and that one's address.
    nic: usize,
    mac: Mac,
}

pub(super) struct Generator {
    /// The cores that have a queue.
    cores: Vec<Core>,
    devices: Arc<Devices>,
    links: Vec<Link>,
    vlan: Option<u16>,
    workers: usize,
    /// How many copies there are of one packet from each talker.
    copies_per_round: u64,
    /// The target's counters after the last trial.
    counts: Counts,
}

impl Drop for Generator {
    fn drop(&mut self) {
        if !self.links.is_empty() && self.nics().iter().any(|nic| is_memif(&nic.device)) {
            self.ask(0, &Request::Leave, NOTICE);
        }
    }
}

impl Generator {
    /// Opens every device, with its queues dealt to the cores. Says so in `notes` if a core gets none.
    pub(super) fn open(shape: &Shape, notes: &mut Vec<String>) -> Result<Self> {
        let (eal, named) = shape.eal_and_cores()?;
        let numbers = named.unwrap_or_else(|| usable_cores().into_iter().take(1).collect());
        let environment = Environment::start(&eal, &numbers)?;
        let (names, each) = (environment.devices()?, numbers.len());
        let plan =
            PortPlan::new(2..=u16::MAX, names.len() * each).context("there are too many cores")?;
        let mut settings = Settings::new(Vec::new(), plan, numbers.clone());
        DataPlane::check_cores(&settings)?;
        let nic = |(index, name): (usize, &String)| {
            let mut nic = Nic::default();
            (nic.device, nic.vlan, nic.workers) =
                (Some(name.clone()), shape.flags.vlan, index * each..(index + 1) * each);
            nic
        };
        set_nics(&mut settings, names.iter().enumerate().map(nic).collect());
        settings.max_queues = max_queues(&names);
        let (devices, ports) = environment.open(&settings).with_context(|| {
            if names.iter().any(|name| is_memif(name)) {
                "cannot open the link; a memif needs `talkplane bench target` to be running first"
            } else {
                "cannot open the link"
            }
        })?;

        let stamps = Stamps(Instant::now());
        let core = |&number| Core {
            number,
            queues: Vec::new(),
            listeners: None,
            replies: Vec::new(),
            stamps,
        };
        let (mut cores, described) = (Vec::from_iter(numbers.iter().map(core)), devices.describe());
        for (index, port) in ports.into_iter().enumerate() {
            let (device, queue) = (index / each, index % each);
            if queue < described[device].queues.into() {
                cores[(device + queue) % each].queues.push(Queue::new(port, device));
            }
        }
        let idle = cores.extract_if(.., |core| core.queues.is_empty());
        notes.extend(idle.map(|core| {
            format!(
                "The generator's core {} is not used, since no queue is left for it.",
                core.number
            )
        }));
        let (links, vlan, counts) = (Vec::new(), shape.flags.vlan, Counts::default());
        Ok(Self { cores, devices, links, vlan, workers: 1, copies_per_round: 0, counts })
    }

    pub(super) fn cores(&self) -> Vec<usize> {
        self.cores.iter().map(|core| core.number).collect()
    }

    pub(super) fn nics(&self) -> Vec<Description> {
        self.devices.describe()
    }

    /// Finds the target from each device.
    pub(super) fn connect(&mut self) -> Result<Target> {
        let mut found = None;
        for (device, description) in self.nics().iter().enumerate() {
            let reply = self.ask(device, &Request::Hello, REPLY_TIMEOUT).with_context(|| {
                format!("nothing answers on {}; is `talkplane bench target` of this version running at its far end?", description.device)
            })?;
            let (Reply::Hello(target, nic), mac) = reply else {
                bail!("the target did not say what it is")
            };
            self.links.push(Link { nic, mac });
            found = Some(*target);
        }
        let target = found.context("there is no device")?;
        for (nic, description) in target.nics.iter().enumerate() {
            ensure!(
                self.links.iter().any(|link| link.nic == nic),
                "no device of the generator reaches the target's {}",
                description.device
            );
        }
        Ok(target)
    }

    /// Has both ends start a workload from nothing.
    pub(super) fn start(&mut self, workload: Workload, frame_len: usize) -> Result<()> {
        let blocks = workload.blocks()?;
        let mut calls = vec![Vec::new(); workload.nics];
        for (index, block) in blocks.iter().enumerate() {
            (0..block.calls)
                .for_each(|call| calls[workload.nic_of(block, call)].push((index, call)));
        }
        self.cores
            .iter_mut()
            .for_each(|core| core.listeners = Some(Listeners::new(workload, &blocks, frame_len)));
        for (nic, calls) in calls.into_iter().enumerate() {
            // Of two devices that reach one NIC, the first sends and the last receives.
            let first = self.links.iter().position(|link| link.nic == nic);
            let last = self.links.iter().rposition(|link| link.nic == nic);
            let mut senders = Vec::new();
            for queue in self.cores.iter_mut().flat_map(|core| &mut core.queues) {
                queue.is_next_hop |= Some(queue.device) == last;
                senders.extend((Some(queue.device) == first).then_some(queue));
            }
            let count = senders.len();
            for (index, queue) in senders.into_iter().enumerate() {
                let own = calls.iter().copied().skip(index).step_by(count).collect();
                let macs = [queue.port.capabilities().mac, self.links[queue.device].mac];
                queue.talkers = Some(Talkers::new(workload, &blocks, own, macs, frame_len));
            }
        }
        self.copies_per_round =
            blocks.iter().map(|block| block.calls as u64 * workload.copies_in(block)).sum();
        self.workers = workload.workers;
        let set_up =
            Duration::from_secs_f64(SECONDS_PER_LEG * blocks[blocks.len() - 1].end_leg() as f64);
        self.counts = self.count(&Request::Serve(workload), REPLY_TIMEOUT + set_up)?;
        Ok(())
    }

    pub(super) fn copies_per_round(&self) -> u64 {
        self.copies_per_round
    }

    /// Offers so many copies a second for a while.
    pub(super) fn trial(&mut self, rate: f64, length: Duration) -> Result<Trial> {
        let (rounds, missed) =
            (rate / self.copies_per_round as f64, self.devices.status().receive_drops);
        let progress =
            Progress { sending: self.cores.len().into(), expected: 0.into(), heard: 0.into() };
        let run = |core: &mut Core| {
            let mut set = CpuSet::new();
            // The cores have been checked, and a thread that is not pinned still does its share.
            let _ = set.set(core.number).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
            let _attachment = core.queues[0].port.attach();
            core.run(rounds, length, &progress)
        };
        let shares = std::thread::scope(|scope| {
            let threads =
                Vec::from_iter(self.cores.iter_mut().map(|core| scope.spawn(|| run(core))));
            threads.into_iter().map(|thread| thread.join().ok()).collect::<Option<Vec<Sent>>>()
        });
        let shares = shares.context("a core of the generator has failed")?;
        let mut heard = Heard::default();
        self.cores
            .iter()
            .flat_map(|core| &core.listeners)
            .for_each(|listeners| heard.add(&listeners.heard));
        heard.missed = self.devices.status().receive_drops - missed;
        let counts = self.count(&Request::Count, COUNT_TIMEOUT)?;
        let counted = counts.since(&std::mem::replace(&mut self.counts, counts.clone()));
        Ok(Trial::new(rate, length, &shares, heard, counted, self.workers))
    }

    fn count(&mut self, request: &Request, timeout: Duration) -> Result<Counts> {
        let reply = self.ask(0, request, timeout);
        match reply.context("the target no longer answers; have its --seconds run out?")?.0 {
            Reply::Counts(counts) => Ok(counts),
            Reply::Refused(why) => bail!("the target refuses the workload: {why}"),
            Reply::Hello(..) => bail!("the target's answer is to another question"),
        }
    }

    /// Sends a request from a device until its reply has come. Returns that, and who sent it.
    fn ask(&mut self, device: usize, request: &Request, timeout: Duration) -> Option<(Reply, Mac)> {
        let (id, start, to) = (
            fastrand::u32(..),
            Instant::now(),
            self.links.get(device).map_or(Mac::BROADCAST, |link| link.mac),
        );
        let (mut pieces, mut due) = (BTreeMap::new(), start);
        while start.elapsed() < timeout {
            if Instant::now() >= due {
                let queue = self
                    .cores
                    .iter_mut()
                    .flat_map(|core| &mut core.queues)
                    .find(|queue| queue.device == device)?;
                let macs = [queue.port.capabilities().mac, to];
                control::frames(control::REQUEST, id, macs, self.vlan, request)
                    .iter()
                    .for_each(|frame| queue.post(frame));
                due = Instant::now() + REQUEST_INTERVAL;
            }
            let mut has_read = false;
            for core in &mut self.cores {
                has_read |= core.turn();
                pieces.extend(
                    core.replies
                        .drain(..)
                        .filter(|piece| piece.id == id)
                        .map(|piece| (piece.index, piece)),
                );
            }
            if let Some(first) =
                pieces.get(&0).filter(|first| pieces.len() == usize::from(first.count))
            {
                let text =
                    Vec::from_iter(pieces.values().flat_map(|piece| piece.text.iter().copied()));
                return Some((serde_json::from_slice(&text).ok()?, first.sender));
            } else if !has_read {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        None
    }
}
